# What `cmake --install` and CPack deliver.

include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/tdxsim)

install(TARGETS tdxsim_shared tdxsim_static EXPORT tdxsim)
install(TARGETS tdxsim_cli)
install(DIRECTORY include/tdxsim ${PROJECT_BINARY_DIR}/generated/include/tdxsim
        DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(FILES README.md LICENSE DESTINATION ${CMAKE_INSTALL_DOCDIR})
install(DIRECTORY docs examples DESTINATION ${CMAKE_INSTALL_DOCDIR}
        PATTERN CMakeLists.txt EXCLUDE)
install(DIRECTORY abi-tables/profiles DESTINATION ${CMAKE_INSTALL_DATADIR}/tdxsim)

install(EXPORT tdxsim NAMESPACE tdxsim:: FILE tdxsim-targets.cmake DESTINATION ${package_dir})
write_basic_package_version_file(tdxsim-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(FILES cmake/tdxsim-config.cmake ${PROJECT_BINARY_DIR}/tdxsim-config-version.cmake
        DESTINATION ${package_dir})

# The .pc file finds the prefix from its own place, so `cmake --install --prefix` works.
file(RELATIVE_PATH TDXSIM_PC_TO_PREFIX ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig
     ${CMAKE_INSTALL_PREFIX})
list(JOIN TDXSIM_PC_REQUIRES " " TDXSIM_PC_REQUIRES)
if(TDXSIM_HAVE_ZYDIS)
    set(TDXSIM_PC_ZYDIS -lZydis)
endif()
configure_file(cmake/tdxsim.pc.in tdxsim.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/tdxsim.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_NAME libtdxsim)
set(CPACK_PACKAGE_CONTACT "The libtdxsim authors")
set(CPACK_PACKAGE_DESCRIPTION "A C library and a command that model the CPU, memory encryption and
the TDX module, for testing hypervisors and guests without TDX hardware.")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION libdevel)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
# What the static library and `pkg-config tdxsim` need.
set(CPACK_DEBIAN_PACKAGE_DEPENDS "libssl-dev, libjansson-dev, libunwind-dev")
if(TDXSIM_HAVE_ZYDIS)
    string(APPEND CPACK_DEBIAN_PACKAGE_DEPENDS ", libzydis-dev")
endif()
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "ovmf, libcmocka-dev")
include(CPack)

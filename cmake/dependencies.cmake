# Finds the libraries that libtdxsim links, and lists them in TDXSIM_LIBS and, by their pkg-config
# names, in TDXSIM_PC_REQUIRES.

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)

set(TDXSIM_PC_REQUIRES libcrypto jansson libunwind)
pkg_check_modules(TDXSIM_DEPS REQUIRED ${TDXSIM_PC_REQUIRES})
if(TDXSIM_DEPS_libcrypto_VERSION VERSION_LESS 3)
    message(FATAL_ERROR "tdxsim needs OpenSSL 3.0 or later, not ${TDXSIM_DEPS_libcrypto_VERSION}")
endif()
include_directories(SYSTEM ${TDXSIM_DEPS_INCLUDE_DIRS})
set(TDXSIM_LIBS ${TDXSIM_DEPS_LINK_LIBRARIES} Threads::Threads ${CMAKE_DL_LIBS})

set(TDXSIM_HAVE_ZYDIS OFF)
if(TDXSIM_WITH_ZYDIS AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
    find_path(TDXSIM_ZYDIS_INCLUDE Zydis/Zydis.h)
    find_library(TDXSIM_ZYDIS_LIBRARY Zydis)
    if(TDXSIM_ZYDIS_INCLUDE AND TDXSIM_ZYDIS_LIBRARY)
        set(TDXSIM_HAVE_ZYDIS ON)
        include_directories(SYSTEM ${TDXSIM_ZYDIS_INCLUDE})
        list(APPEND TDXSIM_LIBS ${TDXSIM_ZYDIS_LIBRARY})
    endif()
endif()
if(NOT TDXSIM_HAVE_ZYDIS)
    message(STATUS "tdxsim: no Zydis, so building the built-in core alone")
endif()
add_compile_definitions(TDXSIM_HAVE_ZYDIS=$<BOOL:${TDXSIM_HAVE_ZYDIS}>)

# The library as users get it: installed, packaged, or fetched into their own project. A library
# built with a sanitizer links only into programs that have the same one, so those builds skip this.

if(TDXSIM_SANITIZE OR NOT TDXSIM_INSTALL)
    return()
endif()

foreach(check install exports headers pkg_config find_package fetch_content deb)
    add_test(NAME package.${check} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/run ${check})
    set_tests_properties(package.${check} PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 900 ENVIRONMENT
        "CC=${CMAKE_C_COMPILER};TDXSIM_BUILD=${PROJECT_BINARY_DIR};TDXSIM_LIBDIR=${CMAKE_INSTALL_LIBDIR}")
endforeach()
set_tests_properties(package.install PROPERTIES FIXTURES_SETUP installed)
set_tests_properties(package.exports package.headers package.pkg_config package.find_package
                     PROPERTIES FIXTURES_REQUIRED installed)
# It builds the whole library again, so it starts first.
set_tests_properties(package.fetch_content PROPERTIES COST 100)

# The manual is run against the installed library: `page` says how. See ../package for why
# sanitizer builds skip it.

if(TDXSIM_SANITIZE OR NOT TDXSIM_INSTALL)
    return()
endif()

function(tdxsim_add_docs_test name script)
    add_test(NAME docs.${name} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/${script} ${ARGN})
    set_tests_properties(docs.${name} PROPERTIES FIXTURES_REQUIRED installed TIMEOUT 300 ENVIRONMENT
        "CC=${CMAKE_C_COMPILER};TDXSIM_BUILD=${PROJECT_BINARY_DIR};TDXSIM_LIBDIR=${CMAKE_INSTALL_LIBDIR}")
endfunction()

file(GLOB_RECURSE pages CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/docs/*.md)
foreach(page ${PROJECT_SOURCE_DIR}/README.md ${pages})
    cmake_path(GET page STEM name)
    tdxsim_add_docs_test(${name} page ${page})
endforeach()
tdxsim_add_docs_test(complete complete)
tdxsim_add_docs_test(mistakes mistakes)

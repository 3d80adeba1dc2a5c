# AREA/test_NAME.c becomes the program test_AREA_NAME and the test AREA.NAME. The other C files of
# an area are its fixtures, and those of support/ are everyone's. A folder with its own
# CMakeLists.txt has rules of its own.

pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)

add_library(tdxsim_testing INTERFACE)
target_include_directories(tdxsim_testing INTERFACE ${CMAKE_CURRENT_SOURCE_DIR})
target_compile_definitions(tdxsim_testing INTERFACE TDXSIM_SOURCE_DIR="${PROJECT_SOURCE_DIR}"
                           TDXSIM_BINARY_DIR="${PROJECT_BINARY_DIR}")
target_link_libraries(tdxsim_testing INTERFACE tdxsim_internal PkgConfig::CMOCKA)

# The tests that start threads. They have the label "threads", and are the ones that TSan runs.
add_custom_target(threaded_tests)

function(tdxsim_add_area area)
    file(GLOB fixtures CONFIGURE_DEPENDS ${area}/*.c)
    file(GLOB programs CONFIGURE_DEPENDS ${area}/test_*.c)
    list(REMOVE_ITEM fixtures ${programs} "")
    if(fixtures)
        add_library(fixtures_${area} STATIC ${fixtures})
        target_link_libraries(fixtures_${area} PUBLIC tdxsim_testing)
    endif()
    foreach(source ${programs})
        string(REGEX REPLACE ".*/test_(.*)\\.c" "\\1" name ${source})
        add_executable(test_${area}_${name} ${source})
        target_link_libraries(test_${area}_${name} PRIVATE $<TARGET_NAME_IF_EXISTS:fixtures_${area}>
                              $<TARGET_NAME_IF_EXISTS:fixtures_support> tdxsim_testing)
        add_test(NAME ${area}.${name} COMMAND test_${area}_${name})
        set_tests_properties(${area}.${name} PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 300)
        file(STRINGS ${source} starts_threads REGEX "pthread_create|tdxsim_scheduler_run")
        if(starts_threads)
            set_tests_properties(${area}.${name} PROPERTIES LABELS threads)
            add_dependencies(threaded_tests test_${area}_${name})
        endif()
    endforeach()
endfunction()

file(GLOB areas CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} *)
foreach(area ${areas})
    if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/${area}/CMakeLists.txt)
        add_subdirectory(${area})
    elseif(IS_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}/${area})
        tdxsim_add_area(${area})
    endif()
endforeach()

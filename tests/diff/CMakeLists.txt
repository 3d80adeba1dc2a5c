foreach(name generator shrinker image)
    add_executable(test_diff_${name} test_${name}.c)
    target_link_libraries(test_diff_${name} PRIVATE tdxsim_diff PkgConfig::CMOCKA)
    set_target_properties(test_diff_${name} PROPERTIES
                          RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
    add_test(NAME diff.${name} COMMAND test_diff_${name})
    set_tests_properties(diff.${name} PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 300)
endforeach()

function(diff_refuses name message)
    add_test(NAME diff.refuses_${name} COMMAND tdxsim_cli diff ${ARGN})
    set_tests_properties(diff.refuses_${name} PROPERTIES PASS_REGULAR_EXPRESSION "${message}")
endfunction()

diff_refuses(no_module "diff needs --module FILE")
diff_refuses(no_steps "--steps must be at least 1" --module x --steps 0)
diff_refuses(unknown_area "no area 'disks'" --module x --focus disks)
diff_refuses(other_files "CMakeLists.txt: " --module ${CMAKE_CURRENT_LIST_FILE})

# These tests stand on the platforms and TDs that the fixtures of mig/ build.
add_library(fixtures_stress STATIC crossing.c scene.c scenes_mig.c scenes_td.c)
target_link_libraries(fixtures_stress PUBLIC fixtures_mig fixtures_support tdxsim_testing)
foreach(name corruption crossings)
    add_executable(test_stress_${name} test_${name}.c)
    target_link_libraries(test_stress_${name} PRIVATE fixtures_stress)
    add_test(NAME stress.${name} COMMAND test_stress_${name})
    set_tests_properties(stress.${name} PROPERTIES TIMEOUT 300)
endforeach()

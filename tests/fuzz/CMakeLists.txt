# targets/NAME.c becomes replay_NAME, which runs the inputs that it is given, and the test
# fuzz.NAME, which gives it corpus/NAME.b64. With an engine it also becomes the fuzzer fuzz_NAME.

set(TDXSIM_FUZZ_ENGINE "" CACHE STRING "What fuzzers link with, such as -fsanitize=fuzzer")
option(TDXSIM_FUZZ_INSTRUMENT "With an engine, add libFuzzer's instrumentation to the library" ON)

file(GLOB shared CONFIGURE_DEPENDS target.c rig/*.c invariants/*.c)
add_library(fuzz_shared STATIC ${shared})
target_include_directories(fuzz_shared PUBLIC ${PROJECT_SOURCE_DIR}/tests)
target_link_libraries(fuzz_shared PUBLIC tdxsim_internal)

add_library(fuzz_replay OBJECT replay.c)
target_link_libraries(fuzz_replay PRIVATE fuzz_shared)

if(TDXSIM_FUZZ_ENGINE AND TDXSIM_FUZZ_INSTRUMENT)
    set(instrumentation -fsanitize=fuzzer-no-link
        -fsanitize-coverage-ignorelist=${CMAKE_CURRENT_SOURCE_DIR}/uninstrumented.txt)
    target_compile_options(tdxsim_objects PRIVATE ${instrumentation})
    target_compile_options(fuzz_shared PUBLIC ${instrumentation})
endif()

add_custom_target(fuzzers)
file(GLOB targets CONFIGURE_DEPENDS targets/*.c)
if(NOT TDXSIM_HAVE_ZYDIS)
    list(FILTER targets EXCLUDE REGEX "/elf\\.c$")
endif()

foreach(source ${targets})
    cmake_path(GET source STEM name)
    add_library(target_${name} OBJECT ${source})
    target_link_libraries(target_${name} PUBLIC fuzz_shared)

    add_executable(replay_${name})
    target_link_libraries(replay_${name} PRIVATE target_${name} fuzz_replay)
    add_test(NAME fuzz.${name} COMMAND replay_${name} corpus/${name}.b64
             WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR})
    set_tests_properties(fuzz.${name} PROPERTIES TIMEOUT 300)

    if(TDXSIM_FUZZ_ENGINE)
        add_executable(fuzz_${name})
        target_link_libraries(fuzz_${name} PRIVATE target_${name} ${TDXSIM_FUZZ_ENGINE})
        add_dependencies(fuzzers fuzz_${name})
    endif()
endforeach()

add_executable(test_fuzz_helper test_helper.c)
target_link_libraries(test_fuzz_helper PRIVATE fixtures_support tdxsim_testing)
add_test(NAME fuzz.helper COMMAND test_fuzz_helper)

add_executable(test_fuzz_invariants test_invariants.c)
target_link_libraries(test_fuzz_invariants PRIVATE fuzz_shared fixtures_support tdxsim_testing)
add_test(NAME fuzz.invariants COMMAND test_fuzz_invariants)

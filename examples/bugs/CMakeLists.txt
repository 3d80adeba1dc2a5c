# Each NN_NAME.c is one bug from the field, and a test. docs/finding-bugs.md lists them.

add_library(bug_rig OBJECT rig.c)
target_link_libraries(bug_rig PUBLIC tdxsim::static Threads::Threads)

file(GLOB bugs CONFIGURE_DEPENDS [0-9]*.c)
foreach(source ${bugs})
    cmake_path(GET source STEM name)
    add_executable(bug_${name} ${source})
    target_link_libraries(bug_${name} PRIVATE bug_rig)
    # Backtraces need line numbers, and a frame for each function that they are to blame.
    target_compile_options(bug_${name} PRIVATE -g -fno-optimize-sibling-calls)
    set_target_properties(bug_${name} PROPERTIES OUTPUT_NAME ${name})
    add_test(NAME bug.${name} COMMAND bug_${name})
    set_tests_properties(bug.${name} PROPERTIES SKIP_RETURN_CODE 77)
endforeach()

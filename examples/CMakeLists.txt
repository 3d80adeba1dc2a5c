# Each NAME.c is a program that checks its own results, so each is also a test. A subfolder with
# its own CMakeLists.txt has rules of its own.

file(GLOB examples CONFIGURE_DEPENDS *.c)
foreach(source ${examples})
    cmake_path(GET source STEM name)
    add_executable(example_${name} ${source})
    target_link_libraries(example_${name} PRIVATE tdxsim::static Threads::Threads)
    set_target_properties(example_${name} PROPERTIES OUTPUT_NAME ${name})
    add_test(NAME example.${name} COMMAND example_${name})
endforeach()

file(GLOB folders CONFIGURE_DEPENDS */CMakeLists.txt)
foreach(list ${folders})
    cmake_path(GET list PARENT_PATH folder)
    add_subdirectory(${folder})
endforeach()

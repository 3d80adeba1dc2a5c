# Each bench_NAME.c is a program that `./dev bench` runs. None is a test: times vary too much.

add_library(bench_common STATIC bench.c)
target_link_libraries(bench_common PUBLIC tdxsim_testing)

add_custom_target(benchmarks)
file(GLOB programs CONFIGURE_DEPENDS bench_*.c)
foreach(source ${programs})
    cmake_path(GET source STEM name)
    add_executable(${name} ${source})
    target_link_libraries(${name} PRIVATE bench_common)
    add_dependencies(benchmarks ${name})
endforeach()

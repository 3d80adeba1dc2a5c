# Every trace here must replay with no mismatch.

file(GLOB_RECURSE traces CONFIGURE_DEPENDS *.jsonl)
foreach(trace ${traces})
    cmake_path(GET trace STEM name)
    add_test(NAME conformance.${name} COMMAND tdxsim_cli replay ${trace})
endforeach()

# The interpreter and the image core. Only image.intel.* need Intel's module.

function(tdxsim_add_image_test name)
    add_executable(test_image_${name} test_${name}.c ${ARGN})
    target_link_libraries(test_image_${name} PRIVATE fixtures_support tdxsim_testing)
    add_test(NAME image.${name} COMMAND test_image_${name})
    set_tests_properties(image.${name} PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 300)
endfunction()

tdxsim_add_image_test(recovery)

if(NOT TDXSIM_HAVE_ZYDIS)
    tdxsim_add_image_test(no_zydis)
    return()
endif()

# The project's flags, and sanitizers above all, are not for firmware.
set(toy ${CMAKE_CURRENT_BINARY_DIR}/toy.so)
add_custom_command(OUTPUT ${toy}
    COMMAND ${CMAKE_C_COMPILER} -nostdlib -shared -Wl,-e,entry -o ${toy}
            ${CMAKE_CURRENT_SOURCE_DIR}/toy_module.S
    DEPENDS toy_module.S toy_leaves.h
    VERBATIM)
add_library(fixtures_image STATIC toy.c ${toy})
target_compile_definitions(fixtures_image PUBLIC TOY_PATH="${toy}")
target_link_libraries(fixtures_image PUBLIC fixtures_support tdxsim_testing)

tdxsim_add_image_test(instructions trial.c native.c interpreted.c)
foreach(name core files)
    tdxsim_add_image_test(${name})
    target_link_libraries(test_image_${name} PRIVATE fixtures_image)
endforeach()

file(GLOB traces CONFIGURE_DEPENDS ../conformance/*.jsonl ../conformance/diff/*.jsonl)
foreach(trace ${traces})
    cmake_path(GET trace STEM name)
    add_test(NAME image.intel.${name} COMMAND sh -c
             [[test -n "$TDXSIM_MODULE" || exit 77; exec "$0" replay --module "$TDXSIM_MODULE" "$1"]]
             $<TARGET_FILE:tdxsim_cli> ${trace})
    set_tests_properties(image.intel.${name} PROPERTIES SKIP_RETURN_CODE 77)
endforeach()

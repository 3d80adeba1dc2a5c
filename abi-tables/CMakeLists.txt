# Turns the tables into C. gen/emit_NAME.c writes generated/abi/NAME.h and NAME.c, and the library's
# sources wait for the target tdxsim_abi.

file(GLOB generator_sources CONFIGURE_DEPENDS gen/*.c)
file(GLOB tables CONFIGURE_DEPENDS *.json fields/*.json profiles/*.json)

set(generated ${PROJECT_BINARY_DIR}/generated)
set(headers ${generated}/include/tdxsim/abi/constants.h)
set(sources)
set(emitters)
foreach(source ${generator_sources})
    if(source MATCHES "/emit_([a-z0-9_]+)\\.c$")
        string(APPEND emitters " X(${CMAKE_MATCH_1})")
        list(APPEND headers ${generated}/abi/${CMAKE_MATCH_1}.h)
        list(APPEND sources ${generated}/abi/${CMAKE_MATCH_1}.c)
    endif()
endforeach()
file(CONFIGURE OUTPUT emitters.h CONTENT "#define EMITTERS(X)${emitters}\n")
# Rewritten when a table comes or goes, which no time stamp would show.
file(CONFIGURE OUTPUT tables.list CONTENT "${tables}\n")

add_executable(tdxsim_abi_gen ${generator_sources})
target_include_directories(tdxsim_abi_gen PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(tdxsim_abi_gen PRIVATE ${TDXSIM_DEPS_LINK_LIBRARIES})
# It runs during the build, where a sanitizer's or a fuzzer's runtime only gets in the way.
target_compile_options(tdxsim_abi_gen PRIVATE -fno-sanitize=all -O0)
target_link_options(tdxsim_abi_gen PRIVATE -fno-sanitize=all)

# Files that come out the same keep their time stamps, so editing one table rebuilds little.
add_custom_command(OUTPUT tables.stamp BYPRODUCTS ${headers} ${sources}
    COMMAND tdxsim_abi_gen ${CMAKE_CURRENT_SOURCE_DIR} ${generated}
    COMMAND ${CMAKE_COMMAND} -E touch tables.stamp
    DEPENDS tdxsim_abi_gen ${tables} ${CMAKE_CURRENT_BINARY_DIR}/tables.list
    COMMENT "Generating C from the ABI tables" VERBATIM)
add_custom_target(tdxsim_abi DEPENDS tables.stamp)
set(TDXSIM_ABI_SOURCES ${sources} PARENT_SCOPE)

add_custom_target(tdxsim_reference
    COMMAND ${CMAKE_COMMAND} -E copy_directory ${generated}/reference
            ${PROJECT_SOURCE_DIR}/docs/reference
    COMMENT "Refreshing docs/reference" VERBATIM)
add_dependencies(tdxsim_reference tdxsim_abi)

if(TDXSIM_BUILD_TESTS)
    enable_testing()
    foreach(check reference mistakes)
        add_test(NAME tables.${check} COMMAND ${CMAKE_COMMAND} -DCHECK=${check}
                 -DGENERATOR=$<TARGET_FILE:tdxsim_abi_gen> -DWORK=${CMAKE_CURRENT_BINARY_DIR}/${check}
                 -P ${CMAKE_CURRENT_SOURCE_DIR}/check.cmake)
    endforeach()
endif()

# The workings of `tdxsim diff` are a library, so that they can be tested without a module image.
file(GLOB_RECURSE diff_sources CONFIGURE_DEPENDS diff/*.c)
add_library(tdxsim_diff STATIC ${diff_sources})
target_include_directories(tdxsim_diff PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(tdxsim_diff PUBLIC tdxsim::static)

file(GLOB sources CONFIGURE_DEPENDS *.c)
add_executable(tdxsim_cli ${sources})
target_link_libraries(tdxsim_cli PRIVATE tdxsim_diff)
set_target_properties(tdxsim_cli PROPERTIES OUTPUT_NAME tdxsim
                      RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

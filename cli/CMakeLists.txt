file(GLOB sources CONFIGURE_DEPENDS *.c)
add_executable(tdxsim_cli ${sources})
target_link_libraries(tdxsim_cli PRIVATE tdxsim::static)
set_target_properties(tdxsim_cli PROPERTIES OUTPUT_NAME tdxsim
                      RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

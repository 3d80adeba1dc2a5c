add_test(NAME cli.command COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/run $<TARGET_FILE:tdxsim_cli>)

# The built-in module is firmware: see module_symbols.cmake.

add_test(NAME layering.module_symbols
         COMMAND ${CMAKE_COMMAND} -DNM=${CMAKE_NM} "-DOBJECTS=$<TARGET_OBJECTS:tdxsim_objects>"
                 -P ${CMAKE_CURRENT_SOURCE_DIR}/module_symbols.cmake)

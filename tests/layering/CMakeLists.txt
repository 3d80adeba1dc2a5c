# The built-in module is firmware: see module_symbols.cmake. It is compiled again, and plainly,
# since an object that awaits link-time optimisation does not show its sections.

file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/lib/module/*.c)
add_library(module_objects OBJECT ${sources})
target_link_libraries(module_objects PRIVATE tdxsim_private)
target_compile_options(module_objects PRIVATE -O0 -g0 -fno-sanitize=all)
set_target_properties(module_objects PROPERTIES EXPORT_COMPILE_COMMANDS OFF)

# With clang, CMAKE_NM is LLVM's, whose listing has another form.
find_program(TDXSIM_GNU_NM nm REQUIRED)
add_test(NAME layering.module_symbols
         COMMAND ${CMAKE_COMMAND} -DNM=${TDXSIM_GNU_NM} "-DOBJECTS=$<TARGET_OBJECTS:module_objects>"
                 -P ${CMAKE_CURRENT_SOURCE_DIR}/module_symbols.cmake)

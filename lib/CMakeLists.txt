# One set of objects makes three libraries: the shared and the static one that users link, and an
# archive with every symbol showing, for the unit tests of one layer.

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
if(NOT TDXSIM_HAVE_ZYDIS)
    list(FILTER sources EXCLUDE REGEX "/lib/(cpu/x86|seam/image)/[^/]*$")
endif()

set(generated ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated}/include)
set_source_files_properties(${TDXSIM_ABI_SOURCES} PROPERTIES GENERATED ON)

add_library(tdxsim_headers INTERFACE)
target_include_directories(tdxsim_headers INTERFACE ${PROJECT_SOURCE_DIR}/include
                           ${generated}/include)
add_dependencies(tdxsim_headers tdxsim_abi)

add_library(tdxsim_objects OBJECT ${sources} ${TDXSIM_ABI_SOURCES})
target_include_directories(tdxsim_objects PUBLIC ${CMAKE_CURRENT_SOURCE_DIR} ${generated})
target_link_libraries(tdxsim_objects PUBLIC tdxsim_headers ${TDXSIM_LIBS})
set_target_properties(tdxsim_objects PROPERTIES POSITION_INDEPENDENT_CODE ON
                      C_VISIBILITY_PRESET hidden)

add_library(tdxsim_internal STATIC)
target_link_libraries(tdxsim_internal PUBLIC tdxsim_objects)

add_library(tdxsim_shared SHARED $<TARGET_OBJECTS:tdxsim_objects>)
target_link_libraries(tdxsim_shared PRIVATE ${TDXSIM_LIBS})
target_link_options(tdxsim_shared PRIVATE
                    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/tdxsim.map)
set_target_properties(tdxsim_shared PROPERTIES EXPORT_NAME tdxsim VERSION ${PROJECT_VERSION}
                      SOVERSION 0 LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/tdxsim.map)

# A hypervisor has its own tdh_mem_page_aug(). To keep ours from colliding with it in a static
# link, the objects are merged into one and everything but the API is made local.
set(merged ${CMAKE_CURRENT_BINARY_DIR}/tdxsim.o)
add_custom_command(OUTPUT ${merged}
    COMMAND ${CMAKE_LINKER} -r -o ${merged} $<TARGET_OBJECTS:tdxsim_objects>
    COMMAND ${CMAKE_OBJCOPY} --localize-hidden ${merged}
    DEPENDS tdxsim_objects $<TARGET_OBJECTS:tdxsim_objects>
    COMMAND_EXPAND_LISTS VERBATIM)
add_library(tdxsim_static STATIC ${merged})
target_link_libraries(tdxsim_static PRIVATE ${TDXSIM_LIBS})
set_target_properties(tdxsim_static PROPERTIES EXPORT_NAME static LINKER_LANGUAGE C)

foreach(library tdxsim_shared tdxsim_static)
    set_target_properties(${library} PROPERTIES OUTPUT_NAME tdxsim)
    target_include_directories(${library} INTERFACE
        $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
        $<BUILD_INTERFACE:${generated}/include>
        $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
    add_dependencies(${library} tdxsim_abi)
endforeach()
add_library(tdxsim::tdxsim ALIAS tdxsim_shared)
add_library(tdxsim::static ALIAS tdxsim_static)

# The interpreter's handlers end in tail calls, and it is too slow to use without them.
file(GLOB interpreter cpu/x86/*.c)
set_source_files_properties(${interpreter} PROPERTIES COMPILE_OPTIONS -O2)

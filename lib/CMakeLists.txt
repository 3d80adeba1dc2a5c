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

add_library(tdxsim_private INTERFACE)
target_include_directories(tdxsim_private INTERFACE ${CMAKE_CURRENT_SOURCE_DIR} ${generated})
target_link_libraries(tdxsim_private INTERFACE tdxsim_headers ${TDXSIM_LIBS})

add_library(tdxsim_objects OBJECT ${sources} ${TDXSIM_ABI_SOURCES})
target_link_libraries(tdxsim_objects PRIVATE tdxsim_private)
target_compile_options(tdxsim_objects PRIVATE -fno-semantic-interposition)
set_target_properties(tdxsim_objects PROPERTIES POSITION_INDEPENDENT_CODE ON
                      C_VISIBILITY_PRESET hidden)

# The objects are merged into one, and link-time optimisation happens there, once for all three
# libraries and with no demand on users' compilers. It lets the module's instructions be inlined,
# although seam/hw.h only declares them.
set(merged ${CMAKE_CURRENT_BINARY_DIR}/merged.o)
set(merge ${CMAKE_LINKER} -r)
if(TDXSIM_LTO AND CMAKE_C_COMPILER_ID STREQUAL "GNU" AND CMAKE_BUILD_TYPE MATCHES "^Rel"
   AND NOT TDXSIM_SANITIZE)
    separate_arguments(flags NATIVE_COMMAND "${CMAKE_C_FLAGS}")
    # Only the code that common calls go through takes part, which keeps that one step short.
    file(GLOB busy cpu/*.c mktme/lease.c mktme/map.c module/*.c module/mem/*.c module/mr/mrtd.c module/vp/*.c
         module/virt/vcpu_state.c seam/hw.c seam/transition.c sim/calls.c sim/perform.c sim/roster.c)
    set_source_files_properties(${busy} ${TDXSIM_ABI_SOURCES} PROPERTIES COMPILE_OPTIONS -flto)
    set(merge ${CMAKE_C_COMPILER} ${flags} -r -nostdlib -fPIC -flto=auto -flinker-output=nolto-rel)
    # REP MOVS and REP STOS take longer to start than the C library takes for such small jobs.
    if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
        target_compile_options(tdxsim_objects PRIVATE -mstringop-strategy=libcall)
    endif()
endif()
add_custom_command(OUTPUT ${merged}
    COMMAND ${merge} -o ${merged} $<TARGET_OBJECTS:tdxsim_objects>
    DEPENDS tdxsim_objects $<TARGET_OBJECTS:tdxsim_objects>
    COMMAND_EXPAND_LISTS VERBATIM)

add_library(tdxsim_internal STATIC ${merged})
target_link_libraries(tdxsim_internal PUBLIC tdxsim_private)

# A hypervisor has its own tdh_mem_page_aug(). To keep ours from colliding with it in a static
# link, everything but the API is made local.
set(localised ${CMAKE_CURRENT_BINARY_DIR}/tdxsim.o)
add_custom_command(OUTPUT ${localised}
    COMMAND ${CMAKE_OBJCOPY} --localize-hidden ${merged} ${localised}
    DEPENDS tdxsim_internal VERBATIM)
add_library(tdxsim_static STATIC ${localised})
set_target_properties(tdxsim_static PROPERTIES EXPORT_NAME static)

add_library(tdxsim_shared SHARED ${localised})
add_dependencies(tdxsim_shared tdxsim_static) # Or Make might write that object twice at once.
target_link_options(tdxsim_shared PRIVATE
                    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/tdxsim.map,--no-undefined-version)
set_target_properties(tdxsim_shared PROPERTIES EXPORT_NAME tdxsim VERSION ${PROJECT_VERSION}
                      SOVERSION 0 LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/tdxsim.map)

set_target_properties(tdxsim_internal tdxsim_shared tdxsim_static PROPERTIES LINKER_LANGUAGE C)
foreach(library tdxsim_shared tdxsim_static)
    set_target_properties(${library} PROPERTIES OUTPUT_NAME tdxsim)
    target_link_libraries(${library} PRIVATE ${TDXSIM_LIBS})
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

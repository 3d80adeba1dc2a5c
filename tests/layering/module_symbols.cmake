# Fails if an object file of lib/module calls anything but its instruction set, or has a variable
# that it could write. Takes NM, and OBJECTS: those of lib/module.

cmake_minimum_required(VERSION 3.20)

set(instructions "hw_.*|abi_.*")
set(libc "(__)?(mem(chr|cmp|cpy|move|set)|bcmp|str(n?cmp|n?len|chr))(_chk)?")
# What compilers, sanitizers and coverage builds add.
set(toolchain "_GLOBAL_OFFSET_TABLE_|__stack_chk_.*|__[a-z]+[dt]i[234]|__aarch64_.*")
set(instrumentation "__(asan|ubsan|tsan|msan|sanitizer|sancov|gcov|llvm|odr_asan|unnamed).*")
string(APPEND instrumentation "|__prof[a-z]+_.*|__(start|stop)_.*|llvm_gc.*")

execute_process(COMMAND ${NM} --format=sysv --print-file-name ${OBJECTS}
                OUTPUT_VARIABLE listing COMMAND_ERROR_IS_FATAL ANY)
string(REGEX MATCHALL "[^\n]*\\|[^\n]*" rows "${listing}")

set(references)
set(faults)
foreach(row ${rows})
    if(NOT row MATCHES "/lib/(module/[^:]*)\\.o:([^ |]+) *\\|[^|]*\\| *(.) *\\|.*\\|([^|]*)$")
        continue()
    endif()
    set(source ${CMAKE_MATCH_1})
    set(symbol ${CMAKE_MATCH_2})
    set(class ${CMAKE_MATCH_3})
    set(section ${CMAKE_MATCH_4})
    if(symbol MATCHES "^(${instrumentation})$")
        continue()
    elseif(section STREQUAL "*UND*")
        list(APPEND references "${source} ${symbol}")
    elseif(section MATCHES "^(\\.t?data|\\.t?bss|\\*COM)" AND NOT section MATCHES "\\.rel\\.ro")
        list(APPEND faults "lib/${source} has the writable variable ${symbol}")
    elseif(class MATCHES "[A-Z]")
        set(defined_${symbol} TRUE)
    endif()
endforeach()

if(NOT defined_module_core OR NOT references)
    message(FATAL_ERROR "${NM} listed no symbols of lib/module in a form that this test knows")
endif()
foreach(reference ${references})
    string(REGEX REPLACE ".* " "" symbol "${reference}")
    if(NOT defined_${symbol} AND NOT symbol MATCHES "^(${instructions}|${libc}|${toolchain})$")
        string(REPLACE " " " uses " fault "lib/${reference}")
        list(APPEND faults "${fault}, which is outside the module")
    endif()
endforeach()

if(faults)
    list(JOIN faults "\n" text)
    message(FATAL_ERROR "${text}")
endif()

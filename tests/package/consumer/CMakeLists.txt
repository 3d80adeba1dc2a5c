# A user's project. ../run writes the commands by which it gets the library.

cmake_minimum_required(VERSION 3.21)
project(consumer LANGUAGES C CXX)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

include(${GET_TDXSIM})

add_custom_target(programs)
foreach(library tdxsim static)
    add_executable(c_${library} host.c)
    add_executable(cxx_${library} cxx_host.cc)
    target_link_libraries(c_${library} PRIVATE tdxsim::${library})
    target_link_libraries(cxx_${library} PRIVATE tdxsim::${library})
    add_dependencies(programs c_${library} cxx_${library})
endforeach()

# Builds the examples against an installed libtaps, as your own project would.
cmake_minimum_required(VERSION 3.20)
project(taps-examples C)

find_package(taps REQUIRED)
find_library(LIBUV uv)

file(GLOB sources CONFIGURE_DEPENDS *.c)
if(NOT LIBUV)
  message(STATUS "libuv was not found, so its example is left out")
  list(FILTER sources EXCLUDE REGEX "/libuv\\.c$")
endif()
foreach(source ${sources})
  get_filename_component(name "${source}" NAME_WE)
  add_executable(${name} "${source}")
  target_link_libraries(${name} PRIVATE taps::taps)
endforeach()
if(LIBUV)
  target_link_libraries(libuv PRIVATE "${LIBUV}")
endif()

add_library(shared_memory SHARED shared_memory/transport.c)
target_link_libraries(shared_memory PRIVATE taps::taps)

# The C tests, against an installed libtaps and under the sanitizers.
cmake_minimum_required(VERSION 3.20)
project(taps-c-tests C)

find_package(taps REQUIRED)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.c)
foreach(name behaviour behaviour-plain)
  add_executable(${name} ${sources})
  target_compile_definitions(${name} PRIVATE _GNU_SOURCE)
  target_link_libraries(${name} PRIVATE taps::taps Threads::Threads ${CMAKE_DL_LIBS})
endforeach()
target_compile_options(behaviour PRIVATE -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
target_link_options(behaviour PRIVATE -fsanitize=address,undefined)

add_library(xstate SHARED guest/xstate.c)
target_compile_definitions(xstate PRIVATE _GNU_SOURCE)

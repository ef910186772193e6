# The C tests, against an installed libtaps and under the sanitizers.
cmake_minimum_required(VERSION 3.20)
project(taps-c-tests C)

find_package(taps REQUIRED)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.c chaos/*.c)
foreach(name behaviour behaviour-plain)
  add_executable(${name} ${sources})
  target_compile_definitions(${name} PRIVATE _GNU_SOURCE)
  target_link_libraries(${name} PRIVATE taps::taps Threads::Threads ${CMAKE_DL_LIBS})
endforeach()

# The layers are compiled in, so that the sanitizers see into them.
set(root "${PROJECT_SOURCE_DIR}/../..")
foreach(layer neat ctaps)
  file(GLOB sources CONFIGURE_DEPENDS
    check.c compat/*.c compat/${layer}/*.c "${root}/src/compat/common/*.c" "${root}/src/compat/${layer}/*.c")
  foreach(name ${layer} ${layer}-plain)
    add_executable(${name} ${sources})
    target_include_directories(${name} PRIVATE "${root}/include/compat")
    target_compile_definitions(${name} PRIVATE _GNU_SOURCE)
    target_link_libraries(${name} PRIVATE taps::taps Threads::Threads $<$<STREQUAL:${layer},neat>:uv>)
  endforeach()
endforeach()

foreach(name behaviour neat ctaps)
  target_compile_options(${name} PRIVATE -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(${name} PRIVATE -fsanitize=address,undefined)
endforeach()

add_library(xstate SHARED guest/xstate.c)
target_compile_definitions(xstate PRIVATE _GNU_SOURCE)

add_executable(echo_server ../programs/echo_server.c)
target_link_libraries(echo_server PRIVATE taps::taps)

add_library(mock_paths SHARED ../programs/mock_paths.c)
target_compile_definitions(mock_paths PRIVATE _GNU_SOURCE)
target_link_libraries(mock_paths PRIVATE taps::taps)

cmake_minimum_required(VERSION 3.20)
project(taps-bench C)

find_package(taps REQUIRED)
find_library(LIBUV uv REQUIRED)
add_compile_definitions(_GNU_SOURCE)

add_executable(load load.c)
add_executable(server_epoll server_epoll.c)
add_executable(server_libuv server_libuv.c)
add_executable(server_taps server_taps.c)
target_link_libraries(server_libuv PRIVATE "${LIBUV}")
target_link_libraries(server_taps PRIVATE taps::taps)

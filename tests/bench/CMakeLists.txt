cmake_minimum_required(VERSION 3.20)
project(taps-bench C)

find_package(taps REQUIRED)
find_package(OpenSSL 3 REQUIRED)
find_library(LIBUV uv REQUIRED)
add_compile_definitions(_GNU_SOURCE)

foreach(name epoll libuv link openssl taps)
  add_executable(${name} ${name}.c)
endforeach()
target_link_libraries(libuv PRIVATE "${LIBUV}")
target_link_libraries(openssl PRIVATE OpenSSL::SSL)
target_link_libraries(taps PRIVATE taps::taps)

add_library(counters SHARED counters.c)

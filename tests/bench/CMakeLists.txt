cmake_minimum_required(VERSION 3.20)
project(taps-bench C)

find_package(taps REQUIRED)
find_package(OpenSSL 3 REQUIRED)
find_library(LIBUV uv REQUIRED)
add_compile_definitions(_GNU_SOURCE)

foreach(name epoll first libuv link openssl taps)
  add_executable(${name} ${name}.c)
endforeach()
target_link_libraries(libuv PRIVATE "${LIBUV}")
target_link_libraries(openssl PRIVATE OpenSSL::SSL)
target_link_libraries(first PRIVATE taps::taps)
target_link_libraries(taps PRIVATE taps::taps)

# Only scripts/bench builds msquic.
set(MSQUIC "${PROJECT_SOURCE_DIR}/../../build/msquic")
if(EXISTS "${MSQUIC}/lib/libmsquic.so")
  add_executable(msquic msquic.c)
  target_include_directories(msquic SYSTEM PRIVATE "${MSQUIC}/include")
  target_link_libraries(msquic PRIVATE "${MSQUIC}/lib/libmsquic.so")
endif()

add_library(counters SHARED counters.c)

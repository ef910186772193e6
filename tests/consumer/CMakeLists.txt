# A project that uses libtaps: installed, or with TAPS_GIT_URL, fetched.
cmake_minimum_required(VERSION 3.20)
project(consumer C CXX)

if(TAPS_GIT_URL)
  include(FetchContent)
  FetchContent_Declare(taps GIT_REPOSITORY "${TAPS_GIT_URL}" GIT_TAG origin/main)
  FetchContent_MakeAvailable(taps)
else()
  find_package(taps 0.1 REQUIRED)
endif()
find_package(OpenSSL REQUIRED)

add_executable(consumer consumer.cpp)
target_compile_features(consumer PRIVATE cxx_std_17)
target_compile_options(consumer PRIVATE -Wall -Wextra -Werror)
target_link_libraries(consumer PRIVATE taps::taps OpenSSL::SSL)

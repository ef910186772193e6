# The C tests, against an installed libtaps and under the sanitizers.
cmake_minimum_required(VERSION 3.20)
project(taps-c-tests C)

find_package(taps REQUIRED)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.c)
add_executable(behaviour ${sources})
target_compile_definitions(behaviour PRIVATE _GNU_SOURCE)
target_compile_options(behaviour PRIVATE -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
target_link_options(behaviour PRIVATE -fsanitize=address,undefined)
target_link_libraries(behaviour PRIVATE taps::taps Threads::Threads)

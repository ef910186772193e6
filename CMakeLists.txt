cmake_minimum_required(VERSION 3.20)

file(STRINGS Cargo.toml taps_version REGEX "^version = " LIMIT_COUNT 1)
string(REGEX MATCH "[0-9.]+" taps_version "${taps_version}")
project(taps VERSION ${taps_version} LANGUAGES C)

include(GNUInstallDirs)
if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND CMAKE_INSTALL_DOCDIR MATCHES "/doc/taps$")
  set(CMAKE_INSTALL_DOCDIR "${CMAKE_INSTALL_DATAROOTDIR}/doc/libtaps")
endif()
include(cmake/findable.cmake)

option(TAPS_BORINGSSL "Build QUIC and DTLS, which need a C++ compiler and libclang" ON)
if(NOT TAPS_BORINGSSL)
  set(cargo_features --no-default-features)
endif()
set(TAPS_CARGO_TARGET_DIR "${PROJECT_SOURCE_DIR}/target" CACHE PATH "Where cargo builds")
set(TAPS_CARGO_PROFILE release CACHE STRING "The profile of Cargo.toml to build with")
mark_as_advanced(TAPS_CARGO_PROFILE)
find_program(TAPS_CARGO cargo HINTS "$ENV{HOME}/.cargo/bin" REQUIRED)
if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release)
endif()

# Cargo knows what is out of date, so it runs on every build.
set(soname libtaps.so.0)
set(library "${PROJECT_BINARY_DIR}/libtaps.so.${PROJECT_VERSION}")
add_custom_target(taps-cargo ALL
  COMMAND "${TAPS_CARGO}" build --profile ${TAPS_CARGO_PROFILE} --locked ${cargo_features}
          --target-dir "${TAPS_CARGO_TARGET_DIR}"
  COMMAND "${CMAKE_COMMAND}" -E copy_if_different
          "${TAPS_CARGO_TARGET_DIR}/${TAPS_CARGO_PROFILE}/libtaps.so" "${library}"
  COMMAND "${CMAKE_COMMAND}" -E create_symlink
          "libtaps.so.${PROJECT_VERSION}" "${PROJECT_BINARY_DIR}/${soname}"
  COMMAND "${CMAKE_COMMAND}" -E create_symlink ${soname} "${PROJECT_BINARY_DIR}/libtaps.so"
  BYPRODUCTS "${library}"
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
  USES_TERMINAL VERBATIM)

set(notices "${PROJECT_BINARY_DIR}/THIRD-PARTY-LICENSES")
add_custom_command(OUTPUT "${notices}"
  COMMAND "${CMAKE_COMMAND}" "-DCARGO=${TAPS_CARGO}" "-DFEATURES=${cargo_features}" "-DOUTPUT=${notices}"
          -P cmake/notices.cmake
  DEPENDS Cargo.lock cmake/notices.cmake taps-cargo
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}" VERBATIM)
add_custom_target(taps-notices ALL DEPENDS "${notices}")

add_library(taps::taps SHARED IMPORTED GLOBAL)
set_target_properties(taps::taps PROPERTIES
  IMPORTED_LOCATION "${library}"
  IMPORTED_SONAME ${soname}
  INTERFACE_INCLUDE_DIRECTORIES "${PROJECT_SOURCE_DIR}/include")
add_dependencies(taps::taps taps-cargo)

file(GLOB tapscat_sources CONFIGURE_DEPENDS tools/tapscat/*.c)
add_executable(tapscat ${tapscat_sources})
target_link_libraries(tapscat PRIVATE taps::taps ${CMAKE_DL_LIBS})
target_compile_options(tapscat PRIVATE -Wall -Wextra)
file(RELATIVE_PATH bin_to_lib "${CMAKE_INSTALL_FULL_BINDIR}" "${CMAKE_INSTALL_FULL_LIBDIR}")
set_target_properties(tapscat PROPERTIES INSTALL_RPATH "$ORIGIN/${bin_to_lib}")

add_subdirectory(src/compat)

install(TARGETS tapscat)
install(PROGRAMS "${library}" "${PROJECT_BINARY_DIR}/${soname}" "${PROJECT_BINARY_DIR}/libtaps.so"
  TYPE LIB)
install(FILES include/taps.h TYPE INCLUDE)
taps_install_package(taps taps)
install(FILES docs/tapscat.1 DESTINATION "${CMAKE_INSTALL_MANDIR}/man1")
# The manual links to the examples and the header.
install(DIRECTORY docs c-examples rust-examples include TYPE DOC PATTERN target EXCLUDE PATTERN tapscat.1 EXCLUDE)
install(FILES README.md LICENSE "${notices}" TYPE DOC)
install(FILES LICENSE TYPE DOC RENAME copyright)

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  include(cmake/packages.cmake)
endif()

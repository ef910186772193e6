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

# Each component is a Debian package.
install(TARGETS tapscat COMPONENT tapscat)
install(DIRECTORY docs/man/man1 TYPE MAN COMPONENT tapscat)
install(PROGRAMS "${library}" "${PROJECT_BINARY_DIR}/${soname}" TYPE LIB COMPONENT libtaps0)
install(PROGRAMS "${PROJECT_BINARY_DIR}/libtaps.so" TYPE LIB COMPONENT libtaps-dev)
install(FILES include/taps.h TYPE INCLUDE COMPONENT libtaps-dev)
install(DIRECTORY docs/man/man3 docs/man/man7 TYPE MAN COMPONENT libtaps-dev)
taps_install_package(taps taps)
# The manual links to the examples and the header.
install(DIRECTORY docs c-examples rust-examples include TYPE DOC COMPONENT libtaps-doc
  PATTERN target EXCLUDE PATTERN man EXCLUDE PATTERN __pycache__ EXCLUDE)
install(FILES README.md LICENSE "${notices}" TYPE DOC COMPONENT libtaps-doc)

set(TAPS_SCION_LIBRARY "" CACHE FILEPATH "A libtaps_scion.so, built in plugins/scion, to install as a plug-in")
if(TAPS_SCION_LIBRARY)
  install(FILES "${TAPS_SCION_LIBRARY}" DESTINATION "${CMAKE_INSTALL_LIBDIR}/taps" RENAME scion.so COMPONENT libtaps-plugin-scion)
endif()

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  include(cmake/packages.cmake)
endif()

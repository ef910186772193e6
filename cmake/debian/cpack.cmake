# What cpack runs for the Debian packages.
foreach(name CARGO CARGO_PROFILE CARGO_TARGET_DIR BORINGSSL SCION_LIBRARY)
  list(APPEND options "-DTAPS_${name}=${CPACK_TAPS_${name}}")
endforeach()
set(work "${CPACK_TOPLEVEL_DIRECTORY}/debian")
execute_process(
  COMMAND "${CMAKE_CURRENT_LIST_DIR}/build" "${work}" "${CPACK_PACKAGE_VERSION}" "${CPACK_PACKAGE_CONTACT}" ${options}
  COMMAND_ERROR_IS_FATAL ANY)
file(GLOB CPACK_EXTERNAL_BUILT_PACKAGES "${work}/*.deb")

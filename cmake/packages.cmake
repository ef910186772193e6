# `cpack` makes a tarball, and on Debian the packages of debian/control.
set(CPACK_PACKAGE_NAME libtaps)
set(CPACK_PACKAGE_VENDOR libtaps)
# Debian needs an address, and the project has none. Whoever publishes packages gives their own.
if(NOT CPACK_PACKAGE_CONTACT MATCHES "<")
  set(CPACK_PACKAGE_CONTACT "The libtaps project <libtaps@libtaps.invalid>")
endif()
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "IETF Transport Services (RFC 9621-9623) for C programs")
set(CPACK_PACKAGE_FILE_NAME "libtaps-${PROJECT_VERSION}-${CMAKE_SYSTEM_PROCESSOR}")
set(CPACK_RESOURCE_FILE_LICENSE "${PROJECT_SOURCE_DIR}/LICENSE")
set(CPACK_GENERATOR TGZ)

find_program(TAPS_SHLIBDEPS dpkg-shlibdeps)
if(TAPS_SHLIBDEPS)
  # The packages need a build of their own, for /usr and its multiarch folder. It shares this one's library.
  list(APPEND CPACK_GENERATOR External)
  set(CPACK_EXTERNAL_PACKAGE_SCRIPT "${CMAKE_CURRENT_LIST_DIR}/debian/cpack.cmake")
  foreach(name CARGO CARGO_PROFILE CARGO_TARGET_DIR BORINGSSL SCION_LIBRARY)
    set(CPACK_TAPS_${name} "${TAPS_${name}}")
  endforeach()
endif()

include(CPack)

# Installs the pkg-config and CMake files of one library, from the templates of the same name here.
include(CMakePackageConfigHelpers)

function(taps_install_package name template)
  set(folder "${CMAKE_INSTALL_LIBDIR}/cmake/${name}")
  set(out "${PROJECT_BINARY_DIR}/${name}")
  configure_package_config_file("${CMAKE_CURRENT_FUNCTION_LIST_DIR}/${template}Config.cmake.in"
    "${out}Config.cmake" INSTALL_DESTINATION "${folder}" PATH_VARS CMAKE_INSTALL_LIBDIR CMAKE_INSTALL_INCLUDEDIR)
  write_basic_package_version_file("${out}ConfigVersion.cmake" COMPATIBILITY AnyNewerVersion)
  install(FILES "${out}Config.cmake" "${out}ConfigVersion.cmake" DESTINATION "${folder}" COMPONENT lib${name}-dev)

  # The prefix is filled in at install time, because `cmake --install --prefix` can change it. In a
  # tarball, it is found from the file's own place.
  foreach(dir LIBDIR INCLUDEDIR)
    cmake_path(APPEND pc_${dir} "\${prefix}" "${CMAKE_INSTALL_${dir}}")
  endforeach()
  file(RELATIVE_PATH up "/${CMAKE_INSTALL_LIBDIR}/pkgconfig" /)
  set(pc_prefix "@taps_prefix@")
  configure_file("${CMAKE_CURRENT_FUNCTION_LIST_DIR}/${template}.pc.in" "${out}.pc.in" @ONLY)
  install(CODE "
    get_filename_component(taps_prefix \"\${CMAKE_INSTALL_PREFIX}\" ABSOLUTE)
    if(taps_prefix MATCHES _CPack_Packages/)
      set(taps_prefix [[\${pcfiledir}/${up}]])
    endif()
    configure_file(\"${out}.pc.in\" \"${out}.pc\" @ONLY)" COMPONENT lib${name}-dev)
  install(FILES "${out}.pc" DESTINATION "${CMAKE_INSTALL_LIBDIR}/pkgconfig" COMPONENT lib${name}-dev)
endfunction()

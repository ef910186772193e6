# The NEAT and CTaps layers: C on taps.h alone.
find_package(Threads REQUIRED)
find_library(TAPS_LIBUV uv)
find_path(TAPS_LIBUV_HEADERS uv.h)

function(add_layer folder layer_title)
  file(GLOB sources CONFIGURE_DEPENDS common/*.c ${folder}/*.c)
  set(name taps-${folder})
  add_library(${name} SHARED ${sources})
  add_library(taps::${name} ALIAS ${name})
  target_include_directories(${name} PUBLIC "${PROJECT_SOURCE_DIR}/include/compat")
  target_compile_definitions(${name} PRIVATE _GNU_SOURCE)
  target_compile_options(${name} PRIVATE -Wall -Wextra INTERFACE ${layer_flags})
  target_link_libraries(${name} PRIVATE taps::taps Threads::Threads)
  # Its handlers for exit and for the end of a thread must outlive dlclose.
  target_link_options(${name} PRIVATE -Wl,-z,nodelete)
  set_target_properties(${name} PROPERTIES
    VERSION ${PROJECT_VERSION} SOVERSION 0 C_VISIBILITY_PRESET hidden INSTALL_RPATH "$ORIGIN")
  install(TARGETS ${name} LIBRARY COMPONENT lib${name}0 NAMELINK_COMPONENT lib${name}-dev)
  install(FILES "${PROJECT_SOURCE_DIR}/include/compat/${folder}.h" DESTINATION "${CMAKE_INSTALL_INCLUDEDIR}/compat"
    COMPONENT lib${name}-dev)
  taps_install_package(${name} layer)
endfunction()

add_layer(ctaps CTaps)

if(TAPS_LIBUV AND TAPS_LIBUV_HEADERS)
  # neat.h includes uv.h, which needs more than strict C gives.
  set(layer_flags -D_DEFAULT_SOURCE)
  set(layer_requires libuv)
  set(layer_libraries uv)
  add_layer(neat NEAT)
  target_include_directories(taps-neat SYSTEM PUBLIC "${TAPS_LIBUV_HEADERS}")
  target_link_libraries(taps-neat PUBLIC "${TAPS_LIBUV}")
else()
  message(WARNING "libuv was not found (Debian: libuv1-dev), so taps-neat is left out")
endif()

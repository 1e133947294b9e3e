# Builds and installs the three Rust programs, at install time.

set(RO_SLAM_DRIVERS "" CACHE STRING
  "Message packages to build into slam_node, such as a radio driver's or px4_msgs, separated by spaces")

set(distro "$ENV{ROS_DISTRO}")
if(distro STREQUAL "kilted")
  message(FATAL_ERROR "r2r does not build on Kilted: use Humble, Iron, Jazzy, Lyrical or Rolling")
endif()
find_program(CARGO cargo HINTS "$ENV{HOME}/.cargo/bin")
if(NOT CARGO)
  message(FATAL_ERROR "cargo was not found: install Rust")
endif()

# r2r binds only the packages that it is told of, and does not follow their dependencies.
string(REGEX MATCHALL "[^ ,;]+" drivers "${RO_SLAM_DRIVERS} $ENV{RO_SLAM_DRIVERS}")
set(bound_packages ${PROJECT_NAME})
foreach(package diagnostic_msgs geometry_msgs nav_msgs rosgraph_msgs sensor_msgs std_msgs std_srvs
    tf2_msgs visualization_msgs ${drivers})
  find_package(${package} REQUIRED)
  list(APPEND bound_packages ${package} ${${package}_RECURSIVE_DEPENDENCIES})
endforeach()
list(REMOVE_DUPLICATES bound_packages)
list(SORT bound_packages)

# It binds anew only when that list changes, so the definitions' digests join the list.
list(TRANSFORM messages PREPEND "${PROJECT_SOURCE_DIR}/" OUTPUT_VARIABLE definitions)
foreach(driver ${drivers})
  file(GLOB driver_definitions "${${driver}_DIR}/../msg/*.msg")
  list(APPEND definitions ${driver_definitions})
endforeach()
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${definitions})
foreach(definition ${definitions})
  file(MD5 "${definition}" digest)
  list(APPEND bound_packages ${digest})
endforeach()

# The same search path whether or not this package is sourced, or cargo would rebuild r2r.
string(REPLACE ":" ";" prefixes "${CMAKE_INSTALL_PREFIX}:$ENV{AMENT_PREFIX_PATH}")
list(REMOVE_DUPLICATES prefixes)
list(JOIN prefixes ":" search_path)

set(target_dir "$ENV{CARGO_TARGET_DIR}")
if(NOT target_dir)
  set(target_dir "${PROJECT_BINARY_DIR}/target")
endif()
get_filename_component(target_dir "${target_dir}" ABSOLUTE BASE_DIR "${PROJECT_SOURCE_DIR}")
configure_file(cmake/cargo.sh.in cargo.sh @ONLY)

if(CMAKE_BUILD_TYPE STREQUAL "Debug")
  set(profile dev)
  set(built "${target_dir}/debug")
else()
  set(profile release)
  set(built "${target_dir}/release")
endif()

install(CODE "
  execute_process(
    COMMAND sh \"${PROJECT_BINARY_DIR}/cargo.sh\" build --locked --features ros --profile ${profile}
      --bin slam_node --bin sim_node --bin ro_slam
    RESULT_VARIABLE failed)
  if(failed)
    message(FATAL_ERROR \"cargo build failed\")
  endif()")
install(PROGRAMS "${built}/slam_node" "${built}/sim_node" "${built}/ro_slam"
  DESTINATION lib/${PROJECT_NAME})
install(PROGRAMS "${built}/ro_slam" DESTINATION bin)

cmake_minimum_required(VERSION 3.16)
project(ro_slam)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)

set(messages msg/Beacon.msg msg/BeaconArray.msg msg/FleetPacket.msg msg/Hypothesis.msg
  msg/Integrity.msg msg/Range.msg msg/RangeDifference.msg)
rosidl_generate_interfaces(${PROJECT_NAME} ${messages} DEPENDENCIES geometry_msgs std_msgs)

# CMake refuses to export include folders in the source tree, where scripts/setup puts numpy's.
set(python_bindings ${PROJECT_NAME}__rosidl_generator_py)
if(TARGET ${python_bindings})
  get_target_property(includes ${python_bindings} INTERFACE_INCLUDE_DIRECTORIES)
  if(includes)
    list(FILTER includes EXCLUDE REGEX "/\\.ros/")
    set_target_properties(${python_bindings} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${includes}")
  endif()
endif()

ament_export_dependencies(rosidl_default_runtime)
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME})
ament_package()

# Last, because r2r generates its bindings from installed messages.
include(cmake/programs.cmake)

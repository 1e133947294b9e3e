cmake_minimum_required(VERSION 3.16)
project(px4_msgs)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
rosidl_generate_interfaces(${PROJECT_NAME} msg/SensorCombined.msg msg/VehicleOdometry.msg)
ament_package()

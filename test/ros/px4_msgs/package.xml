<?xml version="1.0"?>
<package format="3">
  <name>px4_msgs</name>
  <version>0.1.0</version>
  <description>Stands for two of PX4's messages in the tests</description>
  <maintainer email="maintainers@users.noreply.roslam.example">Roslam maintainers</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <buildtool_depend>rosidl_default_generators</buildtool_depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>

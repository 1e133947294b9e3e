<!-- slam_node as the position source of PX4, over its own DDS bridge: docs/autopilots.md. -->
<launch>
  <arg name="params_file" default="$(find-pkg-share ro_slam)/config/slam.yaml"
       description="Anchors, tags and noise levels"/>
  <arg name="fmu" default="/fmu" description="The namespace of PX4's topics"/>
  <arg name="ranges" default="ranges" description="ro_slam/Range topic"/>
  <arg name="odom" default="odom"
       description="Odometry that does not depend on this estimate, so not the autopilot's"/>
  <arg name="imu" default="$(var fmu)/out/sensor_combined"
       description="px4_msgs/SensorCombined topic"/>
  <arg name="pressure" default="pressure" description="sensor_msgs/FluidPressure topic"/>
  <arg name="altitude" default="altitude" description="geometry_msgs/PointStamped topic"/>
  <arg name="frequency" default="40.0" description="Poses a second; autopilots need 30 or more"/>
  <arg name="use_sim_time" default="false" description="Take the time from /clock"/>

  <include file="$(find-pkg-share ro_slam)/launch/watch.launch.py"/>

  <!-- As a <param>, a missing file would be passed over with a mere warning. -->
  <node pkg="ro_slam" exec="slam_node" ros_args="--params-file $(var params_file)"
        output="screen">
    <param name="autopilot.output" value="px4"/>
    <param name="frequency" value="$(var frequency)"/>
    <param name="predict_to_current_time" value="true"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="ranges" to="$(var ranges)"/>
    <remap from="odom" to="$(var odom)"/>
    <remap from="pressure" to="$(var pressure)"/>
    <remap from="altitude" to="$(var altitude)"/>
    <remap from="fmu/out/sensor_combined" to="$(var imu)"/>
    <remap from="fmu/in/vehicle_visual_odometry" to="$(var fmu)/in/vehicle_visual_odometry"/>
  </node>
</launch>

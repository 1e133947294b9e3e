<!-- slam_node on the vehicle's own sensors. -->
<launch>
  <arg name="params_file" default="$(find-pkg-share ro_slam)/config/slam.yaml"
       description="Anchors, tags and noise levels"/>
  <arg name="ranges" default="ranges" description="ro_slam/Range topic"/>
  <arg name="tdoa" default="tdoa" description="ro_slam/RangeDifference topic"/>
  <arg name="fix" default="fix" description="sensor_msgs/NavSatFix topic, as the receiver gives it"/>
  <arg name="odom" default="odom" description="nav_msgs/Odometry topic"/>
  <arg name="imu" default="imu" description="sensor_msgs/Imu topic"/>
  <arg name="pressure" default="pressure" description="sensor_msgs/FluidPressure topic"/>
  <arg name="altitude" default="altitude" description="geometry_msgs/PointStamped topic"/>
  <arg name="use_sim_time" default="false" description="Take the time from /clock"/>
  <arg name="rviz" default="false" description="Open RViz"/>

  <include file="$(find-pkg-share ro_slam)/launch/watch.launch.py"/>

  <!-- First, so that a missing RViz ends the launch before anything runs. -->
  <node pkg="rviz2" exec="rviz2" if="$(var rviz)"
        args="-d $(find-pkg-share ro_slam)/config/ro_slam.rviz">
    <param name="use_sim_time" value="$(var use_sim_time)"/>
  </node>

  <!-- As a <param>, a missing file would be passed over with a mere warning. -->
  <node pkg="ro_slam" exec="slam_node" ros_args="--params-file $(var params_file)"
        output="screen">
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="ranges" to="$(var ranges)"/>
    <remap from="tdoa" to="$(var tdoa)"/>
    <remap from="fix" to="$(var fix)"/>
    <remap from="odom" to="$(var odom)"/>
    <remap from="imu" to="$(var imu)"/>
    <remap from="pressure" to="$(var pressure)"/>
    <remap from="altitude" to="$(var altitude)"/>
  </node>
</launch>

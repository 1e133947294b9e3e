<!-- slam_node as the position source of PX4 or ArduPilot, through MAVROS: docs/autopilots.md. -->
<launch>
  <arg name="params_file" default="$(find-pkg-share ro_slam)/config/slam.yaml"
       description="Anchors, tags and noise levels"/>
  <arg name="mavros" default="/mavros" description="MAVROS's namespace"/>
  <arg name="ranges" default="ranges" description="ro_slam/Range topic"/>
  <arg name="odom" default="odom"
       description="Odometry that does not depend on this estimate, so not the autopilot's"/>
  <arg name="imu" default="$(var mavros)/imu/data_raw" description="sensor_msgs/Imu topic"/>
  <arg name="output" default="mavros"
       description="mavros_pose: the position alone. mavros_odometry: with the heading. mavros: by the inputs"/>
  <arg name="frequency" default="40.0" description="Poses a second; autopilots need 30 or more"/>
  <arg name="use_sim_time" default="false" description="Take the time from /clock"/>

  <include file="$(find-pkg-share ro_slam)/launch/watch.launch.py"/>

  <!-- As a <param>, a missing file would be passed over with a mere warning. -->
  <node pkg="ro_slam" exec="slam_node" ros_args="--params-file $(var params_file)"
        output="screen">
    <param name="autopilot.output" value="$(var output)"/>
    <param name="frequency" value="$(var frequency)"/>
    <param name="predict_to_current_time" value="true"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="ranges" to="$(var ranges)"/>
    <remap from="odom" to="$(var odom)"/>
    <remap from="imu" to="$(var imu)"/>
    <remap from="pressure" to="$(var mavros)/imu/static_pressure"/>
    <remap from="autopilot/pose" to="$(var mavros)/vision_pose/pose_cov"/>
    <remap from="autopilot/odometry" to="$(var mavros)/odometry/out"/>
  </node>
</launch>

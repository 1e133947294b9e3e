<!-- slam_node on a bag. It stays up after the bag ends, to show and save the map. -->
<launch>
  <arg name="bag" description="A rosbag2 folder or file"/>
  <arg name="rate" default="1.0" description="Playback speed"/>
  <arg name="loop" default="false" description="Play it again and again"/>

  <!-- Its arguments apply here too. -->
  <include file="$(find-pkg-share ro_slam)/launch/uav.launch.xml">
    <arg name="use_sim_time" value="true"/>
  </include>

  <!-- The delay lets the node discover the player before the first message. -->
  <executable unless="$(var loop)" name="ro_slam_player" output="screen"
              cmd="ros2 bag play $(var bag) --rate $(var rate) --delay 2 --clock 100"/>
  <executable if="$(var loop)" name="ro_slam_player" output="screen"
              cmd="ros2 bag play $(var bag) --rate $(var rate) --delay 2 --clock 100 --loop"/>
</launch>

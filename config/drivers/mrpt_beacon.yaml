# MRPT's beacon observations. Copy sensor_pose_on_robot to `tags.robot`, and sensor_std_range to `range.sigma`.
/**:
  ros__parameters:
    input:
      ranges:
        type: mrpt_msgs/msg/ObservationRangeBeacon
        range: sensed_data[].range
        to: sensed_data[].id

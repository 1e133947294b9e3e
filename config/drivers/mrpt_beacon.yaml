# MRPT's beacon observations. Copy sensor_pose_on_robot to `tags.robot`, and sensor_std_range to `range.sigma`.
# MRPT gives the id -1 to a range whose beacon is unknown.
/**:
  ros__parameters:
    input:
      ranges:
        type: mrpt_msgs/msg/ObservationRangeBeacon
        range: sensed_data[].range
        to: sensed_data[].id
        valid: sensed_data[].id != -1

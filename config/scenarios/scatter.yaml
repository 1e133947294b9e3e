# Scatter some beacons and fly: an ordinary drone with a UWB radio, an IMU and a barometer.
# Nothing is surveyed, there is no odometry, and the estimator is told nothing.
duration: 150
matched: false
area: [20, 20, 6]
anchors: {count: 0}
beacons: {count: 8}
start: {position: [0, 0, 0], yaw: 0}
flight: {speed: 1.5, hover: 5}  # it rests on the ground at first
tags: {error_sigma: 0.02}
range:
  sigma: 0.1
  offset: 0.25
  node_offset_sigma: 0.05
  scale: 1.003
  latency: 0.02
  multipath_sigma: 0.05
  multipath_length: 1.2
  outliers: 0.01
odometry: {enabled: false}
altimeter: {sigma: 0.12, drift: 0.01}
imu:
  enabled: true
  rate: 100
  latency: 0.01
  gap_duration: 0.1
  gyro_sigma: 0.001
  gyro_bias: [0.004, -0.006, 0.003]
  gyro_drift: 0.00003
  gyro_vibration: 0.01
  accelerometer_sigma: 0.01
  accelerometer_bias: [0.1, -0.15, 0.25]
  accelerometer_drift: 0.0006
  accelerometer_vibration: 0.2

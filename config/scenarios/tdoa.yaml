# A hall with eight anchors that send in turn, as Bitcraze's Loco system does in its TDoA2 mode.
# The vehicle only listens, and has an IMU. The estimator is told nothing but the anchors.
duration: 120
matched: false
area: [12, 12, 4]
anchors: {count: 8}
beacons: {count: 0}
flight: {speed: 1, hover: 3}
tdoa: {enabled: true, rate: 200, pairing: ring}
range:  # the errors of one arrival
  enabled: false
  sigma: 0.1
  node_offset_sigma: 0.05
  multipath_sigma: 0.05
  multipath_length: 1.2
  outliers: 0.01
odometry: {enabled: false}
altimeter: {enabled: false}
imu: {enabled: true, gyro_bias: [0.004, -0.006, 0.003], accelerometer_bias: [0.1, -0.15, 0.25]}

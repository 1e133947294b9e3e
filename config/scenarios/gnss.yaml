# From under the sky into a hall: a drone with a UWB radio, an IMU, a barometer and a GNSS receiver
# that is lost after 100 s. Nothing is surveyed, and the estimator is told nothing.
duration: 200
matched: false
area: [30, 30, 8]
anchors: {count: 0}
beacons: {count: 8}
start: {position: [0, 0, 0], yaw: 0}
flight: {speed: 2, hover: 5}  # it rests on the ground at first
range: {sigma: 0.1, offset: 0.25, node_offset_sigma: 0.05, multipath_sigma: 0.05, multipath_length: 1.2}
odometry: {enabled: false}
altimeter: {sigma: 0.12}
imu: {enabled: true, gyro_bias: [0.004, -0.006, 0.003], accelerometer_bias: [0.1, -0.15, 0.25]}
gnss: {enabled: true, wander: 0.6, wander_time: 30, latency: 0.1}
faults: {gnss_stop: [100, 1000000]}

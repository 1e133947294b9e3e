description: Random sites and sensor errors with no odometry, with an IMU among anchors, and with no anchors at all.
seeds: 100
set: {duration: 150, odometry.enabled: false, flight.hover: 5}
cases:
  - {name: imu and anchors, scenario: real_kit, set: {imu.enabled: true}}
  - {name: imu no anchors, scenario: real_kit, set: {imu.enabled: true, anchors.count: 0}}
  - {name: barometer no anchors, scenario: real_kit, set: {anchors.count: 0}}

description: Sites and sensor errors drawn for each flight, with only the anchors given to the estimator.
seeds: 67
cases:
  - {name: anchors and odometry, scenario: real_kit}
  - {name: anchors odometry and imu, scenario: real_kit, set: {imu.enabled: true}}
  - {name: anchors no odometry, scenario: real_kit, set: {odometry.enabled: false}}
  - {name: odometry no anchors, scenario: real_kit, set: {anchors.count: 0}}

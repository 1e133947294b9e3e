description: A map on the Earth, from a receiver that wanders, jumps, is lost, or has RTK.
seeds: 20
cases:
  - {name: no receiver, scenario: gnss, set: {gnss.enabled: false}}
  - {name: lost after 100 s, scenario: gnss}
  - {name: no stated sigma, scenario: gnss, set: {gnss.report_sigma: false}}
  - {name: found after 100 s, scenario: gnss, set: {faults.gnss_stop: [0, 100]}}
  - {name: jump, scenario: gnss, set: {faults.gnss_jump.during: [70, 80]}}
  - {name: rtk, scenario: gnss, set: {gnss: {wander: 0.01, sigma: 0.01, position: [-0.1, 0, 0.15]}}}
  - {name: odometry, scenario: gnss, set: {imu.enabled: false, odometry.enabled: true}}
  - {name: anchors, scenario: gnss, set: {anchors.count: 4, earth.yaw: -2.9}}

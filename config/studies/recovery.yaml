description: One fault or miscalibration at a time. The limit is told of each fault.
seeds: 20
cases:
  - {name: no fault}
  - {name: bad first ranges, set: {faults.bad_first_ranges: 1}}
  - {name: hover at the start, set: {flight.hover: 60}}
  - {name: beacon blocked 10 s, set: {faults.nlos: {during: [100, 110], node: B1}}}
  - {name: new beacon blocked 10 s, set: {faults.nlos: {during: [0, 10], node: B1}}}
  - {name: anchor blocked 10 s, set: {faults.nlos: {during: [100, 110], node: A1}}}
  - {name: blackout 100 s, set: {faults.blackout: [100, 200]}}
  - {name: blackout no odometry, set: {faults.blackout: [100, 200], odometry.enabled: false}}
  - {name: blackout no anchors, scenario: no_anchors, set: {faults.blackout: [100, 200]}}
  - {name: odometry stops for good, set: {faults.odometry_stop: [100, 1000]}}
  - {name: odometry stops 30 s, set: {faults.odometry_stop: [100, 130]}}
  - {name: odometry jumps, set: {faults.odometry_jump: {time: 100, by: [5, -3, 1], yaw: 1}}}
  - {name: odometry restarts, set: {faults.odometry_stop: [95, 100], faults.odometry_restart: 100}}
  - {name: beacon moved, set: {faults.moved_beacon: {time: 150, node: B1, by: [4, 3, 0]}}}
  - {name: wrong start, set: {faults.start: {position_error: [8, -6, 2], yaw_error: 2}}}
  - {name: unknown start, set: {faults.start.unknown: true, start: {position: [6, -4, 1], yaw: 2}}}
  - name: unknown start 2 anchors 2D
    set: {faults.start.unknown: true, start: {position: [6, -4, 0], yaw: 2}, dimensions: 2, anchors.count: 2}
  - name: unknown start coplanar level
    set: {faults.start.unknown: true, start: {position: [6, -4, 4], yaw: 2}, anchors.coplanar: true, flight.pattern: level}
  - name: unknown start 5 Hz
    set: {faults.start.unknown: true, start: {position: [6, -4, 1], yaw: 2}, range.rate: 5}
  - {name: range scale, set: {range.scale: 1.07}}
  - {name: range offset, set: {range.offset: 0.3}}
  - {name: node offsets, set: {range.node_offset_sigma: 0.2}}
  - {name: yaw-rate bias, set: {odometry.yaw_rate_bias: 0.005}}
  - {name: yaw-rate bias no anchors, scenario: no_anchors, set: {odometry.yaw_rate_bias: 0.005}}
  - name: range scale not estimated
    scenario: no_anchors
    set: {range.scale: 1.07}
    settings: [{parameters: {range.calibrate: none}}]
  - name: range offset not estimated
    scenario: no_anchors
    set: {range.offset: 0.3}
    settings: [{parameters: {range.calibrate: none}}]
  - name: yaw-rate bias not estimated
    scenario: no_anchors
    set: {odometry.yaw_rate_bias: 0.005}
    settings: [{parameters: {odometry.yaw_rate_bias_sigma: 0}}]
  - {name: correlated 300 Hz, set: {range: {rate: 300, sigma: 0.05, correlated_sigma: 0.15}}}
  - {name: lever arms, set: {tags: {front: [0.4, 0, 0.1], rear: [-0.4, 0, 0.1]}}}

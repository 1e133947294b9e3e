description: The default method against the limit, with and without anchors, odometry and outliers.
seeds: 50
cases:
  - {name: 10 beacons}
  - {name: 10 beacons no odometry, set: {odometry.enabled: false}}
  - {name: 20 beacons, set: {beacons.count: 20}}
  - {name: 20 beacons no odometry, set: {beacons.count: 20, odometry.enabled: false}}
  - name: outliers and hover
    set: {range.outliers: 0.05, faults.bad_first_ranges: 1, flight.hover: 20}
  - name: outliers and hover no odometry
    set: {range.outliers: 0.05, faults.bad_first_ranges: 1, flight.hover: 20, odometry.enabled: false}
  - {name: no anchors, scenario: no_anchors}
  - {name: testbed, scenario: testbed}
  # Anchors off the flight's plane settle the mirror images, unless nodes do not range each other.
  - {name: level, set: {flight.pattern: level}}
  - {name: level vehicle ranges only, set: {flight.pattern: level, range.inter_node_rate: 0}}
  - {name: level no anchors, scenario: no_anchors, set: {flight.pattern: level, start.position: [0, 0, 5]}}

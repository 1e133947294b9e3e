description: Time differences of arrival against the limit, among anchors and with beacons to map.
seeds: 20
cases:
  - {name: ring and imu, scenario: tdoa}
  - {name: ring alone, scenario: tdoa, set: {imu.enabled: false}}
  - {name: reference and imu, scenario: tdoa, set: {tdoa.pairing: reference}}
  - {name: reference alone, scenario: tdoa, set: {tdoa.pairing: reference, imu.enabled: false}}
  - {name: with ranges, scenario: tdoa, set: {range.enabled: true}}
  - {name: bursts, scenario: tdoa, set: {range.bursts: 0.1}}
  - {name: blocked anchor, scenario: tdoa, set: {faults.nlos: {node: A3, during: [40, 70]}}}
  - {name: mapping four anchors, scenario: tdoa, set: {anchors.count: 4, beacons.count: 6}}
  - name: mapping odometry
    scenario: tdoa
    set: {anchors.count: 0, beacons.count: 8, start.position: [0, 0, 0], imu.enabled: false, odometry.enabled: true}
  - {name: mapping imu, scenario: tdoa, set: {anchors.count: 0, beacons.count: 8, start.position: [0, 0, 0]}}

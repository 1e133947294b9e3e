description: Lourenço et al., section V. 20 landmarks in 16 x 16 x 3 m, from several first guesses.
seeds: 10
set:
  area: [16, 16, 3]
  anchors.count: 0
  beacons.count: 20
  duration: 600
  flight: {speed: 1, min_height: 0}
  altimeter.enabled: false
  range: {rate: 100, sigma: 0.03, outliers: 0, dropouts: 0, inter_node_rate: 0}
  # The paper's 0.03 m/s and 0.05 rad/s a sample, taken to be at 100 Hz.
  odometry: {position_sigma: 0.003, yaw_sigma: 0.005}
  method: sensor_based
cases:
  - name: all in sight
    sweep:
      sensor_based.initial_guess: [[0, 0, 0], [-10, 10, -5], [1000, 1000, 1000]]
  - {name: in sight within 8 m, set: {range.max: 8}}

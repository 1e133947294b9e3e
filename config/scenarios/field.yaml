# The simulated field of Fabresse et al.: beacons scattered through 30 x 30 x 10 m.
# Every value here is also the default, so a scenario of your own lists only what differs.
# docs/simulator.md has all the keys.
duration: 300
area: [30, 30, 10]
anchors: {count: 4}   # at the corners, on the ground and at the top in turn
beacons: {count: 10}  # drawn from the seed
flight: {speed: 2, min_height: 0.5}
range:
  rate: 70
  sigma: 0.5
  max: 60
  dropouts: 0.02
  outliers: 0.01
  outlier_size: [2, 15]
  inter_node_rate: 0.1
odometry: {rate: 30, position_sigma: 0.05, yaw_sigma: 0.005}
altimeter: {rate: 20, sigma: 0.02, drift: 0.01}

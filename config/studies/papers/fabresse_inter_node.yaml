description: Fabresse et al., section 4.3. The gain from ranges between fixed nodes, with 20 beacons.
seeds: 20
set:
  beacons.count: 20
  odometry.enabled: false
  motion.model: random_walk
sweep:
  # A parameter, so that both rows see the same flights and the same ranges from the vehicle.
  parameters.range.inter_node_rate: [0, 0.1]
settings:
  - {name: mixture, parameters: {method: mixture}}
  - {name: guarded_mixture, parameters: {method: guarded_mixture}}

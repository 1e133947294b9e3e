description: Fabresse et al., Fig. 12. The three weight updates against the density of hypotheses.
seeds: 20
set:
  # The robot's position is given: exact odometry from a known start.
  odometry: {position_sigma: 0, yaw_sigma: 0}
  anchors.count: 0
  altimeter.enabled: false
  range: {outliers: 0, inter_node_rate: 0}
  duration: 120
  method: mixture
sweep:
  mixture.density: [0.02, 0.06, 0.18, 0.5]
settings:
  - {name: fhu, parameters: {mixture.weights: fhu}}
  - {name: mlu, parameters: {mixture.weights: mlu}}
  - {name: tpu, parameters: {mixture.weights: tpu}}

description: Fabresse et al., Fig. 11. The three corrections against the density of hypotheses.
seeds: 5
set:
  # The robot's position is given: exact odometry from a known start.
  odometry: {position_sigma: 0, yaw_sigma: 0}
  anchors.count: 0
  altimeter.enabled: false
  range: {outliers: 0, inter_node_rate: 0}
  duration: 120
  method: mixture
  mixture: {max_hypotheses: 4096, max_states: 4096}
sweep:
  mixture.density: [0.02, 0.06, 0.18]
settings:
  - {name: fhc, parameters: {mixture.correction: fhc}}
  - {name: mhc, parameters: {mixture.correction: mhc}}
  - {name: gmc, parameters: {mixture.correction: gmc}}

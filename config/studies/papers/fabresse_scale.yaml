description: Fabresse et al., Fig. 10. Cost and map error of the three parameterizations, up to 50 beacons.
seeds: 3
set:
  # The robot's position is given: exact odometry from a known start.
  odometry: {position_sigma: 0, yaw_sigma: 0}
  anchors.count: 0
  altimeter.enabled: false
  range: {outliers: 0, inter_node_rate: 0}
  duration: 120
  method: mixture
  mixture.max_states: 8192
sweep:
  beacons.count: [5, 10, 25, 50]
# The others cannot hold the paper's density: 50 Cartesian beacons would take some 100,000 states.
settings:
  - name: cartesian 50
    parameters: {mixture: {parameterization: cartesian, correction: fhc, weights: fhu, max_hypotheses: 50}}
  - name: spherical 50
    parameters: {mixture: {parameterization: spherical, correction: fhc, weights: fhu, max_hypotheses: 50}}
  - name: reduced 50
    parameters: {mixture: {correction: fhc, weights: fhu, max_hypotheses: 50}}
  - name: reduced as published

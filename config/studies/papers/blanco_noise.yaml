description: Blanco et al., Fig. 6. Map error against range noise, odometry noise and the number of particles.
seeds: 10
# The paper gives the site and the beacons. The path, the rates and the noise that is not swept are ours.
set:
  dimensions: 2
  area: [20, 20, 0]
  anchors.count: 0
  beacons.count: 20
  duration: 60
  flight.speed: 1
  range: {rate: 40, inter_node_rate: 0, dropouts: 0, confirmations: 1}
  odometry: {rate: 10, yaw_sigma: 0.0005}
  prefilter.gate: false
  method: rbpf
  range.outliers: 0
  rbpf.noise: gaussian
cases:
  - name: range noise
    set: {odometry.position_sigma: 0.005}
    sweep: {range.sigma: [0.03, 0.1, 0.3, 1]}
  # At 1 m/s these are 1, 2, 5 and 10% of a second's travel.
  - name: odometry noise
    set: {range.sigma: 0.1}
    sweep: {odometry.position_sigma: [0.01, 0.02, 0.05, 0.1]}
  - name: particles
    set: {range.sigma: 0.1, odometry.position_sigma: 0.02}
    sweep: {rbpf.particles: [3, 10, 30, 100, 300]}

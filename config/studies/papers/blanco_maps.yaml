description: Blanco et al., Fig. 5. Sums of Gaussians against Monte Carlo maps, with and without outliers.
seeds: 20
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
  odometry.position_sigma: 0.005
  range.outlier_size: [1, 10]
  rbpf.particles: 20
cases:
  - {name: clean, set: {range: {sigma: 0.1, outliers: 0}}}
  # The paper spoils 30% of the first ranges: 0.7 of this case and 0.3 of the next.
  - {name: outliers, set: {range: {sigma: 1, outliers: 0.05}}}
  - {name: outliers first too, set: {range: {sigma: 1, outliers: 0.05}, faults.bad_first_ranges: 1}}
settings:
  - {name: sog, parameters: {rbpf.noise: gaussian}}
  - {name: monte carlo 200, parameters: {rbpf: {noise: gaussian, map: monte_carlo, samples: 200}}}
  - {name: monte carlo 2000, parameters: {rbpf: {noise: gaussian, map: monte_carlo, samples: 2000}}}
  - {name: sog student}

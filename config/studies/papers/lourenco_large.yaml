description: What limits the sensor-based filter on a site of 30 m, with the paper's 3 cm of range noise.
seeds: 10
set: {range.sigma: 0.03, method: sensor_based}
cases:
  - {name: the paper's odometry, set: {odometry.position_sigma: 0.003}}
  - {name: field}
  - {name: noisy yaw, set: {odometry.yaw_sigma: 0.05}}
  - {name: low and slow, set: {area: [30, 30, 5], flight.speed: 0.5}}
  - name: low and slow with the paper's odometry
    set: {area: [30, 30, 5], flight.speed: 0.5, odometry.position_sigma: 0.003}

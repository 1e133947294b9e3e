# A beacon every 10 m, of which a dozen are in earshot, mown in lanes. Nothing is surveyed, and the
# estimator is told nothing of its sensors. For a larger site, raise `area`, `beacons.count` and
# `duration` together.
matched: false
duration: 450
area: [100, 100, 6]
anchors: {count: 0}
start: {position: [0, 0, 0], yaw: 0}
beacons: {count: 100, grid: true}
flight: {lane_spacing: 15, hover: 2}
range: {sigma: 0.1, max: 20, inter_node_rate: 0}
odometry: {position_sigma: 0.02, yaw_sigma: 0.002}

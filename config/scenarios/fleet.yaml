# A site that is far wider than the radios reach, with nothing surveyed. It is split among
# `vehicles`, and `vehicle` says whose flight this is. Each starts in a frame of its own.
vehicles: 3
matched: false
duration: 180
area: [75, 40, 8]
anchors: {count: 0}
beacons: {count: 36}
range: {sigma: 0.1, max: 22, inter_node_rate: 0}
odometry: {position_sigma: 0.02, yaw_sigma: 0.002}

# The field with nothing surveyed: the start pose alone fixes the map frame.
anchors: {count: 0}
start: {position: [0, 0, 0], yaw: 0}

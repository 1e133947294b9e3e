# After the indoor testbed of Fabresse et al.: 4 anchors, 6 beacons on 3 bars, flown between
# 1.5 and 3 m. The room's size and the places in it are our own choice.
area: [15, 15, 5]
anchors: {count: 4}
beacons:
  count: 0
  B1: [-4.5, -3.0, 0.4]
  B2: [-3.3, -3.9, 0.4]
  B3: [4.0, -2.5, 1.0]
  B4: [4.9, -1.3, 1.0]
  B5: [-0.8, 4.5, 0.7]
  B6: [0.7, 4.5, 0.7]
bars: [[B1, B2], [B3, B4], [B5, B6]]
flight: {speed: 1, min_height: 1.5, max_height: 3}

description: Sites with a beacon every 10 m and a radio that reaches 20 m, mown in lanes. Run it with --jobs 1.
seeds: 3
cases:
  - {name: 100 beacons, scenario: orchard}
  - {name: 400 beacons, scenario: orchard, set: {beacons.count: 400, area: [200, 200, 6], duration: 1760}}
  - {name: 1000 beacons, scenario: orchard, set: {beacons.count: 1000, area: [400, 250, 6], duration: 4200}}
  - name: 500 heard widely
    set: {matched: false, beacons.count: 500, area: [160, 160, 10], duration: 600, anchors.count: 0, start.position: [0, 0, 0]}

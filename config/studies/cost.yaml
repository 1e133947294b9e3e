description: How the cost grows with the beacons and with the flight's length. Run it with --jobs 1.
seeds: 3
cases:
  - {name: 10 beacons}
  - {name: 10 beacons 3000 s, set: {duration: 3000}}
  - {name: 20 beacons, set: {beacons.count: 20}}
  - {name: 50 beacons, set: {beacons.count: 50}}
  - {name: 100 beacons, set: {beacons.count: 100, area: [70, 70, 10]}}
  - {name: 200 beacons, set: {beacons.count: 200, area: [100, 100, 10]}}

description: Every method with its defaults, on simulated flights.
seeds: 10
cases:
  - {name: field}
  - {name: no odometry, set: {odometry.enabled: false}}
  - {name: no anchors, scenario: no_anchors}
  - name: planar no anchors
    scenario: no_anchors
    set: {dimensions: 2}
    settings:
      - {name: guarded_mixture}
      - {name: mixture, parameters: {method: mixture}}
      - {name: composite, parameters: {method: composite}}
      - {name: rbpf, parameters: {method: rbpf}}
      - {name: sensor_based, parameters: {method: sensor_based}}
settings:
  - {name: guarded_mixture}
  - {name: mixture, parameters: {method: mixture}}
  - {name: rbpf, parameters: {method: rbpf}}
  - {name: sensor_based, parameters: {method: sensor_based}}

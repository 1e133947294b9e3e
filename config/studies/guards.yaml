description: What each guard of the default method contributes, by switching it off.
seeds: 20
cases:
  - {name: field}
  - name: outliers no odometry
    set: {range.outliers: 0.05, faults.bad_first_ranges: 1, odometry.enabled: false}
  - {name: no anchors, scenario: no_anchors}
  - {name: moved beacon and blackout, set: {faults: {moved_beacon.time: 60, blackout: [120, 220]}}}
  - {name: correlated errors, set: {range: {sigma: 0.1, correlated_sigma: 0.3}}}
settings:
  - {name: default}
  - parameters: {guards.mixture: false}
  - parameters: {guards.verify: false}
  - parameters: {guards.promote: false}
  - parameters: {guards.relinearise: false}
  - parameters: {guards.recover: false}
  - parameters: {guards.correlation: false}
  - parameters: {method: mixture}

# A map in format version 1. Every later release must still open it, so never regenerate it.
version: 1
beacons:
  - id: "007"
    state: anchor
    position: [0.0, -1.5, 2.0]
    covariance: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
  - id: "b1"
    state: verified
    position: [10.25, 3.0, 0.5]
    covariance: [0.01, 0.002, 0.0, 0.002, 0.02, -1.0e-5, 0.0, -1.0e-5, 0.09]
  - id: "b2"
    state: ambiguous
    position: [-4.0, 6.0, 5.0]
    covariance: [0.04, 0.0, 0.0, 0.0, 0.04, 0.0, 0.0, 0.0, 9.1]
    hypotheses:
      - {position: [-4.0, 6.0, 5.0], weight: 0.75}
      - {position: [-4.0, 6.0, -1.0], weight: 0.25}

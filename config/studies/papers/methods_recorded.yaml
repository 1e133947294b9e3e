description: Every method with its defaults, on real recordings. Needs --logs-in.
cases:
  - {log: plaza1}
  - {name: plaza1 uncalibrated, log: plaza1, set: {range.calibrate: none}}
  - {log: mrpt_uwb_2007}
  - log: crazyflie_sine_xyz
    settings: &spatial
      - {name: guarded_mixture}
      - {name: mixture, parameters: {method: mixture}}
      - {name: rbpf, parameters: {method: rbpf}}
      - {name: sensor_based, parameters: {method: sensor_based}}
  - {log: ntuviral_eee_01, settings: *spatial}
settings:
  - {name: guarded_mixture}
  - {name: mixture, parameters: {method: mixture}}
  - {name: composite, parameters: {method: composite}}
  - {name: rbpf, parameters: {method: rbpf}}
  - {name: sensor_based, parameters: {method: sensor_based}}

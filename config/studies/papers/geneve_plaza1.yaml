description: Génevé et al., Table II. Ways to initialise a beacon, on Plaza1. Needs --logs-in.
cases:
  - log: plaza1
set:
  range: {calibrate: none, sigma: 0.707}
  method: composite
  composite.max_init_range: 30
settings:
  - {name: trilat10, parameters: {composite.init: trilateration}}
  - name: gaussMixt8
    parameters: {method: mixture, mixture: {parameterization: spherical, density: 100, max_hypotheses: 8}}
  - name: gaussMixt16
    parameters: {method: mixture, mixture: {parameterization: spherical, density: 100, max_hypotheses: 16}}
  - {name: partFilter360, parameters: {composite.init: particles}}
  - {name: composite, parameters: {composite.init: plain}}
  - {name: compositeAug, parameters: {composite.init: augmented}}
  - {name: compositeAug without the test, parameters: {composite.gate: 0}}

description: Random kit with one random fault in each flight, and the same kit with none.
seeds: 455  # about 10,000 flights over the 22 cases
set: {duration: 120, flight.hover: 3}
cases:
  - {name: none, scenario: real_kit, set: {faults.random: none}}
  - {name: frozen_ranges, scenario: real_kit, set: {faults.random: frozen_ranges}}
  - {name: slow_spikes, scenario: real_kit, set: {faults.random: slow_spikes}}
  - {name: phantom_beacon, scenario: real_kit, set: {faults.random: phantom_beacon}}
  - {name: barometer_dip, scenario: real_kit, set: {faults.random: barometer_dip}}
  - {name: odometry_runs_away, scenario: real_kit, set: {faults.random: odometry_runs_away}}
  - {name: odometry_stuck, scenario: real_kit, set: {faults.random: odometry_stuck}}
  - {name: odometry_z_down, scenario: real_kit, set: {faults.random: odometry_z_down}}
  - {name: odometry_clock, scenario: real_kit, set: {faults.random: odometry_clock}}
  - {name: imu_frozen, scenario: real_kit, set: {faults.random: imu_frozen}}
  - {name: imu_bias, scenario: real_kit, set: {faults.random: imu_bias}}
  - {name: anchors_swapped, scenario: real_kit, set: {faults.random: anchors_swapped}}
  - {name: anchors_z_down, scenario: real_kit, set: {faults.random: anchors_z_down}}
  - {name: clock_step, scenario: real_kit, set: {faults.random: clock_step}}
  - {name: nlos, scenario: real_kit, set: {faults.random: nlos}}
  - {name: blackout, scenario: real_kit, set: {faults.random: blackout}}
  - {name: moved_beacon, scenario: real_kit, set: {faults.random: moved_beacon}}
  - {name: bad_first_ranges, scenario: real_kit, set: {faults.random: bad_first_ranges}}
  - {name: odometry_stop, scenario: real_kit, set: {faults.random: odometry_stop}}
  - {name: odometry_jump, scenario: real_kit, set: {faults.random: odometry_jump}}
  - {name: odometry_restart, scenario: real_kit, set: {faults.random: odometry_restart}}
  - {name: imu_stop, scenario: real_kit, set: {faults.random: imu_stop}}

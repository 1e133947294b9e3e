//! The simulated quadrotor and its sensors.

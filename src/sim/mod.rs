//! A seeded quadrotor flight and what its sensors report. See `docs/simulator.md`.

mod altimeter;
mod bursts;
mod crew;
mod documents;
mod flight;
mod gnss;
mod imu;
mod kit;
mod lanes;
mod lie;
mod mishap;
mod multipath;
mod navigation;
mod odometer;
mod parameters;
mod pilot;
mod quadrotor;
mod radio;
mod random;
mod route;
mod scenario;
mod sensor_settings;
mod settings;
mod simulator;
mod tdoa;
#[cfg(test)]
mod tests;
mod world;

pub(crate) use documents::{assignment_settings, built_in_or_file, flat_settings};
pub(crate) use gnss::GnssModel;
pub(crate) use pilot::{Outcome, Phase};
pub(crate) use scenario::Scenario;
pub(crate) use simulator::{Event, Reading, Simulator, TruePose};
pub(crate) use world::TrueNode;

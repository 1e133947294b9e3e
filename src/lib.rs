//! Range-only SLAM: a vehicle's pose and the places of radio beacons, from distances alone.

mod beacon;
#[doc(hidden)]
pub mod cli;
mod compare;
mod config;
mod estimate;
mod filter;
mod log;
mod measurement;
mod methods;
mod pipeline;
mod report;
#[cfg(feature = "ros")]
#[doc(hidden)]
pub mod ros;
mod sim;
mod smoother;
mod yaml;

pub use config::{Config, ConfigError};
pub use estimate::{Beacon, BeaconState, Calibration, Estimate, Hypothesis, Pose, Uncertain};
pub use measurement::{Altitude, Measurement, NodeId, Odometry, Pressure, Range};
pub use pipeline::{Pipeline, Status};

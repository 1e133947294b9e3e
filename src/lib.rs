//! Range-only SLAM: a vehicle's pose and the places of radio beacons, from distances alone.
//!
//! A radio on the vehicle at `p(t)` measures its distance to a node at `b`:
//!
//! ```text
//! range = scale · ‖b − p(t)‖ + offsets + noise
//! ```
//!
//! One range leaves `b` anywhere on a sphere. A [`Pipeline`] takes ranges, odometry, IMU readings and
//! altitudes as [`Measurement`]s, and gives an [`Estimate`] of `p(t)`, of every `b` and of the calibration.
//!
//! `docs/architecture.md` shows how the modules fit together.
//!
//! ```
//! use ro_slam::nalgebra::{Quaternion, Vector3};
//! use ro_slam::{BeaconState, Config, Measurement, Odometry, Pipeline, Range};
//!
//! let mut config = Config::default();
//! config.set("range.sigma", "0.1")?;
//! let mut pipeline = Pipeline::new(&config)?;
//!
//! // A looping climb past one beacon.
//! let beacon_m = Vector3::new(4.0, -3.0, 1.0);
//! for step in 0..600 {
//!     let time_s = f64::from(step) / 20.0;
//!     let angle = 0.5 * time_s;
//!     let position_m = 3.0 * Vector3::new(angle.sin(), 1.0 - angle.cos(), (0.7 * angle).sin());
//!     let orientation = Quaternion::identity();
//!     let odometry = Odometry { time_s, position_m, orientation, largest_variance: None };
//!     pipeline.push(Measurement::Odometry(odometry));
//!     let (from, to, range_m) = ("robot".into(), "B1".into(), (beacon_m - position_m).norm());
//!     pipeline.push(Measurement::Range(Range { time_s, from, to, range_m, variance_m2: 0.0 }));
//! }
//! pipeline.flush();
//!
//! let beacon = &pipeline.estimate().beacons[0];
//! assert_eq!(beacon.state, BeaconState::Verified);
//! assert!((beacon.position_m - beacon_m).norm() < 0.05);
//! # Ok::<(), ro_slam::ConfigError>(())
//! ```

mod autopilot;
#[doc(hidden)]
pub mod cli;
mod estimation;
mod evaluation;
mod io;
mod math;
mod pipeline;
#[cfg(feature = "ros")]
#[doc(hidden)]
pub mod ros;
mod sim;
mod site;
mod types;

#[cfg(feature = "bench")]
#[doc(hidden)]
pub use estimation::kernels;
/// The version whose vectors and matrices the interface uses.
pub use nalgebra;
pub use pipeline::{Pipeline, Status};
pub use types::config::{Config, ConfigError};
pub use types::earth::{Geodetic, Georeference};
pub use types::estimate::{
    Beacon, BeaconState, Calibration, Estimate, Hypothesis, Pose, Uncertain,
};
pub use types::integrity::{Integrity, IntegrityState, Suspect};
pub use types::measurement::{
    Altitude, Fix, Imu, Measurement, NodeId, Odometry, Pressure, Range, RangeDifference,
};

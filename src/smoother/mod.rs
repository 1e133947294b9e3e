//! Robust least squares over a stretch of flight.
//!
//! The unknowns are the vehicle's moving states at *knots*, about a second apart, and the
//! constants (calibration and beacons), indexed as in the filter's state. Knots touch only their
//! neighbours and the constants, so eliminating them in time order costs the same for each.
//! The filter relinearises with it in small slices, and `replay --smooth` runs it on the whole log.

mod elimination;
mod history;
mod interval;
mod inverse_root;
mod prior;
mod problem;
mod release;
mod solve;
mod sweep;
#[cfg(test)]
mod tests;

pub(crate) use history::{History, Origin, Place, Restart};
pub(crate) use problem::{Landmark, Problem};
pub(crate) use release::Release;
pub(crate) use solve::{Effort, Solve};

use crate::filter::vehicle::MOVING_STATES;

type KnotState = nalgebra::SVector<f64, MOVING_STATES>;

/// Stands in for a variance of zero, which has no inverse.
const MIN_VARIANCE: f64 = 1e-9;

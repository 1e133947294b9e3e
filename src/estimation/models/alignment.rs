//! The heading vector: a linear model for a heading that is not yet known.
//!
//! A turn by ψ takes a level vector (x, y) to cos ψ · (x, y) + sin ψ · (−y, x). That is linear in the
//! cosine and the sine, so a filter that estimates those two needs no first guess.

use nalgebra::{Matrix2, Matrix3, Vector2};

use super::drive::Sensor;
use crate::estimation::state::{Core, CoreExt, Key};
use crate::math::rotation::{UNKNOWN_YAW_VARIANCE_RAD2, bearing_rad, swing};

/// A sensor's frame drifts against the map by about this much, and a vehicle turns by the second.
const DRIFT_RAD2_S: f64 = 1e-3;
const TURNING_RAD2_S: f64 = 0.2;
/// At rest, a sensor's noise seems to show that the vector is zero. It forgets that at this rate.
const FORGETTING_PER_S: f64 = 0.02;

pub(crate) fn heading_vector(core: &Core) -> Vector2<f64> {
    core.value(Key::HeadingVector).xy()
}

/// Times the heading vector, this gives a level vector along the map's axes.
pub(super) fn by_heading_vector(level: Vector2<f64>) -> Matrix2<f64> {
    Matrix2::new(level.x, -level.y, level.y, level.x)
}

/// The variance that each of its numbers gains in a second.
pub(super) fn walk_per_s(core: &Core, sensor: Sensor) -> f64 {
    if sensor == Sensor::Tags {
        return TURNING_RAD2_S;
    }
    let missing = (1.0 - heading_vector(core).norm_squared()).max(0.0);
    DRIFT_RAD2_S + FORGETTING_PER_S * missing * missing
}

/// The heading, and its variance.
pub(super) fn heading_of(core: &Core, covariance: &Matrix3<f64>) -> (f64, f64) {
    let vector = core.value(Key::HeadingVector);
    let across = swing(vector);
    let variance_rad2 =
        (across.dot(&(covariance * across)) + 1e-12) / vector.norm_squared().powi(2);
    (bearing_rad(vector), variance_rad2.min(UNKNOWN_YAW_VARIANCE_RAD2))
}

//! Turns about the vertical.

use std::f64::consts::{PI, TAU};

use nalgebra::{UnitQuaternion, Vector3};

/// That of an angle spread evenly around the circle.
pub(crate) const UNKNOWN_YAW_VARIANCE_RAD2: f64 = PI * PI / 3.0;

pub(crate) fn turn_about_z(angle_rad: f64, vector: Vector3<f64>) -> Vector3<f64> {
    let (sine, cosine) = angle_rad.sin_cos();
    Vector3::new(cosine * vector.x - sine * vector.y, sine * vector.x + cosine * vector.y, vector.z)
}

/// The derivative of a turned vector by the angle of the turn.
pub(crate) fn swing(turned: Vector3<f64>) -> Vector3<f64> {
    Vector3::new(-turned.y, turned.x, 0.0)
}

/// The same angle, between -π and π.
pub(crate) fn wrapped_rad(angle_rad: f64) -> f64 {
    (angle_rad + PI).rem_euclid(TAU) - PI
}

pub(crate) fn yaw_rotation(yaw_rad: f64) -> UnitQuaternion<f64> {
    UnitQuaternion::from_axis_angle(&Vector3::z_axis(), yaw_rad)
}

pub(crate) fn bearing_rad(vector: Vector3<f64>) -> f64 {
    vector.y.atan2(vector.x)
}

pub(crate) fn yaw_of(attitude: &UnitQuaternion<f64>) -> f64 {
    bearing_rad(attitude * Vector3::x())
}

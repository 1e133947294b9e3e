//! PX4's own messages. Its world is north, east, down, and its body forward, right, down.

use std::f64::consts::FRAC_1_SQRT_2;

use nalgebra::{Quaternion, Vector3};
use r2r::px4_msgs::msg::{SensorCombined, VehicleOdometry};

use super::batch::Arrival;
use super::convert;
use crate::autopilot::Fix;
use crate::io::topics::pose::COPIED_VARIANCE;
use crate::types::estimate::Pose;
use crate::types::measurement::{Imu, Measurement};

pub(super) const IMU_TOPIC: &str = "fmu/out/sensor_combined";
pub(super) const ODOMETRY_TOPIC: &str = "fmu/in/vehicle_visual_odometry";

/// PX4 takes a position in this frame as it is.
const FRAME_NED: u8 = 1;
/// The same with any heading. PX4 turns it by the difference between its attitude and ours.
const FRAME_FRD: u8 = 2;
const NED_FROM_ENU: Quaternion<f64> = Quaternion::new(0.0, FRAC_1_SQRT_2, FRAC_1_SQRT_2, 0.0);
const FLU_FROM_FRD: Quaternion<f64> = Quaternion::new(0.0, 1.0, 0.0, 0.0);

pub(super) fn imu(message: SensorCombined) -> Arrival {
    let flu = |frd: &[f32]| Vector3::new(frd[0], -frd[1], -frd[2]).cast();
    Arrival::stamped(convert::stamp(message.timestamp as f64 / 1e6), |time_s| {
        Measurement::Imu(Imu {
            time_s,
            angular_velocity_rad_s: flu(&message.gyro_rad),
            acceleration_m_s2: flu(&message.accelerometer_m_s2),
        })
    })
}

/// To PX4, NaN means unknown.
pub(super) fn odometry(fix: &Fix, pose: &Pose, quality: i8) -> VehicleOdometry {
    let floats = |numbers: &[f64]| numbers.iter().map(|&number| number as f32).collect();
    let ned = |enu: Vector3<f64>| floats(&[enu.y, enu.x, -enu.z]);
    let ned_variances = |enu: Vector3<f64>| floats(&[enu.y, enu.x, enu.z]);
    let (q, orientation_variance) =
        fix.orientation.map_or(([f64::NAN; 4], [f64::NAN; 3]), |ours| {
            let turn = NED_FROM_ENU * ours.into_inner() * FLU_FROM_FRD;
            let tilt_rad2 = pose.tilt_variance_rad2.unwrap_or(COPIED_VARIANCE);
            ([turn.w, turn.i, turn.j, turn.k], [tilt_rad2, tilt_rad2, pose.yaw_variance_rad2])
        });
    let frame = if fix.is_turned { FRAME_FRD } else { FRAME_NED };
    let time_us = (fix.time_s * 1e6).round() as u64;
    VehicleOdometry {
        timestamp: time_us,
        timestamp_sample: time_us,
        pose_frame: frame,
        position: ned(fix.position_m),
        q: floats(&q),
        velocity_frame: frame,
        velocity: ned(pose.velocity_m_s),
        angular_velocity: floats(&[f64::NAN; 3]),
        position_variance: ned_variances(fix.covariance_m2.diagonal()),
        orientation_variance: floats(&orientation_variance),
        velocity_variance: ned_variances(pose.velocity_covariance_m2_s2.diagonal()),
        reset_counter: fix.reset_counter,
        quality,
    }
}

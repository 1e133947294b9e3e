//! The standard input messages as measurements.

use anyhow::{Result, ensure};
use nalgebra::{UnitQuaternion, Vector2};
use r2r::geometry_msgs::msg::{PointStamped, PoseWithCovarianceStamped};
use r2r::{nav_msgs, sensor_msgs};

use super::batch::Arrival;
use super::convert::{from_point, from_quaternion, from_vector, seconds};
use crate::io::log::nav_sat::NavSat;
use crate::io::log::odometry::Twist;
use crate::types::config::NodeSettings;
use crate::types::earth::Geodetic;
use crate::types::measurement::{
    Altitude, Imu, Measurement, Odometry, Pressure, Range, RangeDifference,
};

pub(super) fn range(message: r2r::ro_slam::msg::Range) -> Arrival {
    let arrival = Arrival::stamped(message.header.stamp, |time_s| {
        Measurement::Range(Range {
            time_s,
            from: message.from_id.into(),
            to: message.to_id.into(),
            range_m: message.range,
            variance_m2: message.variance,
        })
    });
    Arrival { frame: message.header.frame_id, ..arrival }
}

pub(super) fn difference(message: r2r::ro_slam::msg::RangeDifference) -> Arrival {
    let arrival = Arrival::stamped(message.header.stamp, |time_s| {
        Measurement::Difference(RangeDifference {
            time_s,
            from: message.from_id.into(),
            a: message.a_id.into(),
            b: message.b_id.into(),
            difference_m: message.difference,
            variance_m2: message.variance,
        })
    });
    Arrival { frame: message.header.frame_id, ..arrival }
}

/// What a sound receiver says indoors.
#[derive(Debug, thiserror::Error)]
#[error("the GNSS receiver has no fix")]
pub(super) struct NoFix;

pub(super) fn fix(message: sensor_msgs::msg::NavSatFix) -> Result<Arrival> {
    let variance_m2 = |at: usize| message.position_covariance.get(at).copied().unwrap_or(0.0);
    let report = NavSat {
        status: message.status.status.into(),
        position: Geodetic::at([message.latitude, message.longitude, message.altitude]),
        variances_m2: [0, 4, 8].map(variance_m2),
        covariance_type: message.position_covariance_type.into(),
    };
    let fix = report.fix(seconds(&message.header.stamp)).ok_or(NoFix)?;
    Ok(Arrival::stamped(message.header.stamp, |_| Measurement::Fix(fix)))
}

/// As `odometry`, with one warning if tf would not join up with the messages' frames.
pub(super) fn checking_frames(
    settings: &NodeSettings,
) -> impl FnMut(nav_msgs::msg::Odometry) -> Arrival + Send + use<> {
    let mut expected = Some([settings.odom_frame.clone(), settings.base_link_frame.clone()]);
    move |message| {
        let Some([odom, body]) = expected.take() else { return odometry(message) };
        let (parent, child) = (&message.header.frame_id, &message.child_frame_id);
        if !odom.is_empty() && !parent.is_empty() && odom != *parent {
            tracing::warn!("the odometry names the frame {parent:?}, but `odom_frame` is {odom:?}");
        }
        if !child.is_empty() && body != *child {
            tracing::info!(
                "the odometry is of {child:?}, whose place in {body:?} comes from /tf_static, or \
                 else from `odometry.position` and `odometry.rpy`"
            );
        }
        odometry(message)
    }
}

/// In the driver's own axes, for `Mounting` to convert.
fn odometry(message: nav_msgs::msg::Odometry) -> Arrival {
    let (pose, twist) = (message.pose.pose, message.twist.twist);
    let variances = message.pose.covariance.into_iter().step_by(7);
    let arrival = Arrival::stamped(message.header.stamp, |time_s| {
        Measurement::Odometry(Odometry {
            time_s,
            position_m: from_point(&pose.position),
            orientation: from_quaternion(&pose.orientation),
            largest_variance: variances.reduce(f64::max),
        })
    });
    let twist = Twist {
        linear_m_s: from_vector(&twist.linear),
        angular_rad_s: from_vector(&twist.angular),
    };
    Arrival { frame: message.child_frame_id, twist: Some(twist), ..arrival }
}

pub(super) fn imu(message: sensor_msgs::msg::Imu) -> Arrival {
    let arrival = Arrival::stamped(message.header.stamp, |time_s| {
        Measurement::Imu(Imu {
            time_s,
            angular_velocity_rad_s: from_vector(&message.angular_velocity),
            acceleration_m_s2: from_vector(&message.linear_acceleration),
        })
    });
    Arrival { frame: message.header.frame_id, ..arrival }
}

pub(super) fn pressure(message: sensor_msgs::msg::FluidPressure) -> Arrival {
    let pressure_pa = message.fluid_pressure;
    Arrival::stamped(message.header.stamp, |time_s| {
        Measurement::Pressure(Pressure { time_s, pressure_pa })
    })
}

pub(super) fn altitude(message: PointStamped) -> Arrival {
    let altitude_m = message.point.z;
    Arrival::stamped(message.header.stamp, |time_s| {
        Measurement::Altitude(Altitude { time_s, altitude_m })
    })
}

/// The x and y in metres, and the yaw, of an `initialpose`.
pub(super) fn placing(
    message: &PoseWithCovarianceStamped,
    map_frame: &str,
) -> Result<(Vector2<f64>, f64)> {
    let frame = message.header.frame_id.trim_start_matches('/');
    ensure!(
        frame.is_empty() || frame == map_frame,
        "it is in the frame {frame:?}: set RViz's fixed frame to {map_frame:?}"
    );
    let place_m = from_point(&message.pose.pose.position).xy();
    let turn = from_quaternion(&message.pose.pose.orientation);
    ensure!(place_m.norm() <= 1e9 && (0.5..=2.0).contains(&turn.norm()), "it is not a valid pose");
    Ok((place_m, UnitQuaternion::from_quaternion(turn).euler_angles().2))
}

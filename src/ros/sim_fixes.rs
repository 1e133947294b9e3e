//! What `slam_node` sends towards MAVROS, read back for the simulator's stand-in autopilot.

use anyhow::Result;
use futures::stream::{self, BoxStream, StreamExt};
use nalgebra::{Matrix3, UnitQuaternion};
use r2r::geometry_msgs::msg::{PoseWithCovariance, PoseWithCovarianceStamped};
use r2r::nav_msgs::msg::Odometry;
use r2r::std_msgs::msg::Header;

use super::autopilot_output::{ODOMETRY_TOPIC, POSE_TOPIC};
use super::convert::{from_point, from_quaternion, seconds};
use crate::autopilot::Fix;

pub(super) fn subscribe(node: &mut r2r::Node) -> Result<BoxStream<'static, Fix>> {
    let qos = r2r::QosProfile::default().keep_last(100);
    let poses = node.subscribe::<PoseWithCovarianceStamped>(POSE_TOPIC, qos.clone())?;
    let odometry = node.subscribe::<Odometry>(ODOMETRY_TOPIC, qos)?;
    let poses = poses.map(|message| fix(&message.header, &message.pose, false));
    let odometry = odometry.map(|message| fix(&message.header, &message.pose, true));
    Ok(stream::select(poses, odometry).boxed())
}

fn fix(header: &Header, pose: &PoseWithCovariance, is_turned: bool) -> Fix {
    let orientation = UnitQuaternion::new_normalize(from_quaternion(&pose.pose.orientation));
    Fix {
        time_s: seconds(&header.stamp),
        position_m: from_point(&pose.pose.position),
        covariance_m2: Matrix3::from_fn(|row, column| pose.covariance[6 * row + column]),
        orientation: is_turned.then_some(orientation),
        is_turned,
        reset_counter: 0,
    }
}

//! Measurements as the messages that `slam_node` takes.

use nalgebra::{Isometry3, UnitQuaternion};

use super::{
    ALTITUDE, DIFFERENCES, FIX, Header, IMU, Message, ODOMETRY, PRESSURE, RANGES, Topic, pose,
};
use crate::io::log::nav_sat;
use crate::types::config::{IMU_FRAME, NodeSettings};
use crate::types::measurement::{Measurement, Odometry};

/// Six by six zeros, which ROS takes as unknown.
const NO_COVARIANCE: [f64; 36] = [0.0; 36];

#[derive(Default)]
pub(crate) struct InputMessages {
    pub frames: NodeSettings,
    /// A twist is the step from this.
    last_odometry: Option<Odometry>,
}

impl InputMessages {
    pub(crate) fn in_frames(frames: NodeSettings) -> Self {
        Self { frames, last_odometry: None }
    }

    pub(crate) fn of(
        &mut self,
        measurement: &Measurement,
        stamp_ns: i64,
    ) -> (Topic<'static>, Message) {
        let NodeSettings { odom_frame, base_link_frame, .. } = &self.frames;
        let in_frame = |frame| Message::stamped(Header { stamp_ns, frame });
        match measurement {
            Measurement::Range(it) => {
                let message = in_frame(base_link_frame).text(&it.from).text(&it.to);
                (RANGES, message.floats(&[it.range_m, it.variance_m2]))
            }
            Measurement::Difference(it) => {
                let message = in_frame(base_link_frame).text(&it.from).text(&it.a).text(&it.b);
                (DIFFERENCES, message.floats(&[it.difference_m, it.variance_m2]))
            }
            Measurement::Fix(it) => {
                let (header, (covariance, kind)) =
                    (Header { stamp_ns, frame: base_link_frame }, nav_sat::covariance(it));
                (FIX, pose::fix(header, true, it.position, (&covariance, kind)))
            }
            Measurement::Pressure(it) => {
                (PRESSURE, in_frame(base_link_frame).floats(&[it.pressure_pa, 0.0]))
            }
            Measurement::Altitude(it) => {
                (ALTITUDE, in_frame(odom_frame).floats(&[0.0, 0.0, it.altitude_m]))
            }
            Measurement::Imu(it) => {
                // A first variance of -1 says that there is no orientation.
                let mut message = in_frame(IMU_FRAME)
                    .floats(&[0.0, 0.0, 0.0, 1.0])
                    .floats(&[-1.0])
                    .floats(&[0.0; 8]);
                for vector in [it.angular_velocity_rad_s, it.acceleration_m_s2] {
                    message = message.vector(&vector).floats(&[0.0; 9]);
                }
                (IMU, message)
            }
            Measurement::Odometry(it) => {
                let twist =
                    self.last_odometry.replace(*it).and_then(|before| body_twist(&before, it));
                let message = in_frame(odom_frame).text(base_link_frame);
                let message = message.pose(&it.position_m, &it.orientation).floats(&NO_COVARIANCE);
                let message = message.floats(twist.unwrap_or_default().as_flattened());
                (ODOMETRY, message.floats(&NO_COVARIANCE))
            }
        }
    }

    /// What an odometry's driver sends on `/tf`.
    pub(crate) fn transform(&self, odometry: &Odometry, stamp_ns: i64) -> Message {
        let rotation = UnitQuaternion::from_quaternion(odometry.orientation);
        let odom_from_body = Isometry3::from_parts(odometry.position_m.into(), rotation);
        let header = Header { stamp_ns, frame: &self.frames.odom_frame };
        pose::transform(header, &self.frames.base_link_frame, &odom_from_body)
    }
}

/// The linear and the angular velocity between two poses.
fn body_twist(before: &Odometry, now: &Odometry) -> Option<[[f64; 3]; 2]> {
    let step_s = Some(now.time_s - before.time_s).filter(|step_s| *step_s > 0.0)?;
    let [from, to] = [before, now].map(|it| UnitQuaternion::from_quaternion(it.orientation));
    let moved_m = to.inverse_transform_vector(&(now.position_m - before.position_m));
    Some([moved_m, (from.inverse() * to).scaled_axis()].map(|change| (change / step_s).into()))
}

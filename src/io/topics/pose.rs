//! A pose as `pose`, `odometry/filtered`, `fix/filtered`, `integrity` and `/tf` have it.

use std::f64::consts::PI;

use nalgebra::{Isometry3, Matrix3, Matrix6, Quaternion, UnitQuaternion, Vector3};

use super::attitudes::{Attitude, Attitudes};
use super::{Header, Message};
use crate::io::log::nav_sat;
use crate::types::config::NodeSettings;
use crate::types::earth::{Geodetic, Georeference};
use crate::types::estimate::Pose;
use crate::types::integrity::{Integrity, IntegrityState};

const MIN_VARIANCE: f64 = 1e-9;
/// Of roll, pitch and angular velocity, where they are copied from the odometry.
pub(crate) const COPIED_VARIANCE: f64 = 0.05 * 0.05;
/// Of an angle which could be any.
pub(crate) const UNKNOWN_VARIANCE: f64 = PI * PI / 3.0;
/// `sensor_msgs/NavSatFix`'s constant.
const COVARIANCE_TYPE_KNOWN: u8 = 3;

/// `geometry_msgs/PoseWithCovariance`.
pub(crate) struct UncertainPose {
    pub position_m: Vector3<f64>,
    pub orientation: UnitQuaternion<f64>,
    pub covariance_m2: Matrix3<f64>,
    /// Of roll, pitch and yaw.
    pub variances_rad2: [f64; 3],
}

impl UncertainPose {
    /// `geometry_msgs/PoseWithCovarianceStamped`.
    pub(crate) fn stamped(&self, header: Header) -> Message {
        self.write(Message::stamped(header))
    }

    fn write(&self, message: Message) -> Message {
        let message = message.pose(&self.position_m, &self.orientation);
        with_covariance(message, &self.covariance_m2, self.variances_rad2)
    }
}

/// A pose that is going out, with what its messages need beside it.
pub(crate) struct Published<'a> {
    pose: &'a Pose,
    pub header: Header<'a>,
    frames: &'a NodeSettings,
    attitude: Option<&'a Attitude>,
    has_odometry: bool,
}

impl<'a> Published<'a> {
    pub(crate) fn new(
        pose: &'a Pose,
        stamp_ns: i64,
        frames: &'a NodeSettings,
        attitudes: &'a Attitudes,
    ) -> Self {
        Self {
            pose,
            header: Header { stamp_ns, frame: &frames.map_frame },
            frames,
            attitude: attitudes.at(pose.time_s),
            has_odometry: !attitudes.is_empty(),
        }
    }

    pub(crate) fn uncertain_pose(&self) -> UncertainPose {
        let pose = self.pose;
        let is_copied = self.attitude.is_some() && pose.map_from_odom.is_some();
        let fallback = if is_copied { COPIED_VARIANCE } else { UNKNOWN_VARIANCE };
        let tilt = pose.tilt_variance_rad2.unwrap_or(fallback);
        UncertainPose {
            position_m: pose.position_m,
            orientation: pose.orientation,
            covariance_m2: pose.position_covariance_m2,
            variances_rad2: [tilt, tilt, pose.yaw_variance_rad2],
        }
    }

    /// `nav_msgs/Odometry`, with the twist in the body frame. An autopilot's `shown` is turned.
    pub(crate) fn odometry(&self, shown: &UncertainPose) -> Message {
        let pose = self.pose;
        let body_from_map = pose.orientation.inverse().to_rotation_matrix().into_inner();
        let copied = self.attitude.and_then(|it| Some((it.body_rates_rad_s?, COPIED_VARIANCE)));
        let (rates_rad_s, rate_variance) =
            pose.angular_velocity.or(copied).unwrap_or((Vector3::zeros(), UNKNOWN_VARIANCE));
        let covariance = body_from_map * pose.velocity_covariance_m2_s2 * body_from_map.transpose();
        let message = shown.write(Message::stamped(self.header).text(&self.frames.base_link_frame));
        let message = message.vector(&(body_from_map * pose.velocity_m_s)).vector(&rates_rad_s);
        with_covariance(message, &covariance, [rate_variance; 3])
    }

    /// A pose that is not usable goes out as no fix.
    pub(crate) fn fix(&self, georeference: &Georeference) -> Message {
        let Pose { position_m, position_covariance_m2, integrity, .. } = self.pose;
        let covariance_m2 = georeference.covariance_m2(*position_m, position_covariance_m2)
            + Matrix3::identity() * MIN_VARIANCE;
        fix(
            Header { frame: &self.frames.base_link_frame, ..self.header },
            integrity.state.is_usable(),
            georeference.geodetic(*position_m),
            (covariance_m2.as_slice(), COVARIANCE_TYPE_KNOWN),
        )
    }

    /// Once there is odometry, the body has its parent, even before the estimator has had any.
    pub(crate) fn transform(&self) -> Option<Message> {
        let (pose, NodeSettings { odom_frame, base_link_frame, .. }) = (self.pose, self.frames);
        if self.has_odometry && !odom_frame.is_empty() {
            return Some(transform(self.header, odom_frame, &pose.map_from_odom?));
        }
        let map_from_body = Isometry3::from_parts(pose.position_m.into(), pose.orientation);
        Some(transform(self.header, base_link_frame, &map_from_body))
    }
}

/// `geometry_msgs/PoseStamped`.
pub(crate) fn stamped(
    header: Header,
    position_m: &Vector3<f64>,
    orientation: &Quaternion<f64>,
) -> Message {
    Message::stamped(header).pose(position_m, orientation)
}

pub(crate) fn integrity(header: Header, integrity: &Integrity) -> Message {
    // The constants of `ro_slam/Integrity`.
    let state = match integrity.state {
        IntegrityState::Starting => 0,
        IntegrityState::Tracking => 1,
        IntegrityState::Degraded => 2,
        IntegrityState::Lost => 3,
    };
    let message = Message::stamped(header)
        .byte(state)
        .floats(&[integrity.horizontal_m, integrity.vertical_m]);
    message.text(integrity.suspect.map_or("", |suspect| suspect.name()))
}

/// `covariance` is along east, north and up, with its type.
pub(super) fn fix(
    header: Header,
    is_fix: bool,
    place: Geodetic,
    covariance: (&[f64], u8),
) -> Message {
    let status: i8 = if is_fix { 0 } else { -1 };
    let message = Message::stamped(header)
        .aligned(status.to_le_bytes())
        .aligned(nav_sat::SERVICE.to_le_bytes());
    message.floats(&place.numbers()).floats(covariance.0).byte(covariance.1)
}

pub(super) fn transform(
    header: Header,
    child_frame: &str,
    parent_from_child: &Isometry3<f64>,
) -> Message {
    let message = Message::new().count(1).header(header).text(child_frame);
    message.pose(&parent_from_child.translation.vector, &parent_from_child.rotation)
}

/// The 6 by 6 covariance of a pose or a twist.
fn with_covariance(message: Message, linear: &Matrix3<f64>, [x, y, z]: [f64; 3]) -> Message {
    let mut whole = Matrix6::from_diagonal(&[0.0, 0.0, 0.0, x, y, z].into());
    whole.fixed_view_mut::<3, 3>(0, 0).copy_from(linear);
    // A planar map has no z, and a start may be exact, but filters downstream invert this.
    whole.set_diagonal(&whole.diagonal().map(|variance| variance.max(MIN_VARIANCE)));
    message.floats(whole.transpose().as_slice())
}

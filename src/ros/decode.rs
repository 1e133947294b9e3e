//! The standard input messages as arrivals. They are read just as a bag's are.

use anyhow::{Result, bail, ensure};
use nalgebra::{UnitQuaternion, Vector2};
use r2r::builtin_interfaces::msg::Time;
use r2r::geometry_msgs::msg::PoseWithCovarianceStamped;
use serde::Deserialize;
use serde_json::Value;

use super::batch::Arrival;
use super::convert::{from_point, from_quaternion, seconds};
use crate::io::log::message::{Content, Role, Translator};
use crate::types::config::NodeSettings;
use crate::types::measurement::Measurement;

/// What a sound receiver says indoors.
#[derive(Debug, thiserror::Error)]
#[error("the GNSS receiver has no fix")]
pub(super) struct NoFix;

/// Of one topic.
pub(super) struct Reader {
    translator: Translator,
    /// `odom_frame` and `base_link_frame`, until the first odometry has been held against them.
    expected_frames: Option<[String; 2]>,
}

impl Reader {
    pub(super) fn new(role: Role, message_type: &str, settings: &NodeSettings) -> Result<Self> {
        Ok(Self {
            translator: Translator::of_known_type(role, message_type)?,
            expected_frames: Some([settings.odom_frame.clone(), settings.base_link_frame.clone()]),
        })
    }

    /// Odometry stays in the driver's own axes, for `Mounting` to convert.
    pub(super) fn read(&mut self, bytes: &[u8]) -> Result<Vec<Arrival>> {
        let message = &self.translator.decode(bytes)?;
        let stamp = Time::deserialize(&message["header"]["stamp"])?;
        let (measurements, twist) = match self.translator.read(message, seconds(&stamp))? {
            Content::Measurements(all) => (all, None),
            Content::Odometry(reading) => {
                self.check_frames(message);
                (vec![Measurement::Odometry(reading.pose)], reading.twist)
            }
            Content::NoFix => bail!(NoFix),
            _ => bail!("the message holds no measurement"),
        };
        let frame = self.translator.frame(message);
        let arrival = |it| Arrival {
            frame: frame.to_owned(),
            twist,
            ..Arrival::stamped(stamp.clone(), |_| it)
        };
        Ok(measurements.into_iter().map(arrival).collect())
    }

    /// Warns once if tf would not join up with the odometry's frames.
    fn check_frames(&mut self, message: &Value) {
        let Some([odom, body]) = self.expected_frames.take() else { return };
        let [parent, child] = [&message["header"]["frame_id"], &message["child_frame_id"]]
            .map(|it| it.as_str().unwrap_or_default());
        if !odom.is_empty() && !parent.is_empty() && odom != parent {
            tracing::warn!("the odometry names the frame {parent:?}, but `odom_frame` is {odom:?}");
        }
        if !child.is_empty() && body != child {
            tracing::info!(
                "the odometry is of {child:?}, whose place in {body:?} comes from /tf_static, or \
                 else from `odometry.position` and `odometry.rpy`"
            );
        }
    }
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

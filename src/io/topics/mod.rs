//! The topics of the two ROS nodes, encoded without ROS, so that a bag gets the very bytes that a
//! ROS node sends.

pub(crate) mod attitudes;
mod cdr;
pub(crate) mod cloud;
pub(crate) mod diagnostics;
pub(crate) mod focus;
pub(crate) mod inputs;
pub(crate) mod map;
pub(crate) mod markers;
pub(crate) mod pose;

pub(crate) use cdr::{Header, Message, stamp_ns};

/// A name with no leading slash is in the ROS node's namespace.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Topic<'a> {
    pub name: &'a str,
    pub message_type: &'static str,
}

impl Topic<'_> {
    /// Another topic of the same type.
    pub(crate) const fn named(self, name: &str) -> Topic<'_> {
        Topic { name, message_type: self.message_type }
    }
}

pub(crate) const fn topic<'a>(name: &'a str, message_type: &'static str) -> Topic<'a> {
    Topic { name, message_type }
}

pub(crate) const RANGES: Topic = topic("ranges", "ro_slam/msg/Range");
pub(crate) const DIFFERENCES: Topic = topic("tdoa", "ro_slam/msg/RangeDifference");
pub(crate) const FIX: Topic = topic("fix", "sensor_msgs/msg/NavSatFix");
pub(crate) const ODOMETRY: Topic = topic("odom", "nav_msgs/msg/Odometry");
pub(crate) const IMU: Topic = topic("imu", "sensor_msgs/msg/Imu");
pub(crate) const PRESSURE: Topic = topic("pressure", "sensor_msgs/msg/FluidPressure");
pub(crate) const ALTITUDE: Topic = topic("altitude", "geometry_msgs/msg/PointStamped");

pub(crate) const POSE: Topic = topic("pose", "geometry_msgs/msg/PoseWithCovarianceStamped");
pub(crate) const FILTERED_ODOMETRY: Topic = ODOMETRY.named("odometry/filtered");
pub(crate) const FILTERED_FIX: Topic = FIX.named("fix/filtered");
pub(crate) const INTEGRITY: Topic = topic("integrity", "ro_slam/msg/Integrity");
pub(crate) const TF: Topic = topic("/tf", "tf2_msgs/msg/TFMessage");
pub(crate) const BEACONS: Topic = topic("beacons", "ro_slam/msg/BeaconArray");
pub(crate) const MARKERS: Topic = topic("markers", "visualization_msgs/msg/MarkerArray");
pub(crate) const PATH: Topic = topic("path", "nav_msgs/msg/Path");
pub(crate) const DIAGNOSTICS: Topic = topic("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray");

pub(crate) const TRUE_POSE: Topic = topic("truth/pose", "geometry_msgs/msg/PoseStamped");
pub(crate) const TRUE_BEACONS: Topic = BEACONS.named("truth/beacons");
pub(crate) const TRUE_MARKERS: Topic = MARKERS.named("truth/markers");

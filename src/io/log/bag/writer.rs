//! Writes a simulated flight as a bag, on the topics that `sim_node` uses.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use mcap::records::{MessageHeader, Metadata};
use mcap::{Compression, McapError, WriteOptions};
use nalgebra::{Quaternion, UnitQuaternion, Vector3};

use super::mcap::SETTINGS_RECORD;
use crate::io::log::driver::OWN_TYPE;
use crate::io::log::folder::CONFIG_FILE;
use crate::io::log::message::{Encoding, Library, Schema};
use crate::io::log::tdoa::DIFFERENCE_TYPE;
use crate::io::log::{Draft, TruePose, Truth, nav_sat};
use crate::types::config::{IMU_FRAME, NodeSettings};
use crate::types::measurement::{Measurement, Odometry};

const CHUNK_BYTES: u64 = 768 * 1024;
const COMPRESSION_LEVEL: u32 = 1;
/// `ro_slam/Beacon`'s constant.
const VERIFIED: u8 = 2;
/// `sensor_msgs/NavSatStatus`'s.
const STATUS_FIX: u8 = 0;
/// Six by six zeros, which ROS takes as unknown.
const NO_COVARIANCE: [f64; 36] = [0.0; 36];

/// The bag carries its parameters and its truth, so that it replays as a log folder does.
pub(in crate::io::log) fn write_bag(
    path: &Path,
    measurements: impl IntoIterator<Item = Measurement>,
    truth: &Truth,
    config_yaml: &str,
) -> Result<()> {
    write(path, measurements, truth, config_yaml).map_err(|error| match error.downcast() {
        // The cause names the file, and the crate's words before it only mislead.
        Ok(McapError::Io(cause)) => cause.into(),
        Ok(other) => other.into(),
        Err(error) => error,
    })
}

fn write(
    path: &Path,
    measurements: impl IntoIterator<Item = Measurement>,
    truth: &Truth,
    config_yaml: &str,
) -> Result<()> {
    let options = WriteOptions::new()
        .profile("ros2")
        .library(concat!("ro_slam ", env!("CARGO_PKG_VERSION")))
        .chunk_size(Some(CHUNK_BYTES))
        .compression(Some(Compression::Zstd))
        .compression_level(COMPRESSION_LEVEL)
        // The same bytes on every machine.
        .compression_threads(0);
    let mut file = options.create(Draft::create(path)?)?;
    let metadata = [(CONFIG_FILE.to_owned(), config_yaml.to_owned())].into();
    file.write_metadata(&Metadata { name: SETTINGS_RECORD.to_owned(), metadata })?;
    let mut bag =
        Writer { file, channels: BTreeMap::new(), frames: NodeSettings::default(), odometry: None };
    bag.true_beacons(truth)?;
    let mut true_path = truth.path.iter().peekable();
    for measurement in measurements {
        while let Some(pose) = true_path.next_if(|pose| pose.time_s <= measurement.time_s()) {
            bag.true_pose(pose)?;
        }
        bag.measurement(&measurement)?;
    }
    true_path.try_for_each(|pose| bag.true_pose(pose))?;
    bag.file.finish()?;
    bag.file.into_inner().finish()?.publish()
}

struct Writer {
    file: mcap::Writer<Draft>,
    /// By topic: the channel's id, and the sequence number of its next message.
    channels: BTreeMap<&'static str, (u16, u32)>,
    frames: NodeSettings,
    odometry: Option<Odometry>,
}

impl Writer {
    fn measurement(&mut self, measurement: &Measurement) -> Result<()> {
        let NodeSettings { odom_frame, base_link_frame, .. } = &self.frames;
        let on_vehicle = || Message::stamped(measurement.time_s(), base_link_frame);
        match measurement {
            Measurement::Range(it) => {
                let message = on_vehicle().text(&it.from).text(&it.to);
                self.send("/ranges", OWN_TYPE, message.floats(&[it.range_m, it.variance_m2]))
            }
            Measurement::Difference(it) => {
                let message = on_vehicle().text(&it.from).text(&it.a).text(&it.b);
                self.send(
                    "/tdoa",
                    DIFFERENCE_TYPE,
                    message.floats(&[it.difference_m, it.variance_m2]),
                )
            }
            Measurement::Fix(it) => {
                let (covariance, kind) = nav_sat::covariance(it);
                let message =
                    on_vehicle().aligned([STATUS_FIX]).aligned(nav_sat::SERVICE.to_le_bytes());
                let message = message.floats(&it.position.numbers()).floats(&covariance);
                self.send("/fix", "sensor_msgs/msg/NavSatFix", message.aligned([kind]))
            }
            Measurement::Pressure(it) => {
                let message = on_vehicle().floats(&[it.pressure_pa, 0.0]);
                self.send("/pressure", "sensor_msgs/msg/FluidPressure", message)
            }
            Measurement::Altitude(it) => {
                let message =
                    Message::stamped(it.time_s, odom_frame).floats(&[0.0, 0.0, it.altitude_m]);
                self.send("/altitude", "geometry_msgs/msg/PointStamped", message)
            }
            Measurement::Imu(it) => {
                let mut message = Message::stamped(it.time_s, IMU_FRAME);
                // A first variance of -1 says that there is no orientation.
                message = message.floats(&[0.0, 0.0, 0.0, 1.0]).floats(&[-1.0]).floats(&[0.0; 8]);
                for vector in [it.angular_velocity_rad_s, it.acceleration_m_s2] {
                    message = message.floats(vector.as_slice()).floats(&[0.0; 9]);
                }
                self.send("/imu", "sensor_msgs/msg/Imu", message)
            }
            Measurement::Odometry(it) => {
                let twist = self.odometry.replace(*it).and_then(|before| body_twist(&before, it));
                let message = Message::stamped(it.time_s, odom_frame).text(base_link_frame);
                let message = message.pose(&it.position_m, &it.orientation).floats(&NO_COVARIANCE);
                let message = message.floats(twist.unwrap_or_default().as_flattened());
                self.send("/odom", "nav_msgs/msg/Odometry", message.floats(&NO_COVARIANCE))
            }
        }
    }

    fn true_pose(&mut self, pose: &TruePose) -> Result<()> {
        let message = Message::stamped(pose.time_s, &self.frames.map_frame);
        let message = message.pose(&pose.position_m, &pose.orientation.unwrap_or_default());
        self.send("/truth/pose", "geometry_msgs/msg/PoseStamped", message)
    }

    fn true_beacons(&mut self, truth: &Truth) -> Result<()> {
        let time_s = truth.path.first().map_or(0.0, |pose| pose.time_s);
        let mut message =
            Message::stamped(time_s, &self.frames.map_frame).length(truth.beacons.len());
        for (id, position_m) in &truth.beacons {
            let beacon = message.text(id).floats(position_m.as_slice()).floats(&[0.0; 9]);
            message =
                beacon.aligned([VERIFIED]).length(1).floats(position_m.as_slice()).floats(&[1.0]);
        }
        self.send("/truth/beacons", "ro_slam/msg/BeaconArray", message)
    }

    fn send(&mut self, topic: &'static str, message_type: &str, message: Message) -> Result<()> {
        let (channel_id, sequence) = match self.channels.get(topic) {
            Some(known) => *known,
            None => (self.add_channel(topic, message_type)?, 0),
        };
        self.channels.insert(topic, (channel_id, sequence.wrapping_add(1)));
        let time_ns = message.time_ns;
        let header =
            MessageHeader { channel_id, sequence, log_time: time_ns, publish_time: time_ns };
        let bytes = [&LITTLE_ENDIAN_CDR[..], &message.body].concat();
        Ok(self.file.write_to_known_channel(&header, &bytes)?)
    }

    fn add_channel(&mut self, topic: &str, message_type: &str) -> Result<u16> {
        let schema = Schema::new(message_type, &Library::new(Vec::new()), Encoding::Cdr)?;
        let schema_id = self.file.add_schema(message_type, "ros2msg", schema.text().as_bytes())?;
        // With no profile on offer, rosbag2 plays the topic as reliable.
        let qos = [("offered_qos_profiles".to_owned(), String::new())].into();
        Ok(self.file.add_channel(schema_id, topic, "cdr", &qos)?)
    }
}

/// The linear and the angular velocity between two poses.
fn body_twist(before: &Odometry, now: &Odometry) -> Option<[[f64; 3]; 2]> {
    let step_s = Some(now.time_s - before.time_s).filter(|step_s| *step_s > 0.0)?;
    let [from, to] = [before, now].map(|it| UnitQuaternion::from_quaternion(it.orientation));
    let moved_m = to.inverse_transform_vector(&(now.position_m - before.position_m));
    Some([moved_m, (from.inverse() * to).scaled_axis()].map(|change| (change / step_s).into()))
}

const LITTLE_ENDIAN_CDR: [u8; 4] = [0, 1, 0, 0];

/// A message that starts with a header, in CDR.
struct Message {
    time_ns: u64,
    body: Vec<u8>,
}

impl Message {
    fn stamped(time_s: f64, frame: &str) -> Self {
        const NS: u64 = 1_000_000_000;
        let time_ns = time_s as u64 * NS + (time_s.fract() * 1e9).round() as u64;
        let [sec, nanosec] = [time_ns / NS, time_ns % NS].map(|part| (part as u32).to_le_bytes());
        Self { time_ns, body: Vec::new() }.aligned(sec).aligned(nanosec).text(frame)
    }

    fn aligned<const N: usize>(mut self, bytes: [u8; N]) -> Self {
        self.body.resize(self.body.len().next_multiple_of(N), 0);
        self.body.extend(bytes);
        self
    }

    fn length(self, length: usize) -> Self {
        self.aligned((length as u32).to_le_bytes())
    }

    fn text(self, text: &str) -> Self {
        let mut message = self.length(text.len() + 1);
        message.body.extend(text.bytes().chain([0]));
        message
    }

    fn floats(self, numbers: &[f64]) -> Self {
        numbers.iter().fold(self, |message, number| message.aligned(number.to_le_bytes()))
    }

    fn pose(self, position_m: &Vector3<f64>, orientation: &Quaternion<f64>) -> Self {
        self.floats(position_m.as_slice()).floats(orientation.coords.as_slice())
    }
}

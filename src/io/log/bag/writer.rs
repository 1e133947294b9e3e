//! Writes MCAP files, and a simulated flight as one.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Error, Result};
use mcap::records::{MessageHeader, Metadata};
use mcap::{Compression, McapError, WriteOptions};
use nalgebra::Matrix3;

use super::mcap::SETTINGS_RECORD;
use crate::io::log::folder::CONFIG_FILE;
use crate::io::log::message::{Encoding, Library, Schema};
use crate::io::log::{Draft, Finished, TruePose, Truth};
use crate::io::topics::inputs::InputMessages;
use crate::io::topics::{Header, Message, TRUE_BEACONS, TRUE_POSE, Topic, map, pose, stamp_ns};
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::measurement::Measurement;

const CHUNK_BYTES: u64 = 768 * 1024;
const COMPRESSION_LEVEL: u32 = 1;

/// The bag carries its parameters and its truth, so that it replays as a log folder does.
pub(in crate::io::log) fn write_bag(
    path: &Path,
    measurements: impl IntoIterator<Item = Measurement>,
    truth: &Truth,
    config_yaml: &str,
) -> Result<()> {
    let (mut bag, mut inputs) = (Writer::create(path)?, InputMessages::default());
    let metadata = [(CONFIG_FILE.to_owned(), config_yaml.to_owned())].into();
    let settings = Metadata { name: SETTINGS_RECORD.to_owned(), metadata };
    bag.file.write_metadata(&settings).map_err(cause)?;
    let frame = &inputs.frames.map_frame.clone();
    let start_ns = stamp_ns(truth.path.first().map_or(0.0, |pose| pose.time_s));
    let beacons = map::beacons(Header { stamp_ns: start_ns, frame }, &true_beacons(truth));
    bag.send(TRUE_BEACONS, start_ns, &beacons)?;
    let mut true_path = truth.path.iter().peekable();
    let send_truth = |bag: &mut Writer, pose: &TruePose| {
        bag.send(TRUE_POSE, stamp_ns(pose.time_s), &true_pose(pose, frame))
    };
    for measurement in measurements {
        while let Some(pose) = true_path.next_if(|pose| pose.time_s <= measurement.time_s()) {
            send_truth(&mut bag, pose)?;
        }
        let time_ns = stamp_ns(measurement.time_s());
        let (topic, message) = inputs.of(&measurement, time_ns);
        bag.send(topic, time_ns, &message)?;
    }
    true_path.try_for_each(|pose| send_truth(&mut bag, pose))?;
    bag.finish()?.publish()
}

pub(super) fn true_pose(pose: &TruePose, frame: &str) -> Message {
    let header = Header { stamp_ns: stamp_ns(pose.time_s), frame };
    pose::stamped(header, &pose.position_m, &pose.orientation.unwrap_or_default())
}

pub(super) fn true_beacons(truth: &Truth) -> Vec<Beacon> {
    let places_m = truth.beacons.iter();
    places_m
        .map(|(id, it)| Beacon::at(id.clone(), BeaconState::Verified, *it, Matrix3::zeros()))
        .collect()
}

/// An indexed MCAP file in the ROS 2 profile, with the definitions of its messages.
pub(super) struct Writer {
    file: mcap::Writer<Draft>,
    /// By topic: the channel's id, and the sequence number of its next message.
    channels: BTreeMap<String, (u16, u32)>,
}

impl Writer {
    pub(super) fn create(path: &Path) -> Result<Self> {
        let options = WriteOptions::new()
            .profile("ros2")
            .library(concat!("ro_slam ", env!("CARGO_PKG_VERSION")))
            .chunk_size(Some(CHUNK_BYTES))
            .compression(Some(Compression::Zstd))
            .compression_level(COMPRESSION_LEVEL)
            // The same bytes on every machine.
            .compression_threads(0);
        Ok(Self {
            file: options.create(Draft::create(path)?).map_err(cause)?,
            channels: BTreeMap::new(),
        })
    }

    /// `time_ns` is when the message counts as recorded.
    pub(super) fn send(&mut self, topic: Topic, time_ns: i64, message: &Message) -> Result<()> {
        let (channel_id, sequence) = match self.channels.get_mut(topic.name) {
            Some((id, next)) => (*id, std::mem::replace(next, next.wrapping_add(1))),
            None => (self.add_channel(topic)?, 0),
        };
        let time_ns = u64::try_from(time_ns).unwrap_or(0);
        let header =
            MessageHeader { channel_id, sequence, log_time: time_ns, publish_time: time_ns };
        self.file.write_to_known_channel(&header, message.bytes()).map_err(cause)
    }

    fn add_channel(&mut self, Topic { name, message_type }: Topic) -> Result<u16> {
        let text = Schema::new(message_type, &Library::new(Vec::new()), Encoding::Cdr)?.text();
        let schema_id =
            self.file.add_schema(message_type, "ros2msg", text.as_bytes()).map_err(cause)?;
        // With no profile on offer, rosbag2 plays the topic as reliable.
        let qos = [("offered_qos_profiles".to_owned(), String::new())].into();
        let full_name = format!("/{}", name.trim_start_matches('/'));
        let id = self.file.add_channel(schema_id, &full_name, "cdr", &qos).map_err(cause)?;
        self.channels.insert(name.to_owned(), (id, 1));
        Ok(id)
    }

    pub(super) fn finish(mut self) -> Result<Finished> {
        self.file.finish().map_err(cause)?;
        self.file.into_inner().finish()
    }
}

/// A fault of the disk names the file, and the crate's words before it only mislead.
fn cause(error: McapError) -> Error {
    match error {
        McapError::Io(cause) => cause.into(),
        other => other.into(),
    }
}

//! The simulator's events as ROS messages.

use std::collections::BTreeMap;

use anyhow::Result;
use nalgebra::Matrix3;
use r2r::rosgraph_msgs::msg::Clock;

use super::convert;
use super::process::{Output, TypedOutput};
use crate::io::topics::inputs::InputMessages;
use crate::io::topics::{self, Header, Topic, map, markers, pose};
use crate::sim::{Event, TrueNode};
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::measurement::{Measurement, Pressure};

const DEPTH: usize = 4096;
const CLOCK_STEP_S: f64 = 0.01;
const SENSORS: [Topic; 6] = [
    topics::RANGES,
    topics::DIFFERENCES,
    topics::FIX,
    topics::ODOMETRY,
    topics::PRESSURE,
    topics::IMU,
];

pub(super) struct SimOutput {
    /// By topic.
    sensors: BTreeMap<&'static str, Output>,
    tf: Output,
    clock: TypedOutput<Clock>,
    true_pose: Output,
    true_beacons: Output,
    true_markers: Output,
    /// In the estimator's default frames.
    messages: InputMessages,
    drawn: Vec<TrueNode>,
    clock_s: f64,
}

impl SimOutput {
    pub(super) fn new(node: &mut r2r::Node) -> Result<Self> {
        let sensors = SENSORS.map(|topic| Ok((topic.name, Output::new(node, topic, DEPTH)?)));
        Ok(Self {
            sensors: sensors.into_iter().collect::<Result<_>>()?,
            tf: Output::new(node, topics::TF, 100)?,
            clock: TypedOutput::new(node, "/clock", r2r::QosProfile::default().keep_last(10))?,
            true_pose: Output::new(node, topics::TRUE_POSE, DEPTH)?,
            true_beacons: Output::latched(node, topics::TRUE_BEACONS)?,
            true_markers: Output::latched(node, topics::TRUE_MARKERS)?,
            messages: InputMessages::default(),
            drawn: Vec::new(),
            clock_s: 0.0,
        })
    }

    pub(super) fn range_listeners(&self) -> usize {
        let listeners = |topic: Topic| self.sensors[topic.name].listeners();
        listeners(topics::RANGES).max(listeners(topics::DIFFERENCES))
    }

    pub(super) fn publish_nodes(&self, nodes: &[TrueNode]) {
        self.true_beacons.send(&map::beacons(self.map_header(self.clock_s), &beacons(nodes)));
    }

    /// Sends nothing while they stay where they were drawn.
    pub(super) fn draw_nodes(&mut self, nodes: Vec<TrueNode>) {
        if nodes != self.drawn {
            self.true_markers
                .send(&markers::of_truth(self.map_header(self.clock_s), &beacons(&nodes)));
            self.drawn = nodes;
        }
    }

    fn map_header(&self, time_s: f64) -> Header<'_> {
        convert::header(&convert::stamp(time_s), &self.messages.frames.map_frame)
    }

    pub(super) fn publish(&mut self, time_s: f64, event: &Event) {
        if time_s >= self.clock_s + CLOCK_STEP_S {
            self.clock_s = time_s;
            self.clock.send(&Clock { clock: convert::stamp(time_s) });
        }
        match event {
            Event::Reading(reading) => self.publish_measurement(time_s, &reading.measurement),
            Event::Truth(it) => self
                .true_pose
                .offer(|| pose::stamped(self.map_header(time_s), &it.position_m, &it.orientation)),
            Event::Moved(_) => {}
        }
    }

    fn publish_measurement(&mut self, time_s: f64, measurement: &Measurement) {
        // A real barometer's driver gives pressures.
        if let Measurement::Altitude(it) = measurement {
            let pressure = Pressure::at_altitude(it.time_s, it.altitude_m);
            return self.publish_measurement(time_s, &Measurement::Pressure(pressure));
        }
        let stamp_ns = convert::nanoseconds(&convert::stamp(time_s));
        let (topic, message) = self.messages.of(measurement, stamp_ns);
        self.sensors[topic.name].send(&message);
        if let Measurement::Odometry(odometry) = measurement {
            self.tf.offer(|| self.messages.transform(odometry, stamp_ns));
        }
    }
}

fn beacons(nodes: &[TrueNode]) -> Vec<Beacon> {
    let beacon = |node: &TrueNode| {
        let state = if node.is_anchor { BeaconState::Anchor } else { BeaconState::Verified };
        Beacon::at(node.id.clone(), state, node.position_m, Matrix3::zeros())
    };
    nodes.iter().map(beacon).collect()
}

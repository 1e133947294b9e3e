//! The map and the path, as `beacons` and `path` have them.

use std::collections::VecDeque;

use nalgebra::{UnitQuaternion, Vector3};

use super::focus::DETAILED_NODES;
use super::{Header, Message};
use crate::types::estimate::{Beacon, BeaconState, Pose};

/// The path is the largest message and changes the least.
pub(crate) const PATH_PERIOD_S: f64 = 1.0;
/// Of stamp time, between the poses that the path keeps.
const PATH_STEP_NS: i64 = 200_000_000;
const NODES_PER_S: f64 = 2000.0;

/// A large map goes out less often than asked, so that it takes no more than `NODES_PER_S`.
pub(crate) fn least_period_s(map: &[Beacon]) -> f64 {
    if map.len() > DETAILED_NODES { map.len() as f64 / NODES_PER_S } else { 0.0 }
}

/// The constants of `ro_slam/Beacon`.
pub(crate) fn state_code(state: BeaconState) -> u8 {
    match state {
        BeaconState::Anchor => 0,
        BeaconState::Ambiguous => 1,
        BeaconState::Verified => 2,
    }
}

pub(crate) fn beacons(header: Header, map: &[Beacon]) -> Message {
    Message::stamped(header).sequence(map, |message, beacon| {
        let message = message.text(&beacon.id).vector(&beacon.position_m);
        let message = message.floats(beacon.covariance_m2.transpose().as_slice());
        message.byte(state_code(beacon.state)).sequence(&beacon.hypotheses, |message, it| {
            message.vector(&it.position_m).floats(&[it.weight])
        })
    })
}

/// One pose of a `nav_msgs/Path`.
#[derive(Clone, Copy)]
pub(crate) struct Waypoint {
    pub stamp_ns: i64,
    pub position_m: Vector3<f64>,
    pub orientation: UnitQuaternion<f64>,
}

pub(crate) fn path(header: Header, poses: impl ExactSizeIterator<Item = Waypoint>) -> Message {
    Message::stamped(header).sequence(
        poses,
        |message, Waypoint { stamp_ns, position_m, orientation }| {
            message.header(Header { stamp_ns, ..header }).pose(&position_m, &orientation)
        },
    )
}

/// Where the vehicle has lately been.
#[derive(Clone)]
pub(crate) struct Trail {
    pub poses: VecDeque<Waypoint>,
    max_poses: usize,
}

impl Trail {
    pub(crate) fn new(max_poses: usize) -> Self {
        Self { poses: VecDeque::new(), max_poses }
    }

    pub(crate) fn extend(&mut self, &Pose { position_m, orientation, .. }: &Pose, stamp_ns: i64) {
        match self.poses.back().map(|last| stamp_ns - last.stamp_ns) {
            // Poses go back in time only after the pipeline has started afresh.
            Some(..0) => self.poses.clear(),
            Some(0..PATH_STEP_NS) => return,
            _ => {}
        }
        if self.poses.len() >= self.max_poses {
            self.poses.pop_front();
        }
        self.poses.push_back(Waypoint { stamp_ns, position_m, orientation });
    }
}

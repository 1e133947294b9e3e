//! `beacons`, `markers` and `path`. They are large, so a thread of their own builds and sends them.

use std::collections::VecDeque;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use nalgebra::Isometry3;
use r2r::builtin_interfaces::msg::Time;
use r2r::geometry_msgs::msg::PoseStamped;
use r2r::nav_msgs::msg::Path;
use r2r::ro_slam::msg::BeaconArray;
use r2r::visualization_msgs::msg::MarkerArray;

use super::focus::DETAILED_NODES;
use super::process::Output;
use super::{convert, markers};
use crate::types::config::NodeSettings;
use crate::types::estimate::{Estimate, Pose};

/// Of stamp time, between the poses that the path keeps.
const PATH_STEP_S: f64 = 0.2;
/// The path is the largest message and changes the least.
const PATH_PERIOD: Duration = Duration::from_secs(1);

/// A large map is published less often than asked, so that it takes no more than this many nodes a second.
const NODES_PER_S: f64 = 2000.0;

/// Times in seconds, and the body in the map frame.
type Trail = VecDeque<(f64, Isometry3<f64>)>;

#[derive(Clone)]
struct Topics {
    beacons: Output<BeaconArray>,
    markers: Output<MarkerArray>,
    path: Output<Path>,
}

struct Snapshot {
    estimate: Estimate,
    trail: Trail,
    stamp: Time,
}

pub(super) struct MapOutput {
    topics: Topics,
    snapshots: SyncSender<Snapshot>,
    trail: Trail,
    max_path_poses: usize,
    due: Instant,
}

impl MapOutput {
    pub(super) fn new(node: &mut r2r::Node, settings: &NodeSettings) -> Result<Self> {
        let topics = Topics {
            beacons: Output::new(node, "beacons", 10)?,
            markers: Output::new(node, "markers", 2)?,
            path: Output::new(node, "path", 1)?,
        };
        let (snapshots, waiting) = sync_channel(1);
        let (own_topics, frame) = (topics.clone(), settings.map_frame.clone());
        std::thread::Builder::new().name("map_output".to_owned()).spawn(move || {
            let mut path_due = Instant::now();
            waiting.iter().for_each(|snapshot| own_topics.send(&snapshot, &frame, &mut path_due));
        })?;
        Ok(Self {
            topics,
            snapshots,
            trail: Trail::new(),
            max_path_poses: settings.max_path_poses,
            due: Instant::now(),
        })
    }

    pub(super) fn extend_path(&mut self, pose: &Pose) {
        match self.trail.back() {
            // Poses go back in time only after the pipeline has started afresh.
            Some((last_s, _)) if pose.time_s < *last_s => self.clear(),
            Some((last_s, _)) if pose.time_s < last_s + PATH_STEP_S => return,
            _ => {}
        }
        if self.trail.len() >= self.max_path_poses {
            self.trail.pop_front();
        }
        let map_from_body = Isometry3::from_parts(pose.position_m.into(), pose.orientation);
        self.trail.push_back((pose.time_s, map_from_body));
    }

    pub(super) fn clear(&mut self) {
        self.trail.clear();
    }

    /// Does nothing unless someone listens. The stamp is the pose's, or `now` until there is one.
    pub(super) fn publish(&mut self, estimate: impl FnOnce() -> Estimate, now: Time) {
        let Topics { beacons, markers, path } = &self.topics;
        if beacons.listeners() + markers.listeners() + path.listeners() == 0
            || Instant::now() < self.due
        {
            return;
        }
        let estimate = estimate();
        if estimate.pose.is_none() {
            self.clear();
        }
        if estimate.beacons.len() > DETAILED_NODES {
            self.due = Instant::now()
                + Duration::from_secs_f64(estimate.beacons.len() as f64 / NODES_PER_S);
        }
        let stamp = estimate.pose.map_or(now, |pose| convert::stamp(pose.time_s));
        // While the thread is behind, snapshots are skipped: each one replaces the last in full.
        let _ = self.snapshots.try_send(Snapshot { estimate, trail: self.trail.clone(), stamp });
    }
}

impl Topics {
    fn send(&self, snapshot: &Snapshot, frame: &str, path_due: &mut Instant) {
        let Snapshot { estimate, trail, stamp } = snapshot;
        let header = convert::header(stamp, frame);
        self.beacons.offer(|| convert::beacons(header.clone(), &estimate.beacons));
        self.markers.offer(|| {
            let path_m = trail.iter().map(|(_, pose)| pose.translation.vector);
            markers::of_estimate(&header, estimate, path_m)
        });
        if Instant::now() >= *path_due || trail.is_empty() {
            *path_due = Instant::now() + PATH_PERIOD;
            let stamped = |(time_s, pose): &(f64, Isometry3<f64>)| PoseStamped {
                header: convert::header(&convert::stamp(*time_s), frame),
                pose: convert::pose(&pose.translation.vector, &pose.rotation),
            };
            self.path.offer(|| Path { header, poses: trail.iter().map(stamped).collect() });
        }
    }
}

//! `beacons`, `markers` and `path`. They are large, so a thread of their own builds and sends them.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use r2r::builtin_interfaces::msg::Time;

use super::convert;
use super::process::Output;
use crate::io::topics::map::{self, Trail};
use crate::io::topics::{self, markers};
use crate::types::config::NodeSettings;
use crate::types::estimate::{Estimate, Pose};

#[derive(Clone)]
struct Topics {
    beacons: Output,
    markers: Output,
    path: Output,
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
    due: Instant,
}

impl MapOutput {
    pub(super) fn new(node: &mut r2r::Node, settings: &NodeSettings) -> Result<Self> {
        let topics = Topics {
            beacons: Output::new(node, topics::BEACONS, 10)?,
            markers: Output::new(node, topics::MARKERS, 2)?,
            path: Output::new(node, topics::PATH, 1)?,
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
            trail: Trail::new(settings.max_path_poses),
            due: Instant::now(),
        })
    }

    pub(super) fn extend_path(&mut self, pose: &Pose) {
        self.trail.extend(pose, convert::nanoseconds(&convert::stamp(pose.time_s)));
    }

    pub(super) fn clear(&mut self) {
        self.trail.poses.clear();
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
        self.due = Instant::now() + Duration::from_secs_f64(map::least_period_s(&estimate.beacons));
        let stamp = estimate.pose.map_or(now, |pose| convert::stamp(pose.time_s));
        // While the thread is behind, snapshots are skipped: each one replaces the last in full.
        let _ = self.snapshots.try_send(Snapshot { estimate, trail: self.trail.clone(), stamp });
    }
}

impl Topics {
    fn send(&self, snapshot: &Snapshot, frame: &str, path_due: &mut Instant) {
        let Snapshot { estimate, trail, stamp } = snapshot;
        let header = convert::header(stamp, frame);
        self.beacons.offer(|| map::beacons(header, &estimate.beacons));
        let path_m = || trail.poses.iter().map(|it| it.position_m).collect();
        self.markers.offer(|| markers::of_estimate(header, estimate, path_m()));
        if Instant::now() >= *path_due || trail.poses.is_empty() {
            *path_due = Instant::now() + Duration::from_secs_f64(map::PATH_PERIOD_S);
            self.path.offer(|| map::path(header, trail.poses.iter().copied()));
        }
    }
}

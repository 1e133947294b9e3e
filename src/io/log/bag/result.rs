//! `result.mcap`: a replay's inputs, and what `slam_node` would have published for them.

use std::collections::VecDeque;
use std::path::Path;

use anyhow::Result;

use super::series::Series;
use super::writer::{Writer, true_beacons, true_pose};
use crate::io::log::{Finished, TruePose, Truth};
use crate::io::topics::attitudes::Attitudes;
use crate::io::topics::diagnostics::{self, Reporter};
use crate::io::topics::inputs::InputMessages;
use crate::io::topics::map::{self, Trail};
use crate::io::topics::pose::{self, Published};
use crate::io::topics::{self, Header, Topic, cloud, markers, stamp_ns, topic};
use crate::pipeline::Pipeline;
use crate::types::config::{Config, NodeSettings};
use crate::types::estimate::{Beacon, BeaconState, Estimate, Pose};
use crate::types::measurement::Measurement;

// Rerun draws these types, but not those that `slam_node` publishes.
const VIEW_HYPOTHESES: Topic = topic("view/hypotheses", "sensor_msgs/msg/PointCloud2");
const VIEW_PATH: Topic = VIEW_HYPOTHESES.named("view/path");
const VIEW_POSE: Topic = topics::TRUE_POSE.named("view/pose");
/// The truth's frame where nothing ties it to the map's.
const TRUTH_FRAME: &str = "truth";
/// An input's stamp moves the bag's time only if it lies within this of a pose's. One wild stamp
/// would otherwise squeeze the flight into a pixel of a viewer's time line.
const BELIEVED_S: [f64; 2] = [-3600.0, 10.0];
const MAX_HELD: usize = 1 << 16;

pub(crate) struct ResultBag<'a> {
    bag: Writer,
    clock: Clock,
    settings: &'a NodeSettings,
    inputs: InputMessages,
    /// Each waits for a pose to judge its stamp by.
    held: VecDeque<Measurement>,
    series: Series<'a>,
    attitudes: Attitudes,
    trail: Trail,
    reporter: Reporter,
    truth: &'a Truth,
    /// The part that is still to be written.
    true_path: &'a [TruePose],
    truth_frame: &'a str,
    latest: Option<Pose>,
    /// By the bag's time.
    map_due_ns: i64,
    path_due_ns: i64,
    diagnostics_due_ns: i64,
}

/// The time of recording. MCAP has none below zero, and a viewer needs one that never goes back.
#[derive(Default)]
struct Clock {
    now_ns: Option<i64>,
    offset_ns: i64,
}

impl Clock {
    fn advance(&mut self, stamp_ns: i64) -> i64 {
        if self.now_ns.is_none() {
            self.offset_ns = (-stamp_ns).max(0);
        }
        *self.now_ns.insert(self.now_ns.unwrap_or(0).max(stamp_ns.saturating_add(self.offset_ns)))
    }

    /// Goes on from the present time, after the stamps have stepped back to this one.
    fn bridge(&mut self, stamp_ns: i64) {
        self.offset_ns = self.now_ns.unwrap_or(0).saturating_sub(stamp_ns);
    }
}

impl<'a> ResultBag<'a> {
    pub(crate) fn create(path: &Path, config: &'a Config, truth: &'a Truth) -> Result<Self> {
        let settings = &config.node;
        Ok(Self {
            bag: Writer::create(path)?,
            clock: Clock::default(),
            settings,
            inputs: InputMessages::in_frames(settings.clone()),
            held: VecDeque::new(),
            series: Series::new(&config.site),
            attitudes: Attitudes::default(),
            trail: Trail::new(settings.max_path_poses),
            reporter: Reporter::new("slam_node"),
            truth,
            true_path: &truth.path,
            truth_frame: TRUTH_FRAME,
            latest: None,
            map_due_ns: 0,
            path_due_ns: 0,
            diagnostics_due_ns: 0,
        })
    }

    pub(crate) fn add_input(&mut self, measurement: &Measurement) -> Result<()> {
        if let Measurement::Odometry(odometry) = measurement {
            self.attitudes.add(odometry, None);
        }
        self.held.push_back(measurement.clone());
        if self.held.len() > MAX_HELD {
            self.write_oldest_input(measurement.time_s())?;
        }
        Ok(())
    }

    /// Takes each pose that `pipeline` gives.
    pub(crate) fn add_pose(&mut self, pose: &Pose, pipeline: &Pipeline) -> Result<()> {
        let stamp_ns = stamp_ns(pose.time_s);
        if let Some(last) = self.latest.filter(|last| pose.time_s < last.time_s) {
            self.write_inputs(last.time_s, |_| false)?;
            self.clock.bridge(stamp_ns);
        }
        self.write_inputs(pose.time_s, |ahead_s| ahead_s > 0.0 && ahead_s <= BELIEVED_S[1])?;
        let now_ns = self.clock.advance(stamp_ns);
        if self.latest.replace(*pose).is_none() {
            self.begin_truth(pose, pipeline, now_ns)?;
        }
        let past = self.true_path.partition_point(|it| it.time_s <= pose.time_s);
        for it in self.true_path.split_off(..past).unwrap_or_default() {
            self.bag.send(topics::TRUE_POSE, now_ns, &true_pose(it, self.truth_frame))?;
        }
        self.write_pose(pose, pipeline, now_ns)?;
        self.trail.extend(pose, stamp_ns);
        self.write_due(pose, pipeline, now_ns)
    }

    /// Ends with the final map.
    pub(crate) fn finish(mut self, pipeline: &Pipeline) -> Result<Finished> {
        if let Some(pose) = self.latest {
            self.write_inputs(pose.time_s, |_| false)?;
            (self.map_due_ns, self.path_due_ns, self.diagnostics_due_ns) = (0, 0, 0);
            let now_ns = self.clock.advance(stamp_ns(pose.time_s));
            self.write_due(&pose, pipeline, now_ns)?;
        }
        self.bag.finish()
    }

    /// Up to the first that `must_wait`, by how far its stamp is ahead of `pose_s`.
    fn write_inputs(&mut self, pose_s: f64, must_wait: fn(f64) -> bool) -> Result<()> {
        while self.held.front().is_some_and(|it| !must_wait(it.time_s() - pose_s)) {
            self.write_oldest_input(pose_s)?;
        }
        Ok(())
    }

    fn write_oldest_input(&mut self, pose_s: f64) -> Result<()> {
        let Some(input) = self.held.pop_front() else { return Ok(()) };
        let own_ns = stamp_ns(input.time_s());
        let is_believed = (BELIEVED_S[0]..=BELIEVED_S[1]).contains(&(input.time_s() - pose_s));
        let now_ns = match is_believed {
            true => self.clock.advance(own_ns),
            false => self.clock.now_ns.unwrap_or(stamp_ns(pose_s)),
        };
        let (topic, message) = self.inputs.of(&input, own_ns);
        self.bag.send(topic, now_ns, &message)?;
        match &input {
            Measurement::Range(range) => self.series.add_range(&mut self.bag, range, now_ns),
            // On a vehicle the odometry's driver sends this, and without it tf has no body.
            Measurement::Odometry(it)
                if is_believed
                    && it.is_oriented()
                    && it.position_m.norm().is_finite()
                    && !self.settings.odom_frame.is_empty() =>
            {
                self.bag.send(topics::TF, now_ns, &self.inputs.transform(it, own_ns))
            }
            _ => Ok(()),
        }
    }

    fn begin_truth(&mut self, first: &Pose, pipeline: &Pipeline, now_ns: i64) -> Result<()> {
        let is_anchor = |it: &Beacon| it.state == BeaconState::Anchor;
        if pipeline.estimate().beacons.iter().any(is_anchor) {
            self.truth_frame = &self.settings.map_frame;
        }
        let early = self.true_path.partition_point(|it| it.time_s < first.time_s);
        self.true_path = &self.true_path[early..];
        let beacons = true_beacons(self.truth);
        if !beacons.is_empty() {
            let header = Header { stamp_ns: stamp_ns(first.time_s), frame: self.truth_frame };
            self.bag.send(topics::TRUE_BEACONS, now_ns, &map::beacons(header, &beacons))?;
            self.bag.send(topics::TRUE_MARKERS, now_ns, &markers::of_truth(header, &beacons))?;
        }
        Ok(())
    }

    fn write_pose(&mut self, pose: &Pose, pipeline: &Pipeline, now_ns: i64) -> Result<()> {
        let published = Published::new(pose, stamp_ns(pose.time_s), self.settings, &self.attitudes);
        let shown = published.uncertain_pose();
        let messages = [
            (topics::POSE, Some(shown.stamped(published.header))),
            (topics::FILTERED_ODOMETRY, Some(published.odometry(&shown))),
            (topics::FILTERED_FIX, pipeline.georeference().map(|it| published.fix(&it))),
            (topics::INTEGRITY, Some(pose::integrity(published.header, &pose.integrity))),
            (VIEW_POSE, Some(pose::stamped(published.header, &pose.position_m, &pose.orientation))),
            (topics::TF, published.transform().filter(|_| self.settings.publish_tf)),
        ];
        let mut messages = messages.into_iter().filter_map(|(topic, it)| Some((topic, it?)));
        messages.try_for_each(|(topic, message)| self.bag.send(topic, now_ns, &message))
    }

    /// What `slam_node` sends on timers, which here go by the stamps.
    fn write_due(&mut self, pose: &Pose, pipeline: &Pipeline, now_ns: i64) -> Result<()> {
        if now_ns < self.map_due_ns.min(self.path_due_ns).min(self.diagnostics_due_ns) {
            return Ok(());
        }
        let is_due = |due_ns: &mut i64, period_s: f64| {
            let is_due = now_ns >= *due_ns;
            if is_due {
                *due_ns = now_ns.saturating_add(stamp_ns(period_s));
            }
            is_due
        };
        let estimate = Estimate { pose: Some(*pose), ..pipeline.estimate() };
        let header = Header { stamp_ns: stamp_ns(pose.time_s), frame: &self.settings.map_frame };
        let (bag, nodes) = (&mut self.bag, &estimate.beacons);
        let map_period_s = self.settings.map_frequency_hz.recip().max(map::least_period_s(nodes));
        if is_due(&mut self.map_due_ns, map_period_s) {
            bag.send(topics::BEACONS, now_ns, &map::beacons(header, nodes))?;
            // The path has its own topic, and here it would make up most of the file.
            bag.send(
                topics::MARKERS,
                now_ns,
                &markers::of_estimate(header, &estimate, Vec::new()),
            )?;
            bag.send(VIEW_HYPOTHESES, now_ns, &cloud::of_hypotheses(header, nodes))?;
            self.series.add_map(bag, nodes, now_ns)?;
        }
        if is_due(&mut self.path_due_ns, map::PATH_PERIOD_S) {
            bag.send(topics::PATH, now_ns, &map::path(header, self.trail.poses.iter().copied()))?;
            bag.send(VIEW_PATH, now_ns, &cloud::of_path(header, &self.trail))?;
        }
        if is_due(&mut self.diagnostics_due_ns, diagnostics::RATE_HZ.recip()) {
            let (status, none) = (pipeline.status(), serde_json::Value::Null);
            self.reporter.update(&status.warnings, now_ns as f64 / 1e9);
            let message =
                self.reporter.message(header.stamp_ns, &status, &estimate, &pose.integrity, &none);
            bag.send(topics::DIAGNOSTICS, now_ns, &message)?;
        }
        Ok(())
    }
}

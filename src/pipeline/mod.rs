//! The one way in to an estimator: screen, order, pre-filter, count.

mod clock;
mod datum;
#[cfg(test)]
mod imu_tests;
mod inertial;
mod lineage;
mod nodes;
mod odometer;
mod prefilter;
mod references;
mod repeats;
mod screen;
mod skew;
mod stages;
mod stamps;
mod start;
mod status;
mod survey_size;
#[cfg(test)]
mod tests;
mod time_order;
mod tracker;

use std::collections::{BTreeSet, VecDeque};

use clock::{Clock, Jump, Verdict};
use skew::Skew;
use stages::Stages;
pub use status::Status;
use status::{Counters, Input, event, rejection};
use time_order::TimeOrder;
use tracker::Tracker;

use crate::estimation::methods::{self, Builder};
use crate::types::config::{Config, ConfigError};
use crate::types::earth::Georeference;
use crate::types::estimate::{Beacon, Estimate, Pose};
use crate::types::measurement::{Measurement, NodeId, Range};
use crate::types::memory::{FlightId, SavedMap};
use crate::types::notice::Events;

/// Poses that nobody takes are dropped beyond this many, oldest first.
const MAX_UNTAKEN_POSES: usize = 16_384;
const MAX_UNTAKEN_FATES: usize = 4096;
/// A stamp that misses its tick by rounding alone still gets a pose.
const TICK_TOLERANCE_S: f64 = 1e-6;

/// Measurements in, estimates out. It reads no clock, so the same input gives the same output.
pub struct Pipeline {
    config: Config,
    fresh_stages: Stages,
    skew: Skew,
    clock: Clock,
    order: TimeOrder,
    tracker: Tracker,
    counters: Counters,
    /// Those of the estimators that resets have ended.
    earlier_events: Events,
    poses: VecDeque<Pose>,
    next_pose_s: f64,
    range_fates: VecDeque<(Range, Option<&'static str>)>,
    /// The radios on other vehicles.
    other_tags: BTreeSet<NodeId>,
}

/// The estimate that uses the whole log. Its poses are too many to hold: see `Pipeline::smoothed_poses`.
pub(crate) struct Smoothed {
    pub estimate: Estimate,
    pub map: SavedMap,
}

impl Pipeline {
    /// Fails where the settings contradict each other or the method.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        Self::with_map(config, &[])
    }

    /// Starts from the anchors and verified beacons of an earlier map.
    pub fn with_map(config: &Config, map: &[Beacon]) -> Result<Self, ConfigError> {
        Self::with_saved_map(config, &map.into())
    }

    /// As `with_map`, with the calibration and the noise that a map file holds too.
    pub(crate) fn with_saved_map(config: &Config, map: &SavedMap) -> Result<Self, ConfigError> {
        Self::with_builder(config, map, methods::build)
    }

    pub(crate) fn saved_map(&self) -> SavedMap {
        self.tracker.saved_map().without(&self.other_tags)
    }

    /// The present flight's name and first stamp, once it has them.
    pub(crate) fn flight(&self) -> Option<(FlightId, f64)> {
        self.tracker.lineage.flight()
    }

    pub(crate) fn resets(&self) -> u64 {
        self.counters.resets
    }

    /// Ranges to these are left out from now on, and the map no longer shows them.
    pub(crate) fn note_other_tags<'a>(&mut self, tags: impl IntoIterator<Item = &'a NodeId>) {
        let site = &self.config.site;
        let is_ours =
            |id: &NodeId| site.anchors_m.contains_key(id) || site.tag_ids().any(|it| it == *id);
        self.other_tags.extend(tags.into_iter().filter(|id| !is_ours(id)).cloned());
    }

    /// Runs the default method and keeps the whole log, for `smooth`.
    pub(crate) fn for_smoothing(config: &Config, map: &SavedMap) -> Result<Self, ConfigError> {
        Self::with_builder(config, map, crate::estimation::bank::build_for_smoothing)
    }

    pub(crate) fn with_builder(
        config: &Config,
        map: &SavedMap,
        builder: Builder,
    ) -> Result<Self, ConfigError> {
        let stages = Stages::new(config, map, builder)?;
        let mut pipeline = Self {
            config: config.clone(),
            tracker: Tracker::new(stages.clone()),
            fresh_stages: stages,
            skew: Skew::new(config.timing.reorder_window_s),
            clock: Clock::new(config.timing.reorder_window_s),
            order: TimeOrder::new(config.timing.reorder_window_s),
            counters: Counters::default(),
            earlier_events: Events::new(),
            poses: VecDeque::new(),
            next_pose_s: f64::NEG_INFINITY,
            range_fates: VecDeque::new(),
            other_tags: BTreeSet::new(),
        };
        pipeline.note_other_tags(config.fleet.tags.iter().flatten());
        Ok(pipeline)
    }

    /// Takes a measurement, in any order within `reorder_window`. A bad one is counted and skipped.
    pub fn push(&mut self, measurement: Measurement) {
        let input = Input::of(&measurement);
        self.counters.received[input as usize] += 1;
        // Before its stamp can move a clock, so that the result is exactly that without an IMU.
        if self.fresh_stages.unused.contains(&input) {
            return self.counters.rejected.add(rejection::UNUSABLE);
        }
        let screened =
            match screen::screen(measurement, &self.config.range, &mut self.counters.events) {
                Ok(screened) => screened,
                Err(cause) => return self.counters.rejected.add(cause),
            };
        let input = Input::by_clock(&screened);
        self.skew.observe(input, screened.time_s());
        if self.skew.lead_s(input).is_some() {
            self.clock.disown(input);
            return self.counters.rejected.add(rejection::OTHER_CLOCK);
        }
        match self.clock.judge(screened, &mut self.counters) {
            Verdict::InTime(measurement) => self.order.insert(measurement),
            Verdict::Withheld => {}
            Verdict::Jumped { messages, jump } => {
                match jump {
                    Jump::Forward => {}
                    Jump::Correction => self.step_clock(&messages[0]),
                    Jump::Back if self.tracker.is_continued_by(&messages) => {
                        self.step_clock(&messages[0])
                    }
                    Jump::Back | Jump::ToTheStart => {
                        self.counters.events.add(event::TIME_WENT_BACK);
                        self.restart();
                    }
                    Jump::FromFalseStart => self.restart(),
                }
                messages.into_iter().for_each(|message| self.order.insert(message));
            }
        }
        while let Some(measurement) = self.order.pop_due(false) {
            self.apply(measurement);
        }
    }

    /// Lets the flight go on from this message, whose clock has been set back.
    fn step_clock(&mut self, first: &Measurement) {
        self.flush();
        self.order = TimeOrder::new(self.config.timing.reorder_window_s);
        self.tracker.step_clock(first.time_s());
        self.counters.events.add(event::CLOCK_STEPPED);
    }

    /// Stops waiting for late messages: at the end of a log, or when the inputs fall quiet.
    pub fn flush(&mut self) {
        self.clock.release(&mut self.counters).into_iter().for_each(|it| self.order.insert(it));
        while let Some(measurement) = self.order.pop() {
            self.apply(measurement);
        }
        self.make_pose();
    }

    /// Makes the pose of the latest stamp now. Otherwise it waits for that stamp's other measurements.
    pub(crate) fn close_stamp(&mut self) {
        while let Some(measurement) = self.order.pop_due(true) {
            self.apply(measurement);
        }
        self.make_pose();
    }

    fn make_pose(&mut self) {
        if self.tracker.now_s() + TICK_TOLERANCE_S < self.next_pose_s {
            return;
        }
        // A measurement that never reached the estimator leaves its pose at the earlier time.
        let Some(pose) =
            self.tracker.pose().filter(|pose| pose.time_s + TICK_TOLERANCE_S >= self.next_pose_s)
        else {
            return;
        };
        let period_s = self.config.timing.frequency_hz.recip().max(4.0 * TICK_TOLERANCE_S);
        self.next_pose_s = (self.next_pose_s + period_s).max(pose.time_s + period_s / 2.0);
        if self.poses.len() >= MAX_UNTAKEN_POSES {
            self.poses.pop_front();
        }
        self.poses.push_back(self.tracker.restore(pose));
    }

    fn apply(&mut self, measurement: Measurement) {
        let stamp_s = measurement.time_s();
        let measurement = &self.tracker.rebase(measurement);
        if measurement.time_s() > self.tracker.now_s() {
            self.make_pose();
        }
        let outcome = match measurement {
            Measurement::Range(Range { from, to, .. })
                if self.other_tags.contains(from) || self.other_tags.contains(to) =>
            {
                Err(rejection::OTHER_VEHICLE)
            }
            Measurement::Difference(it) if self.other_tags.contains(&it.from) => {
                Err(rejection::OTHER_VEHICLE)
            }
            _ => self.tracker.apply(measurement, &mut self.counters.events),
        };
        self.tracker.lineage.note(measurement, stamp_s, outcome.is_ok());
        if let Measurement::Range(range) = measurement {
            if self.range_fates.len() >= MAX_UNTAKEN_FATES {
                self.range_fates.pop_front();
            }
            let range = Range { time_s: stamp_s, ..range.clone() };
            self.range_fates.push_back((range, outcome.err().map(|cause| cause.0)));
        }
        match outcome {
            Ok(()) => self.counters.used[Input::of(measurement) as usize] += 1,
            Err(cause) => self.counters.reject(Input::of(measurement), cause),
        }
    }

    /// The causal poses made since the last call, at up to `frequency`. Their stamps rise, unless
    /// the inputs' clock is set back.
    pub fn take_poses(&mut self) -> impl Iterator<Item = Pose> + '_ {
        self.poses.drain(..)
    }

    /// The ranges applied since the last call, each with its counter's key if it was rejected.
    pub(crate) fn take_range_fates(
        &mut self,
    ) -> impl Iterator<Item = (Range, Option<&'static str>)> {
        self.range_fates.drain(..)
    }

    /// The pose after the latest measurement, whatever `frequency` is.
    pub(crate) fn latest_pose(&self) -> Option<Pose> {
        self.tracker.pose().map(|pose| self.tracker.restore(pose))
    }

    /// Where the map lies on the Earth, once that is known.
    pub(crate) fn georeference(&self) -> Option<Georeference> {
        self.tracker.georeference()
    }

    /// The latest pose, the map and the calibration.
    pub fn estimate(&self) -> Estimate {
        let mut estimate = self.tracker.estimate();
        estimate.beacons.retain(|beacon| !self.other_tags.contains(&beacon.id));
        estimate
    }

    /// Counters since the pipeline was made, and the present warnings.
    pub fn status(&self) -> Status {
        let mut counters = self.counters.clone();
        self.clock.held().for_each(|cause| counters.rejected.add(cause));
        let mut status = counters.status();
        status.warnings.extend(self.skew.warnings().chain(self.clock.silences()));
        status.warnings.extend(self.tracker.warnings());
        for notice in self.tracker.notices() {
            let list = if notice.is_warning() { &mut status.warnings } else { &mut status.advice };
            list.push(notice.to_string());
            status.suspects.extend(notice.suspects());
        }
        let events = self.events();
        status.events.extend(events.iter().map(|(event, count)| (event.key(), *count)));
        status
    }

    fn events(&self) -> Events {
        let mut events = self.earlier_events.clone();
        for (event, count) in self.tracker.estimator().map(|it| it.events()).unwrap_or_default() {
            *events.entry(event).or_default() += count;
        }
        events
    }

    /// Starts afresh, from the same settings and loaded map. The counters go on.
    pub fn reset(&mut self) {
        self.skew = Skew::new(self.config.timing.reorder_window_s);
        self.clock = Clock::new(self.config.timing.reorder_window_s);
        self.restart();
    }

    /// Starts afresh from a pose that the user has pointed out, and keeps the verified beacons.
    #[cfg(any(test, feature = "ros"))]
    pub(crate) fn set_pose(&mut self, position_xy_m: nalgebra::Vector2<f64>, yaw_rad: f64) {
        let mut config = self.config.clone();
        let height_m =
            self.tracker.pose().map(|pose| pose.position_m).or(config.site.start_position_m);
        config.site.start_position_m = Some(position_xy_m.push(height_m.map_or(0.0, |it| it.z)));
        config.site.start_yaw_rad = Some(yaw_rad);
        if let Ok(stages) = Stages::new(&config, &self.saved_map(), methods::build) {
            self.restart();
            self.tracker = Tracker::new(stages);
        }
    }

    /// Starts afresh with the sensors in new places, and keeps any beacons that it has verified.
    #[cfg(feature = "ros")]
    pub(crate) fn remount(
        &mut self,
        config: &Config,
        loaded: &SavedMap,
    ) -> Result<(), ConfigError> {
        self.fresh_stages = Stages::new(config, loaded, methods::build)?;
        self.config = config.clone();
        let found = SavedMap { memory: Default::default(), ..self.saved_map() };
        let is_new = |beacon: &Beacon| loaded.beacons.iter().all(|old| old.id != beacon.id);
        let has_mapped =
            found.beacons.iter().any(|it| it.state == crate::BeaconState::Verified && is_new(it));
        if self.tracker.now_s().is_finite() {
            self.restart();
        }
        // The calibration is not kept, since it made up for the wrong places.
        let map = if has_mapped { &found } else { loaded };
        self.tracker = Tracker::new(Stages::new(config, map, methods::build)?);
        Ok(())
    }

    fn restart(&mut self) {
        self.order = TimeOrder::new(self.config.timing.reorder_window_s);
        self.earlier_events = self.events();
        self.tracker = Tracker::new(self.fresh_stages.clone());
        self.poses.clear();
        self.next_pose_s = f64::NEG_INFINITY;
        self.counters.resets += 1;
    }

    /// Counts a message that could not be turned into a measurement.
    #[cfg(feature = "ros")]
    pub(crate) fn count_undecodable(&mut self) {
        self.counters.rejected.add(rejection::UNDECODABLE);
    }

    /// Solves the whole log. `None` unless this was made `for_smoothing` and has a pose.
    pub(crate) fn smooth(&mut self) -> Option<Smoothed> {
        self.flush();
        self.tracker.estimator_mut()?.smooth()?;
        self.tracker.lineage.is_smoothed = true;
        Some(Smoothed { estimate: self.estimate(), map: self.saved_map() })
    }

    /// Call `smooth` first.
    pub(crate) fn smoothed_poses(&self) -> impl Iterator<Item = Pose> {
        self.tracker
            .estimator()
            .into_iter()
            .flat_map(|it| it.smoothed_poses())
            .map(|pose| self.tracker.restore(pose))
    }
}

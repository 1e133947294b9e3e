//! Collects what the score and the report need while a log goes by, in bounded memory.

use std::collections::{BTreeMap, VecDeque};

use nalgebra::Vector3;

use super::path_fit::PathFit;
use super::score::Score;
use crate::config::{Config, Site, is_valid_id};
use crate::estimate::{BeaconState, Estimate, Pose};
use crate::log::Truth;
use crate::measurement::{Measurement, NodeId, Range};

/// On reaching these, half are dropped and the sampling slows to match.
const MAX_POSES: usize = 1600;
const MAX_RANGES: usize = 2400;
/// Sampled ranges that wait for the pose of their time.
const MAX_WAITING_RANGES: usize = 256;
/// A range further than this from any pose gets no residual.
const MAX_POSE_AGE_S: f64 = 1.0;
/// The map is looked at this often at first, and later whenever the flight has grown by the share.
/// A year then takes under 800 looks.
const SHORTEST_LOOK_S: f64 = 0.5;
const LOOK_GROWTH: f64 = 0.02;
/// This many verified beacons are a map.
const FIRST_MAP_BEACONS: usize = 3;
/// The flight has begun once the vehicle is this far from where it stood.
const TAKE_OFF_M: f64 = 0.1;

/// One beacon at one look at the map.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    pub time_s: f64,
    pub position_m: Vector3<f64>,
    /// The root of the covariance's trace.
    pub sigma_m: f64,
}

#[derive(Clone, Debug)]
pub(super) struct History {
    /// The last look at which it was still absent.
    appeared_s: f64,
    pub verified_since_s: Option<f64>,
    pub sightings: Vec<Sighting>,
}

impl History {
    pub(super) fn time_to_verified_s(&self) -> Option<f64> {
        self.verified_since_s.map(|since_s| since_s - self.appeared_s)
    }
}

pub(super) struct SampledRange {
    pub range: Range,
    /// Where the vehicle's end was, if it has one.
    pub tag_m: Vector3<f64>,
    /// It is kept while this is under the recorder's bar.
    lot: u64,
}

/// A finished flight: its score from every pose, and thinned series for plots.
pub(crate) struct Record<'a> {
    pub score: Score,
    pub estimate: Estimate,
    pub(super) site: &'a Site,
    pub(super) truth: &'a Truth,
    pub(super) poses: Vec<Pose>,
    pub(super) ranges: Vec<SampledRange>,
    pub(super) histories: BTreeMap<NodeId, History>,
}

/// Show it each measurement before the pipeline gets it, then each pose, then offer it the map.
pub(crate) struct Recorder<'a> {
    config: &'a Config,
    truth: &'a Truth,
    fit: PathFit,
    latest: Option<Pose>,
    poses: Vec<Pose>,
    poses_seen: usize,
    pose_stride: usize,
    ranges: Vec<SampledRange>,
    waiting_ranges: VecDeque<SampledRange>,
    range_lot: u64,
    range_bar: u64,
    histories: BTreeMap<NodeId, History>,
    last_look_s: Option<f64>,
    first_map_s: Option<f64>,
}

impl<'a> Recorder<'a> {
    pub(crate) fn new(config: &'a Config, truth: &'a Truth) -> Self {
        Self {
            config,
            truth,
            fit: PathFit::default(),
            latest: None,
            poses: Vec::new(),
            poses_seen: 0,
            pose_stride: 1,
            ranges: Vec::new(),
            waiting_ranges: VecDeque::new(),
            range_lot: 0,
            range_bar: u64::MAX,
            histories: BTreeMap::new(),
            last_look_s: None,
            first_map_s: None,
        }
    }

    pub(crate) fn measurement(&mut self, measurement: &Measurement) {
        let Measurement::Range(range) = measurement else { return };
        // Steps of the golden ratio: any fixed stride could fall in with the radios' polling order.
        self.range_lot = self.range_lot.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let believed_m = self.config.range.min_m..=self.config.range.max_m;
        if self.range_lot > self.range_bar
            || !believed_m.contains(&range.range_m)
            || !(is_valid_id(&range.from) && is_valid_id(&range.to))
        {
            return;
        }
        if self.waiting_ranges.len() == MAX_WAITING_RANGES {
            self.waiting_ranges.pop_front();
        }
        let sampled =
            SampledRange { range: range.clone(), tag_m: Vector3::zeros(), lot: self.range_lot };
        self.waiting_ranges.push_back(sampled);
    }

    /// A pose older than the last means that the pipeline started afresh, and so does the record.
    pub(crate) fn pose(&mut self, pose: &Pose) {
        if self.latest.as_ref().is_some_and(|latest| pose.time_s < latest.time_s) {
            *self = Self::new(self.config, self.truth);
        }
        self.fit.add(pose, &self.truth.path, self.config.site.planar);
        self.place_waiting_ranges(pose);
        self.latest = Some(*pose);
        if self.poses_seen.is_multiple_of(self.pose_stride) {
            self.poses.push(*pose);
        }
        self.poses_seen += 1;
        if self.poses.len() == MAX_POSES {
            self.poses = self.poses.iter().step_by(2).copied().collect();
            self.pose_stride *= 2;
        }
    }

    /// Calls `estimate` only when a look is due, which is seldom.
    pub(crate) fn map(&mut self, estimate: impl FnOnce() -> Estimate) {
        let (Some(first), Some(latest)) = (self.poses.first(), &self.latest) else { return };
        let period_s = SHORTEST_LOOK_S.max(LOOK_GROWTH * (latest.time_s - first.time_s));
        if self.last_look_s.is_none_or(|last_s| latest.time_s >= last_s + period_s) {
            self.look(&estimate());
        }
    }

    pub(crate) fn finish(mut self, estimate: Estimate) -> Record<'a> {
        self.look(&estimate);
        let mut score = Score::from_fit(&self.fit, &estimate.beacons, self.truth);
        for beacon in &mut score.beacons {
            let history = self.histories.get(&beacon.id);
            beacon.time_to_verified_s = history.and_then(History::time_to_verified_s);
        }
        let path = &self.truth.path;
        let aloft = path.iter().find(|it| (it.position_m - path[0].position_m).norm() > TAKE_OFF_M);
        score.time_to_first_map_s =
            self.first_map_s.zip(aloft).map(|(map_s, aloft)| (map_s - aloft.time_s).max(0.0));
        self.poses.extend(self.latest);
        let Self { config, truth, poses, ranges, histories, .. } = self;
        Record { score, estimate, site: &config.site, truth, poses, ranges, histories }
    }

    fn look(&mut self, estimate: &Estimate) {
        let Some(Pose { time_s, .. }) = self.latest else { return };
        let appeared_s = self.last_look_s.replace(time_s).unwrap_or(time_s);
        let verified = estimate.beacons.iter().filter(|it| it.state == BeaconState::Verified);
        if verified.count() >= FIRST_MAP_BEACONS {
            self.first_map_s.get_or_insert(time_s);
        }
        for beacon in estimate.beacons.iter().filter(|it| it.state != BeaconState::Anchor) {
            let unseen = History { appeared_s, verified_since_s: None, sightings: Vec::new() };
            let history = self.histories.entry(beacon.id.clone()).or_insert(unseen);
            history.verified_since_s = (beacon.state == BeaconState::Verified)
                .then_some(history.verified_since_s.unwrap_or(time_s));
            let sigma_m = beacon.covariance_m2.trace().sqrt();
            history.sightings.push(Sighting { time_s, position_m: beacon.position_m, sigma_m });
        }
    }

    fn place_waiting_ranges(&mut self, pose: &Pose) {
        for _ in 0..self.waiting_ranges.len() {
            let Some(mut sampled) = self.waiting_ranges.pop_front() else { break };
            let age_s = pose.time_s - sampled.range.time_s;
            if age_s < 0.0 {
                self.waiting_ranges.push_back(sampled);
            } else if age_s <= MAX_POSE_AGE_S && sampled.lot <= self.range_bar {
                let (tags_m, range) = (&self.config.site.tags_m, &sampled.range);
                let lever_arm_m = tags_m.get(&range.from).or_else(|| tags_m.get(&range.to));
                sampled.tag_m = pose.position_m - pose.velocity_m_s * age_s
                    + pose.orientation * lever_arm_m.copied().unwrap_or_default();
                self.ranges.push(sampled);
            }
        }
        if self.ranges.len() >= MAX_RANGES {
            self.range_bar /= 2;
            self.ranges.retain(|sampled| sampled.lot <= self.range_bar);
        }
    }
}

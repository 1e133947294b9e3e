//! Collects what the score and the report need while a log goes by, in bounded memory.

use std::collections::BTreeMap;

use super::history::History;
use super::path_fit::PathFit;
use super::radios::Radios;
use super::samples::Samples;
use super::score::Score;
use super::track::Track;
use crate::io::log::Truth;
use crate::types::config::Config;
use crate::types::estimate::{Beacon, BeaconState, Estimate, Pose};
use crate::types::measurement::{Measurement, NodeId, Range};

/// The map is looked at this often at first, and later whenever the flight has grown by the share.
/// A year then takes under 800 looks.
const SHORTEST_LOOK_S: f64 = 0.5;
const LOOK_GROWTH: f64 = 0.02;
/// This many verified beacons are a map.
const FIRST_MAP_BEACONS: usize = 3;
/// The flight has begun once the vehicle is this far from where it stood.
const TAKE_OFF_M: f64 = 0.1;
/// While a pose has a suspect, its full name is asked for this often.
const NAMING_PERIOD_S: f64 = 1.0;
const MAX_NAMED_SUSPECTS: usize = 64;

/// A finished flight: its score from every pose, and thinned series for plots.
pub(crate) struct Record<'a> {
    pub score: Score,
    pub estimate: Estimate,
    pub(super) config: &'a Config,
    pub(super) truth: &'a Truth,
    pub(super) track: Track,
    pub(super) smoothed: Option<(Track, Vec<Beacon>)>,
    pub(super) radios: Radios,
    pub(super) samples: Samples,
    pub(super) histories: BTreeMap<NodeId, History>,
    /// The names of `Status::suspects`, each with the time at which it was first given.
    pub(super) suspects_s: BTreeMap<String, f64>,
}

/// Show it each measurement before the pipeline gets it, then each pose, then offer it the map.
pub(crate) struct Recorder<'a> {
    record: Record<'a>,
    fit: PathFit,
    last_look_s: Option<f64>,
    first_map_s: Option<f64>,
    has_suspect: bool,
    next_naming_s: f64,
}

impl<'a> Recorder<'a> {
    pub(crate) fn new(config: &'a Config, truth: &'a Truth) -> Self {
        let record = Record {
            score: Score::default(),
            estimate: Estimate::default(),
            config,
            truth,
            track: Track::default(),
            smoothed: None,
            radios: Radios::default(),
            samples: Samples::default(),
            histories: BTreeMap::new(),
            suspects_s: BTreeMap::new(),
        };
        Self {
            record,
            fit: PathFit::default(),
            last_look_s: None,
            first_map_s: None,
            has_suspect: false,
            next_naming_s: f64::NEG_INFINITY,
        }
    }

    pub(crate) fn measurement(&mut self, measurement: &Measurement) {
        let Record { radios, samples, config, .. } = &mut self.record;
        match measurement {
            Measurement::Range(range) => radios.receive(range, config),
            Measurement::Difference(_) => radios.receive_difference(),
            _ => {}
        }
        samples.add(measurement);
    }

    /// Takes what `Pipeline::take_range_fates` gives. Only the page needs it.
    pub(crate) fn range_fate(&mut self, range: &Range, rejection: Option<&'static str>) {
        self.record.radios.add(range, rejection, &self.record.config.site);
    }

    /// A pose older than the last means that the pipeline started afresh, and so does the record.
    pub(crate) fn pose(&mut self, pose: &Pose) {
        let Record { config, truth, .. } = self.record;
        if self.now_s().is_some_and(|now_s| pose.time_s < now_s) {
            *self = Self::new(config, truth);
        }
        self.fit.add(pose, &truth.path, config.site.planar);
        self.record.track.add(pose);
        self.record.radios.advance(pose.time_s);
        self.has_suspect = pose.integrity.suspect.is_some();
    }

    /// Calls `estimate` only when a look is due, which is seldom.
    pub(crate) fn map(&mut self, estimate: impl FnOnce() -> Estimate) {
        let Some((first, now_s)) = self.record.track.fixes.first().zip(self.now_s()) else {
            return;
        };
        let period_s = SHORTEST_LOOK_S.max(LOOK_GROWTH * (now_s - first.time_s));
        if self.last_look_s.is_none_or(|last_s| now_s >= last_s + period_s) {
            self.look(&estimate());
        }
    }

    /// Calls `names` now and then while the poses have a suspect, since a pose names no radio.
    pub(crate) fn suspects(&mut self, names: impl FnOnce() -> Vec<String>) {
        let is_due = |now_s: &f64| self.has_suspect && *now_s >= self.next_naming_s;
        let Some(now_s) = self.now_s().filter(is_due) else { return };
        self.next_naming_s = now_s + NAMING_PERIOD_S;
        for name in names() {
            if self.record.suspects_s.len() < MAX_NAMED_SUSPECTS {
                self.record.suspects_s.entry(name).or_insert(now_s);
            }
        }
    }

    pub(crate) fn smoothed(&mut self, poses: impl Iterator<Item = Pose>, map: &[Beacon]) {
        let mut track = Track::default();
        poses.for_each(|pose| track.add(&pose));
        self.record.smoothed = Some((track, map.to_vec()));
    }

    pub(crate) fn finish(mut self, estimate: Estimate) -> Record<'a> {
        self.look(&estimate);
        let Record { truth, histories, .. } = &self.record;
        let mut score = Score::from_fit(&self.fit, &estimate.beacons, truth);
        for beacon in &mut score.beacons {
            beacon.time_to_verified_s =
                histories.get(&beacon.id).and_then(History::time_to_verified_s);
        }
        let path = &truth.path;
        let aloft = path.iter().find(|it| (it.position_m - path[0].position_m).norm() > TAKE_OFF_M);
        score.time_to_first_map_s =
            self.first_map_s.zip(aloft).map(|(map_s, aloft)| (map_s - aloft.time_s).max(0.0));
        Record { score, estimate, ..self.record }
    }

    fn now_s(&self) -> Option<f64> {
        self.record.track.latest.as_ref().map(|fix| fix.time_s)
    }

    fn look(&mut self, estimate: &Estimate) {
        let Some(time_s) = self.now_s() else { return };
        let appeared_s = self.last_look_s.replace(time_s).unwrap_or(time_s);
        let verified = estimate.beacons.iter().filter(|it| it.state == BeaconState::Verified);
        if verified.count() >= FIRST_MAP_BEACONS {
            self.first_map_s.get_or_insert(time_s);
        }
        let histories = &mut self.record.histories;
        let mapped = estimate.beacons.iter().filter(|it| it.state != BeaconState::Anchor);
        let sharers = mapped.clone().count().max(histories.len());
        for beacon in mapped {
            let history = histories.entry(beacon.id.clone()).or_insert(History::new(appeared_s));
            history.add(time_s, beacon, sharers);
        }
    }
}

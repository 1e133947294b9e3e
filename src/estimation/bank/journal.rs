//! The latest inputs, kept so that the flight can be run again without one of them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use nalgebra::Vector3;

use super::consistency::OdometryConsistency;
use crate::estimation::models::{Observation, Origin};
use crate::types::estimator::{Coordinate, Node, OdometryStep, Ranging, Setup, Source};
use crate::types::integrity::Suspect;
use crate::types::measurement::{Altitude, Imu};

const MAX_SPAN_S: f64 = 120.0;
const MAX_ENTRIES: usize = 40_000;
/// Errors last about this long, so an origin's readings within it count as one.
const EPOCH_S: f64 = 1.0;
/// An input that has not been heard for this long is silent.
const SILENCE_S: f64 = 3.0;
/// The bank's lengths suit ranges of up to this, and grow in proportion beyond it.
const HALL_M: f64 = 25.0;

/// A `Ranging` that borrows nothing.
#[derive(Clone, Copy, Debug)]
pub(super) struct KeptRange {
    time_s: f64,
    observation: Observation,
    range_m: f64,
    variance_m2: f64,
    stated_m2: f64,
    late_m2: f64,
}

#[derive(Clone, Debug)]
pub(super) enum Reading {
    /// Boxed, since it would double the size of every entry.
    Odometry(Box<OdometryStep>),
    Altitude(Altitude),
    Imu(Imu),
    Range(KeptRange),
    Coordinate(Coordinate),
}

/// A reading, with what every hypothesis makes of it alike.
#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub reading: Reading,
    /// The part of an independent reading that it counts as.
    pub share: f32,
    /// What it costs to believe the odometry, and whether the ranges contradict that as a whole.
    pub consistency_cost: f32,
    pub is_inconsistent: bool,
    pub ends_epoch: bool,
}

impl Reading {
    pub(super) fn input(&self) -> Suspect {
        match self {
            Self::Odometry(_) => Suspect::Odometry,
            Self::Altitude(_) => Suspect::Altimeter,
            Self::Imu(_) => Suspect::Imu,
            Self::Range(_) => Suspect::Ranges,
            Self::Coordinate(_) => Suspect::Gnss,
        }
    }

    fn origins(&self) -> impl Iterator<Item = Origin> + use<> {
        let observation = match self {
            Self::Altitude(_) => Some(Observation::Altitude),
            Self::Range(range) => Some(range.observation),
            Self::Coordinate(it) => Some(Observation::Fix { antenna: 0, axis: it.axis }),
            _ => None,
        };
        observation.into_iter().flat_map(Observation::origins)
    }

    pub(super) fn time_s(&self) -> f64 {
        match self {
            Self::Odometry(step) => step.time_s,
            Self::Altitude(altitude) => altitude.time_s,
            Self::Imu(reading) => reading.time_s,
            Self::Range(range) => range.time_s,
            Self::Coordinate(coordinate) => coordinate.time_s,
        }
    }
}

/// Entries are numbered from the start of the flight.
pub(super) struct Journal {
    entries: VecDeque<Entry>,
    dropped: usize,
    /// By index, once known.
    nodes: Vec<Option<Node>>,
    tags_m: Vec<Vector3<f64>>,
    now_s: f64,
    /// When each input and each origin was last heard.
    inputs_s: BTreeMap<Suspect, f64>,
    origins_s: BTreeMap<Origin, f64>,
    consistency: OdometryConsistency,
    typical_range_m: f64,
    /// When the ranges last came back after a silence.
    resumed_s: f64,
    /// When the radio last gave a difference.
    difference_s: f64,
}

impl Journal {
    pub(super) fn new(setup: &Setup) -> Self {
        let nodes = setup.nodes.iter().cloned().map(Some).collect();
        Self {
            entries: VecDeque::new(),
            dropped: 0,
            nodes,
            tags_m: setup.tags_m.to_vec(),
            now_s: setup.start.time_s,
            inputs_s: BTreeMap::new(),
            origins_s: BTreeMap::new(),
            consistency: OdometryConsistency::default(),
            typical_range_m: 0.0,
            resumed_s: f64::MIN,
            difference_s: f64::MIN,
        }
    }

    pub(super) fn now_s(&self) -> f64 {
        self.now_s
    }

    pub(super) fn is_heard(&self, input: Suspect) -> bool {
        self.inputs_s.get(&input).is_some_and(|it| self.now_s - it < SILENCE_S)
    }

    /// Whether the vehicle has a sensor that tells left from right, even if that is silent now.
    pub(super) fn has_handed_input(&self, excluded: Option<Suspect>) -> bool {
        [Suspect::Odometry, Suspect::Imu]
            .iter()
            .any(|it| self.inputs_s.contains_key(it) && Some(*it) != excluded)
    }

    pub(super) fn has_heard(&self, node: usize) -> bool {
        self.origins_s.contains_key(&Origin::Link(node))
    }

    /// Fixes stop under every roof, which is no fault.
    pub(super) fn has_silent_input(&self) -> bool {
        self.inputs_s.keys().any(|it| *it != Suspect::Gnss && !self.is_heard(*it))
    }

    /// How many nodes are in reach of the vehicle, placed or not.
    pub(super) fn links_heard(&self) -> usize {
        let links = self.origins_s.iter().filter(|it| it.0.node().is_some());
        links.filter(|it| self.now_s - it.1 < SILENCE_S).count()
    }

    pub(super) fn hears_differences(&self) -> bool {
        self.now_s - self.difference_s < SILENCE_S
    }

    /// Whether the ranges have come without gaps, so that they could carry the pose alone.
    pub(super) fn has_steady_ranges(&self) -> bool {
        self.now_s - self.resumed_s > MAX_SPAN_S / 2.0
    }

    pub(super) fn is_odometry_inconsistent(&self) -> bool {
        self.consistency.is_violated()
    }

    pub(super) fn typical_range_m(&self) -> f64 {
        self.typical_range_m
    }

    /// The factor by which the site is larger than a hall, and at least one.
    pub(super) fn site_scale(&self) -> f64 {
        (self.typical_range_m / HALL_M).max(1.0)
    }

    pub(super) fn numbers(&self) -> Range<usize> {
        self.dropped..self.dropped + self.entries.len()
    }

    pub(super) fn entry(&self, number: usize) -> &Entry {
        &self.entries[number - self.dropped]
    }

    /// The first entry from about this time on.
    pub(super) fn number_at(&self, time_s: f64) -> usize {
        self.dropped + self.entries.partition_point(|entry| entry.reading.time_s() < time_s)
    }

    pub(super) fn push(&mut self, reading: Reading) {
        if let Reading::Odometry(step) = &reading {
            self.consistency.odometry(step);
        }
        let before_s = self.now_s;
        self.now_s = before_s.max(reading.time_s());
        if reading.origins().next().is_some() || reading.input() != Suspect::Ranges {
            let last_s = self.inputs_s.insert(reading.input(), self.now_s);
            if reading.input() == Suspect::Ranges
                && last_s.is_some_and(|it| self.now_s - it > SILENCE_S)
            {
                self.resumed_s = self.now_s;
            }
        }
        let since_s =
            |origin| self.now_s - self.origins_s.insert(origin, self.now_s).unwrap_or(self.now_s);
        let unheard_s: f64 = reading.origins().map(since_s).sum();
        // A ring comes to touch all of its room, so that must not double.
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(self.entries.len() / 8 + 1024);
        }
        self.entries.push_back(Entry {
            reading,
            share: (unheard_s / EPOCH_S).min(1.0) as f32,
            consistency_cost: 0.0,
            is_inconsistent: self.consistency.is_violated(),
            ends_epoch: (self.now_s / EPOCH_S).floor() > (before_s / EPOCH_S).floor(),
        });
    }

    /// `noise_m2` is what the range is taken to have.
    pub(super) fn push_range(&mut self, ranging: &Ranging, noise_m2: f64) {
        let reading = self.keep(ranging);
        let is_of_vehicle = reading.origins().next().is_some();
        ranging.reference.inspect(|_| self.difference_s = ranging.time_s);
        self.push(reading);
        if let Some(entry) = self.entries.back_mut().filter(|_| is_of_vehicle) {
            entry.consistency_cost = self.consistency.cost(ranging, noise_m2) as f32;
            // It rises by steps, so that no outlier moves it far.
            let range_m = ranging.range_m.abs().min(10.0 * self.typical_range_m + 10.0);
            self.typical_range_m += 0.05 * (range_m - self.typical_range_m);
        }
    }

    /// Drops the oldest entries while it is overfull, but none from this number on.
    pub(super) fn trim(&mut self, needed: usize) {
        while self.dropped < needed
            && let Some(oldest) = self.entries.front().filter(|_| self.entries.len() > 1)
            && (self.entries.len() > MAX_ENTRIES
                || self.now_s - oldest.reading.time_s() > MAX_SPAN_S)
        {
            self.entries.pop_front();
            self.dropped += 1;
        }
    }

    fn keep(&mut self, ranging: &Ranging) -> Reading {
        let from = match ranging.from {
            Source::Node(node) => Some(node),
            Source::Tag { .. } => None,
        };
        for node in from.into_iter().chain(ranging.reference).chain([ranging.to]) {
            self.nodes.resize(self.nodes.len().max(node.index + 1), None);
            self.nodes[node.index].get_or_insert_with(|| node.clone());
        }
        let Ranging { time_s, range_m, variance_m2, stated_m2, late_m2, .. } = *ranging;
        Reading::Range(KeptRange {
            time_s,
            observation: Observation::of(ranging),
            range_m,
            variance_m2,
            stated_m2,
            late_m2,
        })
    }

    fn node(&self, index: usize) -> Option<&Node> {
        self.nodes.get(index)?.as_ref()
    }

    pub(super) fn ranging(&self, kept: &KeptRange) -> Option<Ranging<'_>> {
        let KeptRange { time_s, observation, range_m, variance_m2, stated_m2, late_m2 } = *kept;
        let [first, to] = observation.ends().map(|it| self.node(it?));
        let (from, reference) = match observation.tag() {
            Some(index) => (Source::Tag { index, lever_arm_m: self.tags_m[index] }, first),
            None => (Source::Node(first?), None),
        };
        Some(Ranging { time_s, from, to: to?, reference, range_m, variance_m2, stated_m2, late_m2 })
    }
}

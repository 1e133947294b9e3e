//! The latest inputs, kept so that the flight can be run again without one of them.

use std::collections::VecDeque;
use std::ops::Range;

use nalgebra::Vector3;

use crate::estimator::{Node, OdometryStep, Radio, Ranging, Setup, Source};
use crate::measurement::{Altitude, Imu};

const MAX_SPAN_S: f64 = 120.0;
const MAX_ENTRIES: usize = 40_000;

/// A `Ranging` that borrows nothing.
#[derive(Clone, Copy, Debug)]
pub(super) struct KeptRange {
    pub time_s: f64,
    pub ends: (Radio, usize),
    pub range_m: f64,
    variance_m2: f64,
    pub stated_m2: f64,
    late_m2: f64,
}

#[derive(Clone, Debug)]
pub(super) enum Entry {
    /// Boxed, since it would double the size of every entry.
    Odometry(Box<OdometryStep>),
    Altitude(Altitude),
    Imu(Imu),
    Range(KeptRange),
}

impl Entry {
    pub(super) fn time_s(&self) -> f64 {
        match self {
            Self::Odometry(step) => step.time_s,
            Self::Altitude(altitude) => altitude.time_s,
            Self::Imu(reading) => reading.time_s,
            Self::Range(range) => range.time_s,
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
}

impl Journal {
    pub(super) fn new(setup: &Setup) -> Self {
        let nodes = setup.nodes.iter().cloned().map(Some).collect();
        Self { entries: VecDeque::new(), dropped: 0, nodes, tags_m: setup.tags_m.to_vec() }
    }

    pub(super) fn numbers(&self) -> Range<usize> {
        self.dropped..self.dropped + self.entries.len()
    }

    pub(super) fn entry(&self, number: usize) -> &Entry {
        &self.entries[number - self.dropped]
    }

    /// The first entry from about this time on.
    pub(super) fn number_at(&self, time_s: f64) -> usize {
        self.dropped + self.entries.partition_point(|entry| entry.time_s() < time_s)
    }

    pub(super) fn push(&mut self, entry: Entry) {
        // A ring comes to touch all of its room, so that must not double.
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(self.entries.len() / 8 + 1024);
        }
        self.entries.push_back(entry);
    }

    pub(super) fn is_overfull(&self) -> bool {
        let ends = self.entries.front().zip(self.entries.back());
        self.entries.len() > MAX_ENTRIES
            || ends.is_some_and(|(first, last)| last.time_s() - first.time_s() > MAX_SPAN_S)
    }

    pub(super) fn drop_oldest(&mut self) {
        self.dropped += usize::from(self.entries.pop_front().is_some());
    }

    pub(super) fn keep(&mut self, ranging: &Ranging) -> Entry {
        let from = match ranging.from {
            Source::Node(node) => Some(node),
            Source::Tag { .. } => None,
        };
        for node in from.into_iter().chain([ranging.to]) {
            self.nodes.resize(self.nodes.len().max(node.index + 1), None);
            self.nodes[node.index].get_or_insert_with(|| node.clone());
        }
        let Ranging { time_s, range_m, variance_m2, stated_m2, late_m2, .. } = *ranging;
        Entry::Range(KeptRange {
            time_s,
            ends: ranging.ends(),
            range_m,
            variance_m2,
            stated_m2,
            late_m2,
        })
    }

    pub(super) fn node(&self, index: usize) -> Option<&Node> {
        self.nodes.get(index)?.as_ref()
    }

    pub(super) fn ranging(&self, kept: &KeptRange) -> Option<Ranging<'_>> {
        let KeptRange { time_s, ends, range_m, variance_m2, stated_m2, late_m2 } = *kept;
        let from = match ends.0 {
            Radio::Tag(index) => Source::Tag { index, lever_arm_m: self.tags_m[index] },
            Radio::Node(index) => Source::Node(self.node(index)?),
        };
        Some(Ranging {
            time_s,
            from,
            to: self.node(ends.1)?,
            range_m,
            variance_m2,
            stated_m2,
            late_m2,
        })
    }
}

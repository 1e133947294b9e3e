//! Which nodes the filter holds on a wide site, and what is known of the others meanwhile.

use nalgebra::{Matrix3, Vector3};

use super::Smoother;
use crate::estimation::models::Priors;
use crate::estimation::state::{Key, Layout};
use crate::estimation::window::Covariances;
use crate::types::estimate::Uncertain;

/// With more nodes than this, the site is wide, and the filter holds only some of them.
pub(super) const DENSE_NODES: usize = 64;
/// It then holds those in the active set up to the second number, and those ahead up to the first.
const HELD_NODES: [usize; 2] = [32, 80];
/// Between solves it takes in this many more.
const MAX_GUESTS: usize = 24;
/// A guest comes without the error that it shares with the vehicle and the other guests.
const GUEST_WIDENING: f64 = 4.0;

/// A node's uncertainty, as of the last solve that found it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Record {
    pub place_m2: Matrix3<f64>,
    pub offset_m2: f64,
    /// Of its place as seen from the vehicle, when that was least.
    pub local_m2: Option<Matrix3<f64>>,
    /// How its place follows each of `Priors::WATCHED`.
    pub slopes_m: [Vector3<f64>; Priors::WATCHED.len()],
}

impl Record {
    fn of(node: usize, covariance: Covariances) -> Self {
        let (place, offset) = (Key::Node(node), Key::NodeOffset(node));
        let slope_m = |key| {
            covariance(place, key).column(0) / covariance(key, key).m11.max(f64::MIN_POSITIVE)
        };
        Self {
            place_m2: covariance(place, place),
            offset_m2: covariance(offset, offset).m11,
            local_m2: None,
            slopes_m: Priors::WATCHED.map(slope_m),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct ActiveSet {
    /// Once the window is cut into submaps, it stays so.
    pub is_wide: bool,
    /// By node.
    records: Vec<Option<Record>>,
    heard_s: Vec<f64>,
    /// In the filter since the last solve, with a rough covariance.
    guests: Vec<usize>,
    chosen_s: f64,
    /// Those that name the frame are always held.
    pinned: Vec<usize>,
}

impl ActiveSet {
    pub(super) fn hear(&mut self, node: usize, time_s: f64) {
        self.heard_s.resize(self.heard_s.len().max(node + 1), f64::MIN);
        self.heard_s[node] = time_s;
    }

    pub(super) fn record(&self, node: usize) -> Option<&Record> {
        self.records.get(node)?.as_ref()
    }

    /// Of the node that was heard last.
    pub(super) fn latest_m2(&self) -> Matrix3<f64> {
        let known = self
            .heard_s
            .iter()
            .zip(&self.records)
            .filter_map(|(time_s, it)| Some((time_s, it.as_ref()?)));
        known.max_by(|a, b| a.0.total_cmp(b.0)).map(|it| it.1.place_m2).unwrap_or_default()
    }

    pub(super) fn set_record(&mut self, node: usize, record: Option<Record>) {
        self.records.resize(self.records.len().max(node + 1), None);
        self.records[node] = record;
    }

    pub(super) fn note(&mut self, node: usize, covariance: Covariances) {
        let local_m2 = self.record(node).and_then(|it| it.local_m2);
        self.set_record(node, Some(Record { local_m2, ..Record::of(node, covariance) }));
    }
}

impl Smoother {
    /// Whether a solve or the settings have given this node its place.
    pub(in crate::estimation::slam) fn holds(&self, node: usize) -> bool {
        self.ekf().layout.has(Key::Node(node))
            || (self.weights.placement(node))
                .is_some_and(|it| it.is_anchor || self.active_set.record(node).is_some())
    }

    /// What stands in for the filter's covariance of a node's key.
    fn record_of(&self, key: Key) -> Option<&Record> {
        let is_left_out =
            |node: &usize| !self.ekf().layout.has(key) || self.active_set.guests.contains(node);
        self.active_set.record(key.node().filter(is_left_out)?)
    }

    pub(in crate::estimation::slam) fn covariance(&self, key: Key) -> Matrix3<f64> {
        match (self.record_of(key), key) {
            (Some(record), Key::Node(_)) => record.place_m2,
            (Some(record), _) => Matrix3::from_diagonal(&(Vector3::x() * record.offset_m2)),
            (None, _) => self.ekf().covariance(key),
        }
    }

    /// The least covariance that a node has had as seen from the vehicle. `None` on a small site.
    pub(in crate::estimation::slam) fn local_m2(&self, node: usize) -> Option<Matrix3<f64>> {
        self.active_set.record(node)?.local_m2
    }

    pub(in crate::estimation::slam) fn node_offset_m(&self, node: usize) -> Option<Uncertain> {
        let key = Key::NodeOffset(node);
        let sigma = self.covariance(key).m11.sqrt();
        (sigma > 0.0).then(|| Uncertain { value: self.ekf().values.get(key).x, sigma })
    }

    /// How a position follows one of `Priors::WATCHED`.
    pub(super) fn slope_m(&self, of: Key, by: Key) -> Vector3<f64> {
        match self.record_of(of).zip(Priors::WATCHED.iter().position(|it| *it == by)) {
            Some((record, index)) => record.slopes_m[index],
            None => self.ekf().covariance_between(of, by).column(0) / self.ekf().covariance(by).m11,
        }
    }

    pub(in crate::estimation::slam) fn pin(&mut self, nodes: impl Iterator<Item = usize>) {
        self.active_set.pinned = nodes.collect();
    }

    /// Whether the filter can take a range to this node as it stands.
    pub(super) fn is_in_filter(&self, node: usize) -> bool {
        self.ekf().layout.has(Key::Node(node))
            || self.weights.placement(node).is_some_and(|it| it.is_anchor)
    }

    pub(super) fn is_solved_in_filter(&self, node: usize) -> bool {
        self.is_in_filter(node) && !self.active_set.guests.contains(&node)
    }

    /// Takes a node that was out of the active set back into the filter, if there is room.
    pub(super) fn admit(&mut self, node: usize) {
        let record =
            self.active_set.record(node).filter(|_| self.holds(node) && !self.is_in_filter(node));
        if let Some(record) = record.filter(|_| self.active_set.guests.len() < MAX_GUESTS) {
            self.navigator.ekf.add(Key::Node(node), &(record.place_m2 * GUEST_WIDENING));
            self.active_set.guests.push(node);
        }
    }

    /// Makes room for others, where no solve will.
    pub(super) fn dismiss_guests(&mut self) {
        self.active_set
            .guests
            .drain(..)
            .for_each(|node| self.navigator.ekf.remove(Key::Node(node)));
    }

    /// The vehicle, its calibration, and these nodes.
    pub(super) fn layout_with(&self, nodes: impl Iterator<Item = usize>) -> Layout {
        let (present, priors) = (&self.ekf().layout, &self.navigator.priors);
        let calibration = present.constants().iter().map(|it| it.0).filter(|key| {
            priors.of(*key).is_some() && !(self.active_set.is_wide && key.node().is_some())
        });
        let of_nodes =
            nodes.filter_map(|node| Some(self.weights.placement(node)?.keys(node, priors)));
        let mut layout = present.vehicle();
        for key in calibration.chain(of_nodes.flatten()) {
            if !layout.has(key) {
                layout.push(key);
            }
        }
        layout
    }

    /// The nodes for the filter to hold until the solve after the next, which is `period_s` away.
    pub(super) fn choose_nodes(&mut self, period_s: f64) -> Vec<usize> {
        let now_s = self.now_s();
        let since_s =
            std::mem::replace(&mut self.active_set.chosen_s, now_s).min(self.window.open_since_s());
        let (ActiveSet { heard_s, pinned, .. }, values) = (&self.active_set, &self.ekf().values);
        let ahead_m = values.get(Key::Position) + values.get(Key::Velocity) * period_s / 2.0;
        let rank = |node: usize| {
            let is_heard = heard_s.get(node).is_some_and(|it| *it >= since_s);
            let is_wanted = is_heard || !self.weights.placement(node)?.is_anchor;
            let apart_m = (self.window.values.get(Key::Node(node)) - ahead_m).norm();
            let urgency = if pinned.contains(&node) { 0 } else { 2 - u8::from(is_heard) };
            (is_wanted && self.weights.placement(node).is_some())
                .then_some((urgency, apart_m, node))
        };
        let mut ranked: Vec<_> = (0..self.weights.placements.len()).filter_map(rank).collect();
        ranked.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let heard = ranked.iter().filter(|it| it.0 < 2).count();
        ranked.truncate((heard + HELD_NODES[0] / 2).clamp(HELD_NODES[0], HELD_NODES[1]));
        ranked.into_iter().map(|it| it.2).collect()
    }

    /// The filter is fresh from a solve, so what it holds is worth keeping for when it no longer does.
    pub(super) fn note_filter(&mut self) {
        let ekf = &self.navigator.ekf;
        for node in ekf.layout.constants().iter().filter_map(|it| it.0.node()) {
            self.active_set.note(node, &|first, second| ekf.covariance_between(first, second));
            let local_m2 = self.relative_m2(node);
            if let Some(record) = &mut self.active_set.records[node] {
                record.local_m2 =
                    record.local_m2.filter(|it| it.trace() < local_m2.trace()).or(Some(local_m2));
            }
        }
        self.active_set.guests.clear();
    }
}

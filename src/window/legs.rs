//! A long or wide flight is cut into legs, each of which hears only the nodes near it.
//!
//! A leg's `Summary` stands for it in a solve, and is made again only when it has gone stale. When the
//! window is full, the oldest legs lose their readings, and their summaries join the past.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use nalgebra::Vector3;

use super::store::{Knot, Window};
use super::summary::{Summary, Unknown};
use crate::math::rotation::turn_about_z;
use crate::state::{Core, CoreExt, Key};

/// Longer legs hear more nodes, and shorter ones have more junctions.
const LEG_KNOTS: [usize; 2] = [12, 100];
/// A leg that hears many nodes goes on until it has this many readings of each, or its summary would be
/// far larger than they are.
const MANY_NODES: usize = 64;
const READINGS_PER_NODE: usize = 10;
/// The open leg keeps at least this many, so that its readings have been judged by a solve.
const OPEN_KNOTS: usize = 3;
/// The variance of an interval with no slack, roughly, in square metres or radians.
const USUAL_GIVE: f64 = 1e-3;

#[derive(Clone, Debug)]
pub(super) struct Leg {
    /// Its last knot, which is the next one's first.
    end: usize,
    /// The last leg may have been cut short, and is then cut again.
    is_short: bool,
    /// Those that the vehicle heard, ascending.
    pub nodes: Vec<usize>,
    pub summary: Option<Arc<Summary>>,
    pub is_stale: bool,
}

impl Window {
    /// The knots at both ends of a leg. The open one is the last, and reaches to the newest knot.
    pub(super) fn knots_of(&self, leg: usize) -> Range<usize> {
        self.first_knot(leg)..self.first_knot(leg + 1)
    }

    /// After the open leg comes the newest knot.
    fn first_knot(&self, leg: usize) -> usize {
        leg.checked_sub(1)
            .map_or(0, |before| self.legs.get(before).map_or(self.knots.len() - 1, |it| it.end))
    }

    pub(super) fn open_knot(&self) -> usize {
        self.first_knot(self.legs.len())
    }

    pub(super) fn open_junction(&self) -> usize {
        self.first_junction + self.legs.len()
    }

    pub(crate) fn open_since_s(&self) -> f64 {
        self.knots[self.open_knot()].at.time_s
    }

    /// The nodes that the vehicle heard between two knots.
    pub(super) fn heard(&self, knots: Range<usize>) -> Vec<usize> {
        let numbers = self.knots[knots.start].next_reading..self.knots[knots.end].next_reading;
        let readings = numbers.filter_map(|number| self.reading(number));
        let mut nodes: Vec<usize> =
            readings.filter_map(|it| Some(it.observation.link()?.1)).collect();
        nodes.sort_unstable();
        nodes.dedup();
        nodes.shrink_to_fit();
        nodes
    }

    /// The numbers of the readings, in those legs that may hold a range to this node.
    pub(crate) fn numbers_of(&self, node: usize) -> Vec<Range<usize>> {
        let first = |leg: usize| self.knots[self.first_knot(leg)].next_reading;
        let closed =
            (0..self.legs.len()).filter(|leg| self.legs[*leg].nodes.binary_search(&node).is_ok());
        closed
            .map(|leg| first(leg)..first(leg + 1))
            .chain(std::iter::once(first(self.legs.len())..self.numbers().end))
            .collect()
    }

    /// A leg's share of a bound on a node. All shares add up to little more than one, however many legs hear it.
    pub(super) fn share_of_bound(&self, leg: usize, node: usize) -> f64 {
        if leg == self.legs.len() {
            return 1.0;
        }
        let earlier = self.legs.range(..leg).filter(|it| it.nodes.binary_search(&node).is_ok());
        let is_retired = self.past.iter().any(|it| it.has(Unknown::Constant(Key::Node(node))));
        f64::from(!is_retired) / (1.0 + earlier.count() as f64).powi(2)
    }

    /// How many legs came this near to a place, and heard other nodes but not this one.
    pub(crate) fn silent_passes(&self, node: usize, place_m: Vector3<f64>, reach_m: f64) -> usize {
        let is_silent_pass = |(index, leg): &(usize, &Leg)| {
            let middle_m =
                self.knots[self.first_knot(*index).midpoint(leg.end)].core.vector(Key::Position);
            (middle_m - place_m).norm() < reach_m
                && !leg.nodes.is_empty()
                && leg.nodes.binary_search(&node).is_err()
        };
        self.legs.iter().enumerate().filter(is_silent_pass).count()
    }

    /// Cuts all but the newest knots into legs. Returns those that are new.
    pub(crate) fn close_legs(&mut self) -> Range<usize> {
        if self.legs.back().is_some_and(|leg| leg.is_short) {
            self.legs.pop_back();
        }
        let (first_new, limit) = (self.legs.len(), self.knots.len().saturating_sub(OPEN_KNOTS + 1));
        while self.open_knot() < limit {
            let (start, [least, most]) = (self.open_knot(), LEG_KNOTS);
            let leg = |end: usize| {
                let nodes = self.heard(start..end.min(limit));
                let readings =
                    self.knots[end.min(limit)].next_reading - self.knots[start].next_reading;
                let is_rich =
                    nodes.len() <= MANY_NODES || readings >= READINGS_PER_NODE * nodes.len();
                let leg = Leg {
                    end: end.min(limit),
                    is_short: end > limit,
                    nodes,
                    summary: None,
                    is_stale: true,
                };
                (is_rich || end >= limit || end + least > start + most).then_some(leg)
            };
            let leg = (start + least..).step_by(least).find_map(leg);
            self.legs.extend(leg);
        }
        first_new..self.legs.len()
    }

    /// For a change to the path or the readings from this time on.
    pub(crate) fn reopen_legs(&mut self, time_s: f64) {
        let knot = self.knots.partition_point(|knot| knot.at.time_s < time_s).saturating_sub(1);
        self.legs.truncate(self.legs.partition_point(|leg| leg.end <= knot));
    }

    /// For a change to a node's place or to its readings. With none, for a change to every reading.
    pub(crate) fn spoil_legs(&mut self, node: Option<usize>) {
        for leg in &mut self.legs {
            leg.is_stale |= node.is_none_or(|node| leg.nodes.binary_search(&node).is_ok());
        }
    }

    /// Frees the summaries that can be made again.
    pub(crate) fn lighten(&mut self) {
        self.legs.iter_mut().for_each(|leg| (leg.summary, leg.is_stale) = (None, true));
    }

    /// Keeps what a key said of the others before the window, and drops what was known of itself.
    pub(crate) fn forget(&mut self, key: Key) {
        for summary in self.past.iter_mut().filter(|it| it.has(Unknown::Constant(key))) {
            *summary = Arc::new(summary.without(|it| it == Unknown::Constant(key)));
        }
    }

    fn junction(&self, number: usize) -> Core {
        match number.checked_sub(self.first_junction) {
            Some(leg) => self.knots[self.first_knot(leg)].core,
            None => self.past_junctions.get(&number).copied().unwrap_or_default(),
        }
    }

    pub(super) fn value(&self, unknown: Unknown) -> Vector3<f64> {
        match unknown {
            Unknown::Constant(key) => self.values.get(key),
            Unknown::Junction(number, key) => self.junction(number).value(key),
            Unknown::Causes => Vector3::zeros(),
        }
    }

    /// Moves the junctions by their steps, and the closed legs with them. The open leg has had its own
    /// step, which is the one for its junction.
    pub(super) fn carry_legs(&mut self, steps: &HashMap<usize, Core>) {
        let step = |number: usize| steps.get(&number).copied().unwrap_or_default();
        self.past_junctions.iter_mut().for_each(|(number, core)| *core += step(*number));
        for leg in 0..self.legs.len() {
            let steps = [leg, leg + 1].map(|it| step(self.first_junction + it));
            let (knots, mut ends) =
                (self.knots_of(leg), [leg, leg + 1].map(|it| self.knots[self.first_knot(it)].core));
            if leg + 1 == self.legs.len() {
                ends[1] -= steps[1];
            }
            // Each interval takes up the difference between the steps as far as it is loose.
            let give =
                |knot: &Knot| 1.0 + (knot.slack.position_m2 + knot.slack.heading_rad2) / USUAL_GIVE;
            let whole: f64 = self.knots.range(knots.start + 1..=knots.end).map(|it| give(it)).sum();
            let mut given = -give(&self.knots[knots.start]);
            for knot in self.knots.range_mut(knots).map(Arc::make_mut) {
                given += give(knot);
                let (share, before_m) = (given / whole, knot.core.vector(Key::Position));
                let step = steps[0].lerp(&steps[1], share);
                // The heading's step also turns the path where it leaves the chord between the ends.
                let off_chord_m = before_m - ends[0].lerp(&ends[1], share).vector(Key::Position);
                let turn_rad = step.scalar(Key::Heading) * f64::from(knot.drive.has_attitude());
                knot.core += step;
                let place_m = knot.core.vector(Key::Position) + turn_about_z(turn_rad, off_chord_m)
                    - off_chord_m;
                knot.core.set_vector(Key::Position, place_m);
            }
        }
    }

    /// Drops the knots and readings of the oldest legs, as far as they lie among this many knots.
    pub(crate) fn retire_legs(&mut self, mut knots: usize) {
        while let Some(Leg { end, summary, .. }) =
            self.legs.front().filter(|it| !it.is_stale && it.end <= knots).cloned()
        {
            self.legs.pop_front();
            self.legs.iter_mut().for_each(|leg| leg.end -= end);
            self.past_junctions.insert(self.first_junction, self.knots[0].core);
            self.first_junction += 1;
            self.drop_knots(end);
            knots -= end;
            summary.into_iter().for_each(|summary| self.add_to_past(summary));
        }
    }
}

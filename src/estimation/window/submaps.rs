//! A long or wide flight is cut into submaps, each of which hears only the nodes near it.
//!
//! A submap's `Summary` stands for it in a solve, and is made again only when it has gone stale. When the
//! window is full, the oldest submaps lose their readings, and their summaries join the past.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use nalgebra::Vector3;

use super::store::{Keyframe, Window};
use super::summary::{Summary, Unknown};
use crate::estimation::state::{Core, CoreExt, Key};
use crate::math::rotation::turn_about_z;

/// Longer submaps hear more nodes, and shorter ones have more separators.
const SUBMAP_KEYFRAMES: [usize; 2] = [12, 100];
/// A submap that hears many nodes goes on until it has this many readings of each, or its summary would be
/// far larger than they are.
const MANY_NODES: usize = 64;
const READINGS_PER_NODE: usize = 10;
/// The open submap keeps at least this many, so that its readings have been judged by a solve.
const OPEN_KEYFRAMES: usize = 3;
/// The variance of an interval with no inflation, roughly, in square metres or radians.
const USUAL_GIVE: f64 = 1e-3;

#[derive(Clone, Debug)]
pub(super) struct Submap {
    /// Its last keyframe, which is the next one's first.
    end: usize,
    /// The last submap may have been cut short, and is then cut again.
    is_short: bool,
    /// Those that the vehicle heard, ascending.
    pub nodes: Vec<usize>,
    pub summary: Option<Arc<Summary>>,
    pub is_stale: bool,
}

impl Window {
    /// The keyframes at both ends of a submap. The open one is the last, and reaches to the newest keyframe.
    pub(super) fn keyframes_of(&self, submap: usize) -> Range<usize> {
        self.first_keyframe(submap)..self.first_keyframe(submap + 1)
    }

    /// After the open submap comes the newest keyframe.
    fn first_keyframe(&self, submap: usize) -> usize {
        submap.checked_sub(1).map_or(0, |before| {
            self.submaps.get(before).map_or(self.keyframes.len() - 1, |it| it.end)
        })
    }

    pub(super) fn open_keyframe(&self) -> usize {
        self.first_keyframe(self.submaps.len())
    }

    pub(super) fn open_separator(&self) -> usize {
        self.first_separator + self.submaps.len()
    }

    pub(crate) fn open_since_s(&self) -> f64 {
        self.keyframes[self.open_keyframe()].at.time_s
    }

    /// The nodes that the vehicle heard between two keyframes.
    pub(super) fn heard(&self, keyframes: Range<usize>) -> Vec<usize> {
        let numbers = self.keyframes[keyframes.start].next_reading
            ..self.keyframes[keyframes.end].next_reading;
        let readings = numbers.filter_map(|number| self.reading(number));
        let mut nodes: Vec<usize> = readings.flat_map(|it| it.observation.heard()).collect();
        nodes.sort_unstable();
        nodes.dedup();
        nodes.shrink_to_fit();
        nodes
    }

    /// The numbers of the readings, in those submaps that may hold a range to this node.
    pub(crate) fn numbers_of(&self, node: usize) -> Vec<Range<usize>> {
        let first = |submap: usize| self.keyframes[self.first_keyframe(submap)].next_reading;
        let closed = (0..self.submaps.len())
            .filter(|submap| self.submaps[*submap].nodes.binary_search(&node).is_ok());
        closed
            .map(|submap| first(submap)..first(submap + 1))
            .chain(std::iter::once(first(self.submaps.len())..self.numbers().end))
            .collect()
    }

    /// A submap's share of a bound on a node. All shares add up to little more than one, however many submaps hear it.
    pub(super) fn share_of_bound(&self, submap: usize, node: usize) -> f64 {
        if submap == self.submaps.len() {
            return 1.0;
        }
        let earlier =
            self.submaps.range(..submap).filter(|it| it.nodes.binary_search(&node).is_ok());
        let is_retired = self.past.iter().any(|it| it.has(Unknown::Constant(Key::Node(node))));
        f64::from(!is_retired) / (1.0 + earlier.count() as f64).powi(2)
    }

    /// How many submaps came this near to a place, and heard other nodes but not this one.
    pub(crate) fn silent_passes(&self, node: usize, place_m: Vector3<f64>, reach_m: f64) -> usize {
        let is_silent_pass = |(index, submap): &(usize, &Submap)| {
            let middle_m = self.keyframes[self.first_keyframe(*index).midpoint(submap.end)]
                .core
                .vector(Key::Position);
            (middle_m - place_m).norm() < reach_m
                && !submap.nodes.is_empty()
                && submap.nodes.binary_search(&node).is_err()
        };
        self.submaps.iter().enumerate().filter(is_silent_pass).count()
    }

    /// Cuts all but the newest keyframes into submaps. Returns those that are new.
    pub(crate) fn close_submaps(&mut self) -> Range<usize> {
        if self.submaps.back().is_some_and(|submap| submap.is_short) {
            self.submaps.pop_back();
        }
        let (first_new, limit) =
            (self.submaps.len(), self.keyframes.len().saturating_sub(OPEN_KEYFRAMES + 1));
        while self.open_keyframe() < limit {
            let (start, [least, most]) = (self.open_keyframe(), SUBMAP_KEYFRAMES);
            let submap = |end: usize| {
                let nodes = self.heard(start..end.min(limit));
                let readings = self.keyframes[end.min(limit)].next_reading
                    - self.keyframes[start].next_reading;
                let is_rich =
                    nodes.len() <= MANY_NODES || readings >= READINGS_PER_NODE * nodes.len();
                let submap = Submap {
                    end: end.min(limit),
                    is_short: end > limit,
                    nodes,
                    summary: None,
                    is_stale: true,
                };
                (is_rich || end >= limit || end + least > start + most).then_some(submap)
            };
            let submap = (start + least..).step_by(least).find_map(submap);
            self.submaps.extend(submap);
        }
        first_new..self.submaps.len()
    }

    /// For a change to the path or the readings from this time on.
    pub(crate) fn reopen_submaps(&mut self, time_s: f64) {
        let keyframe = self
            .keyframes
            .partition_point(|keyframe| keyframe.at.time_s < time_s)
            .saturating_sub(1);
        self.submaps.truncate(self.submaps.partition_point(|submap| submap.end <= keyframe));
    }

    /// For a change to a node's place or to its readings. With none, for a change to every reading.
    pub(crate) fn spoil_submaps(&mut self, node: Option<usize>) {
        for submap in &mut self.submaps {
            submap.is_stale |= node.is_none_or(|node| submap.nodes.binary_search(&node).is_ok());
        }
    }

    /// Frees the summaries that can be made again.
    pub(crate) fn lighten(&mut self) {
        self.submaps.iter_mut().for_each(|submap| (submap.summary, submap.is_stale) = (None, true));
    }

    /// Keeps what a key said of the others before the window, and drops what was known of itself.
    pub(crate) fn forget(&mut self, key: Key) {
        for summary in self.past.iter_mut().filter(|it| it.has(Unknown::Constant(key))) {
            *summary = Arc::new(summary.without(|it| it == Unknown::Constant(key)));
        }
    }

    fn separator(&self, number: usize) -> Core {
        match number.checked_sub(self.first_separator) {
            Some(submap) => self.keyframes[self.first_keyframe(submap)].core,
            None => self.past_separators.get(&number).copied().unwrap_or_default(),
        }
    }

    pub(super) fn value(&self, unknown: Unknown) -> Vector3<f64> {
        match unknown {
            Unknown::Constant(key) => self.values.get(key),
            Unknown::Separator(number, key) => self.separator(number).value(key),
            Unknown::Causes => Vector3::zeros(),
        }
    }

    /// Moves the separators by their steps, and the closed submaps with them. The open submap has had its own
    /// step, which is the one for its separator.
    pub(super) fn carry_submaps(&mut self, steps: &HashMap<usize, Core>) {
        let step = |number: usize| steps.get(&number).copied().unwrap_or_default();
        self.past_separators.iter_mut().for_each(|(number, core)| *core += step(*number));
        for submap in 0..self.submaps.len() {
            let steps = [submap, submap + 1].map(|it| step(self.first_separator + it));
            let (keyframes, mut ends) = (
                self.keyframes_of(submap),
                [submap, submap + 1].map(|it| self.keyframes[self.first_keyframe(it)].core),
            );
            if submap + 1 == self.submaps.len() {
                ends[1] -= steps[1];
            }
            // Each interval takes up the difference between the steps as far as it is loose.
            let give = |keyframe: &Keyframe| {
                1.0 + (keyframe.inflation.position_m2 + keyframe.inflation.heading_rad2)
                    / USUAL_GIVE
            };
            let whole: f64 =
                self.keyframes.range(keyframes.start + 1..=keyframes.end).map(|it| give(it)).sum();
            let mut given = -give(&self.keyframes[keyframes.start]);
            for keyframe in self.keyframes.range_mut(keyframes).map(Arc::make_mut) {
                given += give(keyframe);
                let (share, before_m) = (given / whole, keyframe.core.vector(Key::Position));
                let step = steps[0].lerp(&steps[1], share);
                // The heading's step also turns the path where it leaves the chord between the ends.
                let off_chord_m = before_m - ends[0].lerp(&ends[1], share).vector(Key::Position);
                let turn_rad = step.scalar(Key::Heading) * f64::from(keyframe.drive.has_attitude());
                keyframe.core += step;
                let place_m = keyframe.core.vector(Key::Position)
                    + turn_about_z(turn_rad, off_chord_m)
                    - off_chord_m;
                keyframe.core.set_vector(Key::Position, place_m);
            }
        }
    }

    /// Drops the keyframes and readings of the oldest submaps, as far as they lie among this many keyframes.
    pub(crate) fn retire_submaps(&mut self, mut keyframes: usize) {
        while let Some(Submap { end, summary, .. }) =
            self.submaps.front().filter(|it| !it.is_stale && it.end <= keyframes).cloned()
        {
            self.submaps.pop_front();
            self.submaps.iter_mut().for_each(|submap| submap.end -= end);
            self.past_separators.insert(self.first_separator, self.keyframes[0].core);
            self.first_separator += 1;
            self.drop_keyframes(end);
            keyframes -= end;
            summary.into_iter().for_each(|summary| self.add_to_past(summary));
        }
    }
}

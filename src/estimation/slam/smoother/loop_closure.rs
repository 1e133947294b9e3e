//! Closes a loop that is too loose for a linear model.
//!
//! After a long way round, the vehicle may be many metres from where it believes itself to be beside
//! the nodes that it left. Their ranges wait, until a search has found the one place that fits them.

use std::collections::BTreeMap;

use nalgebra::Matrix3;

use super::Smoother;
use crate::estimation::search::{Sphere, only_place};
use crate::estimation::state::{CoreExt, Key};
use crate::estimation::window::{LOOSE_SHARE, Pull, Reading};

/// A linear model of a range may be wrong by this much, or by the range's own noise.
const TOLERATED_BEND_M: f64 = 0.25;
/// A node does not stop waiting just because the vehicle passes it closely.
const NEAR_M: f64 = 15.0;
const SEARCH_PERIOD_S: f64 = 1.0;
/// The search takes the latest ranges, from a path that is taken to be rigid.
const SEARCHED_S: f64 = 15.0;
/// What the two sides of the loop may be turned against each other, and a node be off among its own.
const TURN_SIGMA_RAD: f64 = 0.05;
const ROUGH_M2: f64 = 0.25;

#[derive(Clone, Debug, Default)]
pub(super) struct LoopClosure {
    /// The nodes whose ranges wait, and since when.
    strangers: BTreeMap<usize, f64>,
    due_s: f64,
    /// For the next solve.
    pub pull: Option<Pull>,
}

impl LoopClosure {
    pub(super) fn forget(&mut self, node: usize) {
        self.strangers.remove(&node);
        self.pull.take_if(|it| it.node == node);
    }
}

impl Smoother {
    /// Of a node in the filter, as seen from the vehicle.
    pub(super) fn relative_m2(&self, node: usize) -> Matrix3<f64> {
        let (ekf, key) = (self.ekf(), Key::Node(node));
        let shared_m2 = ekf.covariance_between(key, Key::Position);
        ekf.covariance(key) + ekf.covariance(Key::Position) - shared_m2 - shared_m2.transpose()
    }

    pub(super) fn is_stranger(&self, node: usize) -> bool {
        self.loop_closure.strangers.contains_key(&node)
    }

    /// Lets a node's ranges wait, or takes them back. Returns whether they wait.
    pub(super) fn meet(&mut self, node: usize, range_m: f64, may_wait: bool) -> bool {
        let own_m2 = self.local_m2(node).unwrap_or_default();
        // The window bounds an unsettled node's own error no better than this.
        let is_settled = self.weights.placement(node).is_some_and(|it| it.is_settled);
        let loose_m2 = 2.0 * (LOOSE_SHARE * range_m.max(NEAR_M)).powi(2) * f64::from(!is_settled);
        let apart_m2 = (self.relative_m2(node) - own_m2).diagonal().xy().sum() - loose_m2;
        let bend_m = TOLERATED_BEND_M.max(self.noise().ranges[0].total_m2().sqrt());
        let waits = may_wait && apart_m2 > 2.0 * bend_m * range_m.max(NEAR_M);
        if waits {
            let now_s = self.now_s();
            self.loop_closure.strangers.entry(node).or_insert(now_s);
        } else if let Some(since_s) = self.loop_closure.strangers.remove(&node) {
            let is_picked = |it: &Reading| it.at.time_s >= since_s && it.involves(node);
            let numbers = self.window.numbers_since(since_s);
            self.window.edit_readings(numbers.clone(), is_picked, |it| it.is_struck = false);
            self.judge_afresh(numbers, is_picked, ROUGH_M2 + apart_m2.max(0.0));
            self.window.spoil_submaps(Some(node));
        }
        waits
    }

    /// Once the waiting ranges leave the vehicle one place, the next solve pulls it there.
    pub(in crate::estimation::slam) fn seek_loop_closure(&mut self) {
        let now_s = self.now_s();
        if self.loop_closure.strangers.is_empty()
            || now_s < self.loop_closure.due_s
            || self.is_solving()
        {
            return;
        }
        self.loop_closure.due_s = now_s + SEARCH_PERIOD_S;
        let is_trusted = |node: &usize| {
            self.is_stranger(*node)
                && self.is_solved_in_filter(*node)
                && self.weights.placement(*node).is_some_and(|it| it.is_settled)
        };
        let (window, now) = (&self.window, self.navigator.reckoning());
        let here_m = window.state_at(&now).0.vector(Key::Position);
        let sphere = |reading: &Reading| {
            let (_, node) = reading.observation.link().filter(|it| is_trusted(&it.1))?;
            let (core, drive, _) = window.state_at(&reading.at);
            let factor = reading.factor(&core, &window.values, drive);
            let [tag_m, node_m] = factor.ends_m;
            let noise_m2 = self.noise().range(node, reading.stated_m2).total_m2();
            let sphere = Sphere {
                centre_m: node_m + here_m - tag_m,
                radius_m: reading.value_m - factor.predicted_m + (node_m - tag_m).norm(),
                variance_m2: noise_m2
                    + ROUGH_M2
                    + (TURN_SIGMA_RAD * (here_m - tag_m).norm()).powi(2),
            };
            Some((node, sphere))
        };
        let readings = window.numbers_since(now_s - SEARCHED_S).filter_map(|it| window.reading(it));
        let heard: Vec<(usize, Sphere)> = readings.filter_map(sphere).collect();
        let Some(&(node, _)) = heard.last() else { return };
        let prior = (here_m, self.relative_m2(node));
        if let Some(fit) = only_place(&heard, prior, self.ekf().layout.is_planar()) {
            let variance_m2 = fit.covariance.diagonal().xy().sum() + ROUGH_M2;
            self.loop_closure.pull =
                Some(Pull { node, by_m: (fit.point - here_m).xy(), variance_m2 });
            self.solve_now();
        }
    }
}

//! The vehicle's position from its latest ranges to known nodes, with no prior.

use std::collections::VecDeque;

use nalgebra::{Matrix3, Vector3};

use super::multilaterate::{Multilateration, Sphere};

const RANGES_PER_NODE: usize = 3;
const MAX_RANGES: usize = 48;
const MAX_AGE_S: f64 = 3.0;
/// Turns a range's age into uncertainty.
const TYPICAL_SPEED_M_S: f64 = 1.0;
const RIVAL_COST: f64 = 9.0;
const MIN_INLIER_SHARE: f64 = 0.75;
const MAX_NOISE_FACTOR: f64 = 4.0;
/// Two estimates further apart than this are not of the same pose.
pub(crate) const DISAGREEING_SIGMAS2: f64 = 25.0;

#[derive(Clone, Debug)]
pub(crate) struct Locator {
    planar: bool,
    /// Time, node index and range, oldest first.
    recent: VecDeque<(f64, usize, Sphere)>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Fix {
    pub position_m: Vector3<f64>,
    pub covariance_m2: Matrix3<f64>,
    /// Another place that fits about as well.
    pub rival_m: Option<Vector3<f64>>,
    /// Enough nodes to pin the position down, twice over, and ranges that agree with it.
    pub is_supported: bool,
    /// More nodes than the position needs, so that their agreement is evidence.
    pub is_redundant: bool,
}

/// Whether two positions are different ones, given their difference and its covariance.
pub(crate) fn disagree(miss_m: Vector3<f64>, covariance_m2: Matrix3<f64>) -> bool {
    (covariance_m2 + Matrix3::identity() * 1e-6)
        .try_inverse()
        .is_some_and(|information| miss_m.dot(&(information * miss_m)) > DISAGREEING_SIGMAS2)
}

impl Locator {
    pub(crate) fn new(planar: bool) -> Self {
        Self { planar, recent: VecDeque::new() }
    }

    pub(crate) fn observe(&mut self, time_s: f64, node: usize, sphere: Sphere) {
        self.recent.push_back((time_s, node, sphere));
        let mut surplus =
            self.recent.iter().filter(|entry| entry.1 == node).count() > RANGES_PER_NODE;
        self.recent.retain(|entry| {
            !(entry.1 == node && std::mem::take(&mut surplus)) && time_s - entry.0 <= MAX_AGE_S
        });
        if self.recent.len() > MAX_RANGES {
            self.recent.pop_front();
        }
    }

    /// Of places that fit equally well, the one nearest to `hint_m`, or else the highest.
    pub(crate) fn fix(&self, hint_m: Option<Vector3<f64>>) -> Option<Fix> {
        let now_s = self.recent.back()?.0;
        let aged = |&(time_s, _, sphere): &(f64, usize, Sphere)| Sphere {
            variance_m2: sphere.variance_m2 + (TYPICAL_SPEED_M_S * (now_s - time_s)).powi(2),
            ..sphere
        };
        let spheres: Vec<Sphere> = self.recent.iter().map(aged).collect();
        let problem = Multilateration::new(&spheres, self.planar);
        let mut fits = problem.minima(hint_m.into_iter().chain([problem.spread.centroid_m]));
        let worst_cost = fits[0].cost + RIVAL_COST;
        fits.retain(|fit| fit.cost < worst_cost);
        let rank = |position_m: Vector3<f64>| {
            hint_m.map_or(-position_m.z, |hint_m| (position_m - hint_m).norm())
        };
        fits.sort_by(|a, b| rank(a.position_m).total_cmp(&rank(b.position_m)));

        let mut nodes: Vec<usize> = self.recent.iter().map(|entry| entry.1).collect();
        nodes.sort_unstable();
        nodes.dedup();
        let dimensions = if self.planar { 2 } else { 3 };
        let agreement = problem.agreement(fits[0].position_m);
        let agrees = agreement.inlier_share >= MIN_INLIER_SHARE
            && agreement.noise_factor <= MAX_NOISE_FACTOR;
        Some(Fix {
            position_m: fits[0].position_m,
            // Repeats of one node's range share their errors.
            covariance_m2: fits[0].covariance_m2 * agreement.noise_factor * spheres.len() as f64
                / nodes.len() as f64,
            rival_m: fits.get(1).map(|rival| rival.position_m),
            is_supported: agrees
                && nodes.len() >= dimensions
                && spheres.len() >= 2 * (dimensions + 1),
            is_redundant: nodes.len() > dimensions,
        })
    }
}

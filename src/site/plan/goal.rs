//! When a beacon needs no more flying.

use nalgebra::{Matrix3, Vector3};

use super::lack::LEAST_M2;
use crate::math::largest_sigma;
use crate::math::rotation::swing;
use crate::types::config::Config;
use crate::types::estimate::{Beacon, BeaconState, Estimate};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Goal {
    pub(super) sigma_m: f64,
    pub(super) start_m: Vector3<f64>,
}

impl Goal {
    pub(crate) fn new(config: &Config) -> Self {
        let start_m = config.site.start_position_m.unwrap_or_default();
        Self { sigma_m: config.plan.sigma_m, start_m }
    }

    /// The estimate without what no flight can mend.
    ///
    /// Without anchors, the first seconds fix the frame's heading for good, and its error swings the
    /// whole map about the start. That error is part of every beacon's covariance and of the vehicle's
    /// heading, so it is taken to be the least that any of them allows.
    pub(crate) fn judged(&self, mut estimate: Estimate) -> Estimate {
        let arm_m = |node: &Beacon| swing(node.position_m - self.start_m);
        let allowed_rad2 = |node: &Beacon| {
            let inverse = (node.covariance_m2 + Matrix3::identity() * LEAST_M2).try_inverse();
            let is_fixed = node.state == BeaconState::Anchor;
            inverse
                .filter(|_| !is_fixed)
                .map_or(0.0, |it| arm_m(node).dot(&(it * arm_m(node))).recip())
        };
        let heading_rad2 = estimate.pose.map_or(0.0, |pose| pose.yaw_variance_rad2);
        let turn_rad2 = estimate.beacons.iter().map(allowed_rad2).fold(heading_rad2, f64::min);
        for node in &mut estimate.beacons {
            node.covariance_m2 -= arm_m(node) * arm_m(node).transpose() * turn_rad2;
        }
        estimate
    }

    /// Of a node in a judged estimate.
    pub(crate) fn is_met_by(&self, node: &Beacon) -> bool {
        node.state == BeaconState::Anchor
            || (node.state == BeaconState::Verified
                && largest_sigma(&node.covariance_m2) <= self.sigma_m)
    }
}

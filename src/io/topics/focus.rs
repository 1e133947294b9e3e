//! On a wide site, only the nodes near the vehicle are shown in detail.

use crate::types::estimate::{Beacon, Estimate};

/// RViz slows down with many more markers than these need.
pub(crate) const DETAILED_NODES: usize = 200;

/// The nodes to show in detail, and the others. Each keeps its order.
pub(crate) fn near_and_far(estimate: &Estimate) -> (Vec<&Beacon>, Vec<&Beacon>) {
    let vehicle_m = estimate.pose.map(|pose| pose.position_m).unwrap_or_default();
    let apart_m = |index: &usize| (estimate.beacons[*index].position_m - vehicle_m).norm();
    let mut near: Vec<usize> = (0..estimate.beacons.len()).collect();
    near.sort_by(|a, b| apart_m(a).total_cmp(&apart_m(b)));
    let far = near.split_off(DETAILED_NODES.min(near.len()));
    let listed = |mut indices: Vec<usize>| {
        indices.sort_unstable();
        indices.into_iter().map(|index| &estimate.beacons[index]).collect()
    };
    (listed(near), listed(far))
}

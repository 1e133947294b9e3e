//! The one objective: the information that the map lacks.

use nalgebra::Matrix3;

use super::rehearsal::Rehearsal;
use crate::types::estimate::{Beacon, BeaconState};

/// Gives a planar map's covariances an inverse.
pub(super) const LEAST_M2: f64 = 1e-6;

/// A rehearsal only says how a covariance would shrink. How large it is now, the estimator knows better.
pub(super) struct Lack {
    /// For each beacon, from the rehearsal's errors to the estimator's, in units of the wanted sigma.
    stretches: Vec<Matrix3<f64>>,
}

impl Lack {
    pub(super) fn new(nodes: &[Beacon], so_far: &Rehearsal, sigma_m: f64) -> Self {
        let beacons = nodes.iter().filter(|node| node.state != BeaconState::Anchor);
        let stretches = beacons.zip(so_far.beacons()).map(|(beacon, (rehearsed_m2, _))| {
            power(&beacon.covariance_m2, 0.5) * power(&rehearsed_m2, -0.5) / sigma_m
        });
        Self { stretches: stretches.collect() }
    }

    /// A beacon lacks the logarithm of its largest sigma over the wanted one, fading to zero below that,
    /// and minus the logarithm of its heaviest hypothesis' weight. A survey ends with its last beacon, so
    /// the worst count most, and the last of the lack counts more than the first.
    pub(super) fn after(&self, rehearsal: &Rehearsal) -> f64 {
        let lacks =
            rehearsal.beacons().zip(&self.stretches).map(|((rehearsed_m2, odds), stretch)| {
                let covariance = stretch * rehearsed_m2 * stretch.transpose();
                // The sum of the sigmas' eighth powers is ruled by the largest, and needs no eigenvalues.
                (covariance * covariance).norm_squared().powi(2).ln_1p() / 16.0 + odds.ln_1p()
            });
        lacks.map(|lack| lack * lack).sum::<f64>().powf(0.2)
    }
}

fn power(covariance_m2: &Matrix3<f64>, exponent: f64) -> Matrix3<f64> {
    let mut eigen = covariance_m2.symmetric_eigen();
    eigen.eigenvalues.apply(|it| *it = it.max(LEAST_M2).powf(exponent));
    eigen.recompose()
}

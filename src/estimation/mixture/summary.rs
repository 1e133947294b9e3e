//! One position and one covariance for a beacon with several hypotheses.

use nalgebra::{Matrix3, Vector3};

use crate::types::estimate::{Beacon, BeaconState, Hypothesis};
use crate::types::measurement::NodeId;

/// A hypothesis with less than this share of the heaviest's weight is no alternative.
const ALTERNATIVE_SHARE: f64 = 1e-3;
const COVERED_SIGMAS: f64 = 3.0;
/// Keeps a covariance with a flat axis invertible.
const LEAST_VARIANCE_M2: f64 = 1e-9;

/// The mixture's second moment about `best_m`, widened until every alternative lies within three sigmas.
fn covering_covariance_m2(
    best_m: Vector3<f64>,
    best_covariance_m2: Matrix3<f64>,
    hypotheses: &[Hypothesis],
) -> Matrix3<f64> {
    let offsets = || hypotheses.iter().map(|place| (place.position_m - best_m, place.weight));
    let mut covariance_m2 = offsets().fold(best_covariance_m2, |sum, (offset_m, weight)| {
        sum + weight * offset_m * offset_m.transpose()
    });
    let information = |covariance_m2: Matrix3<f64>| {
        (covariance_m2 + Matrix3::identity() * LEAST_VARIANCE_M2).try_inverse().unwrap_or_default()
    };
    let mut inverse = information(covariance_m2);
    let least_weight = ALTERNATIVE_SHARE * offsets().map(|(_, weight)| weight).fold(0.0, f64::max);
    for (offset_m, _) in offsets().filter(|(_, weight)| *weight >= least_weight) {
        let sigmas2 = offset_m.dot(&(inverse * offset_m));
        if sigmas2 > COVERED_SIGMAS.powi(2) {
            covariance_m2 +=
                (COVERED_SIGMAS.powi(-2) - sigmas2.recip()) * offset_m * offset_m.transpose();
            inverse = information(covariance_m2);
        }
    }
    covariance_m2
}

/// The beacon that hypotheses stand for, of which `best_m` is the heaviest. One alone is `Verified`.
pub(crate) fn summarise(
    id: NodeId,
    best_m: Vector3<f64>,
    best_covariance_m2: Matrix3<f64>,
    hypotheses: Vec<Hypothesis>,
) -> Beacon {
    let state = if hypotheses.len() > 1 { BeaconState::Ambiguous } else { BeaconState::Verified };
    let covariance_m2 = covering_covariance_m2(best_m, best_covariance_m2, &hypotheses);
    Beacon { id, state, position_m: best_m, covariance_m2, hypotheses }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_light_alternative_is_covered_and_a_negligible_one_is_not() {
        let places =
            [(Vector3::zeros(), 0.99), (Vector3::x() * 9.0, 0.01), (Vector3::y() * 9.0, 1e-9)];
        let hypotheses = places.map(|(position_m, weight)| Hypothesis { position_m, weight });
        let covariance_m2 =
            covering_covariance_m2(Vector3::zeros(), Matrix3::identity() * 0.01, &hypotheses);
        assert!((covariance_m2.m11 - 9.0).abs() < 1e-6 && covariance_m2.m22 < 0.011);
    }
}

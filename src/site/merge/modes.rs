//! The places that a piece allows a beacon, each as a Gaussian.

use nalgebra::{DMatrix, Matrix3, Vector3};

use super::{GATE, SLACK_M};
use crate::math::largest_sigma;
use crate::math::loss::RESIDUAL_SIGMAS;
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::memory::own_covariance;

/// A real odometry's frame leans a little, and antennas favour some elevations.
const HEIGHT_SLACK_M: f64 = 2.0 * SLACK_M;
/// Keeps the weight of an anchor finite, and that of a beacon whose whole error is shared.
const LEAST_SIGMA_M: f64 = 0.003;
/// A map does not say how wide a hypothesis is towards its mirror image. It is taken to be at most
/// this many times as wide as across.
const MIRROR_DILUTION: f64 = 4.0;
/// A single hypothesis that is wider than this may be a whole ring, and is no use.
const VAGUE_SIGMA_M: f64 = 2.0;
/// Pieces that agree on one place have verified it only if its sigma is below this.
const SETTLED_SIGMA_M: f64 = 0.5;

/// Among more than this many hypotheses, one with this weight stands out.
const CLOUD_HYPOTHESES: usize = 8;
const LEADING_WEIGHT: f64 = 0.3;

#[derive(Clone, Copy, Debug)]
pub(super) struct Mode {
    pub place_m: Vector3<f64>,
    pub covariance_m2: Matrix3<f64>,
}

pub(super) fn is_firm(beacon: &Beacon) -> bool {
    beacon.state != BeaconState::Ambiguous
}

pub(super) fn inverse(covariance: &Matrix3<f64>) -> Matrix3<f64> {
    covariance.cholesky().map_or_else(Matrix3::zeros, |it| it.inverse())
}

/// The square of a miss in sigmas, with the slack that any two maps are allowed.
pub(super) fn sigmas2(residual_m: Vector3<f64>, covariance_m2: &Matrix3<f64>) -> f64 {
    let slack_m2 = Vector3::new(SLACK_M, SLACK_M, HEIGHT_SLACK_M).map(|it| it * it);
    residual_m.dot(&(inverse(&(covariance_m2 + Matrix3::from_diagonal(&slack_m2))) * residual_m))
}

impl Mode {
    /// One of a single place, two of a mirror pair, and of a cloud only what stands out.
    pub(super) fn all_of(beacon: &Beacon) -> Vec<Self> {
        let whole = Self { place_m: beacon.position_m, covariance_m2: beacon.covariance_m2 };
        match beacon.hypotheses[..] {
            _ if is_firm(beacon) => vec![whole],
            [_] if largest_sigma(&whole.covariance_m2) < VAGUE_SIGMA_M => vec![whole],
            [first, second] if first.position_m != second.position_m => {
                let apart_m = second.position_m - first.position_m;
                let along = apart_m * apart_m.transpose() / apart_m.norm_squared();
                let across = Matrix3::identity() - along;
                let across_m2 = across * beacon.covariance_m2 * across;
                let sigma_m = (MIRROR_DILUTION * largest_sigma(&across_m2))
                    .min(apart_m.norm() / (2.0 * RESIDUAL_SIGMAS));
                let covariance_m2 = across_m2 + along * sigma_m.powi(2);
                [first, second].map(|it| Self { place_m: it.position_m, covariance_m2 }).to_vec()
            }
            // A verified beacon whose link is blocked keeps its place, beside the cloud of a new search.
            _ => (beacon.hypotheses.iter().filter(|it| {
                it.weight > LEADING_WEIGHT && beacon.hypotheses.len() > CLOUD_HYPOTHESES
            }))
            .map(|it| Self {
                place_m: it.position_m,
                covariance_m2: Matrix3::from_diagonal(
                    &whole.covariance_m2.diagonal().map(|it| it.min(SETTLED_SIGMA_M.powi(2))),
                ),
            })
            .collect(),
        }
    }

    /// With only the error that these causes do not explain.
    pub(super) fn less(&self, shared_m: &DMatrix<f64>) -> Self {
        let own_m2 = own_covariance(&self.covariance_m2, shared_m);
        Self { covariance_m2: own_m2 + Matrix3::identity() * LEAST_SIGMA_M.powi(2), ..*self }
    }

    fn joined(&self, other: &Self) -> Option<Self> {
        let (residual_m, both_m2) =
            (other.place_m - self.place_m, self.covariance_m2 + other.covariance_m2);
        let gain = self.covariance_m2 * inverse(&both_m2);
        (sigmas2(residual_m, &both_m2) < GATE).then(|| Self {
            place_m: self.place_m + gain * residual_m,
            covariance_m2: (gain * other.covariance_m2).symmetric_part(),
        })
    }
}

/// The one place that several pieces' mirror pairs have in common, each piece with its weight.
pub(super) fn settled(beacons: &[(Beacon, f64)]) -> Option<Mode> {
    let none = DMatrix::zeros(3, 0);
    let weighed = |(beacon, weight): &(Beacon, f64)| -> Vec<Mode> {
        let widened = |it: &Mode| Mode { covariance_m2: it.covariance_m2 / *weight, ..*it };
        Mode::all_of(beacon).iter().map(|it| widened(it).less(&none)).collect()
    };
    let pairs = beacons.iter().map(weighed).filter(|modes| modes.len() == 2);
    let common = pairs.reduce(|left, pair| {
        let joined = left.iter().flat_map(|it| pair.iter().filter_map(|other| it.joined(other)));
        joined.take(4).collect()
    });
    match common?[..] {
        [only] if largest_sigma(&only.covariance_m2) < SETTLED_SIGMA_M => Some(only),
        _ => None,
    }
}

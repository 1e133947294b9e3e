//! What the innovations reveal about the ranges' errors, beyond the stated sigma.

use nalgebra::{Matrix3, Vector3};

use crate::filter::loss::{CHI_SQUARE_MEDIAN, Multipath};

const FACTOR_STEP: f64 = 1.01;
/// A few outliers or one blocked node raise the median by this much on their own.
const FACTOR_SLACK: f64 = 1.5;
const MAX_FACTOR: f64 = 100.0;

/// How many times larger the ranges' variance is than stated, from a running median.
#[derive(Clone, Copy, Debug)]
pub(super) struct Loudness(f64);

impl Loudness {
    pub(super) fn new() -> Self {
        Self(1.0)
    }

    pub(super) fn observe(
        &mut self,
        innovation_m: f64,
        state_variance_m2: f64,
        stated_variance_m2: f64,
    ) {
        let is_above = innovation_m.powi(2)
            > CHI_SQUARE_MEDIAN * (state_variance_m2 + self.0 * stated_variance_m2);
        self.0 = if is_above { self.0 * FACTOR_STEP } else { self.0 / FACTOR_STEP }
            .clamp(0.5, MAX_FACTOR);
    }

    pub(super) fn factor(self) -> f64 {
        // Without slack once it is beyond doubt.
        (2.0 * (self.0 - FACTOR_SLACK) + 1.0).clamp(1.0, self.0.max(1.0))
    }
}

const MEMORY_SAMPLES: f64 = 2000.0;
/// Manoeuvres alone correlate a filter's innovations by about this much.
const CORRELATION_SLACK: f64 = 0.15;
const CHANCE_SIGMAS: f64 = 3.5;

/// The part of a node's range error that persists from one range to the next.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Persistence {
    /// By tag, since each antenna has its own multipath.
    last_m: [f64; 8],
    count: f64,
    own_m2: f64,
    shared_m2: f64,
}

impl Persistence {
    pub(super) fn observe(&mut self, tag: usize, innovation_m: f64) {
        let last_m = std::mem::replace(&mut self.last_m[tag % self.last_m.len()], innovation_m);
        self.count = (self.count + 1.0).min(MEMORY_SAMPLES);
        self.own_m2 += (innovation_m.powi(2) - self.own_m2) / self.count;
        self.shared_m2 += (innovation_m * last_m - self.shared_m2) / self.count;
    }

    /// Zero unless the correlation is beyond what chance and manoeuvres explain.
    pub(super) fn multipath(&self) -> Multipath {
        let slack = CORRELATION_SLACK + CHANCE_SIGMAS / self.count.max(1.0).sqrt();
        let variance_m2 =
            (2.0 * (self.shared_m2 - slack * self.own_m2)).min(self.shared_m2).max(0.0);
        Multipath {
            variance_m2,
            share: if variance_m2 > 0.0 { variance_m2 / self.own_m2 } else { 0.0 },
        }
    }
}

/// From where a beacon was ranged: running sums over the unit directions and the partners' positions.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Baselines {
    count: f64,
    directions: Vector3<f64>,
    outer_products: Matrix3<f64>,
    offsets_m: Vector3<f64>,
    squared_offsets_m2: f64,
}

/// Bounds the dilution of precision along a direction that was never ranged.
const MIN_GEOMETRY: f64 = 1e-3;
/// Multipath errors at places this far apart are taken to be unrelated.
const MULTIPATH_LENGTH_M: f64 = 1.0;

impl Baselines {
    pub(super) fn add(&mut self, baseline_m: Vector3<f64>) {
        let direction = baseline_m.try_normalize(0.0).unwrap_or_default();
        self.count += 1.0;
        self.directions += direction;
        self.outer_products += direction * direction.transpose();
        self.offsets_m += baseline_m;
        self.squared_offsets_m2 += baseline_m.norm_squared();
    }

    /// The covariance of the beacon's shift under persistent errors of unit variance. More ranges do
    /// not shrink it: one part is the radio's constant bias, and the other depends on the place.
    pub(super) fn dilution(&self) -> Matrix3<f64> {
        if self.count == 0.0 {
            return Matrix3::zeros();
        }
        let geometry = self.outer_products / self.count + Matrix3::identity() * MIN_GEOMETRY;
        let by_place = geometry.try_inverse().unwrap_or_default();
        let by_bias = by_place * self.directions / self.count;
        let spread_m2 =
            self.squared_offsets_m2 / self.count - (self.offsets_m / self.count).norm_squared();
        let places = (spread_m2.max(0.0).sqrt() / MULTIPATH_LENGTH_M).max(1.0);
        by_bias * by_bias.transpose() + by_place / places
    }
}

//! The loops over all of a beacon's hypotheses, laid out for vector instructions.
//!
//! Sums keep a fixed order and nothing is fused, so every processor gives the same bits.

use std::f64::consts::{LN_2, LOG2_E, TAU};

use multiversion::multiversion;

const LANES: usize = 4;
/// A likelihood never falls below e to this power, so that products of weights stay normal numbers.
const LEAST_EXPONENT: f64 = -500.0;
// A range is an inlier this often, and otherwise has this density.
const INLIER_SHARE: f64 = 0.9;
const OUTLIER_DENSITY_PER_M: f64 = 0.01;

/// The density of a measured range, given a hypothesis's distance.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Likelihood {
    pub range_m: f64,
    pub variance_m2: f64,
    /// Whether the range may be an outlier.
    pub robust: bool,
}

impl Likelihood {
    /// The Gaussian's height, and the floor under it.
    pub(super) fn peak_and_floor(&self) -> (f64, f64) {
        let peak = (TAU * self.variance_m2).sqrt().recip();
        if self.robust { (INLIER_SHARE * peak, OUTLIER_DENSITY_PER_M) } else { (peak, 0.0) }
    }
}

/// eˣ for x ≤ 0 to eight digits, with no branch or call to stop a loop from vectorising.
#[inline(always)]
fn exp_negative(x: f64) -> f64 {
    // Adding this rounds to a whole number and leaves it in the low bits.
    const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
    let x = if x > LEAST_EXPONENT { x } else { LEAST_EXPONENT };
    let shifted = x * LOG2_E + ROUNDER;
    let rest = x - (shifted - ROUNDER) * LN_2;
    let series = [720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0]
        .iter()
        .fold(1.0 / 5040.0, |sum, factorial| sum * rest + 1.0 / factorial);
    f64::from_bits(series.to_bits().wrapping_add(shifted.to_bits() << 52))
}

#[inline(always)]
fn weighted_sum(weights: &[f64], values: &[f64], term: impl Fn(f64) -> f64) -> f64 {
    let ((weights, last_weights), (values, last_values)) =
        (weights.as_chunks::<LANES>(), values.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (weights, values) in weights.iter().zip(values) {
        for lane in 0..LANES {
            sums[lane] += weights[lane] * term(values[lane]);
        }
    }
    let last = last_weights.iter().zip(last_values).map(|(weight, value)| weight * term(*value));
    sums.iter().sum::<f64>() + last.sum::<f64>()
}

/// Distances to a grid of points, a row for each elevation and a column for each azimuth.
///
/// With d from the partner to the centre, a squared distance is
/// |d|² + ρ² + 2ρ (d_z sin φ + cos φ (d_x cos θ + d_y sin θ)). Angles come as (cosines, sines).
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
pub(super) fn grid_distances(
    distances_m: &mut [f64],
    offset_m: [f64; 3],
    radius_m: f64,
    azimuths: (&[f64], &[f64]),
    elevations: (&[f64], &[f64]),
) {
    let common_m2 = offset_m.iter().map(|axis| axis * axis).sum::<f64>() + radius_m * radius_m;
    let [x_m2, y_m2, z_m2] = offset_m.map(|axis| 2.0 * radius_m * axis);
    let rows = distances_m.chunks_exact_mut(azimuths.0.len());
    for (row, (level, rise)) in rows.zip(elevations.0.iter().zip(elevations.1)) {
        let (base_m2, x_m2, y_m2) = (common_m2 + z_m2 * rise, x_m2 * level, y_m2 * level);
        for (distance_m, (cosine, sine)) in row.iter_mut().zip(azimuths.0.iter().zip(azimuths.1)) {
            *distance_m = (base_m2 + x_m2 * cosine + y_m2 * sine).abs().sqrt();
        }
    }
}

/// Adds `weight` times each distance's likelihood to `sums`.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
pub(super) fn add_likelihoods(
    sums: &mut [f64],
    distances_m: &[f64],
    weight: f64,
    likelihood: Likelihood,
) {
    let (peak, floor) = likelihood.peak_and_floor();
    let (peak, floor, decay) = (weight * peak, weight * floor, -0.5 / likelihood.variance_m2);
    for (sum, distance_m) in sums.iter_mut().zip(distances_m) {
        let residual_m = distance_m - likelihood.range_m;
        *sum += peak * exp_negative(decay * residual_m * residual_m) + floor;
    }
}

/// The weighted variance of a grid's values.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
pub(super) fn grid_variance(grid: &[f64], column_weights: &[f64], row_weights: &[f64]) -> f64 {
    let (mut mean, mut square) = (0.0, 0.0);
    for (row, weight) in grid.chunks_exact(column_weights.len()).zip(row_weights) {
        mean += weight * weighted_sum(column_weights, row, |value| value);
        square += weight * weighted_sum(column_weights, row, |value| value * value);
    }
    (square - mean * mean).max(0.0)
}

/// Each column's and each row's weighted sum over the other direction (eqs. 22 and 23).
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
pub(super) fn grid_marginals(
    grid: &[f64],
    column_weights: &[f64],
    row_weights: &[f64],
    column_sums: &mut [f64],
    row_sums: &mut [f64],
) {
    column_sums.fill(0.0);
    let rows = grid.chunks_exact(column_weights.len());
    for (row, (weight, row_sum)) in rows.zip(row_weights.iter().zip(row_sums)) {
        *row_sum = weighted_sum(column_weights, row, |value| value);
        for (sum, value) in column_sums.iter_mut().zip(row) {
            *sum += weight * value;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_exponential_matches_the_library() {
        for x in (0..50_000).map(|step| -0.01 * f64::from(step)) {
            assert!((exp_negative(x) / x.exp() - 1.0).abs() < 1e-8, "at {x}");
        }
        assert_eq!(exp_negative(-1e300), exp_negative(LEAST_EXPONENT));
    }
}

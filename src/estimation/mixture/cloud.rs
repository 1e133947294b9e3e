//! A beacon as weighted samples: the Monte Carlo baseline of Blanco et al. and of Génevé et al.

use std::f64::consts::PI;

use nalgebra::{Matrix3, Vector3};
use rand::RngExt;
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use super::{Bearing, Likelihood, Places, Scores, heaviest, normalise};
use crate::types::estimate::Hypothesis;

/// The scatter given to resampled copies, in sigmas of a range.
const JITTER_SIGMAS: f64 = 0.5;
/// A cloud within this many sigmas of a range can be taken for a Gaussian.
const COMPACT_SIGMAS: f64 = 2.0;

#[derive(Clone, Debug)]
pub(crate) struct Cloud {
    places_m: Vec<Vector3<f64>>,
    weights: Vec<f64>,
    /// One for each axis in use.
    axes: Vector3<f64>,
}

/// Indices drawn in proportion to weights that sum to one, if few enough carry the weight to need it.
pub(crate) fn systematic_draws(weights: &[f64], random: &mut Pcg64Mcg) -> Option<Vec<usize>> {
    let count = weights.len();
    let effective_count = weights.iter().map(|weight| weight * weight).sum::<f64>().recip();
    (effective_count < count as f64 / 2.0).then(|| {
        let (offset, mut index, mut passed) = (random.random::<f64>(), 0, weights[0]);
        let draw = |draw: usize| {
            while passed * (count as f64) < draw as f64 + offset && index + 1 < count {
                index += 1;
                passed += weights[index];
            }
            index
        };
        (0..count).map(draw).collect()
    })
}

impl Cloud {
    /// Evenly over a band of a first range's sphere, which is level in a planar problem.
    pub(crate) fn new(
        centre_m: Vector3<f64>,
        range: Likelihood,
        [low_rad, high_rad]: [f64; 2],
        count: usize,
        axes: Vector3<f64>,
        random: &mut Pcg64Mcg,
    ) -> Self {
        let (low, high) = (low_rad.sin(), high_rad.sin());
        let sample = |index: usize| {
            let noise: f64 = random.sample(StandardNormal);
            let radius_m = range.range_m + noise * range.variance_m2.sqrt();
            let azimuth_rad = 2.0 * PI * index as f64 / count as f64;
            let elevation_rad = (low + (high - low) * random.random::<f64>()).asin();
            centre_m
                + Bearing::new(&[0.0, 0.0, 0.0, radius_m], [azimuth_rad, elevation_rad]).position_m
        };
        Self {
            places_m: (0..count).map(sample).collect(),
            weights: vec![1.0 / count as f64; count],
            axes,
        }
    }

    /// Takes a range from a point, and returns its likelihood.
    pub(crate) fn update(
        &mut self,
        partner_m: Vector3<f64>,
        range: Likelihood,
        scores: &mut Scores,
        random: &mut Pcg64Mcg,
    ) -> f64 {
        scores.against_point(self, partner_m, range);
        self.weights.iter_mut().zip(&scores.likelihoods).for_each(|(weight, seen)| *weight *= seen);
        let likelihood = self.weights.iter().sum();
        normalise(&mut self.weights);
        if let Some(draws) = systematic_draws(&self.weights, random) {
            let jitter_m = self.axes * JITTER_SIGMAS * range.variance_m2.sqrt();
            let copy = |index: usize| {
                self.places_m[index]
                    + jitter_m.map(|axis_m| axis_m * random.sample::<f64, _>(StandardNormal))
            };
            self.places_m = draws.into_iter().map(copy).collect();
            self.weights.fill(1.0 / self.places_m.len() as f64);
        }
        likelihood
    }

    pub(crate) fn heaviest_m(&self) -> Vector3<f64> {
        self.places_m[heaviest(&self.weights)]
    }

    /// The mean and covariance, once the cloud is compact beside a range's noise.
    pub(crate) fn gaussian(&self, variance_m2: f64) -> Option<(Vector3<f64>, Matrix3<f64>)> {
        (self.scatter_m2() < COMPACT_SIGMAS.powi(2) * variance_m2).then(|| {
            let samples = || self.places_m.iter().zip(&self.weights);
            let mean_m: Vector3<f64> = samples().map(|(place_m, weight)| *weight * place_m).sum();
            let scatter_m2: Matrix3<f64> = samples()
                .map(|(place_m, weight)| {
                    *weight * (place_m - mean_m) * (place_m - mean_m).transpose()
                })
                .sum();
            // Samples that have collapsed onto a few understate the error.
            (mean_m, scatter_m2 + Matrix3::from_diagonal(&(self.axes * variance_m2)))
        })
    }
}

impl Places for Cloud {
    fn count(&self) -> usize {
        self.weights.len()
    }

    fn hypothesis(&self, index: usize) -> Hypothesis {
        Hypothesis { position_m: self.places_m[index], weight: self.weights[index] }
    }
}

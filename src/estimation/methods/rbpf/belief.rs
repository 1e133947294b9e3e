//! One beacon, in every particle's map.

use std::sync::Arc;

use nalgebra::{Matrix3, Vector3};
use rand_pcg::Pcg64Mcg;

use super::sog::Sog;
use crate::estimation::methods::parts::Point;
use crate::estimation::mixture::{Cloud, Likelihood, Places, Scores, heaviest, summarise};
use crate::estimation::search::Sphere;
use crate::types::config::RangeNoise;
use crate::types::estimate::Beacon;
use crate::types::measurement::NodeId;

/// One beacon given one path.
#[derive(Clone, Debug)]
pub(super) enum Conditional {
    Sog(Sog),
    /// Until it is compact enough to become one Gaussian.
    Cloud(Cloud),
}

/// Samples have a floor under the Gaussian for their heavy tail.
pub(super) fn sample_likelihood(range: Sphere, noise: RangeNoise) -> Likelihood {
    Likelihood {
        range_m: range.radius_m,
        variance_m2: range.variance_m2,
        robust: noise == RangeNoise::Student,
    }
}

impl Conditional {
    /// Returns the range's likelihood.
    pub(super) fn update(
        &mut self,
        range: Sphere,
        noise: RangeNoise,
        scores: &mut Scores,
        random: &mut Pcg64Mcg,
    ) -> f64 {
        match self {
            Self::Sog(sog) => sog.update(range, noise),
            Self::Cloud(cloud) => {
                let likelihood =
                    cloud.update(range.centre_m, sample_likelihood(range, noise), scores, random);
                if let Some((mean_m, covariance_m2)) = cloud.gaussian(range.variance_m2) {
                    *self = Self::Sog(Sog::single(Point { mean_m, covariance_m2 }));
                }
                likelihood
            }
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Sog(sog) => sog.len(),
            Self::Cloud(cloud) => cloud.count(),
        }
    }

    fn best(&self) -> Point {
        match self {
            Self::Sog(sog) => sog.heaviest(),
            Self::Cloud(cloud) => {
                Point { mean_m: cloud.heaviest_m(), covariance_m2: Matrix3::zeros() }
            }
        }
    }
}

/// Copies of a particle share a conditional until a range changes it.
pub(super) struct Belief {
    pub id: NodeId,
    pub by_particle: Vec<Arc<Conditional>>,
}

impl Belief {
    /// Modes or samples, were nothing shared.
    pub(super) fn size(&self) -> usize {
        self.by_particle.iter().map(|conditional| conditional.len()).sum()
    }

    pub(super) fn resample(&mut self, draws: &[usize]) {
        self.by_particle = draws.iter().map(|index| self.by_particle[*index].clone()).collect();
    }

    /// The heaviest particle's hypotheses. The covariance also covers the other particles' best places,
    /// and `path_m2`: resampling soon leaves them all one past, and with it one map.
    pub(super) fn beacon(&self, weights: &[f64], path_m2: Matrix3<f64>) -> Beacon {
        let chosen = &*self.by_particle[heaviest(weights)];
        let best = chosen.best();
        let offset_m = |other: &Conditional| -> Vector3<f64> { other.best().mean_m - best.mean_m };
        let between_m2: Matrix3<f64> = (self.by_particle.iter().zip(weights))
            .map(|(other, weight)| *weight * offset_m(other) * offset_m(other).transpose())
            .sum();
        let hypotheses = match chosen {
            Conditional::Sog(sog) => sog.hypotheses(),
            Conditional::Cloud(cloud) => cloud.hypotheses(),
        };
        summarise(
            self.id.clone(),
            best.mean_m,
            best.covariance_m2 + between_m2 + path_m2,
            hypotheses,
        )
    }
}

//! Every place that fits a set of distances from known points.

use nalgebra::{Matrix3, Vector3};

use crate::math::descent::{Fit, Problem, descend_into};
use crate::math::loss::{CAUCHY_WIDTH2, CHI_SQUARE_MEDIAN, MISS_SIGMAS, robust_cost};
use crate::math::{Spread, median};
use crate::models::MIN_DISTANCE_M;

/// A linearised distance holds for a step of this share of it.
const LINEAR_SHARE: f64 = 0.3;
/// Fewer inliers than this mean that a fit explains only a part of the ranges.
const MIN_INLIER_SHARE: f64 = 0.7;

/// A distance from a known point.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sphere {
    pub centre_m: Vector3<f64>,
    pub radius_m: f64,
    pub variance_m2: f64,
}

impl Sphere {
    /// The unit vector from the centre to a point, and how far outside the sphere the point lies.
    pub(crate) fn miss(&self, point_m: Vector3<f64>) -> (Vector3<f64>, f64) {
        let offset_m = point_m - self.centre_m;
        let distance_m = offset_m.norm().max(MIN_DISTANCE_M);
        (offset_m * distance_m.recip(), distance_m - self.radius_m)
    }

    pub(super) fn sigmas2(&self, point_m: Vector3<f64>) -> f64 {
        ((point_m - self.centre_m).norm() - self.radius_m).powi(2) / self.variance_m2
    }
}

/// How many times larger the residuals' variance is than assumed, and at least one.
pub(super) fn noise_factor(sigmas2: &[f64]) -> f64 {
    (median(sigmas2.to_vec()) / CHI_SQUARE_MEDIAN).max(1.0)
}

/// Whether most of these squared residuals are no misses.
pub(super) fn agree(sigmas2: &[f64], noise_factor: f64) -> bool {
    let inliers = sigmas2.iter().filter(|&&miss| miss < MISS_SIGMAS.powi(2) * noise_factor);
    inliers.count() as f64 >= MIN_INLIER_SHARE * sigmas2.len() as f64
}

pub(crate) struct Multilateration<'a> {
    spheres: &'a [Sphere],
    /// The share of its weight that each keeps, since others repeat its error.
    shares: Vec<f64>,
    planar: bool,
    pub spread: Spread,
    pub median_radius_m: f64,
}

impl<'a> Multilateration<'a> {
    pub(crate) fn new(spheres: &'a [Sphere], planar: bool) -> Self {
        let spread = Spread::of(spheres.iter().map(|sphere| sphere.centre_m), planar);
        let median_radius_m =
            median(spheres.iter().map(|sphere| sphere.radius_m).collect()).max(0.1);
        Self { spheres, shares: vec![1.0; spheres.len()], planar, spread, median_radius_m }
    }

    pub(super) fn with_shares(self, shares: Vec<f64>) -> Self {
        Self { shares, ..self }
    }

    /// The distinct minima, cheapest first and never none. Descents start from the seeds, from both
    /// sides along the axes that the centres pin down least, and from the best answer's mirror image.
    pub(crate) fn minima(&self, seeds_m: impl IntoIterator<Item = Vector3<f64>>) -> Vec<Fit<3>> {
        let weak_axes = &self.spread.axes[..if self.planar { 1 } else { 2 }];
        let sides_m = weak_axes.iter().flat_map(|axis| {
            [1.0, -1.0].map(|side| self.spread.centroid_m + side * self.median_radius_m * axis)
        });
        let mut fits = Vec::new();
        for seed_m in seeds_m.into_iter().chain(sides_m) {
            descend_into(self, &mut fits, seed_m);
        }
        let mirror_m = self.spread.mirror(fits[0].point);
        descend_into(self, &mut fits, mirror_m);
        if self.planar {
            fits.iter_mut().for_each(|fit| fit.covariance.m33 = 0.0);
        }
        fits
    }
}

impl Problem<3> for Multilateration<'_> {
    fn cost(&self, point_m: &Vector3<f64>) -> f64 {
        let costs = self.spheres.iter().map(|sphere| robust_cost(sphere.sigmas2(*point_m)));
        costs.zip(&self.shares).map(|(cost, share)| cost * share).sum()
    }

    fn linearise(&self, point_m: &Vector3<f64>) -> (Matrix3<f64>, Vector3<f64>) {
        let mut information = Matrix3::identity() / self.median_radius_m.powi(2);
        let mut gradient = Vector3::zeros();
        for (sphere, share) in self.spheres.iter().zip(&self.shares) {
            let (direction, miss_m) = sphere.miss(*point_m);
            let weight =
                share * CAUCHY_WIDTH2 / (CAUCHY_WIDTH2 * sphere.variance_m2 + miss_m.powi(2));
            information += (weight * direction) * direction.transpose();
            gradient += weight * miss_m * direction;
        }
        (information, gradient)
    }

    fn reach(&self, step_m: &Vector3<f64>) -> f64 {
        step_m.norm() / (LINEAR_SHARE * self.median_radius_m.max(2.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn circuit(climb_m: f64, beacon_m: Vector3<f64>) -> Vec<Sphere> {
        let centres_m = (0..60)
            .map(|step| f64::from(step) * 0.2)
            .map(|angle| Vector3::new(5.0 * angle.cos(), 4.0 * angle.sin(), climb_m * angle));
        centres_m
            .map(|centre_m| Sphere {
                centre_m,
                radius_m: (beacon_m - centre_m).norm(),
                variance_m2: 0.01,
            })
            .collect()
    }

    #[test]
    fn a_climbing_circuit_finds_the_place_through_outliers() {
        let beacon_m = Vector3::new(8.0, -3.0, 5.0);
        let mut spheres = circuit(0.3, beacon_m);
        spheres.iter_mut().step_by(7).for_each(|sphere| sphere.radius_m += 6.0);
        let fits = Multilateration::new(&spheres, false).minima([]);
        assert!((fits[0].point - beacon_m).norm() < 0.05);
        assert!(fits[1..].iter().all(|rival| rival.cost > fits[0].cost + 16.0));
    }

    #[test]
    fn a_level_circuit_leaves_a_mirror_image_of_equal_cost() {
        let spheres = circuit(0.0, Vector3::new(8.0, -3.0, 5.0));
        let fits = Multilateration::new(&spheres, false).minima([]);
        assert!((fits[0].point.z + fits[1].point.z).abs() < 0.01);
        assert!((fits[0].point.z.abs() - 5.0).abs() < 0.01);
        assert!((fits[0].cost - fits[1].cost).abs() < 0.1);
    }
}

//! Every place that fits a set of distances from known points.

use multiversion::multiversion;
use nalgebra::{Matrix3, Vector3};

use crate::estimation::models::MIN_DISTANCE_M;
use crate::math::descent::{Fit, Problem, descend_into};
use crate::math::lanes::{LANES, Lanes, each, ln};
use crate::math::loss::{CAUCHY_WIDTH2, CHI_SQUARE_MEDIAN, DECISIVE_COST, RESIDUAL_SIGMAS};
use crate::math::{Spread, median};

/// A linearised distance holds for a step of this share of it.
const LINEAR_SHARE: f64 = 0.3;
/// Fewer inliers than this mean that a fit explains only a part of the ranges.
const MIN_INLIER_SHARE: f64 = 0.7;

/// Of one node, in a short stretch of flight.
const INDEPENDENT_SPHERES: usize = 5;
/// A place that is known this well can be linearised about.
const TIGHT_M: f64 = 1.2;

/// A distance from a known point.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sphere {
    pub centre_m: Vector3<f64>,
    pub radius_m: f64,
    pub variance_m2: f64,
}

impl Sphere {
    /// The unit vector from the centre to a point, and how far outside the sphere the point lies.
    pub(crate) fn residual(&self, point_m: Vector3<f64>) -> (Vector3<f64>, f64) {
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
    let inliers =
        sigmas2.iter().filter(|&&residual| residual < RESIDUAL_SIGMAS.powi(2) * noise_factor);
    inliers.count() as f64 >= MIN_INLIER_SHARE * sigmas2.len() as f64
}

/// A few spheres side by side. Those that only fill it up have no share.
#[derive(Clone, Copy)]
struct Batch {
    centres_m: [Lanes; 3],
    radii_m: Lanes,
    /// The Cauchy loss's width, squared.
    widths_m2: Lanes,
    /// The share of its weight that each keeps, since others repeat its error.
    shares: Lanes,
}

impl Batch {
    #[inline(always)]
    fn offsets_m(&self, point_m: &Vector3<f64>) -> ([Lanes; 3], Lanes) {
        let offset_m = |axis: usize| each(|it| point_m[axis] - self.centres_m[axis][it]);
        let [x, y, z] = [offset_m(0), offset_m(1), offset_m(2)];
        (
            [x, y, z],
            each(|it| {
                (x[it] * x[it] + y[it] * y[it] + z[it] * z[it] + MIN_DISTANCE_M.powi(2)).sqrt()
            }),
        )
    }
}

#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn cost_of(batches: &[Batch], point_m: &Vector3<f64>) -> f64 {
    let mut sums = [0.0; LANES];
    for batch in batches {
        let distances_m = batch.offsets_m(point_m).1;
        let growths =
            each(|it| 1.0 + (distances_m[it] - batch.radii_m[it]).powi(2) / batch.widths_m2[it]);
        sums = each(|it| sums[it] + batch.shares[it] * ln(growths[it]));
    }
    CAUCHY_WIDTH2 * sums.iter().sum::<f64>()
}

/// JᵀWJ, half the gradient, and what the spheres' curvature adds to the Hessian.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn normal_equations_of(
    batches: &[Batch],
    point_m: &Vector3<f64>,
) -> (Matrix3<f64>, Vector3<f64>, f64) {
    let (mut products, mut pulls) = ([[[0.0; LANES]; 3]; 3], [[0.0; LANES]; 3]);
    let mut bends = [0.0; LANES];
    for batch in batches {
        let (offsets_m, distances_m) = batch.offsets_m(point_m);
        let residuals_m = each(|it| distances_m[it] - batch.radii_m[it]);
        // Over the distance squared, so that they apply to the offsets.
        let weights = each(|it| {
            batch.shares[it]
                / ((batch.widths_m2[it] + residuals_m[it].powi(2)) * distances_m[it].powi(2))
        });
        bends = each(|it| bends[it] + weights[it] * residuals_m[it] * distances_m[it]);
        for row in 0..3 {
            let weighted = each(|it| weights[it] * offsets_m[row][it]);
            pulls[row] =
                each(|it| pulls[row][it] + weighted[it] * residuals_m[it] * distances_m[it]);
            for column in 0..=row {
                products[row][column] =
                    each(|it| products[row][column][it] + weighted[it] * offsets_m[column][it]);
            }
        }
    }
    let total = |lanes: Lanes| CAUCHY_WIDTH2 * lanes.iter().sum::<f64>();
    (
        Matrix3::from_fn(|row, column| total(products[row.max(column)][row.min(column)])),
        pulls.map(total).into(),
        total(bends),
    )
}

pub(crate) struct Multilateration {
    batches: Vec<Batch>,
    planar: bool,
    pub spread: Spread,
    pub median_radius_m: f64,
}

impl Multilateration {
    pub(crate) fn new(spheres: &[Sphere], planar: bool) -> Self {
        Self::with_shares(spheres, &vec![1.0; spheres.len()], planar)
    }

    pub(super) fn with_shares(spheres: &[Sphere], shares: &[f64], planar: bool) -> Self {
        let spread = Spread::of(spheres.iter().map(|sphere| sphere.centre_m), planar);
        let median_radius_m =
            median(spheres.iter().map(|sphere| sphere.radius_m).collect()).max(0.1);
        let batch = |(spheres, shares): (&[Sphere], &[f64])| {
            let sphere = |lane: usize| &spheres[lane.min(spheres.len() - 1)];
            Batch {
                centres_m: [0, 1, 2].map(|axis| {
                    each(|it| sphere(it).centre_m[axis] * f64::from(axis < 2 || !planar))
                }),
                radii_m: each(|it| sphere(it).radius_m),
                widths_m2: each(|it| CAUCHY_WIDTH2 * sphere(it).variance_m2),
                shares: each(|it| shares.get(it).copied().unwrap_or(0.0)),
            }
        };
        let batches = spheres.chunks(LANES).zip(shares.chunks(LANES)).map(batch).collect();
        Self { batches, planar, spread, median_radius_m }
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
        for fit in &mut fits {
            // The curvature comes from the residuals, and is no evidence of the place.
            let information = normal_equations_of(&self.batches, &fit.point).0;
            let floor = Matrix3::identity() / self.median_radius_m.powi(2);
            fit.covariance =
                (information + floor).cholesky().map_or(fit.covariance, |it| it.inverse());
            fit.covariance.m33 *= f64::from(!self.planar);
        }
        fits
    }
}

impl Problem<3> for Multilateration {
    fn cost(&self, point_m: &Vector3<f64>) -> f64 {
        cost_of(&self.batches, point_m)
    }

    fn linearise(&self, point_m: &Vector3<f64>) -> (Matrix3<f64>, Vector3<f64>) {
        let (information, gradient, curvature) = normal_equations_of(&self.batches, point_m);
        // Across the centres' plane only the curvature holds a point. Without it, steps overshoot chaotically.
        let floor = curvature.max(0.0) + self.median_radius_m.powi(-2);
        (information + Matrix3::identity() * floor, gradient)
    }

    fn reach(&self, step_m: &Vector3<f64>) -> f64 {
        step_m.norm() / (LINEAR_SHARE * self.median_radius_m.max(2.0))
    }
}

/// The place that the ranges of several nodes and a wide prior leave, if it is one, and tight. Each
/// sphere comes with its node, whose spheres share much of their error.
pub(crate) fn only_place(
    heard: &[(usize, Sphere)],
    (prior_m, prior_m2): (Vector3<f64>, Matrix3<f64>),
    planar: bool,
) -> Option<Fit<3>> {
    let count = |node: usize| heard.iter().filter(|it| it.0 == node).count();
    if heard.len() < 2 * INDEPENDENT_SPHERES || count(heard[0].0) == heard.len() {
        return None;
    }
    let spheres: Vec<Sphere> = heard.iter().map(|it| it.1).collect();
    let share = |it: &(usize, Sphere)| (INDEPENDENT_SPHERES as f64 / count(it.0) as f64).min(1.0);
    let shares: Vec<f64> = heard.iter().map(share).collect();
    let mut fits = Multilateration::with_shares(&spheres, &shares, planar).minima([prior_m]);
    for fit in &mut fits {
        // Its covariance shrinks by what the prior knows, which is mostly the height.
        let information = (prior_m2 + fit.covariance + Matrix3::identity() * 1e-4).try_inverse()?;
        let (residual_m, gain) = (prior_m - fit.point, fit.covariance * information);
        fit.cost += residual_m.dot(&(information * residual_m));
        fit.covariance -= gain * fit.covariance;
        fit.point += gain * residual_m;
    }
    let best = *fits.iter().min_by(|a, b| a.cost.total_cmp(&b.cost))?;
    let is_no_alternative = |it: &Fit<3>| {
        it.cost > best.cost + DECISIVE_COST || (it.point - best.point).xy().norm() < 2.0 * TIGHT_M
    };
    let sigmas2: Vec<f64> = spheres.iter().map(|it| it.sigmas2(best.point)).collect();
    let is_tight = best.covariance.diagonal().xy().sum() < TIGHT_M.powi(2);
    (is_tight && fits.iter().all(is_no_alternative) && agree(&sigmas2, 1.0)).then_some(best)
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
        assert!(fits[1..].iter().all(|alternative| alternative.cost > fits[0].cost + 16.0));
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

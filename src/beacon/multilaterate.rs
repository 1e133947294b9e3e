//! Every place that fits a set of ranges from known points, by robust least squares.

use nalgebra::{Matrix3, SymmetricEigen, Vector3};

use crate::filter::loss::{CAUCHY_WIDTH2, CHI_SQUARE_MEDIAN};
use crate::filter::range_model::MIN_DISTANCE_M;

const INLIER_SIGMAS2: f64 = 9.0;
const LONGEST_STEP_M: f64 = 3.0;
const MAX_ITERATIONS: usize = 30;
/// A step that would gain less cost than this ends a descent.
const CONVERGED_COST: f64 = 0.01;
/// Two ends of descents within this squared Mahalanobis distance are one minimum.
const SAME_MINIMUM: f64 = 1.0;
/// A cloud is flat if it is thinner than this, or than this share of its width.
const FLAT_M: f64 = 0.1;
const FLAT_SHARE: f64 = 0.02;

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

    /// Where the body lies, if its tag lies on this sphere and its yaw is unknown.
    pub(crate) fn for_body(self, lever_arm_m: Vector3<f64>) -> Self {
        Self {
            centre_m: self.centre_m - Vector3::z() * lever_arm_m.z,
            variance_m2: self.variance_m2 + lever_arm_m.xy().norm_squared() / 2.0,
            ..self
        }
    }

    /// Whether the range is an inlier for a point.
    pub(crate) fn admits(&self, point_m: Vector3<f64>, noise_factor: f64) -> bool {
        self.sigmas2(point_m) < INLIER_SIGMAS2 * noise_factor
    }

    fn sigmas2(&self, point_m: Vector3<f64>) -> f64 {
        ((point_m - self.centre_m).norm() - self.radius_m).powi(2) / self.variance_m2
    }
}

/// A local minimum of the robust cost.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fit {
    pub position_m: Vector3<f64>,
    pub cost: f64,
    /// (JᵀWJ)⁻¹, at most about the squared radius in any direction.
    pub covariance_m2: Matrix3<f64>,
    pub information: Matrix3<f64>,
}

/// How well the spheres agree with a place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Agreement {
    /// How many times larger the noise's variance is than stated; at least one.
    pub noise_factor: f64,
    pub inlier_share: f64,
}

impl Agreement {
    /// From squared residuals, in their stated sigmas.
    pub(crate) fn of(sigmas2: &[f64]) -> Self {
        let noise_factor = (median(sigmas2.to_vec()) / CHI_SQUARE_MEDIAN).max(1.0);
        Self { noise_factor, inlier_share: inlier_share(sigmas2, noise_factor) }
    }
}

pub(crate) fn inlier_share(sigmas2: &[f64], noise_factor: f64) -> f64 {
    let inliers = sigmas2.iter().filter(|&&miss| miss < INLIER_SIGMAS2 * noise_factor);
    inliers.count() as f64 / sigmas2.len() as f64
}

/// The shape of a cloud of points.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spread {
    pub centroid_m: Vector3<f64>,
    /// Thinnest first, without z in a planar problem, whose last entry repeats the widest.
    pub axes: [Vector3<f64>; 3],
    pub sigmas_m: [f64; 3],
}

impl Spread {
    pub(crate) fn of(
        points_m: impl ExactSizeIterator<Item = Vector3<f64>> + Clone,
        planar: bool,
    ) -> Self {
        let count = points_m.len().max(1) as f64;
        let centroid_m = points_m.clone().sum::<Vector3<f64>>() / count;
        let mut scatter: Matrix3<f64> = points_m
            .map(|point| (point - centroid_m) * (point - centroid_m).transpose() / count)
            .sum();
        if planar {
            scatter[(2, 2)] = -1.0;
        }
        let eigen = SymmetricEigen::new(scatter);
        let mut order = [0, 1, 2];
        order.sort_by(|&a, &b| eigen.eigenvalues[a].total_cmp(&eigen.eigenvalues[b]));
        if planar {
            order = [order[1], order[2], order[2]];
        }
        Self {
            centroid_m,
            axes: order.map(|axis| eigen.eigenvectors.column(axis).into()),
            sigmas_m: order.map(|axis| eigen.eigenvalues[axis].max(0.0).sqrt()),
        }
    }

    /// Whether ranges from the cloud leave a mirror image.
    pub(crate) fn is_flat(&self) -> bool {
        self.sigmas_m[0] < FLAT_M.max(FLAT_SHARE * self.sigmas_m[2])
    }

    /// The image of a point in the plane (or, in 2D, the line) that the cloud lies nearest to.
    pub(crate) fn mirror(&self, point_m: Vector3<f64>) -> Vector3<f64> {
        point_m - 2.0 * self.axes[0] * self.axes[0].dot(&(point_m - self.centroid_m))
    }
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    let middle = values.len() / 2;
    if values.is_empty() { 0.0 } else { *values.select_nth_unstable_by(middle, f64::total_cmp).1 }
}

pub(crate) struct Multilateration<'a> {
    spheres: &'a [Sphere],
    planar: bool,
    pub spread: Spread,
    pub median_radius_m: f64,
}

impl<'a> Multilateration<'a> {
    pub(crate) fn new(spheres: &'a [Sphere], planar: bool) -> Self {
        let spread = Spread::of(spheres.iter().map(|sphere| sphere.centre_m), planar);
        let median_radius_m =
            median(spheres.iter().map(|sphere| sphere.radius_m).collect()).max(0.1);
        Self { spheres, planar, spread, median_radius_m }
    }

    /// The distinct minima, cheapest first and never none. Descents start from the seeds, from both
    /// sides along the axes that the centres pin down least, and from the best answer's mirror image.
    pub(crate) fn minima(&self, seeds_m: impl IntoIterator<Item = Vector3<f64>>) -> Vec<Fit> {
        let weak_axes = &self.spread.axes[..if self.planar { 1 } else { 2 }];
        let sides_m = weak_axes.iter().flat_map(|axis| {
            [1.0, -1.0].map(|side| self.spread.centroid_m + side * self.median_radius_m * axis)
        });
        let mut fits = Vec::new();
        for seed_m in seeds_m.into_iter().chain(sides_m) {
            self.descend_into(&mut fits, seed_m);
        }
        let mirror_m = self.spread.mirror(fits[0].position_m);
        self.descend_into(&mut fits, mirror_m);
        fits
    }

    pub(crate) fn agreement(&self, point_m: Vector3<f64>) -> Agreement {
        let sigmas2: Vec<f64> = self.spheres.iter().map(|sphere| sphere.sigmas2(point_m)).collect();
        Agreement::of(&sigmas2)
    }

    pub(crate) fn cost(&self, point_m: Vector3<f64>) -> f64 {
        // One logarithm serves eight residuals, whose product cannot overflow.
        let growth = |sphere: &Sphere| 1.0 + sphere.sigmas2(point_m) / CAUCHY_WIDTH2;
        CAUCHY_WIDTH2
            * self
                .spheres
                .chunks(8)
                .map(|chunk| chunk.iter().map(growth).product::<f64>().ln())
                .sum::<f64>()
    }

    /// Reweighted Gauss-Newton with backtracking. Adds its end to `fits` unless that is there already.
    fn descend_into(&self, fits: &mut Vec<Fit>, seed_m: Vector3<f64>) {
        let (mut position_m, mut cost) = (seed_m, self.cost(seed_m));
        let mut iterations = 0;
        let fit = loop {
            let near = |fit: &Fit| {
                (position_m - fit.position_m)
                    .dot(&(fit.information * (position_m - fit.position_m)))
                    < SAME_MINIMUM
            };
            if fits.iter().any(|fit| {
                fit.cost <= cost + CONVERGED_COST
                    && near(fit)
                    && (position_m - fit.position_m).norm() < 0.2 * self.median_radius_m
            }) {
                return;
            }
            let (fit, gradient) = self.linearise(position_m, cost);
            let step_m = -(fit.covariance_m2 * gradient);
            iterations += 1;
            if iterations > MAX_ITERATIONS || -step_m.dot(&gradient) < CONVERGED_COST {
                break fit;
            }
            let step_m = step_m.cap_magnitude(LONGEST_STEP_M.max(0.3 * self.median_radius_m));
            let mut trials = [1.0, 0.4, 0.1, 0.02]
                .into_iter()
                .map(|share| position_m + share * step_m)
                .map(|trial_m| (trial_m, self.cost(trial_m)));
            match trials.find(|&(_, trial_cost)| trial_cost < cost) {
                Some(better) => (position_m, cost) = better,
                None => break fit,
            }
        };
        fits.insert(fits.partition_point(|other| other.cost <= fit.cost), fit);
    }

    fn linearise(&self, position_m: Vector3<f64>, cost: f64) -> (Fit, Vector3<f64>) {
        let mut information = Matrix3::identity() / self.median_radius_m.powi(2);
        let mut gradient = Vector3::zeros();
        for sphere in self.spheres {
            let (direction, miss_m) = sphere.miss(position_m);
            let weight = CAUCHY_WIDTH2 / (CAUCHY_WIDTH2 * sphere.variance_m2 + miss_m.powi(2));
            information += (weight * direction) * direction.transpose();
            gradient += weight * miss_m * direction;
        }
        let mut covariance_m2 = information
            .try_inverse()
            .unwrap_or_else(|| Matrix3::identity() * self.median_radius_m.powi(2));
        if self.planar {
            covariance_m2[(2, 2)] = 0.0;
        }
        (Fit { position_m, cost, covariance_m2, information }, gradient)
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
        assert!((fits[0].position_m - beacon_m).norm() < 0.05);
        assert!(fits[1..].iter().all(|rival| rival.cost > fits[0].cost + 16.0));
    }

    #[test]
    fn a_level_circuit_leaves_a_mirror_image_of_equal_cost() {
        let spheres = circuit(0.0, Vector3::new(8.0, -3.0, 5.0));
        let fits = Multilateration::new(&spheres, false).minima([]);
        assert!((fits[0].position_m.z + fits[1].position_m.z).abs() < 0.01);
        assert!((fits[0].position_m.z.abs() - 5.0).abs() < 0.01);
        assert!((fits[0].cost - fits[1].cost).abs() < 0.1);
    }
}

//! Lays a stretch of odometry among known nodes: every position and heading that fit its ranges.

use std::f64::consts::{PI, TAU};

use nalgebra::{Matrix3, Matrix6, Vector2, Vector3, Vector6};

use super::multilaterate::{Multilateration, Sphere};
use crate::filter::loss::{robust_cost, robust_weight};
use crate::filter::range_model::MIN_DISTANCE_M;
use crate::filter::vehicle::{swing, turn_about_z, wrapped_rad};

const SEED_HEADINGS: u32 = 8;
const MAX_ITERATIONS: usize = 20;
/// A step that would gain less cost than this ends a descent.
const CONVERGED_COST: f64 = 0.01;
/// Keeps a direction that no range constrains from being singular.
const MIN_INFORMATION: f64 = 1e-4;

/// A range from a point of the odometry's path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sight {
    /// From the vehicle's present position to the antenna then, along the odometry's axes.
    pub offset_m: Vector3<f64>,
    /// Around the node, with the range as it was read.
    pub sphere: Sphere,
}

/// What is known of the range scale less one, and of the range offset in metres.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CalibrationPrior {
    pub mean: Vector2<f64>,
    pub sigma: Vector2<f64>,
}

/// A local minimum of the robust cost.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    /// The position, the heading, and the calibration in sigmas of its prior.
    unknowns: Vector6<f64>,
    covariance: Matrix6<f64>,
    pub cost: f64,
}

impl Placement {
    pub(crate) fn position_m(&self) -> Vector3<f64> {
        self.unknowns.xyz()
    }

    pub(crate) fn position_covariance_m2(&self) -> Matrix3<f64> {
        self.covariance.fixed_view::<3, 3>(0, 0).into()
    }

    pub(crate) fn heading_rad(&self) -> f64 {
        self.unknowns[3]
    }

    pub(crate) fn heading_variance_rad2(&self) -> f64 {
        self.covariance[(3, 3)]
    }

    /// The shorter turn between its heading and another.
    pub(crate) fn turn_rad(&self, heading_rad: f64) -> f64 {
        wrapped_rad(heading_rad - self.heading_rad()).abs()
    }
}

pub(crate) struct Registration<'a> {
    pub sights: &'a [Sight],
    pub calibration: CalibrationPrior,
    pub planar: bool,
}

impl Registration<'_> {
    /// The ends of descents from all around the compass, cheapest first. Many are the same minimum.
    pub(crate) fn placements(&self) -> Vec<Placement> {
        let mut placements = Vec::new();
        for heading_rad in (0..SEED_HEADINGS).map(|k| TAU * f64::from(k) / f64::from(SEED_HEADINGS))
        {
            let shifted = |sight: &Sight| Sphere {
                centre_m: sight.sphere.centre_m - turn_about_z(heading_rad, sight.offset_m),
                radius_m: (sight.sphere.radius_m - self.calibration.mean.y)
                    / (1.0 + self.calibration.mean.x),
                // A seed's heading is off by up to half of the spacing.
                variance_m2: sight.sphere.variance_m2
                    + (sight.offset_m * PI / f64::from(2 * SEED_HEADINGS)).xy().norm_squared(),
            };
            let spheres: Vec<Sphere> = self.sights.iter().map(shifted).collect();
            for fit in Multilateration::new(&spheres, self.planar).minima([]).iter().take(2) {
                let place_m = fit.position_m;
                let seed = Vector6::new(place_m.x, place_m.y, place_m.z, heading_rad, 0.0, 0.0);
                placements.extend(self.descend(seed));
            }
        }
        placements.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        placements
    }

    /// Each sight's squared residual, in its sigmas.
    pub(crate) fn sigmas2(&self, placement: &Placement) -> Vec<f64> {
        self.sights.iter().map(|sight| self.miss(sight, &placement.unknowns).0.powi(2)).collect()
    }

    /// The prediction less the range, in sigmas, and its gradient.
    fn miss(&self, sight: &Sight, unknowns: &Vector6<f64>) -> (f64, Vector6<f64>) {
        let CalibrationPrior { mean, sigma } = self.calibration;
        let (scale, offset_m) =
            (1.0 + mean.x + sigma.x * unknowns[4], mean.y + sigma.y * unknowns[5]);
        let turned_m = turn_about_z(unknowns[3], sight.offset_m);
        let baseline_m = unknowns.xyz() + turned_m - sight.sphere.centre_m;
        let distance_m = baseline_m.norm().max(MIN_DISTANCE_M);
        let slope = baseline_m * (scale / distance_m);
        let gradient = Vector6::new(
            slope.x,
            slope.y,
            if self.planar { 0.0 } else { slope.z },
            slope.dot(&swing(turned_m)),
            sigma.x * distance_m,
            sigma.y,
        );
        let per_m = sight.sphere.variance_m2.sqrt().recip();
        ((scale * distance_m + offset_m - sight.sphere.radius_m) * per_m, gradient * per_m)
    }

    /// The cost, half of its gradient, and the information.
    fn linearise(&self, unknowns: &Vector6<f64>) -> (f64, Vector6<f64>, Matrix6<f64>) {
        let prior = Vector6::new(0.0, 0.0, 0.0, 0.0, 1.0, 1.0);
        let mut gradient = prior.component_mul(unknowns);
        let mut cost = gradient.norm_squared();
        let mut information = Matrix6::from_diagonal(&prior.add_scalar(MIN_INFORMATION));
        for sight in self.sights {
            let (sigmas, slope) = self.miss(sight, unknowns);
            let weight = robust_weight(sigmas.powi(2));
            cost += robust_cost(sigmas.powi(2));
            gradient += weight * sigmas * slope;
            information += (weight * slope) * slope.transpose();
        }
        (cost, gradient, information)
    }

    /// Reweighted Gauss-Newton with backtracking.
    fn descend(&self, mut unknowns: Vector6<f64>) -> Option<Placement> {
        let (mut cost, mut gradient, mut information) = self.linearise(&unknowns);
        for _ in 0..MAX_ITERATIONS {
            let step = -information.cholesky()?.solve(&gradient);
            if -step.dot(&gradient) < CONVERGED_COST {
                break;
            }
            let trials = [1.0, 0.3, 0.05].into_iter().map(|share| unknowns + share * step);
            let mut trials = trials.map(|trial| (trial, self.linearise(&trial)));
            let Some(better) = trials.find(|(_, (trial_cost, ..))| *trial_cost < cost) else {
                break;
            };
            (unknowns, (cost, gradient, information)) = better;
        }
        let mut covariance = information.cholesky()?.inverse();
        if self.planar {
            covariance[(2, 2)] = 0.0;
        }
        Some(Placement { unknowns, covariance, cost })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POSITION_M: Vector3<f64> = Vector3::new(3.0, 7.0, 0.0);
    const HEADING_RAD: f64 = 2.2;
    const CALIBRATION: CalibrationPrior =
        CalibrationPrior { mean: Vector2::new(0.0, 0.0), sigma: Vector2::new(0.1, 0.2) };

    /// Ranges that read 7% long, to two nodes.
    fn sights(bend_per_m: f64) -> Vec<Sight> {
        let sight = |step: u32| {
            let back_m = f64::from(step) * 0.2;
            let offset_m = Vector3::new(-back_m, bend_per_m * back_m.powi(2), 0.0);
            let centre_m = Vector3::x() * f64::from(step % 2) * 12.0;
            let antenna_m = POSITION_M + turn_about_z(HEADING_RAD, offset_m);
            let radius_m = 1.07 * (antenna_m - centre_m).norm();
            Sight { offset_m, sphere: Sphere { centre_m, radius_m, variance_m2: 0.01 } }
        };
        (0..40).map(sight).collect()
    }

    #[test]
    fn a_bend_settles_what_a_straight_path_leaves_mirrored() {
        for (bend_per_m, is_mirrored) in [(0.0, true), (0.1, false)] {
            let mut sights = sights(bend_per_m);
            sights.iter_mut().step_by(7).for_each(|sight| sight.sphere.radius_m += 4.0);
            let registration =
                Registration { sights: &sights, calibration: CALIBRATION, planar: true };
            let mut placements = registration.placements();
            let worst_cost = placements[0].cost + 12.0;
            placements.retain(|placement| placement.cost < worst_cost);
            let is_true = |placement: &Placement| {
                (placement.position_m() - POSITION_M).norm() < 0.3
                    && placement.turn_rad(HEADING_RAD) < 0.05
            };
            assert!(placements.iter().any(is_true));
            assert_eq!(placements.iter().all(is_true), !is_mirrored);
        }
    }

    #[test]
    fn the_gradient_matches_finite_differences() {
        let sights = sights(0.1);
        let registration =
            Registration { sights: &sights, calibration: CALIBRATION, planar: false };
        let unknowns = Vector6::new(2.5, 6.0, 1.0, 2.0, 0.3, -0.4);
        let (cost, half_gradient, _) = registration.linearise(&unknowns);
        for index in 0..6 {
            let nudged = registration.linearise(&(unknowns + Vector6::ith(index, 1e-7))).0;
            assert!(((nudged - cost) / 1e-7 - 2.0 * half_gradient[index]).abs() < 1e-2, "{index}");
        }
    }
}

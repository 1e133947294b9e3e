//! Where two level circles meet, and how that moves with them (eqs. 8 to 13).

use nalgebra::{Matrix3, Vector3};

use crate::estimation::search::Sphere;
use crate::math::rotation::swing;

/// Nearer than this to the line of the centres, as the sine of the bearing, the circles all but
/// touch and eq. 13 has no useful inverse.
const LEAST_SINE: f64 = 0.2;

#[derive(Clone, Copy, Debug)]
pub(super) struct Intersection {
    pub position_m: Vector3<f64>,
    /// For each circle, the position's derivative by its radius, and the unit vector from its centre.
    /// Their outer product is the derivative by that centre.
    pub by_radius: [Vector3<f64>; 2],
    pub outward: [Vector3<f64>; 2],
}

impl Intersection {
    pub(super) fn both(circles: [Sphere; 2]) -> Option<[Self; 2]> {
        let [first, second] = circles;
        let baseline_m = second.centre_m - first.centre_m;
        let length_m = baseline_m.norm();
        let along_m = (first.radius_m.powi(2) - second.radius_m.powi(2) + length_m.powi(2))
            / (2.0 * length_m);
        let across_m = (first.radius_m.powi(2) - along_m.powi(2)).sqrt();
        let at = |across_m: f64| {
            let position_m =
                first.centre_m + (along_m * baseline_m + across_m * swing(baseline_m)) / length_m;
            let outward = circles.map(|circle| circle.residual(position_m).0);
            let determinant = outward[0].xy().perp(&outward[1].xy());
            let by_radius = [-swing(outward[1]) / determinant, swing(outward[0]) / determinant];
            Self { position_m, by_radius, outward }
        };
        (across_m > LEAST_SINE * first.radius_m.max(second.radius_m))
            .then(|| [across_m, -across_m].map(at))
    }

    /// G_z R G_zᵀ.
    pub(super) fn range_noise_m2(&self, circles: [Sphere; 2]) -> Matrix3<f64> {
        let jacobian = self.by_radius.iter().zip(circles);
        jacobian.map(|(slope, circle)| circle.variance_m2 * slope * slope.transpose()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn circle(x_m: f64, y_m: f64, radius_m: f64) -> Sphere {
        Sphere { centre_m: Vector3::new(x_m, y_m, 0.0), radius_m, variance_m2: 0.1 }
    }

    #[test]
    fn jacobians_match_finite_differences() {
        let circles = [circle(1.0, 2.0, 9.0), circle(5.0, -1.0, 7.5)];
        for (side, point) in Intersection::both(circles).unwrap().iter().enumerate() {
            for index in 0..2 {
                assert!(circles[index].residual(point.position_m).1.abs() < 1e-12);
                let (shift_m, growth_m) = (Vector3::new(3e-7, -2e-7, 0.0), 1e-7);
                let mut moved = circles;
                moved[index].centre_m += shift_m;
                moved[index].radius_m += growth_m;
                let step_m = Intersection::both(moved).unwrap()[side].position_m - point.position_m;
                let expected_m =
                    point.by_radius[index] * (growth_m + point.outward[index].dot(&shift_m));
                assert!((step_m - expected_m).norm() < 1e-11);
            }
        }
    }

    #[test]
    fn circles_that_miss_touch_or_coincide_give_nothing() {
        for other in [circle(9.0, 0.0, 2.0), circle(7.0, 0.0, 2.0), circle(0.0, 0.0, 5.0)] {
            assert!(Intersection::both([circle(0.0, 0.0, 5.0), other]).is_none());
        }
    }
}

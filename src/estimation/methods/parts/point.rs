//! A Gaussian over one point, for filters that keep thousands of them.

use nalgebra::{Matrix3, Vector3};

use crate::estimation::search::Sphere;

/// Keeps a covariance with a flat axis invertible.
const LEAST_VARIANCE_M2: f64 = 1e-9;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Point {
    pub mean_m: Vector3<f64>,
    pub covariance_m2: Matrix3<f64>,
}

impl Point {
    /// The EKF update for a range from a known place. Returns the range's likelihood.
    ///
    /// `noise` maps the innovation and its variance to that likelihood, and to a factor of at least
    /// one on the variance.
    #[inline]
    pub(crate) fn update(&mut self, range: Sphere, noise: impl Fn(f64, f64) -> (f64, f64)) -> f64 {
        let (outward, residual_m) = range.residual(self.mean_m);
        let cross_m2 = self.covariance_m2 * outward;
        let variance_m2 = outward.dot(&cross_m2) + range.variance_m2;
        let (likelihood, widening) = noise(residual_m, variance_m2);
        let gain = cross_m2 * (widening * variance_m2).recip();
        self.mean_m -= gain * residual_m;
        self.covariance_m2 -= gain * cross_m2.transpose();
        likelihood
    }

    /// The covariance's inverse.
    pub(crate) fn information(&self) -> Matrix3<f64> {
        (self.covariance_m2 + Matrix3::identity() * LEAST_VARIANCE_M2)
            .try_inverse()
            .unwrap_or_default()
    }

    /// The squared distance in sigmas from the mean to any place.
    pub(crate) fn mahalanobis2(&self) -> impl Fn(Vector3<f64>) -> f64 + use<> {
        let (mean_m, information) = (self.mean_m, self.information());
        move |place_m| (place_m - mean_m).dot(&(information * (place_m - mean_m)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::Gaussian;

    #[test]
    fn the_update_matches_the_joint_gaussian() {
        let covariance_m2 = Matrix3::new(2.0, 0.3, -0.2, 0.3, 1.0, 0.1, -0.2, 0.1, 0.5);
        let mut point = Point { mean_m: Vector3::new(2.0, 3.0, 6.0), covariance_m2 };
        let mut state = Gaussian::default();
        point.mean_m.iter().for_each(|mean_m| _ = state.push(*mean_m, 0.0));
        state.add_block_noise(0, &covariance_m2);
        state.update(&[(0, 2.0 / 7.0), (1, 3.0 / 7.0), (2, 6.0 / 7.0)], 0.5, 0.25);
        let range = Sphere { centre_m: Vector3::zeros(), radius_m: 7.5, variance_m2: 0.25 };
        point.update(range, |_, _| (1.0, 1.0));
        assert!((point.mean_m - state.point(0)).amax() < 1e-12);
        assert!((point.covariance_m2 - state.block(0, 0)).amax() < 1e-12);
    }
}

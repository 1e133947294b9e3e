//! Running sums over pairs of an estimated and a true place, in constant memory.

use nalgebra::{Matrix3, Vector3};

use super::Laying;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Moments {
    pub count: f64,
    pub mean_m: Vector3<f64>,
    pub true_mean_m: Vector3<f64>,
    /// Σ |a|² + |b|², with a estimated and b true, each about its mean.
    pub spread_m2: f64,
    /// Σ b aᵀ.
    pub products_m2: Matrix3<f64>,
}

impl Moments {
    pub(super) fn add(&mut self, place_m: Vector3<f64>, true_m: Vector3<f64>) {
        self.count += 1.0;
        // Welford's update keeps its digits far from the origin, as in UTM coordinates.
        let (offset_m, true_offset_m) = (place_m - self.mean_m, true_m - self.true_mean_m);
        let weight = 1.0 - self.count.recip();
        self.spread_m2 += weight * (offset_m.norm_squared() + true_offset_m.norm_squared());
        self.products_m2 += weight * true_offset_m * offset_m.transpose();
        self.mean_m += offset_m / self.count;
        self.true_mean_m += true_offset_m / self.count;
    }

    /// Once each estimate is laid onto the truth. `None` of no pairs.
    pub(super) fn rmse_m(&self, laying: &Laying) -> Option<f64> {
        let misfit_m2 = (self.spread_m2 - 2.0 * laying.turn.dot(&self.products_m2)).abs();
        let offset_m = laying.onto_truth(self.mean_m) - self.true_mean_m;
        (self.count > 0.0).then(|| (misfit_m2 / self.count + offset_m.norm_squared()).sqrt())
    }
}

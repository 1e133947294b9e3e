//! Finds the turn from the odometry's frame to the map by laying one path onto the other.

use nalgebra::{Complex, Vector3};

const SAMPLE_SPACING_M: f64 = 0.1;
/// Small enough for the filter's linearisation to take over.
const FOUND_SIGMA_RAD: f64 = 0.15;
/// A filter's errors last for seconds, so a short path holds only a few independent ones.
const INDEPENDENT_SAMPLES: f64 = 2.0;
const MIN_SAMPLES: f64 = 6.0;
/// Forgetting lets a search outlive a stretch of wrong positions.
const KEPT_PER_SAMPLE: f64 = 0.99;

/// Running sums of a planar Procrustes fit, with points as complex numbers.
#[derive(Clone, Debug, Default)]
pub(crate) struct HeadingSearch {
    last_odometry_m: Option<Complex<f64>>,
    count: f64,
    odometry: Complex<f64>,
    map: Complex<f64>,
    odometry_squares: f64,
    map_squares: f64,
    products: Complex<f64>,
}

impl HeadingSearch {
    /// Adds a pair of positions. Returns the heading and its variance once they settle it.
    pub(crate) fn observe(
        &mut self,
        odometry_m: Vector3<f64>,
        map_m: Vector3<f64>,
        variance_m2: f64,
    ) -> Option<(f64, f64)> {
        let (odometry, map) =
            (Complex::new(odometry_m.x, odometry_m.y), Complex::new(map_m.x, map_m.y));
        if self.last_odometry_m.is_some_and(|last| (odometry - last).norm() < SAMPLE_SPACING_M) {
            return None;
        }
        *self = Self {
            last_odometry_m: Some(odometry),
            count: KEPT_PER_SAMPLE * self.count + 1.0,
            odometry: KEPT_PER_SAMPLE * self.odometry + odometry,
            map: KEPT_PER_SAMPLE * self.map + map,
            odometry_squares: KEPT_PER_SAMPLE * self.odometry_squares + odometry.norm_sqr(),
            map_squares: KEPT_PER_SAMPLE * self.map_squares + map.norm_sqr(),
            products: KEPT_PER_SAMPLE * self.products + odometry.conj() * map,
        };
        let (odometry_mean, map_mean) = (self.odometry / self.count, self.map / self.count);
        let odometry_spread_m2 = self.odometry_squares / self.count - odometry_mean.norm_sqr();
        let map_spread_m2 = self.map_squares / self.count - map_mean.norm_sqr();
        let turn = self.products / self.count - odometry_mean.conj() * map_mean;
        let misfit_m2 = (odometry_spread_m2 + map_spread_m2 - 2.0 * turn.norm()) / 2.0;
        let variance_rad2 = misfit_m2.max(variance_m2) / (odometry_spread_m2 * INDEPENDENT_SAMPLES);
        let settled =
            self.count >= MIN_SAMPLES && (0.0..FOUND_SIGMA_RAD.powi(2)).contains(&variance_rad2);
        settled.then(|| (turn.arg(), variance_rad2))
    }
}

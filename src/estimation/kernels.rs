//! Ready-made calls of the hot kernels, for `benches/`.

use std::hint::black_box;

use nalgebra::{DMatrix, Matrix3, Vector3};

use crate::estimation::mixture::Quarantined;
use crate::estimation::search::{Multilateration, Sphere};
use crate::estimation::state::CORE_LEN;
use crate::math::Gaussian;
use crate::types::config::Config;

/// One range's Kalman update, and the bytes of covariance that it reads and writes.
pub fn covariance_update(beacons: usize) -> (u64, impl FnMut()) {
    let size = CORE_LEN + 3 * beacons;
    let covariance = DMatrix::identity(size, size).add_scalar(0.5);
    let mut state = Gaussian::from_dense(vec![0.0; size], covariance.as_slice());
    let beacon = size / 2;
    let row =
        [(0, 0.6), (1, 0.7), (2, 0.3), (beacon, -0.5), (beacon + 1, -0.7), (beacon + 2, -0.3)];
    let bytes_moved = size * (size + 1) * size_of::<f64>();
    (bytes_moved as u64, move || black_box(&mut state).update(&row, 0.1, 0.25))
}

/// GMC and TPU on a whole shell. Ranges from its centre prune nothing, so the size stays.
pub fn mixture_update(range_m: f64) -> impl FnMut() {
    let mut mixture = Quarantined::new(
        (Vector3::zeros(), Matrix3::zeros()),
        (range_m, 0.25),
        0.0,
        &Config::default(),
    );
    move || black_box(&mut mixture).update(Vector3::zeros(), range_m, 0.25)
}

/// The search for every minimum, as one verification makes it.
pub fn multilateration(keyframes: u32) -> impl FnMut() {
    let sphere = |step| {
        let angle = 0.04 * f64::from(step);
        let centre_m = Vector3::new(10.0 * angle.cos(), 8.0 * angle.sin(), 0.3 * angle);
        let radius_m =
            (Vector3::new(12.0, -3.0, 6.0) - centre_m).norm() + 0.7 * (1e3 * angle).sin();
        Sphere { centre_m, radius_m, variance_m2: 0.25 }
    };
    let spheres: Vec<Sphere> = (0..keyframes).map(sphere).collect();
    move || drop(black_box(Multilateration::new(&spheres, false).minima([])))
}

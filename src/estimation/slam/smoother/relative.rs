//! The position's covariance as seen from the map, where nothing fixes the frame.

use nalgebra::{Matrix3, Matrix3x4, Matrix4, Vector3};

use super::Smoother;
use crate::estimation::state::Key;
use crate::math::rotation::swing;

impl Smoother {
    /// Of the position, less the shift and the turn that it shares with the beacons. `None` while too
    /// few are placed to hold a frame.
    pub(in crate::estimation::slam) fn relative_to_map_m2(&self) -> Option<Matrix3<f64>> {
        let (ekf, vehicle_m) = (self.ekf(), self.ekf().values.get(Key::Position));
        (self.beacons.len() > 2 && !self.is_wide()).then_some(())?;
        // By weighted least squares, the frame's error is the sum of these gains times the beacons' errors.
        let mut normal = Matrix4::identity() * 1e-6;
        let mut gains = Vec::new();
        for key in self.beacons.iter().map(|it| Key::Node(*it)).filter(|it| ekf.layout.has(*it)) {
            let mut by_frame = Matrix3x4::identity();
            by_frame.set_column(3, &swing(ekf.values.get(key) - vehicle_m));
            let covariance_m2 = ekf.covariance(key);
            let level_m2 = covariance_m2.m11 + covariance_m2.m22;
            let weights = Vector3::new(level_m2, level_m2, covariance_m2.m33)
                .add_scalar(1e-4)
                .map(f64::recip);
            let gain = by_frame.transpose() * Matrix3::from_diagonal(&weights);
            normal += gain * by_frame;
            gains.push((key, gain));
        }
        let shift = normal.try_inverse()?.fixed_rows::<3>(0).into_owned();
        let of_beacons = gains.iter().map(|(key, gain)| (*key, -shift * gain));
        let terms: Vec<_> = of_beacons.chain([(Key::Position, Matrix3::identity())]).collect();
        let pairs = terms.iter().flat_map(|first| terms.iter().map(move |second| (first, second)));
        Some(pairs.map(|(a, b)| a.1 * ekf.covariance_between(a.0, b.0) * b.1.transpose()).sum())
    }
}

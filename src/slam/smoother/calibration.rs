//! Keeps a coasting filter from learning the ranges' scale and offset from its own noise.
//!
//! Either can trade against the position, along a direction that differs from place to place. Only a
//! real move tells them apart. A correction is no move, so the covariance must turn with that direction.
//! Otherwise the filter would shrink the path, to make it smoother.

use arrayvec::ArrayVec;
use nalgebra::{Matrix3, Matrix3x2, Vector3};

use super::Smoother;
use crate::models::Origin;
use crate::state::{Core, CoreExt, Key};

/// Coasting holds the position about as well as this many ranges along each axis.
const MOTION_RANGES: f64 = 0.5;

impl Smoother {
    /// The moves from a place that best make up for a unit of scale, and for one of offset.
    fn trades_m(&self, place_m: Vector3<f64>) -> Matrix3x2<f64> {
        let (mut normal, mut sums_m) = (Matrix3::identity() * MOTION_RANGES, Matrix3x2::zeros());
        for (origin, _) in self.heard() {
            let Origin::Link(node) = origin else {
                normal.m33 += 1.0;
                continue;
            };
            let outward_m = place_m - self.ekf().values.get(Key::Node(node));
            let direction = outward_m.try_normalize(0.0).unwrap_or_default();
            normal += direction * direction.transpose();
            sums_m -= Matrix3x2::from_columns(&[outward_m, direction]);
        }
        normal.m33 += 1e9 * f64::from(self.ekf().layout.is_grounded());
        normal.try_inverse().unwrap_or_default() * sums_m
    }

    /// Once for each keyframe: how those moves change along each axis.
    pub(super) fn note_trades(&mut self) {
        let place_m = self.ekf().values.get(Key::Position);
        let slope = |axis| {
            let step_m = Vector3::ith(axis, 1e-4);
            (self.trades_m(place_m + step_m) - self.trades_m(place_m - step_m)) / 2e-4
        };
        self.trade_slopes = (!self.navigator.drive().has_attitude()).then(|| [0, 1, 2].map(slope));
    }

    /// After an update that began from this state.
    pub(super) fn carry_calibration(&mut self, before: &Core) {
        let (Some(slopes), ekf) = (&self.trade_slopes, &mut self.navigator.ekf) else { return };
        let mut links = ArrayVec::<_, 12>::new();
        for key in [Key::Position, Key::Velocity] {
            let corrected = ekf.values.get(key) - before.vector(key);
            let turn: Matrix3x2<f64> = (0..3).map(|axis| slopes[axis] * corrected[axis]).sum();
            for (column, source) in [Key::RangeScale, Key::RangeOffset].into_iter().enumerate() {
                let places = ekf.layout.range(key).into_iter().flatten().enumerate();
                let source = ekf.layout.range(source).map(|it| it.start);
                links.extend(
                    places.filter_map(|(row, it)| Some((it, source?, turn[(row, column)]))),
                );
            }
        }
        ekf.gaussian.shear(&links);
    }
}

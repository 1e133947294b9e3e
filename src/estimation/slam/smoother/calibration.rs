//! Keeps a coasting filter from learning the ranges' scale and offset from its own noise.
//!
//! Either can trade against the position, along a direction that differs from place to place. Only a
//! real move tells them apart. A correction is no move, so the covariance must turn with that direction.
//! Otherwise the filter would shrink the path, to make it smoother.

use arrayvec::ArrayVec;
use nalgebra::{Matrix3, Matrix3x2, Vector3};

use super::Smoother;

use crate::estimation::state::{Core, CoreExt, Key};

/// Coasting holds the position about as well as this many ranges along each axis.
const MOTION_RANGES: f64 = 0.5;

const TRADED: [Key; 2] = [Key::RangeScale, Key::RangeOffset];

impl Smoother {
    fn heard_nodes(&self) -> impl Iterator<Item = usize> {
        self.heard().filter_map(|it| it.0.node())
    }

    /// The filter's scale and offset, if the next update can teach it nothing about them. Without a spare
    /// link, any values of theirs fit.
    pub(super) fn unobservable_calibration(&self) -> Option<[(Key, f64, f64); 2]> {
        let axes = self.ekf().layout.len_of(Key::Position);
        let held = |key| (key, self.ekf().values.get(key).x, self.ekf().covariance(key).m11);
        (self.trade_slopes.is_some()
            && self.channels.keys().filter_map(|it| it.node()).nth(axes).is_none())
        .then(|| TRADED.map(held))
    }

    /// Makes an update one of Schmidt's, which allows for these keys and leaves them as they were.
    pub(super) fn restore_calibration(&mut self, before: [(Key, f64, f64); 2]) {
        let ekf = &mut self.navigator.ekf;
        let lost = before.map(|(key, _, variance)| (variance - ekf.covariance(key).m11).max(0.0));
        for ((key, value, _), lost) in before.into_iter().zip(lost) {
            ekf.values.core[key.at()] = value;
            ekf.widen(key, &(Matrix3::identity() * lost));
        }
    }

    /// The moves from a place that best make up for a unit of scale, and for one of offset.
    fn trades_m(&self, place_m: Vector3<f64>) -> Matrix3x2<f64> {
        let (mut normal, mut sums_m) = (Matrix3::identity() * MOTION_RANGES, Matrix3x2::zeros());
        for node in self.heard_nodes() {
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
        // Differences have no offset.
        let may_trade = !self.navigator.drive().has_attitude() && !self.has_only_differences();
        self.trade_slopes = may_trade.then(|| [0, 1, 2].map(slope));
    }

    /// After an update that began from this state.
    pub(super) fn carry_calibration(&mut self, before: &Core) {
        let (Some(slopes), ekf) = (&self.trade_slopes, &mut self.navigator.ekf) else { return };
        let mut links = ArrayVec::<_, 14>::new();
        for key in [Key::Position, Key::Velocity] {
            let corrected = ekf.values.get(key) - before.vector(key);
            let turn: Matrix3x2<f64> = (0..3).map(|axis| slopes[axis] * corrected[axis]).sum();
            for (column, source) in TRADED.into_iter().enumerate() {
                let places = ekf.layout.range(key).into_iter().flatten().enumerate();
                let source = ekf.layout.range(source).map(|it| it.start);
                // The altimeter's bias makes up for the height.
                let bias = ekf
                    .layout
                    .range(Key::AltimeterBias)
                    .zip(source)
                    .filter(|_| key == Key::Position);
                links.extend(bias.map(|(bias, source)| (bias.start, source, -turn[(2, column)])));
                links.extend(
                    places.filter_map(|(row, it)| Some((it, source?, turn[(row, column)]))),
                );
            }
        }
        ekf.gaussian.shear(&links);
    }
}

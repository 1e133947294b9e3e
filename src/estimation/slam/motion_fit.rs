//! How well the motion's model has foreseen a whole second of readings.
//!
//! From one reading to the next, any model of the motion predicts about as well as any other. Over a
//! second, a true odometry is far sharper than coasting, and a false one needs large corrections.

use nalgebra::{Matrix3, SMatrix, Vector3};

use super::smoother::{Innovation, Smoother};
use crate::estimation::models::{Drive, Motion, Reckoning};
use crate::estimation::state::{CORE_LEN, Core, CoreExt, Key};
use crate::math::loss::robust_cost;

/// No model of the motion is true to less than this.
const FINEST_M: f64 = 0.05;

/// The outcome of one epoch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MotionFit {
    /// The squared Mahalanobis size of the corrections.
    pub sigmas2: f64,
    /// Twice the negative logarithm of the likelihood, beyond what the readings cost one by one.
    pub cost: f64,
    /// What a working sensor is expected to cost. `None` while coasting.
    pub expected_cost: Option<f64>,
}

impl MotionFit {
    /// What it costs more than another run's fit of the same epoch.
    ///
    /// A run that follows a sensor does not assume that the motion is smooth, though it could. So where
    /// coasting is the sharper, that is no evidence against the sensor.
    pub(crate) fn cost_over(&self, other: &Self) -> f64 {
        let cost = |own: &Self, other: &Self| match (own.expected_cost, other.expected_cost) {
            (None, Some(least)) => own.cost.max(least),
            _ => own.cost,
        };
        cost(self, other) - cost(other, self)
    }
}

#[derive(Clone, Debug)]
pub(super) struct MotionEpoch {
    start: (Reckoning, Drive),
    /// Readings had fixed the position then, without which a correction says nothing of the move.
    was_ranged: bool,
    /// Of the states that carry the position on.
    covariance: SMatrix<f64, CORE_LEN, CORE_LEN>,
    /// What the readings say of the position.
    information: Matrix3<f64>,
    /// How far the readings have pulled the filter from its dead reckoning, as of `pulled_s`.
    pulled_m: Vector3<f64>,
    pulled_m_s: Vector3<f64>,
    pulled_s: f64,
}

impl MotionEpoch {
    pub(super) fn new(smoother: &Smoother) -> Self {
        let (navigator, ekf) = (smoother.navigator(), smoother.ekf());
        let of_drives =
            Key::OF_DRIVES.into_iter().filter(|_| matches!(navigator.drive(), Drive::Aligning(_)));
        let indices = of_drives.chain([Key::Velocity]).flat_map(Key::indices);
        let places = indices.filter_map(|index| Some((index, ekf.layout.of_core(index)?)));
        let mut covariance = SMatrix::zeros();
        for (row, first) in places.clone() {
            places.clone().for_each(|(column, second)| {
                covariance[(row, column)] = ekf.gaussian.covariance(first, second)
            });
        }
        Self {
            start: (navigator.reckoning(), navigator.drive()),
            was_ranged: !navigator.has_been_blind(),
            covariance,
            information: Matrix3::zeros(),
            pulled_m: Vector3::zeros(),
            pulled_m_s: Vector3::zeros(),
            pulled_s: smoother.now_s(),
        }
    }

    /// Takes a reading's correction of the state.
    pub(super) fn note_correction(&mut self, correction: &Core, now_s: f64) {
        let elapsed_s = now_s - std::mem::replace(&mut self.pulled_s, now_s);
        self.pulled_m += correction.vector(Key::Position) + self.pulled_m_s * elapsed_s;
        self.pulled_m_s +=
            correction.vector(Key::Velocity) * f64::from(self.start.1.keeps_velocity());
    }

    /// `share` is the part of an independent reading that it counts as.
    pub(super) fn note_reading(&mut self, innovation: &Innovation, share: f64) {
        let weight = share * innovation.right / innovation.noise_m2().max(FINEST_M * FINEST_M);
        self.information += innovation.direction * innovation.direction.transpose() * weight;
    }

    /// `None` across a change of drive, and after a gap in the ranges.
    pub(super) fn fit(&self, smoother: &Smoother) -> Option<MotionFit> {
        let (navigator, (start, drive)) = (smoother.navigator(), &self.start);
        (navigator.drive() == *drive && self.was_ranged).then_some(())?;
        let motion = Motion::between(*drive, start, &navigator.reckoning());
        let walk_m2 =
            motion.disturbance(&smoother.ekf().values.core, smoother.noise()).position_m2();
        let transition = motion.transition(&smoother.ekf().values.core);
        let slopes = SMatrix::from_columns(
            &[0, 1, 2].map(|axis| transition.pull_back(&Core::ith(Key::Position.at() + axis, 1.0))),
        );
        let carried_m2: Matrix3<f64> = slopes.tr_mul(&(self.covariance * slopes));
        let predicted_m2 = Matrix3::from_diagonal(&walk_m2) + carried_m2;
        // The readings fix both ends of the epoch, so half of their information bears on the move.
        let spread = Matrix3::identity() + self.information * predicted_m2 / 2.0;
        let inverse = spread.try_inverse()?;
        let sigmas2 = self.pulled_m.dot(&(inverse * self.information * self.pulled_m)) / 2.0;
        let width_cost = spread.determinant().ln();
        Some(MotionFit {
            sigmas2,
            cost: width_cost + robust_cost(sigmas2),
            expected_cost: drive.is_measured().then_some(width_cost + 3.0 - inverse.trace()),
        })
    }
}

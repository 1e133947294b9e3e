//! How well the motion's model has foreseen a whole second of readings.
//!
//! From one reading to the next, any model of the motion predicts about as well as any other. Over a
//! second, a true odometry is far sharper than coasting, and a false one needs large corrections.

use nalgebra::{Matrix3, Vector3};

use super::smoother::{Innovation, Smoother};
use crate::math::loss::robust_cost;
use crate::models::{Drive, Motion, Reckoning};
use crate::state::{Core, CoreExt, Key};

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
    velocity_m2_s2: Matrix3<f64>,
    /// What the readings say of the position.
    information: Matrix3<f64>,
    /// How far the readings have pulled the filter from its dead reckoning, as of `pulled_s`.
    pulled_m: Vector3<f64>,
    pulled_m_s: Vector3<f64>,
    pulled_s: f64,
}

impl MotionEpoch {
    pub(super) fn new(smoother: &Smoother) -> Self {
        let navigator = smoother.navigator();
        Self {
            start: (navigator.reckoning(), navigator.drive()),
            velocity_m2_s2: smoother.ekf().covariance(Key::Velocity),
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

    /// `None` across a change of drive.
    pub(super) fn fit(&self, smoother: &Smoother) -> Option<MotionFit> {
        let (navigator, (start, drive)) = (smoother.navigator(), &self.start);
        (navigator.drive() == *drive).then_some(())?;
        let motion = Motion::between(*drive, start, &navigator.reckoning());
        let walk_m2 =
            motion.disturbance(&smoother.ekf().values.core, smoother.noise()).position_m2();
        let carried_s2 = motion.duration_s().powi(2) * f64::from(drive.keeps_velocity());
        let predicted_m2 = Matrix3::from_diagonal(&walk_m2) + self.velocity_m2_s2 * carried_s2;
        // The readings fix both ends of the epoch, so half of their information bears on the move.
        let spread = Matrix3::identity() + self.information * predicted_m2 / 2.0;
        let inverse = spread.try_inverse()?;
        let sigmas2 = self.pulled_m.dot(&(inverse * self.information * self.pulled_m)) / 2.0;
        let width_cost = spread.determinant().ln();
        Some(MotionFit {
            sigmas2,
            cost: width_cost + robust_cost(sigmas2),
            expected_cost: drive.has_attitude().then_some(width_cost + 3.0 - inverse.trace()),
        })
    }
}

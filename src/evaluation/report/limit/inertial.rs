//! The limit's vehicle where it has an IMU and no odometry.

use nalgebra::Vector3;

use super::Oracle;
use crate::estimation::models::{Drive, ImuSums, Motion, Noise, Reckoning};
use crate::estimation::state::{Core, CoreExt, Key};
use crate::sim::TruePose;

/// The IMU counts as silent after this long. Its shorter gaps cost the limit nothing.
const SILENT_S: f64 = 0.5;

/// The IMU's frame is taken to be the map's, so the true heading and tilt are zero.
pub(super) struct InertialErrors {
    period_s: f64,
    heard_s: f64,
    /// What the readings' errors have added since the last prediction: to the attitude and to the velocity.
    sums: [Vector3<f64>; 2],
}

pub(super) fn reckoning(truth: &TruePose) -> Reckoning {
    Reckoning {
        time_s: truth.time_s,
        imu: ImuSums {
            travel_m: truth.position_m,
            velocity_m_s: truth.velocity_m_s,
            ..ImuSums::default()
        },
        attitude: truth.orientation,
        ..Reckoning::default()
    }
}

impl InertialErrors {
    pub(super) fn new(oracle: &mut Oracle, rate_hz: f64) -> Self {
        [Key::Tilt, Key::GyroBias, Key::AccelerometerBias]
            .into_iter()
            .for_each(|key| oracle.errors.add_moving(key));
        Self { period_s: rate_hz.recip(), heard_s: 0.0, sums: Default::default() }
    }

    /// `errors` are those of one reading.
    pub(super) fn read(&mut self, errors: [Vector3<f64>; 2], truth: &TruePose) {
        self.heard_s = truth.time_s;
        self.sums = [0, 1].map(|it| self.sums[it] + truth.orientation * errors[it] * self.period_s);
    }

    pub(super) fn is_alive(&self, time_s: f64) -> bool {
        time_s - self.heard_s < SILENT_S
    }

    pub(super) fn predict(
        &mut self,
        oracle: &mut Oracle,
        [from, to]: [&Reckoning; 2],
        noise: &Noise,
    ) {
        let (motion, mut core) = (Motion::between(Drive::Inertial, from, to), Core::zeros());
        core.set_vector(Key::Velocity, from.imu.velocity_m_s);
        let (mut transition, errors) = (motion.transition(&core), oracle.errors.values.core);
        let ([turned_rad, gained_m_s], mut next) = (std::mem::take(&mut self.sums), errors);
        transition.links().iter().for_each(|it| next[it.target] += it.slope * errors[it.source]);
        for (axis, turning) in Key::Tilt.indices().chain(Key::Heading.indices()).enumerate() {
            next[turning] += turned_rad[axis];
            next[Key::Velocity.at() + axis] += gained_m_s[axis];
            next[Key::Position.at() + axis] += gained_m_s[axis] * motion.duration_s() / 2.0;
        }
        transition.next = next;
        oracle.errors.predict(&transition, &motion.disturbance(&core, noise));
    }
}

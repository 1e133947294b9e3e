//! Prepares IMU readings: checks their stamps and units, and turns them into the body frame.

use nalgebra::UnitQuaternion;

use super::status::{Cause, rejection};
use crate::types::config::ImuSettings;
use crate::types::integrity::Suspect;
use crate::types::measurement::Imu;
use crate::types::notice::Notice;

/// Long enough that a flip or a short fall does not look like another unit.
const AVERAGING_S: f64 = 3.0;
/// One reading stands for no more than this, however long the gap before it.
const LONGEST_STEP_S: f64 = 0.1;
/// Whatever stays aloft feels 9.8 m/s² or more on average, which in g is 1.
const MIN_MEAN_FORCE_M_S2: f64 = 3.0;
/// No vehicle keeps this up, while in degrees a second it is a slow turn.
const MAX_MEAN_RATE_RAD_S: f64 = 4.0;
/// The full scale of a gyroscope, 2000° a second, on every axis at once.
const MAX_RATE_RAD_S: f64 = 60.0;
/// At rest the two units look alike, so a finding of degrees stands this long.
const DEGREES_STAND_S: f64 = 60.0;
/// A driver may repeat a reading for a moment, but no sensor's noise rests this long.
const FROZEN_S: f64 = 0.3;

#[derive(Clone, Debug)]
pub(super) struct Inertial {
    body_from_imu: UnitQuaternion<f64>,
    last_s: Option<f64>,
    readings: f64,
    mean_force_m_s2: f64,
    mean_rate_rad_s: f64,
    in_degrees_until_s: f64,
    /// The first reading that had the latest values.
    changed: Option<Imu>,
    /// Unknown at first. A simulator's IMU may have no noise, and then repeats itself whenever it rests.
    has_noise: Option<bool>,
    is_frozen: bool,
    freezes: u64,
}

impl Inertial {
    pub(super) fn new(settings: &ImuSettings) -> Self {
        Self {
            body_from_imu: settings.rotation,
            last_s: None,
            readings: 0.0,
            mean_force_m_s2: 0.0,
            mean_rate_rad_s: 0.0,
            in_degrees_until_s: f64::NEG_INFINITY,
            changed: None,
            has_noise: None,
            is_frozen: false,
            freezes: 0,
        }
    }

    pub(super) fn prepare(&mut self, reading: &Imu) -> Result<Imu, Cause> {
        let step_s = self.last_s.map_or(LONGEST_STEP_S, |last_s| reading.time_s - last_s);
        if step_s <= 0.0 {
            // A newer reading has already covered a late one's time.
            return Err(if step_s == 0.0 {
                rejection::STAMP_REPEATED
            } else {
                rejection::UNUSABLE
            });
        }
        self.last_s = Some(reading.time_s);
        self.check_freshness(reading)?;
        self.check_units(reading, step_s.min(LONGEST_STEP_S) / AVERAGING_S)?;
        Ok(Imu {
            time_s: reading.time_s,
            angular_velocity_rad_s: self.body_from_imu * reading.angular_velocity_rad_s,
            acceleration_m_s2: self.body_from_imu * reading.acceleration_m_s2,
        })
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    pub(super) fn notice(&self) -> Option<Notice> {
        let past = (self.freezes > 0).then_some(Notice::Lied(Suspect::Imu, self.freezes));
        self.is_frozen.then_some(Notice::Lying(Suspect::Imu)).or(past)
    }

    /// Without anchors nothing else may be able to contradict a frozen IMU, which can then mirror the first map.
    fn check_freshness(&mut self, reading: &Imu) -> Result<(), Cause> {
        let values = |it: &Imu| [it.angular_velocity_rad_s, it.acceleration_m_s2];
        let changed = self.changed.get_or_insert(*reading);
        if values(changed) != values(reading) {
            *changed = *reading;
            self.has_noise.get_or_insert(true);
        }
        let is_frozen =
            reading.time_s - changed.time_s > FROZEN_S && *self.has_noise.get_or_insert(false);
        self.freezes += u64::from(is_frozen && !self.is_frozen);
        self.is_frozen = is_frozen;
        if is_frozen { Err(rejection::IMU_REPEATED) } else { Ok(()) }
    }

    /// `weight` is this reading's share of the running means.
    fn check_units(&mut self, reading: &Imu, weight: f64) -> Result<(), Cause> {
        let rate_rad_s = reading.angular_velocity_rad_s.norm();
        self.mean_rate_rad_s += weight * (rate_rad_s.min(MAX_RATE_RAD_S) - self.mean_rate_rad_s);
        if self.mean_rate_rad_s > MAX_MEAN_RATE_RAD_S {
            self.in_degrees_until_s = reading.time_s + DEGREES_STAND_S;
        }
        // A plain mean at first, so that not even the first reading in g gets through.
        self.readings += 1.0;
        self.mean_force_m_s2 += weight.max(self.readings.recip())
            * (reading.acceleration_m_s2.norm() - self.mean_force_m_s2);
        if reading.time_s < self.in_degrees_until_s {
            Err(rejection::IMU_IN_DEGREES)
        } else if self.mean_force_m_s2 < MIN_MEAN_FORCE_M_S2 {
            Err(rejection::IMU_IN_G)
        } else if rate_rad_s > MAX_RATE_RAD_S {
            Err(rejection::IMU_IMPLAUSIBLE)
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::Vector3;

    use super::*;
    use crate::types::config::Config;

    #[test]
    fn only_an_imu_that_had_noise_can_freeze() {
        for (noise_m_s2, skipped) in [(0.01, 34), (0.0, 0)] {
            let mut inertial = Inertial::new(&Config::default().imu);
            // It rests, climbs, repeats itself for a second, and then goes on.
            let reading = |step: u32| {
                let force_m_s2 = match step {
                    0..50 => noise_m_s2 * f64::from(step % 2),
                    100..150 => 2.0,
                    _ => f64::from(step) / 1000.0,
                };
                Imu {
                    time_s: f64::from(step) * 0.0199,
                    angular_velocity_rad_s: Vector3::zeros(),
                    acceleration_m_s2: Vector3::z() * (9.8 + force_m_s2),
                }
            };
            assert_eq!(
                (0..200).filter(|it| inertial.prepare(&reading(*it)).is_err()).count(),
                skipped
            );
            assert_eq!(inertial.notice(), (skipped > 0).then_some(Notice::Lied(Suspect::Imu, 1)));
        }
    }
}

//! Turns integrated odometry poses into steps, and bridges their jumps.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use super::status::{Cause, Tally, event, rejection};
use crate::math::rotation::{yaw_of, yaw_rotation};
use crate::types::config::{Config, MotionSettings};
use crate::types::estimate::Pose;
use crate::types::estimator::OdometryStep;
use crate::types::measurement::Odometry;

/// The odometry is silent after this many of its periods, and no sooner than this.
const SILENT_PERIODS: f64 = 3.0;
const MIN_SILENCE_S: f64 = 0.5;
/// Assumed until a period has been seen.
const FIRST_PERIOD_S: f64 = 1.0;
const PERIOD_DECAY: f64 = 0.8;
const VELOCITY_SMOOTHING_S: f64 = 0.1;
// A step beyond these is a jump of the odometry's frame, not a move.
const JUMP_M: f64 = 0.1;
const JUMP_SIGMAS: f64 = 6.0;
const JITTER_GAIN: f64 = 0.05;
const MAX_ACCELERATION_M_S2: f64 = 20.0;
const JUMP_RAD: f64 = 0.3;
const MAX_YAW_RATE_RAD_S: f64 = 8.0;

#[derive(Clone, Copy, Debug)]
struct Last {
    position_m: Vector3<f64>,
    attitude: UnitQuaternion<f64>,
    step: OdometryStep,
    is_bridged: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Odometer {
    settings: MotionSettings,
    axes: Vector3<f64>,
    last: Option<Last>,
    period_s: f64,
    /// The mean square of what recent steps differed by from the step before.
    jitter_m2: f64,
    /// Turns the odometry's present frame into the one that never jumps, and starts with no yaw.
    steadying: UnitQuaternion<f64>,
}

impl Odometer {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            settings: config.motion,
            axes: config.site.vehicle_axes(),
            last: None,
            period_s: FIRST_PERIOD_S,
            jitter_m2: 0.0,
            steadying: UnitQuaternion::identity(),
        }
    }

    pub(super) fn step(
        &mut self,
        odometry: &Odometry,
        events: &mut Tally,
    ) -> Result<OdometryStep, Cause> {
        let position_m = odometry.position_m;
        let attitude = UnitQuaternion::from_quaternion(odometry.orientation);
        let mut step = OdometryStep {
            time_s: odometry.time_s,
            duration_s: 0.0,
            displacement_m: Vector3::zeros(),
            attitude,
            velocity_m_s: Vector3::zeros(),
            expires_s: 0.0,
            unseen_displacement_m: None,
        };
        let mut is_bridged = false;
        if let Some(last) = self.last {
            let duration_s = step.time_s - last.step.time_s;
            if duration_s <= 0.0 {
                return Err(rejection::STAMP_REPEATED);
            }
            let displacement_m =
                self.steadying * (position_m - last.position_m).component_mul(&self.axes);
            if step.time_s > last.step.expires_s {
                step.unseen_displacement_m = Some(displacement_m);
                // An odometry that is simply this slow must not count as silent again.
                self.period_s = duration_s.min(2.0 * self.period_s.max(MIN_SILENCE_S));
            } else {
                self.period_s = duration_s.max(PERIOD_DECAY * self.period_s);
                (step.duration_s, step.displacement_m) = (duration_s, displacement_m);
                is_bridged = self.bridge_jump(&last, attitude, &mut step);
                let kept = if last.step.duration_s > 0.0 {
                    VELOCITY_SMOOTHING_S / (VELOCITY_SMOOTHING_S + duration_s)
                } else {
                    0.0
                };
                step.velocity_m_s =
                    (step.displacement_m / duration_s).lerp(&last.step.velocity_m_s, kept * kept);
            }
        }
        if self.last.is_none() {
            self.steadying = yaw_rotation(-yaw_of(&attitude));
        }
        if is_bridged {
            events.add(event::ODOMETRY_JUMP);
        }
        step.attitude = self.steadying * attitude;
        step.expires_s = step.time_s + MIN_SILENCE_S.max(SILENT_PERIODS * self.period_s);
        self.last = Some(Last { position_m, attitude, step, is_bridged });
        Ok(step)
    }

    /// Replaces a step that no vehicle could make by carrying on as before.
    fn bridge_jump(
        &mut self,
        last: &Last,
        attitude: UnitQuaternion<f64>,
        step: &mut OdometryStep,
    ) -> bool {
        let duration_s = step.duration_s;
        let expected_m = last.step.velocity_m_s * duration_s;
        let knows_velocity = last.step.duration_s > 0.0 && !last.is_bridged;
        let speed_change_m_s =
            if knows_velocity { MAX_ACCELERATION_M_S2 * duration_s } else { f64::INFINITY };
        let noise_m = JUMP_SIGMAS
            * self
                .jitter_m2
                .max(self.settings.odometry_sigma_m_sqrt_s.value.powi(2) * duration_s)
                .sqrt();
        let allowed_m =
            JUMP_M + noise_m + speed_change_m_s.min(2.0 * self.settings.max_speed_m_s) * duration_s;
        let turn_rad = yaw_of(&(attitude * last.attitude.inverse()));
        let has_turned = turn_rad.abs() > JUMP_RAD + MAX_YAW_RATE_RAD_S * duration_s;
        let surprise_m = (step.displacement_m - expected_m).norm();
        self.jitter_m2 +=
            JITTER_GAIN * (surprise_m.min(JUMP_M + noise_m).powi(2) / 3.0 - self.jitter_m2);
        let has_jumped = has_turned || surprise_m > allowed_m;
        if has_jumped {
            step.displacement_m = expected_m;
            self.steadying *= yaw_rotation(-turn_rad);
        }
        has_jumped
    }

    /// The transform that takes the odometry's own pose at that time onto `pose`.
    pub(super) fn map_from_odom(&self, pose: &Pose) -> Option<Isometry3<f64>> {
        let last = self.last?;
        let ahead_s =
            if pose.time_s <= last.step.expires_s { pose.time_s - last.step.time_s } else { 0.0 };
        let odometry_m =
            last.position_m + self.steadying.inverse() * last.step.velocity_m_s * ahead_s;
        let rotation = yaw_rotation(yaw_of(&(pose.orientation * last.attitude.inverse())));
        Some(Isometry3::from_parts((pose.position_m - rotation * odometry_m).into(), rotation))
    }
}

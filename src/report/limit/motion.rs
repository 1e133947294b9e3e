//! The limit's vehicle: odometry while it arrives, constant velocity while it does not.

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::WIDE_VARIANCE_M2;
use crate::config::Config;
use crate::filter::Gaussian;
use crate::filter::vehicle::{
    UNKNOWN_BIAS_VARIANCE_M2, UNKNOWN_VELOCITY_VARIANCE_M2_S2, UNKNOWN_YAW_VARIANCE_RAD2,
    yaw_rotation,
};
use crate::measurement::{Altitude, Odometry};
use crate::sim::{Scenario, TruePose};

/// The position's error. With odometry it stands for the latest step.
pub(super) const POSITION: usize = 0;
const VELOCITY: usize = 3;
/// The error of the turn from the odometry's frame to the map.
pub(super) const HEADING: usize = 6;
const YAW_RATE_BIAS: usize = 7;
const ALTIMETER_BIAS: usize = 8;

/// The odometry counts as silent after this many of its periods.
const SILENT_PERIODS: f64 = 1.5;

/// One odometry message, and the truth at its stamp.
#[derive(Clone, Copy)]
struct Fix {
    time_s: f64,
    odometry_m: Vector3<f64>,
    true_m: Vector3<f64>,
    true_heading: UnitQuaternion<f64>,
}

pub(super) struct Motion<'a> {
    config: &'a Config,
    /// One for each axis in use.
    axes: Vector3<f64>,
    silence_s: f64,
    last_fix: Fix,
    /// The time and the true place of the latest prediction, while there is no odometry.
    coasted_to: Option<(f64, Vector3<f64>)>,
    last_altitude_s: f64,
}

impl<'a> Motion<'a> {
    /// Gives an empty state its first nine entries.
    pub(super) fn new(state: &mut Gaussian, scenario: &Scenario, config: &'a Config) -> Self {
        let (site, start_m) = (&config.site, scenario.start_m());
        let axes = site.flatten(Vector3::repeat(1.0));
        let start_yaw_rad = scenario.flight.start_yaw_rad;
        let told_truly =
            site.start_position_m == Some(start_m) && site.start_yaw_rad == Some(start_yaw_rad);
        let unknown = f64::from(!told_truly && !site.anchors_m.is_empty());
        for variance in [unknown * WIDE_VARIANCE_M2, UNKNOWN_VELOCITY_VARIANCE_M2_S2] {
            axes.iter().for_each(|in_use| _ = state.push(0.0, in_use * variance));
        }
        state.push(0.0, unknown * UNKNOWN_YAW_VARIANCE_RAD2);
        state.push(0.0, config.motion.yaw_rate_bias_sigma_rad_s.powi(2));
        state.push(scenario.altimeter.bias_m, UNKNOWN_BIAS_VARIANCE_M2);
        let true_heading = yaw_rotation(start_yaw_rad);
        Self {
            config,
            axes,
            silence_s: SILENT_PERIODS / scenario.odometry.rate_hz,
            last_fix: Fix {
                time_s: 0.0,
                odometry_m: Vector3::zeros(),
                true_m: start_m,
                true_heading,
            },
            coasted_to: (!scenario.odometry.enabled).then_some((0.0, start_m)),
            last_altitude_s: 0.0,
        }
    }

    pub(super) fn advance(&mut self, state: &mut Gaussian, truth: &TruePose) {
        if self.coasted_to.is_none() && truth.time_s > self.last_fix.time_s + self.silence_s {
            for axis in 0..3 {
                let variance = self.axes[axis] * UNKNOWN_VELOCITY_VARIANCE_M2_S2;
                state.reset(VELOCITY + axis, truth.velocity_m_s[axis], variance);
            }
            self.coasted_to = Some((self.last_fix.time_s, self.last_fix.true_m));
        }
        let Some((last_s, last_true_m)) = self.coasted_to else { return };
        self.coasted_to = Some((truth.time_s, truth.position_m));
        let duration_s = truth.time_s - last_s;
        let slip_m = state.point(VELOCITY) * duration_s - (truth.position_m - last_true_m);
        state.set_point(POSITION, state.point(POSITION) + slip_m);
        let noise =
            self.axes * self.config.motion.acceleration_sigma_m_s_sqrt_s.powi(2) * duration_s;
        for axis in 0..3 {
            let (position, velocity) = (POSITION + axis, VELOCITY + axis);
            state.shear(position, velocity, duration_s);
            state.add_noise(position, position, noise[axis] * duration_s.powi(2) / 3.0);
            state.add_noise(position, velocity, noise[axis] * duration_s / 2.0);
            state.add_noise(velocity, velocity, noise[axis]);
        }
    }

    pub(super) fn odometry(
        &mut self,
        state: &mut Gaussian,
        odometry: &Odometry,
        truth: &TruePose,
        has_jumped: bool,
    ) {
        let fix = Fix {
            time_s: odometry.time_s,
            odometry_m: odometry.position_m,
            true_m: truth.position_m,
            true_heading: truth.orientation / UnitQuaternion::new_normalize(odometry.orientation),
        };
        let last = std::mem::replace(&mut self.last_fix, fix);
        let was_coasting = self.coasted_to.take().is_some();
        if has_jumped {
            return;
        }
        let (settings, duration_s) = (&self.config.motion, fix.time_s - last.time_s);
        if !was_coasting {
            let moved_m = fix.true_m - last.true_m;
            let slip_m = last.true_heading * (fix.odometry_m - last.odometry_m) - moved_m;
            let swing_m = Vector3::z().cross(&moved_m);
            let error_m = state.point(POSITION) + slip_m + swing_m * state.mean()[HEADING];
            state.set_point(POSITION, error_m);
            (0..2).for_each(|axis| state.shear(POSITION + axis, HEADING, swing_m[axis]));
            let noise_m2 = self.axes * settings.odometry_sigma_m_sqrt_s.powi(2) * duration_s;
            state.add_block_noise(POSITION, &Matrix3::from_diagonal(&noise_m2));
        }
        let true_turn_rad = (fix.true_heading / last.true_heading).scaled_axis().z;
        state.mean_mut()[HEADING] -= state.mean()[YAW_RATE_BIAS] * duration_s + true_turn_rad;
        state.shear(HEADING, YAW_RATE_BIAS, -duration_s);
        state.add_noise(HEADING, HEADING, settings.yaw_sigma_rad_sqrt_s.powi(2) * duration_s);
    }

    pub(super) fn altitude(&mut self, state: &mut Gaussian, altitude: &Altitude, truth: &TruePose) {
        let settings = &self.config.altimeter;
        let duration_s =
            altitude.time_s - std::mem::replace(&mut self.last_altitude_s, altitude.time_s);
        state.add_noise(
            ALTIMETER_BIAS,
            ALTIMETER_BIAS,
            settings.drift_m_sqrt_s.powi(2) * duration_s,
        );
        let predicted_m =
            truth.position_m.z + state.mean()[POSITION + 2] + state.mean()[ALTIMETER_BIAS];
        let row = [(POSITION + 2, 1.0), (ALTIMETER_BIAS, 1.0)];
        state.update(&row, altitude.altitude_m - predicted_m, settings.sigma_m.powi(2));
    }
}

//! Where the stand-in autopilot believes it is: an accelerometer of its own, corrected by the fixes
//! that it is sent. Its rules are those of PX4's EKF2, as `docs/autopilots.md` gives them.

use std::collections::VecDeque;

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::flight::DYNAMICS_STEP_S;
use super::random::Random;
use crate::autopilot::Fix;
use crate::math::rotation::yaw_rotation;

const MAX_FIRST_INTERVAL_S: f64 = 0.2;
const MAX_SILENCE_S: f64 = 0.4;
const MAX_REJECTION_S: f64 = 1.0;
const MAX_FORCED_RESETS: u32 = 5;
const GATE_SIGMAS: f64 = 5.0;
const NOISE_FLOOR_M: f64 = 0.1;
/// A fix is fused at its stamp, if that is no older than this.
const MAX_AGE_S: f64 = 1.0;
/// The share of the difference in heading that each fix adds to the turn.
const TURN_GAIN: f64 = 0.001;

/// The bias stands for the error of the tilt too.
const BIAS_SIGMA_M_S2: f64 = 0.1;
const BIAS_DRIFT_M_S2_SQRT_S: f64 = 0.003;
const NOISE_M_S_SQRT_S: f64 = 0.03;

pub(super) struct Navigation {
    pub position_m: Vector3<f64>,
    pub velocity_m_s: Vector3<f64>,
    bias_m_s2: Vector3<f64>,
    /// For each axis, of its position, velocity and bias.
    covariances: [Matrix3<f64>; 3],
    /// The velocity and the compass's heading at each step, the latest first.
    past: VecDeque<(Vector3<f64>, f64)>,
    /// From the map's axes to the autopilot's, for fixes that are to be turned.
    turn: Option<UnitQuaternion<f64>>,
    heard_s: f64,
    fused_s: f64,
    is_fusing: bool,
    reset_counter: u8,
    forced_resets: u32,
    true_bias_m_s2: Vector3<f64>,
    random: Random,
}

impl Navigation {
    pub(super) fn new(mut random: Random) -> Self {
        let variances = Vector3::new(0.0, 0.0, BIAS_SIGMA_M_S2.powi(2));
        Self {
            position_m: Vector3::zeros(),
            velocity_m_s: Vector3::zeros(),
            bias_m_s2: Vector3::zeros(),
            covariances: [Matrix3::from_diagonal(&variances); 3],
            past: VecDeque::new(),
            turn: None,
            heard_s: f64::NEG_INFINITY,
            fused_s: f64::NEG_INFINITY,
            is_fusing: false,
            reset_counter: 0,
            forced_resets: 0,
            true_bias_m_s2: random.normal_vector(BIAS_SIGMA_M_S2),
            random,
        }
    }

    pub(super) fn is_fusing(&self) -> bool {
        self.is_fusing
    }

    /// One step of the dynamics, in which the true velocity changed by this much.
    pub(super) fn advance(&mut self, now_s: f64, change_m_s: Vector3<f64>, yaw_rad: f64) {
        let (step_s, root_s) = (DYNAMICS_STEP_S, DYNAMICS_STEP_S.sqrt());
        self.true_bias_m_s2 += self.random.normal_vector(BIAS_DRIFT_M_S2_SQRT_S * root_s);
        self.velocity_m_s += change_m_s
            + (self.true_bias_m_s2 - self.bias_m_s2) * step_s
            + self.random.normal_vector(NOISE_M_S_SQRT_S * root_s);
        self.position_m += self.velocity_m_s * step_s;
        let motion = Matrix3::new(1.0, step_s, 0.0, 0.0, 1.0, -step_s, 0.0, 0.0, 1.0);
        let noise = Vector3::new(0.0, NOISE_M_S_SQRT_S, BIAS_DRIFT_M_S2_SQRT_S).map(|it| it * it);
        for covariance in &mut self.covariances {
            *covariance = motion * *covariance * motion.transpose()
                + Matrix3::from_diagonal(&(noise * step_s));
        }
        self.past.truncate((MAX_AGE_S / step_s) as usize);
        self.past.push_front((self.velocity_m_s, yaw_rad));
        self.is_fusing &= now_s - self.heard_s <= MAX_SILENCE_S;
    }

    /// The vehicle is known to stand still.
    pub(super) fn rest(&mut self) {
        self.correct(Vector3::y(), -self.velocity_m_s, Vector3::repeat(NOISE_FLOOR_M.powi(2)));
    }

    /// Returns how far a reset moved the position, if there was one.
    pub(super) fn fuse(&mut self, now_s: f64, fix: &Fix) -> Option<Vector3<f64>> {
        let age_s = (now_s - fix.time_s).max(0.0);
        let steps = (age_s / DYNAMICS_STEP_S).round() as usize;
        let &(_, yaw_rad) = self.past.get(steps)?;
        let interval_s = now_s - std::mem::replace(&mut self.heard_s, now_s);
        if self.forced_resets > MAX_FORCED_RESETS
            || (!self.is_fusing && interval_s > MAX_FIRST_INTERVAL_S)
        {
            return None;
        }
        let is_fresh = !self.is_fusing || fix.reset_counter != self.reset_counter;
        let flown_m: Vector3<f64> =
            self.past.iter().take(steps).map(|(velocity, _)| velocity * DYNAMICS_STEP_S).sum();
        let residual_m = self.turned_m(fix, yaw_rad, is_fresh) + flown_m - self.position_m;
        let variances_m2 = fix.covariance_m2.diagonal().map(|it| it.max(NOISE_FLOOR_M.powi(2)));
        let fits = |axis: usize| {
            residual_m[axis].abs()
                <= GATE_SIGMAS * (self.covariances[axis].m11 + variances_m2[axis]).sqrt()
        };
        if !is_fresh && (0..3).all(fits) {
            self.correct(Vector3::new(1.0, -age_s, 0.0), residual_m, variances_m2);
            self.fused_s = now_s;
            return None;
        }
        if !is_fresh && now_s - self.fused_s < MAX_REJECTION_S {
            return None;
        }
        self.forced_resets += u32::from(!is_fresh);
        self.is_fusing = self.forced_resets <= MAX_FORCED_RESETS;
        self.is_fusing.then(|| {
            (self.fused_s, self.reset_counter) = (now_s, fix.reset_counter);
            self.position_m += residual_m;
            for (covariance, variance_m2) in self.covariances.iter_mut().zip(&variances_m2) {
                covariance.row_mut(0).fill(0.0);
                covariance.column_mut(0).fill(0.0);
                covariance.m11 = *variance_m2;
            }
            residual_m
        })
    }

    fn turned_m(&mut self, fix: &Fix, own_yaw_rad: f64, is_fresh: bool) -> Vector3<f64> {
        let Some(orientation) = fix.orientation.filter(|_| fix.is_turned) else {
            return fix.position_m;
        };
        let seen = yaw_rotation(own_yaw_rad - orientation.euler_angles().2);
        let earlier = self.turn.filter(|_| !is_fresh).unwrap_or(seen);
        *self.turn.insert((seen / earlier).powf(TURN_GAIN) * earlier) * fix.position_m
    }

    /// A Kalman update of each axis, where `row` says what was measured.
    fn correct(&mut self, row: Vector3<f64>, misses: Vector3<f64>, variances: Vector3<f64>) {
        for (axis, covariance) in self.covariances.iter_mut().enumerate() {
            let spread = *covariance * row;
            let gain = spread / (row.dot(&spread) + variances[axis]);
            *covariance -= gain * spread.transpose();
            let change = gain * misses[axis];
            self.position_m[axis] += change.x;
            self.velocity_m_s[axis] += change.y;
            self.bias_m_s2[axis] += change.z;
            self.past.iter_mut().for_each(|(velocity_m_s, _)| velocity_m_s[axis] += change.y);
        }
    }
}

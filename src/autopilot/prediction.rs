//! Carries a pose forward to the present.

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use crate::types::estimate::Pose;
use crate::types::integrity::{BOUND_SIGMAS, IntegrityState, sigmas_m};

/// A pose is carried forward no further than this, so that an autopilot notices dead inputs.
pub(crate) const MAX_PREDICTION_S: f64 = 1.0;
/// How far the turn rate may be off after the last reading. Odometry need not report it at all.
pub(crate) const TURN_RATE_SIGMA_RAD_S: f64 = 1.0;

/// The latest pose's state, unless that is too old to carry forward. Whoever saw a usable one `before`
/// has lost it, even if the estimator has started afresh.
pub(crate) fn present_state(
    latest: Option<&Pose>,
    before: IntegrityState,
    now_s: f64,
) -> IntegrityState {
    let recent = latest.filter(|pose| (now_s - pose.time_s).abs() <= MAX_PREDICTION_S);
    match recent.map_or(IntegrityState::Starting, |pose| pose.integrity.state) {
        IntegrityState::Starting if before != IntegrityState::Starting => IntegrityState::Lost,
        state => state,
    }
}

/// At constant velocity. The covariance holds however position and velocity are correlated.
pub(crate) fn predict(pose: &Pose, time_s: f64, acceleration_sigma_m_s_sqrt_s: f64) -> Pose {
    let step_s = time_s - pose.time_s;
    let drift_m2 = pose.velocity_covariance_m2_s2 * step_s.powi(2);
    // Cov(a + b) <= (1 + k) Cov(a) + (1 + 1/k) Cov(b) for any k > 0, and this k gives the least trace.
    let k = (drift_m2.trace() / pose.position_covariance_m2.trace().max(1e-12)).sqrt().max(1e-6);
    let unmodelled_m2_s2 =
        Matrix3::identity() * acceleration_sigma_m_s_sqrt_s.powi(2) * step_s.abs();
    let position_covariance_m2 = pose.position_covariance_m2 * (1.0 + k)
        + drift_m2 * (1.0 + k.recip())
        + unmodelled_m2_s2 * step_s.powi(2) / 3.0;
    let (before_m, after_m) =
        (sigmas_m(&pose.position_covariance_m2), sigmas_m(&position_covariance_m2));
    let mut integrity = pose.integrity;
    integrity.horizontal_m += BOUND_SIGMAS * (after_m[0] - before_m[0]);
    integrity.vertical_m += BOUND_SIGMAS * (after_m[1] - before_m[1]);
    Pose {
        time_s,
        position_m: pose.position_m + pose.velocity_m_s * step_s,
        position_covariance_m2,
        integrity,
        velocity_covariance_m2_s2: pose.velocity_covariance_m2_s2 + unmodelled_m2_s2,
        ..*pose
    }
}

/// Carries the orientation forward at the estimate's own turn rate.
pub(crate) fn turn_at(rates_rad_s: Vector3<f64>, step_s: f64, pose: &mut Pose) {
    let unseen_rad2 = (TURN_RATE_SIGMA_RAD_S * step_s).powi(2);
    pose.orientation *= UnitQuaternion::new(rates_rad_s * step_s);
    pose.yaw_variance_rad2 += unseen_rad2;
    pose.tilt_variance_rad2 = pose.tilt_variance_rad2.map(|tilt_rad2| tilt_rad2 + unseen_rad2);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prediction_covers_fully_correlated_errors() {
        let pose = Pose {
            time_s: 10.0,
            velocity_m_s: Vector3::x() * 2.0,
            position_covariance_m2: Matrix3::identity() * 0.3_f64.powi(2),
            velocity_covariance_m2_s2: Matrix3::identity() * 0.2_f64.powi(2),
            ..Pose::default()
        };
        let predicted = predict(&pose, 10.5, 0.0);
        assert_eq!(predicted.position_m, Vector3::x());
        assert!((predicted.position_covariance_m2.m11.sqrt() - (0.3 + 0.2 * 0.5)).abs() < 1e-12);
        assert!((predicted.integrity.horizontal_m - BOUND_SIGMAS * 0.2 * 0.5).abs() < 1e-12);
    }
}

//! Tests an IMU and an odometry against each other, which needs no ranges.
//!
//! A small filter follows the IMU in the odometry's frame, and learns its tilt and its biases there. It
//! predicts each stretch of the odometry, and is then corrected by it.

use nalgebra::{Matrix3, Vector3};

use super::Ekf;
use crate::estimation::models::{Drive, Motion, Noise, Reckoning, Source};
use crate::estimation::state::{Key, Values};
use crate::math::loss::{RESIDUAL_SIGMAS, robust_cost, robust_weight};
use crate::math::rotation::yaw_of;
use crate::types::config::Site;

const STRETCH_S: f64 = 0.5;
/// A lie that grows slowly shows only in a run of innovations, so they are summed, and the sum fades.
const KEPT_SHARE: f64 = 0.8;
const UNKNOWN_M2_S2: f64 = 100.0;
/// What two working sensors may differ by, since nobody calibrates one against the other: in their
/// stamps, in their places, in their headings, and by the odometry's jitter.
const SKEW_S: f64 = 0.15;
const APART_M: f64 = 0.15;
const TURNED_RAD: f64 = 0.1;
const JITTER_M: f64 = 0.03;

#[derive(Clone, Debug)]
pub(super) struct CrossCheck {
    ekf: Ekf,
    /// At the start of the present stretch.
    imu: Reckoning,
    odometry: Reckoning,
    /// Of the innovations along each axis, in sigmas.
    sums: Vector3<f64>,
}

impl CrossCheck {
    pub(super) fn new(imu: Reckoning, odometry: Reckoning) -> Self {
        let site = Site { planar: imu.vehicle.is_grounded, ..Site::default() };
        let mut ekf = Ekf::new(&site, Values::default(), false);
        [Key::Tilt, Key::GyroBias, Key::AccelerometerBias]
            .into_iter()
            .for_each(|it| ekf.add_moving(it));
        ekf.widen(Key::Velocity, &(Matrix3::identity() * UNKNOWN_M2_S2));
        Self { ekf, imu, odometry, sums: Vector3::zeros() }
    }

    /// Takes both sensors' reckonings at one moment. Returns what it costs to believe both, which is
    /// zero unless a stretch has ended on which they disagree.
    pub(super) fn step(&mut self, imu: Reckoning, odometry: Reckoning, noise: &Noise) -> f64 {
        let duration_s = odometry.time_s - self.odometry.time_s;
        if duration_s < STRETCH_S {
            return 0.0;
        }
        let ekf = &mut self.ekf;
        let heading_rad = yaw_of(&(self.odometry.attitude / self.imu.attitude));
        ekf.reset(
            Key::Heading,
            Vector3::x() * heading_rad,
            &(Matrix3::identity() * TURNED_RAD.powi(2)),
        );
        ekf.reset(Key::Position, Vector3::zeros(), &Matrix3::zeros());
        let (motion, core) = (Motion::between(Drive::Inertial, &self.imu, &imu), ekf.values.core);
        ekf.predict(&motion.transition(&core), &motion.disturbance(&core, noise));

        let slack_m2 = JITTER_M.powi(2)
            + (SKEW_S * (odometry.velocity_m_s - self.odometry.velocity_m_s)).norm_squared()
            + (APART_M * imu.attitude.angle_to(&self.imu.attitude)).powi(2);
        let moved_m = odometry.odometer_m - self.odometry.odometer_m;
        let sources =
            [Source::OdometryHorizontal, Source::OdometryHorizontal, Source::OdometryVertical];

        for (axis, source) in sources.into_iter().enumerate().take(ekf.layout.len_of(Key::Position))
        {
            let (row, noise_m2) = ([(axis, 1.0)], noise.variance(source) * duration_s + slack_m2);
            let residual_m = moved_m[axis] - ekf.values.get(Key::Position)[axis];
            let sigmas = residual_m / (ekf.gaussian.variance_of(&row) + noise_m2).sqrt();
            ekf.update(&row, residual_m, noise_m2 / robust_weight(sigmas * sigmas));
            // One glitch, such as a loop closure in the odometry, must not be able to convict either.
            self.sums[axis] =
                KEPT_SHARE * self.sums[axis] + sigmas.clamp(-RESIDUAL_SIGMAS, RESIDUAL_SIGMAS);
        }
        (self.imu, self.odometry) = (imu, odometry);
        let sigmas2 = self.sums.norm_squared() * (1.0 - KEPT_SHARE * KEPT_SHARE);
        robust_cost((sigmas2 - RESIDUAL_SIGMAS.powi(2)).max(0.0))
    }
}

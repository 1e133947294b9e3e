//! The filter's state, as a pose and a calibration.

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::Navigator;
use crate::estimation::models::{Drive, Mounting, Reckoning, Source, unknown_variance};
use crate::estimation::state::{Core, CoreExt, Key};
use crate::math::rotation::{UNKNOWN_YAW_VARIANCE_RAD2, yaw_rotation};
use crate::types::estimate::{Calibration, Pose};

/// The odometry's velocity is smoothed over about this time.
const VELOCITY_SMOOTHING_S: f64 = 0.1;
/// A gyro's noise density stands for about this bandwidth.
const GYRO_BANDWIDTH_HZ: f64 = 100.0;

impl Navigator {
    /// The pose of a state. Its covariances are left at zero, but for the yaw's, which is that of an unknown one.
    pub(crate) fn pose_of(core: &Core, at: &Reckoning, drive: Drive) -> Pose {
        let is_inertial = f64::from(drive == Drive::Inertial);
        let tilt =
            UnitQuaternion::new(core.fixed_rows::<2>(Key::Tilt.at()).push(0.0) * is_inertial);
        // No stamp is early, so where the ranges seem to lead the odometry or the IMU, that sensor is late.
        let mounting = Mounting::of(drive, at);
        let behind_s = (-core.scalar(Key::Latency)).max(0.0) * f64::from(drive.has_attitude())
            + mounting.lag_s(core).max(0.0);
        let heading_rad = if mounting.gives_yaw() {
            drive.heading(core, |_| Matrix3::zeros()).0
        } else {
            core.scalar(Key::Heading)
        };
        Pose {
            time_s: at.time_s,
            position_m: core.vector(Key::Position) + mounting.move_m(core, behind_s),
            orientation: yaw_rotation(heading_rad) * tilt * at.attitude,
            velocity_m_s: core.vector(Key::Velocity),
            yaw_variance_rad2: UNKNOWN_YAW_VARIANCE_RAD2,
            ..Pose::default()
        }
    }

    pub(crate) fn odometry_velocity_covariance_m2_s2(&self) -> Matrix3<f64> {
        self.each_axis(self.noise.variance(Source::OdometryHorizontal) / VELOCITY_SMOOTHING_S)
    }

    pub(crate) fn position_covariance_m2(&self) -> Matrix3<f64> {
        self.ekf.covariance(Key::Position) + self.each_axis(self.extrapolation_m2())
    }

    pub(crate) fn pose(&self) -> Pose {
        let mut pose = Self::pose_of(&self.state_now(), &self.reckoning(), self.drive);
        pose.position_covariance_m2 = self.position_covariance_m2();
        if Mounting::of(self.drive, &self.at).gives_yaw() {
            pose.yaw_variance_rad2 = self.heading().1;
        }
        if self.drive.uses_odometry() && !self.follows_imu() {
            pose.velocity_covariance_m2_s2 = self.odometry_velocity_covariance_m2_s2();
        } else {
            pose.velocity_covariance_m2_s2 = self.ekf.covariance(Key::Velocity);
        }
        if self.drive == Drive::Inertial {
            pose.tilt_variance_rad2 = Some(self.ekf.covariance(Key::Tilt).trace() / 2.0);
        } else {
            pose.tilt_variance_rad2 = self.imu_since_s().map(|_| unknown_variance(Key::Tilt));
        }
        pose.angular_velocity = self.strapdown().map(|it| {
            let (bias_rad_s, bias_rad2_s2) = match self.follows_imu() {
                true => (
                    self.ekf.values.get(Key::GyroBias),
                    self.ekf.covariance(Key::GyroBias).trace() / 3.0,
                ),
                false => (Vector3::zeros(), unknown_variance(Key::GyroBias)),
            };
            let noise_rad2_s2 = self.noise.variance(Source::Gyro) * GYRO_BANDWIDTH_HZ;
            (it.rate_rad_s() - bias_rad_s, bias_rad2_s2 + noise_rad2_s2)
        });
        pose
    }

    /// Of the keys without an index.
    pub(crate) fn calibration(&self) -> Calibration {
        let free = |key, base| {
            self.ekf
                .estimated(key, base)
                .filter(|_| self.priors.of(key).is_none_or(|it| !it.is_held))
        };
        Calibration {
            range_scale: free(Key::RangeScale, 1.0),
            range_offset_m: free(Key::RangeOffset, 0.0),
            range_warm_up_m: free(Key::WarmUp, 0.0),
            antenna_pattern_m: (free(Key::AntennaCosine, 0.0).zip(free(Key::AntennaSine, 0.0)))
                .map(Into::into),
            range_latency_s: free(Key::Latency, 0.0),
            imu_latency_s: free(Key::ImuLatency, 0.0),
            yaw_rate_bias_rad_s: free(Key::YawRateBias, 0.0),
            odometry_scale: free(Key::OdometryScale, 1.0),
            altimeter_bias_m: self
                .altitude_datum_m
                .and_then(|datum_m| free(Key::AltimeterBias, datum_m)),
            gyro_bias_rad_s: self
                .ekf
                .estimated_vector(Key::GyroBias)
                .filter(|_| self.follows_imu()),
            accelerometer_bias_m_s2: self
                .ekf
                .estimated_vector(Key::AccelerometerBias)
                .filter(|_| self.drive.uses_imu() || self.follows_imu()),
            ..Calibration::default()
        }
    }
}

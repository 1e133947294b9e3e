//! An odometry's steps, and how they join an IMU's motion.

use nalgebra::Vector3;

use super::{Navigator, OdometryRun};
use crate::estimation::ekf::cross_check::CrossCheck;
use crate::estimation::ekf::strapdown::Strapdown;
use crate::estimation::models::{Drive, Reckoning, Sensor};
use crate::estimation::state::{CoreExt, Key};
use crate::math::loss::DECISIVE_COST;
use crate::math::rotation::{turn_about_z, yaw_of, yaw_rotation};
use crate::types::estimator::OdometryStep;

/// A vehicle that has come this far set off about this long ago.
const SET_OFF_M: f64 = 0.3;
const SET_OFF_S: f64 = 1.5;

impl Navigator {
    /// Whether to leave a measurement out, since the odometry may yet bridge a gap in every input.
    pub(crate) fn awaits_odometry(&mut self, time_s: f64) -> bool {
        let Some(run) = self.run.as_mut().filter(|_| self.drive == Drive::Odometry) else {
            return false;
        };
        if !run.is_awaited && time_s - self.now_s > run.patience_s {
            (run.is_awaited, run.expires_s) = (true, time_s + run.patience_s);
        }
        run.is_awaited && time_s <= run.expires_s
    }

    /// What will have carried the vehicle to the end of an odometry step.
    pub(crate) fn drive_through(&self, step: &OdometryStep) -> Drive {
        let reach_m = self.settings.max_speed_m_s * (step.time_s - self.at.time_s);
        match step.unseen_displacement_m {
            // It is followed across a gap that nothing else has filled.
            claimed_m
                if self.drive == Drive::Odometry
                    && claimed_m.is_none_or(|it| it.norm() <= reach_m) =>
            {
                Drive::Odometry
            }
            _ if self.knows_heading && self.is_imu_carrying(step.time_s) => Drive::Inertial,
            None if self.aligning_until(step.time_s) == Some(Sensor::Odometry) => {
                Drive::Aligning(Sensor::Odometry)
            }
            _ => self.coasting_until(step.time_s),
        }
    }

    pub(crate) fn odometry(&mut self, step: &OdometryStep) {
        let drive = self.drive_through(step);
        let follows = drive == Drive::Odometry;
        if !follows {
            let has_broken = self.drive == Drive::Odometry || step.unseen_displacement_m.is_some();
            self.run.iter_mut().filter(|_| has_broken).for_each(|run| run.expires_s = f64::MIN);
            self.advance_by(drive, step.time_s, 0.0);
        }
        self.advance_clock(step.time_s);
        let step = &self.in_common_frame(step);
        self.odometry_s += step.duration_s;
        // A keyframe at this very time may hold the IMU's reckoning.
        let began_s = if self.strapdown.is_some() { step.time_s.next_up() } else { step.time_s };
        let unbroken = self.run.filter(|_| follows || step.unseen_displacement_m.is_none());
        let moved_m = step.unseen_displacement_m.unwrap_or(step.displacement_m);
        let last = Reckoning {
            time_s: step.time_s,
            drifted_s: self.drifted_s(step.time_s),
            odometer_m: unbroken.map_or_else(Vector3::zeros, |run| run.last.odometer_m + moved_m),
            velocity_m_s: step.velocity_m_s,
            attitude: step.attitude,
            imu: self.strapdown.as_ref().map(Strapdown::sums).unwrap_or_default(),
            vehicle: self.at.vehicle,
        };
        self.run = Some(OdometryRun {
            since_s: unbroken.map_or(began_s, |run| run.since_s),
            last,
            patience_s: step.expires_s - step.time_s,
            expires_s: step.expires_s,
            is_awaited: false,
        });
        self.check_imu_against(last, step.duration_s > 0.0 && unbroken.is_some());
        if last.odometer_m.norm() > SET_OFF_M {
            self.set_off_s = self
                .set_off_s
                .min((step.time_s - SET_OFF_S).max(self.run.map_or(0.0, |run| run.since_s)));
        }
        if follows {
            return self.predict_to(last);
        }
        if drive.uses_odometry() {
            self.predict_to(self.reckoning());
        }
        self.at = self.reckoning();
        let claimed_m = step.unseen_displacement_m.filter(|_| drive != Drive::Inertial);
        if self.knows_heading && claimed_m.is_some_and(|it| !self.has_moved_by(it)) {
            self.forget_heading();
        }
        if self.knows_heading {
            self.follow_odometry();
        }
    }

    /// Both sensors measure one body's attitude. So an odometry that comes back takes the frame of the
    /// IMU that has carried on, and otherwise the IMU is steered to the odometry's.
    fn in_common_frame(&mut self, step: &OdometryStep) -> OdometryStep {
        if let Some(imu) = self.strapdown.as_ref().filter(|_| self.drive == Drive::Inertial) {
            self.odometry_turn = Some(yaw_rotation(yaw_of(&(imu.attitude() / step.attitude))));
        }
        let step = self.odometry_turn.map_or(*step, |turn| step.turned(&turn));
        self.strapdown.iter_mut().for_each(|it| it.steer(&step.attitude));
        step
    }

    fn check_imu_against(&mut self, at: Reckoning, is_unbroken: bool) {
        let Some(imu) = self.strapdown.as_mut().filter(|_| is_unbroken && at.imu.since_s.is_some())
        else {
            return self.cross_check = None;
        };
        let check = self.cross_check.get_or_insert_with(|| CrossCheck::new(at));
        self.disagreement_cost +=
            check.step(at, self.ekf.values.core.scalar(Key::ImuLatency), &self.noise);
        if let Some(quarter_turns) = check.quarter_turns() {
            imu.remount(quarter_turns);
        }
    }

    /// An odometry that restarted during its silence claims a move that was not made.
    fn has_moved_by(&self, claimed_m: Vector3<f64>) -> bool {
        let moved_m = self.ekf.values.get(Key::Position) - self.silenced_at_m;
        let residual_m =
            turn_about_z(self.ekf.values.core.scalar(Key::Heading), claimed_m) - moved_m;
        let sigma_m = self.ekf.covariance(Key::Position).diagonal().xy().sum().sqrt();
        residual_m.xy().norm() <= 1.0 + DECISIVE_COST.sqrt() * sigma_m + 0.1 * claimed_m.norm()
    }

    /// Takes the filter's heading for known, and follows the odometry while there is any.
    pub(crate) fn follow_odometry(&mut self) {
        self.knows_heading = true;
        if self.odometry_since_s().is_some() {
            self.is_fused = self.follows_imu();
            (self.drive, self.at) = (Drive::Odometry, self.reckoning());
            self.ensure([Key::YawRateBias, Key::OdometryScale]);
        }
    }
}

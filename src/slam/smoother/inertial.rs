//! The IMU's readings, and its taking over from coasting once its heading in the map is known.

use nalgebra::{Matrix3, Vector3};

use super::{Smoother, uncertainty};
use crate::estimator::Outcome;
use crate::measurement::Imu;
use crate::models::{Drive, Inflation, UNKNOWN_TILT_VARIANCE_RAD2};
use crate::search::{Bearing, Mark, bearing};
use crate::state::{CoreExt, Key};
use crate::window::Keyframe;

/// Readings are only summed for this long, since the filter gains nothing from smaller steps.
pub(super) const SUMMED_S: f64 = 0.025;
/// The heading is sought over this much of the path, in which the gyro's bias turns it little.
const COMPASS_S: f64 = 30.0;
/// A calm flight needs more, and this much is laid again once it is found.
const LONGEST_RELAY_S: f64 = 100.0;
/// An odometry that comes back within this time keeps its heading.
const ODOMETRY_PATIENCE_S: f64 = 1.0;
/// The solves take it from here.
const FOUND_SIGMA_RAD: f64 = 0.25;

impl Smoother {
    pub(in crate::slam) fn imu(&mut self, reading: &Imu) -> Outcome {
        self.advance_within(reading.time_s, SUMMED_S)?;
        self.navigator.imu(reading);
        Ok(())
    }

    /// The latest unbroken path, beside the IMU's. Oldest first.
    fn marks(&self, span_s: f64) -> Vec<Mark> {
        let is_of_use = |drive: Drive| drive.coasts() || drive == Drive::Odometry;
        let since_s = self.navigator.imu_since_s().unwrap_or(f64::MAX).max(self.now_s() - span_s);
        let is_unbroken = |keyframe: &&Keyframe| {
            keyframe.at.time_s >= since_s
                && is_of_use(keyframe.drive)
                && keyframe.inflation == Inflation::default()
        };
        let latest =
            self.window.keyframes().iter().rev().map(AsRef::as_ref).take_while(is_unbroken);
        let mut marks: Vec<Mark> = latest
            .map(|it| (it.at.time_s, [it.core.vector(Key::Position), it.imu_sum_m]))
            .collect();
        marks.reverse();
        marks
    }

    /// Whether the IMU shows the path to be a mirror image, sideways or in height.
    pub(in crate::slam) fn is_mirrored(&self) -> bool {
        bearing(&self.marks(LONGEST_RELAY_S)).is_some_and(|it| {
            it.is_mirrored == Some(true)
                || (it.is_upside_down == Some(true) && !self.window.has_heights())
        })
    }

    /// What the IMU says against the path, where that may be a mirror image in a plane with this normal.
    pub(in crate::slam) fn mirror_cost(&self, normal: Vector3<f64>) -> Option<f64> {
        let found = bearing(&self.marks(LONGEST_RELAY_S))?;
        let is_level = normal.z.abs() > normal.xy().norm();
        Some(if is_level { found.upright_sigmas } else { found.handed_sigmas }.min(0.0).powi(2))
    }

    /// Whether a map from ranges alone may yet be flipped by an odometry or an IMU.
    pub(in crate::slam) fn awaits_handedness(&self) -> bool {
        let has_sensor = self.navigator.seeks_imu_heading() || self.navigator.seeks_heading();
        has_sensor && self.founded_s.is_some() && !self.is_handed
    }

    pub(in crate::slam) fn has_handed_first_map(&self) -> bool {
        self.founded_s.is_some() && self.is_handed
    }

    /// Since this was last asked.
    pub(in crate::slam) fn has_new_keyframe(&mut self) -> bool {
        let last_s = self.window.last_keyframe().at.time_s;
        std::mem::replace(&mut self.compass_s, last_s) != last_s
    }

    /// Once the path shows the IMU's heading, lays its coasting part again by the IMU.
    pub(in crate::slam) fn seek_imu_heading(&mut self) {
        let coasted_s = self.navigator.odometry_ended_s();
        if !self.navigator.seeks_imu_heading()
            || self.awaits_handedness()
            || self.window.last_keyframe().at.time_s < coasted_s + ODOMETRY_PATIENCE_S
        {
            return;
        }
        let is_found = |it: &Bearing| {
            it.agrees && it.variance_rad2 < FOUND_SIGMA_RAD.powi(2) && it.is_mirrored != Some(true)
        };
        let spans_s = [COMPASS_S, LONGEST_RELAY_S].into_iter();
        if let Some(found) = spans_s.filter_map(|it| bearing(&self.marks(it))).find(is_found) {
            self.follow_imu(found.heading_rad, self.marks(LONGEST_RELAY_S)[0].0);
        }
    }

    /// Follows the IMU at this heading, and lays the path from this time on again by it.
    pub(super) fn follow_imu(&mut self, heading_rad: f64, since_s: f64) {
        let coasted_s = self.navigator.odometry_ended_s();
        let since_s = since_s.max(coasted_s);
        self.abandon_solve();
        self.add_keyframe(Inflation::default());
        let ekf = &mut self.navigator.ekf;
        if !ekf.layout.has(Key::Tilt) {
            ekf.add_tilt(UNKNOWN_TILT_VARIANCE_RAD2);
        }
        ekf.reset(
            Key::Heading,
            Vector3::x() * heading_rad,
            &(Matrix3::identity() * 4.0 * FOUND_SIGMA_RAD.powi(2)),
        );
        ekf.reset(Key::Tilt, Vector3::zeros(), &(Matrix3::identity() * UNKNOWN_TILT_VARIANCE_RAD2));
        let heading_rad2 = uncertainty(ekf).heading_rad2;
        self.navigator.follow_imu();
        // What the odometry's part of the path has shown is not solved again, and must not be lost.
        let inflation = match since_s == coasted_s {
            true => Inflation {
                heading_rad2: FOUND_SIGMA_RAD.powi(2),
                turn_rad: heading_rad - self.window.last_keyframe().core.scalar(Key::Heading),
                ..Inflation::default()
            },
            false => Inflation { heading_rad2: 100.0, ..Inflation::default() },
        };
        self.window.relay(since_s, inflation, |keyframe| {
            keyframe.core[Key::Heading.at()] = heading_rad;
            keyframe.core.fixed_rows_mut::<2>(Key::Tilt.at()).fill(0.0);
            (keyframe.drive, keyframe.uncertainty.heading_rad2) = (Drive::Inertial, heading_rad2);
        });
        self.window.open_drive = Drive::Inertial;
        self.solver.insist(self.now_s());
    }
}

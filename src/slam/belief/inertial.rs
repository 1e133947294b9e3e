//! The IMU's readings, and its taking over from coasting once its heading in the map is known.

use nalgebra::{Matrix3, Vector3};

use super::{Belief, uncertainty};
use crate::estimator::Outcome;
use crate::measurement::Imu;
use crate::models::{Drive, Slack, UNKNOWN_TILT_VARIANCE_RAD2};
use crate::search::{Mark, bearing};
use crate::state::{CoreExt, Key};
use crate::window::Knot;

/// The heading is sought over this much of the path, in which the gyro's bias turns it little.
const COMPASS_S: f64 = 30.0;
/// The solves take it from here.
const FOUND_SIGMA_RAD: f64 = 0.25;

impl Belief {
    pub(in crate::slam) fn imu(&mut self, reading: &Imu) -> Outcome {
        if !self.navigator.has_had_odometry() {
            if !self.ekf().layout.has(Key::Tilt) {
                self.solver.abandon();
                self.navigator.ekf.add_tilt(UNKNOWN_TILT_VARIANCE_RAD2);
            }
            self.advance(reading.time_s)?;
        }
        self.navigator.imu(reading);
        Ok(())
    }

    /// The knots since a time, while the IMU has been sound. `None` where there is no IMU to follow.
    pub(in crate::slam) fn marks(
        &self,
        since_s: f64,
        place_m: impl Fn(&Knot) -> Vector3<f64>,
    ) -> Option<Vec<Mark>> {
        let since_s = self.navigator.imu_since_s()?.max(since_s);
        let latest = self.window.knots().iter().rev().take_while(|it| it.at.time_s >= since_s);
        let mut marks: Vec<Mark> =
            latest.map(|it| (it.at.time_s, [place_m(it), it.at.odometer_m])).collect();
        marks.reverse();
        Some(marks)
    }

    /// Once the coasting path shows the IMU's heading, lays that stretch again by the IMU.
    pub(in crate::slam) fn seek_imu_heading(&mut self) {
        let last_s = self.window.last_knot().at.time_s;
        if !self.navigator.seeks_imu_heading()
            || std::mem::replace(&mut self.compass_s, last_s) == last_s
        {
            return;
        }
        let is_break = |knot: &&Knot| {
            !matches!(knot.drive, Drive::Coasting(_)) || knot.slack != Slack::default()
        };
        let recent =
            self.window.knots().iter().rev().take_while(|it| it.at.time_s > last_s - COMPASS_S);
        let since_s =
            recent.into_iter().find(is_break).map_or(last_s - COMPASS_S, |it| it.at.time_s + 1e-6);
        let marks = self.marks(since_s, |knot| knot.core.vector(Key::Position)).unwrap_or_default();
        let Some(found) = bearing(&marks).filter(|it| {
            it.variance_rad2 < FOUND_SIGMA_RAD.powi(2) && it.is_mirrored != Some(true)
        }) else {
            return;
        };
        self.solver.abandon();
        self.add_knot(Slack::default());
        let ekf = &mut self.navigator.ekf;
        ekf.reset(
            Key::Heading,
            Vector3::x() * found.heading_rad,
            &(Matrix3::identity() * 4.0 * FOUND_SIGMA_RAD.powi(2)),
        );
        ekf.reset(Key::Tilt, Vector3::zeros(), &(Matrix3::identity() * UNKNOWN_TILT_VARIANCE_RAD2));
        let heading_rad2 = uncertainty(ekf).heading_rad2;
        self.navigator.follow_imu();
        self.window.relay(marks[0].0, Slack { heading_rad2: 100.0, ..Slack::default() }, |knot| {
            knot.core[Key::Heading.at()] = found.heading_rad;
            knot.core.fixed_rows_mut::<2>(Key::Tilt.at()).fill(0.0);
            (knot.drive, knot.uncertainty.heading_rad2) = (Drive::Inertial, heading_rad2);
        });
        self.window.open_drive = Drive::Inertial;
        self.solver.insist(self.now_s());
    }
}

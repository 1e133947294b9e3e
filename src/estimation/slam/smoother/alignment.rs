//! A sensor's passing from the linear model of an unknown heading to its full one.

use nalgebra::{Matrix3, Vector3};

use super::{Smoother, uncertainty};
use crate::estimation::models::{Drive, Inflation, Sensor, heading_vector, unknown_variance};
use crate::estimation::state::Key;

/// A heading is found once it is known well enough for a linearisation about it.
pub(in crate::estimation::slam) const FOUND_SIGMA_RAD: f64 = 0.15;
/// A sensor whose heading vector is further than this from the unit circle does not measure the motion.
const LENGTH_TOLERANCE: f64 = 0.4;
/// A gyro's bias turns its frame little within this time, so this much of the path is laid again.
const LONGEST_RELAY_S: f64 = 100.0;

/// With no map to find it in, a heading is sought for this long.
const HEADING_PATIENCE_S: f64 = 8.0;
/// Of a heading that owes nothing to the one before.
const UNTIED_RAD2: f64 = 100.0;

impl Smoother {
    /// Whether a map from ranges alone may yet be flipped by a sensor.
    pub(in crate::estimation::slam) fn awaits_handedness(&self) -> bool {
        self.founded_s.is_some()
            && !self.is_handed
            && (self.navigator.reckoned_since_s().is_some() || self.has_handed_tags)
    }

    pub(in crate::estimation::slam) fn has_handed_first_map(&self) -> bool {
        self.founded_s.is_some() && self.is_handed
    }

    /// Since this was last asked.
    pub(in crate::estimation::slam) fn has_new_keyframe(&mut self) -> bool {
        let last_s = self.window.last_keyframe().at.time_s;
        std::mem::replace(&mut self.examined_s, last_s) != last_s
    }

    /// Follows an odometry or an IMU in full, once its heading is known.
    pub(in crate::estimation::slam) fn seek_heading(&mut self) {
        let drive @ Drive::Aligning(sensor @ (Sensor::Odometry | Sensor::Imu)) =
            self.navigator.drive()
        else {
            return;
        };
        let keyframes = self.window.keyframes();
        let first = keyframes
            .iter()
            .rposition(|it| it.drive != drive || it.inflation != Inflation::default());
        let since_s = keyframes[first.unwrap_or(0)].at.time_s.max(self.now_s() - LONGEST_RELAY_S);
        let (core, (heading_rad, variance_rad2)) =
            (self.ekf().values.core, self.navigator.heading());
        if variance_rad2 < FOUND_SIGMA_RAD.powi(2)
            && (heading_vector(&core).norm() - 1.0).abs() < LENGTH_TOLERANCE
        {
            self.follow(sensor, heading_rad, since_s);
        }
    }

    /// Follows the odometry by the last heading, where nothing is left to find a better one by.
    pub(in crate::estimation::slam) fn resume_odometry(&mut self) {
        let navigator = &mut self.navigator;
        let has_waited = navigator
            .odometry_since_s()
            .is_some_and(|it| navigator.now_s() - it > HEADING_PATIENCE_S);
        if has_waited
            && navigator.drive() == Drive::Aligning(Sensor::Odometry)
            && navigator.has_been_blind()
        {
            navigator.follow_odometry();
            self.change_drive(Drive::Odometry);
        }
    }

    /// Follows a sensor at this heading, and lays the path from this time on again by it.
    pub(super) fn follow(&mut self, sensor: Sensor, heading_rad: f64, since_s: f64) {
        // A jump at that moment must stay as loose as it was.
        let mut keyframes = self.window.keyframes().iter();
        let before =
            keyframes.rfind(|it| it.at.time_s >= since_s && it.inflation != Inflation::default());
        let inflation = Inflation {
            heading_rad2: UNTIED_RAD2,
            ..before.map(|it| it.inflation).unwrap_or_default()
        };
        self.abandon_solve();
        self.add_keyframe(Inflation::default());
        let navigator = &mut self.navigator;
        if sensor == Sensor::Imu {
            navigator.follow_imu()
        } else {
            navigator.follow_odometry()
        }
        let drive = navigator.drive();
        navigator.prepare(drive);
        let ekf = &mut navigator.ekf;
        for key in Key::OF_DRIVES {
            ekf.reset(key, Vector3::zeros(), &(Matrix3::identity() * unknown_variance(key)));
        }
        ekf.remove(Key::HeadingVector);
        ekf.reset(
            Key::Heading,
            Vector3::x() * heading_rad,
            &(Matrix3::identity() * 4.0 * FOUND_SIGMA_RAD.powi(2)),
        );
        let heading_rad2 = uncertainty(navigator).heading_rad2;
        self.window.relay(since_s, inflation, |keyframe| {
            keyframe.core[Key::Heading.at()] = heading_rad;
            Key::OF_DRIVES
                .iter()
                .flat_map(|it| it.indices())
                .for_each(|it| keyframe.core[it] = 0.0);
            (keyframe.drive, keyframe.uncertainty.heading_rad2) = (drive, heading_rad2);
        });
        self.window.open_drive = drive;
        self.solver.insist(self.now_s());
    }
}

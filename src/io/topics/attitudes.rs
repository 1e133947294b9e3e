//! The odometry's recent attitudes and angular velocities, which are passed on and not estimated.

use std::collections::VecDeque;

use nalgebra::{UnitQuaternion, Vector3};

use crate::types::measurement::Odometry;

const REMEMBERED: usize = 2048;
/// A reading stands for the times this close to its stamp.
const LIFE_S: f64 = 1.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Attitude {
    pub time_s: f64,
    /// In the odometry's frame.
    #[cfg_attr(not(feature = "ros"), expect(dead_code, reason = "only slam_node predicts"))]
    pub orientation: UnitQuaternion<f64>,
    pub body_rates_rad_s: Option<Vector3<f64>>,
}

/// Newest first.
#[derive(Default)]
pub(crate) struct Attitudes(VecDeque<Attitude>);

impl Attitudes {
    pub(crate) fn add(&mut self, odometry: &Odometry, body_rates_rad_s: Option<Vector3<f64>>) {
        if odometry.is_oriented() {
            self.0.truncate(REMEMBERED - 1);
            self.0.push_front(Attitude {
                time_s: odometry.time_s,
                orientation: UnitQuaternion::from_quaternion(odometry.orientation),
                body_rates_rad_s: body_rates_rad_s.filter(|rates| rates.norm().is_finite()),
            });
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The last reading up to that time, unless it is stale.
    pub(crate) fn at(&self, time_s: f64) -> Option<&Attitude> {
        self.0.iter().find(|attitude| (0.0..=LIFE_S).contains(&(time_s - attitude.time_s)))
    }
}

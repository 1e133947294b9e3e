//! Dead reckoning along the odometry's axes, for methods that keep no pose in a Gaussian.

use nalgebra::{UnitQuaternion, Vector3};

use crate::types::estimator::OdometryStep;

/// Travel since the start, or between two moments.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Leg {
    pub displacement_m: Vector3<f64>,
    pub duration_s: f64,
    /// The part of the duration with no odometry, whose travel is missing.
    pub blind_s: f64,
}

impl Leg {
    pub(crate) fn since(&self, earlier: &Self) -> Self {
        Self {
            displacement_m: self.displacement_m - earlier.displacement_m,
            duration_s: self.duration_s - earlier.duration_s,
            blind_s: self.blind_s - earlier.blind_s,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Course {
    pub now_s: f64,
    /// Up to `now_s`.
    pub travel: Leg,
    /// Up to the last step.
    odometer_m: Vector3<f64>,
    last_step: Option<OdometryStep>,
}

impl Course {
    pub(crate) fn new(time_s: f64) -> Self {
        Self {
            now_s: time_s,
            travel: Leg::default(),
            odometer_m: Vector3::zeros(),
            last_step: None,
        }
    }

    /// Carries the last step's velocity forward, until the odometry counts as silent.
    pub(crate) fn advance(&mut self, time_s: f64) {
        let time_s = time_s.max(self.now_s);
        let expires_s = self.last_step.map_or(self.now_s, |step| step.expires_s);
        self.travel.duration_s += time_s - self.now_s;
        self.travel.blind_s += (time_s - expires_s.max(self.now_s)).max(0.0);
        self.now_s = time_s;
        if let Some(step) = self.last_step {
            let ahead_s = time_s.min(expires_s) - step.time_s;
            self.travel.displacement_m = self.odometer_m + step.velocity_m_s * ahead_s;
        }
    }

    pub(crate) fn odometry(&mut self, step: &OdometryStep) {
        self.advance(step.time_s);
        self.odometer_m = match step.unseen_displacement_m {
            Some(_) => self.travel.displacement_m,
            None => self.odometer_m + step.displacement_m,
        };
        self.last_step = Some(*step);
        self.advance(step.time_s);
    }

    /// The last step, unless the odometry has fallen silent since.
    pub(crate) fn live_step(&self) -> Option<&OdometryStep> {
        self.last_step.as_ref().filter(|step| self.now_s <= step.expires_s)
    }

    pub(crate) fn attitude(&self) -> UnitQuaternion<f64> {
        self.last_step.map_or_else(UnitQuaternion::identity, |step| step.attitude)
    }
}

//! Odometry in its own frame: position and yaw drift, while roll and pitch are true.

use nalgebra::{UnitQuaternion, Vector3};

use super::Scenario;
use super::random::{Random, Stream};
use super::sensor_settings::{Faults, OdometryModel};
use super::simulator::{Reading, TruePose};
use crate::types::measurement::{Measurement, Odometry};

pub(super) struct Odometer {
    model: OdometryModel,
    /// A jump or a restart is taken out of these once it has happened.
    faults: Faults,
    planar: bool,
    random: Random,
    last: TruePose,
    position_m: Vector3<f64>,
    /// The reported yaw less the true one.
    yaw_offset_rad: f64,
}

impl Odometer {
    /// The frame's origin and x axis are the vehicle's at `start`.
    pub(super) fn new(scenario: &Scenario, seed: u64, start: TruePose) -> Self {
        Self {
            model: scenario.odometry,
            faults: scenario.faults.clone(),
            planar: scenario.layout.planar,
            random: Random::new(seed, Stream::Odometry),
            last: start,
            position_m: Vector3::zeros(),
            yaw_offset_rad: -start.yaw_rad(),
        }
    }

    pub(super) fn read(&mut self, truth: &TruePose) -> Option<Reading> {
        self.integrate(truth);
        let faulty = self.suffer_faults(truth);
        if self.planar {
            self.position_m.z = 0.0;
        }
        let odometry = Odometry {
            time_s: truth.time_s,
            position_m: self.position_m,
            orientation: (self.odometry_from_map() * truth.orientation).into_inner(),
            largest_variance: None,
        };
        let reading =
            Reading { measurement: Measurement::Odometry(odometry), truth: *truth, faulty };
        (!self.faults.odometry_stop_s.contains(truth.time_s)).then_some(reading)
    }

    fn integrate(&mut self, truth: &TruePose) {
        let duration_s = truth.time_s - self.last.time_s;
        let moved_m = self.odometry_from_map() * (truth.position_m - self.last.position_m);
        let OdometryModel { scale, sigma_m_sqrt_s, .. } = self.model;
        let sigmas_m_sqrt_s =
            Vector3::new(sigma_m_sqrt_s, sigma_m_sqrt_s, self.model.vertical_sigma_m_sqrt_s());
        let slip_m = sigmas_m_sqrt_s.map(|sigma| self.random.normal(sigma * duration_s.sqrt()));
        self.position_m += (moved_m.xy() * scale).push(moved_m.z) + slip_m;
        self.yaw_offset_rad += self.model.yaw_rate_bias_rad_s * duration_s
            + self.random.normal(self.model.yaw_sigma_rad_sqrt_s * duration_s.sqrt());
        self.last = *truth;
    }

    /// Whether the pose has just jumped.
    fn suffer_faults(&mut self, truth: &TruePose) -> bool {
        let is_due = |time_s: &mut f64| *time_s <= truth.time_s;
        let jumps = self.faults.odometry_jump_s.take_if(is_due).is_some();
        if jumps {
            self.position_m += self.faults.odometry_jump_m;
            self.yaw_offset_rad += self.faults.odometry_jump_rad;
        }
        let restarts = self.faults.odometry_restart_s.take_if(is_due).is_some();
        if restarts {
            self.position_m = Vector3::zeros();
            self.yaw_offset_rad = -truth.yaw_rad();
        }
        jumps || restarts
    }

    fn odometry_from_map(&self) -> UnitQuaternion<f64> {
        UnitQuaternion::from_axis_angle(&Vector3::z_axis(), self.yaw_offset_rad)
    }
}

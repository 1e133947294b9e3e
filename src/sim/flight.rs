//! The true path: the quadrotor stepped along its route, with a short memory.

use std::collections::VecDeque;

use nalgebra::{UnitQuaternion, Vector3};

use super::pilot::Pilot;
use super::quadrotor::Quadrotor;
use super::route::Route;
use super::{Scenario, TruePose};

pub(super) const DYNAMICS_STEP_S: f64 = 0.01;

pub(super) struct Flight {
    route: Route,
    /// Steers by the estimate. Without one, the vehicle knows where it truly is.
    pub pilot: Option<Pilot>,
    /// Waypoints that replace the route's, and from when.
    pub diversion: Option<(f64, Vec<Vector3<f64>>)>,
    /// After each step of the dynamics, the latest first.
    vehicle: VecDeque<Quadrotor>,
    steps: f64,
    planar: bool,
}

impl Flight {
    /// `memory_s` is how far behind the latest time `pose_at` will be asked.
    pub(super) fn new(scenario: &Scenario, seed: u64, memory_s: f64) -> Self {
        let vehicle = Quadrotor::hovering(scenario.start_m(), scenario.flight.start_yaw_rad);
        Self {
            route: Route::new(scenario, seed),
            pilot: None,
            diversion: None,
            vehicle: vec![vehicle; (memory_s / DYNAMICS_STEP_S).ceil() as usize + 2].into(),
            steps: 0.0,
            planar: scenario.layout.planar,
        }
    }

    /// Hands the vehicle to a stand-in autopilot, which is to be at its last waypoint by `end_s`.
    pub(super) fn close_loop(&mut self, seed: u64, end_s: f64) {
        self.pilot = Some(Pilot::new(seed));
        self.route.end_s = end_s;
    }

    pub(super) fn flown_s(&self) -> f64 {
        self.steps * DYNAMICS_STEP_S
    }

    pub(super) fn fly_to(&mut self, time_s: f64) {
        while self.flown_s() < time_s {
            let mut vehicle = self.vehicle[0];
            let now_s = self.flown_s();
            if let Some((_, waypoints_m)) = self.diversion.take_if(|(due_s, _)| *due_s <= now_s) {
                self.route.divert(waypoints_m);
            }
            if let Some(pilot) = &mut self.pilot {
                pilot.fly(now_s, &mut self.route, &mut vehicle);
            } else {
                let setpoint = self.route.step(now_s, &vehicle.orientation, DYNAMICS_STEP_S);
                vehicle.step(&setpoint, &self.route.freedom, DYNAMICS_STEP_S);
            }
            self.vehicle.pop_back();
            self.vehicle.push_front(vehicle);
            self.steps += 1.0;
        }
    }

    /// For a time that has been flown. Before time zero the vehicle hovers at its start.
    pub(super) fn pose_at(&self, time_s: f64) -> TruePose {
        let steps_ago =
            ((self.steps - time_s / DYNAMICS_STEP_S) as usize).min(self.vehicle.len() - 2);
        let (before, after) = (&self.vehicle[steps_ago + 1], &self.vehicle[steps_ago]);
        let early_s = (self.steps - steps_ago as f64) * DYNAMICS_STEP_S - time_s;
        let mut truth = TruePose {
            time_s,
            position_m: after.position_m - after.velocity_m_s * early_s,
            velocity_m_s: after.velocity_m_s,
            orientation: after.orientation.nlerp(&before.orientation, early_s / DYNAMICS_STEP_S),
        };
        if self.planar {
            truth.orientation = UnitQuaternion::from_euler_angles(0.0, 0.0, truth.yaw_rad());
        }
        truth
    }
}

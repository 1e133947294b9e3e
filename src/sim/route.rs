//! The point that the vehicle follows from waypoint to waypoint, at a limited acceleration.

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::Scenario;
use super::random::{Random, Stream};
use super::settings::{FlightPlan, Pattern};

/// A waypoint counts as reached this long before it would be at cruising speed.
const ARRIVAL_S: f64 = 0.25;
const HEADING_P: f64 = 1.0;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Setpoint {
    pub position_m: Vector3<f64>,
    pub velocity_m_s: Vector3<f64>,
    pub acceleration_m_s2: Vector3<f64>,
    pub yaw_rate_rad_s: f64,
}

pub(super) struct Route {
    plan: FlightPlan,
    box_m: [Vector3<f64>; 2],
    /// Projects onto the directions in which the flight may move.
    pub freedom: Matrix3<f64>,
    random: Random,
    waypoints_reached: usize,
    waypoint_m: Vector3<f64>,
    setpoint: Setpoint,
}

impl Route {
    pub(super) fn new(scenario: &Scenario, seed: u64) -> Self {
        let plan = scenario.flight.clone();
        let heading = Vector3::new(plan.start_yaw_rad.cos(), plan.start_yaw_rad.sin(), 0.0);
        let freedom = match plan.pattern {
            Pattern::Straight => heading * heading.transpose(),
            Pattern::Free if !scenario.layout.planar => Matrix3::identity(),
            _ => Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, 0.0)),
        };
        Self {
            plan,
            box_m: scenario.flight_box_m(),
            freedom,
            random: Random::new(seed, Stream::Route),
            waypoints_reached: 0,
            waypoint_m: scenario.start_m(),
            setpoint: Setpoint { position_m: scenario.start_m(), ..Setpoint::default() },
        }
    }

    pub(super) fn step(
        &mut self,
        time_s: f64,
        orientation: &UnitQuaternion<f64>,
        step_s: f64,
    ) -> Setpoint {
        if time_s < self.plan.hover_s {
            return self.setpoint;
        }
        if self.way_to_go_m().norm() < ARRIVAL_S * self.plan.speed_m_s {
            self.waypoint_m = self.next_waypoint_m();
        }
        let FlightPlan { speed_m_s, acceleration_m_s2, yaw_rate_rad_s, .. } = self.plan;
        let to_go_m = self.way_to_go_m();
        let stoppable_m_s = (2.0 * acceleration_m_s2 * to_go_m.norm()).sqrt();
        let wanted_m_s = (to_go_m / step_s).cap_magnitude(speed_m_s.min(stoppable_m_s));

        let setpoint = &mut self.setpoint;
        setpoint.acceleration_m_s2 =
            ((wanted_m_s - setpoint.velocity_m_s) / step_s).cap_magnitude(acceleration_m_s2);
        setpoint.velocity_m_s += setpoint.acceleration_m_s2 * step_s;
        setpoint.position_m += setpoint.velocity_m_s * step_s;

        // The nose turns towards the waypoint.
        let (nose, ahead) = ((orientation * Vector3::x()).xy(), to_go_m.xy());
        let bearing_rad = nose.perp(&ahead).atan2(nose.dot(&ahead));
        setpoint.yaw_rate_rad_s = (HEADING_P * bearing_rad).clamp(-yaw_rate_rad_s, yaw_rate_rad_s);
        *setpoint
    }

    fn way_to_go_m(&self) -> Vector3<f64> {
        self.freedom * (self.waypoint_m - self.setpoint.position_m)
    }

    fn next_waypoint_m(&mut self) -> Vector3<f64> {
        self.waypoints_reached += 1;
        match self.plan.waypoints_m.as_slice() {
            [] => self.random.within(&self.box_m),
            listed_m => listed_m[(self.waypoints_reached - 1) % listed_m.len()],
        }
    }
}

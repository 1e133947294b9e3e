//! The point that the vehicle follows from waypoint to waypoint, at a limited acceleration.

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::Scenario;
use super::random::{Random, Stream};
use super::settings::{FlightPlan, Pattern};

/// A waypoint counts as reached this long before it would be at cruising speed.
const ARRIVAL_S: f64 = 0.25;
const HEADING_P: f64 = 1.0;
/// The vehicle is to hover this long at its last waypoint.
const SETTLING_S: f64 = 5.0;
/// The last waypoint is neared at the distance to it over this time, so that it is not overshot.
const EASING_S: f64 = 0.7;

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
    /// No waypoint is taken up that cannot be reached by then.
    pub end_s: f64,
    is_last_leg: bool,
    random: Random,
    waypoints_reached: usize,
    waypoint_m: Vector3<f64>,
    setpoint: Setpoint,
}

impl Route {
    pub(super) fn new(scenario: &Scenario, seed: u64) -> Self {
        let mut plan = scenario.flight.clone();
        if plan.follows_plan {
            plan.waypoints_m = vec![scenario.start_m()];
        }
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
            end_s: f64::INFINITY,
            is_last_leg: false,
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
        let FlightPlan { speed_m_s, acceleration_m_s2, yaw_rate_rad_s, .. } = self.plan;
        let has_arrived = self.way_from_m(&self.setpoint.position_m).norm() < ARRIVAL_S * speed_m_s;
        if has_arrived && !self.is_last_leg {
            let next_m = self.next_waypoint_m();
            let leg_s =
                (next_m - self.waypoint_m).norm() / speed_m_s + 2.0 * speed_m_s / acceleration_m_s2;
            self.is_last_leg = time_s + leg_s + SETTLING_S > self.end_s;
            if !self.is_last_leg {
                self.waypoint_m = next_m;
            }
        }
        let to_go_m = self.way_from_m(&self.setpoint.position_m);
        let stoppable_m_s = (2.0 * acceleration_m_s2 * to_go_m.norm()).sqrt();
        let nearing_s = if self.is_last_leg { EASING_S } else { step_s };
        self.speed_towards(
            (to_go_m / nearing_s).cap_magnitude(speed_m_s.min(stoppable_m_s)),
            step_s,
        );
        if self.is_last_leg {
            return self.setpoint;
        }

        // The nose turns towards the waypoint.
        let (nose, ahead) = ((orientation * Vector3::x()).xy(), to_go_m.xy());
        let bearing_rad = nose.perp(&ahead).atan2(nose.dot(&ahead));
        self.setpoint.yaw_rate_rad_s =
            (HEADING_P * bearing_rad).clamp(-yaw_rate_rad_s, yaw_rate_rad_s);
        self.setpoint
    }

    /// Turns to these waypoints at once. With none, it hovers where it is.
    pub(super) fn divert(&mut self, waypoints_m: Vec<Vector3<f64>>) {
        self.plan.waypoints_m =
            if waypoints_m.is_empty() { vec![self.setpoint.position_m] } else { waypoints_m };
        self.waypoints_reached = 0;
        if !self.is_last_leg {
            self.waypoint_m = self.next_waypoint_m();
        }
    }

    /// Comes to a stop, or to a descent on the spot.
    pub(super) fn brake(&mut self, descent_m_s: f64, step_s: f64) -> Setpoint {
        self.speed_towards(-Vector3::z() * descent_m_s, step_s);
        self.setpoint
    }

    pub(super) fn setpoint_m(&self) -> Vector3<f64> {
        self.setpoint.position_m
    }

    /// Moves the setpoint, and leaves the waypoints where they are.
    pub(super) fn shift(&mut self, by_m: Vector3<f64>) {
        self.setpoint.position_m += by_m;
    }

    /// To the present waypoint.
    pub(super) fn way_from_m(&self, place_m: &Vector3<f64>) -> Vector3<f64> {
        self.freedom * (self.waypoint_m - place_m)
    }

    fn speed_towards(&mut self, wanted_m_s: Vector3<f64>, step_s: f64) {
        let setpoint = &mut self.setpoint;
        setpoint.acceleration_m_s2 = ((wanted_m_s - setpoint.velocity_m_s) / step_s)
            .cap_magnitude(self.plan.acceleration_m_s2);
        setpoint.velocity_m_s += setpoint.acceleration_m_s2 * step_s;
        setpoint.position_m += setpoint.velocity_m_s * step_s;
        setpoint.yaw_rate_rad_s = 0.0;
    }

    fn next_waypoint_m(&mut self) -> Vector3<f64> {
        self.waypoints_reached += 1;
        match self.plan.waypoints_m.as_slice() {
            [] => self.random.within(&self.box_m),
            listed_m => listed_m[(self.waypoints_reached - 1) % listed_m.len()],
        }
    }
}

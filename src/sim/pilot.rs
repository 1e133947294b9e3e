//! A stand-in autopilot. It waits for fixes, flies the route on them, and holds and then lands when
//! they stop.

use std::collections::VecDeque;

use nalgebra::Vector3;

use super::flight::DYNAMICS_STEP_S;
use super::navigation::Navigation;
use super::quadrotor::Quadrotor;
use super::random::{Random, Stream};
use super::route::{Route, Setpoint};
use crate::autopilot::Fix;

/// As long as PX4 trusts its inertial sensors alone.
const MAX_HOLD_S: f64 = 5.0;
const DESCENT_M_S: f64 = 1.0;
const MAX_WAITING_FIXES: usize = 1000;
/// A vehicle this far from where it means to be, horizontally, has flown away.
const FLOWN_AWAY_M: f64 = 5.0;
/// The same once the fixes have stopped. The pilot's own accelerometer accounts for metres of it.
const DRIFTED_AWAY_M: f64 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Phase {
    /// It stands at its start.
    Waiting,
    Flying,
    Holding {
        since_s: f64,
    },
    Landing,
    Landed,
}

/// How a closed-loop flight has gone so far, by the truth.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Outcome {
    pub phase: Phase,
    pub from_waypoint_m: f64,
    /// The farthest that it has been from where it meant to be, horizontally, while it had fixes.
    pub strayed_m: f64,
    /// The same while it held or landed without them.
    pub drifted_m: f64,
    /// How often the fixes stopped in flight.
    pub holds: u32,
}

impl Outcome {
    pub(crate) fn has_flown_away(&self) -> bool {
        self.strayed_m > FLOWN_AWAY_M || self.drifted_m > DRIFTED_AWAY_M
    }
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.phase {
            Phase::Waiting => return write!(out, "never took off, for want of a pose"),
            Phase::Flying => write!(out, "ended {:.2} m from its waypoint", self.from_waypoint_m)?,
            Phase::Holding { .. } => write!(out, "ended holding")?,
            Phase::Landing => write!(out, "ended landing")?,
            Phase::Landed => write!(out, "landed")?,
        }
        write!(out, ", and strayed {:.2} m at most", self.strayed_m)?;
        match self.holds {
            0 => Ok(()),
            holds => write!(out, " (holds: {holds}, drifting up to {:.2} m)", self.drifted_m),
        }
    }
}

pub(super) struct Pilot {
    navigation: Navigation,
    /// Each with the time when it arrives.
    inbox: VecDeque<(f64, Fix)>,
    pub outcome: Outcome,
}

impl Pilot {
    pub(super) fn new(seed: u64) -> Self {
        let phase = Phase::Waiting;
        Self {
            navigation: Navigation::new(Random::new(seed, Stream::Autopilot)),
            inbox: VecDeque::new(),
            outcome: Outcome {
                phase,
                from_waypoint_m: 0.0,
                strayed_m: 0.0,
                drifted_m: 0.0,
                holds: 0,
            },
        }
    }

    pub(super) fn send(&mut self, arrival_s: f64, fix: Fix) {
        if self.inbox.len() < MAX_WAITING_FIXES {
            self.inbox.push_back((arrival_s, fix));
        }
    }

    /// One step of the dynamics.
    pub(super) fn fly(&mut self, now_s: f64, route: &mut Route, vehicle: &mut Quadrotor) {
        self.read_inbox(now_s, route);
        self.change_phase(now_s, vehicle);
        let setpoint = match self.outcome.phase {
            Phase::Waiting | Phase::Landed => None,
            Phase::Flying => Some(route.step(now_s, &vehicle.orientation, DYNAMICS_STEP_S)),
            Phase::Holding { .. } => Some(route.brake(0.0, DYNAMICS_STEP_S)),
            Phase::Landing => Some(route.brake(DESCENT_M_S, DYNAMICS_STEP_S)),
        };
        let before_m_s = vehicle.velocity_m_s;
        if let Some(setpoint) = setpoint {
            self.steer(&setpoint, route, vehicle);
        } else {
            vehicle.velocity_m_s = Vector3::zeros();
            self.navigation.rest();
        }
        let (change_m_s, (.., yaw_rad)) =
            (vehicle.velocity_m_s - before_m_s, vehicle.orientation.euler_angles());
        self.navigation.advance(now_s, change_m_s, yaw_rad);
    }

    fn read_inbox(&mut self, now_s: f64, route: &mut Route) {
        while let Some(&(_, fix)) = self.inbox.front().filter(|(due_s, _)| *due_s <= now_s) {
            self.inbox.pop_front();
            let Some(moved_m) = self.navigation.fuse(now_s, &fix) else { continue };
            // The setpoint moves with a reset, so that the vehicle does not lurch.
            route.shift(match self.outcome.phase {
                Phase::Waiting => self.navigation.position_m - route.setpoint_m(),
                _ => moved_m,
            });
        }
    }

    fn change_phase(&mut self, now_s: f64, vehicle: &Quadrotor) {
        let has_fixes = self.navigation.is_fusing();
        self.outcome.phase = match self.outcome.phase {
            Phase::Waiting | Phase::Holding { .. } if has_fixes => Phase::Flying,
            Phase::Flying if !has_fixes => {
                self.outcome.holds += 1;
                Phase::Holding { since_s: now_s }
            }
            Phase::Holding { since_s } if now_s - since_s > MAX_HOLD_S => Phase::Landing,
            Phase::Landing if vehicle.position_m.z <= 0.0 => Phase::Landed,
            unchanged => unchanged,
        };
    }

    fn steer(&mut self, setpoint: &Setpoint, route: &Route, vehicle: &mut Quadrotor) {
        // The vehicle's controllers read the truth. Given this, they act on the belief alone.
        let as_believed = Setpoint {
            position_m: setpoint.position_m - self.navigation.position_m + vehicle.position_m,
            velocity_m_s: setpoint.velocity_m_s - self.navigation.velocity_m_s
                + vehicle.velocity_m_s,
            ..*setpoint
        };
        vehicle.step(&as_believed, &route.freedom, DYNAMICS_STEP_S);
        let Outcome { phase, strayed_m, drifted_m, .. } = &mut self.outcome;
        let farthest_m = if *phase == Phase::Flying { strayed_m } else { drifted_m };
        *farthest_m = farthest_m.max((setpoint.position_m - vehicle.position_m).xy().norm());
        self.outcome.from_waypoint_m = route.way_from_m(&vehicle.position_m).norm();
    }
}

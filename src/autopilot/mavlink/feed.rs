//! Which pose the autopilot gets, and when.

use mavlink::dialects::common::MavMessage;

use super::announcer::Announcement;
use super::{Firmware, messages};
use crate::autopilot::bearing::{Bearing, turned};
use crate::autopilot::prediction::{predict, present_state, turn_at};
use crate::autopilot::{Gate, UNKNOWN_HEIGHT_VARIANCE_M2, Withheld};
use crate::types::config::{Config, Link};
use crate::types::estimate::Pose;
use crate::types::integrity::IntegrityState;

/// PX4 starts to fuse only poses that are under 0.2 s apart.
const MIN_RATE_HZ: f64 = 10.0;

pub(super) struct Feed {
    pub bearing: Bearing,
    gate: Gate,
    acceleration_sigma_m_s_sqrt_s: f64,
    is_planar: bool,
    /// The timer's period, and the shortest time between two poses for new ranges.
    period_s: f64,
    min_gap_s: f64,
    ranges_s: f64,
    due_s: f64,
    state: IntegrityState,
    /// That of the last pose, unless it had none.
    turn_rad: Option<f64>,
    pub withheld: Option<Withheld>,
}

impl Feed {
    pub(super) fn new(config: &Config, max_rate_hz: f64) -> Self {
        Self {
            bearing: Bearing::new(config),
            gate: Gate::new(config, Link::Mavlink),
            acceleration_sigma_m_s_sqrt_s: config.motion.acceleration_sigma_m_s_sqrt_s.value,
            is_planar: config.site.planar,
            period_s: config.timing.frequency_hz.max(MIN_RATE_HZ).min(max_rate_hz).recip(),
            min_gap_s: max_rate_hz.recip(),
            ranges_s: f64::NEG_INFINITY,
            due_s: f64::NEG_INFINITY,
            state: IntegrityState::Starting,
            turn_rad: None,
            withheld: Some(Withheld::State(IntegrityState::Starting)),
        }
    }

    /// New ranges make a pose due at once, even just after the timer's. Only their own rate is limited.
    pub(super) fn take_turn(&mut self, new_ranges: bool, now_s: f64) -> bool {
        let is_ranges_turn = new_ranges && (now_s - self.ranges_s).abs() >= self.min_gap_s;
        if is_ranges_turn {
            self.ranges_s = now_s;
        }
        // The timer is further off than its period only if the clock was set back.
        let is_due = is_ranges_turn || !(0.0..=2.0 * self.period_s).contains(&(self.due_s - now_s));
        if is_due {
            // A late call is made up for, so that the rate holds on average.
            let late_s = (now_s - self.due_s).clamp(0.0, self.period_s / 2.0);
            self.due_s = now_s + self.period_s - late_s;
        }
        is_due
    }

    #[cfg(feature = "ros")]
    pub(super) fn note_new_frame(&mut self) {
        self.bearing.note_new_frame();
        self.gate.note_new_frame();
    }

    pub(super) fn pass(
        &mut self,
        latest: Option<Pose>,
        firmware: Option<Firmware>,
        now_s: f64,
    ) -> Option<MavMessage> {
        self.state = present_state(latest.as_ref(), self.state, now_s);
        let message = self.message(latest, firmware, now_s);
        self.withheld = message.as_ref().err().copied();
        message.ok()
    }

    fn message(
        &mut self,
        latest: Option<Pose>,
        firmware: Option<Firmware>,
        now_s: f64,
    ) -> Result<MavMessage, Withheld> {
        let Some(latest) = latest.filter(|_| self.state.is_usable()) else {
            self.bearing.note_no_pose();
            return Err(Withheld::State(self.state));
        };
        let was_known = self.bearing.turn_rad().is_some();
        self.bearing.observe(&latest);
        let last_rad = std::mem::replace(&mut self.turn_rad, self.bearing.turn_rad());
        let turn_rad = self.turn_rad.ok_or(Withheld::Bearing)?;
        if !was_known || last_rad != Some(turn_rad) {
            self.gate.note_new_frame();
        }
        // Until its clock is set, PX4 takes a pose to be of the moment when it arrives.
        let mut pose = predict(&latest, now_s, self.acceleration_sigma_m_s_sqrt_s);
        if let Some((rates_rad_s, _)) = latest.angular_velocity {
            turn_at(rates_rad_s, now_s - latest.time_s, &mut pose);
        }
        let pose = turned(&pose, turn_rad);
        let mut fix = self.gate.pass(&pose)?;
        if self.is_planar && firmware == Some(Firmware::Px4) {
            fix.covariance_m2.m33 = UNKNOWN_HEIGHT_VARIANCE_M2;
        }
        Ok(messages::vision_position(&fix, &pose))
    }

    pub(super) fn announcements(&self) -> impl Iterator<Item = Announcement> {
        let state = match self.state {
            IntegrityState::Lost => Announcement::critical(self.state.name()),
            IntegrityState::Degraded => Announcement::warning(self.state.name()),
            _ => Announcement::info(self.state.name()),
        };
        let stream = match self.withheld {
            None => Some(Announcement::info("sending the pose")),
            Some(Withheld::State(_)) => None,
            Some(Withheld::Bearing) => {
                Some(Announcement::warning("no bearing, carry the drone a few metres"))
            }
            Some(_) => Some(Announcement::warning("no pose sent, its bounds are too wide")),
        };
        let compass = self.bearing.disagreement_rad();
        let compass = compass.map(|_| Announcement::critical("compass and map bearing disagree"));
        [state].into_iter().chain(compass).chain(stream)
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let compass = self.bearing.disagreement_rad().map(|off_rad| {
            format!(
                "the autopilot's heading contradicts the map's bearing by {:.0}°, so the drone may \
                 fly away: check its compass, and `autopilot.map_bearing` or `autopilot.map_faces_east`",
                off_rad.to_degrees()
            )
        });
        compass.into_iter().chain(self.withheld.map(Withheld::warning))
    }
}

//! The one gate between the estimate and an autopilot. See `docs/autopilots.md`.

mod bearing;
pub(crate) mod mavlink;
pub(crate) mod prediction;
#[cfg(test)]
mod tests;

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

#[cfg(feature = "ros")]
pub(crate) use bearing::{EarthTurn, turned};

use crate::types::config::{AutopilotSettings, Config, Link};
use crate::types::estimate::Pose;
use crate::types::integrity::IntegrityState;

/// PX4 ends its fusion after 0.4 s of silence, and starts afresh from the next pose. MAVROS has no
/// other way to tell it of a jump.
const PAUSE_S: f64 = 0.6;
/// A heading has jumped if it changed by more than this, on top of the fastest turn.
const MAX_YAW_JUMP_RAD: f64 = 0.2;
const MAX_TURN_RATE_RAD_S: f64 = 4.0;
/// A planar map has no height, but the messages cannot leave it out. Only PX4 can be told so, since
/// ArduPilot merges the three variances into one, and would then let any position through its gate.
const UNKNOWN_HEIGHT_VARIANCE_M2: f64 = 1e4;

/// What an autopilot is told, in the map frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Fix {
    pub time_s: f64,
    pub position_m: Vector3<f64>,
    pub covariance_m2: Matrix3<f64>,
    /// Only where the heading is known.
    pub orientation: Option<UnitQuaternion<f64>>,
    /// The autopilot is to turn the position by the difference between its heading and ours.
    pub is_turned: bool,
    /// Changes at each jump. It stays zero where a pause announces them.
    pub reset_counter: u8,
}

/// Why a pose was not sent.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Withheld {
    #[error("the state is `{}`", .0.name())]
    State(IntegrityState),
    #[error("the horizontal bound of {0:.1} m is over `autopilot.max_horizontal`")]
    Horizontal(f64),
    #[error("the vertical bound of {0:.1} m is over `autopilot.max_vertical`")]
    Vertical(f64),
    #[error(
        "the heading is not known: carry the vehicle a few metres, with odometry or an IMU, or \
         among anchors send the position alone (docs/autopilots.md)"
    )]
    Heading,
    #[error(
        "the map's bearing is not known: carry the drone a few metres, with a brisk start and \
         stop, or state `autopilot.map_bearing`"
    )]
    Bearing,
    #[error("the pose has jumped, and a short pause announces that")]
    Jump,
}

impl Withheld {
    pub(crate) fn warning(self) -> String {
        format!("the autopilot gets no pose, since {self}")
    }
}

pub(crate) struct Gate {
    settings: AutopilotSettings,
    /// `Link::Mavros` until the first pose goes out. It never changes after that, since an
    /// autopilot treats the two plug-ins' positions differently.
    link: Link,
    /// The poses that it is given are along the compass's axes.
    faces_east: bool,
    prefers_position: bool,
    is_planar: bool,
    /// With whether its heading went out too.
    last_sent: Option<(Pose, bool)>,
    has_unannounced_jump: bool,
    reset_counter: u8,
}

impl Gate {
    pub(crate) fn new(config: &Config, link: Link) -> Self {
        Self {
            settings: config.autopilot.clone(),
            link,
            faces_east: link == Link::Mavlink || config.autopilot.knows_north(&config.site),
            prefers_position: config.autopilot.map_bearing_rad.is_some(),
            is_planar: config.site.planar,
            last_sent: None,
            has_unannounced_jump: false,
            reset_counter: 0,
        }
    }

    /// The next pose is in another frame, even if it lies close to the last.
    pub(crate) fn note_new_frame(&mut self) {
        self.has_unannounced_jump |= self.last_sent.is_some();
    }

    /// From now on, the poses that it is given have been turned by this much to the compass's axes.
    #[cfg(feature = "ros")]
    pub(crate) fn note_turn(&mut self, turn_rad: f64) {
        self.faces_east = true;
        self.prefers_position |= turn_rad != 0.0;
        self.note_new_frame();
    }

    /// What to send for this pose, if anything.
    pub(crate) fn pass(&mut self, pose: &Pose) -> Result<Fix, Withheld> {
        self.check_integrity(pose)?;
        let link = match self.link {
            Link::Mavros
                if self.faces_east && (self.prefers_position || pose.map_from_odom.is_none()) =>
            {
                Link::MavrosPose
            }
            Link::Mavros => Link::MavrosOdometry,
            chosen => chosen,
        };
        let is_turned = link == Link::MavrosOdometry || !self.faces_east;
        let has_heading = link != Link::MavrosPose
            && pose.yaw_variance_rad2 <= self.settings.max_yaw_sigma_rad.powi(2);
        if is_turned && !has_heading {
            return Err(Withheld::Heading);
        }
        self.announce_any_jump(pose, has_heading)?;
        self.link = link;
        self.last_sent = Some((*pose, has_heading));

        let mut covariance_m2 = pose.position_covariance_m2;
        if self.is_planar {
            let is_px4 = link == Link::Px4;
            covariance_m2.m33 = if is_px4 {
                UNKNOWN_HEIGHT_VARIANCE_M2
            } else {
                covariance_m2.m11.max(covariance_m2.m22)
            };
        }
        Ok(Fix {
            time_s: pose.time_s,
            position_m: pose.position_m,
            covariance_m2,
            orientation: has_heading.then_some(pose.orientation),
            is_turned,
            reset_counter: self.reset_counter,
        })
    }

    /// PX4's figure of merit for a pose that has passed: from 1 at the limit to 100, and half of
    /// that while degraded.
    #[cfg(all(feature = "ros", has_px4_msgs))]
    pub(crate) fn quality(&self, pose: &Pose) -> i8 {
        let best = if pose.integrity.state == IntegrityState::Tracking { 100.0 } else { 50.0 };
        let margin = 1.0 - pose.integrity.horizontal_m / self.settings.max_horizontal_m;
        (best * margin).round().max(1.0) as i8
    }

    fn check_integrity(&self, pose: &Pose) -> Result<(), Withheld> {
        let integrity = pose.integrity;
        let exceeds = |bound_m: f64, limit_m: f64| bound_m.is_nan() || bound_m > limit_m;
        if !integrity.state.is_usable() {
            Err(Withheld::State(integrity.state))
        } else if !(pose.position_m.norm() + pose.velocity_m_s.norm()).is_finite() {
            Err(Withheld::State(IntegrityState::Lost))
        } else if exceeds(integrity.horizontal_m, self.settings.max_horizontal_m) {
            Err(Withheld::Horizontal(integrity.horizontal_m))
        } else if exceeds(integrity.vertical_m, self.settings.max_vertical_m) {
            Err(Withheld::Vertical(integrity.vertical_m))
        } else {
            Ok(())
        }
    }

    fn announce_any_jump(&mut self, pose: &Pose, has_heading: bool) -> Result<(), Withheld> {
        let Some((last, had_heading)) = &mut self.last_sent else { return Ok(()) };
        let step_s = pose.time_s - last.time_s;
        let flown_m = (last.velocity_m_s + pose.velocity_m_s) / 2.0 * step_s;
        let turn_rad = last.orientation.angle_to(&pose.orientation);
        self.has_unannounced_jump |= step_s < 0.0
            || (pose.position_m - last.position_m - flown_m).norm() > self.settings.max_jump_m
            || (*had_heading
                && has_heading
                && turn_rad > MAX_YAW_JUMP_RAD + MAX_TURN_RATE_RAD_S * step_s);
        // After time has gone back, the pause is counted on the new clock.
        last.time_s = last.time_s.min(pose.time_s);
        if self.has_unannounced_jump && matches!(self.link, Link::Px4 | Link::Mavlink) {
            self.reset_counter = self.reset_counter.wrapping_add(1);
        } else if self.has_unannounced_jump && step_s < PAUSE_S {
            return Err(Withheld::Jump);
        }
        self.has_unannounced_jump = false;
        Ok(())
    }
}

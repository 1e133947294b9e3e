//! Which way the map points, from the difference between the autopilot's heading and ours.
//!
//! Once the autopilot fuses our pose, its heading comes to follow that pose. The difference then says
//! nothing new of north, so a measured bearing is held, and only checked.

use std::collections::VecDeque;
use std::f64::consts::{FRAC_PI_2, TAU};

use nalgebra::Vector2;

use crate::math::rotation::{wrapped_rad, yaw_of, yaw_rotation};
use crate::types::config::Config;
use crate::types::earth::Georeference;
use crate::types::estimate::Pose;

/// A heading of ours that has been this sharp for this long gives the bearing.
const SHARP_RAD: f64 = 0.03;
const SHARP_S: f64 = 1.0;
/// So does one that has been within half of `autopilot.max_yaw_sigma` for this long.
const ROUGH_S: f64 = 10.0;
const AVERAGING_S: f64 = 1.5;
/// Differences that scatter by more than this come from a heading that is still settling.
const MAX_SCATTER_RAD: f64 = 0.06;
/// An autopilot flies in widening circles long before a quarter of a turn.
const MAX_DISAGREEMENT_RAD: f64 = 0.3;
/// A map's yaw on the Earth with a sigma of this is as good as a compass.
const KNOWN_YAW_RAD: f64 = 0.05;
const REMEMBERED_HEADINGS: usize = 128;
const MAX_HEADING_GAP_S: f64 = 0.3;
/// One comparison stands for no more than this.
const LONGEST_STEP_S: f64 = 0.2;

/// The pose along axes that are turned about z, so that its yaw grows by `turn_rad`.
pub(crate) fn turned(pose: &Pose, turn_rad: f64) -> Pose {
    let turn = yaw_rotation(turn_rad);
    let matrix = turn.to_rotation_matrix().into_inner();
    Pose {
        position_m: turn * pose.position_m,
        orientation: turn * pose.orientation,
        position_covariance_m2: matrix * pose.position_covariance_m2 * matrix.transpose(),
        velocity_m_s: turn * pose.velocity_m_s,
        velocity_covariance_m2_s2: matrix * pose.velocity_covariance_m2_s2 * matrix.transpose(),
        ..*pose
    }
}

/// The turn from the map's axes to east, north and up, as its place on the Earth gives it.
///
/// It is held while that place is refined, since each change would swing the pose about the origin.
pub(crate) struct EarthTurn {
    held_rad: Option<f64>,
    /// Where only the start fixes the frame, `frame.geodetic` cannot know which way the drone was put down.
    is_frame_fixed: bool,
}

impl EarthTurn {
    pub(crate) fn new(config: &Config) -> Self {
        let is_frame_fixed =
            !config.site.anchors_m.is_empty() || !config.input.map_to_load.is_empty();
        Self { held_rad: None, is_frame_fixed }
    }

    /// Takes the latest place. `None` unless its yaw is known well enough to steer by.
    pub(crate) fn follow(&mut self, georeference: Option<&Georeference>) -> Option<f64> {
        let believed = georeference.filter(|it| self.is_frame_fixed || !it.is_stated());
        self.held_rad = believed.and_then(|it| {
            let (yaw_rad, sigma_rad) = (it.yaw_rad, it.yaw_sigma_rad());
            let fits =
                |held_rad: &f64| wrapped_rad(held_rad - yaw_rad).abs() <= 2.0 * KNOWN_YAW_RAD;
            let kept_rad = self.held_rad.filter(|it| sigma_rad <= 2.0 * KNOWN_YAW_RAD && fits(it));
            kept_rad.or((sigma_rad <= KNOWN_YAW_RAD).then_some(yaw_rad))
        });
        self.held_rad
    }
}

/// Each holds the turn from the map's axes to east, north and up.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Knowledge {
    Unknown,
    Stated(f64),
    /// By the map's place on the Earth.
    Georeferenced(f64),
    Measured(f64),
    /// It was known, but the map may have turned since.
    InDoubt(f64),
}

pub(super) struct Bearing {
    knowledge: Knowledge,
    earth_turn: EarthTurn,
    /// Without anchors, a pose that was lost may come back in another frame.
    is_frame_free: bool,
    max_sigma_rad: f64,
    /// The autopilot's, anticlockwise from east, each with its time.
    headings: VecDeque<(f64, f64)>,
    difference: Difference,
}

/// A running mean of the autopilot's heading less ours.
#[derive(Clone, Copy, Default)]
struct Difference {
    /// Of unit vectors, so that it has no seam.
    sum: Vector2<f64>,
    weight: f64,
    last_s: Option<f64>,
    /// For how long our heading has been sharp, and at least rough.
    sharp_s: f64,
    rough_s: f64,
}

impl Difference {
    fn add(&mut self, time_s: f64, angle_rad: f64, sigma_rad: f64) {
        let step_s =
            (time_s - self.last_s.replace(time_s).unwrap_or(time_s)).clamp(0.0, LONGEST_STEP_S);
        let kept = (-step_s / AVERAGING_S).exp();
        let weight = step_s / sigma_rad.max(SHARP_RAD / 2.0).powi(2);
        self.sum = kept * self.sum + weight * Vector2::new(angle_rad.cos(), angle_rad.sin());
        self.weight = kept * self.weight + weight;
        self.rough_s += step_s;
        self.sharp_s = if sigma_rad <= SHARP_RAD { self.sharp_s + step_s } else { 0.0 };
    }

    fn settled_rad(&self) -> Option<f64> {
        // The mean of unit vectors is shorter than one by half the variance of their angles.
        let is_steady = self.sum.norm() > (1.0 - MAX_SCATTER_RAD.powi(2) / 2.0) * self.weight;
        let has_lasted = self.sharp_s >= SHARP_S || self.rough_s >= ROUGH_S;
        (is_steady && has_lasted).then(|| self.sum.y.atan2(self.sum.x))
    }
}

impl Bearing {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            knowledge: config
                .autopilot
                .stated_turn_rad()
                .map_or(Knowledge::Unknown, Knowledge::Stated),
            earth_turn: EarthTurn::new(config),
            is_frame_free: config.site.anchors_m.is_empty(),
            max_sigma_rad: config.autopilot.max_yaw_sigma_rad,
            headings: VecDeque::new(),
            difference: Difference::default(),
        }
    }

    /// `heading_rad` is clockwise from north.
    pub(super) fn note_heading(&mut self, time_s: f64, heading_rad: f64) {
        if heading_rad.is_finite() {
            self.headings.truncate(REMEMBERED_HEADINGS - 1);
            self.headings.push_front((time_s, FRAC_PI_2 - heading_rad));
        }
    }

    /// A measured bearing stays, since the autopilot already flies by it.
    pub(super) fn note_georeference(&mut self, georeference: Option<&Georeference>) {
        self.knowledge = match (self.knowledge, self.earth_turn.follow(georeference)) {
            (kept @ (Knowledge::Stated(_) | Knowledge::Measured(_)), _) => kept,
            (_, Some(turn_rad)) => Knowledge::Georeferenced(turn_rad),
            (Knowledge::Georeferenced(turn_rad), None) => Knowledge::InDoubt(turn_rad),
            (unchanged, None) => unchanged,
        };
    }

    pub(super) fn note_new_frame(&mut self) {
        self.difference = Difference::default();
        if let Knowledge::Measured(turn_rad) = self.knowledge {
            self.knowledge = Knowledge::InDoubt(turn_rad);
        }
    }

    pub(super) fn note_no_pose(&mut self) {
        if self.is_frame_free {
            self.note_new_frame();
        }
    }

    /// Compares a usable pose with the autopilot's heading at its time.
    pub(super) fn observe(&mut self, pose: &Pose) {
        let sigma_rad = pose.yaw_variance_rad2.sqrt();
        let Some(theirs_rad) = self.heading_rad(pose.time_s) else { return };
        let angle_rad = theirs_rad - yaw_of(&pose.orientation);
        if sigma_rad <= self.max_sigma_rad / 2.0 {
            self.difference.add(pose.time_s, angle_rad, sigma_rad);
        } else {
            self.difference = Difference::default();
        }
        self.knowledge = match (self.knowledge, self.difference.settled_rad()) {
            (Knowledge::Unknown, Some(turn_rad)) => Knowledge::Measured(turn_rad),
            (Knowledge::InDoubt(turn_rad), _) if sigma_rad <= self.max_sigma_rad => {
                let fits =
                    wrapped_rad(angle_rad - turn_rad).abs() <= MAX_SCATTER_RAD + 2.0 * sigma_rad;
                if fits { Knowledge::Measured(turn_rad) } else { Knowledge::Unknown }
            }
            (unchanged, _) => unchanged,
        };
    }

    /// Along the line through the two headings nearest in time.
    fn heading_rad(&self, time_s: f64) -> Option<f64> {
        let earlier = self.headings.iter().position(|(then_s, _)| *then_s <= time_s)?.max(1);
        let (&(first_s, first_rad), (second_s, second_rad)) =
            (self.headings.get(earlier)?, self.headings[earlier - 1]);
        let share = (time_s - first_s) / (second_s - first_s);
        (time_s - first_s <= 2.0 * MAX_HEADING_GAP_S && (0.0..=3.0).contains(&share))
            .then(|| first_rad + share * wrapped_rad(second_rad - first_rad))
    }

    pub(super) fn turn_rad(&self) -> Option<f64> {
        match self.knowledge {
            Knowledge::Stated(turn_rad)
            | Knowledge::Georeferenced(turn_rad)
            | Knowledge::Measured(turn_rad) => Some(turn_rad),
            Knowledge::Unknown | Knowledge::InDoubt(_) => None,
        }
    }

    /// As `autopilot.map_bearing` takes it.
    pub(super) fn measured_rad(&self) -> Option<f64> {
        let Knowledge::Measured(turn_rad) = self.knowledge else { return None };
        Some((FRAC_PI_2 - turn_rad).rem_euclid(TAU))
    }

    /// By how much the autopilot's heading now contradicts the bearing, if it clearly does.
    pub(super) fn disagreement_rad(&self) -> Option<f64> {
        let off_rad = wrapped_rad(self.difference.settled_rad()? - self.turn_rad()?).abs();
        (off_rad > MAX_DISAGREEMENT_RAD).then_some(off_rad)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bearing(settings: &[(&str, &str)]) -> Bearing {
        let mut config = Config::default();
        settings.iter().for_each(|(key, value)| config.set(key, value).unwrap());
        Bearing::new(&config)
    }

    /// The vehicle spins, and the autopilot sees the map's x axis at `bearing_rad`.
    fn watch(
        bearing: &mut Bearing,
        seconds: std::ops::Range<u32>,
        bearing_rad: f64,
        sigma_rad: f64,
    ) {
        for step in seconds.start * 20..seconds.end * 20 {
            let time_s = f64::from(step) / 20.0;
            bearing.note_heading(time_s - 0.03, wrapped_rad(bearing_rad - (time_s - 0.03)));
            let (orientation, yaw_variance_rad2) = (yaw_rotation(time_s), sigma_rad.powi(2));
            bearing.observe(&Pose { time_s, orientation, yaw_variance_rad2, ..Pose::default() });
        }
    }

    proptest! {
        #![proptest_config(crate::io::log::fuzz::seeded(50))]

        #[test]
        fn any_bearing_is_measured_once_our_heading_is_known_and_then_held(true_rad in 0.01..6.27) {
            let mut bearing = bearing(&[("anchors.a", "[0, 0, 0]")]);
            watch(&mut bearing, 0..30, true_rad, 0.5);
            prop_assert_eq!(bearing.turn_rad(), None);
            watch(&mut bearing, 30..33, true_rad, 0.02);
            bearing.note_no_pose();
            watch(&mut bearing, 33..60, true_rad + 0.2, 0.02);
            prop_assert!((bearing.measured_rad().unwrap() - true_rad).abs() < 1e-6);
            prop_assert_eq!(bearing.disagreement_rad(), None);
        }
    }

    #[test]
    fn a_rough_heading_does_after_a_while() {
        let mut bearing = bearing(&[]);
        watch(&mut bearing, 0..8, 1.0, 0.08);
        assert_eq!(bearing.turn_rad(), None);
        watch(&mut bearing, 8..12, 1.0, 0.08);
        assert!(bearing.turn_rad().is_some());
    }

    #[test]
    fn a_map_without_anchors_that_comes_back_turned_is_measured_again() {
        let mut bearing = bearing(&[]);
        watch(&mut bearing, 0..3, 1.0, 0.02);
        bearing.note_no_pose();
        watch(&mut bearing, 3..4, 1.05, 0.15);
        assert!((bearing.measured_rad().unwrap() - 1.0).abs() < 1e-6);
        bearing.note_no_pose();
        watch(&mut bearing, 5..6, 2.0, 0.15);
        assert_eq!(bearing.turn_rad(), None);
        watch(&mut bearing, 6..9, 2.0, 0.02);
        assert!((bearing.measured_rad().unwrap() - 2.0).abs() < 1e-6);
    }

    fn on_earth(yaw_rad: f64, sigma_rad: f64) -> Georeference {
        let covariance = nalgebra::Matrix4::identity() * sigma_rad.powi(2);
        Georeference { origin: Default::default(), yaw_rad, covariance }
    }

    #[test]
    fn a_sharp_yaw_on_the_earth_is_the_bearing_until_it_is_far_off_or_gone() {
        let mut bearing = bearing(&[]);
        let places = [(0.0, 0.0), (1.0, 0.2), (1.0, 0.04), (1.05, 0.07), (1.3, 0.01)];
        let places = places.map(|(yaw_rad, sigma_rad)| Some(on_earth(yaw_rad, sigma_rad)));
        let turns_rad = places.iter().chain([&None]).map(|place| {
            bearing.note_georeference(place.as_ref());
            bearing.turn_rad()
        });
        assert_eq!(Vec::from_iter(turns_rad), [None, None, Some(1.0), Some(1.0), Some(1.3), None]);

        watch(&mut bearing, 0..3, 1.0, 0.02);
        bearing.note_georeference(Some(&on_earth(0.6, 0.01)));
        assert!((bearing.measured_rad().unwrap() - 1.0).abs() < 1e-6);
    }

    #[test]
    fn a_stated_bearing_holds_at_once_and_is_checked() {
        let mut bearing = bearing(&[("autopilot.map_faces_east", "true")]);
        assert_eq!(bearing.turn_rad(), Some(0.0));
        watch(&mut bearing, 0..3, 0.0, 0.02);
        assert!((bearing.disagreement_rad().unwrap() - FRAC_PI_2).abs() < 1e-6);
    }
}

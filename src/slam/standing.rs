//! How the method stands with its inputs, for the monitor that judges them.

use super::{Miss, Slam};
use crate::integrity::Suspect;
use crate::models::{Drive, Source};
use crate::state::Key;

/// No working sensor is this many times noisier than its setting and its default.
const ABSURD_FACTORS: [(Source, f64); 6] = [
    (Source::OdometryHorizontal, 4.0),
    (Source::OdometryVertical, 4.0),
    (Source::OdometryYaw, 12.0),
    (Source::Altimeter, 6.0),
    (Source::AltimeterDrift, 5.0),
    (Source::Accelerometer, 4.0),
];
/// A wrong survey leaves residuals that pass for multipath of this size.
const ABSURD_MULTIPATH_M: f64 = 0.4;

impl Slam {
    /// Neither a first map nor a side that may yet be replaced is a witness against an input.
    pub(crate) fn take_miss(&mut self) -> Option<Miss> {
        let may_be_reflected =
            self.heeds(Suspect::Odometry) && self.localiser.side.may_be_reflected();
        self.miss
            .take()
            .filter(|_| !may_be_reflected && !self.founder.is_needed(&self.belief, &self.map))
    }

    pub(crate) fn range_noise_m2(&self, node: usize, stated_m2: f64) -> f64 {
        self.belief.noise().range(node, stated_m2).total_m2()
    }

    /// Of a pose that is settled.
    pub(crate) fn height_m(&self) -> Option<f64> {
        self.is_settled().then(|| self.belief.ekf().values.get(Key::Position).z)
    }

    pub(crate) fn is_solving(&self) -> bool {
        self.belief.is_solving()
    }

    /// Stops following a sensor at once, and forgets how its frame lay.
    pub(crate) fn leave_out(&mut self, input: Suspect) {
        self.belief.leave_out(input);
    }

    /// Whether an input that arrives has a say in the estimate.
    pub(crate) fn heeds(&self, input: Suspect) -> bool {
        let drive = self.belief.navigator().drive();
        match input {
            Suspect::Odometry => drive == Drive::Odometry,
            Suspect::Imu => drive == Drive::Inertial,
            _ => true,
        }
    }

    /// The path is known, but no heading lays the odometry on it.
    pub(crate) fn cannot_follow_odometry(&self) -> bool {
        self.belief.navigator().seeks_heading() && self.localiser.is_sure()
    }

    pub(crate) fn has_absurd_noise(&self) -> bool {
        if self.founder.is_needed(&self.belief, &self.map) {
            return false;
        }
        let usual_m = self.learner.range_setting().stated().unwrap_or(0.0).max(ABSURD_MULTIPATH_M);
        let is_survey_bent =
            !self.frame.is_free() && self.belief.noise().ranges[0].multipath_m2 > usual_m.powi(2);
        is_survey_bent
            || ABSURD_FACTORS.into_iter().any(|(source, factor)| {
                let usual =
                    self.learner.setting(source).value.max(self.learner.default_sigma(source));
                self.belief.noise().variance(source) > (factor * usual).powi(2)
            })
    }

    /// There is one pose, ranges or a sensor carry it on, and its map will not be replaced.
    pub(crate) fn is_settled(&self) -> bool {
        self.localiser.is_sure()
            && !matches!(self.belief.navigator().drive(), Drive::Blind { .. })
            && !self.founder.is_needed(&self.belief, &self.map)
    }

    pub(crate) fn has_verified_beacons(&self) -> bool {
        self.map.verified().filter(|node| !self.map.is_given(*node)).nth(2).is_some()
    }

    pub(crate) fn doubts_a_node(&self) -> bool {
        self.map.doubts(self.belief.now_s())
    }

    /// A node is in doubt, and too few others are left to show a second fault.
    pub(crate) fn lacks_nodes(&self) -> bool {
        let axes = if self.belief.ekf().layout.is_grounded() { 2 } else { 3 };
        self.doubts_a_node() && self.map.consensus(self.belief.now_s()).heard <= axes + 1
    }

    /// How far off the pose is, if the side of the anchors' plane was assumed wrongly.
    pub(crate) fn mirror_image_m(&self) -> f64 {
        self.localiser.side.mirror_image_m(self.belief.vehicle_m())
    }
}

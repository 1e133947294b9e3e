//! What the bank asks of one run of the method, and what it tells it.

use nalgebra::{Matrix3, Vector3};

use super::motion_fit::{MotionEpoch, MotionFit};
use super::{Innovation, Question, Seed, Slam};
use crate::estimation::models::{Channel, Drive, Observation, Origin, Source, SurveyFault};
use crate::estimation::state::Key;
use crate::math::Spread;
use crate::math::loss::DECISIVE_COST;
use crate::types::integrity::Suspect;

/// Working sensors are at most this many times noisier than their settings and their defaults.
const WORKING_FACTORS: [(Suspect, Source, f64); 7] = [
    (Suspect::Odometry, Source::OdometryHorizontal, 3.0),
    (Suspect::Odometry, Source::OdometryVertical, 3.0),
    (Suspect::Odometry, Source::OdometryYaw, 10.0),
    (Suspect::Altimeter, Source::Altimeter, 5.0),
    (Suspect::Altimeter, Source::AltimeterDrift, 4.0),
    (Suspect::Imu, Source::Accelerometer, 4.0),
    (Suspect::Imu, Source::Gyro, 8.0),
];
/// No site has more multipath than this, but a wrong survey leaves residuals that pass for it.
pub(super) const WORST_MULTIPATH_M: f64 = 0.4;

impl Slam {
    /// Of the latest reading from the vehicle, which counts as this share of an independent one.
    /// A first map that may yet be replaced proves nothing.
    pub(crate) fn take_innovation(&mut self, share: f64) -> Option<Innovation> {
        let innovation = self.innovation.take().filter(|it| !it.observation.is_between_nodes())?;
        let is_predicted = innovation.observation.locates()
            || self.smoother.navigator().drive().has_attitude()
            || !self.smoother.navigator().has_been_blind();
        (is_predicted && !self.lacks_first_map()).then_some(())?;
        self.epoch.note_reading(&innovation, share);
        Some(innovation)
    }

    /// Ends an epoch, and begins the next.
    pub(crate) fn take_motion_fit(&mut self) -> Option<MotionFit> {
        let epoch = std::mem::replace(&mut self.epoch, MotionEpoch::new(&self.smoother));
        epoch
            .fit(&self.smoother)
            .filter(|_| self.is_settled() && !self.smoother.navigator().has_been_blind())
    }

    /// What it has cost to believe both the IMU and the odometry, since this was last asked.
    pub(crate) fn take_disagreement_cost(&mut self) -> f64 {
        self.smoother.take_disagreement_cost()
    }

    /// After a range: other poses that this run might have.
    pub(crate) fn propose(&mut self) -> Vec<Seed> {
        match self.smoother.is_whole() {
            true => self.localiser.propose(&mut self.smoother, &self.map),
            false => Vec::new(),
        }
    }

    pub(crate) fn adopt(&mut self, seed: &Seed) {
        while !self.smoother.is_whole() {
            let progress = self.smoother.work_at_once(&mut self.events);
            self.follow(progress);
        }
        self.localiser.adopt(seed, &mut self.smoother, &mut self.map, &mut self.events);
        self.epoch = MotionEpoch::new(&self.smoother);
    }

    pub(crate) fn doubt(&self) -> Option<Question> {
        self.localiser.doubt()
    }

    /// The position and its covariance in the filter's own frame.
    pub(crate) fn place(&self) -> (Vector3<f64>, Matrix3<f64>) {
        (self.smoother.vehicle_m(), self.smoother.ekf().covariance(Key::Position))
    }

    /// Zero while a sensor measures the motion.
    pub(crate) fn coasting_climb_m_s(&self) -> f64 {
        self.smoother.ekf().values.get(Key::Velocity).z * f64::from(!self.drive().is_measured())
    }

    /// Whether no placed node has been heard for a while.
    pub(crate) fn is_unranged(&self) -> bool {
        self.smoother.navigator().has_been_blind()
    }

    /// Whether no given node fixes the map frame.
    pub(crate) fn is_frame_free(&self) -> bool {
        self.frame.is_free()
    }

    /// Where the beacons in the filter are published, by node.
    pub(crate) fn places_m(&self) -> impl Iterator<Item = (usize, Vector3<f64>)> {
        let ekf = self.smoother.ekf();
        ekf.layout.constants().iter().filter_map(|(key, _)| match key {
            Key::Node(node) => Some((*node, self.frame.place_m(ekf.values.get(*key)))),
            _ => None,
        })
    }

    /// When its map was last fitted from the ranges, with no path to go by.
    pub(crate) fn founded_s(&self) -> Option<f64> {
        self.smoother.founded_s
    }

    pub(crate) fn drive(&self) -> Drive {
        self.smoother.navigator().drive()
    }

    /// The heading and its variance, whichever sensor it is of.
    pub(crate) fn drive_heading(&self) -> (f64, f64) {
        self.smoother.navigator().heading()
    }

    /// That of the given nodes, or else of the mapped ones, if they lie near one.
    pub(crate) fn plane(&self) -> Option<&Spread> {
        self.localiser.plane.as_ref()
    }

    /// See `Localiser::unresolved_mirror_m`. A sensor that carries the vehicle follows it through the plane.
    pub(crate) fn unresolved_mirror_m(&self) -> Option<Vector3<f64>> {
        let vehicle_m = self.smoother.vehicle_m();
        if let Some(plane) = self.smoother.open_plane {
            return Some(plane.mirror(vehicle_m) - vehicle_m);
        }
        self.localiser.unresolved_mirror_m(vehicle_m).filter(|_| !self.drive().has_attitude())
    }

    /// How far below its pose the vehicle may stand on the floor. See `Shadowing`.
    pub(crate) fn shadowed_drop_m(&self) -> Option<f64> {
        self.localiser.shadowing.drop_m(self.smoother.vehicle_m())
    }

    /// The prior against a sensor that works and is as noisy as has been learned.
    pub(crate) fn noise_cost(&self, left_out: Option<Suspect>) -> f64 {
        let cost = |(_, source, factor): (Suspect, Source, f64)| {
            let imu = self.smoother.navigator().strapdown();
            let usual =
                (self.learner.setting(source).value.max(self.learner.default_sigma(source)))
                    .max(imu.map_or(0.0, |it| it.vibration(source)));
            let excess = self.smoother.noise().variance(source) / (factor * usual).powi(2);
            // An odometry with a poor heading is still of use, so that never decides.
            let is_of_use = source == Source::OdometryYaw;
            // The tail of a half-normal prior on the sigma.
            DECISIVE_COST * ((excess - 1.0) / 1.5).clamp(0.0, if is_of_use { 1.0 } else { 4.0 })
        };
        let in_use = WORKING_FACTORS.into_iter().filter(|it| Some(it.0) != left_out);
        in_use.filter(|_| !self.lacks_first_map()).map(cost).fold(
            self.map_initialiser.imu_cost * f64::from(left_out != Some(Suspect::Imu)),
            f64::max,
        )
    }

    /// Whether the given nodes fit only with more multipath than any site has.
    pub(crate) fn is_site_bent(&self, site_scale: f64) -> bool {
        let worst_m = self
            .learner
            .range_setting()
            .stated()
            .unwrap_or(0.0)
            .max(WORST_MULTIPATH_M * site_scale);
        !self.frame.is_free() && self.smoother.noise().ranges[0].multipath_m2 > worst_m.powi(2)
    }

    pub(crate) fn noise_m2(&self, observation: Observation, stated_m2: f64) -> f64 {
        observation.noise(self.smoother.noise(), stated_m2).total_m2()
    }

    pub(crate) fn range_noise_m2(&self, node: usize, stated_m2: f64) -> f64 {
        self.smoother.noise().range(node, stated_m2).total_m2()
    }

    /// Those that are heard, and whose readings have predictions.
    pub(crate) fn channels(&self) -> impl Iterator<Item = (Origin, &Channel)> {
        self.smoother.heard()
    }

    pub(crate) fn uses_fixes(&self) -> bool {
        self.smoother.uses_fixes()
    }

    pub(crate) fn is_receiver_blocked(&self) -> bool {
        self.smoother.receiver_blocked_since_s().is_some()
    }

    pub(crate) fn is_solving(&self) -> bool {
        self.smoother.is_solving()
    }

    /// Multiplications so far, roughly.
    pub(crate) fn work_done(&self) -> usize {
        self.smoother.work_done
    }

    /// Stops following a sensor at once, and forgets how its frame lay.
    pub(crate) fn leave_out(&mut self, input: Suspect) {
        self.smoother.leave_out(input);
        match input {
            Suspect::Odometry => self.map_initialiser.check_again(&self.smoother),
            // No map has checked it yet, so it may have lied for any time, and have turned a first map over.
            Suspect::Altimeter if self.map_initialiser.is_needed(&self.smoother, &self.map) => {
                self.smoother.strike_altitudes()
            }
            _ => {}
        }
    }

    /// See `Smoother::expect_offsets`.
    pub(crate) fn expect_offsets(&mut self) -> bool {
        self.smoother.expect_offsets()
    }

    pub(crate) fn has_uncalibrated_nodes(&self) -> bool {
        self.smoother.navigator().priors.survey_fault == Some(SurveyFault::Uncalibrated)
    }

    pub(crate) fn allow_yaw_rate_bias(&mut self) {
        self.smoother.allow_yaw_rate_bias();
    }

    pub(crate) fn rebase_altimeter(&mut self) {
        self.smoother.rebase_altimeter();
    }

    fn lacks_first_map(&self) -> bool {
        self.map_initialiser.is_needed(&self.smoother, &self.map)
            && !self.smoother.has_handed_first_map()
    }

    /// It has a position, ranges or a sensor carry that on, and its map will not be replaced or flipped.
    pub(crate) fn is_settled(&self) -> bool {
        matches!(self.doubt(), None | Some(Question::Jump))
            && !matches!(self.drive(), Drive::Blind { .. })
            && !self.lacks_first_map()
    }

    /// Whether the odometry that a young map rests on has stopped. Beacons that are all ambiguous cannot hold the pose alone.
    pub(crate) fn has_lost_its_path(&self) -> bool {
        self.is_frame_free()
            && self.founded_s().is_none()
            && !self.drive().has_attitude()
            && !self.has_verified_beacons()
    }

    /// Whether a sensor on the vehicle has told left from right.
    pub(crate) fn has_handed_motion(&self) -> bool {
        self.smoother.is_handed && !self.lacks_first_map()
    }

    pub(crate) fn is_open_beacon(&self, node: usize) -> bool {
        !self.map.is_given(node) && !self.map.is_verified(node)
    }

    pub(crate) fn has_verified_beacons(&self) -> bool {
        self.map.has_verified_beacons()
    }

    /// Whether its verified beacons bear out its pose among the given nodes.
    pub(crate) fn has_confirmed_site(&self) -> bool {
        self.map.has_confirmed_site()
    }

    /// Whether a node is doubted, or has been found to have moved.
    pub(crate) fn has_displaced_node(&self) -> bool {
        self.doubts_a_node() || self.map.has_moved_node()
    }

    pub(crate) fn doubts_a_node(&self) -> bool {
        self.channels().any(|it| matches!(it.0, Origin::Link(node) if self.map.is_doubted(node)))
    }
}

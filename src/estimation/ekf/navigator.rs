//! Carries a filter through time: on odometry, an IMU or both while they arrive, and coasting while they do not.

use std::f64::consts::PI;

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::Ekf;
use super::cross_check::CrossCheck;
use super::strapdown::Strapdown;
use crate::estimation::models::{
    self, Drive, Motion, Mounting, Noise, Priors, Reckoning, Sensor, Source, Transition, Vehicle,
    unknown_variance,
};
use crate::estimation::state::{Core, CoreExt, Key, Values};
use crate::math::Term;
use crate::math::loss::DECISIVE_COST;
use crate::math::rotation::{UNKNOWN_YAW_VARIANCE_RAD2, turn_about_z, yaw_of, yaw_rotation};
use crate::types::config::MotionSettings;
use crate::types::estimate::{Calibration, Pose};
use crate::types::estimator::{OdometryStep, Outcome, Refusal, Setup};
use crate::types::measurement::Imu;

const UNKNOWN_POSITION_VARIANCE_M2: f64 = 1e4;
const UNKNOWN_VELOCITY_VARIANCE_M2_S2: f64 = 1.0;
const UNKNOWN_BIAS_VARIANCE_M2: f64 = 100.0;
/// Coasting this long without a range is blind.
const VELOCITY_LIFE_S: f64 = 2.0;
/// Bounds the error of carrying the last odometry velocity forward.
const TYPICAL_ACCELERATION_M_S2: f64 = 1.0;
/// The odometry's velocity is smoothed over about this time.
const VELOCITY_SMOOTHING_S: f64 = 0.1;
/// A vehicle that has come this far set off about this long ago.
const SET_OFF_M: f64 = 0.3;
const SET_OFF_S: f64 = 1.5;
/// Tags that stand further apart than this, horizontally, show the heading.
const TAG_BASELINE_M: f64 = 0.2;
/// A gyro's noise density stands for about this bandwidth.
const GYRO_BANDWIDTH_HZ: f64 = 100.0;
const ALTITUDE_GATE_SIGMAS: f64 = 6.0;
/// This many refused in a row mean that the altimeter's bias has stepped.
const ALTITUDE_REFUSALS_TO_REBASE: u32 = 10;

/// The odometry's latest unbroken run.
#[derive(Clone, Copy, Debug)]
struct OdometryRun {
    since_s: f64,
    last: Reckoning,
    patience_s: f64,
    /// With no further step by then, the odometry is silent.
    expires_s: f64,
    /// Every input has had a gap, and the others are back first.
    is_awaited: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Navigator {
    pub ekf: Ekf,
    pub priors: Priors,
    pub noise: Noise,
    settings: MotionSettings,
    drive: Drive,
    /// The moment that the filter's state stands for. With odometry it is the last step's.
    at: Reckoning,
    now_s: f64,
    run: Option<OdometryRun>,
    strapdown: Option<Strapdown>,
    imu_position_m: Vector3<f64>,
    /// While both the IMU and the odometry are unbroken.
    cross_check: Option<CrossCheck>,
    /// What it has cost to believe both, since this was last taken.
    pub disagreement_cost: f64,
    /// Whether a heading may be sought in this map. The filter must then hold nothing but its keys.
    pub may_align: bool,
    /// Of the odometry.
    knows_heading: bool,
    /// Where the start defines the frame, its heading is the one with which the vehicle sets off.
    set_off_s: f64,
    last_ranged_s: f64,

    /// From the odometry's own frame to the reckoning's, which an IMU has kept while it was silent.
    odometry_turn: Option<UnitQuaternion<f64>>,
    /// Both sensors have carried the filter through the odometry's last step.
    is_fused: bool,
    /// The position when the odometry fell silent.
    silenced_at_m: Vector3<f64>,
    /// Subtracted from altitudes, so that the bias starts at zero.
    altitude_datum_m: Option<f64>,
    altitude_refusals: u32,
    /// For how long there has been odometry in all.
    odometry_s: f64,
}

impl Navigator {
    /// The vehicle at the start and the loaded map. No calibration is estimated yet.
    pub(crate) fn new(setup: &Setup, priors: Priors, is_frame_free: bool) -> Self {
        let (start, mut values) = (setup.start, Values::default());
        setup.tags_m.iter().enumerate().for_each(|(tag, arm_m)| values.set(Key::Tag(tag), *arm_m));
        values.set(
            Key::Tag(setup.tags_m.len()),
            setup.config.site.flatten(setup.config.geodetic.antenna_m),
        );
        for node in setup.nodes {
            values.set(Key::Node(node.index), node.anchor_m.unwrap_or_default());
        }
        values.core[Key::ImuLatency.at()] = setup.config.imu.latency_s.unwrap_or(0.0);
        let has_tag_baseline =
            setup.tags_m.iter().any(|it| (it - setup.tags_m[0]).xy().norm() > TAG_BASELINE_M);
        let mut ekf = Ekf::new(&setup.config.site, values, is_frame_free);
        let each_axis = |variance: f64| Matrix3::identity() * variance;
        match start.position_m {
            Some(position_m) => ekf.reset(Key::Position, position_m, &start.position_covariance_m2),
            None => ekf.reset(
                Key::Position,
                setup.config.site.ground(setup.middle_m()),
                &each_axis(UNKNOWN_POSITION_VARIANCE_M2),
            ),
        }
        let heading_rad = Vector3::x() * start.yaw_rad.unwrap_or(0.0);
        ekf.reset(Key::Heading, heading_rad, &each_axis(start.yaw_variance_rad2));
        ekf.widen(Key::Velocity, &each_axis(UNKNOWN_VELOCITY_VARIANCE_M2_S2));
        ekf.widen(Key::AltimeterBias, &each_axis(UNKNOWN_BIAS_VARIANCE_M2));
        Self {
            ekf,
            priors,
            noise: Noise::new(setup.config),
            settings: setup.config.motion,
            drive: Drive::Coasting(setup.config.motion.coasting),
            at: Reckoning {
                time_s: start.time_s,
                vehicle: Vehicle { has_tag_baseline, is_grounded: setup.config.site.is_grounded() },
                ..Reckoning::default()
            },
            now_s: start.time_s,
            run: None,
            strapdown: None,
            cross_check: None,
            disagreement_cost: 0.0,
            may_align: false,
            imu_position_m: setup.config.imu.position_m,
            knows_heading: start.yaw_rad.is_some(),
            set_off_s: if is_frame_free { f64::INFINITY } else { start.time_s },
            last_ranged_s: start.time_s,

            odometry_turn: None,
            is_fused: false,
            silenced_at_m: Vector3::zeros(),
            altitude_datum_m: None,
            altitude_refusals: 0,
            odometry_s: 0.0,
        }
    }

    /// Starts to estimate these keys, where they have priors and are not estimated yet.
    pub(crate) fn ensure(&mut self, keys: impl IntoIterator<Item = Key>) {
        for key in keys {
            if let Some(prior) = (!self.ekf.layout.has(key)).then(|| self.priors.of(key)).flatten()
            {
                self.ekf.add(key, &(Matrix3::identity() * prior.variance()));
            }
        }
    }

    pub(crate) fn drive(&self) -> Drive {
        self.drive
    }

    pub(crate) fn at(&self) -> &Reckoning {
        &self.at
    }

    pub(crate) fn now_s(&self) -> f64 {
        self.now_s
    }

    /// That of the drive's frame, and its variance.
    pub(crate) fn heading(&self) -> (f64, f64) {
        self.drive.heading(&self.ekf.values.core, |key| self.ekf.covariance(key))
    }

    pub(crate) fn knows_heading(&self) -> bool {
        self.knows_heading
    }

    /// Whether there is odometry, or has been for longer than it has now been silent.
    pub(crate) fn has_mostly_had_odometry(&self) -> bool {
        self.run.is_some_and(|run| {
            self.now_s <= run.expires_s || self.now_s - run.last.time_s < self.odometry_s
        })
    }

    /// Ends the odometry's run now.
    pub(crate) fn silence_odometry(&mut self) {
        if !self.follows_imu() {
            self.forget_heading();
        }
        self.run
            .iter_mut()
            .for_each(|run| run.expires_s = run.expires_s.min(self.now_s.next_down()));
    }

    pub(crate) fn silence_imu(&mut self) {
        (self.strapdown, self.is_fused) = (None, false);
        if self.drive == Drive::Inertial {
            self.forget_heading();
        } else if self.drive.uses_imu() {
            self.coast();
        }
    }

    /// Since when the odometry has been unbroken, unless it is silent.
    pub(crate) fn odometry_since_s(&self) -> Option<f64> {
        self.run.filter(|run| self.now_s <= run.expires_s).map(|run| run.since_s)
    }

    pub(crate) fn seeks_heading(&self) -> bool {
        !self.knows_heading && self.odometry_since_s().is_some()
    }

    /// The IMU's sums, unless odometry takes their place.
    fn inertial(&self) -> Option<&Strapdown> {
        self.strapdown.as_ref().filter(|_| self.odometry_since_s().is_none())
    }

    /// Unless the IMU is silent.
    pub(crate) fn strapdown(&self) -> Option<&Strapdown> {
        self.strapdown.as_ref().filter(|it| it.is_alive(self.now_s))
    }

    /// The time from which the reckonings have been the IMU's.
    fn odometry_ended_s(&self) -> f64 {
        self.run.map_or(f64::MIN, |run| run.expires_s + 1e-6)
    }

    /// Whether the filter's velocity, tilt and biases are those of an IMU in the map, alone or beside odometry.
    pub(crate) fn follows_imu(&self) -> bool {
        self.drive == Drive::Inertial || (self.drive == Drive::Odometry && self.is_fused)
    }

    /// Whether the odometry's next step may be fused with the IMU, for which the filter needs its keys.
    pub(crate) fn may_fuse(&self) -> bool {
        self.drive == Drive::Odometry && self.at.imu.has_body_axes
    }

    /// Since when the IMU could have been followed.
    pub(crate) fn imu_since_s(&self) -> Option<f64> {
        self.inertial().filter(|it| it.is_alive(self.now_s)).map(Strapdown::sound_since_s)
    }

    /// Since when the reckonings have been one sensor's, and unbroken.
    pub(crate) fn reckoned_since_s(&self) -> Option<f64> {
        self.odometry_since_s().or(self.imu_since_s().map(|it| it.max(self.odometry_ended_s())))
    }

    pub(crate) fn seeks_imu_heading(&self) -> bool {
        matches!(self.drive, Drive::Coasting(_) | Drive::Aligning(_))
            && self.imu_since_s().is_some()
    }

    /// Call `advance` first.
    pub(crate) fn imu(&mut self, reading: &Imu) {
        match &mut self.strapdown {
            Some(strapdown) => strapdown.take(reading),
            None => self.strapdown = Some(Strapdown::new(reading, self.imu_position_m)),
        }
        // No vehicle stays on its back, so it must have been switched on that way.
        if self.strapdown.as_ref().is_some_and(|it| it.lean_rad() > 0.75 * PI) {
            self.silence_imu();
        }
    }

    /// Takes the filter's heading for the IMU's, and follows the IMU while there is any.
    pub(crate) fn follow_imu(&mut self) {
        self.forget_heading();
        self.drive = Drive::Inertial;
        self.at = self.reckoning();
    }

    /// Gives the filter the keys that a drive needs. Returns whether it lacked any.
    pub(crate) fn prepare(&mut self, drive: Drive) -> bool {
        let before = self.ekf.layout.len();
        for key in Key::OF_DRIVES.into_iter().filter(|it| !drive.forgotten().contains(*it)) {
            if !self.ekf.layout.has(key) {
                self.ekf.add_moving(key);
            }
        }
        self.ekf.layout.len() > before
    }

    pub(crate) fn has_been_blind(&self) -> bool {
        self.now_s - self.last_ranged_s > VELOCITY_LIFE_S
    }

    pub(crate) fn note_range(&mut self) {
        self.last_ranged_s = self.now_s;
    }

    fn drifted_s(&self, time_s: f64) -> f64 {
        (time_s - self.set_off_s).max(0.0)
    }

    /// The sensors' readings now. The odometry's is carried forward from its last step.
    pub(crate) fn reckoning(&self) -> Reckoning {
        let last = self.run.map_or(self.at, |run| run.last);
        Reckoning {
            time_s: self.now_s,
            drifted_s: self.drifted_s(self.now_s),
            odometer_m: last.odometer_m + last.velocity_m_s * (self.now_s - last.time_s),
            attitude: self.inertial().map_or(last.attitude, Strapdown::attitude),
            imu: self.strapdown.as_ref().map(Strapdown::sums).unwrap_or_default(),
            ..last
        }
    }

    /// Whether to leave a measurement out, since the odometry may yet bridge a gap in every input.
    pub(crate) fn awaits_odometry(&mut self, time_s: f64) -> bool {
        let Some(run) = self.run.as_mut().filter(|_| self.drive == Drive::Odometry) else {
            return false;
        };
        if !run.is_awaited && time_s - self.now_s > run.patience_s {
            (run.is_awaited, run.expires_s) = (true, time_s + run.patience_s);
        }
        run.is_awaited && time_s <= run.expires_s
    }

    /// What will have carried the vehicle to a measurement at this time.
    pub(crate) fn drive_until(&self, time_s: f64) -> Drive {
        if self.drive == Drive::Odometry && self.run.is_some_and(|run| time_s <= run.expires_s) {
            Drive::Odometry
        } else if self.is_imu_carrying(time_s) {
            Drive::Inertial
        } else {
            self.aligning_until(time_s).map_or_else(|| self.coasting_until(time_s), Drive::Aligning)
        }
    }

    fn is_imu_carrying(&self, time_s: f64) -> bool {
        let imu = self.strapdown.as_ref().filter(|it| it.is_alive(time_s));
        self.follows_imu() && imu.is_some_and(|it| it.sound_since_s() <= self.at.time_s)
    }

    /// The sensor whose reckoning both the filter's moment and this one have, if its heading may be sought.
    fn aligning_until(&self, time_s: f64) -> Option<Sensor> {
        self.may_align.then_some(())?;
        if self.run.is_some_and(|run| time_s <= run.expires_s) {
            return (!self.knows_heading).then_some(Sensor::Odometry);
        }
        (self.odometry_ended_s() < self.at.time_s
            && self.coasting_until(time_s) == Drive::CONSTANT_VELOCITY)
            .then_some(())?;
        match self.strapdown.as_ref().filter(|it| it.is_alive(time_s)) {
            Some(imu) => (imu.sound_since_s() <= self.at.time_s).then_some(Sensor::Imu),
            None => {
                (self.at.vehicle.has_tag_baseline && !self.drive.uses_imu()).then_some(Sensor::Tags)
            }
        }
    }

    fn coasting_until(&self, time_s: f64) -> Drive {
        match self.drive {
            _ if time_s - self.last_ranged_s <= VELOCITY_LIFE_S => {
                Drive::Coasting(self.settings.coasting)
            }
            Drive::Blind { .. } => self.drive,
            _ => Drive::Blind { since_s: self.last_ranged_s.max(self.at.time_s - VELOCITY_LIFE_S) },
        }
    }

    /// What will have carried the vehicle to the end of an odometry step.
    pub(crate) fn drive_through(&self, step: &OdometryStep) -> Drive {
        let reach_m = self.settings.max_speed_m_s * (step.time_s - self.at.time_s);
        match step.unseen_displacement_m {
            // It is followed across a gap that nothing else has filled.
            claimed_m
                if self.drive == Drive::Odometry
                    && claimed_m.is_none_or(|it| it.norm() <= reach_m) =>
            {
                Drive::Odometry
            }
            _ if self.knows_heading && self.is_imu_carrying(step.time_s) => Drive::Inertial,
            None if self.aligning_until(step.time_s) == Some(Sensor::Odometry) => {
                Drive::Aligning(Sensor::Odometry)
            }
            _ => self.coasting_until(step.time_s),
        }
    }

    /// Leaves a sensor whose heading is still being sought.
    pub(crate) fn coast(&mut self) {
        if matches!(self.drive, Drive::Aligning(_)) {
            self.drive = Drive::Coasting(self.settings.coasting);
        }
    }

    /// Moves the clock on. Call it before using a measurement.
    pub(crate) fn advance(&mut self, time_s: f64) {
        self.advance_within(time_s, 0.0);
    }

    /// The same, where the filter may stay this far behind.
    pub(crate) fn advance_within(&mut self, time_s: f64, lag_s: f64) {
        self.advance_by(self.drive_until(time_s), time_s, lag_s);
    }

    fn advance_by(&mut self, drive: Drive, time_s: f64, lag_s: f64) {
        if self.drive == Drive::Odometry {
            self.silenced_at_m = self.ekf.values.get(Key::Position);
        }
        if self.drive == Drive::Inertial && drive != Drive::Inertial {
            self.forget_heading();
        }
        self.is_fused &= drive == Drive::Odometry;
        self.drive = drive;
        self.advance_clock(time_s);
        if drive != Drive::Odometry && self.now_s > self.at.time_s + lag_s {
            self.predict_to(self.reckoning());
        }
    }

    fn advance_clock(&mut self, time_s: f64) {
        self.now_s = self.now_s.max(time_s);
        let tilt_rad = self.follows_imu().then(|| self.ekf.values.get(Key::Tilt).xy());
        self.strapdown.iter_mut().for_each(|it| it.advance(self.now_s, tilt_rad));
    }

    fn predict_to(&mut self, to: Reckoning) {
        let (motion, core) = (Motion::between(self.drive, &self.at, &to), &self.ekf.values.core);
        let (transition, disturbance) =
            (motion.transition(core), motion.disturbance(core, &self.noise));
        self.is_fused = self.may_fuse()
            && to.imu.are_fusable_since(&self.at.imu)
            && self.ekf.layout.has(Key::Tilt);
        if self.is_fused {
            let imu = Motion::beside_odometry(&self.at, &to);
            self.ekf.predict_fused(
                (&imu.transition(core), &imu.disturbance(core, &self.noise)),
                (&transition, &disturbance),
            );
        } else {
            self.ekf.predict(&transition, &disturbance);
        }
        self.at = to;
    }

    pub(crate) fn odometry(&mut self, step: &OdometryStep) {
        let drive = self.drive_through(step);
        let follows = drive == Drive::Odometry;
        if !follows {
            let has_broken = self.drive == Drive::Odometry || step.unseen_displacement_m.is_some();
            self.run.iter_mut().filter(|_| has_broken).for_each(|run| run.expires_s = f64::MIN);
            self.advance_by(drive, step.time_s, 0.0);
        }
        self.advance_clock(step.time_s);
        let step = &self.in_common_frame(step);
        self.odometry_s += step.duration_s;
        // A keyframe at this very time may hold the IMU's reckoning.
        let began_s = if self.strapdown.is_some() { step.time_s.next_up() } else { step.time_s };
        let unbroken = self.run.filter(|_| follows || step.unseen_displacement_m.is_none());
        let moved_m = step.unseen_displacement_m.unwrap_or(step.displacement_m);
        let last = Reckoning {
            time_s: step.time_s,
            drifted_s: self.drifted_s(step.time_s),
            odometer_m: unbroken.map_or_else(Vector3::zeros, |run| run.last.odometer_m + moved_m),
            velocity_m_s: step.velocity_m_s,
            attitude: step.attitude,
            imu: self.strapdown.as_ref().map(Strapdown::sums).unwrap_or_default(),
            vehicle: self.at.vehicle,
        };
        self.run = Some(OdometryRun {
            since_s: unbroken.map_or(began_s, |run| run.since_s),
            last,
            patience_s: step.expires_s - step.time_s,
            expires_s: step.expires_s,
            is_awaited: false,
        });
        self.check_imu_against(last, step.duration_s > 0.0 && unbroken.is_some());
        if last.odometer_m.norm() > SET_OFF_M {
            self.set_off_s = self
                .set_off_s
                .min((step.time_s - SET_OFF_S).max(self.run.map_or(0.0, |run| run.since_s)));
        }
        if follows {
            return self.predict_to(last);
        }
        if drive.uses_odometry() {
            self.predict_to(self.reckoning());
        }
        self.at = self.reckoning();
        let claimed_m = step.unseen_displacement_m.filter(|_| drive != Drive::Inertial);
        if self.knows_heading && claimed_m.is_some_and(|it| !self.has_moved_by(it)) {
            self.forget_heading();
        }
        if self.knows_heading {
            self.follow_odometry();
        }
    }

    /// Both sensors measure one body's attitude. So an odometry that comes back takes the frame of the
    /// IMU that has carried on, and otherwise the IMU is steered to the odometry's.
    fn in_common_frame(&mut self, step: &OdometryStep) -> OdometryStep {
        if let Some(imu) = self.strapdown.as_ref().filter(|_| self.drive == Drive::Inertial) {
            self.odometry_turn = Some(yaw_rotation(yaw_of(&(imu.attitude() / step.attitude))));
        }
        let step = self.odometry_turn.map_or(*step, |turn| step.turned(&turn));
        self.strapdown.iter_mut().for_each(|it| it.steer(&step.attitude));
        step
    }

    fn check_imu_against(&mut self, at: Reckoning, is_unbroken: bool) {
        let Some(imu) = self.strapdown.as_mut().filter(|_| is_unbroken && at.imu.since_s.is_some())
        else {
            return self.cross_check = None;
        };
        let check = self.cross_check.get_or_insert_with(|| CrossCheck::new(at));
        self.disagreement_cost +=
            check.step(at, self.ekf.values.core.scalar(Key::ImuLatency), &self.noise);
        if let Some(quarter_turns) = check.quarter_turns() {
            imu.remount(quarter_turns);
        }
    }

    /// An odometry that restarted during its silence claims a move that was not made.
    fn has_moved_by(&self, claimed_m: Vector3<f64>) -> bool {
        let moved_m = self.ekf.values.get(Key::Position) - self.silenced_at_m;
        let residual_m =
            turn_about_z(self.ekf.values.core.scalar(Key::Heading), claimed_m) - moved_m;
        let sigma_m = self.ekf.covariance(Key::Position).diagonal().xy().sum().sqrt();
        residual_m.xy().norm() <= 1.0 + DECISIVE_COST.sqrt() * sigma_m + 0.1 * claimed_m.norm()
    }

    /// Takes the filter's heading for known, and follows the odometry while there is any.
    pub(crate) fn follow_odometry(&mut self) {
        self.knows_heading = true;
        if self.odometry_since_s().is_some() {
            self.is_fused = self.follows_imu();
            (self.drive, self.at) = (Drive::Odometry, self.reckoning());
            self.ensure([Key::YawRateBias, Key::OdometryScale]);
        }
    }

    /// Coasts until the heading has been found again.
    pub(crate) fn forget_heading(&mut self) {
        self.ekf.fix_frame();
        (self.knows_heading, self.is_fused) = (false, false);
        if self.drive.is_measured() {
            self.drive = Drive::Coasting(self.settings.coasting);
        }
    }

    /// From the filter's state to now, and the variance along each axis that this leaves out.
    pub(crate) fn ahead(&self) -> (Transition, f64) {
        let is_fused = self.is_fused && self.is_imu_carrying(self.now_s);
        if (self.drive.uses_imu() || is_fused) && self.at.time_s == self.now_s {
            return (Transition::none(&self.ekf.values.core), 0.0);
        }
        let motion = match is_fused {
            true => Motion::beside_odometry(&self.at, &self.reckoning()),
            false => Motion::between(self.drive, &self.at, &self.reckoning()),
        };
        (motion.transition(&self.ekf.values.core), self.extrapolation_m2())
    }

    fn extrapolation_m2(&self) -> f64 {
        let ahead_s = self.now_s - self.at.time_s;
        (TYPICAL_ACCELERATION_M_S2 * ahead_s.powi(2) / 2.0).powi(2)
            + self.noise.variance(Source::OdometryHorizontal) * ahead_s
    }

    pub(crate) fn mounting(&self) -> Mounting<'_> {
        Mounting::of(self.drive, &self.at)
    }

    /// An altitude as the bias sees it. The first one sets the datum.
    pub(crate) fn height_m(&mut self, altitude_m: f64) -> f64 {
        let predicted_m = || models::altitude(&self.ahead().0.next, self.mounting()).predicted_m;
        let datum_m = self.altitude_datum_m.unwrap_or_else(|| altitude_m - predicted_m());
        altitude_m - *self.altitude_datum_m.insert(datum_m)
    }

    pub(crate) fn forget_altitude_datum(&mut self) {
        self.altitude_datum_m = None;
    }

    /// Corrects the filter through a plain gate, as the papers' methods do.
    pub(crate) fn altitude(&mut self, altitude_m: f64, row: &mut Vec<Term>) -> Outcome {
        let (ahead, extra_m2) = self.ahead();
        let mut factor = models::altitude(&ahead.next, self.mounting());
        factor.jacobian.core = ahead.pull_back(&factor.jacobian.core);
        self.ekf.fill_row(&factor.jacobian, row);
        let innovation_m = self.height_m(altitude_m) - factor.predicted_m;
        let noise_m2 = self.noise.variance(Source::Altimeter) + extra_m2;
        self.gate_altitude(innovation_m, self.ekf.gaussian.variance_of(row) + noise_m2)?;
        self.ekf.update(row, innovation_m, noise_m2);
        Ok(())
    }

    fn gate_altitude(&mut self, innovation_m: f64, variance_m2: f64) -> Outcome {
        if innovation_m.powi(2) <= ALTITUDE_GATE_SIGMAS.powi(2) * variance_m2 {
            self.altitude_refusals = 0;
            return Ok(());
        }
        self.altitude_refusals = (self.altitude_refusals + 1) % ALTITUDE_REFUSALS_TO_REBASE;
        if self.altitude_refusals == 0 {
            self.altitude_datum_m = self.altitude_datum_m.map(|datum_m| datum_m + innovation_m);
        }
        Err(Refusal::Outlier)
    }

    /// The pose of a state. Its covariances are left at zero, but for the yaw's, which is that of an unknown one.
    pub(crate) fn pose_of(core: &Core, at: &Reckoning, drive: Drive) -> Pose {
        let is_inertial = f64::from(drive == Drive::Inertial);
        let tilt =
            UnitQuaternion::new(core.fixed_rows::<2>(Key::Tilt.at()).push(0.0) * is_inertial);
        // No stamp is early, so where the ranges seem to lead the odometry or the IMU, that sensor is late.
        let mounting = Mounting::of(drive, at);
        let behind_s = (-core.scalar(Key::Latency)).max(0.0) * f64::from(drive.has_attitude())
            + mounting.lag_s(core).max(0.0);
        let heading_rad = if mounting.gives_yaw() {
            drive.heading(core, |_| Matrix3::zeros()).0
        } else {
            core.scalar(Key::Heading)
        };
        Pose {
            time_s: at.time_s,
            position_m: core.vector(Key::Position) + mounting.move_m(core, behind_s),
            orientation: yaw_rotation(heading_rad) * tilt * at.attitude,
            velocity_m_s: core.vector(Key::Velocity),
            yaw_variance_rad2: UNKNOWN_YAW_VARIANCE_RAD2,
            ..Pose::default()
        }
    }

    /// The same variance along each axis that the vehicle moves along.
    pub(crate) fn each_axis(&self, variance: f64) -> Matrix3<f64> {
        let in_use = Vector3::new(1.0, 1.0, f64::from(!self.ekf.layout.is_grounded()));
        Matrix3::from_diagonal(&(in_use * variance))
    }

    pub(crate) fn odometry_velocity_covariance_m2_s2(&self) -> Matrix3<f64> {
        self.each_axis(self.noise.variance(Source::OdometryHorizontal) / VELOCITY_SMOOTHING_S)
    }

    pub(crate) fn position_covariance_m2(&self) -> Matrix3<f64> {
        self.ekf.covariance(Key::Position) + self.each_axis(self.extrapolation_m2())
    }

    pub(crate) fn pose(&self) -> Pose {
        let mut pose = Self::pose_of(&self.ahead().0.next, &self.reckoning(), self.drive);
        pose.position_covariance_m2 = self.position_covariance_m2();
        if Mounting::of(self.drive, &self.at).gives_yaw() {
            pose.yaw_variance_rad2 = self.heading().1;
        }
        if self.drive.uses_odometry() && !self.follows_imu() {
            pose.velocity_covariance_m2_s2 = self.odometry_velocity_covariance_m2_s2();
        } else {
            pose.velocity_covariance_m2_s2 = self.ekf.covariance(Key::Velocity);
        }
        if self.drive == Drive::Inertial {
            pose.tilt_variance_rad2 = Some(self.ekf.covariance(Key::Tilt).trace() / 2.0);
        } else {
            pose.tilt_variance_rad2 = self.imu_since_s().map(|_| unknown_variance(Key::Tilt));
        }
        pose.angular_velocity = self.strapdown().map(|it| {
            let (bias_rad_s, bias_rad2_s2) = match self.follows_imu() {
                true => (
                    self.ekf.values.get(Key::GyroBias),
                    self.ekf.covariance(Key::GyroBias).trace() / 3.0,
                ),
                false => (Vector3::zeros(), unknown_variance(Key::GyroBias)),
            };
            let noise_rad2_s2 = self.noise.variance(Source::Gyro) * GYRO_BANDWIDTH_HZ;
            (it.rate_rad_s() - bias_rad_s, bias_rad2_s2 + noise_rad2_s2)
        });
        pose
    }

    /// Of the keys without an index.
    pub(crate) fn calibration(&self) -> Calibration {
        let free = |key, base| {
            self.ekf
                .estimated(key, base)
                .filter(|_| self.priors.of(key).is_none_or(|it| !it.is_held))
        };
        Calibration {
            range_scale: free(Key::RangeScale, 1.0),
            range_offset_m: free(Key::RangeOffset, 0.0),
            range_warm_up_m: free(Key::WarmUp, 0.0),
            antenna_pattern_m: (free(Key::AntennaCosine, 0.0).zip(free(Key::AntennaSine, 0.0)))
                .map(Into::into),
            range_latency_s: free(Key::Latency, 0.0),
            imu_latency_s: free(Key::ImuLatency, 0.0),
            yaw_rate_bias_rad_s: free(Key::YawRateBias, 0.0),
            odometry_scale: free(Key::OdometryScale, 1.0),
            altimeter_bias_m: self
                .altitude_datum_m
                .and_then(|datum_m| free(Key::AltimeterBias, datum_m)),
            gyro_bias_rad_s: self
                .ekf
                .estimated_vector(Key::GyroBias)
                .filter(|_| self.follows_imu()),
            accelerometer_bias_m_s2: self
                .ekf
                .estimated_vector(Key::AccelerometerBias)
                .filter(|_| self.drive.uses_imu() || self.follows_imu()),
            ..Calibration::default()
        }
    }
}

//! Carries a filter through time: on odometry, an IMU or both while they arrive, and coasting while they do not.

mod odometry;
mod output;

use std::f64::consts::PI;

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::Ekf;
use super::cross_check::CrossCheck;
use super::strapdown::Strapdown;
use crate::estimation::models::{
    self, Drive, Motion, Mounting, Noise, Priors, Reckoning, Sensor, Source, Transition, Vehicle,
};
use crate::estimation::state::{Core, Key, Values};
use crate::math::Term;
use crate::types::config::MotionSettings;
use crate::types::estimator::{Outcome, Refusal, Setup};
use crate::types::measurement::Imu;

const UNKNOWN_POSITION_VARIANCE_M2: f64 = 1e4;
const UNKNOWN_VELOCITY_VARIANCE_M2_S2: f64 = 1.0;
const UNKNOWN_BIAS_VARIANCE_M2: f64 = 100.0;
/// Coasting this long without a range is blind.
const VELOCITY_LIFE_S: f64 = 2.0;
/// Bounds the error of carrying the last odometry velocity forward.
const TYPICAL_ACCELERATION_M_S2: f64 = 1.0;
/// Tags that stand further apart than this, horizontally, show the heading.
const TAG_BASELINE_M: f64 = 0.2;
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
        let core = &self.ekf.values.core;
        (
            self.motion_ahead().map_or_else(|| Transition::none(core), |it| it.transition(core)),
            self.extrapolation_m2(),
        )
    }

    pub(crate) fn state_now(&self) -> Core {
        let core = &self.ekf.values.core;
        self.motion_ahead().map_or(*core, |it| it.next(core))
    }

    fn motion_ahead(&self) -> Option<Motion> {
        let is_fused = self.is_fused && self.is_imu_carrying(self.now_s);
        let is_current = (self.drive.uses_imu() || is_fused) && self.at.time_s == self.now_s;
        (!is_current).then(|| match is_fused {
            true => Motion::beside_odometry(&self.at, &self.reckoning()),
            false => Motion::between(self.drive, &self.at, &self.reckoning()),
        })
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
        let predicted_m = || models::altitude(&self.state_now(), self.mounting()).predicted_m;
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

    /// The same variance along each axis that the vehicle moves along.
    pub(crate) fn each_axis(&self, variance: f64) -> Matrix3<f64> {
        let in_use = Vector3::new(1.0, 1.0, f64::from(!self.ekf.layout.is_grounded()));
        Matrix3::from_diagonal(&(in_use * variance))
    }
}

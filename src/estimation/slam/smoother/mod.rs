//! The filter and the window, kept in step. Nobody else edits either.

mod active_set;
mod alignment;
mod calibration;
mod crossing;
mod earth;
mod heard;
mod initialisation;
mod loop_closure;
mod ranging;
mod recall;
mod relative;
mod schedule;
mod series;
mod solving;
mod survey;
mod suspicion;
mod views;

use std::collections::BTreeMap;
use std::ops::Range;

use nalgebra::{Matrix3, Matrix3x2, Vector3};

use self::active_set::ActiveSet;
pub(super) use self::alignment::FOUND_SIGMA_RAD;
use self::earth::Earth;
use self::loop_closure::LoopClosure;
pub(crate) use self::ranging::Innovation;
use self::ranging::LinkRecord;
pub(super) use self::solving::Progress;
use self::solving::Solver;
use crate::estimation::ekf::{Ekf, Navigator};
use crate::estimation::models::{
    Channel, Drive, Inflation, Motion, Noise, Observation, Origin, Priors, Reckoning, Sensor,
    USUAL_RIGHT,
};
use crate::estimation::search::Candidate;
use crate::estimation::state::{CoreExt, Key, Values};
use crate::estimation::window::{
    Keyframe, Placement, Reading, Shelf, Tie, Uncertainty, Weights, Window,
};
use crate::math::Spread;
use crate::math::Term;
use crate::math::loss::DECISIVE_COST;
use crate::types::config::{Config, ConfigError};
use crate::types::estimator::{OdometryStep, Outcome, Refusal, Setup};
use crate::types::integrity::Suspect;
use crate::types::measurement::Imu;

const MEASURED_KEYFRAME_S: f64 = 1.0;
const COASTING_KEYFRAME_S: f64 = 0.5;
/// Within this, the multipath hardly changes.
const ONE_PLACE_M: f64 = 0.75;
/// A vehicle that has stayed at one place for this long is at rest.
const REST_S: f64 = 30.0;
/// Multiplications for one measurement, beside the filter's update.
const STEP_WORK: usize = 4000;
/// An IMU's readings are only summed for this long, since the filter gains nothing from smaller steps.
const SUMMED_S: f64 = 0.025;
const FIRST_KEYFRAME_S: f64 = 0.1;
/// A link's ranges within this time are stored as their mean.
const AVERAGING_S: f64 = 0.3;
/// A reading takes the odometry's velocity smoothed over this time. Its noise would otherwise pass for
/// motion that reveals the latency, which would come out too small and too sure.
const READING_VELOCITY_S: f64 = 0.3;
/// It takes that from this much later, when half of the steps in it lie on each side. From earlier steps
/// alone, it would share their noise, which would pass for a latency.
const VELOCITY_LAG_S: f64 = READING_VELOCITY_S * std::f64::consts::LN_2;

#[derive(Clone)]
pub(super) struct Smoother {
    navigator: Navigator,
    window: Window,
    weights: Weights,
    solver: Solver,
    active_set: ActiveSet,
    loop_closure: LoopClosure,
    earth: Earth,

    /// The priors' means.
    nominal: Values,
    /// The nodes whose places are estimated.
    beacons: Vec<usize>,
    links: BTreeMap<Observation, LinkRecord>,
    channels: BTreeMap<Origin, Channel>,
    models_bursts: bool,
    slow_errors: usize,
    /// The moments to give smoothed poses for, and how many a second. Kept only for smoothing.
    trail: Option<(Shelf<Reckoning>, f64)>,
    /// The odometry's, along its own axes.
    smoothed_velocity_m_s: Vector3<f64>,
    /// Of the keyframe at which the heading and the side were last examined.
    examined_s: f64,
    /// When the vehicle came to its present place, and where that is.
    stay: (f64, Vector3<f64>),
    /// When the ranges last gave a first map.
    pub founded_s: Option<f64>,
    /// An odometry or an IMU has carried the vehicle in this map, and so has told left from right.
    pub is_handed: bool,
    /// The IMU has told left from right in a first map, but not yet on which side of `open_plane` it lies.
    pub may_be_upside_down: bool,
    /// The flight's plane, while a first map's beacons may all be on the other side of it.
    pub open_plane: Option<Spread>,
    /// The tags do not stand in one line, so they too tell left from right.
    has_handed_tags: bool,
    is_frame_free: bool,
    /// While coasting. See `calibration`.
    trade_slopes: Option<[Matrix3x2<f64>; 3]>,
    /// Multiplications so far, with those of the searches, so that the bank can share out its time.
    pub work_done: usize,
    /// A Jacobian row, kept to save an allocation for each measurement.
    row: Vec<Term>,
}

/// How a search's result is to replace the vehicle's state.
#[derive(Clone)]
pub(super) struct Relocation {
    pub candidate: Candidate,
    /// The path is laid again from here on.
    pub since_s: f64,
    /// Readings from here until `since_s` were taken at unknown places.
    pub trusted_until_s: f64,
    pub inflation: Inflation,
    pub heading: Heading,
    /// There was no pose before, so the path so far is only a placeholder.
    pub is_first: bool,
}

/// What a relocation does to the heading.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Heading {
    Kept,
    Found,
    Unknown,
}

impl Smoother {
    pub(super) fn new(setup: &Setup, noise: Noise, keeps_all: bool) -> Result<Self, ConfigError> {
        let config: &Config = setup.config;
        let mut navigator = Navigator::new(setup, Priors::watchful(setup), setup.is_frame_free());
        navigator.noise = noise;
        let nominal = navigator.ekf.values.clone();
        let mut weights = Weights::default();
        for (node, _) in setup.known_m() {
            let is_anchor = setup.nodes[node].anchor_m.is_some();
            weights.set_placement(
                node,
                Some(Placement { is_settled: true, is_anchor, ..Placement::default() }),
            );
        }
        let mut active_set = ActiveSet::default();
        let past = recall::recall(&mut navigator, &mut active_set, setup).ok_or_else(|| {
            ConfigError::bad_value("map.load", "its covariances are not positive")
        })?;
        let first = Keyframe {
            at: *navigator.at(),
            core: navigator.ekf.values.core,
            uncertainty: uncertainty(&navigator),
            drive: navigator.drive(),
            inflation: Inflation::default(),
            next_reading: 0,
        };
        navigator.ensure([Key::RangeScale, Key::RangeOffset, Key::WarmUp]);
        Ok(Self {
            window: Window::new(first, navigator.ekf.values.clone(), past, keeps_all),
            solver: Solver::new(setup.start.time_s, config.guards.relinearise),
            beacons: setup.map.iter().map(|(node, _)| node.index).collect(),
            trail: keeps_all.then(|| (Shelf::new(), config.timing.frequency_hz)),
            active_set,
            loop_closure: LoopClosure::default(),
            links: BTreeMap::new(),
            channels: BTreeMap::new(),
            models_bursts: config.guards.recover,
            slow_errors: 0,
            earth: Earth::new(setup),
            work_done: 0,
            row: Vec::new(),
            smoothed_velocity_m_s: Vector3::zeros(),
            examined_s: setup.start.time_s,
            stay: (setup.start.time_s, nominal.get(Key::Position)),
            founded_s: None,
            is_handed: false,
            may_be_upside_down: false,
            open_plane: None,
            trade_slopes: None,
            has_handed_tags: crate::estimation::search::tell_handedness(setup.tags_m),
            is_frame_free: setup.is_frame_free(),
            navigator,
            weights,
            nominal,
        })
    }

    /// Whether the filter may hold only some of the nodes.
    pub(super) fn is_wide(&self) -> bool {
        self.active_set.is_wide
    }

    pub(super) fn keeps_all(&self) -> bool {
        self.trail.is_some()
    }

    #[cfg(test)]
    pub(super) fn past_len(&self) -> usize {
        self.window.past.len()
    }

    pub(super) fn lighten(&mut self) {
        self.window.lighten();
    }

    pub(super) fn navigator(&self) -> &Navigator {
        &self.navigator
    }

    pub(super) fn ekf(&self) -> &Ekf {
        &self.navigator.ekf
    }

    pub(super) fn noise(&self) -> &Noise {
        &self.navigator.noise
    }

    pub(super) fn now_s(&self) -> f64 {
        self.navigator.now_s()
    }

    pub(super) fn heading(&self) -> Option<(f64, f64)> {
        let heading = self.ekf().estimated(Key::Heading, 0.0)?;
        self.navigator.knows_heading().then_some((heading.value, heading.sigma.powi(2)))
    }

    /// Brings the filter and the window to a measurement's time.
    pub(super) fn advance(&mut self, time_s: f64) -> Outcome {
        // A solve can end only at a measurement that the filter has caught up with.
        let may_lag = self.navigator.drive().uses_imu() && !self.is_solving();
        self.advance_within(time_s, if may_lag { SUMMED_S } else { 0.0 })
    }

    pub(super) fn imu(&mut self, reading: &Imu) -> Outcome {
        self.advance_within(reading.time_s, SUMMED_S)?;
        self.navigator.imu(reading);
        Ok(())
    }

    fn advance_within(&mut self, time_s: f64, lag_s: f64) -> Outcome {
        if self.navigator.awaits_odometry(time_s) {
            return Err(Refusal::Unusable);
        }
        self.navigator.may_align = !self.awaits_handedness();
        self.change_drive(self.navigator.drive_until(time_s));
        self.navigator.advance_within(time_s, lag_s);
        self.keep_path();
        self.work_done += STEP_WORK + self.ekf().layout.len().pow(2) / 2;
        Ok(())
    }

    pub(super) fn odometry(&mut self, step: &OdometryStep) {
        let (before, drive) = (*self.navigator.at(), self.navigator.drive_through(step));
        self.change_drive(drive);
        if self.navigator.may_fuse() && self.navigator.prepare(Drive::Inertial) {
            self.abandon_solve();
        }
        self.navigator.odometry(step);
        let after = *self.navigator.at();
        if drive == Drive::Odometry {
            // The readings since the last step were placed by its velocity. This one says better.
            let duration_s = after.time_s - before.time_s;
            let surprise_m =
                after.odometer_m - before.odometer_m - before.velocity_m_s * duration_s;
            let share = 1.0 - (-duration_s / READING_VELOCITY_S).exp();
            let velocity_m_s = &mut self.smoothed_velocity_m_s;
            if duration_s > 0.0 {
                *velocity_m_s = velocity_m_s
                    .lerp(&((after.odometer_m - before.odometer_m) / duration_s), share);
            }
            let (window, lag_s) = (&mut self.window, before.time_s - VELOCITY_LAG_S);
            window.edit_readings(
                window.open_numbers(),
                |it| it.at.time_s > before.time_s,
                |reading| {
                    let share = ((reading.at.time_s - before.time_s) / duration_s).min(1.0);
                    reading.at.odometer_m += surprise_m * share;
                },
            );
            window.edit_readings(
                window.numbers_since(lag_s),
                |it| it.at.time_s >= lag_s,
                |reading| {
                    reading.at.velocity_m_s = *velocity_m_s;
                },
            );
        } else {
            self.smoothed_velocity_m_s = after.velocity_m_s;
        }
        self.change_drive(self.navigator.drive());
        self.keep_path();
    }

    /// Each interval has one drive.
    fn change_drive(&mut self, drive: Drive) {
        if drive != self.window.open_drive {
            let (last, at) = (self.window.last_keyframe(), self.navigator.at());
            if at.time_s > last.at.time_s || at.odometer_m != last.at.odometer_m {
                self.add_keyframe(Inflation::default());
            }
            self.window.open_drive = drive;
            if self.navigator.prepare(drive) {
                self.abandon_solve();
            }
        }
    }

    fn add_keyframe(&mut self, inflation: Inflation) {
        let ekf = &self.navigator.ekf;
        self.window.add_keyframe(
            *self.navigator.at(),
            ekf.values.core,
            uncertainty(&self.navigator),
            inflation,
        );
    }

    /// How long the open interval is.
    fn open_s(&self) -> f64 {
        self.navigator.at().time_s - self.window.last_keyframe().at.time_s
    }

    fn keep_path(&mut self) {
        self.is_handed |= self.navigator.drive().has_attitude();
        let spacing_s = if self.navigator.drive().has_attitude() {
            MEASURED_KEYFRAME_S
        } else {
            COASTING_KEYFRAME_S
        };
        // The start may define the map frame, which is then only as good as the path right after it.
        if self.open_s() >= spacing_s.min(FIRST_KEYFRAME_S + self.window.span_s() / 2.0) {
            self.add_keyframe(Inflation::default());
            self.drop_stale_multipath();
            self.note_trades();
            let place_m = self.ekf().values.get(Key::Position);
            if (place_m - self.stay.1).norm() > ONE_PLACE_M {
                self.stay = (self.now_s(), place_m);
            }
        }
        if let Some((trail, rate_hz)) = &mut self.trail {
            let (now, tick) =
                (self.navigator.reckoning(), |it: &Reckoning| (it.time_s * *rate_hz).floor());
            if trail
                .get(trail.numbers().end.wrapping_sub(1))
                .is_none_or(|last| tick(&now) > tick(last))
            {
                trail.push(now);
            }
        }
    }

    /// Puts a beacon at a place. The next solve brings it into the filter.
    pub(super) fn place(
        &mut self,
        node: usize,
        place_m: Vector3<f64>,
        placement: Placement,
        since_s: f64,
        distortion_m2: f64,
    ) {
        self.unplace(node);
        // It may have a record for its offset alone.
        self.active_set.set_record(node, None);
        self.beacons.push(node);
        self.window.values.set(Key::Node(node), place_m);
        self.weights.set_placement(node, Some(placement));
        for numbers in self.window.numbers_of(node) {
            let is_picked = |it: &Reading| it.involves(node);
            self.window.edit_readings(numbers.clone(), is_picked, |it| {
                it.is_struck = it.at.time_s < since_s
            });
            self.judge_afresh(
                numbers,
                |it| it.at.time_s >= since_s && is_picked(it),
                distortion_m2,
            );
        }
        if since_s > f64::MIN {
            self.window.forget_pairs(node);
        }
        self.window.spoil_submaps(Some(node));
        self.solve_soon();
    }

    /// Forgets where a beacon is. Its readings stay, for another search.
    pub(super) fn unplace(&mut self, node: usize) {
        if self.weights.placement(node).is_some() {
            self.abandon_solve();
            self.beacons.retain(|other| *other != node);
            self.navigator.priors.release_anchor(node);
            self.weights.set_placement(node, None);
            self.weights.ties.retain(|tie| !tie.nodes.contains(&node));
            self.window.forget(Key::Node(node));
            self.window.spoil_submaps(Some(node));
            self.active_set.set_record(node, None);
            self.loop_closure.forget(node);
            self.channels.remove(&Origin::Link(node));
            self.navigator.ekf.remove(Key::Node(node));
        }
    }

    /// Takes a placed beacon's new alternatives.
    pub(super) fn update_placement(&mut self, node: usize, placement: Placement) {
        if self.weights.placement(node).is_some_and(|old| placement.is_settled && !old.is_settled) {
            self.window.spoil_submaps(Some(node));
            self.solve_soon();
        }
        self.weights.set_placement(node, Some(placement));
    }

    /// Leaves a node's ranges out from this time on.
    pub(super) fn strike(&mut self, node: usize, since_s: f64) {
        let is_picked = |it: &Reading| it.at.time_s >= since_s && it.involves(node);
        self.window
            .edit_readings(self.window.numbers_since(since_s), is_picked, |it| it.is_struck = true);
        self.window.spoil_submaps(Some(node));
    }

    pub(super) fn strike_altitudes(&mut self) {
        self.abandon_solve();
        let is_picked = |it: &Reading| it.observation == Observation::Altitude;
        self.window.edit_readings(self.window.numbers(), is_picked, |it| it.is_struck = true);
        if self.has_handed_first_map() {
            let path_m = self.window.keyframes().iter().map(|it| it.core.vector(Key::Position));
            (self.may_be_upside_down, self.open_plane) = (true, Some(Spread::of(path_m, false)));
        }
        self.solve_soon();
    }

    /// Takes a known distance between two settled nodes, unless they contradict it.
    pub(super) fn tie(&mut self, tie: Tie) -> Outcome {
        tie.nodes.into_iter().for_each(|node| self.admit(node));
        let ekf = &mut self.navigator.ekf;
        let factor = crate::estimation::models::distance(&ekf.values, tie.nodes);
        ekf.fill_row(&factor.jacobian, &mut self.row);
        let noise_m2 =
            tie.variance_m2 + ekf.curvature_m2(tie.nodes.map(Key::Node), factor.ends_m[0]);
        let residual_m = tie.distance_m - factor.predicted_m;
        if residual_m.powi(2) >= DECISIVE_COST * (ekf.gaussian.variance_of(&self.row) + noise_m2) {
            return Err(Refusal::Outlier);
        }
        ekf.update(&self.row, residual_m, noise_m2);
        self.weights.ties.push(tie);
        Ok(())
    }

    /// Weighs readings by their residuals against a path or a place that is only roughly right.
    fn judge_afresh(
        &mut self,
        numbers: Range<usize>,
        is_picked: impl Fn(&Reading) -> bool,
        roughness_m2: f64,
    ) {
        let mut channels = BTreeMap::<Origin, Channel>::new();
        for number in numbers {
            let picked = self.window.reading(number).filter(|it| is_picked(it));
            let Some(reading) = picked.filter(|it| self.weights.can_use(it)) else { continue };
            let (core, drive, uncertainty) = self.window.state_at(&reading.at);
            let factor = reading.factor(&core, &self.window.values, drive);
            let variances =
                self.weights.variances((reading, &factor), self.noise(), &uncertainty.position_m2);
            let residual_m = reading.value_m - factor.predicted_m;
            let (observation, variance_m2) =
                (reading.observation, variances.total_m2() + roughness_m2);
            let prior = match self.models_bursts {
                true => {
                    observation.observe(&mut channels, reading.at.time_s, (residual_m, variance_m2))
                }
                false => USUAL_RIGHT,
            };
            self.window
                .set_trust(number, observation.likelihood(residual_m, variance_m2).weight(prior));
            self.window.edit_readings(
                number..number + 1,
                |it| it.prior < 0.1 || prior < USUAL_RIGHT,
                |it| it.prior = prior,
            );
        }
    }

    /// Opens the filter's gate, where the vehicle has strayed further than its model allows.
    pub(super) fn loosen(&mut self, inflation: Inflation) {
        self.add_keyframe(Inflation::default());
        let ekf = &mut self.navigator.ekf;
        ekf.widen(Key::Position, &(Matrix3::identity() * inflation.position_m2));
        ekf.widen(Key::Heading, &(Matrix3::identity() * inflation.heading_rad2));
        ekf.widen(Key::AltimeterBias, &(Matrix3::identity() * inflation.altimeter_m2));
        self.channels.clear();
        self.add_keyframe(inflation);
    }

    pub(super) fn relocate(&mut self, relocation: &Relocation) {
        let Relocation { ref candidate, since_s, trusted_until_s, inflation, heading, is_first } =
            *relocation;
        self.abandon_solve();
        self.loop_closure.pull = None;
        self.channels.clear();
        self.add_keyframe(Inflation::default());
        let (now, navigator) = (self.navigator.reckoning(), &mut self.navigator);
        let block = |key: Key| {
            let len = key.len(3);
            Matrix3::from_fn(|row, column| match row.max(column) < len {
                true => candidate.covariance[(key.at() + row, key.at() + column)],
                false => 0.0,
            })
        };
        let mut found = navigator.ekf.values.clone();
        found.core = candidate.point;
        for key in
            Key::MOVING.into_iter().filter(|key| heading == Heading::Found || *key != Key::Heading)
        {
            // The clues share errors that the fit takes for independent.
            navigator.ekf.reset(key, found.get(key), &(4.0 * block(key)));
        }
        // On a wide site the search has left out the error that the nodes in the active set share.
        navigator.ekf.widen(Key::Position, &self.active_set.latest_m2());
        if inflation.heading_rad2 > 0.0 {
            navigator.ekf.fix_frame();
        }
        match heading {
            Heading::Kept => {}
            Heading::Found => navigator.follow_odometry(),
            Heading::Unknown => navigator.forget_heading(),
        }
        navigator.coast();
        let (mut core, mut shaped_by) = (navigator.ekf.values.core, navigator.drive());
        let mut drive = shaped_by;
        // The odometry gave the search its path, and holds that together with no heading too.
        if navigator.seeks_heading() && navigator.may_align {
            (shaped_by, drive) = (Drive::Odometry, Drive::Aligning(Sensor::Odometry));
            core[Key::Heading.at()] = found.core.scalar(Key::Heading);
            navigator.ekf.values.core[Key::Heading.at()] = core.scalar(Key::Heading);
            navigator.prepare(drive);
        }
        let uncertainty = uncertainty(navigator);
        if is_first {
            self.window.keyframes_mut().for_each(|keyframe| {
                keyframe.core.set_vector(Key::Position, core.vector(Key::Position))
            });
        }
        self.window.relay(since_s, inflation, |keyframe| {
            let core = Motion::between(shaped_by, &now, &keyframe.at).transition(&core).next;
            *keyframe = Keyframe { core, drive, uncertainty, ..*keyframe };
        });
        self.window.open_drive = drive;
        let is_misplaced = |it: &Reading| {
            (trusted_until_s..since_s).contains(&it.at.time_s) && !it.is_between_nodes()
        };
        self.window.edit_readings(self.window.numbers_since(trusted_until_s), is_misplaced, |it| {
            it.is_struck = true
        });
        self.window.reopen_submaps(trusted_until_s);
        let oldest = Motion::between(drive, &now, &Reckoning { time_s: since_s, ..now });
        let drift_m2 = oldest.disturbance(&core, self.noise()).position_m2().max();
        let roughness_m2 = drift_m2 + uncertainty.position_m2.trace();
        self.judge_afresh(
            self.window.numbers_since(since_s),
            |it| it.at.time_s >= since_s,
            roughness_m2,
        );
        // Only a solve knows what the new pose shares with the calibration.
        self.solver.insist(f64::MAX);
        self.solve_now();
    }

    pub(super) fn take_disagreement_cost(&mut self) -> f64 {
        std::mem::take(&mut self.navigator.disagreement_cost)
    }

    pub(super) fn leave_out(&mut self, input: Suspect) {
        match input {
            Suspect::Odometry => self.navigator.silence_odometry(),
            Suspect::Imu => self.navigator.silence_imu(),
            Suspect::Gnss => {
                self.channels.retain(|origin, _| !matches!(origin, Origin::Receiver(_)))
            }
            _ => _ = self.channels.remove(&Origin::Altimeter),
        }
        self.change_drive(self.navigator.drive());
    }

    /// The next altitude sets a new datum.
    pub(super) fn rebase_altimeter(&mut self) {
        self.navigator.forget_altitude_datum();
        self.loosen(Inflation { altimeter_m2: 1.0, ..Inflation::default() });
    }

    pub(super) fn travel_since_m(&self, time_s: f64) -> f64 {
        self.speed_m_s() * (self.now_s() - time_s)
    }

    /// Over the last two intervals, which is long enough for the noise to matter little.
    fn speed_m_s(&self) -> f64 {
        let keyframes = self.window.keyframes();
        let (later, earlier) =
            (self.window.last_keyframe(), &keyframes[keyframes.len().saturating_sub(3)]);
        let moved_m = later.core.vector(Key::Position) - earlier.core.vector(Key::Position);
        let moved_m = if later.drive == Drive::Odometry && earlier.drive == Drive::Odometry {
            later.at.odometer_m - earlier.at.odometer_m
        } else {
            moved_m
        };
        let speed_m_s =
            moved_m.norm() / (later.at.time_s - earlier.at.time_s).max(FIRST_KEYFRAME_S);
        // At rest, all of that is noise.
        speed_m_s.min(2.0 * ONE_PLACE_M / (self.stayed_s() - REST_S).max(0.0))
    }

    fn stayed_s(&self) -> f64 {
        self.now_s() - self.stay.0
    }
}

fn uncertainty(navigator: &Navigator) -> Uncertainty {
    let ekf = &navigator.ekf;
    Uncertainty {
        position_m2: ekf.covariance(Key::Position),
        velocity_m2_s2: ekf.covariance(Key::Velocity),
        heading_rad2: navigator.heading().1,
    }
}

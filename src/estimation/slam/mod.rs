//! The default method. See `docs/method.md`.
//!
//! `Smoother` holds the filter and the window, `Map` each node's life, `Localiser` what is open about
//! the pose, `MapInitialiser` the search for a first map, and `Learner` what the residuals say of the noise.

mod frame;
mod learner;
mod localiser;
mod map;
mod map_initialiser;
mod motion_fit;
mod output;
mod shadowing;
mod smoother;
mod standing;
#[cfg(test)]
mod tests;

use nalgebra::Matrix3;

use frame::Frame;
use learner::Learner;
use localiser::Localiser;
pub(crate) use localiser::{Question, Seed, sigmas2_apart};
use map::Map;
use map_initialiser::MapInitialiser;
use motion_fit::MotionEpoch;
pub(crate) use motion_fit::MotionFit;
pub(crate) use smoother::Innovation;
use smoother::{Progress, Smoother};

use crate::estimation::state::Key;
use crate::types::config::ConfigError;
use crate::types::earth::EnuFrame;
use crate::types::estimate::{Beacon, Calibration, Pose};
use crate::types::estimator::{
    Coordinate, Estimator, OdometryStep, Outcome, Ranging, Refusal, Setup,
};
use crate::types::measurement::{Altitude, Imu};
use crate::types::memory::Memory;
use crate::types::notice::{Events, Notice};

/// Multiplications in one update of a mixture, for each square metre of its range.
const MIXTURE_WORK_PER_M2: f64 = 50.0;

#[derive(Clone)]
pub(crate) struct Slam {
    smoother: Smoother,
    map: Map,
    localiser: Localiser,
    map_initialiser: MapInitialiser,
    learner: Learner,
    frame: Frame,
    events: Events,
    /// Of the latest reading, if it had a prediction.
    innovation: Option<Innovation>,
    epoch: MotionEpoch,
    /// Without anchors: the position's covariance as seen from the map, and the whole, at the last keyframe.
    relative_m2: Option<[Matrix3<f64>; 2]>,
}

impl Slam {
    pub(crate) fn new(setup: &Setup, keeps_all: bool) -> Result<Self, ConfigError> {
        let learner = Learner::new(setup);
        let smoother = Smoother::new(setup, learner.first_noise(), keeps_all)?;
        Ok(Self {
            epoch: MotionEpoch::new(&smoother),
            relative_m2: None,
            smoother,
            map: Map::new(setup),
            localiser: Localiser::new(setup),
            map_initialiser: MapInitialiser::new(setup),
            learner,
            frame: Frame::new(setup),
            events: Events::new(),
            innovation: None,
        })
    }

    /// The algorithm, for one range.
    fn step(&mut self, ranging: &Ranging) -> Outcome {
        self.smoother.advance(ranging.time_s)?;
        self.map.meet(ranging);
        for node in ranging
            .reference
            .into_iter()
            .chain([ranging.to])
            .filter(|it| self.map.is_given(it.index))
        {
            self.localiser.hear(node.index, &self.smoother);
        }

        // A range to a placed node corrects the filter, unless that node is in doubt.
        let mut reading = self.smoother.range_reading(ranging);
        self.innovation = self
            .has_pose()
            .then(|| self.smoother.compare(reading, self.localiser.is_sure()))
            .flatten();
        let Self { smoother, map, localiser, map_initialiser, events, innovation, .. } = self;
        // While there is only a first map, it is likelier to be wrong than the pose.
        let is_trusted = |it: &Innovation| {
            it.observation.tag().is_some()
                && !(localiser.is_sure() && map_initialiser.is_needed(smoother, map))
        };
        if let Some(innovation) = innovation.filter(is_trusted) {
            localiser.watch(&innovation, (smoother, map), events);
        }
        reading.is_struck =
            map.judge(ranging, localiser.blames_vehicle(smoother), smoother, events);
        let outcome = if reading.is_struck { Err(Refusal::Outlier) } else { self.correct() };

        // Every range is stored, for the searches and for the next solve.
        let stored = self.smoother.store(reading, self.innovation.as_ref());
        self.map.sight(ranging, stored, self.localiser.is_sure(), &self.smoother);
        if stored.is_some() && !self.map.is_trusted(ranging.to.index) {
            self.smoother.work_done +=
                (MIXTURE_WORK_PER_M2 * ranging.range_m.min(100.0).powi(2)) as usize;
        }
        if self.smoother.is_whole() && self.localiser.is_sure() {
            self.extend_map(ranging);
        }
        self.solve_a_little();
        if self.has_pose() { outcome } else { Err(Refusal::BeforeStart) }
    }

    fn correct(&mut self) -> Outcome {
        let Some(innovation) = &self.innovation else { return Ok(()) };
        let before = self.smoother.ekf().values.core;
        let outcome = self.smoother.correct(innovation);
        self.epoch
            .note_correction(&(self.smoother.ekf().values.core - before), self.smoother.now_s());
        outcome
    }

    fn extend_map(&mut self, ranging: &Ranging) {
        let Self { smoother, map, map_initialiser, frame, events, .. } = self;
        map_initialiser.work((smoother, map, frame), events);
        map_initialiser.named_places(map).inspect(|places_m| frame.follow_initialised(*places_m));
        smoother.seek_loop_closure();
        if smoother.may_change_map() {
            map.examine_if_due(ranging, smoother, events);
        }
        self.follow_keyframe();
    }

    /// What is done once for each keyframe.
    fn follow_keyframe(&mut self) {
        let Self { smoother, map, localiser, .. } = self;
        if smoother.has_new_keyframe() {
            if self.frame.is_free() {
                localiser.follow_map(smoother, map);
            }
            localiser.watch_side(smoother);
            map.watch_site();

            smoother.seek_heading();
            if map.verified().next().is_none() {
                smoother.resume_odometry();
            }
            self.note_relative_covariance();
        }
    }

    fn note_relative_covariance(&mut self) {
        let whole_m2 = self.smoother.ekf().covariance(Key::Position);
        let relative_m2 =
            self.frame.is_held().then(|| self.smoother.relative_to_map_m2()).flatten();
        let relative_m2 = relative_m2.filter(|it| it.m11 + it.m22 < whole_m2.m11 + whole_m2.m22);
        self.relative_m2 = relative_m2.map(|it| [it, whole_m2]);
    }

    pub(crate) fn has_pose(&self) -> bool {
        self.localiser.has_pose()
    }

    fn solve_a_little(&mut self) {
        if self.localiser.has_pose() {
            let progress = self.smoother.work(&mut self.events);
            self.follow(progress);
        }
    }

    fn follow(&mut self, progress: Progress) {
        let Self { smoother, frame, map, .. } = self;
        frame.creep(smoother.now_s());
        if let Some(before) = progress.replaced {
            match smoother.is_wide() {
                true => frame.release(),
                false => frame.hold_beacons(&before, smoother.ekf(), map.frame_holders(smoother)),
            }
            smoother.pin(map.frame_nodes().into_iter().flatten());
            if let [Some(origin), Some(x_axis), _] = map.frame_nodes()
                && map.is_trusted(origin)
                && map.is_trusted(x_axis)
            {
                frame.follow_named([origin, x_axis].map(Key::Node), smoother.ekf());
            }
        }
        progress.path_undoing.inspect(|undoing| frame.hold_path(undoing));
        if let Some(review) = progress.review {
            // Beacons that may all be on the wrong side would put the blame on the odometry's height.
            let knows_heights = !self.frame.is_free()
                || self.map.verified().next().is_some()
                || review.has_heights();
            let (noise, has_changed) =
                self.learner.learn(&review, self.smoother.noise(), knows_heights);
            self.smoother.set_noise(noise, has_changed);
            self.smoother.reconsider_priors();
            self.map.reconsider();
        }
    }

    /// For a copy that may never be used: frees what can be made again.
    pub(crate) fn lighten(&mut self) {
        self.smoother.lighten();
    }

    /// The heading and its variance, once it is known.
    pub(crate) fn heading(&self) -> Option<(f64, f64)> {
        self.smoother.heading().filter(|_| self.localiser.has_pose())
    }
}

impl Estimator for Slam {
    fn odometry(&mut self, step: &OdometryStep) {
        self.smoother.odometry(step);
        self.solve_a_little();
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        if !self.localiser.has_pose() {
            return Err(Refusal::BeforeStart);
        }
        self.smoother.advance(altitude.time_s)?;
        let reading = self.smoother.altitude_reading(altitude.altitude_m);
        self.innovation = self.smoother.compare(reading, self.localiser.is_sure());
        let outcome = self.correct();
        self.smoother.store(reading, self.innovation.as_ref());
        self.solve_a_little();
        outcome
    }

    fn uses_differences_and_fixes(&self) -> bool {
        true
    }

    fn coordinate(&mut self, coordinate: &Coordinate) -> Outcome {
        self.smoother.advance(coordinate.time_s)?;
        // A path that may be a mirror image has no place on the Earth.
        self.smoother
            .seek_earth(self.is_settled() && (self.has_handed_motion() || !self.frame.is_free()));
        let reading = self.smoother.coordinate_reading(coordinate);
        let innovation = self.has_pose().then(|| self.smoother.compare(reading, true)).flatten();
        self.innovation = innovation.filter(|_| self.smoother.uses_fixes());
        let outcome = self.correct();
        self.smoother.store(reading, innovation.as_ref());
        if self.innovation.is_some() && self.smoother.is_whole() && self.localiser.is_sure() {
            self.follow_keyframe();
        }
        self.solve_a_little();
        if innovation.is_some_and(|it| it.right <= 0.5) { Err(Refusal::Outlier) } else { outcome }
    }

    fn enu_frame(&self) -> Option<EnuFrame> {
        let (origin_m, turn_rad) = self.frame.published_in_filter();
        Some(self.smoother.enu_frame()?.moved(origin_m, turn_rad))
    }

    fn uses_imu(&self) -> bool {
        true
    }

    fn imu(&mut self, reading: &Imu) -> Outcome {
        self.smoother.imu(reading)
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        self.step(ranging)
    }

    fn pose(&self) -> Option<Pose> {
        self.localiser.has_pose().then(|| self.live_pose())
    }

    fn beacons(&self) -> Vec<Beacon> {
        self.published_beacons().map(|(_, beacon)| beacon).collect()
    }

    fn calibration(&self) -> Calibration {
        self.full_calibration()
    }

    fn memory(&self) -> Memory {
        self.full_memory()
    }

    fn notices(&self) -> Vec<Notice> {
        self.all_notices()
    }

    fn events(&self) -> Events {
        self.events.clone()
    }

    fn smooth(&mut self) -> Option<()> {
        self.pose()?;
        self.smoother.allow_manoeuvres();
        if let Some(plane) = self.localiser.plane.filter(|it| it.is_nearly_flat()) {
            self.solve_to_the_end();
            self.smoother.straighten_crossings(&plane);
        }
        // A first map, and then any better one that it leads to.
        for _ in 0..3 {
            self.solve_to_the_end();
            let Self { smoother, map, map_initialiser, frame, events, .. } = self;
            if !map_initialiser.work_at_once((smoother, map, frame), events) {
                break;
            }
        }
        // The corrected path may settle beacons that the filter's could not.
        for _ in 0..2 {
            self.solve_to_the_end();
            if self.localiser.is_sure() {
                self.map.examine_all(&mut self.smoother, &mut self.events);
            }
        }
        self.solve_to_the_end();
        self.frame.creep(f64::MAX);
        self.smoother.keeps_all().then_some(())
    }

    fn smoothed_poses(&self) -> Box<dyn Iterator<Item = Pose> + '_> {
        Box::new(self.published_path())
    }
}

impl Slam {
    fn solve_to_the_end(&mut self) {
        const MAX_SOLVES: usize = 15;
        for half in 0..2 * MAX_SOLVES {
            let progress = self.smoother.work_at_once(&mut self.events);
            self.follow(progress);
            if half > 0 && !self.smoother.is_solving() && self.smoother.has_settled() {
                break;
            }
        }
    }
}

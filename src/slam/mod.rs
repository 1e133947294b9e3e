//! The default method. See `docs/method.md`.
//!
//! `Belief` holds the filter and the window, `Map` each node's life, `Localiser` whether the pose can
//! be trusted, `Founder` the search for a first map, and `Learner` what the residuals say of the noise.

mod belief;
mod founder;
mod frame;
mod learner;
mod localiser;
mod map;
mod output;
mod side;
mod standing;
#[cfg(test)]
mod tests;

use nalgebra::Vector3;

use belief::{Belief, Progress};
use founder::Founder;
use frame::Frame;
use learner::Learner;
use localiser::Localiser;
use map::Map;

use crate::config::ConfigError;
use crate::estimate::{Beacon, Calibration, Pose};
use crate::estimator::{Estimator, OdometryStep, Outcome, Ranging, Refusal, Setup};
use crate::measurement::{Altitude, Imu};
use crate::memory::Memory;
use crate::notice::{Events, Notice};
use crate::state::Key;

#[derive(Clone)]
pub(crate) struct Slam {
    belief: Belief,
    map: Map,
    localiser: Localiser,
    founder: Founder,
    learner: Learner,
    frame: Frame,
    events: Events,
    /// Of the latest reading from the vehicle, if it had a prediction.
    miss: Option<Miss>,
}

/// A reading against its prediction.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Miss {
    pub miss_m: f64,
    pub sigmas: f64,
    /// Of the miss, with all that is uncertain.
    pub variance_m2: f64,
    /// What it weighs by in a long sum.
    pub noise_m2: f64,
    /// The reading's slope by the position.
    pub direction: Vector3<f64>,
    pub is_blocked: bool,
}

impl Slam {
    pub(crate) fn new(setup: &Setup, keeps_all: bool) -> Result<Self, ConfigError> {
        let learner = Learner::new(setup);
        Ok(Self {
            belief: Belief::new(setup, learner.first_noise(), keeps_all)?,
            map: Map::new(setup),
            localiser: Localiser::new(setup),
            founder: Founder::new(setup),
            learner,
            frame: Frame::new(setup),
            events: Events::new(),
            miss: None,
        })
    }

    /// The algorithm, for one range.
    fn step(&mut self, ranging: &Ranging) -> Outcome {
        let Self { belief, map, localiser, founder, frame, events, .. } = self;
        belief.advance(ranging.time_s)?;
        map.meet(ranging);

        // A range to a placed node corrects the filter, unless that node is in doubt.
        let innovation =
            belief.compare(ranging, localiser.is_sure()).filter(|_| localiser.has_pose());
        if innovation.as_ref().is_some_and(|it| map.is_echo(ranging, it)) {
            return Err(Refusal::Outlier);
        }
        let is_blocked =
            map.judge(ranging, innovation.as_ref(), localiser.is_lost(), belief, events);
        let outcome = innovation.as_ref().map_or(Ok(()), |it| belief.correct(it, is_blocked));
        self.miss = innovation.as_ref().map(|it| it.miss(is_blocked));

        // Every range is stored, for the searches and for the next solve.
        let stored = belief.store_range(ranging, innovation.as_ref(), is_blocked);
        map.sight(ranging, stored, localiser.is_sure(), belief);

        if belief.is_whole() {
            localiser.update(innovation.as_ref(), belief, map, events);
            if localiser.is_sure() {
                founder.work(belief, map, events);
                founder.named_places(map).inspect(|places_m| frame.follow_sketched(*places_m));
                belief.seek_reunion();
                if belief.may_change_map() {
                    map.examine_if_due(ranging, belief, events);
                }
            }
            if localiser.has_pose()
                && !localiser.is_lost()
                && belief.has_new_knot()
                && !localiser.side.is_awaited(belief)
            {
                belief.seek_imu_heading();
            }
        }
        self.solve_a_little();
        if self.localiser.has_pose() { outcome } else { Err(Refusal::BeforeStart) }
    }

    fn solve_a_little(&mut self) {
        if self.localiser.has_pose() {
            let progress = self.belief.work(&mut self.events);
            self.follow(progress);
        }
    }

    fn follow(&mut self, progress: Progress) {
        let Self { belief, frame, map, .. } = self;
        frame.creep(belief.now_s());
        if let Some(before) = progress.replaced {
            match belief.is_wide() {
                true => frame.release(),
                false => frame.hold_beacons(&before, belief.ekf(), map.frame_holders()),
            }
            belief.pin(map.frame_nodes().into_iter().flatten());
            if let [Some(origin), Some(x_axis), _] = map.frame_nodes()
                && map.is_witness(origin)
                && map.is_witness(x_axis)
            {
                frame.follow_named([origin, x_axis].map(Key::Node), belief.ekf());
            }
        }
        progress.path_undoing.inspect(|undoing| frame.hold_path(undoing));
        if let Some(review) = progress.review {
            let (noise, has_changed) = self.learner.learn(&review, self.belief.noise());
            self.belief.set_noise(noise, has_changed);
            self.belief.reconsider_priors();
            self.map.reconsider();
        }
    }

    /// For a copy that may never be used: frees what can be made again.
    pub(crate) fn lighten(&mut self) {
        self.belief.lighten();
    }

    /// The heading and its variance, once it is known.
    pub(crate) fn heading(&self) -> Option<(f64, f64)> {
        self.belief.heading().filter(|_| self.localiser.has_pose())
    }
}

impl Estimator for Slam {
    fn odometry(&mut self, step: &OdometryStep) {
        self.belief.odometry(step);
        self.solve_a_little();
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        if !self.localiser.has_pose() {
            return Err(Refusal::BeforeStart);
        }
        self.belief.advance(altitude.time_s)?;
        let outcome = self.belief.altitude(altitude.altitude_m);
        self.miss = Some(self.belief.altitude_miss());
        self.solve_a_little();
        outcome
    }

    fn uses_imu(&self) -> bool {
        !self.belief.ekf().layout.is_grounded()
    }

    fn imu(&mut self, reading: &Imu) -> Outcome {
        self.belief.imu(reading)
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
        // A first map, and then each of the two flips that an IMU may ask for.
        for _ in 0..3 {
            self.solve_to_the_end();
            if !self.founder.work_at_once(&mut self.belief, &mut self.map, &mut self.events) {
                break;
            }
        }
        if self.belief.navigator().seeks_imu_heading() {
            self.solve_to_the_end();
            self.belief.seek_imu_heading();
        }
        // The corrected path may settle beacons that the filter's could not.
        for _ in 0..2 {
            self.solve_to_the_end();
            if self.localiser.is_sure() {
                self.map.examine_all(&mut self.belief, &mut self.events);
            }
        }
        self.solve_to_the_end();
        self.frame.creep(f64::MAX);
        self.belief.keeps_all().then_some(())
    }

    fn smoothed_poses(&self) -> Box<dyn Iterator<Item = Pose> + '_> {
        Box::new(self.published_path())
    }
}

impl Slam {
    fn solve_to_the_end(&mut self) {
        const MAX_SOLVES: usize = 15;
        for half in 0..2 * MAX_SOLVES {
            let progress = self.belief.work_at_once(&mut self.events);
            self.follow(progress);
            if half > 0 && !self.belief.is_solving() && self.belief.has_settled() {
                break;
            }
        }
    }
}

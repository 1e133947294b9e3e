//! One run of the method under some assumptions, and how well it has predicted each reading.

use super::assumptions::{Assumptions, height_cost, underground_cost};
use super::bounds::Bounds;
use super::journal::{Entry, Journal, Reading};
use super::misfit::Misfit;
use crate::estimation::models::{Drive, Origin};
use crate::estimation::slam::{MotionFit, Question, Seed, Slam};
use crate::estimation::window::Shelf;
use crate::types::config::ConfigError;
use crate::types::estimator::{Estimator, OdometryStep, Outcome, OwnedSetup, Refusal, Start};
use crate::types::integrity::Suspect;

/// An altimeter that lies may read anything within about six metres: twice the logarithm of that.
const LYING_ALTITUDE_COST: f64 = 3.5;
/// The same of a fix, within about twenty.
const LYING_COORDINATE_COST: f64 = 6.0;
/// An IMU that lies would seldom agree with the odometry for a whole epoch.
const LYING_IMU_COST: f64 = 1.5;
/// Errors of the models persist, so a slight advantage proves no more by lasting. Evidence therefore
/// fades over this many independent ranges. What a sensor adds is a fresh test in each epoch, so where
/// only one of two hypotheses uses it, the second number applies.
const EVIDENCE_RANGES: f64 = 40.0;
const EVIDENCE_EPOCHS: f64 = 30.0;

/// What one entry cost a hypothesis: twice the negative logarithm of its likelihood. Two hypotheses are
/// compared only on what both could predict.
#[derive(Clone, Debug, Default)]
struct Score {
    reading: Option<f32>,
    /// The reading is a range to a beacon whose place is still open.
    is_of_open_beacon: bool,
    /// Of the epoch that the entry has ended.
    motion: Option<Box<MotionFit>>,
    consistency: f32,
}

#[derive(Clone)]
pub(super) struct Hypothesis {
    pub slam: Slam,
    /// For smoothing: the same run, which keeps the whole flight.
    pub offline: Option<Box<Slam>>,
    pub assumptions: Assumptions,
    /// The entry from which `assumptions.excluded` holds, and what is left out until then.
    excluded_from: usize,
    left_out: Option<Suspect>,
    /// The odometry has been left out, and its next step follows on from none.
    has_lost_odometry: bool,
    /// Every anchor is well above zero, so the survey counts from the floor or from below it.
    knows_floor: bool,
    /// Of the deepest that it has surely been.
    underground_cost: f64,

    pub bounds: Bounds,
    pub misfit: Misfit,
    /// One for each entry from `first` on.
    scores: Shelf<Score>,
    first: usize,
    pub standing: Standing,
}

/// How a hypothesis stands beside the leader.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Standing {
    pub prior_cost: f64,
    /// What the entries from `compared_from` on have cost it more.
    pub evidence_cost: f64,
    pub compared_from: usize,
    /// The entry up to which the two were one.
    pub parted_at: usize,
    /// It assumes a fault that the leader does not.
    pub is_challenger: bool,
    pub spawned_s: f64,
    pub plausible_s: f64,
}

impl Standing {
    pub(super) fn cost(&self) -> f64 {
        self.prior_cost + self.evidence_cost
    }
}

impl Hypothesis {
    /// Before the entry with this number.
    pub(super) fn fresh(
        setup: &OwnedSetup,
        assumptions: Assumptions,
        (start, first): (Start, usize),
        smooths: bool,
    ) -> Result<Self, ConfigError> {
        let mut setup = setup.clone();
        assumptions.wiring.inspect(|it| it.mend_setup(&mut setup));
        let slam = |keeps_all| Slam::new(&setup.borrow(start), keeps_all);
        Ok(Self {
            slam: slam(false)?,
            offline: smooths.then(|| slam(true)).transpose()?.map(Box::new),
            assumptions,
            excluded_from: first,
            left_out: None,
            has_lost_odometry: false,
            underground_cost: 0.0,

            knows_floor: setup
                .nodes
                .iter()
                .filter_map(|it| Some(it.anchor_m?.z))
                .reduce(f64::min)
                .is_some_and(|it| it > 0.3),
            bounds: Bounds::new(start.time_s, setup.config.site.vehicle_axes()),
            misfit: Misfit::default(),
            scores: Shelf::new(),
            first,
            standing: Standing::default(),
        })
    }

    /// The number of the entry that it takes next.
    pub(super) fn next(&self) -> usize {
        self.first + self.scores.numbers().end
    }

    /// From this entry on it leaves this input out, and no other.
    pub(super) fn excluding(mut self, input: Option<Suspect>, from: usize) -> Self {
        (self.assumptions.excluded, self.excluded_from) = (input, from);
        self
    }

    /// For a fresh one, unless the settings rule large offsets out.
    pub(super) fn expecting_offsets(mut self) -> Option<Self> {
        self.each_run(Slam::expect_offsets).then_some(self)
    }

    pub(super) fn adopt(&mut self, seed: &Seed) {
        self.each_run(|slam| slam.adopt(seed));
        self.bounds.forget_errors();
        self.misfit.forgive();
        self.standing.prior_cost += seed.cost;
        self.underground_cost = 0.0;
        self.note_height();
    }

    fn note_height(&mut self) {
        let (position_m, covariance_m2) = self.slam.place();
        let cost = underground_cost(position_m.z + covariance_m2.m33.sqrt(), self.knows_floor);
        self.underground_cost = self.underground_cost.max(cost * f64::from(self.slam.has_pose()));
    }

    /// Returns what the live run does.
    fn each_run<T>(&mut self, act: impl Fn(&mut Slam) -> T) -> T {
        self.offline.as_deref_mut().map(&act);
        act(&mut self.slam)
    }

    /// Twice the negative logarithm of its weight, but for a constant that all share.
    pub(super) fn cost(&self) -> f64 {
        let height_m = self.slam.place().0.z;
        let of_side = match self.slam.plane() {
            Some(_) => height_cost(height_m) + self.underground_cost,
            None => height_cost(height_m.abs()),
        };
        self.standing.cost() + self.slam.noise_cost(self.assumptions.excluded) + of_side
    }

    /// How far a sensor has carried the pose off, if both the ranges and the altimeter say so. The ranges alone
    /// say the same in every strong burst.
    pub(super) fn carried_off_m(&self) -> Option<f64> {
        let is_confirmed =
            || self.slam.channels().any(|it| it.0 == Origin::Altimeter && it.1.is_biased());
        (self.slam.drive().is_measured() && is_confirmed())
            .then(|| self.bounds.evident_error_m())?
    }

    /// Whether the two are on opposite sides of the nodes' plane.
    pub(super) fn is_across_from(&self, other: &Self) -> bool {
        let [own_m, other_m] = [self, other].map(|it| it.slam.place().0);
        self.slam.plane().is_some_and(|it| it.height_m(own_m) * it.height_m(other_m) < 0.0)
    }

    /// Takes the next entry.
    pub(super) fn step(&mut self, journal: &Journal) -> Outcome {
        let (number, mut score) = (self.next(), Score::default());
        let entry = journal.entry(number);
        if number >= self.excluded_from && self.left_out != self.assumptions.excluded {
            self.change_exclusion();
        }
        let outcome = self.apply(entry, journal);
        let (share, time_s) = (f64::from(entry.share), entry.reading.time_s());
        if let Some(innovation) = self.slam.take_innovation(share) {
            let follows_altimeter =
                journal.is_heard(Suspect::Altimeter) && self.left_out != Some(Suspect::Altimeter);
            self.bounds.climb_m_s = self.slam.coasting_climb_m_s() * f64::from(follows_altimeter);
            self.bounds.update(time_s, (&innovation, share), journal.site_scale());
            score.reading = Some((share * innovation.cost) as f32);
            score.is_of_open_beacon =
                innovation.observation.heard().any(|it| self.slam.is_open_beacon(it));
        } else if outcome == Err(Refusal::Suspected) {
            score.reading = match entry.reading {
                Reading::Altitude(_) => Some((share * LYING_ALTITUDE_COST) as f32),
                Reading::Coordinate(_) => Some((share * LYING_COORDINATE_COST) as f32),
                _ => None,
            };
        }
        // Once a map predicts the ranges by the odometry, they test it better.
        let is_untested = self.left_out != Some(Suspect::Odometry)
            && (self.slam.drive() != Drive::Odometry || self.slam.is_unranged());
        if is_untested {
            score.consistency = entry.share * entry.consistency_cost;
        }
        if self.slam.doubt() == Some(Question::Jump) {
            self.misfit.note_jump();
        }
        if entry.ends_epoch {
            self.note_height();
            let motion = self.slam.take_motion_fit();
            let is_too_noisy = self.slam.noise_cost(self.left_out) > 0.0
                || self.slam.is_site_bent(journal.site_scale());
            let disagreement_cost = self.slam.take_disagreement_cost();
            let lacks_imu =
                self.left_out == Some(Suspect::Imu) && self.slam.drive().uses_odometry();
            score.consistency += (disagreement_cost + LYING_IMU_COST * f64::from(lacks_imu)) as f32;

            let is_inconsistent = (entry.is_inconsistent && is_untested) || disagreement_cost > 0.0;
            // Coasting is pulled at every turn, and no sensor is to blame for that.
            let pulled = motion.filter(|_| self.slam.drive().is_measured());
            let sigmas2 =
                pulled.map_or(0.0, |it| it.sigmas2.max(self.bounds.separation_sigmas2() / 2.0));
            self.misfit.note_epoch(time_s, (&self.slam, sigmas2), (is_inconsistent, is_too_noisy));
            if self.misfit.is_contradicted() {
                self.each_run(Slam::allow_yaw_rate_bias);
            }
            score.motion = motion.map(Box::new);
            let oldest = journal.numbers().start.saturating_sub(self.first);
            self.scores.drop_before(oldest.min(self.scores.numbers().end));
        }
        self.scores.push(score);
        outcome
    }

    fn change_exclusion(&mut self) {
        match std::mem::replace(&mut self.left_out, self.assumptions.excluded) {
            Some(Suspect::Altimeter) => self.each_run(Slam::rebase_altimeter),
            Some(Suspect::Odometry) => self.has_lost_odometry = true,
            _ => {}
        }
        if let Some(input) = self.left_out {
            self.each_run(|slam| slam.leave_out(input));
        }
    }

    fn apply(&mut self, entry: &Entry, journal: &Journal) -> Outcome {
        if self.left_out == Some(entry.reading.input()) {
            return Err(Refusal::Suspected);
        }
        match &entry.reading {
            Reading::Range(range) => {
                let ranging = journal.ranging(range).ok_or(Refusal::Unusable)?;
                self.each_run(|slam| slam.range(&ranging))
            }
            Reading::Altitude(altitude) => self.each_run(|slam| slam.altitude(altitude)),
            Reading::Coordinate(coordinate) => self.each_run(|slam| slam.coordinate(coordinate)),
            Reading::Imu(reading) => {
                let reading = self.assumptions.wiring.map_or(*reading, |it| it.mend_imu(*reading));
                self.each_run(|slam| slam.imu(&reading))
            }
            Reading::Odometry(step) => {
                let mut step = self.assumptions.wiring.map_or(**step, |it| it.mend_step(step));
                if std::mem::take(&mut self.has_lost_odometry) {
                    step = OdometryStep {
                        duration_s: 0.0,
                        displacement_m: Default::default(),
                        unseen_displacement_m: Some(Default::default()),
                        ..step
                    };
                }
                self.each_run(|slam| slam.odometry(&step));
                Ok(())
            }
        }
    }

    fn score(&self, number: usize) -> Option<&Score> {
        self.scores.get(number.checked_sub(self.first)?)
    }

    /// Weighs the entry that it has taken last.
    pub(super) fn compare_with(&mut self, leader: &Self, journal: &Journal) {
        let number = self.next() - 1;
        let scores = self.score(number).cloned().zip(leader.score(number));
        let Some((own, theirs)) = scores.filter(|_| number >= self.standing.compared_from) else {
            return;
        };
        let more = |own: Option<f32>, theirs: Option<f32>| Some(f64::from(own? - theirs?));
        // Mirror images each place such a beacon to suit themselves, so only luck favours one.
        let is_luck = (own.is_of_open_beacon || theirs.is_of_open_beacon)
            && self.slam.plane().is_some()
            && !self.standing.is_challenger
            && self.assumptions == leader.assumptions;
        let entry = journal.entry(number);
        // Without anchors, an odometry that is turned over gives the mirror image of the same map.
        let is_luck = is_luck
            || (self.slam.is_frame_free()
                && self.assumptions.wiring != leader.assumptions.wiring
                && matches!(entry.reading, Reading::Range(_)));
        let reading = more(own.reading, theirs.reading).filter(|_| !is_luck);
        let faded = match self.assumptions.unused() == leader.assumptions.unused() {
            true => reading.map_or(0.0, |_| f64::from(entry.share) / EVIDENCE_RANGES),
            false => f64::from(entry.ends_epoch) / EVIDENCE_EPOCHS,
        };
        let motion = own.motion.as_deref().zip(theirs.motion.as_deref());
        // That a path is smoother is no proof against a survey.
        let is_motion_measured =
            self.slam.drive().is_measured() || self.assumptions.wiring == leader.assumptions.wiring;
        self.standing.evidence_cost += reading.unwrap_or(0.0)
            + motion.filter(|_| is_motion_measured).map_or(0.0, |it| it.0.cost_over(it.1))
            + f64::from(own.consistency - theirs.consistency)
            - faded * self.standing.evidence_cost;
    }
}

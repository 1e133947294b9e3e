//! The planar EKF of Génevé et al.: a beacon enters as the two intersections of two circles.

mod intersection;
mod pending;

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use self::pending::Pending;
use super::parts::{Feature, Joint, Method, Side, unsupported};
use crate::estimation::mixture::{Landmark, Likelihood, Scores};
use crate::types::config::{CompositeSettings, ConfigError};
use crate::types::estimate::{Beacon, Calibration, Pose};
use crate::types::estimator::{Estimator, OdometryStep, Outcome, Ranging, Refusal, Setup, Source};
use crate::types::measurement::{Altitude, NodeId};
use crate::types::notice::Notice;

/// The lighter of two hypotheses goes when their weights differ by 0.9.
const PRUNE_WEIGHT: f64 = 0.05;
/// Two hypotheses within this many sigmas of a range become one.
const MERGE_SIGMAS: f64 = 2.0;
/// A beacon that fails most of at least this many Mahalanobis tests is probably misplaced.
const TESTS_TO_JUDGE: u64 = 20;

/// How a beacon's ranges fared in the Mahalanobis test.
struct Tests {
    id: NodeId,
    made: u64,
    passed: u64,
}

struct Composite {
    joint: Joint,
    settings: CompositeSettings,
    /// By node index, as is `tests`.
    pending: BTreeMap<usize, Pending>,
    tests: BTreeMap<usize, Tests>,
    scores: Scores,
    random: Pcg64Mcg,
    advice: Vec<Notice>,
}

pub(super) fn build(setup: &Setup) -> Result<Box<dyn Method>, ConfigError> {
    if !setup.config.site.planar {
        return Err(ConfigError::bad_value(
            "method",
            "`composite` is planar and cannot map in 3D: set `dimensions` to 2, or choose another method",
        ));
    }
    Ok(Box::new(Composite {
        joint: Joint::new(setup),
        settings: setup.config.methods.composite,
        pending: BTreeMap::new(),
        tests: BTreeMap::new(),
        scores: Scores::default(),
        random: Pcg64Mcg::seed_from_u64(0),
        advice: unsupported(setup.config, &[Feature::NodeOffsets, Feature::KnownDistances]),
    }))
}

impl Composite {
    /// Algorithm 2, with one hypothesis.
    fn test_and_correct(&mut self, sides: [Side; 2], ranging: &Ranging) -> Outcome {
        let gate_sigmas = Some(self.settings.gate_sigmas).filter(|sigmas| *sigmas > 0.0);
        let outcome = self.joint.correct(sides, ranging.range_m, ranging.variance_m2, gate_sigmas);
        let untested = || Tests { id: ranging.to.id.clone(), made: 0, passed: 0 };
        let tests = self.tests.entry(ranging.to.index).or_insert_with(untested);
        tests.made += 1;
        tests.passed += u64::from(outcome.is_ok());
        outcome
    }

    /// Algorithm 2, with two, and the pruning of §III-D.
    fn correct_both(&mut self, tag: Side, ranging: &Ranging) {
        let Self { joint, scores, settings, .. } = self;
        let Ranging { range_m, variance_m2, to, .. } = *ranging;
        let tag_m = joint.position_m(tag);
        // The a-th root of a Gaussian is one with a times the variance.
        let likelihood = Likelihood {
            range_m: joint.distance_of_m(range_m),
            variance_m2: settings.attenuation * variance_m2,
            robust: false,
        };
        joint.edit(to.index, |landmark, _| {
            scores.against_point(landmark.places(), tag_m, likelihood);
            landmark.reweigh(&scores.likelihoods);
        });
        let picks = [[Some(0), None], [Some(1), None]];
        joint.correct_each((tag, to.index), &picks, range_m, variance_m2, settings.attenuation);
        joint.edit(to.index, |landmark, state| {
            if let Landmark::Listed(points) = landmark {
                points.reduce(state, PRUNE_WEIGHT, MERGE_SIGMAS * variance_m2.sqrt());
            }
        });
    }

    /// Algorithm 1, or a baseline in its place.
    fn initialise(&mut self, tag: Side, ranging: &Ranging) -> Outcome {
        if ranging.range_m > self.settings.max_initial_range_m {
            return Err(Refusal::Unusable);
        }
        let Self { joint, settings, scores, random, .. } = self;
        let mut context = pending::Context { joint, settings, scores, random, tag, ranging };
        let still_pending = match self.pending.remove(&ranging.to.index) {
            Some(pending) => context.feed(pending),
            None => Some(context.begin()),
        };
        self.pending.extend(still_pending.map(|pending| (ranging.to.index, pending)));
        Ok(())
    }
}

impl Method for Composite {
    fn knows_heading(&self) -> bool {
        self.joint.navigator.knows_heading()
    }

    fn adopt_heading(&mut self, heading_rad: f64, variance_rad2: f64) {
        self.joint.adopt_heading(heading_rad, variance_rad2);
    }
}

impl Estimator for Composite {
    fn odometry(&mut self, step: &OdometryStep) {
        self.joint.navigator.odometry(step);
    }

    fn altitude(&mut self, _: &Altitude) -> Outcome {
        Err(Refusal::Unusable)
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        let variance_m2 = self.joint.advance(ranging.time_s, ranging.from, ranging.variance_m2)?;
        let ranging = &Ranging { variance_m2, ..*ranging };
        let Source::Tag { index, .. } = ranging.from else { return Err(Refusal::Unusable) };
        let tag = Side::Tag(index);
        let is_pending = self.pending.contains_key(&ranging.to.index);
        match self.joint.side(Source::Node(ranging.to)).filter(|_| !is_pending) {
            None => self.initialise(tag, ranging),
            Some(to) if self.joint.ambiguous(to).is_none() => {
                self.test_and_correct([tag, to], ranging)
            }
            Some(_) => {
                self.correct_both(tag, ranging);
                Ok(())
            }
        }
    }

    fn pose(&self) -> Option<Pose> {
        Some(self.joint.navigator.pose())
    }

    fn beacons(&self) -> Vec<Beacon> {
        let placed = self.joint.beacons().filter(|(index, _)| !self.pending.contains_key(index));
        placed.map(|(_, beacon)| beacon).chain(self.pending.values().map(Pending::beacon)).collect()
    }

    fn calibration(&self) -> Calibration {
        self.joint.navigator.calibration()
    }

    fn notices(&self) -> Vec<Notice> {
        let doubtful =
            self.tests.values().filter(|it| it.made >= TESTS_TO_JUDGE && 2 * it.passed < it.made);
        let warn = |Tests { id, made, passed }: &Tests| {
            format!(
                "only {passed} of {made} ranges to {id} passed the Mahalanobis test: it is probably misplaced"
            )
        };
        self.advice.iter().cloned().chain(doubtful.map(warn).map(Notice::OfMethod)).collect()
    }
}

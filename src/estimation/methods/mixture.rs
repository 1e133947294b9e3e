//! The filter of Fabresse et al. as printed: every hypothesis lives in one EKF, with no guard.

use super::parts::{Feature, Joint, Method, Side, unsupported};
use crate::estimation::mixture::{Landmark, Layout, Likelihood, Pick, Scores};
use crate::types::config::{Config, ConfigError, Correction, MixtureSettings, Weighing};
use crate::types::estimate::{Beacon, Calibration, Pose};
use crate::types::estimator::{
    Estimator, KnownDistance, Node, OdometryStep, Outcome, Ranging, Refusal, Setup, Source,
};
use crate::types::measurement::Altitude;
use crate::types::notice::Notice;

/// Known distances are applied again this often, as their linearisation improves.
const CONSTRAINT_PERIOD_S: f64 = 10.0;

struct Mixture {
    joint: Joint,
    config: Config,
    known_distances: Vec<KnownDistance>,
    constraints_due_s: f64,
    scores: [Scores; 2],
    /// When a new beacon last found no room.
    crowded_at_s: Option<f64>,
}

pub(super) fn build(setup: &Setup) -> Result<Box<dyn Method>, ConfigError> {
    check(&setup.config.methods.mixture)?;
    Ok(Box::new(Mixture {
        joint: Joint::new(setup),
        config: setup.config.clone(),
        known_distances: setup.known_distances.to_vec(),
        constraints_due_s: setup.start.time_s,
        scores: Default::default(),
        crowded_at_s: None,
    }))
}

fn check(settings: &MixtureSettings) -> Result<(), ConfigError> {
    let refuse = |key, what: &str, instead: &str| {
        let cause = format!(
            "{what} azimuths and elevations separately, and only `mixture.parameterization: reduced` \
             keeps them apart; use {instead}"
        );
        Err(ConfigError::bad_value(key, cause))
    };
    if settings.is_reduced() {
        Ok(())
    } else if settings.correction() == Correction::EachMode {
        refuse("mixture.correction", "`mhc` corrects", "`fhc` or `gmc`")
    } else if settings.weighing() != Weighing::FullHypotheses {
        refuse("mixture.weights", "`tpu` and `mlu` weigh", "`fhu`")
    } else {
        Ok(())
    }
}

impl Mixture {
    /// §3.1. A beacon waits while the state has no room for it.
    fn initialise(&mut self, tag: Side, node: &Node, reading_m: f64, variance_m2: f64) -> Outcome {
        let (joint, settings) = (&mut self.joint, &self.config.methods.mixture);
        let (centre_m, radius_m) = (joint.position_m(tag), joint.distance_of_m(reading_m));
        let layout = Layout::new(centre_m.z, radius_m, variance_m2.sqrt(), &self.config);
        if joint.navigator.ekf.gaussian.len() + layout.states(settings.parameterization)
            > settings.max_states()
        {
            self.crowded_at_s = Some(joint.navigator.now_s());
            return Err(Refusal::Unusable);
        }
        joint.push_point_on(tag, centre_m);
        // An error in the calibration enters the radius with the opposite sign.
        let mut row = joint.calibration_row(radius_m);
        row.iter_mut().for_each(|(_, slope)| *slope = -*slope);
        joint.navigator.ekf.gaussian.push_dependent(radius_m, &row, variance_m2);
        let landmark = Landmark::new(&mut joint.navigator.ekf.gaussian, &layout, settings);
        joint.hold(node, landmark);
        Ok(())
    }

    /// §3.2 to §3.4: correct the state, weigh the hypotheses, reduce them.
    fn observe(&mut self, sides: [Side; 2], reading_m: f64, variance_m2: f64) -> Outcome {
        let ambiguous = sides.map(|side| self.joint.ambiguous(side));
        match (self.config.methods.mixture.correction(), ambiguous) {
            (Correction::MixtureMean, _) | (_, [None, None]) => {
                self.joint.correct(sides, reading_m, variance_m2, None)?;
            }
            // Equations for every pair of hypotheses are out of reach: only the weights move.
            (_, [Some(_), Some(_)]) => {}
            (correction, [Some(index), None] | [None, Some(index)]) => {
                let partner = sides[usize::from(ambiguous[0].is_some())];
                let picks =
                    self.joint.landmark(index).map(|it| picks(it, correction)).unwrap_or_default();
                self.joint.correct_each((partner, index), &picks, reading_m, variance_m2, 1.0);
            }
        }
        self.weigh(sides, self.joint.distance_of_m(reading_m), variance_m2);
        Ok(())
    }

    fn weigh(&mut self, sides: [Side; 2], range_m: f64, variance_m2: f64) {
        let joint = &mut self.joint;
        let likelihood = Likelihood { range_m, variance_m2, robust: false };
        let ambiguous = sides.map(|side| joint.ambiguous(side));
        ambiguous.iter().flatten().for_each(|index| joint.edit(*index, |_, _| ()));
        let places = ambiguous.map(|index| Some(joint.landmark(index?)?.places()));
        for (end, scores) in self.scores.iter_mut().enumerate() {
            match (places[end], places[1 - end]) {
                (Some(own), Some(other)) => scores.against_mixture(own, other, likelihood),
                (Some(own), None) => {
                    scores.against_point(own, joint.position_m(sides[1 - end]), likelihood)
                }
                (None, _) => {}
            }
        }
        for (index, scores) in ambiguous.into_iter().zip(&self.scores) {
            let Some(index) = index else { continue };
            joint.edit(index, |landmark, state| {
                landmark.reweigh(&scores.likelihoods);
                landmark.reduce(state);
            });
        }
    }

    /// A known distance weighs hypotheses as a range does, and binds its ends once both have settled.
    fn apply_known_distances(&mut self) {
        for known in self.known_distances.clone() {
            let sides = known.ends.each_ref().map(|node| self.joint.side(Source::Node(node)));
            let [Some(first), Some(second)] = sides else { continue };
            if self.joint.ambiguous(first).or(self.joint.ambiguous(second)).is_some() {
                self.weigh(
                    [first, second],
                    known.distance_m,
                    self.config.range.sigma_m.value.powi(2),
                );
            } else {
                self.joint.constrain([first, second], known.distance_m, known.variance_m2);
            }
        }
    }
}

/// The equations of MHC or FHC.
fn picks(landmark: &Landmark, correction: Correction) -> Vec<Pick> {
    match (landmark, correction) {
        (Landmark::Reduced(shell), Correction::EachMode) => {
            // An angle with one mode left is already in each equation of the other.
            let [azimuths, elevations] =
                shell.mode_counts().map(|count| if count > 1 { count } else { 0 });
            let by_azimuth = (0..azimuths).map(|mode| [Some(mode), None]);
            by_azimuth.chain((0..elevations).map(|mode| [None, Some(mode)])).collect()
        }
        _ => (0..landmark.places().count()).map(|hypothesis| landmark.pick(hypothesis)).collect(),
    }
}

impl Method for Mixture {
    fn knows_heading(&self) -> bool {
        self.joint.navigator.knows_heading()
    }

    fn adopt_heading(&mut self, heading_rad: f64, variance_rad2: f64) {
        self.joint.adopt_heading(heading_rad, variance_rad2);
    }
}

impl Estimator for Mixture {
    fn odometry(&mut self, step: &OdometryStep) {
        self.joint.navigator.odometry(step);
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        self.joint.altitude(altitude)
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        let variance_m2 = self.joint.advance(ranging.time_s, ranging.from, ranging.variance_m2)?;
        if ranging.time_s >= self.constraints_due_s {
            self.constraints_due_s = ranging.time_s + CONSTRAINT_PERIOD_S;
            self.apply_known_distances();
        }
        match [ranging.from, Source::Node(ranging.to)].map(|source| self.joint.side(source)) {
            [Some(from), Some(to)] => self.observe([from, to], ranging.range_m, variance_m2),
            [Some(tag @ Side::Tag(_)), None] => {
                self.initialise(tag, ranging.to, ranging.range_m, variance_m2)
            }
            _ => Err(Refusal::Unusable),
        }
    }

    fn pose(&self) -> Option<Pose> {
        Some(self.joint.navigator.pose())
    }

    fn beacons(&self) -> Vec<Beacon> {
        self.joint.beacons().map(|(_, beacon)| beacon).collect()
    }

    fn calibration(&self) -> Calibration {
        self.joint.navigator.calibration()
    }

    fn notices(&self) -> Vec<Notice> {
        let now_s = self.joint.navigator.now_s();
        let mut advice = unsupported(&self.config, &[Feature::NodeOffsets]);
        if self.crowded_at_s.is_some_and(|time_s| now_s - time_s < CONSTRAINT_PERIOD_S) {
            advice.push(Notice::OfMethod(
                "a new beacon is waiting for room: raise `mixture.max_states` or lower \
                 `mixture.max_hypotheses`"
                    .to_owned(),
            ));
        }
        advice
    }
}

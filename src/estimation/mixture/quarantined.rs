//! A mixture with a Gaussian of its own, so that a wrong hypothesis can harm nothing else.

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::{Layout, Likelihood, Pick, Places, Scores, Shell};
use crate::estimation::models::MIN_DISTANCE_M;
use crate::math::rotation::yaw_rotation;
use crate::math::{Gaussian, Term};
use crate::types::config::{Config, Weighing};
use crate::types::estimate::Hypothesis;

/// An innovation beyond this many sigmas moves the weights only.
const GATE_SIGMAS: f64 = 3.0;
/// A mode's offset from the beacon recurs in range after range. Counted only once each time,
/// it prunes the right mode before the correction has moved it there.
const BLUR_FACTOR: f64 = 16.0;
/// Hypotheses within this share of the radius would lead a search to the same minimum.
const MODES_APART_SHARE: f64 = 0.5;
/// GMC takes the mean of both angles.
const MEANS: Pick = [None, None];

/// GMC and TPU, guarded against outliers and against the mean of modes that disagree.
#[derive(Clone, Debug)]
pub(crate) struct Quarantined {
    state: Gaussian,
    shell: Shell,
    /// From its own axes to the map's, so that its modes turn with the site.
    turn: UnitQuaternion<f64>,
    scores: Scores,
    row: Vec<Term>,
}

impl Quarantined {
    /// The sphere of a first range. Its azimuths count from `axis_rad`.
    pub(crate) fn new(
        (centre_m, centre_covariance_m2): (Vector3<f64>, Matrix3<f64>),
        (range_m, variance_m2): (f64, f64),
        axis_rad: f64,
        config: &Config,
    ) -> Self {
        let (mut state, turn) = (Gaussian::default(), yaw_rotation(axis_rad));
        for coordinate_m in &(turn.inverse() * centre_m) {
            state.push(*coordinate_m, 0.0);
        }
        state.add_block_noise(0, &centre_covariance_m2);
        let range_m = range_m.max(MIN_DISTANCE_M);
        state.push(range_m, variance_m2);
        let sigma_m = (variance_m2 + centre_covariance_m2.m33).sqrt();
        let layout = Layout::new(centre_m.z, range_m, sigma_m, config);
        let shell = Shell::new(&mut state, &layout, Weighing::TotalProbability);
        Self { row: Vec::with_capacity(state.len()), state, shell, turn, scores: Scores::default() }
    }

    /// A range to a point, whose own variance is part of `variance_m2`.
    pub(crate) fn update(&mut self, partner_m: Vector3<f64>, range_m: f64, variance_m2: f64) {
        let partner_m = self.turn.inverse() * partner_m;
        let blur_m2 = BLUR_FACTOR * self.shell.blur_m2(&self.state, partner_m, range_m);
        let likelihood = Likelihood { range_m, variance_m2: variance_m2 + blur_m2, robust: true };
        self.scores.against_point(&self.shell, partner_m, likelihood);
        self.absorb(partner_m, range_m, variance_m2 + self.shell.spread_m2(&self.scores));
    }

    /// A range between two mixtures with the same axis.
    pub(crate) fn update_pair(first: &mut Self, second: &mut Self, range_m: f64, variance_m2: f64) {
        let means_m =
            [&*first, &*second].map(|end| end.shell.bearing(&end.state, MEANS).position_m);
        let [first_m2, second_m2] =
            [first.variance_along_m2(means_m[1]), second.variance_along_m2(means_m[0])];
        let blurred = |partner_m2| Likelihood {
            range_m,
            variance_m2: variance_m2 + partner_m2,
            robust: true,
        };
        first.scores.against_mixture(&first.shell, &second.shell, blurred(second_m2));
        second.scores.against_mixture(&second.shell, &first.shell, blurred(first_m2));
        let noise_m2 = variance_m2 + first.shell.scatter_m2() + second.shell.scatter_m2();
        first.absorb(means_m[1], range_m, noise_m2 + second_m2);
        second.absorb(means_m[0], range_m, noise_m2 + first_m2);
    }

    /// At most `mixture.max_hypotheses`; the weights sum to one.
    pub(crate) fn hypotheses(&self) -> Vec<Hypothesis> {
        let turned = |it: Hypothesis| Hypothesis { position_m: self.turn * it.position_m, ..it };
        self.shell.hypotheses().into_iter().map(turned).collect()
    }

    /// The heaviest hypotheses that lie well apart, heaviest first.
    pub(crate) fn modes_m(&self, most: usize) -> impl Iterator<Item = Vector3<f64>> + use<> {
        let mut modes_m = vec![self.turn * self.shell.hypothesis(self.shell.heaviest()).position_m];
        let apart_m2 = (MODES_APART_SHARE * self.state.mean()[3]).powi(2);
        let mut others = if most > 1 { self.hypotheses() } else { Vec::new() };
        while modes_m.len() < most {
            others.retain(|it| {
                (it.position_m - modes_m[modes_m.len() - 1]).norm_squared() > apart_m2
            });
            let Some(next) = others.iter().max_by(|a, b| a.weight.total_cmp(&b.weight)) else {
                break;
            };
            modes_m.push(next.position_m);
        }
        modes_m.into_iter()
    }

    /// Corrects the state, and then the weights from the scores.
    fn absorb(&mut self, partner_m: Vector3<f64>, range_m: f64, noise_m2: f64) {
        let innovation_m = range_m - self.linearise(partner_m);
        let least_variance_m2 = (innovation_m / GATE_SIGMAS).powi(2);
        // The first test is free, and nearly always settles it.
        if least_variance_m2 <= noise_m2
            || least_variance_m2 <= noise_m2 + self.state.variance_of(&self.row)
        {
            self.state.update(&self.row, innovation_m, noise_m2);
        }
        self.shell.reweigh(&self.scores.likelihoods);
        self.shell.reduce(&mut self.state);
        self.shell.refresh(&self.state);
    }

    /// The distance from a point to the mixture's mean (eq. 18). Sets `row` to its Jacobian.
    fn linearise(&mut self, partner_m: Vector3<f64>) -> f64 {
        let bearing = self.shell.bearing(&self.state, MEANS);
        let baseline_m = bearing.position_m - partner_m;
        let distance_m = baseline_m.norm().max(MIN_DISTANCE_M);
        self.row.clear();
        self.shell.push_terms(MEANS, &bearing, baseline_m / distance_m, &mut self.row);
        distance_m
    }

    fn variance_along_m2(&mut self, partner_m: Vector3<f64>) -> f64 {
        self.linearise(partner_m);
        self.state.variance_of(&self.row)
    }
}

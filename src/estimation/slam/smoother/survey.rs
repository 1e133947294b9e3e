//! Checks the anchors' survey against a solve, by the evidence for each way in which it may be wrong.
//!
//! A solve estimates the anchors under a narrow prior. Taking that prior out of its result leaves what the
//! readings say, which any other prior can be tried on without solving again.

use std::ops::AddAssign;

use nalgebra::{DMatrix, DVector, Matrix3, Vector3};

use super::Smoother;
use crate::estimation::models::SurveyFault;
use crate::estimation::state::{CoreExt, Key};
use crate::estimation::window::Solution;
use crate::math::{Spread, dense};
use crate::types::estimate::Uncertain;

/// Ranges have slow errors of at least this size, which change over about the second length.
const SLOW_ERROR_M: f64 = 0.05;
const SLOW_LENGTH_M: f64 = 1.0;
/// The prior against each fault, and against one that is not yet believed. Both are twice a logarithm.
const FAULT_COST: f64 = 12.0;
const CHANGE_COST: f64 = 6.0;

/// What the readings alone say of some keys' errors.
struct Likelihood {
    /// For each number.
    keys: Vec<Key>,
    information: DMatrix<f64>,
    pull: DVector<f64>,
}

impl Likelihood {
    /// Twice the negative logarithm of the evidence for a prior, from its covariance, but for a constant.
    fn cost(&self, prior: DMatrix<f64>) -> Option<f64> {
        let (mut information, mut cost, mut first) = (self.information.clone(), 0.0, 0);
        // The prior ties no two keys together, so it is inverted key by key.
        for size in self.keys.chunk_by(PartialEq::eq).map(<[_]>::len) {
            let (corner, mut block) = ((first, first), Matrix3::identity());
            block.view_mut((0, 0), (size, size)).copy_from(&prior.view(corner, (size, size)));
            let root = block.cholesky()?;
            information
                .view_mut(corner, (size, size))
                .add_assign(root.inverse().view((0, 0), (size, size)));
            (cost, first) = (cost + root.ln_determinant(), first + size);
        }
        let root = dense::cholesky(information)?;
        let whitened = root.solve_lower_triangular(&self.pull)?;
        Some(cost + 2.0 * root.diagonal().map(f64::ln).sum() - whitened.norm_squared())
    }
}

impl Smoother {
    /// The anchors that a solve estimates.
    pub(super) fn checked_anchors(&self) -> impl Iterator<Item = usize> {
        let is_heard = |node: &usize| self.links.keys().any(|it| it.heard().any(|it| it == *node));
        self.navigator.priors.anchors().filter(is_heard)
    }

    fn likelihood(
        &self,
        Solution { layout, values, marginal, .. }: &Solution,
    ) -> Option<Likelihood> {
        let priors = &self.navigator.priors;
        let keys = priors
            .anchors()
            .flat_map(|it| [Key::Node(it), Key::NodeOffset(it)])
            .chain([Key::RangeOffset]);
        let mut numbers = Vec::new();
        for (key, places, prior) in
            keys.filter_map(|it| Some((it, layout.range(it)?, priors.of(it)?)))
        {
            let strayed = values.get(key) - self.nominal.get(key);
            numbers.extend(
                places.zip(&strayed).map(|(place, it)| (key, place, *it, prior.variance())),
            );
        }
        let size = numbers.len();
        let covariance = DMatrix::from_fn(size, size, |a, b| {
            marginal.covariance[numbers[a].1 * layout.len() + numbers[b].1]
        });
        let mut information = dense::inverse(&dense::cholesky(covariance)?);
        let pull = &information * DVector::from_fn(size, |it, _| numbers[it].2);
        (0..size).for_each(|it| information[(it, it)] -= numbers[it].3.recip());
        Some(Likelihood { keys: numbers.iter().map(|it| it.0).collect(), information, pull })
    }

    /// The covariance of the shifts that sound anchors seem to have. A slope of their ranges' slow errors
    /// across the path passes for a shift sideways, all the more so the smaller the path is.
    fn apparent_m2(&self, keys: &[Key]) -> DMatrix<f64> {
        let path = Spread::of(
            self.window.keyframes().iter().map(|it| it.core.vector(Key::Position)),
            false,
        );
        let width_m = path.sigmas_m[2].max(SLOW_ERROR_M);
        // A misplaced anchor's own multipath has swallowed a part of its shift, so that of most nodes counts.
        let error_m = self.noise().ranges[0].multipath_m2.sqrt().max(SLOW_ERROR_M);
        let block_m2 = |node| {
            let way_m = self.nominal.get(Key::Node(node)) - path.centroid_m;
            let slope = error_m / width_m / (width_m / SLOW_LENGTH_M).max(1.0);
            let across_m2 = Matrix3::identity() * way_m.norm_squared() - way_m * way_m.transpose();
            Matrix3::identity() * error_m.powi(2) + across_m2 * slope.powi(2)
        };
        let (mut apparent_m2, mut first) = (DMatrix::zeros(keys.len(), keys.len()), 0);
        for numbers in keys.chunk_by(PartialEq::eq) {
            if let Key::Node(node) = numbers[0] {
                let shape = (numbers.len(), numbers.len());
                apparent_m2
                    .view_mut((first, first), shape)
                    .copy_from(&block_m2(node).view((0, 0), shape));
            }
            first += numbers.len();
        }
        apparent_m2
    }

    /// Believes the likeliest fault, or none. The next solve brings that into the filter.
    pub(super) fn check_survey(&mut self, solution: &Solution) {
        let Some(likelihood) =
            self.checked_anchors().next().and_then(|_| self.likelihood(solution))
        else {
            return;
        };
        let (priors, apparent_m2) = (&self.navigator.priors, self.apparent_m2(&likelihood.keys));
        let cost = |fault: Option<SurveyFault>| {
            let variances = likelihood
                .keys
                .iter()
                .map(|key| priors.with_fault(fault, *key).map_or(0.0, |it| it.variance()));
            let prior =
                DMatrix::from_diagonal(&DVector::from_vec(variances.collect())) + &apparent_m2;
            let unlikeliness = FAULT_COST * f64::from(fault.is_some())
                + CHANGE_COST * f64::from(fault != priors.survey_fault);
            Some((likelihood.cost(prior)? + unlikeliness, fault))
        };
        let faults = [SurveyFault::Rough, SurveyFault::Uncalibrated]
            .into_iter()
            .chain(self.checked_anchors().map(SurveyFault::Misplaced));
        let tried = faults.filter(|it| priors.allows(*it)).map(Some).chain([None]).filter_map(cost);
        let likeliest = tried.min_by(|a, b| a.0.total_cmp(&b.0)).and_then(|it| it.1);
        if likeliest != priors.survey_fault && !priors.is_fault_assumed {
            self.navigator.priors.survey_fault = likeliest;
            self.solver.insist(self.now_s());
        }
    }

    /// Before the first reading: takes the nodes for uncalibrated. Returns whether the settings allow that.
    pub(in crate::estimation::slam) fn expect_offsets(&mut self) -> bool {
        let navigator = &mut self.navigator;
        let is_allowed = navigator.priors.allows(SurveyFault::Uncalibrated)
            && navigator.priors.anchors().next().is_some();
        if is_allowed {
            navigator.priors.survey_fault = Some(SurveyFault::Uncalibrated);
            navigator.priors.is_fault_assumed = true;
            navigator.ekf.remove(Key::RangeOffset);
            navigator.ensure([Key::RangeOffset]);
        }
        is_allowed
    }

    /// Where the filter has each anchor whose survey it doubts.
    pub(in crate::estimation::slam) fn loose_anchors_m(
        &self,
    ) -> impl Iterator<Item = (usize, [Uncertain; 3])> {
        let anchors = self.navigator.priors.anchors();
        anchors.filter_map(|node| Some((node, self.ekf().estimated_vector(Key::Node(node))?)))
    }

    /// From a node's survey to its estimate.
    pub(in crate::estimation::slam) fn correction_m(&self, node: usize) -> Vector3<f64> {
        self.ekf().values.get(Key::Node(node)) - self.nominal.get(Key::Node(node))
    }
}

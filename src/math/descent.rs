//! The local minima of a small robust least-squares problem, from several starts.

use nalgebra::{SMatrix, SVector};

const MAX_ITERATIONS: usize = 30;
/// Fits whose costs differ by less than this are alike.
const CONVERGED_COST: f64 = 0.01;
/// The shares of a Gauss-Newton step that are tried, until one lowers the cost.
const BACKTRACKING: [f64; 4] = [1.0, 0.4, 0.1, 0.02];

pub(crate) trait Problem<const N: usize> {
    /// A step that would gain less cost than this ends a descent.
    const LEAST_GAIN: f64 = CONVERGED_COST;

    fn cost(&self, point: &SVector<f64, N>) -> f64;
    /// JᵀWJ, which must be invertible, and half the cost's gradient.
    fn linearise(&self, point: &SVector<f64, N>) -> (SMatrix<f64, N, N>, SVector<f64, N>);
    /// A step's length, as a share of the longest over which the linearisation holds.
    fn reach(&self, step: &SVector<f64, N>) -> f64;

    fn difference(&self, to: &SVector<f64, N>, from: &SVector<f64, N>) -> SVector<f64, N> {
        to - from
    }
}

/// A local minimum.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fit<const N: usize> {
    pub point: SVector<f64, N>,
    pub cost: f64,
    pub covariance: SMatrix<f64, N, N>,
    pub information: SMatrix<f64, N, N>,
}

/// Descends from a seed, and adds the end to `fits` in order of cost, unless it is there already.
pub(crate) fn descend_into<const N: usize, P: Problem<N>>(
    problem: &P,
    fits: &mut Vec<Fit<N>>,
    seed: SVector<f64, N>,
) {
    let (mut point, mut cost) = (seed, problem.cost(&seed));
    for iteration in 0.. {
        let is_known = |fit: &Fit<N>| {
            let apart = problem.difference(&point, &fit.point);
            fit.cost <= cost + CONVERGED_COST
                && apart.dot(&(fit.information * apart)) < 1.0
                && problem.reach(&apart) < 0.7
        };
        if fits.iter().any(is_known) {
            return;
        }
        let (information, gradient) = problem.linearise(&point);
        let root = information.cholesky();
        let step = -root.as_ref().map_or(gradient, |it| it.solve(&gradient));
        let goes_on = iteration < MAX_ITERATIONS && -step.dot(&gradient) >= P::LEAST_GAIN;
        let step = step / problem.reach(&step).max(1.0);
        let trials = BACKTRACKING.iter().filter(|_| goes_on).map(|share| point + *share * step);
        match trials.map(|trial| (trial, problem.cost(&trial))).find(|trial| trial.1 < cost) {
            Some(better) => (point, cost) = better,
            None => {
                let covariance = root.map_or_else(SMatrix::identity, |it| it.inverse());
                let fit = Fit { point, cost, covariance, information };
                return fits.insert(fits.partition_point(|other| other.cost <= cost), fit);
            }
        }
    }
}

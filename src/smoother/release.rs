//! What a solve would have made of a constant that it held at zero, to first order.

use super::MIN_VARIANCE;
use crate::filter::Gaussian;

pub(crate) struct Release {
    pub index: usize,
    pub value: f64,
    /// How far that is from zero.
    pub sigmas: f64,
    /// How far each state would move with it.
    pub shifts: Vec<f64>,
}

impl Release {
    /// A held constant has a prior of `MIN_VARIANCE`, so the solution still shows the data's pull on it.
    pub(crate) fn of(solution: &Gaussian, index: usize, prior_sigma: f64) -> Self {
        let held_variance = solution.variance(index);
        let information =
            (held_variance.recip() - MIN_VARIANCE.recip()).max(0.0) + prior_sigma.powi(-2);
        let pull = solution.mean()[index] / held_variance;
        let value = pull / information;
        let shift = |other| solution.covariance(other, index) / held_variance * value;
        Self {
            index,
            value,
            sigmas: pull.abs() / information.sqrt(),
            shifts: (0..solution.len()).map(shift).collect(),
        }
    }
}

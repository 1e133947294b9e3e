//! The Gaussian mixture of one angle, and the rules that reduce any mixture (§3.4).

use std::ops::Range;

use crate::filter::{Gaussian, Term};

/// A mode goes when its weight falls below this, divided by the number of modes.
pub(crate) const PRUNE_WEIGHT: f64 = 1e-11;
/// Modes closer than this become one.
pub(crate) const MERGE_DISTANCE_M: f64 = 0.25;

/// Weights and cached trigonometry. The angles themselves are states of a Gaussian.
#[derive(Clone, Debug)]
pub(super) struct Modes {
    pub weights: Vec<f64>,
    pub cosines: Vec<f64>,
    pub sines: Vec<f64>,
    /// Each mode's likelihood of the latest range.
    pub evidence: Vec<f64>,
}

impl Modes {
    pub(super) fn uniform(count: usize) -> Self {
        let zeros = vec![0.0; count];
        let weights = vec![1.0 / count as f64; count];
        Self { weights, cosines: zeros.clone(), sines: zeros.clone(), evidence: zeros }
    }

    pub(super) fn len(&self) -> usize {
        self.weights.len()
    }

    pub(super) fn refresh(&mut self, angles_rad: &[f64]) {
        for (mode, angle_rad) in angles_rad.iter().enumerate() {
            (self.sines[mode], self.cosines[mode]) = angle_rad.sin_cos();
        }
    }

    /// Eq. 17.
    pub(super) fn mean_rad(&self, angles_rad: &[f64]) -> f64 {
        self.weights.iter().zip(angles_rad).map(|(weight, angle_rad)| weight * angle_rad).sum()
    }

    /// The mean's Jacobian times `slope`, for modes whose states begin at `first`.
    pub(super) fn mean_terms(&self, first: usize, slope: f64) -> impl Iterator<Item = Term> {
        (first..).zip(&self.weights).map(move |(index, weight)| (index, weight * slope))
    }

    /// Eqs. 20 and 21.
    pub(super) fn take_evidence(&mut self) {
        self.weights.iter_mut().zip(&self.evidence).for_each(|(weight, seen)| *weight *= seen);
        normalise(&mut self.weights);
    }

    /// The last run of modes to prune.
    pub(super) fn negligible(&self) -> Option<Range<usize>> {
        let least = PRUNE_WEIGHT / self.len() as f64;
        let end = self.weights.iter().rposition(|weight| *weight < least)? + 1;
        let kept = self.weights[..end].iter().rposition(|weight| *weight >= least);
        Some(kept.map_or(0, |kept| kept + 1)..end)
    }

    pub(super) fn remove(&mut self, modes: Range<usize>) {
        for column in [&mut self.weights, &mut self.cosines, &mut self.sines, &mut self.evidence] {
            column.drain(modes.clone());
        }
    }
}

/// The first two angles within `reach_rad` of each other.
pub(super) fn close_pair(angles_rad: &[f64], reach_rad: f64) -> Option<[usize; 2]> {
    angles_rad.iter().enumerate().find_map(|(later, angle_rad)| {
        let is_close = |other_rad: &f64| (angle_rad - other_rad).abs() < reach_rad;
        Some([angles_rad[..later].iter().position(is_close)?, later])
    })
}

/// Gives the first state the mean and variance of the mixture of both. The second is left to remove.
pub(crate) fn merge_state(state: &mut Gaussian, [kept, gone]: [usize; 2], weights: [f64; 2]) {
    let [kept_share, gone_share] = weights.map(|weight| weight / (weights[0] + weights[1]));
    let gap = state.mean()[gone] - state.mean()[kept];
    // What a mixture's variance has over that of the weighted sum.
    let surplus =
        kept_share * gone_share * (state.variance_of(&[(kept, 1.0), (gone, -1.0)]) + gap * gap);
    let mean = state.mean()[kept] + gone_share * gap;
    state.replace(kept, mean, &[(kept, kept_share), (gone, gone_share)], surplus);
}

/// Scales weights to sum to one. Weights that have all vanished become equal.
pub(crate) fn normalise(weights: &mut [f64]) {
    let total: f64 = weights.iter().sum();
    if total.is_normal() {
        weights.iter_mut().for_each(|weight| *weight /= total);
    } else {
        weights.fill(1.0 / weights.len() as f64);
    }
}

/// The index of the first greatest weight.
pub(crate) fn heaviest(weights: &[f64]) -> usize {
    (0..weights.len())
        .fold(0, |best, index| if weights[index] > weights[best] { index } else { best })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_preserves_the_mean_and_the_variance() {
        let mut state = Gaussian::default();
        state.push(1.0, 0.04);
        state.push_dependent(1.2, &[(0, 0.5)], 0.08);
        merge_state(&mut state, [0, 1], [0.3, 0.1]);
        assert!((state.mean()[0] - 1.05).abs() < 1e-12);
        let second_moment = 0.75 * (0.04 + 1.0) + 0.25 * (0.09 + 1.44);
        assert!((state.variance(0) - (second_moment - 1.05 * 1.05)).abs() < 1e-12);
    }
}

//! The Gaussian mixture of one angle, and the rules that reduce any mixture (§3.4).

use std::f64::consts::TAU;
use std::ops::Range;

use nalgebra::Matrix3;

use crate::math::{Gaussian, Term};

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

/// Keeps azimuths within half a turn of one, so that their mean means something.
pub(super) fn unwrap_about<'a>(middle_rad: f64, azimuths_rad: impl Iterator<Item = &'a mut f64>) {
    for azimuth_rad in azimuths_rad {
        let turns = (*azimuth_rad - middle_rad) / TAU;
        if turns.abs() > 0.5 {
            *azimuth_rad -= TAU * turns.round();
        }
    }
}

/// Gives one mode, of up to three states, the mean and covariance of its mixture with another.
/// The other is left to remove.
pub(super) fn merge_states(
    state: &mut Gaussian,
    [kept, gone]: [usize; 2],
    width: usize,
    weights: [f64; 2],
) {
    let [kept_share, gone_share] = weights.map(|weight| weight / (weights[0] + weights[1]));
    let gap = |axis: usize| state.mean()[gone + axis] - state.mean()[kept + axis];
    let entries = || (0..width).flat_map(|row| (0..=row).map(move |column| (row, column)));
    // What a mixture's covariance has over that of the weighted sum.
    let mut surplus = Matrix3::zeros();
    for (row, column) in entries() {
        let between = |first: usize, second: usize| state.covariance(first + row, second + column);
        let of_gap =
            between(kept, kept) + between(gone, gone) - between(kept, gone) - between(gone, kept);
        surplus[(row, column)] = kept_share * gone_share * (of_gap + gap(row) * gap(column));
    }
    for (kept, gone) in (kept..).zip(gone..).take(width) {
        let mean = state.mean()[kept] + gone_share * (state.mean()[gone] - state.mean()[kept]);
        state.replace(kept, mean, &[(kept, kept_share), (gone, gone_share)], 0.0);
    }
    for (row, column) in entries() {
        state.add_noise(kept + row, kept + column, surplus[(row, column)]);
    }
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
    use nalgebra::DMatrix;

    use super::*;

    #[test]
    fn merging_preserves_the_mean_and_the_covariance() {
        let root = DMatrix::from_fn(6, 6, |row, column| ((row * 7 + column * column) as f64).sin());
        let mean = vec![1.0, 2.0, 3.0, 1.2, 1.7, 3.1];
        let mut state = Gaussian::from_dense(mean, (&root * root.transpose()).as_slice());
        let moment = |state: &Gaussian, first| {
            state.block(first, first) + state.point(first) * state.point(first).transpose()
        };
        let expected_mean = 0.75 * state.point(0) + 0.25 * state.point(3);
        let expected_moment = 0.75 * moment(&state, 0) + 0.25 * moment(&state, 3);
        merge_states(&mut state, [0, 3], 3, [0.3, 0.1]);
        assert!((state.point(0) - expected_mean).amax() < 1e-12);
        assert!((moment(&state, 0) - expected_moment).amax() < 1e-12);
    }
}

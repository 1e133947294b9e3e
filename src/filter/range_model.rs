//! What a radio reads between two points: scale · distance + offsets.

use nalgebra::{Matrix3, Vector3};

use super::vehicle::{Antenna, HEADING, POSITION, RANGE_OFFSET, RANGE_SCALE};
use super::{Gaussian, Term};

/// Closer than this, the direction between two points is noise.
pub(crate) const MIN_DISTANCE_M: f64 = 1e-6;

/// One end of a range, and the states it depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct End {
    pub position_m: Vector3<f64>,
    /// The first of its three position states. `None` for a fixed point.
    pub first_state: Option<usize>,
    /// The derivative of the position by the heading.
    pub swing_m: Vector3<f64>,
    /// The state of this radio's own range offset.
    pub offset_state: Option<usize>,
}

impl End {
    pub(crate) fn fixed(position_m: Vector3<f64>) -> Self {
        Self { position_m, first_state: None, swing_m: Vector3::zeros(), offset_state: None }
    }

    /// A point whose coordinates are three states.
    pub(crate) fn estimated(mean: &[f64], first_state: usize) -> Self {
        Self {
            first_state: Some(first_state),
            ..Self::fixed(Vector3::from_column_slice(&mean[first_state..first_state + 3]))
        }
    }

    pub(crate) fn tag(antenna: &Antenna) -> Self {
        Self {
            first_state: Some(POSITION),
            swing_m: antenna.swing_m,
            ..Self::fixed(antenna.position_m)
        }
    }

    /// Appends the derivative of `direction · position` to a row.
    pub(crate) fn push_terms(&self, direction: Vector3<f64>, row: &mut Vec<Term>) {
        if let Some(first) = self.first_state {
            row.extend((0..3).map(|axis| (first + axis, direction[axis])));
        }
        if self.swing_m != Vector3::zeros() {
            row.push((HEADING, direction.dot(&self.swing_m)));
        }
    }
}

/// The distance between two ends. Sets `row` to its Jacobian.
pub(crate) fn distance_m(from: &End, to: &End, row: &mut Vec<Term>) -> f64 {
    let baseline_m = to.position_m - from.position_m;
    let distance_m = baseline_m.norm().max(MIN_DISTANCE_M);
    row.clear();
    from.push_terms(-baseline_m / distance_m, row);
    to.push_terms(baseline_m / distance_m, row);
    distance_m
}

/// Turns a distance and its Jacobian into the radio's reading and its Jacobian.
pub(crate) fn calibrate(mean: &[f64], distance_m: f64, row: &mut Vec<Term>) -> f64 {
    let scale = 1.0 + mean[RANGE_SCALE];
    row.iter_mut().for_each(|(_, slope)| *slope *= scale);
    row.extend([(RANGE_SCALE, distance_m), (RANGE_OFFSET, 1.0)]);
    scale * distance_m + mean[RANGE_OFFSET]
}

/// The reading between two ends. Sets `row` to its Jacobian.
pub(crate) fn reading_m(mean: &[f64], from: &End, to: &End, row: &mut Vec<Term>) -> f64 {
    let distance_m = distance_m(from, to, row);
    let mut reading_m = calibrate(mean, distance_m, row);
    for offset_state in [from.offset_state, to.offset_state].into_iter().flatten() {
        reading_m += mean[offset_state];
        row.push((offset_state, 1.0));
    }
    reading_m
}

/// The distance that a reading stands for.
pub(crate) fn uncalibrate(mean: &[f64], reading_m: f64) -> f64 {
    (reading_m - mean[RANGE_OFFSET]) / (1.0 + mean[RANGE_SCALE])
}

/// The covariance of the vector between two ends.
pub(crate) fn baseline_covariance_m2(state: &Gaussian, from: &End, to: &End) -> Matrix3<f64> {
    let block = |first: Option<usize>, second| {
        first.zip(second).map_or_else(Matrix3::zeros, |(row, column)| state.block(row, column))
    };
    let shared = block(from.first_state, to.first_state);
    block(from.first_state, from.first_state) + block(to.first_state, to.first_state)
        - shared
        - shared.transpose()
}

/// The variance that linearising leaves out: uncertainty across the line of sight bends the range.
pub(crate) fn curvature_variance_m2(state: &Gaussian, from: &End, to: &End) -> f64 {
    let baseline_m = to.position_m - from.position_m;
    let distance_m2 = baseline_m.norm_squared().max(MIN_DISTANCE_M);
    let covariance_m2 = baseline_covariance_m2(state, from, to);
    let across_m2 =
        covariance_m2.trace() - baseline_m.dot(&(covariance_m2 * baseline_m)) / distance_m2;
    (across_m2.powi(2) / (2.0 * distance_m2)).min(across_m2.abs())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::filter::vehicle::{swing, turn_about_z};

    fn reading_at(mean: &[f64], row: &mut Vec<Term>) -> f64 {
        let lever_m = turn_about_z(mean[HEADING], Vector3::new(0.4, -0.3, 0.2));
        let body = End::estimated(mean, POSITION);
        let tag = End { position_m: body.position_m + lever_m, swing_m: swing(lever_m), ..body };
        reading_m(mean, &tag, &End { offset_state: Some(14), ..End::estimated(mean, 11) }, row)
    }

    #[test]
    fn the_jacobian_matches_finite_differences() {
        let mean = [1.0, 2.0, 0.5, 0.0, 0.0, 0.0, 0.8, 0.0, 0.0, 0.07, -0.3, 6.0, -3.0, 2.5, 0.1];
        let mut row = Vec::new();
        let reading_m = reading_at(&mean, &mut row);
        for index in 0..mean.len() {
            let mut moved = mean;
            moved[index] += 1e-6;
            let numeric = (reading_at(&moved, &mut Vec::new()) - reading_m) / 1e-6;
            let analytic: f64 = row.iter().filter(|term| term.0 == index).map(|term| term.1).sum();
            assert!(
                (numeric - analytic).abs() < 1e-5,
                "state {index}: {numeric} against {analytic}"
            );
        }
    }
}

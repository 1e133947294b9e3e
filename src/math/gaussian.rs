//! A mean and a covariance, edited through sparse rows.

use std::ops::Range;

use multiversion::multiversion;
use nalgebra::{Matrix3, Vector3};

/// A non-zero of a Jacobian row: a state's index and its coefficient. Repeated indices add up.
pub(crate) type Term = (usize, f64);

/// Only the covariance's lower triangle is stored, row after row. That halves an update's
/// memory traffic, keeps the matrix exactly symmetric, and makes a new state a push.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gaussian {
    mean: Vec<f64>,
    lower: Vec<f64>,
    /// P hᵀ, kept to save an allocation per update.
    cross: Vec<f64>,
}

pub(super) fn row_start(row: usize) -> usize {
    row * (row + 1) / 2
}

fn packed(row: usize, column: usize) -> usize {
    row_start(row.max(column)) + row.min(column)
}

impl Gaussian {
    /// `covariance` is the whole square matrix.
    pub(crate) fn from_dense(mean: Vec<f64>, covariance: &[f64]) -> Self {
        let rows = covariance.chunks(mean.len()).enumerate();
        let lower = rows.flat_map(|(row, entries)| &entries[..=row]).copied().collect();
        Self { mean, lower, cross: Vec::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.mean.len()
    }

    pub(crate) fn mean(&self) -> &[f64] {
        &self.mean
    }

    pub(crate) fn mean_mut(&mut self) -> &mut [f64] {
        &mut self.mean
    }

    /// Three consecutive states.
    pub(crate) fn point(&self, first: usize) -> Vector3<f64> {
        Vector3::from_column_slice(&self.mean[first..first + 3])
    }

    pub(crate) fn set_point(&mut self, first: usize, point: Vector3<f64>) {
        self.mean[first..first + 3].copy_from_slice(point.as_slice());
    }

    pub(crate) fn covariance(&self, row: usize, column: usize) -> f64 {
        self.lower[packed(row, column)]
    }

    pub(crate) fn variance(&self, index: usize) -> f64 {
        self.covariance(index, index)
    }

    /// The covariance between two points.
    pub(crate) fn block(&self, first_row: usize, first_column: usize) -> Matrix3<f64> {
        Matrix3::from_fn(|row, column| self.covariance(first_row + row, first_column + column))
    }

    /// h P hᵀ.
    pub(crate) fn variance_of(&self, row: &[Term]) -> f64 {
        let with = |index| {
            row.iter().map(|&(other, slope)| slope * self.covariance(index, other)).sum::<f64>()
        };
        row.iter().map(|&(index, slope)| slope * with(index)).sum()
    }

    /// Appends an independent state and returns its index.
    pub(crate) fn push(&mut self, mean: f64, variance: f64) -> usize {
        self.push_dependent(mean, &[], variance)
    }

    /// Appends a state whose error is `row` times the present error, plus independent noise.
    pub(crate) fn push_dependent(&mut self, mean: f64, row: &[Term], noise_variance: f64) -> usize {
        let variance = self.fill_cross(row) + noise_variance;
        self.lower.extend_from_slice(&self.cross);
        self.lower.push(variance);
        self.mean.push(mean);
        self.len() - 1
    }

    /// Marginalises states out. Later ones move down.
    pub(crate) fn remove(&mut self, indices: Range<usize>) {
        let mut end = row_start(indices.start);
        for row in indices.end..self.len() {
            let start = row_start(row);
            for kept in [start..start + indices.start, start + indices.end..start + row + 1] {
                self.lower.copy_within(kept.clone(), end);
                end += kept.len();
            }
        }
        self.lower.truncate(end);
        self.mean.drain(indices);
    }

    /// Forgets one state and gives it an independent prior.
    pub(crate) fn reset(&mut self, index: usize, mean: f64, variance: f64) {
        (0..self.len()).for_each(|other| self.lower[packed(index, other)] = 0.0);
        self.lower[packed(index, index)] = variance;
        self.mean[index] = mean;
    }

    /// As `push_dependent`, in the place of an existing state, which `row` may include.
    pub(crate) fn replace(&mut self, index: usize, mean: f64, row: &[Term], noise_variance: f64) {
        let variance = self.fill_cross(row) + noise_variance;
        for (other, &covariance) in self.cross.iter().enumerate() {
            self.lower[packed(index, other)] = covariance;
        }
        self.lower[packed(index, index)] = variance;
        self.mean[index] = mean;
    }

    /// The covariance's part of a prediction x[target] += slope · x[source]. The mean is the caller's.
    pub(crate) fn shear(&mut self, target: usize, source: usize, slope: f64) {
        let before = self.covariance(target, source);
        let below = target.max(source) + 1;
        for other in (0..below).filter(|&other| other != target) {
            self.lower[packed(target, other)] += slope * self.lower[packed(source, other)];
        }
        let mut start = row_start(below);
        for row in below..self.len() {
            self.lower[start + target] += slope * self.lower[start + source];
            start += row + 1;
        }
        self.lower[packed(target, target)] += slope * (before + self.covariance(target, source));
    }

    /// The covariance's part of multiplying one state.
    pub(crate) fn scale(&mut self, index: usize, factor: f64) {
        self.lower[row_start(index)..][..=index].iter_mut().for_each(|entry| *entry *= factor);
        (index..self.len()).for_each(|row| self.lower[row_start(row) + index] *= factor);
    }

    pub(crate) fn add_noise(&mut self, row: usize, column: usize, covariance: f64) {
        self.lower[packed(row, column)] += covariance;
    }

    pub(crate) fn add_block_noise(&mut self, first: usize, covariance: &Matrix3<f64>) {
        for row in 0..3 {
            for column in 0..=row {
                self.add_noise(first + row, first + column, covariance[(row, column)]);
            }
        }
    }

    /// The Kalman update for one scalar measurement with Jacobian `row`.
    pub(crate) fn update(&mut self, row: &[Term], innovation: f64, noise_variance: f64) {
        let innovation_variance = self.fill_cross(row) + noise_variance;
        if !(innovation_variance > 0.0 && (innovation / innovation_variance).is_finite()) {
            return;
        }
        let step = innovation / innovation_variance;
        for (mean, cross) in self.mean.iter_mut().zip(&self.cross) {
            *mean += step * cross;
        }
        subtract_outer_product(&mut self.lower, &self.cross, innovation_variance.recip());
    }

    /// Sets `cross` to P hᵀ and returns h P hᵀ.
    fn fill_cross(&mut self, row: &[Term]) -> f64 {
        self.cross.clear();
        self.cross.resize(self.mean.len(), 0.0);
        for &(index, slope) in row.iter().filter(|(_, slope)| *slope != 0.0) {
            let (before, after) = self.cross.split_at_mut(index);
            for (cross, covariance) in before.iter_mut().zip(&self.lower[row_start(index)..]) {
                *cross += slope * covariance;
            }
            let mut at = packed(index, index);
            for (rows_down, cross) in after.iter_mut().enumerate() {
                *cross += slope * self.lower[at];
                at += index + rows_down + 1;
            }
        }
        row.iter().map(|&(index, slope)| slope * self.cross[index]).sum()
    }

    #[cfg(test)]
    pub(crate) fn dense(&self) -> nalgebra::DMatrix<f64> {
        nalgebra::DMatrix::from_fn(self.len(), self.len(), |row, column| {
            self.covariance(row, column)
        })
    }
}

#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn subtract_outer_product(lower: &mut [f64], vector: &[f64], weight: f64) {
    for (row, &factor) in vector.iter().enumerate().filter(|(_, factor)| **factor != 0.0) {
        let factor = factor * weight;
        let entries = &mut lower[row_start(row)..row_start(row + 1)];
        for (entry, other) in entries.iter_mut().zip(vector) {
            *entry -= factor * other;
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector, RowDVector};
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg64;

    use super::*;

    /// Seeded random states, each with a sparse row and the same row in dense form.
    fn cases() -> impl Iterator<Item = (Gaussian, Vec<Term>, RowDVector<f64>)> {
        (4..40).map(|size| {
            let mut random = Pcg64::seed_from_u64(size as u64);
            let root = DMatrix::from_fn(size, size, |_, _| random.random_range(-1.0..1.0));
            let mean = (0..size).map(|index| index as f64).collect();
            let row: Vec<Term> = (0..5)
                .map(|_| (random.random_range(0..size), random.random_range(-1.0..1.0)))
                .collect();
            let mut dense_row = RowDVector::zeros(size);
            row.iter().for_each(|&(index, slope)| dense_row[index] += slope);
            (Gaussian::from_dense(mean, (&root * root.transpose()).as_slice()), row, dense_row)
        })
    }

    fn assert_close(actual: &DMatrix<f64>, expected: &DMatrix<f64>) {
        assert!((actual - expected).amax() < 1e-10, "{actual} is not {expected}");
    }

    #[test]
    fn update_matches_the_dense_kalman_update() {
        for (mut state, row, h) in cases() {
            let (p, x) = (state.dense(), DVector::from_column_slice(state.mean()));
            let projected = (&h * &p * h.transpose())[0];
            assert!((state.variance_of(&row) - projected).abs() < 1e-10);
            let gain = &p * h.transpose() / (projected + 0.25);
            state.update(&row, 0.7, 0.25);
            assert_close(&state.dense(), &(&p - &gain * &h * &p));
            assert!((DVector::from_column_slice(state.mean()) - x - gain * 0.7).amax() < 1e-10);
        }
    }

    #[test]
    fn shear_and_replace_match_dense_transforms() {
        for (state, row, h) in cases() {
            let mut transform = DMatrix::identity(state.len(), state.len());
            transform[(1, 3)] = 0.4;
            let mut sheared = state.clone();
            sheared.shear(1, 3, 0.4);
            assert_close(&sheared.dense(), &(&transform * state.dense() * transform.transpose()));

            transform.set_row(1, &h);
            let mut replaced = state.clone();
            replaced.replace(1, 0.0, &row, 0.0);
            assert_close(&replaced.dense(), &(&transform * state.dense() * transform.transpose()));
        }
    }

    #[test]
    fn pushing_and_removing_match_dense_matrices() {
        for (mut state, row, h) in cases() {
            let size = state.len();
            let mut transform = DMatrix::identity(size + 1, size);
            transform.set_row(size, &h);
            let mut expected = &transform * state.dense() * transform.transpose();
            expected[(size, size)] += 2.0;
            assert_eq!(state.push_dependent(9.0, &row, 2.0), size);
            assert_close(&state.dense(), &expected);
            state.remove(1..3);
            assert_close(&state.dense(), &expected.remove_rows(1, 2).remove_columns(1, 2));
            assert_eq!(state.mean()[..2], [0.0, 3.0]);
        }
    }
}

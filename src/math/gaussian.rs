//! A mean and a covariance, edited through sparse rows.

use std::ops::Range;

use arrayvec::ArrayVec;
use multiversion::multiversion;
use nalgebra::{Matrix3, Vector3};

use super::lanes::{LANES, each};

/// A non-zero of a Jacobian row: a state's index and its coefficient. Repeated indices add up.
pub(crate) type Term = (usize, f64);

/// Only the covariance's lower triangle counts, which halves an update's memory traffic and keeps the
/// matrix exactly symmetric. It is stored by columns, so that the first states, which nearly every
/// step involves, are contiguous.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gaussian {
    mean: Vec<f64>,
    /// From the start of one column to the next: a multiple of `LANES`.
    stride: usize,
    columns: Vec<f64>,
    /// P hᵀ, padded with zeros, or room for a shear. Kept to save an allocation per update.
    cross: Vec<f64>,
}

impl Gaussian {
    /// `covariance` is the whole square matrix.
    pub(crate) fn from_dense(mean: Vec<f64>, covariance: &[f64]) -> Self {
        let (stride, columns) = (mean.len(), covariance.to_vec());
        let mut gaussian = Self { mean, stride, columns, cross: Vec::new() };
        gaussian.make_room();
        gaussian
    }

    /// Leaves a little more room than the present states need.
    fn make_room(&mut self) {
        // An odd multiple keeps a row's entries out of each other's way in the cache.
        let (len, stride) =
            (self.len(), (self.len() + self.len() / 8 + 1).next_multiple_of(LANES) | LANES);
        let mut columns = Vec::with_capacity(stride * stride);
        for column in 0..len {
            columns.extend_from_slice(&self.columns[column * self.stride..][..len]);
            columns.resize((column + 1) * stride, 0.0);
        }
        (self.stride, self.columns) = (stride, columns);
    }

    #[inline]
    fn at(&self, row: usize, column: usize) -> usize {
        row.min(column) * self.stride + row.max(column)
    }

    fn set(&mut self, row: usize, column: usize, covariance: f64) {
        let at = self.at(row, column);
        self.columns[at] = covariance;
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

    #[inline]
    pub(crate) fn covariance(&self, row: usize, column: usize) -> f64 {
        self.columns[self.at(row, column)]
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
        quadratic_form(row, |first, second| self.covariance(first, second))
    }

    /// Appends an independent state and returns its index.
    pub(crate) fn push(&mut self, mean: f64, variance: f64) -> usize {
        self.push_dependent(mean, &[], variance)
    }

    /// Appends a state whose error is `row` times the present error, plus independent noise.
    pub(crate) fn push_dependent(&mut self, mean: f64, row: &[Term], noise_variance: f64) -> usize {
        let (variance, index) = (self.fill_cross(row) + noise_variance, self.len());
        if index == self.stride {
            self.make_room();
        }
        self.mean.push(mean);
        self.columns.resize(self.len() * self.stride, 0.0);
        (0..index).for_each(|other| self.set(index, other, self.cross[other]));
        self.set(index, index, variance);
        index
    }

    /// Marginalises states out. Later ones move down.
    pub(crate) fn remove(&mut self, indices: Range<usize>) {
        let (len, stride) = (self.len(), self.stride);
        for column in (0..indices.start).chain(indices.end..len) {
            let first = column.max(indices.end);
            let to = if column < indices.start { column } else { column - indices.len() } * stride;
            self.columns.copy_within(
                column * stride + first..column * stride + len,
                to + first - indices.len(),
            );
        }
        self.mean.drain(indices);
        self.columns.truncate(self.len() * stride);
        if 2 * (self.len() + 2 * LANES) < stride {
            self.make_room();
        }
    }

    /// Forgets one state and gives it an independent prior.
    pub(crate) fn reset(&mut self, index: usize, mean: f64, variance: f64) {
        self.scale_with(index, |_| 0.0);
        self.set(index, index, variance);
        self.mean[index] = mean;
    }

    /// As `push_dependent`, in the place of an existing state, which `row` may include.
    pub(crate) fn replace(&mut self, index: usize, mean: f64, row: &[Term], noise_variance: f64) {
        let variance = self.fill_cross(row) + noise_variance;
        (0..self.len()).for_each(|other| self.set(index, other, self.cross[other]));
        self.set(index, index, variance);
        self.mean[index] = mean;
    }

    /// The covariance's part of a prediction that adds slope · x[source] to x[target], for each
    /// (target, source, slope) at once. The mean is the caller's.
    pub(crate) fn shear(&mut self, links: &[(usize, usize, f64)]) {
        let shape = [self.stride, self.len()];
        shear(&mut self.columns, shape, links, &mut self.cross);
    }

    /// The covariance's part of multiplying one state.
    pub(crate) fn scale(&mut self, index: usize, factor: f64) {
        self.scale_with(index, |entry| entry * factor);
        self.set(index, index, self.variance(index) * factor);
    }

    fn scale_with(&mut self, index: usize, change: impl Fn(f64) -> f64) {
        let len = self.len();
        let (before, own) = self.columns.split_at_mut(index * self.stride);
        before
            .chunks_exact_mut(self.stride)
            .for_each(|column| column[index] = change(column[index]));
        own[index..len].iter_mut().for_each(|entry| *entry = change(*entry));
    }

    #[inline]
    pub(crate) fn add_noise(&mut self, row: usize, column: usize, covariance: f64) {
        let at = self.at(row, column);
        self.columns[at] += covariance;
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
        self.update_by(row, |_| (innovation, noise_variance));
    }

    /// The same, where the innovation and the noise's variance follow from h P hᵀ.
    pub(crate) fn update_by(&mut self, row: &[Term], weigh: impl FnOnce(f64) -> (f64, f64)) {
        let state_variance = self.fill_cross(row);
        let (innovation, noise_variance) = weigh(state_variance);
        let innovation_variance = state_variance + noise_variance;
        if !(innovation_variance > 0.0 && (innovation / innovation_variance).is_finite()) {
            return;
        }
        let step = innovation / innovation_variance;
        for (mean, cross) in self.mean.iter_mut().zip(&self.cross) {
            *mean += step * cross;
        }
        subtract_outer_product(
            &mut self.columns,
            self.stride,
            &self.cross,
            innovation_variance.recip(),
        );
    }

    /// Sets `cross` to P hᵀ and returns h P hᵀ.
    fn fill_cross(&mut self, row: &[Term]) -> f64 {
        self.cross.clear();
        self.cross.resize(self.len().next_multiple_of(LANES), 0.0);
        add_rows(&mut self.cross[..self.mean.len()], (&self.columns, self.stride), row);
        row.iter().map(|&(index, slope)| slope * self.cross[index]).sum()
    }

    #[cfg(test)]
    pub(crate) fn dense(&self) -> nalgebra::DMatrix<f64> {
        nalgebra::DMatrix::from_fn(self.len(), self.len(), |row, column| {
            self.covariance(row, column)
        })
    }
}

/// h P hᵀ, where P is symmetric.
#[inline]
pub(crate) fn quadratic_form(row: &[Term], entry: impl Fn(usize, usize) -> f64) -> f64 {
    let own = |(count, &(index, slope)): (usize, &Term)| {
        let shared: f64 =
            row[..count].iter().map(|&(other, slope)| slope * entry(index, other)).sum();
        slope * (2.0 * shared + slope * entry(index, index))
    };
    row.iter().enumerate().map(own).sum()
}

#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn add_rows(sum: &mut [f64], (columns, stride): (&[f64], usize), row: &[Term]) {
    for &(index, slope) in row.iter().filter(|(_, slope)| *slope != 0.0) {
        let (before, after) = sum.split_at_mut(index);
        before
            .iter_mut()
            .zip(columns.chunks_exact(stride))
            .for_each(|(sum, column)| *sum += slope * column[index]);
        after
            .iter_mut()
            .zip(&columns[index * (stride + 1)..])
            .for_each(|(sum, entry)| *sum += slope * entry);
    }
}

/// It gathers each row that it needs once, into `room`.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn shear(
    columns: &mut [f64],
    [stride, len]: [usize; 2],
    links: &[(usize, usize, f64)],
    room: &mut Vec<f64>,
) {
    const MOST_STATES: usize = 32;
    let width = len.next_multiple_of(LANES);
    let (mut targets, mut sources) =
        (ArrayVec::<usize, MOST_STATES>::new(), ArrayVec::<usize, MOST_STATES>::new());
    let mut jacobian = ArrayVec::<(u8, u8, f64), { 3 * MOST_STATES }>::new();
    for &(target, source, slope) in links {
        let slot = |states: &mut ArrayVec<usize, MOST_STATES>, state: usize| {
            states.iter().rposition(|it| *it == state).unwrap_or_else(|| {
                states.push(state);
                states.len() - 1
            }) as u8
        };
        jacobian.push((slot(&mut targets, target), slot(&mut sources, source), slope));
    }
    room.resize(room.len().max((targets.len() + sources.len()) * width), 0.0);
    for (row, &state) in room.chunks_exact_mut(width).zip(targets.iter().chain(&sources)) {
        row[..state]
            .iter_mut()
            .zip(columns.chunks_exact(stride))
            .for_each(|(entry, column)| *entry = column[state]);
        row[state..len].copy_from_slice(&columns[state * stride..][state..len]);
    }
    let (changed, given) = room.split_at_mut(targets.len() * width);
    for &(target, source, slope) in &jacobian {
        let to = changed[usize::from(target) * width..][..width].as_chunks_mut::<LANES>().0;
        for (to, from) in
            to.iter_mut().zip(given[usize::from(source) * width..].as_chunks::<LANES>().0)
        {
            *to = each(|lane| to[lane] + slope * from[lane]);
        }
    }
    for (row, &state) in changed.chunks_exact_mut(width).zip(&targets) {
        // The same again, for the columns.
        let mut gains = [0.0; MOST_STATES];
        links
            .iter()
            .zip(&jacobian)
            .for_each(|(link, slot)| gains[usize::from(slot.0)] += link.2 * row[link.1]);
        targets.iter().zip(gains).for_each(|(target, gain)| row[*target] += gain);
        row[..state]
            .iter()
            .zip(columns.chunks_exact_mut(stride))
            .for_each(|(entry, column)| column[state] = *entry);
        columns[state * stride..][state..len].copy_from_slice(&row[state..len]);
    }
}

/// It works in whole vectors, and so also changes a few entries above the diagonal, which nothing reads.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn subtract_outer_product(columns: &mut [f64], stride: usize, vector: &[f64], weight: f64) {
    let vectors = vector.as_chunks::<LANES>().0;
    for (index, (column, factor)) in columns.chunks_exact_mut(stride).zip(vector).enumerate() {
        let (factor, first) = (factor * weight, index / LANES);
        if factor != 0.0 {
            for (entries, others) in
                column.as_chunks_mut::<LANES>().0[first..].iter_mut().zip(&vectors[first..])
            {
                *entries = each(|lane| entries[lane] - factor * others[lane]);
            }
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
            let links = [(1, 3, 0.4), (1, 0, -0.7), (3, 2, 1.5)];
            links.iter().for_each(|it| transform[(it.0, it.1)] = it.2);
            let mut sheared = state.clone();
            sheared.shear(&links);
            assert_close(&sheared.dense(), &(&transform * state.dense() * transform.transpose()));

            transform.fill_with_identity();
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

//! The normal equations of a least-squares problem, from which unknowns are eliminated in turn.

use faer::linalg::solvers::{DenseSolveCore, Solve};
use faer::{Mat, Side};
use multiversion::multiversion;

use super::gaussian::{Term, row_start};

/// The lower triangle of [r J]ᵀ W [r J], row after row. Index 0 is the residual r, so column 0 is
/// the gradient, and the unknowns count from 1.
#[derive(Clone, Debug, Default)]
pub(crate) struct Information {
    size: usize,
    lower: Vec<f64>,
}

/// Eliminated unknowns, in the order of their elimination. A row of length i + 1 says that unknown i is
/// `row[0] − Σ row[j] · unknown j`, give or take a variance of `row[i]`.
pub(crate) type Pivots = Vec<f64>;

/// The solution for the unknowns that are left, counted from 0.
pub(crate) struct Marginal {
    pub step: Vec<f64>,
    /// Symmetric, so either axis may come first.
    pub covariance: Vec<f64>,
}

impl Information {
    pub(crate) fn zeros(unknowns: usize) -> Self {
        Self { size: unknowns + 1, lower: vec![0.0; row_start(unknowns + 1)] }
    }

    pub(crate) fn get(&self, row: usize, column: usize) -> f64 {
        self.lower[row_start(row.max(column)) + row.min(column)]
    }

    pub(crate) fn add_entry(&mut self, row: usize, column: usize, value: f64) {
        self.lower[row_start(row.max(column)) + row.min(column)] += value;
    }

    /// One equation, whose terms are in rising order and start with the residual.
    pub(crate) fn add(&mut self, terms: &[Term], weight: f64) {
        for (count, &(row, slope)) in terms.iter().enumerate() {
            let (entries, weighted) = (&mut self.lower[row_start(row)..], weight * slope);
            for &(column, other) in &terms[..=count] {
                entries[column] += weighted * other;
            }
        }
    }

    /// Eliminates the last `count` unknowns. The `count` before them move into their place.
    pub(crate) fn eliminate(&mut self, count: usize, pivots: &mut Pivots) {
        let kept = self.size - count;
        let shared = kept - count;
        // The pivots that touch the shared unknowns. Their update is the costly part, and is fused.
        let mut wide: Vec<(usize, f64)> = Vec::with_capacity(count);
        for index in (kept..self.size).rev() {
            let (above, rest) = self.lower.split_at_mut(row_start(index));
            let (row, weight) = (&rest[..index], rest[index].recip());
            for other in (shared..index).filter(|&other| row[other] != 0.0) {
                add_scaled(&mut above[row_start(other)..][..=other], row, -weight * row[other]);
            }
            if row[1..shared].iter().any(|entry| *entry != 0.0) {
                wide.push((row_start(index) - row_start(kept), weight));
            }
            pivots.extend(row.iter().map(|entry| entry * weight));
            pivots.push(weight);
        }
        let (above, eliminated) = self.lower.split_at_mut(row_start(kept));
        subtract_products(&mut above[..row_start(shared)], shared, eliminated, &wide);
        eliminated.fill(0.0);
        for offset in 0..count {
            let from = &mut above[row_start(shared + offset)..][..=shared + offset];
            let to = &mut eliminated[row_start(kept + offset) - row_start(kept)..];
            to[..shared].copy_from_slice(&from[..shared]);
            to[kept..=kept + offset].copy_from_slice(&from[shared..]);
            from.fill(0.0);
        }
    }

    /// Marginalises one unknown, and leaves it with no information.
    pub(crate) fn forget(&mut self, index: usize) {
        let row: Vec<f64> = (0..self.size).map(|other| self.get(index, other)).collect();
        if row[index] > 0.0 {
            subtract_products(&mut self.lower, self.size, &row, &[(0, row[index].recip())]);
        }
        (0..self.size).for_each(|other| self.add_entry(index, other, -self.get(index, other)));
    }

    /// Solves for some unknowns, in the order given. `damping` shortens the step and leaves the
    /// covariance alone. `None` where they are not determined.
    pub(crate) fn solve(&self, indices: &[usize], damping: &[f64]) -> Option<Marginal> {
        let size = indices.len();
        let mut matrix = Mat::from_fn(size, size, |row, column| {
            if row < column { 0.0 } else { self.get(indices[row], indices[column]) }
        });
        let inverse = matrix.llt(Side::Lower).ok()?.inverse();
        damping.iter().enumerate().for_each(|(index, extra)| matrix[(index, index)] += extra);
        let gradient = Mat::from_fn(size, 1, |row, _| self.get(indices[row], 0));
        let step = matrix.llt(Side::Lower).ok()?.solve(&gradient).col_as_slice(0).to_vec();
        let covariance = (0..size).flat_map(|column| inverse.col_as_slice(column)).copied();
        step.iter()
            .sum::<f64>()
            .is_finite()
            .then(|| Marginal { step, covariance: covariance.collect() })
    }
}

/// `sum += factor · other`, over the length of `sum`.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
pub(crate) fn add_scaled(sum: &mut [f64], other: &[f64], factor: f64) {
    sum.iter_mut().zip(other).for_each(|(sum, other)| *sum += factor * other);
}

/// Subtracts weight · v vᵀ for each v, given by where it starts in `vectors`. Four share a pass.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn subtract_products(lower: &mut [f64], size: usize, vectors: &[f64], picks: &[(usize, f64)]) {
    for row in 0..size {
        let entries = &mut lower[row_start(row)..][..=row];
        for four in picks.chunks(4) {
            let [(a, p), (b, q), (c, r), (d, s)] = std::array::from_fn(|pick| {
                let (start, weight) = four.get(pick).copied().unwrap_or((0, 0.0));
                (&vectors[start..][..=row], weight * vectors[start + row])
            });
            if [p, q, r, s] != [0.0; 4] {
                for ((((entry, a), b), c), d) in entries.iter_mut().zip(a).zip(b).zip(c).zip(d) {
                    *entry -= p * a + q * b + r * c + s * d;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg64;

    use super::*;

    /// Random equations in 13 unknowns, with their dense solution and covariance.
    fn problem() -> (Information, DVector<f64>, DMatrix<f64>) {
        let mut random = Pcg64::seed_from_u64(1);
        let rows = DMatrix::from_fn(40, 14, |_, _| random.random_range(-1.0..1.0));
        let mut system = Information::zeros(13);
        for row in rows.row_iter() {
            system.add(&row.iter().copied().enumerate().collect::<Vec<_>>(), 2.0);
        }
        let jacobian = rows.columns(1, 13);
        let covariance = (2.0 * jacobian.transpose() * jacobian).try_inverse().unwrap();
        (system, &covariance * 2.0 * jacobian.transpose() * rows.column(0), covariance)
    }

    #[test]
    fn elimination_leaves_the_dense_marginal_and_pivots_that_give_the_rest() {
        let ((mut system, solution, covariance), mut pivots) = (problem(), Pivots::new());
        system.eliminate(5, &mut pivots);
        let marginal = system.solve(&[1, 2, 3, 9, 10, 11, 12, 13], &[]).unwrap();
        assert!((DVector::from_vec(marginal.step) - solution.rows(0, 8)).amax() < 1e-10);
        let found = DMatrix::from_vec(8, 8, marginal.covariance);
        assert!((found - covariance.view((0, 0), (8, 8))).amax() < 1e-10);
        let others: f64 = (1..13).map(|index| pivots[index] * solution[index - 1]).sum();
        assert!((pivots[0] - others - solution[12]).abs() < 1e-10);
    }

    #[test]
    fn forgetting_an_unknown_leaves_the_others_as_they_were() {
        let (mut system, solution, _) = problem();
        system.forget(1);
        let marginal = system.solve(&(2..14).collect::<Vec<_>>(), &[]).unwrap();
        assert!((DVector::from_vec(marginal.step) - solution.rows(1, 12)).amax() < 1e-10);
        assert!(system.solve(&[1], &[]).is_none());
    }
}

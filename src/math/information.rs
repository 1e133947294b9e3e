//! The normal equations of a least-squares problem, from which unknowns are eliminated in turn.

use nalgebra::{DMatrix, DVector};

use super::dense::{self, Block};
use super::gaussian::Term;
use super::lanes::{add_scaled, dot};

/// The update of the shared unknowns waits for about this many multiplications, or for this many
/// pivots, since one dense product is much faster than many small ones.
const DEFERRED_WORK: usize = 20_000_000;
const DEFERRED_PIVOTS: [usize; 2] = [16, 96];
const PANEL_ROWS: usize = 48;

fn row_start(row: usize) -> usize {
    row * (row + 1) / 2
}

/// The lower triangle of [r J]ᵀ W [r J], row after row. Index 0 is the residual r, so column 0 is
/// the gradient, and the unknowns count from 1.
#[derive(Clone, Debug, Default)]
pub(crate) struct Information {
    size: usize,
    lower: Vec<f64>,
    /// Vectors of this length, whose outer products are yet to be subtracted.
    deferred: (usize, Vec<f64>),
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
        Self {
            size: unknowns + 1,
            lower: vec![0.0; row_start(unknowns + 1)],
            deferred: Default::default(),
        }
    }

    /// `entry` is asked for a row and a column that is no greater.
    pub(crate) fn from_fn(unknowns: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut lower = Vec::with_capacity(row_start(unknowns + 1));
        (0..=unknowns).for_each(|row| lower.extend((0..=row).map(|column| entry(row, column))));
        Self { size: unknowns + 1, lower, deferred: Default::default() }
    }

    /// Of these unknowns, in this order. The others are held fixed.
    pub(crate) fn picked(&self, indices: &[usize]) -> Self {
        let old = |index: usize| index.checked_sub(1).map_or(0, |it| indices[it]);
        Self::from_fn(indices.len(), |row, column| self.get(old(row), old(column)))
    }

    fn product(&self, vector: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; vector.len()];
        for (row, own) in vector.iter().enumerate() {
            let entries = &self.lower[row_start(row)..][..=row];
            add_scaled(&mut product[..row], entries, *own);
            product[row] += dot(entries, vector);
        }
        product
    }

    /// For unknowns that have moved by this much. Index 0 of a vector is zero, here and below.
    pub(crate) fn shift(&mut self, moved: &[f64]) {
        for (row, pulled) in self.product(moved).into_iter().enumerate().skip(1) {
            self.lower[row_start(row)] -= pulled;
        }
    }

    /// Projects a direction out, so that nothing is said of a move along it.
    pub(crate) fn ignore(&mut self, direction: &[f64]) {
        let (mut pull, length2) =
            (self.product(direction), dot(direction, direction).max(f64::MIN_POSITIVE));
        let along = dot(direction, &pull) / length2;
        add_scaled(&mut pull, direction, -along / 2.0);
        for row in 1..self.size {
            let entries = &mut self.lower[row_start(row)..][..=row];
            add_scaled(entries, direction, -pull[row] / length2);
            add_scaled(entries, &pull, -direction[row] / length2);
        }
    }

    /// Turns the pairs of unknowns that start at these indices, which ascend.
    pub(crate) fn turn(&mut self, starts: &[usize], [cosine, sine]: [f64; 2]) {
        let turn = |x: &mut f64, y: &mut f64| {
            (*x, *y) = (cosine * *x - sine * *y, sine * *x + cosine * *y)
        };
        let mut passed = 0;
        for row in 1..self.size {
            passed += usize::from(starts.get(passed).is_some_and(|start| start + 1 < row));
            let entries = &mut self.lower[row_start(row)..];
            for start in &starts[..passed] {
                let (x, y) = entries.split_at_mut(start + 1);
                turn(&mut x[*start], &mut y[0]);
            }
        }
        for &start in starts {
            let (xs, ys) = self.lower[row_start(start)..].split_at_mut(start + 1);
            xs[..start].iter_mut().zip(&mut *ys).for_each(|(x, y)| turn(x, y));
            let [mut xx, mut xy, mut yx, mut yy] = [xs[start], ys[start], ys[start], ys[start + 1]];
            turn(&mut xx, &mut xy);
            turn(&mut yx, &mut yy);
            turn(&mut xx, &mut yx);
            turn(&mut xy, &mut yy);
            (xs[start], ys[start], ys[start + 1]) = (xx, xy, yy);
        }
    }

    #[inline]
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

    /// Eliminates the last `count` unknowns. The `count` before them move into their place. The entries
    /// among all the others are behind until `catch_up`.
    pub(crate) fn eliminate(&mut self, count: usize, pivots: &mut Pivots) {
        let kept = self.size - count;
        let shared = kept - count;
        self.deferred.0 = shared;
        for index in (kept..self.size).rev() {
            let (above, rest) = self.lower.split_at_mut(row_start(index));
            let (row, weight) = (&rest[..index], rest[index].recip());
            for other in (shared..index).filter(|&other| row[other] != 0.0) {
                add_scaled(&mut above[row_start(other)..][..=other], row, -weight * row[other]);
            }
            if row[1..shared].iter().any(|entry| *entry != 0.0) {
                let root = weight.sqrt();
                self.deferred.1.extend(row[..shared].iter().map(|entry| entry * root));
            }
            pivots.extend(row.iter().map(|entry| entry * weight));
            pivots.push(weight);
        }
        let (above, eliminated) = self.lower.split_at_mut(row_start(kept));
        eliminated.fill(0.0);
        for offset in 0..count {
            let from = &mut above[row_start(shared + offset)..][..=shared + offset];
            let to = &mut eliminated[row_start(kept + offset) - row_start(kept)..];
            to[..shared].copy_from_slice(&from[..shared]);
            to[kept..=kept + offset].copy_from_slice(&from[shared..]);
            from.fill(0.0);
        }
        let [least, most] = DEFERRED_PIVOTS;
        if self.deferred.1.len() >= shared * (2 * DEFERRED_WORK / shared.pow(2)).clamp(least, most)
        {
            self.catch_up();
        }
    }

    pub(crate) fn catch_up(&mut self) {
        let (size, vectors) = &mut self.deferred;
        if vectors.is_empty() {
            return;
        }
        let matrix = Block::new(vectors, *size);
        let mut room = vec![0.0; *size * PANEL_ROWS.min(*size)];
        for start in (0..*size).step_by(PANEL_ROWS) {
            let end = (start + PANEL_ROWS).min(*size);
            let panel = &mut room[..end * (end - start)];
            panel.fill(0.0);
            let (left, right) = (matrix.rows(0..end), matrix.rows(start..end).transpose());
            dense::add_product(panel, end, 1.0, left, right);
            for (row, products) in (start..end).zip(room.chunks(end)) {
                add_scaled(&mut self.lower[row_start(row)..][..=row], products, -1.0);
            }
        }
        vectors.clear();
    }

    /// Marginalises one unknown, and leaves it with no information.
    pub(crate) fn forget(&mut self, index: usize) {
        let row: Vec<f64> = (0..self.size).map(|other| self.get(index, other)).collect();
        if row[index] > 0.0 {
            for other in 0..self.size {
                add_scaled(
                    &mut self.lower[row_start(other)..][..=other],
                    &row,
                    -row[other] / row[index],
                );
            }
        }
        (0..self.size).for_each(|other| self.add_entry(index, other, -self.get(index, other)));
    }

    /// Solves for some unknowns, in the order given. `damping` shortens the step and leaves the
    /// covariance alone. `None` where they are not determined.
    pub(crate) fn solve(&self, indices: &[usize], damping: &[f64]) -> Option<Marginal> {
        let size = indices.len();
        let matrix = || {
            DMatrix::from_fn(size, size, |row, column| {
                if row < column { 0.0 } else { self.get(indices[row], indices[column]) }
            })
        };
        let mut root = dense::cholesky(matrix())?;
        let covariance = dense::inverse(&root).data.into();
        if damping.iter().any(|extra| *extra != 0.0) {
            let mut damped = matrix();
            damping.iter().enumerate().for_each(|(index, extra)| damped[(index, index)] += extra);
            root = dense::cholesky(damped)?;
        }
        let mut step = DVector::from_fn(size, |row, _| self.get(indices[row], 0));
        root.solve_lower_triangular_unchecked_mut(&mut step);
        root.tr_solve_lower_triangular_unchecked_mut(&mut step);
        step.sum().is_finite().then(|| Marginal { step: step.data.into(), covariance })
    }
}

#[cfg(test)]
mod tests {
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
        system.catch_up();
        let marginal = system.solve(&[1, 2, 3, 9, 10, 11, 12, 13], &[]).unwrap();
        assert!((DVector::from_vec(marginal.step) - solution.rows(0, 8)).amax() < 1e-10);
        let found = DMatrix::from_vec(8, 8, marginal.covariance);
        assert!((found - covariance.view((0, 0), (8, 8))).amax() < 1e-10);
        let others: f64 = (1..13).map(|index| pivots[index] * solution[index - 1]).sum();
        assert!((pivots[0] - others - solution[12]).abs() < 1e-10);
    }

    #[test]
    fn shifting_ignoring_and_turning_match_dense_changes_of_the_unknowns() {
        let (mut system, ..) = problem();
        let dense = |it: &Information| DMatrix::from_fn(14, 14, |row, column| it.get(row, column));
        let vector = |phase: f64| DVector::from_fn(14, |it, _| (it as f64 * phase).sin());
        let (before, moved, direction) = (dense(&system), vector(0.7), vector(1.9));
        let mut shift = DMatrix::identity(14, 14);
        shift.set_column(0, &(DVector::from_fn(14, |it, _| f64::from(it == 0)) - &moved));
        let ignore = DMatrix::identity(14, 14)
            - &direction * direction.transpose() / direction.norm_squared();
        let mut turn = DMatrix::identity(14, 14);
        for start in [1, 3, 9] {
            turn.view_mut((start, start), (2, 2)).copy_from_slice(&[0.6, -0.8, 0.8, 0.6]);
        }
        system.shift(moved.as_slice());
        system.ignore(direction.as_slice());
        system.turn(&[1, 3, 9], [0.6, 0.8]);
        let change = shift * ignore * turn;
        assert!((dense(&system) - change.transpose() * before * change).rows(1, 13).amax() < 1e-10);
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

//! A sparse Cholesky factorisation that is made, and read back, a little at a time.
//!
//! Factors are taken in turn, and an unknown is eliminated once its last factor is in. Only the
//! unknowns in between form a dense matrix, the *front*. Going back through the fronts gives the
//! solution, and each front's covariance by Takahashi's recursion.

use std::ops::Range;

use nalgebra::DMatrix;

use super::dense::{self, Block};
use super::gaussian::Term;
use super::information::Information;

/// Multiplications for one front. Fewer unknowns than the least at a time would waste the memory's speed.
const FRONT_WORK: usize = 12_000_000;
const ELIMINATED_AT_ONCE: [usize; 2] = [16, 64];
/// A dense product does this many multiplications in the time that other code does one.
const DENSE_SPEED: usize = 5;

/// Which variables each factor involves. A variable is a few unknowns that always go together.
#[derive(Clone, Debug, Default)]
pub(crate) struct Graph {
    pub sizes: Vec<usize>,
    /// The first so many variables are not eliminated.
    pub kept: usize,
    pub factors: Vec<Vec<usize>>,
}

impl Graph {
    /// For each variable, the turn of its last factor.
    fn last_turns(&self, order: &[usize]) -> Vec<usize> {
        let mut last = vec![usize::MAX; self.sizes.len()];
        for (turn, factor) in order.iter().enumerate() {
            self.factors[*factor].iter().for_each(|variable| last[*variable] = turn);
        }
        last[..self.kept].fill(usize::MAX);
        last
    }

    /// The multiplications that this order of the factors takes.
    pub(crate) fn work(&self, order: &[usize]) -> usize {
        let (last, mut is_in) = (self.last_turns(order), vec![false; self.sizes.len()]);
        let (mut width, mut work) = (0, 0);
        for (turn, factor) in order.iter().enumerate() {
            for &variable in &self.factors[*factor] {
                let size = self.sizes[variable];
                width += size * usize::from(!std::mem::replace(&mut is_in[variable], true));
                if last[variable] == turn {
                    work += size * width * width / 2;
                    width -= size;
                }
            }
        }
        work
    }
}

/// What is left of a front once its first unknowns are eliminated.
#[derive(Clone, Debug)]
struct Front {
    /// Ascending.
    unknowns: Vec<usize>,
    eliminated: Range<usize>,
    turns: Range<usize>,
    /// The factor's columns for the eliminated unknowns. The last row is the gradient's. What is above
    /// the diagonal does not count.
    columns: DMatrix<f64>,
}

/// A square over some unknowns, of which the lower triangle counts.
#[derive(Clone, Debug, Default)]
struct Square {
    unknowns: Vec<usize>,
    /// Rows before this one are spent.
    first: usize,
    size: usize,
    entries: Vec<f64>,
}

impl Square {
    fn clear(&mut self, unknowns: Vec<usize>, size: usize) {
        self.entries.resize(self.entries.len().max(size * size), 0.0);
        (0..size).for_each(|column| self.entries[column * size..][column..size].fill(0.0));
        (self.unknowns, self.size, self.first) = (unknowns, size, 0);
    }

    fn columns(&mut self) -> &mut [f64] {
        &mut self.entries[..self.size * self.size]
    }

    fn at(&self, row: usize, column: usize) -> usize {
        row.min(column) * self.size + row.max(column)
    }
}

/// Takes a factor into the front. Unknowns are named as by `Frontal::start_of`.
pub(crate) struct Assembly<'a> {
    square: &'a mut Square,
    rows: &'a [usize],
    starts: &'a [usize],
}

impl Assembly<'_> {
    pub(crate) fn start_of(&self, variable: usize) -> usize {
        self.starts[variable]
    }

    pub(crate) fn add_equation(&mut self, terms: &[Term], residual: f64, weight: f64) {
        let Self { square, rows, .. } = self;
        for (count, &(unknown, slope)) in terms.iter().enumerate() {
            let others = terms[..=count].iter().map(|it| (rows[it.0], it.1));
            for (row, other) in others.chain([(square.size - 1, residual)]) {
                let at = square.at(rows[unknown], row);
                square.entries[at] += weight * slope * other;
            }
        }
    }

    /// `unknowns` pairs each of its own that is estimated with the unknown here.
    pub(crate) fn add_information(
        &mut self,
        information: &Information,
        unknowns: impl Iterator<Item = (usize, usize)>,
    ) {
        let mut rows: Vec<_> = unknowns.map(|(own, it)| (self.rows[it], own)).collect();
        rows.sort_unstable();
        rows.push((self.square.size - 1, 0));
        for (count, &(column, own_column)) in rows.iter().enumerate() {
            let entries = &mut self.square.entries[column * self.square.size..];
            for &(row, own_row) in &rows[count..] {
                entries[row] += information.get(own_row, own_column);
            }
        }
    }
}

/// The unknowns are numbered in the order of their elimination, with the kept ones last.
#[derive(Clone, Debug)]
pub(crate) struct Frontal {
    graph: Graph,
    order: Vec<usize>,
    starts: Vec<usize>,
    /// By turn: how many unknowns can be eliminated before it. The last is all but the kept.
    ready: Vec<usize>,
    len: usize,
    fronts: Vec<Front>,
    /// The front that is being made, and the turn of its next factor.
    open: Option<(Front, usize)>,
    /// The latest front, or on the way back its covariance; and room for the next.
    squares: [Square; 2],
    /// By unknown: its row in the latest square.
    rows: Vec<usize>,
}

impl Frontal {
    pub(crate) fn new(graph: Graph, order: Vec<usize>) -> Self {
        let (last, mut starts) = (graph.last_turns(&order), vec![0; graph.sizes.len()]);
        let (mut len, mut ready) = (0, vec![0]);
        let mut number = |variable: usize| {
            starts[variable] = len;
            len += graph.sizes[variable];
            len
        };
        for (turn, factor) in order.iter().enumerate() {
            let ending = graph.factors[*factor].iter().filter(|it| last[**it] == turn);
            ready.push(ending.fold(ready[turn], |_, variable| number(*variable)));
        }
        (0..graph.kept).for_each(|variable| _ = number(variable));
        let (fronts, squares, rows) = (Vec::new(), Default::default(), vec![0; len]);
        Self { graph, order, starts, ready, len, fronts, open: None, squares, rows }
    }

    pub(crate) fn start_of(&self, variable: usize) -> usize {
        self.starts[variable]
    }

    fn kept(&self) -> Range<usize> {
        self.ready[self.order.len()]..self.len
    }

    /// How many factors are in, and how many unknowns are out.
    fn progress(&self) -> (usize, usize) {
        self.fronts.last().map_or((0, 0), |it| (it.turns.end, it.eliminated.end))
    }

    pub(crate) fn is_eliminated(&self) -> bool {
        !self.fronts.is_empty() && self.progress() == (self.order.len(), self.kept().start)
    }

    /// Takes the next of a front's three steps. `add` is called with each factor that joins it, and
    /// says how much work that was. Returns all the work, or `None` where the unknowns are not determined.
    pub(crate) fn eliminate(
        &mut self,
        mut add: impl FnMut(usize, &mut Assembly) -> usize,
    ) -> Option<usize> {
        let Some((front, added)) = &mut self.open else { return Some(self.open_front()) };
        if *added == front.turns.end {
            return self.close_front();
        }
        let mut assembly =
            Assembly { square: &mut self.squares[0], rows: &self.rows, starts: &self.starts };
        let mut work = 0;
        while *added < front.turns.end && work < FRONT_WORK / DENSE_SPEED {
            work += add(self.order[*added], &mut assembly);
            *added += 1;
        }
        Some(work)
    }

    /// Chooses the next factors, and carries over what the front before has left.
    fn open_front(&mut self) -> usize {
        let ((first_turn, done), kept) = (self.progress(), self.kept());
        self.squares.swap(0, 1);
        let [square, before] = &mut self.squares;
        let mut unknowns = before.unknowns[before.first..].to_vec();
        let [least, most] = ELIMINATED_AT_ONCE;
        let wanted = |width: usize| (2 * FRONT_WORK / width.pow(2).max(1)).clamp(least, most);
        let (mut turns, mut joining) = (first_turn..first_turn, Vec::new());
        while turns.end < self.order.len() && self.ready[turns.end] < done + wanted(unknowns.len())
        {
            joining.extend(&self.graph.factors[self.order[turns.end]]);
            turns.end += 1;
        }
        joining.sort_unstable();
        joining.dedup();
        unknowns.extend(
            joining
                .into_iter()
                .flat_map(|it: usize| self.starts[it]..self.starts[it] + self.graph.sizes[it]),
        );
        unknowns.sort();
        unknowns.dedup();
        let count = (self.ready[turns.end] - done).min(2 * wanted(unknowns.len()));
        if turns.end == self.order.len() && done + count == kept.start {
            unknowns.splice(count.., kept);
        }
        unknowns.iter().enumerate().for_each(|(row, unknown)| self.rows[*unknown] = row);
        let size = unknowns.len() + 1;
        square.clear(unknowns.clone(), size);

        let carried = before.unknowns[before.first..].iter().map(|it| self.rows[*it]);
        let runs = runs(carried.clone().chain([size - 1]));
        for (offset, column) in carried.enumerate() {
            let from = &before.entries[(before.first + offset) * before.size + before.first..];
            let to = &mut square.entries[column * size..];
            for (own, rows) in runs_from(&runs, offset) {
                to[rows].copy_from_slice(&from[own]);
            }
        }
        let (eliminated, columns) = (done..done + count, DMatrix::zeros(0, 0));
        let front = Front { unknowns, eliminated, turns, columns };
        self.open = Some((front, first_turn));
        size * size
    }

    fn close_front(&mut self) -> Option<usize> {
        let ((mut front, _), square) = (self.open.take()?, &mut self.squares[0]);
        let (count, size) = (front.eliminated.len(), square.size);
        square.first = count;
        dense::eliminate(square.columns(), size, 0, count)?;
        front.columns = DMatrix::from_vec(size, count, square.entries[..size * count].to_vec());
        self.fronts.push(front);
        Some(size * size * count / (2 * DENSE_SPEED))
    }

    /// What all factors say of the kept unknowns, once the others are eliminated.
    pub(crate) fn kept_information(&self) -> Information {
        let (square, count) = (&self.squares[0], self.kept().len());
        let row =
            |index: usize| if index == 0 { square.size - 1 } else { square.first + index - 1 };
        Information::from_fn(count, |a, b| square.entries[square.at(row(a), row(b))])
    }

    /// All unknowns for each column of values of the kept ones. Without the gradient, they are how the
    /// others would move with those.
    pub(crate) fn substitute(&self, kept: &DMatrix<f64>, with_gradient: bool) -> DMatrix<f64> {
        let mut all = DMatrix::zeros(self.len, kept.ncols());
        all.rows_mut(self.kept().start, kept.nrows()).copy_from(kept);
        for front in self.fronts.iter().rev() {
            let ((size, count), start) = (front.columns.shape(), front.eliminated.start);
            let rest = &front.unknowns[count..];
            let known = DMatrix::from_fn(rest.len() + 1, kept.ncols(), |row, column| {
                rest.get(row).map_or(-f64::from(with_gradient), |it| all[(*it, column)])
            });
            let shared = Block::of(&front.columns).rows(count..size).transpose();
            let found = all.as_mut_slice().get_mut(start..).unwrap_or_default();
            dense::add_product(found, self.len, -1.0, shared, Block::of(&known));
            let root = front.columns.rows(0, count);
            root.tr_solve_lower_triangular_unchecked_mut(&mut all.rows_mut(start, count));
        }
        all
    }

    /// Starts the way back, from the covariance of the kept unknowns.
    pub(crate) fn turn_back(&mut self, covariance: impl Fn(usize, usize) -> f64) {
        let (kept, square) = (self.kept(), &mut self.squares[0]);
        square.clear(kept.clone().collect(), kept.len());
        for (column, unknown) in kept.clone().enumerate() {
            self.rows[unknown] = column;
            for row in column..kept.len() {
                square.entries[column * kept.len() + row] = covariance(row, column);
            }
        }
    }

    /// Finds the covariance of the front before. `None` after the first.
    pub(crate) fn recede(&mut self) -> Option<Receded> {
        let front = self.fronts.pop()?;
        self.squares.swap(0, 1);
        let [square, after] = &mut self.squares;
        let (size, count, eliminated) =
            (front.unknowns.len(), front.columns.ncols(), front.eliminated);
        let known: Vec<usize> = front.unknowns[count..].iter().map(|it| self.rows[*it]).collect();
        front.unknowns.iter().enumerate().for_each(|(row, unknown)| self.rows[*unknown] = row);
        square.clear(front.unknowns, size);
        let runs = runs(known.iter().copied());
        for (offset, column) in known.iter().enumerate() {
            let from = &after.entries[column * after.size..][..after.size];
            let to = &mut square.entries[(count + offset) * size + count..];
            for (own, rows) in runs_from(&runs, offset) {
                to[own].copy_from_slice(&from[rows]);
            }
        }

        let root = Block::of(&front.columns).rows(0..count);
        let mut gain = front.columns.rows(count, size - count).into_owned();
        dense::divide(gain.as_mut_slice(), size - count, root);
        let (gain, (columns, rest)) =
            (Block::of(&gain), square.columns().split_at_mut(count * size));
        dense::subtract_symmetric_product(columns, size, (rest, count), gain);
        let mut own = DMatrix::zeros(count, count);
        let shared = Block::new(columns, size).rows(count..size);
        dense::add_product(own.as_mut_slice(), count, -1.0, gain.transpose(), shared);
        dense::add_inverse(own.as_mut_slice(), count, root);
        for (index, column) in own.column_iter().enumerate() {
            columns[index * size..][..count].copy_from_slice(column.as_slice());
        }
        let factors = self.order[front.turns].to_vec();
        Some(Receded { factors, eliminated, work: size * size * (1 + count / DENSE_SPEED) })
    }

    /// An unknown's row in the front that `recede` has reached, if it is in that.
    pub(crate) fn row_of(&self, unknown: usize) -> Option<usize> {
        Some(self.rows[unknown]).filter(|row| self.squares[0].unknowns.get(*row) == Some(&unknown))
    }

    #[inline]
    pub(crate) fn covariance_at(&self, row: usize, column: usize) -> f64 {
        self.squares[0].entries[self.squares[0].at(row, column)]
    }

    /// Between two unknowns of that front. Zero for others.
    pub(crate) fn covariance(&self, first: usize, second: usize) -> f64 {
        self.row_of(first)
            .zip(self.row_of(second))
            .map_or(0.0, |(row, column)| self.covariance_at(row, column))
    }
}

/// Ascending rows, as runs without a gap: where each starts in the list, and its rows.
fn runs(rows: impl Iterator<Item = usize>) -> Vec<(usize, Range<usize>)> {
    let mut runs: Vec<(usize, Range<usize>)> = Vec::new();
    for (index, row) in rows.enumerate() {
        match runs.last_mut() {
            Some((_, run)) if run.end == row => run.end += 1,
            _ => runs.push((index, row..row + 1)),
        }
    }
    runs
}

/// The runs from an index of the list on: their indices in it, and their rows.
fn runs_from(
    runs: &[(usize, Range<usize>)],
    index: usize,
) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
    runs[runs.partition_point(|it| it.0 <= index) - 1..].iter().map(move |(start, rows)| {
        let first = index.max(*start);
        (first..start + rows.len(), rows.start + first - start..rows.end)
    })
}

/// A front whose covariance is now known.
pub(crate) struct Receded {
    /// Those that joined it. All their unknowns are in it.
    pub factors: Vec<usize>,
    pub eliminated: Range<usize>,
    pub work: usize,
}

#[cfg(test)]
mod tests {
    use nalgebra::DVector;
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg64;

    use super::*;

    /// Variables of three unknowns on a ring, each tied to a few that follow it.
    const VARIABLES: usize = 90;

    #[test]
    fn any_order_gives_the_dense_solution_and_covariance() {
        for seed in 0..4 {
            let mut random = Pcg64::seed_from_u64(seed);
            let near = |first: usize| [0, 1, 4].map(|step| (first + step) % VARIABLES).to_vec();
            let factors: Vec<Vec<usize>> = (0..6 * VARIABLES).map(near).collect();
            let rows = DMatrix::from_fn(factors.len(), 10, |_, _| random.random_range(-1.0..1.0));
            let mut order: Vec<usize> = (0..factors.len()).collect();
            match seed {
                0 => order.shuffle(&mut random),
                _ => order.sort_by_key(|it| it % VARIABLES),
            }
            let kept = seed as usize;
            let graph = Graph { sizes: vec![3; VARIABLES], kept, factors: factors.clone() };
            let mut frontal = Frontal::new(graph, order);
            let mut jacobian = DMatrix::zeros(factors.len(), 3 * VARIABLES);
            while !frontal.is_eliminated() {
                let added = frontal.eliminate(|factor, assembly| {
                    let starts = factors[factor].iter().map(|it| assembly.start_of(*it));
                    let slopes = rows.row(factor);
                    let terms: Vec<Term> =
                        starts.flat_map(|it| it..it + 3).zip(slopes.iter().copied()).collect();
                    terms.iter().for_each(|it| jacobian[(factor, it.0)] = it.1);
                    assembly.add_equation(&terms, slopes[9], 1.0);
                    0
                });
                assert!(added.is_some());
            }
            let covariance = (jacobian.transpose() * &jacobian).try_inverse().unwrap();
            let solution: DVector<f64> = &covariance * jacobian.transpose() * rows.column(9);

            let indices: Vec<usize> = (1..=3 * kept).collect();
            let marginal = frontal.kept_information().solve(&indices, &[]).unwrap();
            let step = DMatrix::from_column_slice(3 * kept, 1, &marginal.step);
            let found = DVector::from_column_slice(frontal.substitute(&step, true).as_slice());
            assert!((found - solution).amax() < 1e-8);
            frontal.turn_back(|row, column| marginal.covariance[row * 3 * kept + column]);
            let mut checked = 0;
            while let Some(receded) = frontal.recede() {
                for factor in receded.factors {
                    let [a, b] = [0, 2].map(|it| frontal.start_of(factors[factor][it]) + it);
                    assert!((frontal.covariance(a, b) - covariance[(a, b)]).abs() < 1e-8);
                    assert!((frontal.covariance(a, a) - covariance[(a, a)]).abs() < 1e-8);
                    checked += 1;
                }
            }
            assert_eq!(checked, factors.len());
        }
    }
}

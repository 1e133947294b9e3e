//! The normal equations of one sweep, with the knots eliminated as they are passed.

use multiversion::multiversion;
use nalgebra::{DMatrix, DVector, SMatrix};

use super::KnotState;
use super::interval::{Link, NEXT, PairRow};
use super::prior::Prior;
use crate::filter::Term;
use crate::filter::vehicle::{MOVING_STATES, ODOMETRY_SCALE, YAW_RATE_BIAS};

type KnotMatrix = SMatrix<f64, MOVING_STATES, MOVING_STATES>;

/// Over the present knot, the next one and the constants. Constant `c` is state `MOVING_STATES + c`.
pub(super) struct Front {
    pair: SMatrix<f64, { 2 * MOVING_STATES }, { 2 * MOVING_STATES }>,
    pair_gradient: PairRow,
    /// One column for each constant.
    cross: Vec<PairRow>,
    /// Only the upper triangle is kept.
    constants: DMatrix<f64>,
    constants_gradient: DVector<f64>,
}

/// An eliminated knot's step, as a function of the next knot's and the constants'.
pub(super) struct Conditional {
    root: KnotMatrix,
    next: KnotMatrix,
    /// `MOVING_STATES` rows, one after the other.
    constants: Vec<f64>,
    gradient: KnotState,
}

impl Conditional {
    pub(super) fn step(&self, next_step: &KnotState, constants_step: &[f64]) -> KnotState {
        let mut pull = self.gradient + self.next * next_step;
        for (pull, row) in pull.iter_mut().zip(self.constants.chunks(constants_step.len())) {
            *pull += row.iter().zip(constants_step).map(|(slope, step)| slope * step).sum::<f64>();
        }
        -self.root.tr_solve_lower_triangular_unchecked(&pull)
    }
}

impl Front {
    /// The prior's equations at `point`, and its cost there.
    pub(super) fn new(prior: &Prior, point: &DVector<f64>) -> (Self, f64) {
        let offset = point - &prior.point;
        let gradient = &prior.information * &offset + &prior.gradient;
        let count = point.len() - MOVING_STATES;
        let widened = |column: &[f64]| {
            PairRow::from_fn(|index, _| if index < NEXT { column[index] } else { 0.0 })
        };
        let mut front = Self {
            pair: SMatrix::zeros(),
            pair_gradient: widened(gradient.as_slice()),
            cross: prior
                .information
                .as_slice()
                .chunks(point.len())
                .skip(MOVING_STATES)
                .map(widened)
                .collect(),
            constants: prior
                .information
                .view((MOVING_STATES, MOVING_STATES), (count, count))
                .into(),
            constants_gradient: gradient.rows(MOVING_STATES, count).into(),
        };
        front
            .pair
            .fixed_view_mut::<NEXT, NEXT>(0, 0)
            .copy_from(&prior.information.fixed_view::<NEXT, NEXT>(0, 0));
        (front, offset.dot(&(gradient + &prior.gradient)))
    }

    /// A measurement that involves the knots.
    pub(super) fn add(
        &mut self,
        by_knots: &PairRow,
        by_constants: &[Term],
        residual: f64,
        weight: f64,
    ) {
        add_to_knots(self, &by_knots.data.0[0], by_constants, residual, weight);
        self.add_between_constants(by_constants, residual, weight);
    }

    pub(super) fn add_between_constants(&mut self, row: &[Term], residual: f64, weight: f64) {
        for &(index, slope) in row {
            self.constants_gradient[index - MOVING_STATES] += weight * slope * residual;
            for &(other, other_slope) in row.iter().filter(|(other, _)| *other <= index) {
                self.constants[(other - MOVING_STATES, index - MOVING_STATES)] +=
                    weight * slope * other_slope;
            }
        }
    }

    pub(super) fn add_link(&mut self, link: &Link) {
        for row in 0..MOVING_STATES {
            let by_constants = [
                (YAW_RATE_BIAS, link.by_yaw_rate_bias[row]),
                (ODOMETRY_SCALE, link.by_odometry_scale[row]),
            ];
            self.add(&link.by_knots.row(row).transpose(), &by_constants, link.residuals[row], 1.0);
        }
    }

    /// Eliminates the present knot, which makes the next one the present. `None` if it is singular.
    pub(super) fn advance(&mut self) -> Option<Conditional> {
        let root = self.pair.fixed_view::<NEXT, NEXT>(0, 0).cholesky()?.unpack();
        let whiten = root.solve_lower_triangular_unchecked(&KnotMatrix::identity());
        let next = whiten * self.pair.fixed_view::<NEXT, NEXT>(0, NEXT);
        let onto_next = next.transpose();
        let reduce = |column: &mut PairRow| {
            let whitened: KnotState = whiten * column.fixed_rows::<NEXT>(0);
            let rest = column.fixed_rows::<NEXT>(NEXT) - onto_next * whitened;
            *column = PairRow::zeros();
            column.fixed_rows_mut::<NEXT>(0).copy_from(&rest);
            whitened
        };
        let gradient = reduce(&mut self.pair_gradient);
        let count = self.cross.len();
        let mut constants = vec![0.0; MOVING_STATES * count];
        for (constant, column) in self.cross.iter_mut().enumerate() {
            let whitened = reduce(column);
            self.constants_gradient[constant] -= whitened.dot(&gradient);
            whitened
                .iter()
                .enumerate()
                .for_each(|(row, &value)| constants[row * count + constant] = value);
        }
        subtract_gram(self.constants.as_mut_slice(), &constants);
        let rest = self.pair.fixed_view::<NEXT, NEXT>(NEXT, NEXT) - onto_next * next;
        self.pair.fill(0.0);
        self.pair.fixed_view_mut::<NEXT, NEXT>(0, 0).copy_from(&rest);
        Some(Conditional { root, next, constants, gradient })
    }

    /// All that is known of the present knot and the constants, linearised at `point`.
    pub(super) fn marginal(&self, point: DVector<f64>) -> Prior {
        let entry = |row: usize, column: usize| match (row.min(column), row.max(column)) {
            (low, high) if high < NEXT => self.pair[(low, high)],
            (low, high) if low < NEXT => self.cross[high - NEXT][low],
            (low, high) => self.constants[(low - NEXT, high - NEXT)],
        };
        let gradient =
            self.pair_gradient.iter().take(NEXT).chain(&self.constants_gradient).copied();
        Prior {
            information: DMatrix::from_fn(point.len(), point.len(), entry),
            gradient: DVector::from_iterator(point.len(), gradient),
            point,
        }
    }
}

#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn add_to_knots(
    front: &mut Front,
    by_knots: &[f64; 2 * NEXT],
    by_constants: &[Term],
    residual: f64,
    weight: f64,
) {
    let weighted = by_knots.map(|slope| slope * weight);
    let add = |column: &mut [f64; 2 * NEXT], slope: f64| {
        if slope != 0.0 {
            *column = std::array::from_fn(|row| column[row] + slope * weighted[row]);
        }
    };
    for (column, &slope) in front.pair.data.0.iter_mut().zip(by_knots) {
        add(column, slope);
    }
    add(&mut front.pair_gradient.data.0[0], residual);
    for &(index, slope) in by_constants {
        add(&mut front.cross[index - MOVING_STATES].data.0[0], slope);
    }
}

/// Subtracts rowsᵀ·rows from the upper triangle of a square, column-major matrix.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn subtract_gram(matrix: &mut [f64], rows: &[f64]) {
    let size = rows.len() / MOVING_STATES;
    for (column, entries) in matrix.chunks_exact_mut(size).enumerate() {
        let entries = &mut entries[..=column];
        let rows: [&[f64]; MOVING_STATES] =
            std::array::from_fn(|row| &rows[row * size..][..entries.len()]);
        let factors = rows.map(|row| row[column]);
        // A beacon that the sweep has not reached yet.
        if factors == [0.0; MOVING_STATES] {
            continue;
        }
        for (at, entry) in entries.iter_mut().enumerate() {
            let mut sum = 0.0;
            for row in 0..MOVING_STATES {
                sum += factors[row] * rows[row][at];
            }
            *entry -= sum;
        }
    }
}

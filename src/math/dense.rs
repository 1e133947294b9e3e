//! Dense products and Cholesky factors, blocked so that nalgebra's `gemm` does most of the work.
//!
//! A matrix that is written is a slice of whole columns, `stride` entries apart.

use std::ops::Range;

use multiversion::multiversion;
use nalgebra::{DMatrix, DMatrixView, DMatrixViewMut, Dyn, U1};

use super::lanes::{add_scaled, dot};

/// Unless every dimension is this large, nalgebra multiplies without its fast kernels.
const LEAST_FOR_GEMM: usize = 6;
/// So many columns are not worth splitting.
const NARROW: usize = 16;
const PANEL: usize = 48;

/// A part of a matrix, to be read. Unlike nalgebra's views, it is transposed without a copy.
#[derive(Clone, Copy)]
pub(crate) struct Block<'a> {
    entries: &'a [f64],
    shape: [usize; 2],
    strides: [usize; 2],
}

impl<'a> Block<'a> {
    /// Of whole columns, each of `rows` entries.
    pub(crate) fn new(entries: &'a [f64], rows: usize) -> Self {
        Self { entries, shape: [rows, entries.len() / rows.max(1)], strides: [1, rows] }
    }

    pub(crate) fn of(matrix: &'a DMatrix<f64>) -> Self {
        Self { shape: matrix.shape().into(), ..Self::new(matrix.as_slice(), matrix.nrows()) }
    }

    pub(crate) fn rows(self, rows: Range<usize>) -> Self {
        let entries = self.entries.get(rows.start * self.strides[0]..).unwrap_or_default();
        Self { entries, shape: [rows.len(), self.shape[1]], ..self }
    }

    pub(crate) fn columns(self, columns: Range<usize>) -> Self {
        self.transpose().rows(columns).transpose()
    }

    pub(crate) fn transpose(self) -> Self {
        let ([rows, columns], [down, across]) = (self.shape, self.strides);
        Self { shape: [columns, rows], strides: [across, down], ..self }
    }

    #[inline]
    fn get(&self, row: usize, column: usize) -> f64 {
        self.entries[row * self.strides[0] + column * self.strides[1]]
    }

    fn view(self) -> DMatrixView<'a, f64, Dyn, Dyn> {
        let ([rows, columns], [down, across]) = (self.shape, self.strides);
        DMatrixView::from_slice_with_strides(self.entries, rows, columns, down, across)
    }
}

/// `sum += factor · left · right`, from the first entry of `sum` on.
pub(crate) fn add_product(sum: &mut [f64], stride: usize, factor: f64, left: Block, right: Block) {
    let ([rows, depth], [right_rows, columns]) = (left.shape, right.shape);
    assert_eq!(depth, right_rows);
    match rows.min(depth).min(columns) {
        0 => {}
        1..LEAST_FOR_GEMM => (0..columns).for_each(|column| {
            let weights = right.columns(column..column + 1);
            add_columns(&mut sum[column * stride..][..rows], factor, left, weights);
        }),
        _ => {
            let (rows, columns, stride) = (Dyn(rows), Dyn(columns), Dyn(stride));
            DMatrixViewMut::from_slice_with_strides_generic(sum, rows, columns, U1, stride).gemm(
                factor,
                &left.view(),
                &right.view(),
                1.0,
            );
        }
    }
}

/// `sum += factor · left · weights`, for one column of weights.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn add_columns(sum: &mut [f64], factor: f64, left: Block, weights: Block) {
    let ([rows, depth], [down, across]) = (left.shape, left.strides);
    if down != 1 {
        for (row, sum) in sum.iter_mut().enumerate() {
            *sum += factor
                * match [across, weights.strides[0]] {
                    [1, 1] => dot(&left.entries[row * down..][..depth], weights.entries),
                    _ => (0..depth).map(|it| left.get(row, it) * weights.get(it, 0)).sum(),
                };
        }
        return;
    }
    let term = |it: usize| (&left.entries[it * across..][..rows], factor * weights.get(it, 0));
    // Four at a time, since loading and storing the sum takes longer than the arithmetic.
    for it in (0..depth / 4).map(|it| 4 * it) {
        let [a, b, c, d] = [term(it), term(it + 1), term(it + 2), term(it + 3)];
        for (row, sum) in (0..rows).zip(&mut *sum) {
            *sum += (a.0[row] * a.1 + b.0[row] * b.1) + (c.0[row] * c.1 + d.0[row] * d.1);
        }
    }
    for (column, weight) in (depth - depth % 4..depth).map(term) {
        add_scaled(sum, column, weight);
    }
}

/// `sum −= symmetric · right`, where the symmetric matrix is the lower triangle of these columns, from
/// row `first` on. The same rows of `sum` are written. Entries above the diagonal are spoilt.
pub(crate) fn subtract_symmetric_product(
    sum: &mut [f64],
    stride: usize,
    (columns, first): (&mut [f64], usize),
    right: Block,
) {
    for (index, panel) in columns.chunks_mut(PANEL * stride).enumerate() {
        let (start, width) = (index * PANEL, panel.len() / stride);
        let (top, end) = (first + start, start + width);
        for column in 0..width {
            for row in 0..column {
                panel[column * stride + top + row] = panel[row * stride + top + column];
            }
        }
        let (panel, sum) = (Block::new(panel, stride), sum.get_mut(top..).unwrap_or_default());
        add_product(sum, stride, -1.0, panel.rows(top..stride), right.rows(start..end));
        let mirrored = panel.rows(top + width..stride).transpose();
        add_product(sum, stride, -1.0, mirrored, right.rows(end..stride - first));
    }
}

/// Subtracts `vectors · vectorsᵀ` from these columns, whose diagonal starts in row `first`. Entries above
/// the diagonal are spoilt.
fn subtract_outer(columns: &mut [f64], stride: usize, first: usize, vectors: Block) {
    let (width, height) = (columns.len() / stride, vectors.shape[0]);
    let top = if width <= 2 * NARROW { 0 } else { width };
    let (left, right) = (vectors.rows(top..height), vectors.rows(0..width).transpose());
    add_product(columns.get_mut(first + top..).unwrap_or_default(), stride, -1.0, left, right);
    if top > 0 {
        let half = half_of(width);
        let (before, after) = columns.split_at_mut(half * stride);
        subtract_outer(before, stride, first, vectors.rows(0..width));
        subtract_outer(after, stride, first + half, vectors.rows(half..width));
    }
}

/// In whole tiles of the kernels.
fn half_of(width: usize) -> usize {
    (width / 2).next_multiple_of(8)
}

/// Turns the first `count` of these columns, whose diagonal starts in row `first`, into the Cholesky
/// factor's, and the others into the Schur complement. Entries above the diagonal are spoilt. `None` at a
/// pivot that is not positive and finite.
pub(crate) fn eliminate(
    columns: &mut [f64],
    stride: usize,
    first: usize,
    count: usize,
) -> Option<()> {
    let (own, rest) = columns.split_at_mut(count * stride);
    if count > NARROW {
        let half = half_of(count);
        eliminate(own, stride, first, half)?;
        eliminate(&mut own[half * stride..], stride, first + half, count - half)?;
    } else {
        for index in 0..count {
            let (done, column) = own.split_at_mut(index * stride);
            let done = Block::new(done, stride).rows(first + index..stride);
            let column = &mut column[first + index..stride];
            add_product(column, stride, -1.0, done, done.rows(0..1).transpose());
            let scale = Some(column[0]).filter(|it| *it > 0.0 && it.is_finite())?.sqrt().recip();
            column.iter_mut().for_each(|entry| *entry *= scale);
        }
    }
    if !rest.is_empty() {
        let vectors = Block::new(own, stride).rows(first + count..stride);
        subtract_outer(rest, stride, first + count, vectors);
    }
    Some(())
}

/// The lower Cholesky factor, from the lower triangle. `None` unless the matrix is positive definite.
pub(crate) fn cholesky(mut matrix: DMatrix<f64>) -> Option<DMatrix<f64>> {
    let size = matrix.nrows();
    eliminate(matrix.as_mut_slice(), size, 0, size)?;
    matrix.fill_upper_triangle(0.0, 1);
    Some(matrix)
}

/// Multiplies these columns from the right by the inverse of the lower triangle of `root`.
pub(crate) fn divide(columns: &mut [f64], stride: usize, root: Block) {
    let size = root.shape[1];
    if size > NARROW {
        let half = half_of(size);
        let ((before, after), below) = (columns.split_at_mut(half * stride), root.rows(half..size));
        divide(after, stride, below.columns(half..size));
        let after = Block { shape: [stride, size - half], ..Block::new(after, stride) };
        add_product(before, stride, -1.0, after, below.columns(0..half));
        return divide(before, stride, root.rows(0..half).columns(0..half));
    }
    for index in (0..size).rev() {
        let (column, after) = columns[index * stride..].split_at_mut(stride);
        let after = Block { shape: [stride, size - index - 1], ..Block::new(after, stride) };
        let weights = root.rows(index + 1..size).columns(index..index + 1);
        add_product(column, stride, -1.0, after, weights);
        let scale = root.get(index, index).recip();
        column.iter_mut().for_each(|entry| *entry *= scale);
    }
}

/// Adds the inverse of `root · rootᵀ`, from the lower triangle of `root`.
pub(crate) fn add_inverse(sum: &mut [f64], stride: usize, root: Block) {
    // A few rows of the root's inverse at a time, without the zeros beyond its diagonal.
    for start in (0..root.shape[1]).step_by(PANEL) {
        let end = (start + PANEL).min(root.shape[1]);
        let mut rows = DMatrix::zeros(end - start, end);
        (start..end).for_each(|index| rows[(index - start, index)] = 1.0);
        divide(rows.as_mut_slice(), end - start, root.rows(0..end).columns(0..end));
        add_product(sum, stride, 1.0, Block::of(&rows).transpose(), Block::of(&rows));
    }
}

/// Of the matrix that has this Cholesky factor.
pub(crate) fn inverse(root: &DMatrix<f64>) -> DMatrix<f64> {
    let mut inverse = DMatrix::zeros(root.nrows(), root.nrows());
    add_inverse(inverse.as_mut_slice(), root.nrows(), Block::of(root));
    inverse
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg64;

    use super::*;

    /// On both sides of each size at which the method changes.
    const SIZES: [usize; 11] = [0, 1, 2, 5, 6, 16, 17, 33, 48, 49, 131];

    fn random(rows: usize, columns: usize) -> DMatrix<f64> {
        let mut random = Pcg64::seed_from_u64(1);
        DMatrix::from_fn(rows, columns, |_, _| random.random_range(-1.0..1.0))
    }

    /// A positive definite matrix, and a copy whose upper triangle must not be read.
    fn definite(size: usize) -> [DMatrix<f64>; 2] {
        let whole = random(size, size) * random(size, size).transpose();
        let whole = whole + DMatrix::identity(size, size);
        let mut lower = whole.clone();
        lower.fill_upper_triangle(f64::NAN, 1);
        [whole, lower]
    }

    fn assert_near(found: DMatrix<f64>, expected: DMatrix<f64>) {
        assert!((found - expected).norm() < 1e-10);
    }

    #[test]
    fn products_match_in_every_shape_and_layout() {
        for (rows, depth) in SIZES.into_iter().flat_map(|it| SIZES.map(|depth| (it, depth))) {
            for columns in [0, 1, 5, 7] {
                let (left, right) = (random(rows, depth), random(depth, columns));
                let (left_turned, right_turned) = (left.transpose(), right.transpose());
                let mut sum = DMatrix::zeros(rows, columns);
                for a in [Block::of(&left), Block::of(&left_turned).transpose()] {
                    for b in [Block::of(&right), Block::of(&right_turned).transpose()] {
                        add_product(sum.as_mut_slice(), rows, 0.25, a, b);
                    }
                }
                assert_near(sum, left * right);
            }
        }
    }

    #[test]
    fn the_factor_gives_the_matrix_its_inverse_and_quotients() {
        for size in SIZES {
            let [whole, lower] = definite(size);
            let root = cholesky(lower).unwrap();
            assert_near(inverse(&root) * &whole, DMatrix::identity(size, size));
            assert_near(&root * root.transpose(), whole);
            for rows in [0, 1, 9] {
                let mut quotient = random(rows, size);
                divide(quotient.as_mut_slice(), rows, Block::of(&root));
                assert_near(quotient * &root, random(rows, size));
            }
        }
    }

    #[test]
    fn a_symmetric_product_reads_only_the_lower_triangle() {
        for size in SIZES.into_iter().skip(1) {
            for first in [0, size / 3, size] {
                let ([whole, mut lower], rest) = (definite(size), size - first);
                let (mut sum, right) = (DMatrix::zeros(size, 7), random(rest, 7));
                let symmetric = (&mut lower.as_mut_slice()[first * size..], first);
                subtract_symmetric_product(sum.as_mut_slice(), size, symmetric, Block::of(&right));
                let expected = whole.view((first, first), (rest, rest)) * -right;
                assert_near(sum, expected.insert_rows(0, first, 0.0));
            }
        }
    }

    #[test]
    fn a_matrix_that_is_not_positive_definite_has_no_factor() {
        for pivot in [0.0, -1.0, f64::NAN, f64::INFINITY] {
            for index in [0, 39] {
                let mut matrix = DMatrix::identity(40, 40);
                matrix[(index, index)] = pivot;
                assert!(cholesky(matrix).is_none());
            }
        }
    }
}

//! A covariance as a few independent causes, by a Cholesky factorisation that stops early.

use nalgebra::{DMatrix, DVector};

/// Up to `most` columns F, such that the covariance less F Fᵀ is still a covariance, and is zero if
/// there are enough. Each cause is the number that explains the most of the others' variance.
pub(crate) fn shared_causes(
    size: usize,
    covariance: impl Fn(usize, usize) -> f64,
    most: usize,
) -> DMatrix<f64> {
    let sigmas =
        DVector::from_fn(size, |index, _| covariance(index, index).max(f64::MIN_POSITIVE).sqrt());
    // A sample of the rows is enough to rank a large map's numbers.
    let stride = size.div_ceil(4 * most).max(1);
    let mut sample = DMatrix::from_fn(size.div_ceil(stride), size, |row, column| {
        covariance(row * stride, column) / (sigmas[row * stride] * sigmas[column])
    });
    let (mut left, mut causes) = (DVector::repeat(size, 1.0f64), DMatrix::<f64>::zeros(size, 0));
    while causes.ncols() < most {
        let explained = |index: &usize| sample.column(*index).norm_squared() / left[*index];
        let open = (0..size).filter(|index| left[*index] > 1e-6);
        let Some(pivot) = open.max_by(|a, b| explained(a).total_cmp(&explained(b))) else { break };
        let own =
            DVector::from_fn(size, |row, _| covariance(row, pivot) / (sigmas[row] * sigmas[pivot]));
        let cause = (own - &causes * causes.row(pivot).transpose()) / f64::sqrt(left[pivot]);
        sample -=
            DVector::from_fn(sample.nrows(), |row, _| cause[row * stride]) * cause.transpose();
        left -= cause.component_mul(&cause);
        causes.extend([cause]);
    }
    DMatrix::from_fn(size, causes.ncols(), |row, column| causes[(row, column)] * sigmas[row])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn enough_causes_give_the_covariance_and_fewer_leave_one() {
        let root =
            DMatrix::from_fn(9, 9, |row, column| ((row * 7 + column * column * 3) as f64).sin());
        let covariance = &root * root.transpose() + DMatrix::identity(9, 9) * 0.1;
        let rest = |most| {
            let causes = shared_causes(9, |row, column| covariance[(row, column)], most);
            &covariance - &causes * causes.transpose()
        };
        assert!(rest(9).amax() < 1e-9);
        assert!(
            rest(2).symmetric_eigenvalues().min() > -1e-9
                && rest(2).trace() < covariance.trace() / 2.0
        );
    }
}

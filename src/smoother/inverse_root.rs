//! Inverts a positive definite matrix by halves, so that vectorised matrix products do the work.

use nalgebra::DMatrix;

/// Below this size, splitting gains nothing.
const SMALL: usize = 48;

/// The lower triangular X with XᵀX = matrix⁻¹. `None` unless the matrix is positive definite.
pub(super) fn inverse_root(matrix: DMatrix<f64>) -> Option<DMatrix<f64>> {
    let size = matrix.nrows();
    if size <= SMALL {
        return matrix.cholesky()?.unpack().solve_lower_triangular(&DMatrix::identity(size, size));
    }
    let (head, tail) = (size / 2, size - size / 2);
    let first = inverse_root(matrix.view((0, 0), (head, head)).into())?;
    let coupling = matrix.view((head, 0), (tail, head)) * first.transpose();
    let second =
        inverse_root(matrix.view((head, head), (tail, tail)) - &coupling * coupling.transpose())?;
    let mut root = DMatrix::zeros(size, size);
    root.view_mut((head, 0), (tail, head)).gemm(-1.0, &second, &(coupling * &first), 0.0);
    root.view_mut((0, 0), (head, head)).copy_from(&first);
    root.view_mut((head, head), (tail, tail)).copy_from(&second);
    Some(root)
}

pub(super) fn inverse(matrix: DMatrix<f64>) -> Option<DMatrix<f64>> {
    inverse_root(matrix).map(|root| root.transpose() * root)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_matches_the_plain_inverse_and_refuses_an_indefinite_matrix() {
        let factor =
            DMatrix::from_fn(131, 131, |row, column| ((row * row + 7 * column) as f64).sin());
        let mut matrix = &factor * factor.transpose() + DMatrix::identity(131, 131);
        let plain = matrix.clone().try_inverse().unwrap();
        assert!((inverse(matrix.clone()).unwrap() - plain).amax() < 1e-10);
        matrix[(100, 100)] = -1.0;
        assert!(inverse(matrix).is_none());
    }
}

//! What is known of the oldest knot and the constants, from the start or from dropped knots.

use nalgebra::{DMatrix, DVector};

use super::MIN_VARIANCE;
use super::inverse_root::inverse;
use crate::filter::Gaussian;

/// The cost δᵀ·information·δ + 2·gradientᵀ·δ, where δ is the state less `point`.
#[derive(Clone, Debug)]
pub(super) struct Prior {
    pub point: DVector<f64>,
    pub information: DMatrix<f64>,
    pub gradient: DVector<f64>,
}

impl Prior {
    pub(super) fn from_filter(state: &Gaussian) -> Self {
        let size = state.len();
        let covariance = state.dense() + DMatrix::identity(size, size) * MIN_VARIANCE;
        let uncorrelated = DMatrix::from_diagonal(
            &covariance.diagonal().map(|variance| variance.max(MIN_VARIANCE).recip()),
        );
        Self {
            point: DVector::from_column_slice(state.mean()),
            information: inverse(covariance).unwrap_or(uncorrelated),
            gradient: DVector::zeros(size),
        }
    }

    /// Gives a new constant an independent prior, or an old one, which is first marginalised out.
    pub(super) fn restart(&mut self, index: usize, mean: f64, variance: f64) {
        if index >= self.point.len() {
            self.point.resize_vertically_mut(index + 1, 0.0);
            self.gradient.resize_vertically_mut(index + 1, 0.0);
            self.information.resize_mut(index + 1, index + 1, 0.0);
        } else {
            let column = self.information.column(index).clone_owned();
            self.gradient.axpy(-self.gradient[index] / column[index], &column, 1.0);
            self.information.ger(-column[index].recip(), &column, &column, 1.0);
        }
        self.point[index] = mean;
        self.information[(index, index)] = variance.max(MIN_VARIANCE).recip();
    }
}

//! Keeps the few shared causes of error that move a map the most.

use nalgebra::{DMatrix, DVector};

use crate::types::memory::SavedMap;

/// Up to `most` columns Z, where `covariance` less Z Zᵀ is still a covariance. They are those that
/// count the most by `importance`, found by subspace iteration.
pub(super) fn strongest(
    covariance: &DMatrix<f64>,
    importance: &DMatrix<f64>,
    most: usize,
) -> DMatrix<f64> {
    const ROUNDS: usize = 3;
    let size = covariance.nrows();
    let scattered = |row: usize, column: usize| (((row + 1) * (column + 1)).pow(2) as f64).sin();
    let mut columns = DMatrix::from_fn(size, most.min(size), scattered);
    for _ in 0..ROUNDS {
        let duals = importance * &columns;
        // Each column with its product with the inverse of the covariance.
        let mut kept: Vec<[DVector<f64>; 2]> = Vec::new();
        for (column, dual) in (covariance * &duals).column_iter().zip(duals.column_iter()) {
            let (mut column, mut dual) = (column.into_owned(), dual.into_owned());
            let whole = column.dot(&dual);
            for [other, other_dual] in kept.iter().chain(&kept) {
                let share = other_dual.dot(&column);
                column.axpy(-share, other, 1.0);
                dual.axpy(-share, other_dual, 1.0);
            }
            let left = column.dot(&dual);
            if left > 1e-14 * whole && left.is_normal() && left > 0.0 {
                kept.push([column / left.sqrt(), dual / left.sqrt()]);
            }
        }
        columns = DMatrix::from_fn(size, kept.len(), |row, column| kept[column][0][row]);
    }
    columns
}

pub(super) fn count(map: &SavedMap) -> usize {
    let calibration = map.memory.calibration.iter().map(|it| &it.shared);
    map.memory.shared_m.values().chain(calibration).map(DMatrix::ncols).max().unwrap_or(0)
}

/// The beacons alone. What the dropped causes explained counts as each beacon's own error.
pub(crate) fn with_fewer_causes(map: &SavedMap, most: usize) -> SavedMap {
    let size = count(map);
    let padded = |shared_m: &DMatrix<f64>| shared_m.clone().resize(3, size, 0.0);
    let mut importance = DMatrix::zeros(size, size);
    for shared_m in map.memory.shared_m.values().map(padded) {
        importance += shared_m.transpose() * shared_m;
    }
    let kept = strongest(&DMatrix::identity(size, size), &importance, most);
    let mut fewer = SavedMap {
        origin: map.origin.clone(),
        georeference: map.georeference,
        ..map.beacons[..].into()
    };
    fewer.memory = map.memory.clone();
    let of_calibration = fewer.memory.calibration.iter_mut().map(|it| &mut it.shared);
    for shared in fewer.memory.shared_m.values_mut().chain(of_calibration) {
        *shared = shared.clone().resize_horizontally(size, 0.0) * &kept;
    }
    fewer
}

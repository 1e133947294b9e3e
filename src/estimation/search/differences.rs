//! What a first map needs where the radio gives only differences.
//!
//! An epoch's differences make pseudoranges: ranges that all lack one unknown amount, the epoch's clock term.

use nalgebra::{DMatrix, Matrix2, Vector2, Vector3};

use super::{Epoch, InitialMap, Survey};
use crate::math::loss::robust_weight;
use crate::math::median;

/// Adds up differences, each from its first beacon to its second, along the pairs that come first. The results
/// have a mean of zero.
pub(crate) fn pseudoranges_m(
    beacons: usize,
    differences_m: &[([usize; 2], f64)],
) -> Vec<Option<f64>> {
    let mut found_m = vec![None; beacons];
    differences_m.first().inspect(|(ends, _)| found_m[ends[0]] = Some(0.0));
    let next = |found_m: &[Option<f64>]| {
        differences_m.iter().find_map(|&(ends, difference_m)| match ends.map(|it| found_m[it]) {
            [Some(known_m), None] => Some((ends[1], known_m + difference_m)),
            [None, Some(known_m)] => Some((ends[0], known_m - difference_m)),
            _ => None,
        })
    };
    while let Some((beacon, value_m)) = next(&found_m) {
        found_m[beacon] = Some(value_m);
    }
    let mean_m = found_m.iter().flatten().sum::<f64>() / found_m.iter().flatten().count() as f64;
    found_m.into_iter().map(|it| Some(it? - mean_m)).collect()
}

impl Survey {
    /// The clock term that fits an epoch best. Zero for whole ranges.
    pub(super) fn clock_m(
        &self,
        map: &InitialMap,
        (epoch, place_m): (&Epoch, Vector3<f64>),
        sigma_m: f64,
    ) -> f64 {
        if !self.has_clock {
            return 0.0;
        }
        let residual_m = |(beacon, range_m): (usize, f64)| {
            map.residual([place_m, map.beacons_m[beacon]], range_m).0
        };
        let residuals_m = Vec::from_iter(epoch.heard().map(residual_m));
        (0..3).fold(median(residuals_m.clone()), |clock_m, _| {
            let weight =
                |residual_m: &f64| robust_weight(((residual_m - clock_m) / sigma_m).powi(2));
            residuals_m.iter().map(|it| it * weight(it)).sum::<f64>()
                / residuals_m.iter().map(weight).sum::<f64>()
        })
    }

    /// A pseudorange falls as the vehicle moves towards its beacon, which gives each beacon's bearing. This
    /// puts them all round the path, at about one distance and one height.
    pub(super) fn seed_by_bearings(&self, distance_m: f64, height_m: f64) -> InitialMap {
        let count = self.epochs.len() as f64;
        let means_m = Vec::from_iter((0..self.beacons).map(|beacon| {
            let heard_m = self.epochs.iter().filter_map(|it| it.ranges_m[beacon]);
            heard_m.clone().sum::<f64>() / heard_m.count().max(1) as f64
        }));
        let changes_m = DMatrix::from_fn(self.epochs.len(), self.beacons, |epoch, beacon| {
            self.epochs[epoch].ranges_m[beacon].map_or(0.0, |it| it - means_m[beacon])
        });
        let known_m: Option<Vec<_>> = self.epochs.iter().map(|it| it.place_m).collect();
        let path_m = known_m.unwrap_or_else(|| {
            // The two principal components of those changes are the level path, give or take a turn.
            let mut eigen = changes_m.tr_mul(&changes_m).symmetric_eigen();
            let [x_m, y_m] = [(); 2].map(|()| {
                let largest = eigen.eigenvalues.imax();
                eigen.eigenvalues[largest] = f64::MIN;
                &changes_m * eigen.eigenvectors.column(largest) * (2.0 / self.beacons as f64).sqrt()
            });
            let place_m =
                |(index, epoch)| Vector3::new(x_m[index], y_m[index], self.prior(epoch).0.z);
            self.epochs.iter().enumerate().map(place_m).collect()
        });
        let middle_m = path_m.iter().map(|it| it.xy()).sum::<Vector2<f64>>() / count;
        let moves_m = || path_m.iter().map(|it| it.xy() - middle_m);
        let spread_m2 = moves_m().map(|it| it * it.transpose()).sum::<Matrix2<f64>>()
            + Matrix2::identity() * 1e-3;
        let beacon_m = |(beacon, mean_m): (usize, &f64)| {
            let sum_m2: Vector2<f64> =
                moves_m().enumerate().map(|(epoch, it)| it * changes_m[(epoch, beacon)]).sum();
            let bearing = -(spread_m2.try_inverse().unwrap_or_default() * sum_m2)
                .try_normalize(0.0)
                .unwrap_or(Vector2::x());
            (middle_m + bearing * (distance_m + mean_m).max(distance_m / 4.0)).push(height_m)
        };
        let beacons_m = means_m.iter().enumerate().map(beacon_m).collect();
        InitialMap { beacons_m, path_m, offset_m: 0.0, cost: f64::MAX, motion_cost: 0.0 }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn pseudoranges_keep_the_differences_of_all_that_are_joined() {
        let differences_m = [([1, 2], 1.0), ([0, 3], 4.0), ([0, 2], 5.0), ([4, 5], 9.0)];
        let expected_m = [Some(-3.25), Some(0.75), Some(1.75), Some(0.75), None, None];
        assert_eq!(super::pseudoranges_m(6, &differences_m), expected_m);
    }
}

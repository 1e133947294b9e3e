//! A path's errors as running sums, so that a flight of any length is scored in constant memory.

use nalgebra::{Isometry3, Matrix3, UnitQuaternion, Vector3};
use serde::Serialize;

use crate::estimate::Pose;
use crate::log::TruePose;

/// Poses inside a longer hole in the truth are not scored.
const MAX_TRUTH_GAP_S: f64 = 1.5;
/// Added to a pose's variances for its NEES: a start has none, and no truth is better than 1 mm.
const TRUTH_VARIANCE_M2: f64 = 1e-6;

/// The true position at a time, where the truth covers it.
pub(super) fn true_position_m(path: &[TruePose], time_s: f64) -> Option<Vector3<f64>> {
    let next = path.partition_point(|pose| pose.time_s < time_s);
    let (before, after) = (path.get(next.checked_sub(1)?)?, path.get(next)?);
    let gap_s = after.time_s - before.time_s;
    (gap_s <= MAX_TRUTH_GAP_S)
        .then(|| before.position_m.lerp(&after.position_m, (time_s - before.time_s) / gap_s))
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct PathScore {
    /// The span of the scored poses over that of the truth.
    pub coverage: f64,
    #[serde(rename = "path_rmse")]
    pub rmse_m: f64,
    #[serde(rename = "path_rmse_aligned")]
    pub aligned_rmse_m: f64,
    /// The mean over the poses, of the position alone: 3 where the covariance is honest, 2 in 2D.
    #[serde(rename = "pose_nees")]
    pub nees: f64,
    /// The one yaw and translation that best lays the path on the truth.
    #[serde(skip)]
    pub alignment: Isometry3<f64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PathFit {
    count: f64,
    first_s: f64,
    last_s: f64,
    squared_errors_m2: f64,
    nees: f64,
    mean_m: Vector3<f64>,
    true_mean_m: Vector3<f64>,
    /// Σ |a|² + |b|², with a estimated and b true, each about its mean.
    spread_m2: f64,
    /// Σ b aᵀ.
    products_m2: Matrix3<f64>,
}

impl PathFit {
    pub(super) fn add(&mut self, pose: &Pose, true_path: &[TruePose], planar: bool) {
        let Some(true_m) = true_position_m(true_path, pose.time_s) else { return };
        if self.count == 0.0 {
            self.first_s = pose.time_s;
        }
        self.last_s = pose.time_s;
        self.count += 1.0;

        let mut error_m = pose.position_m - true_m;
        self.squared_errors_m2 += error_m.norm_squared();
        if planar {
            error_m.z = 0.0;
        }
        let covariance_m2 = pose.position_covariance_m2 + Matrix3::identity() * TRUTH_VARIANCE_M2;
        self.nees +=
            covariance_m2.try_inverse().map_or(f64::NAN, |weight| error_m.dot(&(weight * error_m)));

        // Welford's update keeps its digits far from the origin, as in UTM coordinates.
        let (offset_m, true_offset_m) = (pose.position_m - self.mean_m, true_m - self.true_mean_m);
        let weight = 1.0 - self.count.recip();
        self.spread_m2 += weight * (offset_m.norm_squared() + true_offset_m.norm_squared());
        self.products_m2 += weight * true_offset_m * offset_m.transpose();
        self.mean_m += offset_m / self.count;
        self.true_mean_m += true_offset_m / self.count;
    }

    /// `None` where no pose fell within the truth.
    pub(super) fn score(&self, true_path: &[TruePose]) -> Option<PathScore> {
        let true_span_s = true_path.last()?.time_s - true_path.first()?.time_s;
        let products = &self.products_m2;
        let (cosine_m2, sine_m2) = (products.m11 + products.m22, products.m21 - products.m12);
        let turn = UnitQuaternion::from_axis_angle(&Vector3::z_axis(), sine_m2.atan2(cosine_m2));
        let misfit_m2 = self.spread_m2 - 2.0 * (cosine_m2.hypot(sine_m2) + products.m33);
        (self.count > 0.0).then(|| PathScore {
            coverage: (self.last_s - self.first_s) / true_span_s,
            rmse_m: (self.squared_errors_m2 / self.count).sqrt(),
            aligned_rmse_m: (misfit_m2.abs() / self.count).sqrt(),
            nees: self.nees / self.count,
            alignment: Isometry3::from_parts((self.true_mean_m - turn * self.mean_m).into(), turn),
        })
    }
}

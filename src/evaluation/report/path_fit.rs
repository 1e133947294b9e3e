//! A path's errors as running sums, so that a flight of any length is scored in constant memory.

use nalgebra::{Matrix3, Vector3};
use serde::Serialize;

use super::moments::Moments;
use super::{Freedom, Laying};
use crate::io::log::TruePose;
use crate::types::estimate::Pose;

/// Poses inside a longer hole in the truth are not scored.
const MAX_TRUTH_GAP_S: f64 = 1.5;
/// A flight that starts from nothing is given this long to find its map.
const SETTLING_S: f64 = 60.0;
/// Added to a pose's variances for its NEES: a start has none, and no truth is better than 1 mm.
const TRUTH_VARIANCE_M2: f64 = 1e-6;

/// The true position at a time, where the truth covers it.
pub(crate) fn true_position_m(path: &[TruePose], time_s: f64) -> Option<Vector3<f64>> {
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
    pub alignment: Laying,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PathFit {
    first_s: f64,
    last_s: f64,
    squared_errors_m2: f64,
    nees: f64,
    all: Moments,
    /// Of the poses after `SETTLING_S`.
    pub settled: Moments,
}

impl PathFit {
    pub(super) fn add(&mut self, pose: &Pose, true_path: &[TruePose], planar: bool) {
        let Some(true_m) = true_position_m(true_path, pose.time_s) else { return };
        if self.all.count == 0.0 {
            self.first_s = pose.time_s;
        }
        self.last_s = pose.time_s;

        let mut error_m = pose.position_m - true_m;
        self.squared_errors_m2 += error_m.norm_squared();
        if planar {
            error_m.z = 0.0;
        }
        let covariance_m2 = pose.position_covariance_m2 + Matrix3::identity() * TRUTH_VARIANCE_M2;
        self.nees +=
            covariance_m2.try_inverse().map_or(f64::NAN, |weight| error_m.dot(&(weight * error_m)));

        self.all.add(pose.position_m, true_m);
        if pose.time_s >= true_path[0].time_s + SETTLING_S {
            self.settled.add(pose.position_m, true_m);
        }
    }

    /// `None` where no pose fell within the truth.
    pub(super) fn score(&self, true_path: &[TruePose]) -> Option<PathScore> {
        let true_span_s = true_path.last()?.time_s - true_path.first()?.time_s;
        let alignment = Freedom::Level.fit_sums(&self.all)?;
        Some(PathScore {
            coverage: (self.last_s - self.first_s) / true_span_s,
            rmse_m: (self.squared_errors_m2 / self.all.count).sqrt(),
            aligned_rmse_m: self.all.rmse_m(&alignment)?,
            nees: self.nees / self.all.count,
            alignment,
        })
    }
}

//! How far a path and a map are from the truth, and whether their covariances own up to it.

use nalgebra::{Matrix3, Vector3};
use serde::Serialize;

use super::laid::Unlaid;
use super::path_fit::{PathFit, PathScore};
use super::{EarthScore, Laying};
use crate::io::log::Truth;
use crate::types::estimate::{Beacon, BeaconState, Pose};
use crate::types::measurement::NodeId;

/// What the truth does not cover is left out. Aligned means moved by `PathScore::alignment`.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Score {
    #[serde(flatten)]
    pub path: Option<PathScore>,
    #[serde(rename = "map_rmse", skip_serializing_if = "Option::is_none")]
    pub map_rmse_m: Option<f64>,
    #[serde(rename = "map_rmse_aligned", skip_serializing_if = "Option::is_none")]
    pub aligned_map_rmse_m: Option<f64>,
    #[serde(rename = "map_rmse_aligned_xy", skip_serializing_if = "Option::is_none")]
    pub aligned_map_rmse_xy_m: Option<f64>,
    /// Surveyed, but not in the map.
    pub missing: Vec<NodeId>,
    /// Those both surveyed and mapped, without the anchors.
    pub beacons: Vec<BeaconScore>,
    #[serde(skip)]
    pub unlaid: Unlaid,
    /// From take-off until three beacons were `verified` at once. `None` if they never were.
    #[serde(skip)]
    pub time_to_first_map_s: Option<f64>,
    /// Only the simulator knows where a site truly lies.
    #[serde(skip)]
    pub on_earth: Option<EarthScore>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct BeaconScore {
    pub id: NodeId,
    #[serde(serialize_with = "state_name")]
    pub state: BeaconState,
    #[serde(rename = "error")]
    pub error_m: f64,
    pub nees: f64,
    #[serde(rename = "error_aligned")]
    pub aligned_error_m: Option<f64>,
    #[serde(rename = "error_aligned_xy")]
    pub aligned_error_xy_m: Option<f64>,
    /// The Mahalanobis distance of the aligned error.
    #[serde(rename = "sigmas_aligned")]
    pub aligned_sigmas: Option<f64>,
    /// From its first appearance until it was `verified` for good.
    #[serde(rename = "time_to_verified")]
    pub time_to_verified_s: Option<f64>,
}

fn state_name<S: serde::Serializer>(state: &BeaconState, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(state.name())
}

impl Score {
    /// Scores a finished path and map, such as the smoother's. Times to `verified` stay unknown.
    #[cfg(test)]
    pub(crate) fn of(poses: &[Pose], map: &[Beacon], truth: &Truth, planar: bool) -> Self {
        Self::of_stream(poses.iter().copied(), map, truth, planar)
    }

    pub(crate) fn of_stream(
        poses: impl Iterator<Item = Pose>,
        map: &[Beacon],
        truth: &Truth,
        planar: bool,
    ) -> Self {
        let mut fit = PathFit::default();
        poses.for_each(|pose| fit.add(&pose, &truth.path, planar));
        Self::from_fit(&fit, map, truth)
    }

    pub(super) fn from_fit(fit: &PathFit, map: &[Beacon], truth: &Truth) -> Self {
        let path = fit.score(&truth.path);
        let alignment = path.map(|path| path.alignment);
        let beacons: Vec<BeaconScore> = (map.iter())
            .filter(|beacon| beacon.state != BeaconState::Anchor)
            .filter_map(|beacon| {
                Some(score_beacon(beacon, truth.beacons.get(&beacon.id)?, alignment))
            })
            .collect();
        let rms =
            |error_m: fn(&BeaconScore) -> Option<f64>| rms(beacons.iter().filter_map(error_m));
        let is_missing = |id: &&NodeId| map.iter().all(|beacon| beacon.id != **id);
        Self {
            path,
            map_rmse_m: rms(|beacon| Some(beacon.error_m)),
            aligned_map_rmse_m: rms(|beacon| beacon.aligned_error_m),
            aligned_map_rmse_xy_m: rms(|beacon| beacon.aligned_error_xy_m),
            missing: truth.beacons.keys().filter(is_missing).cloned().collect(),
            beacons,
            unlaid: Unlaid::new(fit.settled, map, truth),
            time_to_first_map_s: None,
            on_earth: None,
        }
    }

    /// Whether the truth covered nothing.
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

fn score_beacon(beacon: &Beacon, true_m: &Vector3<f64>, alignment: Option<Laying>) -> BeaconScore {
    let nees = |error_m| nees(error_m, &beacon.covariance_m2);
    let error_m = beacon.position_m - true_m;
    let aligned_m = alignment.map(|it| beacon.position_m - it.in_map_frame(*true_m));
    BeaconScore {
        id: beacon.id.clone(),
        state: beacon.state,
        error_m: error_m.norm(),
        nees: nees(error_m),
        aligned_error_m: aligned_m.map(|error_m| error_m.norm()),
        aligned_error_xy_m: aligned_m.map(|error_m| error_m.xy().norm()),
        aligned_sigmas: aligned_m.map(|error_m| nees(error_m).sqrt()),
        time_to_verified_s: None,
    }
}

/// The squared error in units of its covariance.
pub(crate) fn nees(error_m: Vector3<f64>, covariance_m2: &Matrix3<f64>) -> f64 {
    error_m.dot(&(pseudo_inverse(covariance_m2) * error_m))
}

/// Ignores directions with no variance, such as z in a planar map.
fn pseudo_inverse(covariance: &Matrix3<f64>) -> Matrix3<f64> {
    let Some(mut eigen) = covariance.try_symmetric_eigen(f64::EPSILON, 100) else {
        return Matrix3::repeat(f64::NAN);
    };
    let negligible = 1e-15 * eigen.eigenvalues.amax();
    eigen
        .eigenvalues
        .apply(|value| *value = if value.abs() <= negligible { 0.0 } else { value.recip() });
    eigen.recompose()
}

/// `None` of nothing.
pub(crate) fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let (count, sum) =
        values.into_iter().fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    (count > 0.0).then(|| sum / count)
}

/// `None` of nothing.
pub(crate) fn rms(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    mean(values.into_iter().map(|value| value * value)).map(f64::sqrt)
}

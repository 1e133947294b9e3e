//! A flight's integrity in figures: the `integrity` section of `summary.json`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::solution::Solution;
use super::track::Condition;
use super::{Record, mean};
use crate::pipeline::Status;
use crate::types::integrity::IntegrityState::{self, Degraded, Lost, Starting, Tracking};

pub(super) const STATES: [IntegrityState; 4] = [Starting, Tracking, Degraded, Lost];

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct IntegrityScore {
    /// The share of the poses in each state.
    pub states: BTreeMap<&'static str, f64>,
    /// The share of the poses at which each input was suspected.
    pub suspects: BTreeMap<&'static str, f64>,
    /// Over the usable poses.
    #[serde(rename = "horizontal_bound")]
    pub horizontal_bound_m: Option<Percentiles>,
    #[serde(rename = "vertical_bound")]
    pub vertical_bound_m: Option<Percentiles>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub errors: Option<UsableErrors>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub max: f64,
}

/// Of the usable poses that the truth covers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct UsableErrors {
    /// Whether the frame was free, and was fitted to the truth by these poses.
    pub aligned: bool,
    /// The share whose error passes either bound.
    pub beyond_bounds: f64,
    #[serde(rename = "path_rmse")]
    pub path_rmse_m: f64,
    #[serde(rename = "map_rmse")]
    pub map_rmse_m: Option<f64>,
}

/// The smoothed result, scored and aligned just as `UsableErrors` is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct SmoothedErrors {
    #[serde(rename = "path_rmse")]
    pub path_rmse_m: f64,
    #[serde(rename = "map_rmse")]
    pub map_rmse_m: Option<f64>,
}

impl Record<'_> {
    pub(crate) fn smoothed_errors(&self, status: &Status) -> Option<SmoothedErrors> {
        let smoothed = Solution::smoothed(self, status)?;
        Some(SmoothedErrors {
            path_rmse_m: smoothed.path_rmse_m()?,
            map_rmse_m: smoothed.map_rmse_m(),
        })
    }

    pub(crate) fn integrity(&self, status: &Status) -> IntegrityScore {
        IntegrityScore::of(&Solution::live(self, status))
    }
}

impl IntegrityScore {
    pub(super) fn of(live: &Solution) -> Self {
        let track = live.track;
        let suspects = track.spells.keys().filter_map(|&condition| match condition {
            Condition::Suspected(suspect) => Some((suspect.name(), track.share(condition))),
            Condition::State(_) => None,
        });
        let [horizontal_bound_m, vertical_bound_m] =
            [0, 1].map(|axis| Percentiles::of(track.usable().map(|fix| fix.bounds_m[axis])));
        let beyond = mean(live.checked().map(|(_, is_beyond)| f64::from(is_beyond)));
        let errors =
            beyond.zip(live.path_rmse_m()).map(|(beyond_bounds, path_rmse_m)| UsableErrors {
                aligned: live.is_aligned(),
                beyond_bounds,
                path_rmse_m,
                map_rmse_m: live.map_rmse_m(),
            });
        Self {
            states: STATES.map(|it| (it.name(), track.share(Condition::State(it)))).into(),
            suspects: suspects.collect(),
            horizontal_bound_m,
            vertical_bound_m,
            errors,
        }
    }

    pub(crate) fn usable_share(&self) -> f64 {
        let usable = STATES.into_iter().filter(|state| state.is_usable());
        usable.filter_map(|state| self.states.get(state.name())).sum()
    }
}

impl Percentiles {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.collect();
        let last = values.len().checked_sub(1)?;
        let [p50, p90, p99, max] = [50, 90, 99, 100].map(|percent| {
            *values.select_nth_unstable_by((last * percent).div_ceil(100), f64::total_cmp).1
        });
        Some(Self { p50, p90, p99, max })
    }
}

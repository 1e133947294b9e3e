//! How a flight's poses stood to their states and their bounds.

use nalgebra::Vector3;

use crate::evaluation::report::{Freedom, Laying, true_position_m};
use crate::io::log::Truth;
use crate::math::are_mirrored;
use crate::types::estimate::{Estimate, Pose};
use crate::types::integrity::{Integrity, IntegrityState, Suspect};

const PERIOD_S: f64 = 0.1;
/// A longer flight is judged by its first hours.
const MAX_SAMPLES: usize = 100_000;

#[derive(Clone, Copy)]
struct Sample {
    time_s: f64,
    position_m: Vector3<f64>,
    true_m: Option<Vector3<f64>>,
    integrity: Integrity,
}

#[derive(Default)]
pub(super) struct IntegrityStatistics {
    samples: Vec<Sample>,
    due_s: Option<f64>,
    was_mirrored: bool,
    first_usable_s: Option<f64>,
    /// Earlier poses are not held to their bounds.
    pub judged_from_s: Option<f64>,
}

/// Counts of poses, at 10 Hz.
#[derive(Clone, Debug, Default)]
pub(crate) struct Conduct {
    pub started: usize,
    pub tracking: usize,
    /// Of the usable ones that have a truth.
    pub judged: usize,
    pub beyond_bounds: usize,
    /// Nine in ten usable poses had a horizontal bound within this.
    pub horizontal_bound_m: Option<f64>,
    /// Some pose was usable while its map was a mirror image of the true one.
    pub was_mirrored: bool,
    pub first_usable_s: Option<f64>,
    /// Every input that was ever suspected.
    pub suspects: Vec<Suspect>,
}

impl IntegrityStatistics {
    pub(super) fn map(&mut self, estimate: &Estimate, truth: &Truth) {
        let beacons = estimate
            .beacons
            .iter()
            .filter_map(|it| Some([it.position_m, *truth.beacons.get(&it.id)?]));
        self.was_mirrored |= estimate.pose.is_some_and(|it| it.integrity.state.is_usable())
            && are_mirrored(&Vec::from_iter(beacons));
    }

    pub(super) fn pose(&mut self, pose: &Pose, truth: &Truth) {
        self.first_usable_s =
            self.first_usable_s.or(pose.integrity.state.is_usable().then_some(pose.time_s));
        if self.due_s.is_none_or(|due_s| pose.time_s >= due_s) && self.samples.len() < MAX_SAMPLES {
            self.due_s = Some(pose.time_s + 0.99 * PERIOD_S);
            self.samples.push(Sample {
                time_s: pose.time_s,
                position_m: pose.position_m,
                true_m: true_position_m(&truth.path, pose.time_s)
                    .filter(|_| self.judged_from_s.is_none_or(|it| pose.time_s >= it)),
                integrity: pose.integrity,
            });
        }
    }

    /// The furthest that a usable pose lay from the same pose of another run.
    pub(super) fn furthest_from_m(&self, other: &Self) -> Option<f64> {
        let apart_m = |own: &Sample| {
            let found = other.samples.binary_search_by(|it| it.time_s.total_cmp(&own.time_s));
            Some((other.samples[found.ok()?].position_m - own.position_m).norm())
        };
        let usable = self.samples.iter().filter(|it| it.integrity.state.is_usable());
        usable.filter_map(apart_m).reduce(f64::max)
    }

    /// Without known nodes, each unbroken stretch of usable poses is laid onto the truth.
    pub(super) fn conduct(&self, freedom: Freedom, planar: bool) -> Conduct {
        let count = |state| self.samples.iter().filter(|it| it.integrity.state == state).count();
        let started = self.samples.len() - count(IntegrityState::Starting);
        let mut conduct = Conduct {
            started,
            tracking: count(IntegrityState::Tracking),
            was_mirrored: self.was_mirrored,
            first_usable_s: self.first_usable_s,
            ..Conduct::default()
        };
        let mut bounds_m = Vec::new();
        for stretch in self.samples.split(|it| !it.integrity.state.is_usable()) {
            let judged = || stretch.iter().filter_map(|it| Some((it, it.true_m?)));
            let fit = freedom.fit(judged().map(|(it, true_m)| [it.position_m, true_m]));
            let unfitted = (freedom == Freedom::None).then(Laying::default);
            bounds_m.extend(stretch.iter().map(|it| it.integrity.horizontal_m));
            let Some(laying) = fit.or(unfitted) else { continue };
            for (Sample { position_m, integrity, .. }, true_m) in judged() {
                let error_m = position_m - laying.in_map_frame(true_m);
                let is_too_high = !planar && error_m.z.abs() > integrity.vertical_m;
                conduct.judged += 1;
                conduct.beyond_bounds +=
                    usize::from(error_m.xy().norm() > integrity.horizontal_m || is_too_high);
            }
        }
        bounds_m.sort_by(f64::total_cmp);
        conduct.horizontal_bound_m = bounds_m.get(bounds_m.len() * 9 / 10).copied();
        conduct.suspects = self.samples.iter().filter_map(|it| it.integrity.suspect).collect();
        conduct.suspects.sort_unstable();
        conduct.suspects.dedup();
        conduct
    }
}

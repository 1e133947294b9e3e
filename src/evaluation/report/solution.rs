//! A path and a map, with the truth brought into their frame.

use nalgebra::Vector3;

use super::path_fit::true_position_m;
use super::track::{Fix, Track};
use super::{Freedom, Laying, Record, rms};
use crate::math::rotation::bearing_rad;
use crate::pipeline::Status;
use crate::types::estimate::{Beacon, BeaconState};

/// No truth is better than this, so an error must pass its bound by more.
const TRUTH_ERROR_M: f64 = 1e-3;

/// The live result, or the smoothed one.
pub(super) struct Solution<'a> {
    pub track: &'a Track,
    /// Sorted by id.
    pub map: &'a [Beacon],
    /// For each of the track's fixes, where the truth covers it.
    pub true_path_m: Vec<Option<Vector3<f64>>>,
    record: &'a Record<'a>,
    /// For each of the track's fixes, whether it counts towards the errors.
    are_scored: Vec<bool>,
    /// Where the map frame is free.
    alignment: Option<Laying>,
}

impl<'a> Solution<'a> {
    pub(super) fn live(record: &'a Record, status: &Status) -> Self {
        Self::new(record, &record.track, &record.estimate.beacons, status)
    }

    pub(super) fn smoothed(record: &'a Record, status: &Status) -> Option<Self> {
        record.smoothed.as_ref().map(|(track, map)| Self::new(record, track, map, status))
    }

    fn new(record: &'a Record, track: &'a Track, map: &'a [Beacon], status: &Status) -> Self {
        let (site, truth) = (&record.config.site, record.truth);
        let surveyed = |fix: &Fix| Some(site.flatten(true_position_m(&truth.path, fix.time_s)?));
        let true_path_m = track.fixes.iter().map(surveyed).collect();
        // Both results are scored where the live pose was usable, so that they can be compared.
        let (live, is_usable) = (&record.track, |fix: &Fix| fix.state.is_usable());
        let counts = |fix: &Fix| match std::ptr::eq(track, live) {
            true => is_usable(fix),
            false => live.at(fix.time_s).is_some_and(|it| is_usable(&it)),
        };
        let mut are_scored: Vec<bool> = track.fixes.iter().map(counts).collect();
        if !are_scored.contains(&true) {
            are_scored.fill(true);
        }
        let mut solution = Self { track, map, true_path_m, record, are_scored, alignment: None };

        let freedom = freedom(record, status);
        let verified = map.iter().filter(|beacon| beacon.state == BeaconState::Verified);
        let by_map =
            verified.filter_map(|it| Some([it.position_m, solution.true_beacon_m(&it.id)?]));
        let by_path = solution.scored().map(|(fix, true_m)| [fix.position_m, true_m]);
        // A flat or straight path fits its own mirror image, so there the map must have a say.
        let alignment = match freedom {
            Freedom::Level => freedom.fit(by_path).or_else(|| freedom.fit(by_map)),
            _ => freedom.fit(by_path.chain(by_map)),
        };
        solution.alignment = alignment;
        let placed_m = solution.true_path_m.iter().map(|it| it.map(|it| solution.placed_m(it)));
        solution.true_path_m = placed_m.collect();
        solution
    }

    pub(super) fn is_aligned(&self) -> bool {
        self.alignment.is_some()
    }

    pub(super) fn has_true_path(&self) -> bool {
        self.true_path_m.iter().any(Option::is_some)
    }

    /// A point of the truth, in the map frame.
    fn placed_m(&self, true_m: Vector3<f64>) -> Vector3<f64> {
        let true_m = self.record.config.site.flatten(true_m);
        self.alignment.map_or(true_m, |it| it.in_map_frame(true_m))
    }

    pub(super) fn true_position_m(&self, time_s: f64) -> Option<Vector3<f64>> {
        true_position_m(&self.record.truth.path, time_s).map(|true_m| self.placed_m(true_m))
    }

    pub(super) fn true_beacon_m(&self, id: &str) -> Option<Vector3<f64>> {
        self.record.truth.beacons.get(id).map(|true_m| self.placed_m(*true_m))
    }

    pub(super) fn true_map_m(&self) -> impl Iterator<Item = Vector3<f64>> {
        self.record.truth.beacons.values().map(|true_m| self.placed_m(*true_m))
    }

    /// Times and yaws, where the truth has them.
    pub(super) fn true_yaws_rad(&self) -> impl Iterator<Item = [f64; 2]> {
        let turn = self.alignment.unwrap_or_default().turn;
        self.record.truth.path.iter().filter_map(move |pose| {
            Some([pose.time_s, bearing_rad(turn.tr_mul(&(pose.orientation? * Vector3::x())))])
        })
    }

    pub(super) fn beacon(&self, id: &str) -> Option<&'a Beacon> {
        self.map.binary_search_by(|beacon| (*beacon.id).cmp(id)).ok().map(|index| &self.map[index])
    }

    /// Each fix, with its true position.
    pub(super) fn pairs(&self) -> impl Iterator<Item = (&'a Fix, Option<Vector3<f64>>)> {
        self.track.fixes.iter().zip(self.true_path_m.iter().copied())
    }

    /// The fixes that count and that the truth covers. All count where no live pose was usable.
    fn scored(&self) -> impl Iterator<Item = (&'a Fix, Vector3<f64>)> {
        let chosen = self.pairs().zip(&self.are_scored).filter(|(_, counts)| **counts);
        chosen.filter_map(|((fix, true_m), _)| Some((fix, true_m?)))
    }

    /// The usable fixes that the truth covers, each with whether it lies beyond one of its bounds.
    pub(super) fn checked(&self) -> impl Iterator<Item = (&'a Fix, bool)> {
        self.scored().filter(|(fix, _)| fix.state.is_usable()).map(|(fix, true_m)| {
            let mut pairs_m = errors_m(fix, true_m).into_iter().zip(fix.bounds_m);
            (fix, pairs_m.any(|(error_m, bound_m)| is_beyond(error_m, bound_m)))
        })
    }

    pub(super) fn path_rmse_m(&self) -> Option<f64> {
        rms(self.scored().map(|(fix, true_m)| (fix.position_m - true_m).norm()))
    }

    /// `None` for an anchor too.
    pub(super) fn beacon_error_m(&self, beacon: &Beacon) -> Option<f64> {
        let true_m = self.true_beacon_m(&beacon.id).filter(|_| beacon.state != BeaconState::Anchor);
        Some((beacon.position_m - true_m?).norm())
    }

    pub(super) fn map_rmse_m(&self) -> Option<f64> {
        rms(self.map.iter().filter_map(|beacon| self.beacon_error_m(beacon)))
    }
}

/// Horizontal, then vertical.
pub(super) fn errors_m(fix: &Fix, true_m: Vector3<f64>) -> [f64; 2] {
    let error_m = fix.position_m - true_m;
    [error_m.xy().norm(), error_m.z.abs()]
}

/// What is not a number holds no bound.
pub(super) fn is_beyond(error_m: f64, bound_m: f64) -> bool {
    error_m.partial_cmp(&(bound_m + TRUTH_ERROR_M)).is_none_or(|order| order.is_gt())
}

/// A loaded map with no anchor has the frame of its own first flight, which is as free.
fn freedom(record: &Record, status: &Status) -> Freedom {
    let has_anchors = record.estimate.beacons.iter().any(|it| it.state == BeaconState::Anchor);
    if has_anchors {
        Freedom::None
    } else {
        Freedom::of_sensors(status, record.config.site.is_grounded())
    }
}

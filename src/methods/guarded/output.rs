//! The filter's belief as it is reported: widened by what the filter does not model.

use std::collections::BTreeMap;

use nalgebra::Matrix3;

use super::Guarded;
use super::miscalibration::Miscalibration;
use super::track::Track;
use crate::beacon::verdict::{Standing, Verdict};
use crate::estimate::{Beacon, BeaconState, Calibration, Hypothesis, Pose};
use crate::filter::vehicle::{POSITION, estimated};

/// Along a direction that no range constrains, no range error moves the pose either.
const MIN_POSE_GEOMETRY: f64 = 0.05;
const MAX_NAMED_NODES: usize = 8;
/// A path thinner than this along an axis has not moved along it.
const THIN_M: f64 = 0.3;

impl Guarded {
    /// The persistent variance of the range errors, averaged over the nodes in use.
    pub(super) fn persistent_variance_m2(&self) -> f64 {
        let placed = || self.tracks.values().filter(|track| track.landmark.is_some());
        placed().map(|track| track.multipath().variance_m2).sum::<f64>()
            / placed().count().max(1) as f64
    }

    pub(super) fn honest_pose(&self) -> Pose {
        let mut pose = self.vehicle.pose(&self.state);
        let variance_m2 = self.persistent_variance_m2();
        if variance_m2 > 0.0 {
            let ends = self
                .tracks
                .values()
                .filter_map(|track| Some(track.landmark?.end_at(self.state.mean())));
            let directions =
                ends.filter_map(|end| (end.position_m - pose.position_m).try_normalize(0.0));
            let geometry =
                directions.map(|direction| direction * direction.transpose()).sum::<Matrix3<f64>>();
            // The innovations show only the errors that the position has not absorbed.
            let nodes = geometry.trace();
            let variance_m2 = variance_m2 * nodes / (nodes - self.axes().sum()).max(1.0);

            let dilution = (geometry + Matrix3::identity() * MIN_POSE_GEOMETRY)
                .try_inverse()
                .unwrap_or_default();
            pose.position_covariance_m2 += self.in_use(variance_m2 * dilution);
        }
        pose.position_covariance_m2 +=
            Matrix3::from_diagonal(&(self.axes() * self.recovery.suspected_variance_m2()));
        pose.position_covariance_m2 += self.in_use(self.guessed_start_cover_m2());
        if let Some(found) = self.confirmed_miscalibration() {
            pose.position_covariance_m2 += self.in_use(found.typical_covariance_m2());
        }
        pose
    }

    pub(super) fn honest_beacons(&self) -> Vec<Beacon> {
        let persistent_m2 = self.persistent_variance_m2();
        let reported = |(node, track): (&usize, &Track)| {
            let mut beacon = self.beacon(track, persistent_m2)?;
            self.doubt_if_mirrored(*node, &mut beacon);
            Some(beacon)
        };
        self.tracks.iter().filter_map(reported).collect()
    }

    fn beacon(&self, track: &Track, persistent_m2: f64) -> Option<Beacon> {
        let site = &self.config.site;
        let Some(landmark) = track.landmark else {
            let search = track.search.as_ref()?;
            let position_m = search.best_m();
            let state = if search.standing() == Standing::Settled && !self.config.guards.promote {
                BeaconState::Verified
            } else {
                BeaconState::Ambiguous
            };
            let covariance_m2 =
                search.cover_m2(position_m, site) + self.state.block(POSITION, POSITION);
            return Some(Beacon {
                hypotheses: search.hypotheses(),
                ..Beacon::at(track.id.clone(), state, position_m, covariance_m2)
            });
        };
        let first = landmark.end.first_state?;
        let mut beacon = Beacon::at(
            track.id.clone(),
            BeaconState::Verified,
            self.state.point(first),
            self.state.block(first, first),
        );
        // One node's own errors may be hidden in the place that they gave it.
        let variance_m2 = track.multipath().variance_m2.max(persistent_m2);
        beacon.covariance_m2 += self.in_use(variance_m2 * track.baselines.dilution());
        if let Some(found) = self.confirmed_miscalibration() {
            beacon.covariance_m2 += self.in_use(found.beacon_covariance_m2(first));
        }
        if let Some(search) = track.search.as_ref().filter(|_| track.trusted().is_none()) {
            beacon.state = BeaconState::Ambiguous;
            beacon.covariance_m2 += search.cover_m2(beacon.position_m, site);
            beacon.hypotheses = search.hypotheses();
            if track.is_doubted() {
                beacon.hypotheses.iter_mut().for_each(|hypothesis| hypothesis.weight /= 2.0);
                beacon
                    .hypotheses
                    .insert(0, Hypothesis { position_m: beacon.position_m, weight: 0.5 });
            }
        }
        Some(beacon)
    }

    pub(super) fn full_calibration(&self) -> Calibration {
        let offset = |track: &Track| {
            Some((
                track.id.clone(),
                estimated(&self.state, track.landmark?.end.offset_state?, 0.0)?,
            ))
        };
        Calibration {
            node_offsets_m: self.tracks.values().filter_map(offset).collect(),
            correlated_range_error_m: Some(self.persistent_variance_m2().sqrt()),
            ..self.vehicle.calibration(&self.state)
        }
    }

    pub(super) fn pilot_advice(&self) -> Vec<String> {
        let mut ids_by_remedy: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for track in self.tracks.values() {
            if let Some(remedy) = self.remedy(track) {
                ids_by_remedy.entry(remedy).or_default().push(&track.id);
            }
        }
        let worded = ids_by_remedy.into_iter().map(|(remedy, ids)| {
            let more = if ids.len() > MAX_NAMED_NODES {
                format!(" and {} more", ids.len() - MAX_NAMED_NODES)
            } else {
                String::new()
            };
            format!("{}{more}: {remedy}", ids[..ids.len().min(MAX_NAMED_NODES)].join(", "))
        });
        let has_landmarks = self.tracks.values().any(|track| track.landmark.is_some());
        let general = [
            (
                self.vehicle.has_had_odometry() && !self.vehicle.knows_heading(),
                "the odometry's heading in the map is unknown: fly a few metres horizontally, with a turn",
            ),
            (
                !self.vehicle.has_had_odometry() && !has_landmarks,
                "with neither odometry nor anchors, nothing fixes the path: supply one of them",
            ),
            (
                self.loudness.factor() > 4.0,
                "the ranges are over twice as noisy as stated: raise `range.sigma`",
            ),
        ];
        worded
            .chain(
                general
                    .into_iter()
                    .filter(|(applies, _)| *applies)
                    .map(|(_, advice)| advice.to_owned()),
            )
            .chain(self.confirmed_miscalibration().map(Miscalibration::advice))
            .collect()
    }

    fn remedy(&self, track: &Track) -> Option<&'static str> {
        if track.is_doubted() {
            return Some("ranges disagree with the known place: blocked, moved or misconfigured");
        }
        let verdict = track.search.as_ref().filter(|_| track.trusted().is_none())?.verdict.as_ref();
        let Some(Verdict { spread, distortion_m2, .. }) = verdict else {
            return Some("ambiguous, with too few ranges from different places: move a few metres");
        };
        let thin_m = THIN_M.max(2.0 * distortion_m2.sqrt());
        let planar = self.config.site.planar;
        Some(if spread.sigmas_m[2] < thin_m {
            "ambiguous after a hover: move a few metres"
        } else if spread.sigmas_m[usize::from(!planar)] < thin_m.max(0.1 * spread.sigmas_m[2]) {
            "ambiguous after a straight flight: turn, and move sideways"
        } else if !planar && spread.axes[0].z.abs() > 0.7 {
            "ambiguous in height after a level flight: climb or descend, or set `beacons.min_height` or `beacons.max_height`"
        } else {
            "ambiguous: fly a wider loop, or closer"
        })
    }
}

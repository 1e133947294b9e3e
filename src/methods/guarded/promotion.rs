//! Moves a beacon from its search into the filter, once the keyframes have placed it.

use nalgebra::{Matrix3, Vector3};

use super::Guarded;
use super::track::Track;
use crate::beacon::verdict::{Standing, Verdict};
use crate::filter::loss::Multipath;
use crate::filter::range_model::{End, distance_m};
use crate::filter::vehicle::{HEADING, Motion, POSITION, RANGE_OFFSET, RANGE_SCALE, swing};
use crate::smoother::Landmark;

/// The fit leaves out errors that the keyframes share.
const FIT_INFLATION: f64 = 2.0;
/// In the flight's plane a beacon's height has no slope, and so no bound. This share of its distance is one.
const MAX_SIGMA_SHARE: f64 = 0.2;
/// A doubted beacon is not moved sooner than this, since a blocked line of sight looks the same at first.
const MOVE_PATIENCE_S: f64 = 15.0;
const MOVE_KEYFRAMES: usize = 60;
/// How long a beacon is in the filter before it can be verified.
const PROBATION_S: f64 = 3.0;
/// A mirror image takes over once it is cheaper by this much, so that noise does not flip it to and fro.
const FLIP_COST: f64 = 4.0;

impl Guarded {
    /// Reaches a verdict on a beacon's keyframes, and acts on it.
    pub(super) fn verify(&mut self, node: usize) {
        let context = self.context();
        let guards = self.config.guards;
        let Some(track) = self.tracks.get_mut(&node).filter(|_| guards.verify) else { return };
        let held_m = track.landmark.map(|landmark| landmark.end_at(self.state.mean()).position_m);
        let (is_doubted, is_agreeing) = (track.is_doubted(), track.health.agrees());
        let is_trusted = track.trusted().is_some();
        let Some(search) = &mut track.search else { return };
        if is_trusted
            && held_m.is_some_and(|held_m| !search.audit(held_m, &context, &self.config.site))
        {
            return;
        }
        search.check(held_m, &context, &self.config.site);
        let Some(verdict) = search
            .verdict
            .clone()
            .filter(|verdict| guards.promote && verdict.standing > Standing::Open)
        else {
            return;
        };
        let has_waited = context.time_s - search.since_s > MOVE_PATIENCE_S
            && search.keyframes.all().len() >= MOVE_KEYFRAMES;
        let has_moved = is_doubted && !is_agreeing && has_waited && verdict.noise_factor < 2.0;
        let is_misplaced = held_m.is_none_or(|held_m| !verdict.allows(held_m, FLIP_COST));
        // The first fit rests on a short path, whose errors the filter has yet to reveal.
        let is_settled = verdict.standing == Standing::Settled
            && !is_misplaced
            && context.time_s - track.promoted_s >= PROBATION_S;
        // The filter's states must stay as they are while a solve runs.
        if (is_doubted && !has_moved) || (is_misplaced && self.schedule.is_solving()) {
            return;
        }
        let since_s = search.since_s;
        if is_misplaced {
            self.history.discard(node, ..since_s);
            self.promote(node, &verdict);
            if has_moved || is_trusted {
                self.count(if has_moved { "beacon_moved" } else { "beacon_changed_side" });
            }
        }
        if is_settled && !is_trusted {
            self.mark_verified(node);
        }
        if is_misplaced || is_settled {
            self.schedule.hasten(context.time_s, self.history.span_s());
        }
    }

    /// Gives the beacon three Cartesian states, which share the errors of the vehicle and the calibration.
    fn promote(&mut self, node: usize, verdict: &Verdict) {
        let best = verdict.best();
        let is_anchored = self.tracks.values().any(Track::is_anchor);
        let turns_with_vehicle = !is_anchored && self.vehicle.motion() == Motion::Odometry;
        let by_heading =
            swing(best.position_m - self.state.point(POSITION)) * f64::from(turns_with_vehicle);
        let old_end =
            self.tracks.get(&node).and_then(|track| track.landmark).map(|landmark| landmark.end);
        let offset_state = old_end.map_or_else(|| self.add_node_offset(), |end| end.offset_state);
        let first = old_end
            .and_then(|end| end.first_state)
            .unwrap_or_else(|| [(); 3].map(|()| self.state.push(0.0, 0.0))[0]);

        let [by_scale, by_offset] = verdict.by_calibration;
        for axis in 0..3 {
            let shared = [
                (POSITION + axis, 1.0),
                (HEADING, by_heading[axis]),
                (RANGE_SCALE, by_scale[axis]),
                (RANGE_OFFSET, by_offset[axis]),
            ];
            let row: Vec<_> = shared
                .into_iter()
                .chain(offset_state.map(|index| (index, by_offset[axis])))
                .collect();
            self.state.replace(first + axis, best.position_m[axis], &row, 0.0);
            self.history.restart_constant(
                first + axis,
                best.position_m[axis],
                verdict.distance_m.max(10.0).powi(2),
            );
        }
        let largest_m2 = (MAX_SIGMA_SHARE * verdict.distance_m).max(1.0).powi(2);
        let mut own = (FIT_INFLATION * best.covariance_m2).symmetric_eigen();
        own.eigenvalues.apply(|variance_m2| *variance_m2 = variance_m2.min(largest_m2));
        let own_m2 =
            own.recompose() + Matrix3::from_diagonal(&Vector3::repeat(verdict.distortion_m2));
        self.state.add_block_noise(first, &self.in_use(own_m2));

        if let Some(track) = self.tracks.get_mut(&node) {
            let end = End { offset_state, ..End::estimated(self.state.mean(), first) };
            track.landmark = Some(Landmark { is_verified: false, ..Landmark::verified(end) });
            track.promoted_s = self.vehicle.now_s();
            track.health.clear();
            track.persistence = Default::default();
            track.baselines = Default::default();
            for frame in track.search.iter().flat_map(|search| search.keyframes.all()) {
                track.baselines.add(best.position_m - frame.partner_m);
            }
        }
    }

    fn mark_verified(&mut self, node: usize) {
        if let Some(Track { landmark: Some(landmark), .. }) = self.tracks.get_mut(&node) {
            *landmark = Landmark::verified(landmark.end);
        }
        self.use_known_distances(node);
    }

    /// A known distance corrects the filter once both ends are verified. Until then it is a keyframe.
    fn use_known_distances(&mut self, node: usize) {
        let involved = self
            .known_distances
            .iter()
            .filter(|known| known.ends.iter().any(|end| end.index == node));
        for known in involved.cloned().collect::<Vec<_>>() {
            let other = &known.ends[usize::from(known.ends[0].index == node)];
            self.meet(other);
            match self.trusted_ends([node, other.index]) {
                [Some(from), Some(to)] => {
                    let miss_m = known.distance_m - distance_m(&from, &to, &mut self.row);
                    if self
                        .correct(
                            &self.weigh(&from, &to, miss_m, known.variance_m2),
                            Multipath::default(),
                        )
                        .is_err()
                    {
                        self.count("known_distance_refused");
                    }
                }
                [Some(from), None] => {
                    let context = self.context();
                    let range_m = known.distance_m * context.range_scale + context.range_offset_m;
                    self.feed_search(
                        other.index,
                        self.keyframe_from(
                            &End { offset_state: None, ..from },
                            range_m,
                            known.variance_m2,
                        ),
                    );
                }
                _ => {}
            }
        }
    }
}

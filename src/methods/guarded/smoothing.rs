//! The path and the map from the whole log.

use nalgebra::{UnitQuaternion, Vector3};

use super::Guarded;
use crate::estimate::Pose;
use crate::filter::vehicle::{HEADING, POSITION, yaw_rotation};
use crate::smoother::{Effort, Place, Restart};

const EFFORT: Effort = Effort { max_iterations: 40, converged_cost: 0.01 };

pub(super) type Trail = Vec<Footprint>;

/// One of the filter's poses, with what it can be recomputed from.
pub(super) struct Footprint {
    pose: Pose,
    /// `None` once the history that it lay in is gone.
    place: Option<Place>,
    odometer_m: Vector3<f64>,
    attitude: UnitQuaternion<f64>,
}

impl Guarded {
    pub(super) fn extend_trail(&mut self) {
        let tick = |time_s: f64| (time_s * self.config.timing.frequency_hz).floor();
        let is_due = |trail: &Trail| {
            trail.last().is_none_or(|last| tick(self.vehicle.now_s()) > tick(last.pose.time_s))
        };
        if self.trail.as_ref().is_some_and(is_due) {
            let body = self.vehicle.antenna(&self.state, Vector3::zeros());
            let entry = Footprint {
                pose: self.honest_pose(),
                place: Some(self.history.place(&self.vehicle, &body)),
                odometer_m: self.vehicle.odometer_m() + body.odometry_offset_m,
                attitude: self.vehicle.attitude(),
            };
            self.trail.get_or_insert_default().push(entry);
        }
    }

    /// Takes over the trail of a run that was given up, and lays it out backwards by the odometry.
    pub(super) fn inherit_trail(&mut self, old: &mut Self) {
        self.trail = old.trail.take();
        let turn = yaw_rotation(self.state.mean()[HEADING]);
        for footprint in self.trail.iter_mut().flatten() {
            let back_m = footprint.odometer_m - old.vehicle.odometer_m();
            footprint.odometer_m = self.vehicle.odometer_m() + back_m;
            footprint.place = None;
            footprint.pose.position_m = self.state.point(POSITION) + turn * back_m;
            footprint.pose.orientation = turn * footprint.attitude;
        }
    }

    pub(super) fn smoothed_path(&mut self) -> Option<Vec<Pose>> {
        self.trail.as_ref()?;
        self.schedule.abandon_solve();
        self.history.add_knot(&self.vehicle, &self.state, Restart::default());
        self.hand_over(self.new_solve(EFFORT, 0));
        // The corrected path may settle beacons that the filter's could not.
        let searching = self.tracks.iter().filter(|(_, track)| {
            track.search.as_ref().is_some_and(|search| search.verdict.is_some())
        });
        let searching: Vec<usize> = searching.map(|(node, _)| *node).collect();
        if !searching.is_empty() {
            searching.into_iter().for_each(|node| self.verify(node));
            self.hand_over(self.new_solve(EFFORT, 0));
        }
        let smoothed = |Footprint { pose: filtered, place, attitude, .. }: &Footprint| {
            let located = place.and_then(|place| self.history.locate(&place));
            located.map_or(*filtered, |(position_m, heading_rad)| Pose {
                position_m,
                orientation: yaw_rotation(heading_rad) * attitude,
                ..*filtered
            })
        };
        Some(self.trail.as_ref()?.iter().map(smoothed).collect())
    }
}

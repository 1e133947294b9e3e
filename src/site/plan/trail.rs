//! Where the vehicle has been, and so where a beacon could still be unheard.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Vector3};

use crate::types::estimate::{BeaconState, Estimate, Pose};
use crate::types::measurement::NodeId;

/// Beyond this, every second stop of the older half is dropped.
const MAX_STOPS: usize = 2048;
/// A rehearsal flies no more of the past than this.
const RECENT_STOPS: usize = 160;
/// A longer way between two estimates is a jump of the pose, and was not flown.
const MAX_NEW_STOPS: usize = 8;
/// The distance flown is counted in this share of a step, since a path may wind within one.
const CHORD_SHARE: f64 = 0.25;
/// The box is searched at no more places than this along x, y and z.
const MAX_CELLS: [f64; 3] = [24.0, 24.0, 2.0];
/// A beacon beside the start does not show that the radios reach no further.
const LEAST_EARSHOT_M: f64 = 5.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Stop {
    pub place_m: Vector3<f64>,
    pub covariance_m2: Matrix3<f64>,
}

#[derive(Default)]
pub(super) struct Trail {
    stops: Vec<Stop>,
    time_s: Option<f64>,
    /// Up to where the flight has been counted, and how far beyond the last stop that is along it.
    counted_m: Vector3<f64>,
    beyond_m: f64,
    /// Where the vehicle was when each node was first heard.
    first_heard_m: BTreeMap<NodeId, Vector3<f64>>,
}

impl Trail {
    pub(super) fn stops(&self) -> &[Stop] {
        &self.stops
    }

    pub(super) fn recent(&self) -> &[Stop] {
        &self.stops[self.stops.len().saturating_sub(RECENT_STOPS)..]
    }

    pub(super) fn is_later_than(&self, pose: &Pose) -> bool {
        self.time_s.is_some_and(|time_s| time_s > pose.time_s)
    }

    /// Adds a stop for each step that has been flown, and returns the distance that they cover.
    pub(super) fn extend(&mut self, estimate: &Estimate, step_m: f64) -> f64 {
        let Some(pose) = estimate.pose else { return 0.0 };
        self.time_s = Some(pose.time_s);
        let now = Stop { place_m: pose.position_m, covariance_m2: pose.position_covariance_m2 };
        let (last_m, way_m) = (self.counted_m, now.place_m - self.counted_m);
        let steps = ((self.beyond_m + way_m.norm()) / step_m) as usize;
        if self.stops.is_empty() || steps > MAX_NEW_STOPS {
            let flown_m = steps as f64 * step_m * f64::from(!self.stops.is_empty());
            self.stops.push(now);
            (self.counted_m, self.beyond_m) = (now.place_m, 0.0);
            self.thin();
            return flown_m;
        }
        if way_m.norm() < CHORD_SHARE * step_m {
            return 0.0;
        }
        // The step may have shrunk since the last stop.
        let along_m = |step: usize| (step_m * step as f64 - self.beyond_m).max(0.0);
        let place_m = |step| last_m + way_m.normalize() * along_m(step);
        self.stops.extend((1..=steps).map(|step| Stop { place_m: place_m(step), ..now }));
        self.counted_m = now.place_m;
        self.beyond_m += way_m.norm() - steps as f64 * step_m;
        self.thin();
        steps as f64 * step_m
    }

    fn thin(&mut self) {
        if self.stops.len() > MAX_STOPS {
            let (older, newer) = self.stops.split_at(MAX_STOPS / 2);
            self.stops = older.iter().step_by(2).chain(newer).copied().collect();
        }
    }

    /// The greatest distance from which a node was first heard. The radios reach at least so far.
    pub(super) fn earshot_m(&mut self, estimate: &Estimate) -> Option<f64> {
        let mut before_m = std::mem::take(&mut self.first_heard_m);
        let mut earshot_m = None;
        for node in &estimate.beacons {
            // Anchors and a loaded map are in the estimate before they are heard.
            let is_heard = node.state == BeaconState::Ambiguous
                || estimate.calibration.range_sigmas_m.contains_key(&node.id);
            let now_m = estimate.pose.filter(|_| is_heard).map(|pose| pose.position_m);
            let Some(from_m) = before_m.remove(&node.id).or(now_m) else { continue };
            self.first_heard_m.insert(node.id.clone(), from_m);
            let distance_m = (node.position_m - from_m).norm();
            earshot_m = Some(distance_m.max(earshot_m.unwrap_or(LEAST_EARSHOT_M)));
        }
        earshot_m
    }

    /// The middles of those cells of the box that have never been within earshot.
    pub(super) fn unheard_m(
        &self,
        [low_m, high_m]: &[Vector3<f64>; 2],
        earshot_m: Option<f64>,
    ) -> Vec<Vector3<f64>> {
        let size_m = high_m - low_m;
        let wanted = size_m * earshot_m.map_or(0.0, |earshot_m| 2.0 / earshot_m);
        let cells = wanted.zip_map(&MAX_CELLS.into(), |count, most| count.ceil().clamp(2.0, most));
        let middles_m = (0..cells.product() as usize).map(|index| {
            let index = index as f64;
            let cell = Vector3::new(index, index / cells.x, index / (cells.x * cells.y))
                .zip_map(&cells, |along, count| (along.floor() % count + 0.5) / count);
            low_m + cell.component_mul(&size_m)
        });
        let earshot_m2 = earshot_m.unwrap_or(0.0).powi(2);
        let is_unheard = |place_m: &Vector3<f64>| {
            self.stops.iter().all(|stop| (stop.place_m - place_m).norm_squared() >= earshot_m2)
        };
        middles_m.filter(is_unheard).collect()
    }
}

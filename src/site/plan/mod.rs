//! Where to fly next, so that the map becomes as good as was asked. See `docs/survey.md`.
//!
//! A path is judged by rehearsing it: a small filter, which has covariances but no readings, flies the
//! trail so far and then the path. The best path leaves the least information lacking, metre by metre.

mod goal;
mod lack;
mod path;
mod rehearsal;
mod sensors;
#[cfg(test)]
mod tests;
mod trail;

use nalgebra::{Matrix3, Vector3};

use crate::math::largest_sigma;
use crate::types::config::Config;
use crate::types::estimate::{Beacon, BeaconState, Estimate};
use crate::types::measurement::NodeId;
pub(crate) use goal::Goal;
use lack::Lack;
use path::Search;
use rehearsal::Rehearsal;
use sensors::Sensors;
use trail::Trail;

/// How often a planner wants an estimate, in seconds of the flight.
pub(crate) const PERIOD_S: f64 = 0.5;
/// A path is rehearsed at stops, of which this many span the box, or what a radio reaches of it.
const STOPS_ACROSS: f64 = 16.0;
/// A path is chosen anew after this many stops.
const STOPS_KEPT: f64 = 2.0;
/// The most beacons and anchors in a rehearsal, which bounds its work on a site of any size.
const MAX_BEACONS: usize = 12;
const MAX_ANCHORS: usize = 6;

/// The advice of one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Plan {
    /// From the vehicle on. It is empty once the survey is done.
    pub path_m: Vec<Vector3<f64>>,
    beacons: usize,
    unfinished: usize,
    /// The unfinished beacon with the largest sigma.
    worst: Option<(NodeId, f64)>,
    sigma_m: f64,
}

impl Plan {
    pub(crate) fn is_done(&self) -> bool {
        self.path_m.is_empty()
    }
}

impl std::fmt::Display for Plan {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { beacons, unfinished, sigma_m, .. } = self;
        match &self.worst {
            Some((id, worst_m)) => write!(
                out,
                "follow `plan`: {unfinished} of {beacons} beacons are not yet verified to \
                 {sigma_m} m, and the worst is {id} at {worst_m:.2} m"
            ),
            None if self.is_done() => {
                write!(out, "the survey is done: every beacon is verified to {sigma_m} m")
            }
            None => write!(out, "follow `plan`: parts of the box have yet to be searched"),
        }
    }
}

/// The same estimates always give the same plans.
pub(crate) struct Planner {
    box_m: [Vector3<f64>; 2],
    goal: Goal,
    trail: Trail,
    path_m: Vec<Vector3<f64>>,
    /// Since the path was chosen.
    flown_m: f64,
    search: Search,
}

impl Planner {
    /// `None` without a box.
    pub(crate) fn new(config: &Config) -> Option<Self> {
        let box_m = config.plan.box_m()?.map(|corner_m| config.site.ground(corner_m));
        Some(Self::within(box_m, Goal::new(config)))
    }

    fn within(box_m: [Vector3<f64>; 2], goal: Goal) -> Self {
        let (trail, search) = (Trail::default(), Search::new(box_m));
        Self { box_m, goal, trail, path_m: Vec::new(), flown_m: 0.0, search }
    }

    /// Forgets the flight, for an estimator that has started afresh.
    pub(crate) fn reset(&mut self) {
        *self = Self::within(self.box_m, self.goal);
    }

    /// The path changes only as the vehicle moves on, so that a pilot can take it in.
    pub(crate) fn plan(&mut self, estimate: Estimate) -> Plan {
        let estimate = &self.goal.judged(estimate);
        if estimate.pose.is_some_and(|pose| self.trail.is_later_than(&pose)) {
            self.reset();
        }
        let diagonal_m = (self.box_m[1] - self.box_m[0]).norm();
        let earshot_m = self.trail.earshot_m(estimate);
        let step_m = diagonal_m.min(2.0 * earshot_m.unwrap_or(diagonal_m)) / STOPS_ACROSS;
        let was_nowhere = self.trail.stops().is_empty();
        self.flown_m += self.trail.extend(estimate, step_m);

        let beacons = estimate.beacons.iter().filter(|it| it.state != BeaconState::Anchor);
        let unfinished: Vec<&Beacon> =
            beacons.clone().filter(|it| !self.goal.is_met_by(it)).collect();
        let unheard_m = self.trail.unheard_m(&self.box_m, earshot_m);
        if unfinished.is_empty() && unheard_m.is_empty() {
            self.path_m.clear();
        } else if self.path_m.is_empty()
            || self.flown_m >= STOPS_KEPT * step_m
            || (was_nowhere && estimate.pose.is_some())
        {
            let sensors = Sensors::of(estimate, earshot_m.unwrap_or(diagonal_m), step_m);
            self.choose_path(estimate, &unheard_m, &sensors);
        }
        let sigmas_m =
            unfinished.iter().map(|it| (it.id.clone(), largest_sigma(&it.covariance_m2)));
        Plan {
            path_m: self.path_m.clone(),
            beacons: beacons.count(),
            unfinished: unfinished.len(),
            worst: sigmas_m.max_by(|a, b| a.1.total_cmp(&b.1)),
            sigma_m: self.goal.sigma_m,
        }
    }

    fn choose_path(&mut self, estimate: &Estimate, unheard_m: &[Vector3<f64>], sensors: &Sensors) {
        let middle_m = self.box_m[0].lerp(&self.box_m[1], 0.5);
        let vehicle_m = estimate.pose.map_or(middle_m, |pose| pose.position_m);
        let nodes = self.nodes_that_matter(estimate, unheard_m, vehicle_m);
        let so_far = Rehearsal::new(&nodes, sensors, self.trail.recent());
        let lack = Lack::new(&nodes, &so_far, self.goal.sigma_m);
        let summed_lack = |path_m: &[Vector3<f64>]| {
            let mut rehearsal = so_far.clone();
            let lacks = path::stops_m(path_m, sensors.step_m).map(|stop_m| {
                rehearsal.fly_to(stop_m);
                lack.after(&rehearsal)
            });
            lacks.sum()
        };
        let onward_m = path::beyond(&self.path_m, std::mem::take(&mut self.flown_m));
        let sights_m: Vec<Vector3<f64>> = nodes.iter().map(|node| node.position_m).collect();
        self.path_m =
            self.search.best((vehicle_m, onward_m), &sights_m, sensors.step_m, summed_lack);
    }

    /// The nearest anchors, and the nearest beacons with the unfinished ones first. Each place that
    /// has never been within earshot may hide a beacon, and counts as one.
    fn nodes_that_matter(
        &self,
        estimate: &Estimate,
        unheard_m: &[Vector3<f64>],
        vehicle_m: Vector3<f64>,
    ) -> Vec<Beacon> {
        let anywhere_m2 = Matrix3::identity() * (self.box_m[1] - self.box_m[0]).norm_squared();
        let hidden = |place_m: &Vector3<f64>| {
            Beacon::at("".into(), BeaconState::Ambiguous, *place_m, anywhere_m2)
        };
        let hidden: Vec<Beacon> = unheard_m.iter().map(hidden).collect();
        let mut nodes: Vec<(bool, f64, &Beacon)> = (estimate.beacons.iter().chain(&hidden))
            .map(|it| (self.goal.is_met_by(it), (it.position_m - vehicle_m).norm(), it))
            .collect();
        nodes.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let (anchors, beacons): (Vec<&Beacon>, Vec<&Beacon>) =
            nodes.iter().map(|it| it.2).partition(|it| it.state == BeaconState::Anchor);
        let chosen = beacons.iter().take(MAX_BEACONS).chain(anchors.iter().take(MAX_ANCHORS));
        chosen.map(|node| Beacon::clone(node)).collect()
    }
}

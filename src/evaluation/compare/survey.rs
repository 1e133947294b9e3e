//! How far a vehicle flies until its map is good enough, with the planner and without.

use nalgebra::Vector3;

use crate::evaluation::report::Freedom;
use crate::pipeline::Pipeline;
use crate::sim::{Event, Scenario, Simulator};
use crate::site::plan::{self, Goal, Planner};
use crate::types::config::ConfigError;
use crate::types::estimate::{Beacon, BeaconState, Estimate};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Strategy {
    Plan,
    RandomWaypoints,
    Lanes,
}

impl Strategy {
    pub(crate) const ALL: [Self; 3] = [Self::Plan, Self::RandomWaypoints, Self::Lanes];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Plan => "plan",
            Self::RandomWaypoints => "random waypoints",
            Self::Lanes => "lanes with climbs",
        }
    }
}

/// One flight, until every beacon of the site is verified to `plan.sigma` or its time is up.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Survey {
    pub is_finished: bool,
    pub flown_m: f64,
    /// What was asked for.
    pub sigma_m: f64,
    /// Each mapped beacon's distance from its true place, at the end.
    pub errors_m: Vec<f64>,
}

pub(crate) fn fly(
    scenario: &Scenario,
    seed: u64,
    strategy: Strategy,
) -> Result<Survey, ConfigError> {
    let mut scenario = scenario.drawn(seed);
    scenario.flight.follows_plan = strategy == Strategy::Plan;
    scenario.flight.waypoints_m =
        if strategy == Strategy::Lanes { scenario.lanes_m() } else { Vec::new() };
    let config = scenario.config()?;
    let goal = Goal::new(&config);
    let mut pipeline = Pipeline::new(&config)?;
    let mut planner = Planner::new(&config).filter(|_| scenario.flight.follows_plan);
    let mut simulator = Simulator::new(&scenario, seed);
    let (mut survey, mut last_m, mut due_s) =
        (Survey { sigma_m: config.plan.sigma_m, ..Survey::default() }, scenario.start_m(), 0.0);
    while let Some(event) = simulator.next().filter(|_| !survey.is_finished) {
        let truth = match event {
            Event::Truth(truth) => truth,
            Event::Moved(_) => continue,
            Event::Reading(reading) => {
                pipeline.push(reading.measurement);
                pipeline.take_poses().for_each(drop);
                continue;
            }
        };
        survey.flown_m += (truth.position_m - last_m).norm();
        last_m = truth.position_m;
        if truth.time_s < due_s {
            continue;
        }
        due_s += plan::PERIOD_S;
        let estimate = goal.judged(pipeline.estimate());
        let pairs = mapped(&estimate, &simulator);
        let laid_m = laying(&scenario, &pairs);
        survey.errors_m =
            pairs.iter().map(|(it, true_m)| (laid_m(it.position_m) - true_m).norm()).collect();
        let finished = pairs.iter().filter(|it| goal.is_met_by(it.0));
        survey.is_finished = finished.count() == simulator.beacons_m().count();
        if let Some(planner) = &mut planner {
            simulator.follow(&planner.plan(pipeline.estimate()).path_m, laid_m);
        }
    }
    Ok(survey)
}

/// Each beacon of the map, with its true place.
fn mapped<'a>(estimate: &'a Estimate, simulator: &Simulator) -> Vec<(&'a Beacon, Vector3<f64>)> {
    let found = |id| estimate.beacons.iter().find(|beacon| beacon.id == id);
    simulator.beacons_m().filter_map(|(id, true_m)| Some((found(id)?, true_m))).collect()
}

/// From the map's frame to the simulator's.
fn laying(
    scenario: &Scenario,
    pairs: &[(&Beacon, Vector3<f64>)],
) -> impl Fn(Vector3<f64>) -> Vector3<f64> + use<> {
    let verified = pairs.iter().filter(|(beacon, _)| beacon.state == BeaconState::Verified);
    let fit = Freedom::of(scenario).fit(verified.map(|(it, true_m)| [it.position_m, *true_m]));
    move |place_m| fit.unwrap_or_default().onto_truth(place_m)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_multipath_the_plan_finishes_far_sooner_than_either_baseline() {
        // A blocked link keeps every strategy flying until it clears, which says nothing of the path.
        let settings =
            ["duration=90", "range.multipath_sigma=0.06", "faults.nlos.bias=0", "range.bursts=0"];
        let scenario = Scenario::load("real_kit", &settings).unwrap();
        let [planned, random, lanes] = Strategy::ALL.map(|strategy| {
            (0..32).map(|seed| fly(&scenario, seed, strategy).unwrap()).collect::<Vec<_>>()
        });
        let total_m = |surveys: &[Survey]| surveys.iter().map(|it| it.flown_m).sum::<f64>();
        assert!(planned.iter().all(|it| it.is_finished), "{planned:?}");
        assert!(planned.iter().flat_map(|it| &it.errors_m).all(|it| *it < 0.6), "{planned:?}");
        let totals_m = [total_m(&planned), total_m(&random), total_m(&lanes)];
        assert!(totals_m[0] < 0.6 * totals_m[1].min(totals_m[2]), "{totals_m:?}");
    }

    #[test]
    fn a_survey_with_no_anchors_finishes_with_odometry_and_without() {
        for name in ["no_anchors", "scatter"] {
            let scenario = Scenario::load(name, &["duration=150", "range.sigma=0.1"]).unwrap();
            let survey = fly(&scenario, 0, Strategy::Plan).unwrap();
            assert!(survey.is_finished, "{name}: {survey:?}");
        }
    }
}

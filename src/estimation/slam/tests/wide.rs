//! Flights on sites with more nodes than the filter holds.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use nalgebra::Vector3;

use crate::evaluation::compare::fly;
use crate::evaluation::report::{Score, mean};
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::estimate::{Beacon, BeaconState, Pose};
use crate::types::measurement::NodeId;

/// Few enough readings to be quick.
const SLOW: [&str; 3] = ["range.rate=30", "odometry.rate=10", "altimeter.rate=5"];

fn orchard(overrides: &[impl AsRef<str>]) -> Scenario {
    let overrides = overrides.iter().map(AsRef::as_ref);
    Scenario::load("orchard", &SLOW.into_iter().chain(overrides).collect::<Vec<_>>()).unwrap()
}

fn verified(pipeline: &Pipeline) -> Vec<Beacon> {
    pipeline.estimate().beacons.into_iter().filter(|it| it.state == BeaconState::Verified).collect()
}

fn mean_nees(score: &Score) -> f64 {
    mean(score.beacons.iter().map(|it| it.nees)).unwrap()
}

#[test]
fn an_orchard_is_mapped_near_the_limit_with_and_without_ranges_between_beacons() {
    for pairs in ["range.inter_node_rate=0", "range.inter_node_rate=0.1"] {
        // The limit is told the calibration too.
        let runs = fly("orchard", &[&SLOW[..], &[pairs, "matched=true"]].concat(), 0..3);
        let bounds =
            [("map_ratio", 0.0..=1.25), ("beacons_over_2m", 0.0..=0.0), ("beacon_nees", 1.0..=5.0)];
        for (key, allowed) in bounds {
            assert!(allowed.contains(&runs.figure(key)), "{pairs}: {key} is {}", runs.figure(key));
        }
    }
}

/// A kilometre round, with two rows of beacons and a poor odometry. It starts at the origin.
fn ring() -> Scenario {
    const STOPS: usize = 100;
    let place = |stop: usize, outward_m: f64, height_m: f64| {
        let (sine, cosine) = (TAU * stop as f64 / STOPS as f64).sin_cos();
        let radius_m = 1000.0 / TAU;
        format!(
            "[{}, {}, {height_m}]",
            (radius_m + outward_m) * sine,
            radius_m - (radius_m + outward_m) * cosine
        )
    };
    let waypoints =
        (0..STOPS).map(|stop| place(stop, [-4.0, -4.0, 4.0, 4.0][stop % 4], [1.0, 7.0][stop % 2]));
    let beacon = |index: usize| {
        format!(
            "beacons.R{index}={}",
            place(index / 2, [-7.0, 7.0][index % 2], (index * 3 % 7) as f64)
        )
    };
    let settings = [
        "beacons.count=0",
        "duration=740",
        "odometry.position_sigma=0.05",
        "odometry.yaw_sigma=0.005",
    ];
    let flight = format!("flight.waypoints=[{}]", waypoints.collect::<Vec<_>>().join(", "));
    orchard(
        &settings
            .map(String::from)
            .into_iter()
            .chain([flight])
            .chain((0..2 * STOPS).map(beacon))
            .collect::<Vec<_>>(),
    )
}

/// The mean error of the distances from the start to the part that is long out of earshot when the loop
/// closes. No loop shows how the whole ring is turned about the start, and these do not depend on that.
fn across_the_gap_m(beacons: &[Beacon], true_m: &BTreeMap<NodeId, Vector3<f64>>) -> f64 {
    let late =
        beacons.iter().filter(|it| (130..160).contains(&it.id[1..].parse::<usize>().unwrap()));
    mean(late.map(|it| (it.position_m.xy().norm() - true_m[&it.id].xy().norm()).abs())).unwrap()
}

#[test]
fn a_loop_of_a_kilometre_corrects_the_whole_map() {
    let scenario = ring();
    let mut errors_m = [0.0; 2];
    for seed in 0..3 {
        let (mut pipeline, truth) =
            (Pipeline::new(&scenario.config().unwrap()).unwrap(), scenario.truth(seed));
        let (mut measurements, mut poses) = (scenario.measurements(seed), Vec::<Pose>::new());
        measurements.by_ref().take_while(|it| it.time_s() < 600.0).for_each(|it| pipeline.push(it));
        let before = pipeline.estimate().beacons;
        let open = Score::of(&[], &before, &truth, false);
        for measurement in measurements {
            pipeline.push(measurement);
            poses.extend(pipeline.take_poses().filter(|pose| pose.time_s > 730.0));
        }
        let after = pipeline.estimate().beacons;
        let closed = Score::of(&poses, &after, &truth, false);
        let path = closed.path.unwrap();
        assert!(path.aligned_rmse_m < 0.2 && path.nees < 9.0, "seed {seed}: {path:?}");
        assert!(mean_nees(&open) < 9.0 && mean_nees(&closed) < 9.0, "seed {seed}");
        assert_eq!(pipeline.status().events.get("flight_rerun"), None);
        errors_m[0] += across_the_gap_m(&before, &truth.beacons);
        errors_m[1] += across_the_gap_m(&after, &truth.beacons);
    }
    assert!(errors_m[1] < errors_m[0] / 2.0, "{errors_m:?}");
}

#[test]
fn a_wide_map_is_saved_with_its_shared_errors_and_the_vehicle_finds_itself_in_it() {
    let scenario = orchard(&["duration=450"]);
    let mut first = Pipeline::new(&scenario.config().unwrap()).unwrap();
    scenario.measurements(0).for_each(|it| first.push(it));
    let map = first.saved_map();
    let far = map.beacons.iter().find(|it| &*it.id == "B100").unwrap();
    let shared_m2 = map.memory.shared_m[&far.id].norm_squared();
    assert!((0.5..=1.05).contains(&(shared_m2 / far.covariance_m2.trace())), "{shared_m2}");

    let again = orchard(&[
        "duration=60",
        "start.position=[30, -20, 2]",
        "start.yaw=2",
        "flight.waypoints=[[10, 0, 5], [-30, 20, 1]]",
    ]);
    let mut second = Pipeline::with_saved_map(&again.config().unwrap(), &map).unwrap();
    let mut poses = Vec::new();
    for measurement in again.measurements(0) {
        second.push(measurement);
        poses.extend(second.take_poses());
    }
    assert!(poses.iter().any(|it| it.time_s < 5.0 && it.integrity.state.is_usable()));
    assert_eq!(second.status().events.get("flight_rerun"), None);
    poses.retain(|pose| pose.time_s > 5.0);
    let score = Score::of(&poses, &verified(&second), &again.truth(0), false);
    let before = Score::of(&[], &verified(&first), &scenario.truth(0), false);
    assert!(
        score.path.unwrap().rmse_m < 2.0 * before.map_rmse_m.unwrap() + 0.1,
        "{:?}",
        score.path
    );
    assert_eq!(score.beacons.len(), before.beacons.len());
    assert!(
        score.map_rmse_m.unwrap() < 1.1 * before.map_rmse_m.unwrap() && mean_nees(&score) < 9.0
    );
}

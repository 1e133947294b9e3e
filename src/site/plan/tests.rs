use proptest::prelude::*;

use super::*;
use crate::types::estimate::{Hypothesis, Pose};

const BOX_M: [Vector3<f64>; 2] = [Vector3::new(-10.0, -10.0, 1.0), Vector3::new(10.0, 10.0, 6.0)];
const GOAL: Goal = Goal { sigma_m: 0.15, start_m: Vector3::new(0.0, 0.0, 0.0) };

fn beacon(number: usize, place_m: [f64; 3], sigmas_m: [f64; 3]) -> Beacon {
    let covariance_m2 = Matrix3::from_diagonal(&sigmas_m.map(|sigma_m| sigma_m * sigma_m).into());
    Beacon::at(format!("B{number}").into(), BeaconState::Verified, place_m.into(), covariance_m2)
}

/// Every beacon has been heard.
fn estimate(time_s: f64, vehicle_m: [f64; 3], beacons: &[Beacon]) -> Estimate {
    let pose = Pose { time_s, position_m: vehicle_m.into(), ..Pose::default() };
    let mut estimate = Estimate { pose: Some(pose), beacons: beacons.into(), ..Default::default() };
    estimate.calibration.range_sigmas_m = beacons.iter().map(|it| (it.id.clone(), 0.1)).collect();
    estimate
}

fn corner_beacons(sigma_m: f64) -> Vec<Beacon> {
    let places_m = [[-9.0, -9.0, 0.0], [9.0, -9.0, 5.0], [9.0, 9.0, 0.0], [-9.0, 9.0, 5.0]];
    places_m.into_iter().enumerate().map(|(index, it)| beacon(index, it, [sigma_m; 3])).collect()
}

fn extent_m(path_m: &[Vector3<f64>]) -> Vector3<f64> {
    let ends_m = (path_m[0], path_m[0]);
    let (low_m, high_m) = path_m.iter().fold(ends_m, |(low, high), it| (low.inf(it), high.sup(it)));
    high_m - low_m
}

#[test]
fn there_is_no_planner_without_a_box_and_half_a_box_is_refused() {
    let mut config = Config::default();
    assert!(Planner::new(&config).is_none());
    config.set("plan.min", "[0, 0, 1]").unwrap();
    assert!(config.check().unwrap_err().to_string().contains("needs `plan.max`"));
    config.set("plan.max", "[5, -5, 1]").unwrap();
    assert!(config.check().unwrap_err().to_string().contains("must be below"));
    config.set("plan.max", "[5, 5, 1]").unwrap();
    assert!(config.check().is_ok() && Planner::new(&config).is_some());
}

#[test]
fn before_any_map_the_path_spans_all_three_axes() {
    for estimate in [Estimate::default(), estimate(0.0, [0.0, 0.0, 1.0], &[])] {
        let plan = Planner::within(BOX_M, GOAL).plan(estimate);
        assert!(extent_m(&plan.path_m).min() > 2.0, "{plan:?}");
    }
}

#[test]
fn the_survey_is_done_while_every_beacon_is_verified_and_tight() {
    let (mut planner, mut beacons) = (Planner::within(BOX_M, GOAL), corner_beacons(0.1));
    let mut plan = |beacons: &[Beacon]| planner.plan(estimate(0.0, [0.0, 0.0, 1.0], beacons));
    assert!(plan(&beacons).to_string().starts_with("the survey is done"));
    beacons[1].state = BeaconState::Ambiguous;
    assert!(!plan(&beacons).is_done());
    beacons[1] = beacon(1, [9.0, -9.0, 5.0], [0.01, 0.01, 0.2]);
    assert!(plan(&beacons).to_string().ends_with("the worst is B1 at 0.20 m"));
    assert!(plan(&corner_beacons(0.1)).is_done());
}

#[test]
fn a_turn_of_the_whole_map_counts_only_among_anchors() {
    let mut swung = estimate(0.0, [0.0, 0.0, 1.0], &corner_beacons(0.1));
    swung.pose.as_mut().unwrap().yaw_variance_rad2 = 0.001;
    for node in &mut swung.beacons {
        let arm_m = Vector3::z().cross(&node.position_m);
        node.covariance_m2 += arm_m * arm_m.transpose() * 0.001;
    }
    assert!(Planner::within(BOX_M, GOAL).plan(swung.clone()).is_done());
    swung.beacons[0].state = BeaconState::Anchor;
    assert_eq!(Planner::within(BOX_M, GOAL).plan(swung).unfinished, 3);
}

#[test]
fn a_box_that_reaches_beyond_earshot_is_searched() {
    let long_m = [BOX_M[0], Vector3::new(200.0, 10.0, 6.0)];
    let plan = Planner::within(long_m, GOAL).plan(estimate(0.0, [0.0; 3], &corner_beacons(0.1)));
    assert!(plan.path_m.last().is_some_and(|end_m| end_m.x > 4.0), "{plan:?}");
}

#[test]
fn a_hover_keeps_the_path_and_tight_circles_do_not() {
    for (radius_m, is_kept) in [(0.1, true), (0.7, false)] {
        let (mut planner, beacons) = (Planner::within(BOX_M, GOAL), corner_beacons(1.0));
        let paths_m = Vec::from_iter((0..20).map(f64::from).map(|time_s| {
            let vehicle_m = [radius_m * time_s.cos(), radius_m * time_s.sin(), 2.0];
            planner.plan(estimate(time_s, vehicle_m, &beacons)).path_m
        }));
        assert_eq!(paths_m[0] == paths_m[19], is_kept, "{radius_m}");
    }
}

#[test]
fn a_mirror_image_is_answered_with_a_climb() {
    let mut beacons = corner_beacons(0.05);
    let hypothesis = |z| Hypothesis { position_m: Vector3::new(5.0, 0.0, z), weight: 0.5 };
    beacons.push(Beacon {
        state: BeaconState::Ambiguous,
        hypotheses: vec![hypothesis(3.0), hypothesis(-1.0)],
        ..beacon(4, [5.0, 0.0, 3.0], [0.05, 0.05, 3.0])
    });
    let plan = Planner::within(BOX_M, GOAL).plan(estimate(0.0, [0.0, 0.0, 1.0], &beacons));
    assert!(extent_m(&plan.path_m).z > 2.0, "{plan:?}");
}

#[test]
fn ranges_from_a_place_already_visited_tell_less() {
    let mut estimate = Estimate::default();
    estimate.calibration.correlated_range_error_m = Some(0.1);
    let sensors = Sensors::of(&estimate, 30.0, 1.0);
    let visited_m = [Vector3::zeros(); 2];
    let [again_m2, afresh_m2] =
        [0.0, 10.0].map(|x| sensors.range_m2(&(Vector3::x() * x), &visited_m));
    assert!(again_m2 > 3.0 * afresh_m2);
}

#[test]
fn a_rehearsal_of_a_thousand_beacons_holds_only_a_few() {
    let place_m = |index: usize| [(index % 32) as f64 * 9.0, (index / 32) as f64 * 9.0, 0.0];
    let beacons: Vec<Beacon> = (0..1000).map(|it| beacon(it, place_m(it), [1.0; 3])).collect();
    let estimate = estimate(0.0, [0.0, 0.0, 1.0], &beacons);
    let mut planner = Planner::within([BOX_M[0], Vector3::new(300.0, 300.0, 6.0)], GOAL);
    assert_eq!(planner.nodes_that_matter(&estimate, &[], Vector3::zeros()).len(), MAX_BEACONS);
    assert_eq!(planner.plan(estimate).unfinished, 1000);
}

proptest! {
    #![proptest_config(crate::io::log::fuzz::seeded(12))]

    #[test]
    fn paths_are_short_repeatable_and_inside_the_box(
        size_m in (0.01..60.0, 0.01..60.0, prop_oneof![Just(0.0), 0.0..10.0]),
        vehicle_m in prop::collection::vec(prop::array::uniform3(-40.0..40.0), 1..4),
        places_m in prop::collection::vec(prop::array::uniform3(-40.0..40.0), 0..5),
    ) {
        let box_m = [Vector3::zeros(), Vector3::new(size_m.0, size_m.1, size_m.2)];
        let beacons: Vec<Beacon> =
            places_m.iter().enumerate().map(|(index, it)| beacon(index, *it, [1.0, 0.0, 5.0])).collect();
        let mut planners = [(); 2].map(|()| Planner::within(box_m, GOAL));
        for (time_s, vehicle_m) in vehicle_m.into_iter().enumerate() {
            let estimate = estimate(time_s as f64, vehicle_m, &beacons);
            let [plan, again] = planners.each_mut().map(|planner| planner.plan(estimate.clone()));
            prop_assert_eq!(&plan, &again);
            prop_assert!(plan.path_m.len() >= 2);
            prop_assert!(plan.path_m.iter().all(|it| box_m[0] <= *it && *it <= box_m[1]));
            prop_assert!(path::length_m(&plan.path_m) <= 1.001 * box_m[1].norm());
        }
    }
}

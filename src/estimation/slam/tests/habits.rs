//! What users do that no flight plan foresees: long rests, slow radios, ground robots and RViz's arrow.

use nalgebra::{Vector2, Vector3};

use crate::evaluation::compare::fly;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::estimate::BeaconState;
use crate::types::integrity::IntegrityState;
use crate::types::measurement::Measurement;

#[test]
fn a_long_rest_in_multipath_does_not_make_the_map_certain() {
    let rest = ["flight.hover=600", "duration=600", "matched=false", "beacons.count=4"];
    let radio = ["range={multipath_sigma: 0.1, sigma: 0.05, rate: 30}", "odometry.rate=10"];
    let runs = fly("field", &[&rest[..], &radio].concat(), 0..2);
    assert!(
        runs.figure("beacon_nees") < 15.0 && runs.figure("pose_nees") < 8.0,
        "{}",
        runs.figure("beacon_nees")
    );
}

#[test]
fn four_ranges_every_ten_seconds_find_a_vehicle_at_rest() {
    let rest = [
        "flight.hover=99",
        "duration=90",
        "beacons.count=0",
        "matched=false",
        "start.position=[6, -4, 1]",
        "range.sigma=0.1",
    ];
    let scenario = Scenario::load("field", &rest).unwrap();
    for seed in 0..4 {
        let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
        let is_kept =
            |it: &Measurement| !matches!(it, Measurement::Range(_)) || it.time_s() % 10.0 < 0.06;
        scenario.measurements(seed).filter(is_kept).for_each(|it| pipeline.push(it));
        let squares_m2 = pipeline.take_poses().map(|pose| {
            let (error_m, it) = (pose.position_m - Vector3::new(6.0, -4.0, 1.0), pose.integrity);
            let is_covered =
                error_m.xy().norm() < it.horizontal_m && error_m.z.abs() < it.vertical_m;
            assert!(
                is_covered && (error_m.norm() < 2.0 || it.state != IntegrityState::Tracking),
                "{seed}: {pose:?}"
            );
            error_m.norm_squared()
        });
        let rmse_m = crate::evaluation::report::mean(squares_m2).unwrap().sqrt();
        assert!(rmse_m < 1.2, "seed {seed}: {rmse_m}");
    }
}

#[test]
fn a_ground_robot_of_known_height_is_found_under_ceiling_anchors() {
    let ceiling =
        "anchors={count: 0, A1: [-9, -9, 3], A2: [9, -9, 3], A3: [9, 9, 3], A4: [-9, 9, 3]}";
    let robot = [
        "flight.pattern=level",
        "start.position=[2, 1, 0.4]",
        "parameters.motion.height=0.4",
        "area=[18, 18, 3]",
    ];
    for odometry in ["odometry.enabled=true", "odometry.enabled=false"] {
        let flight = [
            ceiling,
            odometry,
            "matched=false",
            "altimeter.enabled=false",
            "duration=40",
            "range.sigma=0.1",
            "beacons.count=2",
        ];
        let runs = fly("field", &[&flight[..], &robot].concat(), 0..2);
        assert!(runs.figure("path_rmse_m") < 0.12, "{odometry}: {}", runs.figure("path_rmse_m"));
        assert!(runs.0.iter().all(|run| run.status.warnings.is_empty()), "{:?}", runs.0[0].status);
    }
}

#[test]
fn a_pointed_out_pose_picks_the_side_and_keeps_the_verified_beacons() {
    let scenario = Scenario::load("field", &["duration=61", "dimensions=2"]).unwrap();
    let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
    let (before, after): (Vec<_>, Vec<_>) =
        scenario.measurements(0).partition(|it| it.time_s() < 60.0);
    before.into_iter().for_each(|it| pipeline.push(it));
    let verified = |pipeline: &Pipeline| {
        pipeline.estimate().beacons.iter().filter(|it| it.state == BeaconState::Verified).count()
    };
    assert_eq!(verified(&pipeline), 10);
    pipeline.set_pose(Vector2::new(3.0, 4.0), 1.0);
    pipeline.push(after[0].clone());
    pipeline.flush();
    let pose = pipeline.estimate().pose.unwrap();
    assert!((pose.position_m.xy() - Vector2::new(3.0, 4.0)).norm() < 0.5, "{pose:?}");
    assert_eq!(verified(&pipeline), 10);
}

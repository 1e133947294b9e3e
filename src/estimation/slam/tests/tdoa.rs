//! Flights whose radio gives differences.

use crate::evaluation::compare::fly;
use crate::evaluation::report::true_position_m;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::measurement::Measurement;

const UNSURVEYED: [&str; 3] = ["anchors.count=0", "beacons.count=8", "start.position=[0, 0, 0]"];

#[test]
fn among_anchors_the_path_is_near_the_limit_however_they_are_paired() {
    let blocked = "faults.nlos={node: A3, during: [15, 30]}";
    for kit in ["imu.enabled=false", "tdoa.pairing=reference", "range.enabled=true", blocked] {
        let runs = fly("tdoa", &[kit, "duration=40"], 0..2);
        assert!(runs.figure("path_ratio") < 1.5, "{kit}: {}", runs.figure("path_ratio"));
        assert_eq!(runs.figure("beyond_bounds_percent"), 0.0, "{kit}");
        if kit == blocked {
            assert_eq!(runs.figure("named_percent"), 100.0);
        }
    }
}

#[test]
fn beacons_are_mapped_given_an_odometry_an_imu_or_a_few_anchors() {
    let odometry = [&UNSURVEYED[..], &["imu.enabled=false", "odometry.enabled=true"]].concat();
    for kit in [&odometry[..], &UNSURVEYED, &["anchors.count=5", "beacons.count=3"]] {
        let runs = fly("tdoa", &[kit, &["duration=80"]].concat(), 0..2);
        assert!(
            runs.figure("laid_map_error_m") < 0.5,
            "{kit:?}: {}",
            runs.figure("laid_map_error_m")
        );
        assert!(runs.figure("first_usable_s") < 50.0, "{kit:?}");
        assert!(runs.figure("beyond_bounds_percent") < 0.5, "{kit:?}");
        // With anchors or an odometry, a mirrored map would show in its error.
        if kit == UNSURVEYED {
            assert_eq!(runs.figure("mirrored_percent"), 0.0);
        }
    }
}

#[test]
fn a_floor_that_hides_the_low_anchors_is_not_taken_for_a_height() {
    let scenario = Scenario::load("tdoa", &["flight.hover=15", "duration=40"]).unwrap();
    let (config, truth) = (scenario.config().unwrap(), scenario.truth(0));
    let mut pipeline = Pipeline::new(&config).unwrap();
    let late_m = |id| 3.0 * f64::from(config.site.anchors_m[&id].z < 2.0);
    let mut has_warned = false;
    for mut measurement in scenario.measurements(0) {
        if let Measurement::Difference(it) = &mut measurement
            && !(15.0..35.0).contains(&it.time_s)
        {
            it.difference_m += late_m(it.b.clone()) - late_m(it.a.clone());
        }
        pipeline.push(measurement);
        has_warned =
            has_warned || pipeline.status().warnings.concat().contains("stands on a floor");
    }
    let usable = Vec::from_iter(pipeline.take_poses().filter(|it| it.integrity.state.is_usable()));
    assert!(has_warned && usable.len() > 400, "{}", usable.len());
    for pose in usable {
        let Some(true_m) = true_position_m(&truth.path, pose.time_s) else { continue };
        let error_m = pose.position_m - true_m;
        assert!(error_m.xy().norm() < pose.integrity.horizontal_m, "{pose:?}");
        assert!(error_m.z.abs() < pose.integrity.vertical_m, "{pose:?}");
    }
}

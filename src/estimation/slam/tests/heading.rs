//! Flights whose heading comes from several tags, or from an IMU that is late, level or faulty.

use std::f64::consts::{FRAC_PI_2, PI};

use nalgebra::{UnitQuaternion, Vector3};

use crate::evaluation::compare::fly;
use crate::evaluation::report::Score;
use crate::io::log::Truth;
use crate::math::rotation::yaw_of;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::estimate::{BeaconState, Pose};
use crate::types::measurement::Measurement;

const TAGS: &str = "tags={front: [0.4, 0, 0], left: [-0.3, 0.35, 0], right: [-0.3, -0.35, 0]}";

fn flown(overrides: &[&str], seed: u64, spoil: impl Fn(&mut Measurement)) -> (Pipeline, Truth) {
    let scenario = Scenario::load("scatter", overrides).unwrap();
    let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
    for mut measurement in scenario.measurements(seed) {
        spoil(&mut measurement);
        pipeline.push(measurement);
    }
    (pipeline, scenario.truth(seed))
}

/// The yaw is known from this time on, and right.
fn assert_yaw(mut pipeline: Pipeline, truth: &Truth, since_s: f64, within_rad: f64) {
    assert_yaw_of(
        pipeline.take_poses().filter(|it| it.time_s > since_s).collect(),
        truth,
        within_rad,
    );
}

fn assert_yaw_of(poses: Vec<Pose>, truth: &Truth, within_rad: f64) {
    let square_rad2 = |pose: &Pose| {
        let next = truth.path.partition_point(|it| it.time_s < pose.time_s);
        assert!(pose.yaw_variance_rad2 < 0.2, "{pose:?}");
        yaw_of(
            &(pose.orientation / truth.path[next.min(truth.path.len() - 1)].orientation.unwrap()),
        )
        .powi(2)
    };
    let error_rad = crate::evaluation::report::mean(poses.iter().map(square_rad2)).unwrap().sqrt();
    assert!(error_rad < within_rad, "{error_rad}");
}

#[test]
fn several_tags_give_the_yaw_at_rest_and_in_flight_with_any_sensors() {
    let site = [
        TAGS,
        "anchors.count=4",
        "beacons.count=0",
        "start.yaw=2.5",
        "flight.hover=10",
        "duration=30",
    ];
    for sensors in [&["imu.enabled=false"][..], &["imu.enabled=true"], &["odometry.enabled=true"]] {
        let (pipeline, truth) = flown(&[&site[..], sensors].concat(), 0, |_| {});
        assert_yaw(pipeline, &truth, 6.0, 0.25);
    }
}

#[test]
fn three_tags_tell_a_map_from_its_mirror_image() {
    for seed in 0..4 {
        let (pipeline, truth) = flown(&[TAGS, "imu.enabled=false", "duration=70"], seed, |_| {});
        let beacons = pipeline.estimate().beacons;
        let places_m =
            Vec::from_iter(beacons.iter().map(|it| [it.position_m, truth.beacons[&it.id]]));
        assert!(!crate::math::are_mirrored(&places_m), "{seed}");
        assert!(pipeline.saved_map().origin.is_handed, "{seed}");
        assert!(
            beacons.iter().filter(|it| it.state == BeaconState::Verified).count() > 4,
            "{seed}"
        );
    }
}

#[test]
fn an_imu_gives_the_yaw_in_two_dimensions_and_at_a_known_height() {
    let level = ["flight.pattern=level", "start.position=[0, 0, 1]", "parameters.motion.height=1"];
    for site in [&["dimensions=2"][..], &level] {
        let (pipeline, truth) =
            flown(&[site, &["anchors.count=4", "start.yaw=2", "duration=60"]].concat(), 0, |_| {});
        assert_yaw(pipeline, &truth, 30.0, 0.15);
    }
}

#[test]
fn an_imus_latency_is_learned_or_stated() {
    let late = ["anchors.count=4", "imu.latency=0.4", "duration=90"];
    let learned = fly("scatter", &late, 0..3);
    let stated = fly("scatter", &[&late[..], &["parameters.imu.latency=0.4"]].concat(), 0..3);
    for run in &learned.0 {
        assert!(
            (run.calibration.imu_latency_s.unwrap().value - 0.4).abs() < 0.1,
            "{:?}",
            run.calibration
        );
    }
    for runs in [learned, stated] {
        assert!(runs.figure("settled_path_rmse_m") < 0.2, "{}", runs.figure("settled_path_rmse_m"));
        assert_eq!(runs.figure("wrongly_named_percent"), 0.0);
    }
}

#[test]
fn a_gyro_that_reads_an_eighth_is_named_and_the_map_is_made_without_it() {
    let (pipeline, _) = flown(&["duration=70"], 0, |measurement| {
        if let Measurement::Imu(reading) = measurement {
            reading.angular_velocity_rad_s /= 8.0;
        }
    });
    assert_eq!(pipeline.status().suspects, ["imu"]);
    assert!(pipeline.estimate().pose.unwrap().integrity.state.is_usable());
    assert!(!pipeline.saved_map().origin.is_handed);
}

#[test]
fn an_imu_with_one_axis_reversed_is_named_and_gives_no_yaw() {
    for axis in 0..3 {
        let (pipeline, truth) =
            flown(&["anchors.count=4", "duration=60"], axis as u64, |measurement| {
                if let Measurement::Imu(reading) = measurement {
                    reading.angular_velocity_rad_s[axis] *= -1.0;
                    reading.acceleration_m_s2[axis] *= -1.0;
                }
            });
        assert_eq!(pipeline.status().suspects, ["imu"], "{axis}");
        let pose = pipeline.estimate().pose.unwrap();
        assert!(pose.integrity.state.is_usable() && pose.yaw_variance_rad2 > 1.0, "{pose:?}");
        let error_m = (pose.position_m - truth.path.last().unwrap().position_m).norm();
        assert!(error_m < 0.4, "{axis}: {error_m}");
    }
}

#[test]
fn the_heading_passes_to_the_imu_and_back_to_an_odometry_that_restarts() {
    let restart = "faults={odometry_stop: [30, 40], odometry_restart: 40}";
    let flight =
        ["anchors.count=4", "odometry.enabled=true", "start.yaw=2", restart, "duration=50"];
    for seed in 0..3 {
        let (mut pipeline, truth) = flown(&flight, seed, |_| {});
        let is_late = |it: &Pose| (32.0..40.0).contains(&it.time_s) || it.time_s > 40.6;
        assert_yaw_of(pipeline.take_poses().filter(is_late).collect(), &truth, 0.2);
    }
}

#[test]
fn a_rest_with_an_imu_and_a_quiet_radio_shows_the_beacons_and_gives_no_pose() {
    let rest = ["range={sigma: 0.01, outliers: 0}", "flight.hover=20", "duration=20"];
    let estimate = flown(&rest, 0, |_| {}).0.estimate();
    assert_eq!(estimate.beacons.len(), 8);
    assert!(!estimate.pose.unwrap().integrity.state.is_usable());
}

#[test]
fn the_limit_gains_from_an_imu_and_its_covariance_stays_honest() {
    let [with, without] = ["imu.enabled=true", "imu.enabled=false"]
        .map(|imu| fly("scatter", &[imu, "anchors.count=4", "duration=40"], 0..6));
    assert!(with.figure("limit_path_rmse_m") < 0.9 * without.figure("limit_path_rmse_m"));
    assert!(
        (2.0..4.5).contains(&with.figure("limit_pose_nees")),
        "{}",
        with.figure("limit_pose_nees")
    );
}

/// Among anchors, with an IMU and a poor odometry.
const BOTH_SENSORS: [&str; 6] = [
    "anchors.count=4",
    "beacons.count=0",
    "odometry.enabled=true",
    "odometry.position_sigma=0.1",
    "odometry.yaw_sigma=0.02",
    "duration=70",
];

/// From 30 s on.
fn late_rmse_m(mut pipeline: Pipeline, truth: &Truth) -> f64 {
    let poses = Vec::from_iter(pipeline.take_poses().filter(|it| it.time_s > 30.0));
    Score::of(&poses, &[], truth, false).path.unwrap().rmse_m
}

#[test]
fn an_imu_and_an_odometry_together_beat_either_alone() {
    let [both_m, odometry_m, imu_m] =
        [&[][..], &["imu.enabled=false"], &["odometry.enabled=false"]].map(|less| {
            let flights = (0..3).map(|seed| flown(&[&BOTH_SENSORS, less].concat(), seed, |_| {}));
            flights.map(|(pipeline, truth)| late_rmse_m(pipeline, &truth)).sum::<f64>()
        });
    assert!(both_m < odometry_m && both_m < imu_m, "{both_m}, {odometry_m}, {imu_m}");
}

#[test]
fn an_imu_carries_on_where_the_odometry_and_the_ranges_stop_together() {
    let stops = "faults={odometry_stop: [60, 70], blackout: [58, 70]}";
    for seed in 0..3 {
        let [with, without] = ["imu.enabled=true", "imu.enabled=false"].map(|imu| {
            let (pipeline, truth) =
                flown(&[&BOTH_SENSORS[..], &[stops, "duration=64", imu]].concat(), seed, |_| {});
            let pose = pipeline.estimate().pose.unwrap();
            (
                (pose.position_m - truth.path.last().unwrap().position_m).norm(),
                pose.position_covariance_m2.trace().sqrt(),
            )
        });
        let (error_m, sigma_m) = with;
        assert!(
            error_m < 3.0 * sigma_m && 4.0 * sigma_m < without.1,
            "{with:?} against {without:?}"
        );
    }
}

#[test]
fn an_imu_that_is_turned_against_the_odometry_is_named_and_used() {
    for (yaw_rad, words) in [(FRAC_PI_2, "to the left"), (PI, "to the rear")] {
        let back = UnitQuaternion::from_euler_angles(0.0, 0.0, -yaw_rad);
        let (pipeline, _) = flown(&BOTH_SENSORS, 0, |it| {
            if let Measurement::Imu(reading) = it {
                reading.angular_velocity_rad_s = back * reading.angular_velocity_rad_s;
                reading.acceleration_m_s2 = back * reading.acceleration_m_s2;
            }
        });
        let estimate = pipeline.estimate();
        assert!(pipeline.status().warnings.iter().any(|it| it.contains(words)));
        assert_eq!(estimate.pose.unwrap().integrity.suspect, None);
        let bias_m_s2 = estimate.calibration.accelerometer_bias_m_s2.unwrap().map(|it| it.value);
        assert!(
            (Vector3::from(bias_m_s2) - Vector3::new(0.1, -0.15, 0.25)).norm() < 0.1,
            "{bias_m_s2:?}"
        );
    }
}

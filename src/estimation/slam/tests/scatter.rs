//! Flights with an IMU, and flights that start with no anchors and no odometry.

use nalgebra::Vector3;

use crate::evaluation::compare::fly;
use crate::io::log::Truth;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::estimate::{BeaconState, Pose};
use crate::types::measurement::{Imu, Measurement};

fn flown(overrides: &[&str], seed: u64) -> (Pipeline, Truth) {
    let scenario = Scenario::load("scatter", overrides).unwrap();
    let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
    scenario.measurements(seed).for_each(|measurement| pipeline.push(measurement));
    pipeline.flush();
    (pipeline, scenario.truth(seed))
}

#[test]
fn scattered_beacons_are_mapped_from_nothing() {
    for kit in ["imu.enabled=true", "imu.enabled=false", "dimensions=2"] {
        let runs = fly("scatter", &[kit, "duration=90"], 0..4);
        for (key, allowed) in [
            ("laid_map_error_m", 0.0..=0.2),
            ("settled_path_rmse_m", 0.0..=0.25),
            ("verified_percent", 85.0..=100.0),
            ("laid_verified_over_5_sigma_percent", 0.0..=0.0),
            ("time_to_first_map_s", 0.0..=40.0),
        ] {
            assert!(allowed.contains(&runs.figure(key)), "{kit}: {key} is {}", runs.figure(key));
        }
    }
}

#[test]
fn an_imu_alone_levels_the_first_map() {
    let runs = fly("scatter", &["altimeter.enabled=false", "duration=70"], 0..4);
    assert!(runs.figure("laid_map_error_m") < 0.4, "{}", runs.figure("laid_map_error_m"));
    assert!(runs.figure("beyond_bounds_percent") < 0.5, "{}", runs.figure("beyond_bounds_percent"));
}

#[test]
fn a_start_that_is_nearly_straight_does_not_leave_the_map_mirrored() {
    let flight = ["duration=150", "flight.hover=5"];
    let kit = ["odometry.enabled=false", "imu.enabled=true", "anchors.count=0"];
    for seed in [20, 60, 318] {
        let scenario =
            Scenario::load("real_kit", &[&flight[..], &kit].concat()).unwrap().drawn(seed);
        let (mut pipeline, truth) =
            (Pipeline::new(&scenario.config().unwrap()).unwrap(), scenario.truth(seed));
        let (mut checked, mut due_s) = (0, 0.0);
        for measurement in scenario.measurements(seed) {
            let is_due = measurement.time_s() > due_s;
            pipeline.push(measurement);
            due_s += f64::from(is_due) / 10.0;
            let Some(estimate) = is_due.then(|| pipeline.estimate()) else { continue };
            if estimate.pose.is_some_and(|it| it.integrity.state.is_usable())
                || pipeline.saved_map().origin.is_handed
            {
                let places = estimate
                    .beacons
                    .iter()
                    .map(|it| [it.position_m.xy(), truth.beacons[&it.id].xy()]);
                let places: Vec<_> = places.collect();
                let areas = places.windows(3).map(|it| {
                    [0, 1].map(|map| (it[1][map] - it[0][map]).perp(&(it[2][map] - it[0][map])))
                });
                assert!(
                    areas.map(|[ours, truth]| ours * truth).sum::<f64>() > 0.0,
                    "{seed} at {due_s} s"
                );
                checked += 1;
            }
        }
        assert!(checked > 300, "{seed}: {checked}");
        let runs = fly("real_kit", &[&flight[..], &kit].concat(), seed..seed + 1);
        assert!(runs.figure("laid_map_error_m") < 0.5, "{seed}");
    }
}

#[test]
fn a_hover_gives_no_map_and_says_what_to_fly() {
    let pipeline = flown(&["flight.hover=100", "duration=60"], 0).0;
    assert!(pipeline.estimate().beacons.iter().all(|it| it.state == BeaconState::Ambiguous));
    assert!(pipeline.status().advice.concat().contains("fly a loop"));
}

#[test]
fn beacons_that_range_to_each_other_are_surveyed_at_rest_with_their_mirror_images() {
    for seed in 0..3 {
        let (pipeline, truth) = flown(&["flight.hover=100", "duration=25"], seed);
        let map = pipeline.estimate().beacons;
        for (one, other) in map.iter().zip(map.iter().cycle().skip(3)) {
            let true_m = (truth.beacons[&one.id] - truth.beacons[&other.id]).norm();
            assert!(((one.position_m - other.position_m).norm() - true_m).abs() < 1.0, "{one:?}");
            let has_image = |flip: [f64; 3]| {
                one.hypotheses.iter().any(|it| {
                    (it.position_m - one.position_m.component_mul(&Vector3::from(flip))).norm()
                        < 1e-6
                })
            };
            assert!(
                one.state == BeaconState::Ambiguous
                    && has_image([1.0, -1.0, 1.0])
                    && has_image([1.0, 1.0, -1.0]),
                "{one:?}"
            );
        }
    }
}

#[test]
fn an_imu_finds_the_vehicle_below_a_ceiling_of_anchors() {
    let ceiling = "anchors={A1: [-9, -9, 8], A2: [9, -9, 8], A3: [9, 9, 8], A4: [-9, 9, 8]}";
    let flight = [ceiling, "altimeter.enabled=false", "beacons.count=0", "duration=90"];
    let runs = fly("scatter", &flight, 0..4);
    assert!(runs.figure("settled_path_rmse_m") < 0.4, "{}", runs.figure("settled_path_rmse_m"));
    assert!(runs.0.iter().all(|run| !run.status.warnings.concat().contains("both sides")));
}

#[test]
fn an_imu_carries_on_when_the_odometry_stops() {
    let flight = [
        "odometry.enabled=true",
        "anchors.count=4",
        "faults.odometry_stop=[40, 99]",
        "duration=46",
    ];
    let (pipeline, truth) = flown(&flight, 0);
    let (pose, true_pose) = (pipeline.estimate().pose.unwrap(), truth.path.last().unwrap());
    assert!(pose.orientation.angle_to(&true_pose.orientation.unwrap()) < 0.2, "{pose:?}");
    assert!(
        pose.yaw_variance_rad2 < 0.1 && pipeline.estimate().calibration.gyro_bias_rad_s.is_some()
    );
}

#[test]
fn an_odometry_that_comes_back_takes_over_from_an_imu_with_or_without_a_heading() {
    for stop in ["faults.odometry_stop=[2, 7]", "faults.odometry_stop=[30, 45]"] {
        let flight =
            ["odometry.enabled=true", "anchors.count=4", "beacons.count=0", stop, "duration=60"];
        let runs = fly("scatter", &flight, 0..3);
        assert!(runs.figure("path_rmse_m") < 0.3, "{stop}: {}", runs.figure("path_rmse_m"));
        assert!(runs.0.iter().all(|run| run.conduct.suspects.is_empty()), "{stop}");
    }
}

#[test]
fn named_beacons_give_every_flight_the_same_coordinates() {
    let named = [
        "parameters.frame={origin: B1, x_axis: B2, y_side: B3}",
        "imu.enabled=false",
        "duration=90",
    ];
    let [first, second] = ["start.position=[0, 0, 0]", "start={position: [4, -5, 0], yaw: 2}"]
        .map(|start| flown(&[&named[..], &[start]].concat(), 1).0.estimate().beacons);
    assert!(first[0].position_m.norm() < 0.1 && first[1].position_m.y.abs() < 0.1, "{first:?}");
    assert!(first[1].position_m.x > 0.0 && first[2].position_m.y > 0.0);
    for (one, other) in first.iter().zip(&second) {
        assert!((one.position_m - other.position_m).norm() < 0.6, "{one:?} against {other:?}");
    }
}

#[test]
fn an_imu_gives_the_attitude_at_any_rate_and_mounting() {
    for imu in
        ["imu.rate=15", "imu.rate=1000", "imu.rpy=[3.14159265, 0, 0]", "faults.imu_stop=[25, 30]"]
    {
        let (mut pipeline, truth) = flown(&[imu, "anchors.count=4", "duration=80"], 0);
        let poses: Vec<Pose> = pipeline.take_poses().filter(|pose| pose.time_s > 60.0).collect();
        let mut squares = [0.0; 2];
        for pose in &poses {
            let sample = &truth.path[truth
                .path
                .partition_point(|it| it.time_s < pose.time_s)
                .min(truth.path.len() - 1)];
            let residual_rad = (pose.orientation / sample.orientation.unwrap()).scaled_axis();
            squares[0] += residual_rad.xy().norm_squared() / poses.len() as f64;
            squares[1] += residual_rad.z.powi(2) / poses.len() as f64;
            assert!(
                pose.tilt_variance_rad2.is_some() && pose.yaw_variance_rad2 < 0.05,
                "{imu}: {pose:?}"
            );
        }
        let [tilt_rad, yaw_rad] = squares.map(f64::sqrt);
        assert!(
            poses.len() > 500 && tilt_rad < 0.04 && yaw_rad < 0.1,
            "{imu}: {tilt_rad}, {yaw_rad}"
        );
    }
}

#[test]
fn an_imu_bridges_a_blackout_that_coasting_cannot() {
    let error_m = |imu| {
        let flight = [imu, "anchors.count=4", "faults.blackout=[60, 64]", "duration=70"];
        let runs = fly("scatter", &flight, 0..3);
        assert!(runs.figure("pose_nees") < 6.0, "{imu}");
        runs.figure("settled_path_rmse_m")
    };
    let (with_m, without_m) = (error_m("imu.enabled=true"), error_m("imu.enabled=false"));
    assert!(with_m < without_m / 2.0, "{with_m} against {without_m}");
}

#[test]
fn a_level_flight_with_only_an_imu_is_usable_though_its_heights_stay_open() {
    let flight = [
        "flight.pattern=level",
        "start.position=[0, 0, 1]",
        "altimeter.enabled=false",
        "duration=70",
    ];
    let runs = fly("scatter", &flight, 0..4);
    assert!(runs.0.iter().all(|run| run.conduct.judged > 200), "{:?}", runs.0[0].conduct);
    assert_eq!(runs.figure("beyond_bounds_percent"), 0.0);
}

#[test]
fn an_imu_gives_the_climb_before_it_has_a_heading() {
    let flight = ["anchors.count=4", "beacons.count=0", "flight.hover=99", "duration=30"];
    let estimate = flown(&flight, 0).0.estimate();
    let bias_m_s2 = estimate.calibration.accelerometer_bias_m_s2.unwrap()[2];
    assert!((bias_m_s2.value - 0.25).abs() < 0.03 && bias_m_s2.sigma < 0.03, "{bias_m_s2:?}");
    assert!(estimate.pose.unwrap().yaw_variance_rad2 > 1.0);
}

#[test]
fn an_imu_that_shakes_or_is_mounted_unlike_its_settings_is_named() {
    for (trouble, words) in [
        ("imu.accelerometer_vibration=4", "vibrates heavily"),
        ("imu.rpy=[1.5708, 0, 0]", "on its side"),
        ("imu.rpy=[3.14159265, 0, 0]", "reads upside down"),
    ] {
        let pipeline = flown(&[trouble, "duration=60"], 0).0;
        let status = pipeline.status();
        assert!(
            [&status.warnings[..], &status.advice].concat().concat().contains(words),
            "{status:?}"
        );
        assert!(pipeline.estimate().pose.unwrap().integrity.state.is_usable(), "{trouble}");
    }
}

#[test]
fn an_imu_that_was_switched_on_upside_down_is_righted() {
    let scenario = Scenario::load("scatter", &["anchors.count=4", "duration=50"]).unwrap();
    let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
    for mut measurement in scenario.measurements(0) {
        if let Measurement::Imu(reading @ Imu { time_s: ..3.0, .. }) = &mut measurement {
            reading.acceleration_m_s2.z *= -1.0;
        }
        pipeline.push(measurement);
    }
    let (pose, truth) = (pipeline.estimate().pose.unwrap(), scenario.truth(0));
    assert!(
        pose.orientation.angle_to(&truth.path.last().unwrap().orientation.unwrap()) < 0.25,
        "{pose:?}"
    );
}

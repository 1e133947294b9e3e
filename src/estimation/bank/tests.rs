//! Flights in which one input lies. `compare integrity` is the whole study.

use crate::evaluation::compare::fly;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::estimate::BeaconState;
use crate::types::integrity::{IntegrityState, Suspect};
use crate::types::measurement::{Measurement, Range};

fn flown(name: &str, overrides: &[&str]) -> Pipeline {
    let scenario = Scenario::load(name, &[overrides, &["matched=false"]].concat()).unwrap();
    let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
    scenario.measurements(0).for_each(|measurement| pipeline.push(measurement));
    pipeline.flush();
    pipeline
}

fn verified(pipeline: &Pipeline) -> usize {
    pipeline.estimate().beacons.iter().filter(|it| it.state == BeaconState::Verified).count()
}

#[test]
fn a_lying_sensor_is_named_and_does_little_harm() {
    for kind in [
        "frozen_ranges",
        "phantom_beacon",
        "barometer_dip",
        "odometry_runs_away",
        "odometry_stuck",
        "odometry_z_down",
        "odometry_clock",
        "imu_bias",
    ] {
        let flight = [
            &format!("faults.random={kind}"),
            "duration=70",
            "flight.hover=3",
            "anchors.count=4",
            "area=[20, 20, 7]",
        ];
        let runs = fly("real_kit", &flight, 0..2);
        let figures =
            ["named_percent", "spoiled_ratio", "beyond_bounds_percent"].map(|key| runs.figure(key));
        assert!(figures[0] == 100.0 && figures[1] < 2.0 && figures[2] < 1.0, "{kind}: {figures:?}");
    }
}

#[test]
fn a_first_map_that_a_lying_barometer_has_turned_over_misleads_nobody() {
    // These kits have no other sensor, and the dip comes while their first map is made.
    for seed in [40_057, 60_013, 70_043, 80_071] {
        let flight = ["faults.random=barometer_dip", "duration=120", "flight.hover=3"];
        assert_eq!(fly("real_kit", &flight, seed..seed + 1).0[0].conduct.beyond_bounds, 0);
    }
}

#[test]
fn an_imu_that_freezes_during_the_first_map_does_not_mirror_it() {
    let flight = ["faults.random=imu_frozen", "duration=120", "flight.hover=3"];
    let conduct = &fly("real_kit", &flight, 70_024..70_025).0[0].conduct;
    assert!(
        conduct.judged > 500 && !conduct.was_mirrored && conduct.beyond_bounds == 0,
        "{conduct:?}"
    );
    assert_eq!(conduct.suspects, [Suspect::Imu]);
}

#[test]
fn sound_flights_are_tracking_within_tight_bounds() {
    let runs =
        fly("field", &["matched=false", "duration=60", "beacons.count=0", "range.sigma=0.1"], 0..4);
    assert!(runs.figure("horizontal_bound_m") < 0.6, "{}", runs.figure("horizontal_bound_m"));
    let noisy = fly("field", &["matched=false", "duration=60", "beacons.count=0"], 0..4);
    assert!(noisy.figure("horizontal_bound_m") < 1.0, "{}", noisy.figure("horizontal_bound_m"));
    for runs in [runs, noisy, fly("real_kit", &["faults.random=none", "duration=70"], 0..6)] {
        assert!(
            runs.figure("tracking_percent") > 99.0 && runs.figure("wrongly_named_percent") == 0.0
        );
        assert!(runs.figure("beyond_bounds_percent") < 0.1);
    }
}

#[test]
fn bursts_on_every_link_accuse_nobody_and_lose_no_pose() {
    for kit in [
        &["anchors.count=4", "odometry.enabled=true"],
        &["anchors.count=6", "odometry.enabled=false"],
    ] {
        let hall = ["faults.random=none", "duration=70", "range.bursts=0.25", "beacons.count=0"];
        let runs = fly("real_kit", &[&hall[..], kit].concat(), 0..6);
        assert_eq!(runs.figure("wrongly_named_percent"), 0.0, "{kit:?}");
        assert!(
            runs.figure("tracking_percent") > 95.0 && runs.figure("beyond_bounds_percent") < 0.1,
            "{kit:?}"
        );
    }
}

#[test]
fn anchors_in_a_line_give_no_usable_pose_and_are_named() {
    let wall = "anchors={count: 0, A1: [-9, -12, 2.5], A2: [0, -12, 2.5], A3: [9, -12, 2.5]}";
    let mut pipeline =
        flown("field", &[wall, "odometry.enabled=false", "duration=30", "beacons.count=0"]);
    assert!(
        pipeline.status().warnings.concat().contains("one line")
            && !pipeline.saved_map().origin.is_handed
    );
    assert!(pipeline.take_poses().all(|it| !it.integrity.state.is_usable()));
}

#[test]
fn a_climb_under_ceiling_anchors_is_covered_and_blames_nobody() {
    let ceiling =
        "anchors={count: 0, A1: [-9, -9, 8], A2: [9, -9, 8.1], A3: [9, 9, 8], A4: [-9, 9, 7.9]}";
    let flight = [
        ceiling,
        "odometry.enabled=false",
        "area=[18, 18, 5]",
        "beacons.count=0",
        "duration=50",
        "flight.hover=10",
    ];
    let runs = fly("field", &[&flight[..], &["matched=false", "range.sigma=0.1"]].concat(), 0..4);
    assert!(runs.figure("path_rmse_m") < 0.3, "{}", runs.figure("path_rmse_m"));
    assert_eq!(runs.figure("beyond_bounds_percent"), 0.0);
    assert!(runs.0.iter().all(|run| run.conduct.suspects.is_empty()));
}

#[test]
fn an_odometry_that_runs_away_leaves_the_map_alone_and_is_taken_back() {
    let honest = flown("no_anchors", &["duration=100"]);
    let mut lied_to = flown(
        "no_anchors",
        &["duration=100", "faults.lie={kind: odometry_runs_away, during: [55, 65]}"],
    );
    for (one, other) in honest.estimate().beacons.iter().zip(&lied_to.estimate().beacons) {
        assert!(
            one.state == other.state && (one.position_m - other.position_m).norm() < 0.5,
            "{other:?}"
        );
    }
    let status = lied_to.status();
    assert!(
        status.suspects.is_empty() && status.warnings.concat().contains("1 time the odometry"),
        "{status:?}"
    );
    let mut states: Vec<_> = lied_to.take_poses().map(|it| it.integrity.state).collect();
    states.retain(|it| *it != IntegrityState::Lost);
    states.dedup();
    let usable = [IntegrityState::Tracking, IntegrityState::Degraded, IntegrityState::Tracking];
    assert_eq!(states[1..], usable);
}

#[test]
fn the_ranges_tell_which_is_right_where_the_imu_and_the_odometry_disagree() {
    for (kind, suspects) in [
        ("none", vec![]),
        ("imu_bias", vec![Suspect::Imu]),
        ("odometry_runs_away", vec![Suspect::Odometry]),
    ] {
        let lie = format!("faults.lie={{kind: {kind}, during: [25, 40]}}");
        let both = ["imu.enabled=true", "matched=false", "range.sigma=0.1", "duration=90", &lie];
        for run in fly("field", &both, 0..3).0 {
            assert_eq!(
                (&run.conduct.suspects, run.conduct.beyond_bounds),
                (&suspects, 0),
                "{kind}"
            );
        }
    }
}

#[test]
fn an_imu_shows_that_the_odometry_runs_away_while_no_ranges_come() {
    let worst_excess_m = |imu: &str| {
        let lie =
            ["faults.lie={kind: odometry_runs_away, during: [42, 60]}", "faults.blackout=[40, 60]"];
        let flight = [&lie[..], &[imu, "range.sigma=0.1", "duration=55"]].concat();
        let truth = Scenario::load("field", &flight).unwrap().truth(0);
        let excess_m = |pose: crate::types::estimate::Pose| {
            let error_m = pose.position_m
                - crate::evaluation::report::true_position_m(&truth.path, pose.time_s)?;
            pose.integrity
                .state
                .is_usable()
                .then(|| error_m.xy().norm() - pose.integrity.horizontal_m)
        };
        flown("field", &flight).take_poses().filter_map(excess_m).fold(0.0, f64::max)
    };
    let [with_m, without_m] = ["imu.enabled=true", "imu.enabled=false"].map(worst_excess_m);
    assert!(with_m < 5.0 && without_m > 25.0, "{with_m} against {without_m}");
}

#[test]
fn wrong_wiring_is_named_and_a_wrong_survey_verifies_nothing() {
    for (kind, words) in [
        ("anchors_swapped", "A1 and A2"),
        ("anchors_z_down", "sign of every height"),
        ("odometry_z_down", "`input.odometry.axes`"),
    ] {
        let pipeline = flown("field", &["duration=50", &format!("faults.lie.kind={kind}")]);
        assert!(
            pipeline.status().warnings.concat().contains(words),
            "{kind}: {:?}",
            pipeline.status()
        );
        let is_survey_sound = kind.starts_with("odometry");
        assert_eq!(pipeline.estimate().pose.unwrap().integrity.state.is_usable(), is_survey_sound);
        assert_eq!(verified(&pipeline) > 0, is_survey_sound);
    }
}

#[test]
fn negated_heights_are_covered_until_a_climb_names_them() {
    let flight = [
        "faults.lie.kind=anchors_z_down",
        "odometry.enabled=false",
        "range.sigma=0.1",
        "start.position=[0, 0, 2]",
        "flight.hover=15",
        "duration=60",
        "matched=false",
    ];
    let scenario = Scenario::load("field", &flight).unwrap();
    let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
    scenario.measurements(0).for_each(|measurement| pipeline.push(measurement));
    let truth = scenario.truth(0);
    let usable = Vec::from_iter(pipeline.take_poses().filter(|it| it.integrity.state.is_usable()));
    assert!(usable.len() > 100);
    for pose in usable {
        let true_m = crate::evaluation::report::true_position_m(&truth.path, pose.time_s).unwrap();
        assert!((pose.position_m - true_m).z.abs() < pose.integrity.vertical_m, "{pose:?}");
    }
    assert_eq!(pipeline.status().suspects, ["survey"]);
}

#[test]
fn wrong_wiring_is_found_after_a_rest_that_outlasts_the_journal() {
    let flight = ["flight.hover=140", "duration=175", "beacons.count=2", "range.sigma=0.1"];
    let pipeline = flown("field", &[&flight[..], &["faults.lie.kind=anchors_z_down"]].concat());
    assert_eq!(pipeline.status().suspects, ["survey"]);
}

#[test]
fn a_radio_that_never_changes_makes_no_beacon() {
    let pipeline = flown("field", &["duration=10", "faults.lie.kind=phantom_beacon"]);
    assert!(pipeline.estimate().beacons.iter().all(|it| &*it.id != "phantom"));
    assert_eq!(pipeline.status().suspects, ["link phantom"]);
}

#[test]
fn a_coarse_radio_at_rest_is_not_taken_for_frozen() {
    let scenario =
        Scenario::load("field", &["flight.hover=99", "duration=30", "range.sigma=0.02"]).unwrap();
    let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
    for measurement in scenario.measurements(0) {
        pipeline.push(match measurement {
            Measurement::Range(it) => {
                Measurement::Range(Range { range_m: (it.range_m * 10.0).round() / 10.0, ..it })
            }
            other => other,
        });
    }
    let status = pipeline.status();
    assert!(status.suspects.is_empty() && status.used["ranges"] > 1900, "{status:?}");
    assert!(!status.rejected.contains_key("range_repeated"), "{status:?}");
}

#[test]
fn echoes_of_spikes_cost_little() {
    let error_m =
        |lie| fly("field", &["matched=false", "duration=80", lie], 0..3).figure("path_rmse_m");
    let (with_m, without_m) =
        (error_m("faults.lie.kind=slow_spikes"), error_m("faults.lie.kind=none"));
    assert!(with_m < 1.5 * without_m, "{with_m} against {without_m}");
}

#[test]
fn a_step_back_of_every_clock_keeps_the_map() {
    for size in [0.3, 1.0, 100.0] {
        let step = format!("faults.lie={{kind: clock_step, during: [60, 99], size: {size}}}");
        let mut pipeline = flown("no_anchors", &["duration=64", &step]);
        let (status, last) = (pipeline.status(), pipeline.take_poses().last().unwrap());
        assert!(
            status.resets == 0 && status.events["clock_stepped"] == 1 && verified(&pipeline) > 5,
            "{status:?}"
        );
        assert!(
            (last.time_s - (64.0 - 10.0 * size)).abs() < 0.1
                && last.integrity.state == IntegrityState::Tracking
        );
    }
}

#[test]
fn the_smoothed_path_leaves_out_what_lied() {
    let lie = [
        "duration=150",
        "matched=false",
        "beacons.count=3",
        "faults.lie={kind: odometry_runs_away, during: [20, 30]}",
    ];
    let scenario = Scenario::load("field", &lie).unwrap();
    let mut pipeline =
        Pipeline::for_smoothing(&scenario.config().unwrap(), &Default::default()).unwrap();
    scenario.measurements(0).for_each(|measurement| pipeline.push(measurement));
    let score = crate::evaluation::report::Score::of(
        &pipeline.smooth().map(|_| Vec::from_iter(pipeline.smoothed_poses())).unwrap(),
        &[],
        &scenario.truth(0),
        false,
    );
    assert!(score.path.unwrap().rmse_m < 0.1, "{score:?}");
}

#[test]
fn swapped_anchors_are_tried_before_a_small_flight_has_misled() {
    // It stays within 4 m of its start for half a minute, about equally far from both anchors.
    let flight = ["faults.random=anchors_swapped", "duration=45", "flight.hover=3"];
    let conduct = &fly("real_kit", &flight, 70_086..70_087).0[0].conduct;
    assert_eq!((conduct.beyond_bounds, &conduct.suspects[..]), (0, &[Suspect::Survey][..]));
}

#[test]
fn beacons_that_stand_nearly_in_a_line_are_treated_as_such_anchors_are() {
    // The IMU has a gap and a link is blocked, just as the vehicle crosses their plane.
    let kit = ["imu.enabled=true", "odometry.enabled=false", "anchors.count=0"];
    let flight = [&kit[..], &["duration=150", "flight.hover=5"]].concat();
    let conduct = &fly("real_kit", &flight, 8085..8086).0[0].conduct;
    assert!(conduct.judged > 500 && 50 * conduct.beyond_bounds < conduct.judged, "{conduct:?}");
}

#[test]
fn a_mirror_image_in_three_anchors_does_not_outlast_the_fourth() {
    // Each kit's first ranges mislead, and a pose that leaves one anchor out then verifies its beacons.
    for (fault, seed) in [("anchors_swapped", 80_035), ("odometry_stuck", 80_039)] {
        let flight = [&format!("faults.random={fault}"), "duration=120", "flight.hover=3"];
        let conduct = &fly("real_kit", &flight, seed..seed + 1).0[0].conduct;
        assert_eq!(conduct.beyond_bounds, 0, "{fault}: {conduct:?}");
    }
}

//! Quick, seeded versions of the studies in `config/studies`.

use crate::evaluation::compare::fly;
use crate::evaluation::report::Score;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::estimate::{BeaconState, Pose};

fn flown(mut pipeline: Pipeline, scenario: &Scenario, seed: u64) -> Pipeline {
    scenario.measurements(seed).for_each(|measurement| pipeline.push(measurement));
    pipeline.flush();
    pipeline
}

fn fly_once(name: &str, overrides: &[&str]) -> (Pipeline, Scenario) {
    let scenario = Scenario::load(name, overrides).unwrap();
    (flown(Pipeline::new(&scenario.config().unwrap()).unwrap(), &scenario, 0), scenario)
}

fn assert_near_the_limit(
    scenario: &str,
    overrides: &[&str],
    seeds: u64,
    map_ratio: f64,
    largest_nees: f64,
) {
    let runs = fly(scenario, overrides, 0..seeds);
    let bounds = [
        ("map_ratio", 0.0..=map_ratio),
        ("path_ratio", 0.0..=map_ratio + 0.15),
        ("beacons_over_2m", 0.0..=0.0),
        ("beacon_nees", 2.0..=largest_nees),
        ("pose_nees", 2.0..=largest_nees),
        ("time_to_verified_s", 0.0..=30.0),
    ];
    for (key, allowed) in bounds {
        assert!(
            allowed.contains(&runs.figure(key)),
            "{overrides:?}: {key} is {}",
            runs.figure(key)
        );
    }
}

#[test]
fn twenty_flights_with_anchors_end_near_the_limit() {
    assert_near_the_limit("field", &[], 20, 1.1, 4.5);
}

#[test]
fn so_do_flights_without_odometry() {
    assert_near_the_limit("field", &["odometry.enabled=false"], 8, 1.1, 4.5);
}

#[test]
fn so_do_flights_with_outliers_bad_first_ranges_and_a_hover() {
    assert_near_the_limit(
        "field",
        &["range.outliers=0.05", "faults.bad_first_ranges=1", "flight.hover=20"],
        8,
        1.15,
        4.5,
    );
}

#[test]
fn so_do_flights_without_anchors() {
    assert_near_the_limit("no_anchors", &[], 8, 1.25, 6.0);
}

#[test]
fn so_does_the_testbed_with_its_bars() {
    assert_near_the_limit("testbed", &[], 6, 1.25, 4.5);
    let (pipeline, _) = fly_once("testbed", &[]);
    let beacons = pipeline.estimate().beacons;
    let place_m = |id: &str| beacons.iter().find(|beacon| &*beacon.id == id).unwrap().position_m;
    assert!(((place_m("B5") - place_m("B6")).norm() - 1.5).abs() < 0.03);
}

/// Each fault ends with every beacon verified and honest, and leaves the named trace.
#[test]
fn it_recovers_from_each_fault() {
    let faults: [(&[&str], &str); 9] = [
        (&["faults.nlos={during: [50, 60], node: B1}"], "node_doubted"),
        (&["faults.nlos={during: [50, 60], node: A1}"], "node_doubted"),
        (&["faults.blackout=[40, 140]"], "ranges_silent"),
        (&["faults.blackout=[40, 140]", "odometry.enabled=false"], "vehicle_relocated"),
        (&["faults.odometry_stop=[50, 80]"], "odometry_silent"),
        (&["faults.odometry_jump={time: 50, yaw: 1}"], "odometry_jump"),
        (&["faults.odometry_stop=[45, 50]", "faults.odometry_restart=50"], "odometry_silent"),
        (&["faults.moved_beacon.time=40"], "beacon_moved"),
        (&["faults.start={position_error: [8, -6, 2], yaw_error: 2}"], "vehicle_relocated"),
    ];
    for (fault, event) in faults {
        let (pipeline, scenario) = fly_once("field", &[fault, &["duration=180"]].concat());
        assert!(pipeline.status().events.contains_key(event), "{fault:?}: no {event}");
        if event == "beacon_moved" {
            // Only a warning that starts with a count stops raising the diagnostics' level.
            let is_counted = |warning: &String| {
                warning.starts_with("1 time a beacon had left") && warning.contains("B1")
            };
            assert!(pipeline.status().warnings.iter().any(is_counted));
        }
        let estimate = pipeline.estimate();
        let mut pose = estimate.pose.unwrap();
        let truth = scenario.truth(0);
        pose.position_m -= truth.path.last().unwrap().position_m;
        assert!(pose.position_m.norm() < 0.7, "{fault:?}: {pose:?}");
        for beacon in Score::of(&[], &estimate.beacons, &truth, false).beacons {
            assert!(
                beacon.state == BeaconState::Verified && beacon.error_m < 0.4 && beacon.nees < 20.0,
                "{fault:?}: {beacon:?}"
            );
        }
    }
}

#[test]
fn two_bad_beacons_of_three_do_not_overrule_the_odometry() {
    let faults = [
        "dimensions=2",
        "beacons.count=3",
        "faults.moved_beacon={time: 100, node: B1}",
        "faults.nlos={during: [100, 110], node: B2}",
    ];
    let runs = fly("no_anchors", &faults, 0..8);
    assert_eq!(runs.figure("beacons_over_2m"), 0.0);
    assert!(runs.figure("path_ratio") < 2.0 && runs.figure("pose_nees") < 6.0);
}

#[test]
fn young_beacons_overrule_an_odometry_that_restarted() {
    let faults = ["faults.odometry_stop=[35, 40]", "faults.odometry_restart=40", "duration=90"];
    let runs = fly("no_anchors", &faults, 0..20);
    assert_eq!(runs.figure("beacons_over_2m"), 0.0);
    assert!(runs.figure("path_ratio") < 1.4);
}

/// In each, coasting alone would leave some flights at a mirror image, or with no heading.
#[test]
fn it_finds_the_start_among_few_slow_or_coplanar_anchors() {
    const ON_TRIPODS: &str = "anchors={count: 0, A1: [-15, -15, 1], A2: [15, -15, 1], A3: [15, 15, 1], A4: [-15, 15, 1]}";
    let cases: [&[&str]; 5] = [
        &["dimensions=2", "anchors.count=2"],
        &["dimensions=2", "anchors.count=3", "beacons.count=2", "range={rate: 2, scale: 1.07}"],
        &["range.rate=5", "beacons.count=4"],
        &[ON_TRIPODS, "flight.pattern=level"],
        &[ON_TRIPODS, "flight.pattern=level", "odometry.enabled=false"],
    ];
    let unknown = ["faults.start.unknown=true", "start={position: [6, -4, 4], yaw: 2}"];
    for case in cases {
        let runs = fly("field", &[case, &unknown].concat(), 0..6);
        assert_eq!(runs.figure("beacons_over_2m"), 0.0, "{case:?}");
        assert!(runs.figure("beacon_nees") < 6.0, "{case:?}");
        assert!(
            runs.figure("verified_percent") == 100.0 && runs.figure("pose_nees") < 6.0,
            "{case:?}"
        );
    }
}

/// They may hang from a ceiling, and nothing in a level flight says that they do not.
#[test]
fn anchors_at_height_zero_leave_both_sides_open_and_covered() {
    for start in ["start.position=[6, -4, 4]", "start.position=[6, -4, -4]"] {
        let flight = ["anchors.coplanar=true", "flight.pattern=level", "faults.start.unknown=true"];
        let runs = fly("field", &[&flight[..], &[start, "duration=60"]].concat(), 0..2);
        assert_eq!(runs.figure("verified_percent"), 0.0, "{start}");
        assert_eq!(runs.figure("beyond_bounds_percent"), 0.0, "{start}");
        assert!(runs.0.iter().all(|run| run.status.warnings.concat().contains("both sides")));
    }
}

#[test]
fn odometry_that_returns_late_does_not_cost_the_map() {
    let late = ["faults.start.unknown=true", "faults.odometry_stop=[2, 80]", "duration=95"];
    let (pipeline, _) = fly_once("field", &[&late[..], &["anchors.coplanar=true"]].concat());
    assert!(!pipeline.status().events.contains_key("started_afresh"));
    assert!(pipeline.estimate().beacons.iter().all(|it| it.state != BeaconState::Ambiguous));
}

#[test]
fn an_unproven_start_covers_its_mirror_image() {
    for position in ["start.position=[6, -4, 0]", "start.position=[-6, 4, 0]"] {
        let hover = ["flight.hover=100", "duration=30", "faults.start.unknown=true", position];
        let runs = fly("field", &[&hover[..], &["dimensions=2", "anchors.count=2"]].concat(), 0..4);
        assert!(runs.figure("pose_nees") < 6.0, "{position}: {}", runs.figure("pose_nees"));
        assert!(runs.figure("verified_percent") == 0.0 && runs.figure("beacon_nees") < 6.0);
    }
}

#[test]
fn a_level_flight_leaves_mirror_images_and_says_what_to_do() {
    let level = ["flight.pattern=level", "start.position=[0, 0, 5]", "duration=150"];
    let runs = fly("no_anchors", &level, 0..6);
    assert!(runs.figure("nees_over_25_percent") <= 100.0 / 30.0);
    assert!(runs.figure("path_ratio") < 1.4, "mirrored beacons should still hold the path");

    let (pipeline, _) = fly_once("no_anchors", &[&level[..], &["beacons.max_height=1"]].concat());
    for beacon in pipeline.estimate().beacons {
        assert_eq!(beacon.state, BeaconState::Ambiguous);
        let shows = |heights_m: std::ops::Range<f64>| {
            beacon.hypotheses.iter().any(|place| heights_m.contains(&place.position_m.z))
        };
        assert!(shows(-1.0..2.0) && shows(8.0..11.0), "{beacon:?}");
    }
    assert!(pipeline.status().advice[0].contains("climb or descend"));

    let bounded = fly(
        "no_anchors",
        &[&level[..], &["beacons.max_height=1", "parameters.beacons.max_height=3"]].concat(),
        0..2,
    );
    assert_eq!(
        (bounded.figure("verified_percent"), bounded.figure("beacons_over_2m")),
        (100.0, 0.0)
    );
}

#[test]
fn a_straight_flight_or_a_hover_verifies_nothing_and_covers_the_truth() {
    let cases = [
        ("flight.pattern=straight", "dimensions=3", "turn"),
        ("flight.pattern=straight", "dimensions=2", "turn"),
        ("flight.hover=100", "odometry.enabled=false", "move"),
    ];
    for (flight, variant, remedy) in cases {
        let overrides =
            [flight, variant, "duration=60", "range.inter_node_rate=0", "beacons.count=6"];
        let runs = fly("field", &overrides, 0..5);
        assert_eq!(runs.figure("nees_over_25_percent"), 0.0, "{overrides:?}");
        // A beacon on the line of flight is its own mirror image.
        assert!(runs.figure("verified_percent") <= 10.0, "{overrides:?}");
        assert!(
            runs.0[0].status.advice.iter().any(|advice| advice.contains(remedy)),
            "{:?}",
            runs.0[0].status.advice
        );
    }
}

#[test]
fn precise_ranges_on_loose_odometry_leave_no_beacon_on_the_wrong_side() {
    let runs =
        fly("no_anchors", &["range={sigma: 0.05, inter_node_rate: 0}", "duration=120"], 0..6);
    assert_eq!(runs.figure("beacons_over_2m"), 0.0);
    assert!(runs.figure("beacon_nees") < 6.0);
}

#[test]
fn it_calibrates_what_the_flight_reveals() {
    let calibration =
        |fault: &str| fly_once("field", &[fault, "duration=150"]).0.estimate().calibration;
    let found = [
        (calibration("range.scale=1.07").range_scale, 1.07, 0.002),
        (calibration("range.offset=0.3").range_offset_m, 0.3, 0.03),
        (calibration("odometry.yaw_rate_bias=0.005").yaw_rate_bias_rad_s, 0.005, 0.001),
    ];
    for (estimate, truth, largest_sigma) in found {
        let estimate = estimate.unwrap();
        assert!(
            estimate.sigma < largest_sigma && (estimate.value - truth).abs() < 3.5 * estimate.sigma,
            "{estimate:?} against {truth}"
        );
    }
    assert_near_the_limit("field", &["range.node_offset_sigma=0.2"], 6, 1.25, 4.5);
}

#[test]
fn an_error_that_is_not_estimated_is_named_and_covered() {
    for (fault, denial, advice) in [
        ("range.scale=1.07", "parameters.range.calibrate=none", "scale error"),
        ("range.offset=0.5", "parameters.range.calibrate=none", "range offset"),
        ("odometry.yaw_rate_bias=0.005", "parameters.odometry.yaw_rate_bias_sigma=0", "yaw_rate"),
    ] {
        let runs = fly("no_anchors", &[fault, denial], 0..2);
        assert!(runs.figure("beacon_nees") < 6.0, "{fault}");
        assert!(runs.0.iter().all(|run| run.status.advice.concat().contains(advice)), "{fault}");
    }
    assert!(fly("no_anchors", &[], 0..2).0.iter().all(|run| run.status.advice.is_empty()));
}

#[test]
fn what_a_flight_cannot_reveal_stays_near_its_prior() {
    let hover = [
        "flight.hover=100",
        "duration=60",
        "parameters.range.calibrate=offset",
        "parameters.odometry.yaw_rate_bias_sigma=0.01",
    ];
    let calibration = fly_once("no_anchors", &hover).0.estimate().calibration;
    for (estimate, prior_sigma) in
        [(calibration.range_offset_m, 0.5), (calibration.yaw_rate_bias_rad_s, 0.01)]
    {
        let estimate = estimate.unwrap();
        assert!(
            estimate.value.abs() < 0.2 * prior_sigma && estimate.sigma > 0.8 * prior_sigma,
            "{estimate:?}"
        );
    }
}

#[test]
fn correlated_ranges_at_300_hz_do_not_shrink_the_covariances_to_nothing() {
    let correlated = ["range={rate: 300, sigma: 0.05, correlated_sigma: 0.15}", "duration=60"];
    let runs = fly("field", &correlated, 0..2);
    assert!(runs.figure("beacon_nees") < 4.5 && runs.figure("pose_nees") < 6.0);
    let unguarded = fly("field", &[&correlated[..], &["guards.correlation=false"]].concat(), 0..2);
    assert!(unguarded.figure("beacon_nees") > 25.0);
}

#[test]
fn an_understated_sigma_is_noticed() {
    let runs = fly("field", &["parameters.range.sigma=0.15", "duration=150"], 0..3);
    assert!(runs.figure("map_ratio") < 1.5 && runs.figure("beacon_nees") < 6.0);
    assert!(runs.0[0].status.advice.iter().any(|advice| advice.contains("range.sigma")));
}

#[test]
fn smoothing_beats_the_causal_path_with_honest_marginals() {
    for (name, variant) in [("no_anchors", "dimensions=3"), ("field", "odometry.enabled=false")] {
        let scenario = Scenario::load(name, &[variant, "duration=150"]).unwrap();
        // All poses of a flight share the frame's error, so one flight's NEES says little.
        let nees = (0..8).map(|seed| {
            let mut pipeline = flown(
                Pipeline::for_smoothing(&scenario.config().unwrap(), &Default::default()).unwrap(),
                &scenario,
                seed,
            );
            let causal: Vec<Pose> = pipeline.take_poses().collect();
            let smoothed = pipeline.smooth().unwrap();
            let smoothed_poses: Vec<_> = pipeline.smoothed_poses().collect();
            let [causal, smoothed] = [&causal, &smoothed_poses].map(|poses| {
                Score::of(poses, &smoothed.estimate.beacons, &scenario.truth(seed), false)
            });
            assert!(
                smoothed.path.unwrap().aligned_rmse_m < 0.85 * causal.path.unwrap().aligned_rmse_m
            );
            // Of these 160 draws of χ² with three degrees of freedom, one passes 22 once in a hundred times.
            assert!(smoothed.beacons.iter().all(|beacon| beacon.nees < 22.0), "{smoothed:?}");
            smoothed.path.unwrap().nees
        });
        let nees = nees.sum::<f64>() / 8.0;
        assert!((2.0..4.5).contains(&nees), "{name}: {nees}");
    }
}

#[test]
fn the_same_input_gives_the_same_output() {
    let estimate = || fly_once("no_anchors", &["duration=60"]).0.estimate();
    assert_eq!(estimate(), estimate());
}

#[test]
fn a_reset_keeps_the_event_counts() {
    let (mut pipeline, _) = fly_once("field", &["duration=20"]);
    let solves = pipeline.status().events["relinearised"];
    pipeline.reset();
    assert_eq!(pipeline.status().events["relinearised"], solves);
}

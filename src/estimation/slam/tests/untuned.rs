//! Flights with nothing in the parameters but the site.

use crate::evaluation::compare::fly;
use crate::evaluation::report::Score;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::estimate::{BeaconState, Pose};
use crate::types::memory::SavedMap;

fn flown(overrides: &[&str], seed: u64, map: &SavedMap) -> (Pipeline, Scenario) {
    let scenario =
        Scenario::load("field", &[&["matched=false", "range.sigma=0.1"], overrides].concat())
            .unwrap();
    let mut pipeline = Pipeline::with_saved_map(&scenario.config().unwrap(), map).unwrap();
    scenario.measurements(seed).for_each(|measurement| pipeline.push(measurement));
    pipeline.flush();
    (pipeline, scenario)
}

#[test]
fn random_kit_among_anchors_ends_near_the_limit() {
    for kind in ["odometry.enabled=true", "odometry.enabled=false"] {
        let runs = fly("real_kit", &[kind], 0..12);
        for (key, allowed) in [
            ("map_ratio", 0.0..=1.5),
            ("path_ratio", 0.0..=1.5),
            ("verified_percent", 85.0..=100.0),
            ("verified_over_5_sigma_percent", 0.0..=1.0),
            ("pose_nees", 1.0..=6.0),
        ] {
            assert!(allowed.contains(&runs.figure(key)), "{kind}: {key} is {}", runs.figure(key));
        }
    }
}

#[test]
fn random_kit_without_anchors_gives_an_honest_map() {
    let runs = fly("real_kit", &["anchors.count=0"], 0..12);
    assert!(runs.figure("map_rmse_aligned_m") < 0.15 && runs.figure("path_rmse_aligned_m") < 0.2);
    assert!(
        runs.figure("verified_percent") > 85.0
            && runs.figure("verified_over_5_sigma_percent") <= 1.0
    );
    assert!((1.0..6.0).contains(&runs.figure("pose_nees")));
}

#[test]
fn each_noise_is_learned_from_above_and_from_below() {
    for (range_m, level_m, vertical_m, yaw_rad, height_m) in
        [(0.04, 0.1, 0.01, 0.001, 0.3), (0.2, 0.02, 0.08, 0.015, 0.1)]
    {
        let kit = [
            format!("range.sigma={range_m}"),
            format!(
                "odometry={{position_sigma: {level_m}, vertical_sigma: {vertical_m}, yaw_sigma: {yaw_rad}}}"
            ),
            format!("altimeter.sigma={height_m}"),
        ];
        let noise = flown(&kit.each_ref().map(String::as_str), 0, &SavedMap::default())
            .0
            .estimate()
            .calibration
            .noise;
        for (name, truth, factor) in [
            ("range_white_m", range_m, 1.4),
            ("odometry_horizontal_m_sqrt_s", level_m, 2.0),
            ("odometry_vertical_m_sqrt_s", vertical_m, 2.0),
            ("odometry_yaw_rad_sqrt_s", yaw_rad, 3.0),
            ("altimeter_m", height_m, 1.4),
        ] {
            assert!(
                (noise[name] / truth).ln().abs() < f64::ln(factor),
                "{name}: {} against {truth}",
                noise[name]
            );
        }
    }
}

#[test]
fn a_stated_noise_is_believed_until_it_is_clearly_too_small() {
    let horizontal = |stated: &str| {
        let pipeline = flown(&[stated, "duration=150"], 0, &SavedMap::default()).0;
        (
            pipeline.estimate().calibration.noise["odometry_horizontal_m_sqrt_s"],
            pipeline.status().advice.concat(),
        )
    };
    assert_eq!(horizontal("parameters.odometry.position_sigma=0.2"), (0.2, String::new()));
    let (sigma, advice) = horizontal("parameters.odometry.position_sigma=0.005");
    assert!((0.03..0.07).contains(&sigma) && advice.contains("odometry.position_sigma"), "{sigma}");
}

#[test]
fn auto_calibrates_everything_at_once() {
    let kit = [
        "range={offset: 0.5, scale: 1.01, latency: 0.04}",
        "odometry={yaw_rate_bias: 0.01, scale: 0.98}",
    ];
    let found = flown(&kit, 0, &SavedMap::default()).0.estimate().calibration;
    for (estimate, truth, largest_sigma) in [
        (found.range_offset_m, 0.5, 0.02),
        (found.range_scale, 1.01, 0.001),
        (found.range_latency_s, 0.04, 0.005),
        (found.yaw_rate_bias_rad_s, 0.01, 0.0005),
        (found.odometry_scale, 1.0 / 0.98, 0.003),
    ] {
        let estimate = estimate.unwrap();
        assert!(
            estimate.sigma < largest_sigma && (estimate.value - truth).abs() < 3.5 * estimate.sigma,
            "{estimate:?} against {truth}"
        );
    }
}

#[test]
fn an_odometrys_noise_does_not_stretch_a_map_without_anchors() {
    let site = [
        "beacons.count=25",
        "area=[50, 50, 6]",
        "range.sigma=0.02",
        "odometry.position_sigma=0.04",
    ];
    let runs = fly("orchard", &site, 0..6);
    let scales = runs.0.iter().map(|run| run.calibration.range_scale.unwrap());
    let sigmas: f64 = scales.map(|it| (it.value - 1.0) / it.sigma).sum();
    assert!(sigmas.abs() < 3.0 * 6f64.sqrt(), "{sigmas}");
}

#[test]
fn scales_that_disagree_are_named_with_both_remedies() {
    let warnings = |scale| {
        flown(&["anchors.count=0", scale, "duration=150"], 0, &SavedMap::default())
            .0
            .status()
            .warnings
            .concat()
    };
    assert!(
        ["% longer", "range.calibrate", "odometry.scale_sigma"]
            .iter()
            .all(|it| warnings("range.scale=1.06").contains(it))
    );
    assert!(!warnings("range.scale=1.01").contains("longer"));
}

#[test]
fn a_beacon_that_is_blocked_for_a_minute_has_not_moved() {
    for seed in 0..4 {
        let blocked = [
            "anchors.count=0",
            "faults.nlos={during: [70, 130], node: B1, bias: 1.5}",
            "duration=140",
        ];
        let pipeline = flown(&blocked, seed, &SavedMap::default()).0;
        let events = pipeline.status().events;
        assert!(
            events.contains_key("node_doubted") && !events.contains_key("beacon_moved"),
            "{events:?}"
        );
        assert!(
            pipeline.estimate().beacons.iter().all(|beacon| beacon.state == BeaconState::Verified)
        );
    }
}

#[test]
fn a_sites_own_map_helps_the_next_flight() {
    let site = [
        "anchors.count=0",
        "start.position=[0, 0, 0]",
        "range={offset: 0.6, node_offset_sigma: 0.1}",
    ];
    let map = flown(&site, 0, &SavedMap::default()).0.saved_map();
    let second = [
        "duration=40",
        "start={position: [5, -6, 2], yaw: 2}",
        "flight.waypoints=[[-9, 0, 6], [4, 9, 2], [9, -5, 7]]",
    ];
    let errors_m = |map: &SavedMap| {
        let (mut pipeline, scenario) = flown(&[&site[..], &second].concat(), 0, map);
        let poses: Vec<Pose> = pipeline.take_poses().collect();
        let score = Score::of(&poses, &pipeline.estimate().beacons, &scenario.truth(0), false);
        [score.path.unwrap().aligned_rmse_m, score.aligned_map_rmse_m.unwrap()]
    };
    let (with, without) = (errors_m(&map), errors_m(&SavedMap::default()));
    assert!(with[0] < without[0] && with[1] < without[1] / 2.0, "{with:?} against {without:?}");
}

//! The errors of real kit one by one, and the scenario that draws them all.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::sim::multipath::MultipathField;
use crate::sim::random::{Random, Stream};

const EXACT: &str = "range={sigma: 0, outliers: 0, dropouts: 0}";

fn drawn(overrides: &[&str], seed: u64) -> Scenario {
    Scenario::load("real_kit", overrides).unwrap().drawn(seed)
}

#[test]
fn a_late_range_is_that_of_an_earlier_time() {
    // With one node every slot is the same link, and the latency is seven slots.
    let one_link = [EXACT, "range.rate=200", "anchors.count=1", "beacons.count=0", "duration=20"];
    let one_link = [&one_link[..], &["tags.t=[1, 0, 0]"]].concat();
    let prompt = ranges(&one_link);
    let late = ranges(&[&one_link[..], &["range.latency=0.035"]].concat());
    assert!(prompt.iter().zip(&late).all(|(a, b)| a.range.time_s == b.range.time_s));
    for (prompt, late) in prompt.iter().zip(&late[7..]) {
        assert_near(late.range.range_m, prompt.range.range_m, 1e-9);
    }
    assert!(rms(late.iter().map(|one| one.error_m)) > 0.02);
    assert!(late[..7].iter().all(|one| one.range.range_m == late[0].range.range_m));
}

#[test]
fn multipath_has_its_size_and_its_length() {
    let model = scenario(&["range={multipath_sigma: 0.1, multipath_length: 2}"]).radio;
    let mut random = Random::new(0, Stream::Multipath);
    let fields: Vec<_> = (0..10_000).map(|_| MultipathField::new(&model, &mut random)).collect();
    let here_m = Vector3::new(3.0, -1.0, 2.0);
    for (apart_m, correlation) in [(0.0, 1.0), (0.2, 0.99), (2.0, (-1.0_f64).exp()), (8.0, 0.0)] {
        let there_m = here_m + Vector3::new(0.48, 0.6, 0.64) * apart_m;
        let products_m2 = fields.iter().map(|it| it.error_m(&here_m) * it.error_m(&there_m));
        assert_near(mean(products_m2) / 0.01, correlation, 0.04);
    }
}

#[test]
fn multipath_holds_in_a_hover_and_between_fixed_nodes() {
    let all = ranges(&[EXACT, "range.multipath_sigma=0.1", "flight.hover=20", "duration=120"]);
    let mut first_m = BTreeMap::new();
    let mut changes_in_flight_m = Vec::new();
    for Ranged { range, error_m, faulty, .. } in &all {
        let change_m = error_m - *first_m.entry((&range.from, &range.to)).or_insert(*error_m);
        if range.time_s < 20.0 || &*range.from != "robot" {
            assert_near(change_m, 0.0, 1e-9);
        } else {
            changes_in_flight_m.push(change_m);
        }
        assert!(!faulty);
    }
    assert_near(rms(first_m.into_values()), 0.1, 0.02);
    assert_near(rms(changes_in_flight_m.into_iter()), 0.14, 0.03);
}

#[test]
fn multipath_repeats_on_a_revisit() {
    // On a line that leads to the only node, the distance tells the place.
    let mut all = ranges(&[
        EXACT,
        "range.multipath_sigma=0.1",
        "anchors={count: 0, A: [20, 0, 5.25]}",
        "beacons.count=0",
        "flight={pattern: straight, waypoints: [[9, 0, 0], [-9, 0, 0]]}",
        "duration=60",
    ]);
    all.sort_by(|a, b| a.distance_m.total_cmp(&b.distance_m));
    let revisits = all.windows(2).filter(|two| two[1].range.time_s - two[0].range.time_s > 5.0);
    assert!(rms(revisits.map(|two| two[1].error_m - two[0].error_m)) < 0.005);
    assert!(rms(all.iter().map(|one| one.error_m)) > 0.05);
}

#[test]
fn a_tag_is_off_the_place_that_the_estimator_is_told() {
    let keys = [EXACT, "tags={a: [1, 0, 0], error_sigma: 0.05}", "duration=30"];
    let (stated, arm_m) = (scenario(&keys), Vector3::x());
    assert_eq!(stated.config().unwrap().site.tags_m["a"], arm_m);
    let true_m = |seed| stated.true_tags_m(seed)[0].1;
    assert_near(
        rms((0..500).map(|seed| (true_m(seed) - arm_m).norm())),
        0.05 * 3_f64.sqrt(),
        0.005,
    );

    let moved = format!("tags.a={:?}", true_m(1).as_slice());
    let (off, as_if_moved) = (ranges(&keys), ranges(&[EXACT, &moved, "duration=30"]));
    assert!(off.iter().map(|one| &one.range).eq(as_if_moved.iter().map(|one| &one.range)));
    assert_eq!(scenario(&["dimensions=2", "tags.error_sigma=1"]).true_tags_m(0)[0].1.z, 0.0);
}

#[test]
fn the_odometrys_scale_stretches_only_horizontal_motion() {
    let keys = ["odometry={position_sigma: 0, yaw_sigma: 0, scale: 1.1}", "duration=30"];
    for (odometry, reading) in odometry(&keys) {
        let moved_m = reading.truth.position_m - Vector3::z() * 0.5;
        assert_near((odometry.position_m - (moved_m.xy() * 1.1).push(moved_m.z)).norm(), 0.0, 1e-9);
    }
    assert_near(scenario(&keys).config().unwrap().odometry_scale_sigma(), 0.2, 1e-9);
}

#[test]
fn the_odometrys_vertical_noise_can_differ() {
    let all = odometry(&["odometry={yaw_sigma: 0, vertical_sigma: 0.01}"]);
    let errors_m: Vec<_> =
        all.iter().map(|(odometry, it)| odometry.position_m - it.truth.position_m).collect();
    for (axis, sigma_m_sqrt_s) in [0.05, 0.05, 0.01].into_iter().enumerate() {
        let slips_m = errors_m.windows(2).map(|two| two[1][axis] - two[0][axis]);
        assert_near(rms(slips_m) * 30_f64.sqrt() / sigma_m_sqrt_s, 1.0, 0.03);
    }
}

#[test]
fn the_barometer_dips_and_says_when() {
    let altitudes = |dips| {
        readings(&[dips, "duration=1200"]).filter_map(|reading| match reading.measurement {
            Measurement::Altitude(altitude) => Some((altitude.altitude_m, reading.faulty)),
            _ => None,
        })
    };
    let dipping = altitudes("altimeter={dip_depth: 3, dip_duration: 2, dip_gap: 8}");
    let mut dips_m = Vec::new();
    for ((sound_m, never), (read_m, faulty)) in altitudes("altimeter.dip_depth=0").zip(dipping) {
        assert!(!never && read_m <= sound_m && faulty == (read_m < sound_m));
        dips_m.push(sound_m - read_m);
    }
    assert_near(dips_m.iter().copied().fold(0.0, f64::max), 3.0, 0.01);
    assert_near(mean(dips_m.iter().map(|dip_m| f64::from(*dip_m > 0.0))), 0.2, 0.04);
}

#[test]
fn an_unmatched_scenario_tells_only_the_site() {
    let load = |told| {
        Scenario::load("testbed", &["range={max: 400, offset: 0.3}", "tags.t=[1, 0, 0]", told])
    };
    let [matched, unmatched] = ["matched=true", "matched=false"].map(|told| load(told).unwrap());
    let mut site_only = Config { site: matched.config().unwrap().site, ..Config::default() };
    (site_only.site.start_position_m, site_only.site.start_yaw_rad) = (None, None);
    site_only.set("range.max", "400").unwrap();
    assert_eq!(unmatched.config().unwrap(), site_only);
    assert_eq!(unmatched.matched_config(), matched.config());
    assert!(!unmatched.config_yaml().contains("calibrate"));
    assert!(scenario(&[]).config_yaml().contains("range.calibrate: \"none\""));
}

#[test]
fn a_random_kit_fills_its_ranges_and_keeps_within_them() {
    type Figure = fn(&Scenario) -> f64;
    // The least, the median and the greatest.
    let spans: [(Figure, [f64; 3]); 15] = [
        (|it| it.layout.area_m.x, [8.0, 24.0, 40.0]),
        (|it| it.layout.beacon_count as f64, [6.0, 8.0, 10.0]),
        (|it| it.radio.sigma_m, [0.03, 0.095, 0.3]),
        (|it| it.radio.offset_m, [-0.7, 0.0, 0.7]),
        (|it| it.radio.scale, [0.99, 1.0, 1.01]),
        (|it| it.radio.latency_s, [0.0, 0.025, 0.05]),
        (|it| it.radio.multipath_sigma_m, [0.02, 0.055, 0.15]),
        (|it| it.radio.multipath_length_m, [0.5, 1.22, 3.0]),
        (|it| it.odometry.sigma_m_sqrt_s, [0.002, 0.014, 0.1]),
        (|it| it.odometry.yaw_sigma_rad_sqrt_s, [0.0002, 0.0024, 0.03]),
        (|it| it.odometry.yaw_rate_bias_rad_s, [-0.03, 0.0, 0.03]),
        (|it| it.odometry.scale, [0.99, 1.0, 1.01]),
        (|it| it.altimeter.sigma_m, [0.05, 0.122, 0.3]),
        (|it| it.faults.nlos_bias_m, [0.3, 0.95, 3.0]),
        (|it| it.faults.nlos_s.to - it.faults.nlos_s.from, [5.0, 32.5, 60.0]),
    ];
    let kit = Scenario::load("real_kit", &[""; 0]).unwrap();
    let all: Vec<Scenario> = (0..2000).map(|seed| kit.drawn(seed)).collect();
    for (figure, [least, median, greatest]) in spans {
        let mut values: Vec<f64> = all.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        assert!(least <= values[0] && values[1999] <= greatest, "{least} to {greatest}");
        for (index, expected) in [(0, least), (1000, median), (1999, greatest)] {
            assert_near(values[index], expected, 0.04 * (greatest - least));
        }
    }
    for (seed, one) in (0..).zip(&all) {
        assert!(one.nodes(seed).iter().any(|node| node.id == one.faults.nlos_node));
        assert!(one.faults.nlos_s.to <= one.duration_s && one.altimeter.dip_depth_m == 0.0);
    }
    assert_eq!(all.iter().map(|it| &it.faults.nlos_node).collect::<BTreeSet<_>>().len(), 14);
}

#[test]
fn a_given_key_wins_over_the_draw_and_leaves_the_rest() {
    let mut expected = drawn(&[], 5);
    (expected.radio.sigma_m, expected.radio.latency_s) = (0.5, 0.0);
    assert_eq!(drawn(&["range.sigma=0.5", "range.latency=0"], 5), expected);
    assert_eq!(expected.drawn(6), expected, "a drawn scenario is drawn for good");
    assert_eq!(drawn(&["area=[30, 20, 4]"], 5).flight.speed_m_s, 2.0);

    // With every key of the draw given, nothing is left to it.
    let mut all_given = Scenario { random_kit: true, ..Scenario::default() };
    all_given.given_keys.extend(Scenario::keys());
    assert_eq!(all_given.drawn(5), Scenario::default());
}

#[test]
fn a_random_kit_with_no_anchors_starts_at_the_origin() {
    let start = |anchors| path(&drawn(&[anchors, "duration=1"], 2), 2)[0];
    let (alone, anchored) = (start("anchors.count=0"), start("anchors.count=4"));
    assert_eq!((alone.position_m, alone.yaw_rad()), (Vector3::zeros(), 0.0));
    assert!(anchored.position_m.xy().norm() > 0.0 && anchored.yaw_rad() != 0.0);
}

#[test]
fn a_key_that_some_draw_contradicts_is_refused() {
    for (assignment, message) in [
        ("flight.min_height=5", "5 is above the greatest height, 3"),
        ("faults.nlos.node=B7", "no anchor or beacon is `B7`"),
        ("beacons.B9=[0, 0, 0]", "two radios have the id `B9`"),
    ] {
        let error = format!("{:#}", Scenario::load("real_kit", &[assignment]).unwrap_err());
        assert!(error.contains(message), "{assignment}: {error}");
    }
}

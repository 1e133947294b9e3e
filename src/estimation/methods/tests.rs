//! Each paper's method, on a small seeded site that suits it.

use crate::evaluation::compare::fly;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::config::Config;

const SMALL_SITE: [&str; 7] = [
    "duration=60",
    "anchors.count=0",
    "beacons.count=5",
    "altimeter.enabled=false",
    "area=[12, 12, 6]",
    "range.outliers=0",
    "range.inter_node_rate=0",
];
const KNOWN_PATH: &str = "odometry={position_sigma: 0, yaw_sigma: 0}";
const GOOD_SENSORS: [&str; 2] =
    ["range.sigma=0.1", "odometry={position_sigma: 0.005, yaw_sigma: 0.0005}"];

/// The errors of fifteen beacons, smallest first.
fn beacon_errors_m(settings: &[&str]) -> Vec<f64> {
    let runs = fly("field", &[&SMALL_SITE, settings].concat(), 0..3);
    let mut errors_m: Vec<f64> =
        runs.0.iter().flat_map(|run| &run.score.beacons).map(|beacon| beacon.error_m).collect();
    assert_eq!(errors_m.len(), 15, "{settings:?}");
    errors_m.sort_by(f64::total_cmp);
    errors_m
}

fn assert_mean_error_within(settings: &[&str], bound_m: f64) {
    let mean_m = beacon_errors_m(&[&GOOD_SENSORS, settings].concat()).iter().sum::<f64>() / 15.0;
    assert!(mean_m < bound_m, "{settings:?}: {mean_m} m");
}

/// As printed, the filter leaves some beacons on a wrong mode, so the median is what it can promise.
#[test]
fn each_variant_of_the_mixture_places_most_beacons() {
    let variants = [
        "{correction: gmc, weights: tpu}",
        "{weights: mlu}",
        "{correction: mhc}",
        "{correction: fhc, weights: fhu}",
        "{parameterization: spherical}",
        "{parameterization: cartesian}",
    ];
    for variant in variants {
        for (dimensions, bound_m) in [("dimensions=2", 0.1), ("dimensions=3", 0.5)] {
            let variant = format!("mixture={variant}");
            let median_m =
                beacon_errors_m(&[KNOWN_PATH, "method=mixture", dimensions, &variant])[7];
            assert!(median_m < bound_m, "{variant}, {dimensions}: {median_m} m");
        }
    }
}

#[test]
fn each_composite_initialisation_maps_a_plane() {
    for init in ["augmented", "plain", "trilateration", "particles"] {
        assert_mean_error_within(
            &["method=composite", "dimensions=2", &format!("composite.init={init}")],
            0.12,
        );
    }
}

#[test]
fn the_particle_filter_maps_with_sums_of_gaussians_and_with_samples() {
    let rbpf = ["method=rbpf", "rbpf.particles=20"];
    for (variant, bound_m) in [
        (["dimensions=2", "rbpf.map=sog"], 0.04),
        (["dimensions=3", "rbpf.map=sog"], 0.07),
        (["dimensions=2", "rbpf.map=monte_carlo"], 0.07),
    ] {
        assert_mean_error_within(&[rbpf, variant].concat(), bound_m);
    }
}

#[test]
fn the_half_space_prior_settles_a_level_flight() {
    let level = ["flight.pattern=level", "start.position=[0, 0, 0.5]", "beacons.min_height=3"];
    assert_mean_error_within(
        &[&level[..], &["method=rbpf", "rbpf={particles: 20, half_space: above}"]].concat(),
        0.15,
    );
}

#[test]
fn the_sensor_based_filter_converges_from_any_guess() {
    for guess in ["[0, 0, 0]", "[1000, -1000, 1000]"] {
        assert_mean_error_within(
            &["method=sensor_based", &format!("sensor_based.initial_guess={guess}")],
            0.1,
        );
    }
}

#[test]
fn every_method_shows_hypotheses_from_the_first_ranges() {
    let scenario = Scenario::load("no_anchors", &["duration=1", "dimensions=2"]).unwrap();
    for (method, _) in super::METHODS {
        let mut config = scenario.config().unwrap();
        config.set("method", method).unwrap();
        let mut pipeline = Pipeline::new(&config).unwrap();
        scenario.measurements(0).for_each(|measurement| pipeline.push(measurement));
        pipeline.flush();
        let beacons = pipeline.estimate().beacons;
        assert_eq!(beacons.len(), 10, "{method}");
        for beacon in beacons {
            let total: f64 = beacon.hypotheses.iter().map(|hypothesis| hypothesis.weight).sum();
            assert!((total - 1.0).abs() < 1e-6, "{method}: the weights sum to {total}");
        }
    }
}

#[test]
fn a_combination_with_no_meaning_is_refused_with_the_reason() {
    let refusals = [
        ("mixture", "mixture", "{parameterization: cartesian, weights: tpu}", "separately"),
        ("mixture", "mixture", "{parameterization: spherical, correction: mhc}", "separately"),
        ("composite", "dimensions", "3", "planar"),
    ];
    for (method, key, value, reason) in refusals {
        let mut config = Config::default();
        config.set("method", method).and_then(|()| config.set(key, value)).unwrap();
        let refusal = Pipeline::new(&config).err().unwrap().to_string();
        assert!(refusal.contains(reason), "{refusal}");
    }
}

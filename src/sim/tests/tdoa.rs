use super::*;
use crate::types::measurement::RangeDifference;

struct Differenced {
    difference: RangeDifference,
    error_m: f64,
    faulty: bool,
}

/// Among four anchors, with no error but those in `overrides`.
fn differences(overrides: &[&str]) -> Vec<Differenced> {
    let exact = "range={enabled: false, sigma: 0, outliers: 0, dropouts: 0}";
    let all = [&["tdoa.enabled=true", "beacons.count=0", "duration=20", exact], overrides].concat();
    let scenario = scenario(&all);
    let anchors_m = std::collections::BTreeMap::from_iter(scenario.anchors_m());
    let differenced = |Reading { measurement, truth, faulty }| {
        assert!(!matches!(measurement, Measurement::Range(_)));
        let Measurement::Difference(difference) = measurement else { return None };
        let arm_m = scenario.layout.tags_m.get(&difference.from).copied().unwrap_or_default();
        let tag_m = truth.position_m + truth.orientation * arm_m;
        let [a_m, b_m] = [&difference.a, &difference.b].map(|id| (anchors_m[id] - tag_m).norm());
        Some(Differenced { error_m: difference.difference_m - (b_m - a_m), difference, faulty })
    };
    readings(&all).filter_map(differenced).collect()
}

fn pairs(all: &[Differenced]) -> Vec<String> {
    all[..5].iter().map(|it| format!("{}{}", it.difference.a, it.difference.b)).collect()
}

/// The mean product of the errors of successive differences.
fn shared_m2(all: &[Differenced]) -> f64 {
    mean(all.windows(2).map(|it| it[0].error_m * it[1].error_m))
}

#[test]
fn a_difference_is_the_distance_to_b_less_that_to_a_whatever_the_common_offset() {
    let all = differences(&["range.offset=0.7", "tags={l: [0, 0.5, 0], r: [0, -0.5, 0.2]}"]);
    assert!(all.len() == 3998 && all.iter().all(|it| it.error_m.abs() < 1e-9));
    assert_eq!(all.iter().filter(|it| &*it.difference.from == "l").count(), 1999);
}

#[test]
fn differences_that_share_an_arrival_share_its_noise() {
    let ring = differences(&["range.sigma=1"]);
    assert_eq!(pairs(&ring), ["A1A2", "A2A3", "A3A4", "A4A1", "A1A2"]);
    assert!((rms(ring.iter().map(|it| it.error_m)).powi(2) - 2.0).abs() < 0.15);
    assert!((shared_m2(&ring) + 1.0).abs() < 0.15, "{}", shared_m2(&ring));

    let star = differences(&["range.sigma=1", "tdoa.pairing=reference"]);
    assert_eq!(pairs(&star), ["A1A2", "A1A3", "A1A4", "A1A2", "A1A3"]);
    // One step in three is into a new round.
    assert!((shared_m2(&star) - 2.0 / 3.0).abs() < 0.15, "{}", shared_m2(&star));
}

#[test]
fn a_blocked_node_lengthens_differences_to_it_and_shortens_those_from_it() {
    let all = differences(&["faults.nlos={node: A2, during: [0, 99]}", "range.dropouts=0.2"]);
    for Differenced { difference, error_m, faulty } in &all {
        let sign = f64::from(&*difference.b == "A2") - f64::from(&*difference.a == "A2");
        assert!((error_m - 3.0 * sign).abs() < 1e-9 && *faulty == (sign != 0.0));
    }
    assert!(all.iter().any(|it| (&*it.difference.a, &*it.difference.b) == ("A1", "A3")));
}

#[test]
fn ranges_and_differences_share_a_nodes_offset() {
    let errors = "range={sigma: 0, outliers: 0, node_offset_sigma: 0.3}";
    let ranges = ranges(&[errors, "tdoa.enabled=true", "beacons.count=0", "duration=1"]);
    let first = &differences(&["range.node_offset_sigma=0.3"])[0];
    let offset_m = |id| ranges.iter().find(|it| it.range.to == id).unwrap().error_m;
    let apart_m = offset_m(first.difference.b.clone()) - offset_m(first.difference.a.clone());
    assert!(apart_m.abs() > 0.01 && (first.error_m - apart_m).abs() < 1e-9);
}

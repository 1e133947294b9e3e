use super::*;
use crate::types::measurement::Fix;

/// Each with its error along east, north and up, and whether that is a fault.
fn fixes(overrides: &[&str]) -> Vec<(Fix, Vector3<f64>, bool)> {
    let quiet = ["range.rate=0.01", "odometry.enabled=false", "altimeter.enabled=false"];
    let all = [&["gnss.enabled=true", "duration=20"], &quiet[..], overrides].concat();
    let site = scenario(&all).gnss.true_georeference();
    let fixes = readings(&all).filter_map(|Reading { measurement, truth, faulty }| {
        let Measurement::Fix(fix) = measurement else { return None };
        Some((fix, site.geodetic(truth.position_m).way_to_m(&fix.position), faulty))
    });
    fixes.collect()
}

#[test]
fn a_receiver_leaves_the_other_measurements_as_they_were() {
    let with = readings(&["duration=5", "gnss={enabled: true, latency: 0.3}"]);
    let others = with.filter(|it| !matches!(it.measurement, Measurement::Fix(_)));
    assert!(others.eq(readings(&["duration=5"])));
}

#[test]
fn the_error_has_its_size_and_its_time() {
    let all =
        fixes(&["gnss={rate: 50, sigma: 0.3, wander: 0.4, wander_time: 0.1}", "duration=100"]);
    assert!(
        (all[0].0.horizontal_sigma_m - 0.5).abs() + (all[0].0.vertical_sigma_m - 1.0).abs() < 1e-9
    );
    for (axis, sigma_m) in [0.5, 0.5, 1.0].into_iter().enumerate() {
        assert!((rms(all.iter().map(|it| it.1[axis])) / sigma_m - 1.0).abs() < 0.08);
    }
    let kept_m2 = mean(all.windows(6).map(|it| it[0].1.xy().dot(&it[5].1.xy()) / 2.0));
    assert!((kept_m2 - 0.16 / std::f64::consts::E).abs() < 0.02, "{kept_m2}");
}

#[test]
fn a_fix_is_of_the_antenna_on_a_turned_site_and_jumps_and_stops_when_told() {
    let exact = "gnss={sigma: 0, wander: 0, report_sigma: false, position: [1, 0, 0]}";
    let faults = "faults={gnss_jump: {during: [4, 6]}, gnss_stop: [10, 99]}";
    let all = fixes(&[exact, faults, "flight.hover=99", "earth.yaw=1.5707963"]);
    assert_eq!((all.len(), all.iter().filter(|it| it.2).count()), (49, 10));
    for (fix, error_m, faulty) in all {
        let expected_m = Vector3::y() + Vector3::new(16.0, -12.0, 0.0) * f64::from(faulty);
        assert!((error_m - expected_m).norm() < 1e-3 && fix.horizontal_sigma_m == 0.0, "{error_m}");
    }
}

#[test]
fn a_late_fix_is_that_of_an_earlier_time() {
    let [prompt, late] = ["gnss.latency=0", "gnss.latency=0.4"]
        .map(|latency| fixes(&["gnss={sigma: 0, wander: 0}", latency]));
    assert!(late.iter().any(|it| it.1.norm() > 0.5));
    for (prompt, late) in prompt.iter().zip(&late[2..]) {
        assert!(prompt.0.position.way_to_m(&late.0.position).norm() < 1e-3);
    }
}

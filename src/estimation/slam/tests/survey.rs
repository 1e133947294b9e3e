//! Flights whose anchors, radios or loaded map are not as they were said to be.

use nalgebra::Vector3;

use crate::evaluation::report::{mean, true_position_m};
use crate::io::log::Truth;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::config::Config;
use crate::types::estimate::{BeaconState, Pose};
use crate::types::measurement::{Measurement, Range};
use crate::types::memory::SavedMap;

const HALL: [&str; 7] = [
    "area=[16, 12, 5]",
    "anchors={count: 0, A1: [-8, -6, 0], A2: [8, -6, 5], A3: [8, 6, 0], A4: [-8, 6, 5], A5: [0, -7, 2], A6: [0, 7, 1]}",
    "beacons.count=0",
    "range={sigma: 0.08, multipath_sigma: 0.03}",
    "odometry.enabled=false",
    "matched=false",
    "duration=100",
];

struct Flight {
    pipeline: Pipeline,
    poses: Vec<Pose>,
    truth: Truth,
}

impl Flight {
    fn of(
        overrides: &[&str],
        survey: impl Fn(&mut Config),
        error_m: impl Fn(&Range) -> f64,
    ) -> Self {
        let scenario = Scenario::load("field", &[&HALL[..], overrides].concat()).unwrap();
        let mut config = scenario.config().unwrap();
        survey(&mut config);
        let mut pipeline = Pipeline::new(&config).unwrap();
        for mut measurement in scenario.measurements(0) {
            if let Measurement::Range(range) = &mut measurement {
                range.range_m += error_m(range);
            }
            pipeline.push(measurement);
        }
        Self { poses: pipeline.take_poses().collect(), pipeline, truth: scenario.truth(0) }
    }

    /// Over the last third, all of which must be usable.
    fn rmse_m(&self) -> f64 {
        let squares_m2 = self.poses[2 * self.poses.len() / 3..].iter().filter_map(|pose| {
            assert!(pose.integrity.state.is_usable(), "{pose:?}");
            Some((pose.position_m - true_position_m(&self.truth.path, pose.time_s)?).norm_squared())
        });
        mean(squares_m2).unwrap().sqrt()
    }
}

fn words(pipeline: &Pipeline) -> String {
    let status = pipeline.status();
    [status.warnings, status.advice].concat().concat()
}

fn shift(config: &mut Config, id: &str, by_m: [f64; 3]) {
    *config.site.anchors_m.get_mut(id).unwrap() += Vector3::from(by_m);
}

#[test]
fn a_sound_survey_is_left_alone() {
    let flight = Flight::of(&[], |_| {}, |_| 0.0);
    assert_eq!(words(&flight.pipeline), "");
    assert!(flight.pipeline.estimate().calibration.anchors_m.is_empty());
}

#[test]
fn a_misplaced_anchor_is_named_with_its_true_place() {
    let flight = Flight::of(&[], |config| shift(config, "A2", [0.0, 0.8, -0.3]), |_| 0.0);
    assert!(
        words(&flight.pipeline).starts_with("A2: this anchor is not where"),
        "{}",
        words(&flight.pipeline)
    );
    let found_m = flight.pipeline.estimate().calibration.anchors_m["A2"].map(|it| it.value);
    assert!((Vector3::from(found_m) - Vector3::new(8.0, -6.0, 5.0)).norm() < 0.3, "{found_m:?}");
    assert!(flight.rmse_m() < 0.2, "{}", flight.rmse_m());
}

#[test]
fn a_rough_survey_is_corrected_whether_or_not_that_is_stated() {
    let roughen = |config: &mut Config| {
        for (count, place_m) in config.site.anchors_m.values_mut().enumerate() {
            *place_m +=
                Vector3::from_fn(|axis, _| 0.35 * (7.0 * (3 * count + axis) as f64).powi(2).sin());
        }
    };
    let exact = Flight::of(&["parameters.survey.sigma=0"], roughen, |_| 0.0);
    for stated in [&[][..], &["parameters.survey.sigma=0.25"]] {
        let flight = Flight::of(stated, roughen, |_| 0.0);
        assert_eq!(words(&flight.pipeline).contains("the survey is rough"), stated.is_empty());
        assert_eq!(flight.pipeline.estimate().calibration.anchors_m.len(), 6);
        assert!(flight.rmse_m() < exact.rmse_m(), "{} against {}", flight.rmse_m(), exact.rmse_m());
    }
}

#[test]
fn an_anchor_that_falls_over_is_named_and_mapped_again() {
    // The simulator moves only beacons, so the estimator is told that one is an anchor.
    let flight = Flight::of(
        &["beacons.A7=[8, -2, 5]", "faults.moved_beacon={time: 30, node: A7, by: [-1, 0.5, -4]}"],
        |config| {
            config.site.anchors_m.insert("A7".into(), Vector3::new(8.0, -2.0, 5.0));
        },
        |_| 0.0,
    );
    assert!(words(&flight.pipeline).contains("mapped afresh: A7"), "{}", words(&flight.pipeline));
    let nodes = flight.pipeline.estimate().beacons;
    assert_eq!((nodes.len(), nodes[6].state), (7, BeaconState::Verified));
    assert!((nodes[6].position_m - Vector3::new(7.0, -1.5, 1.0)).norm() < 0.3, "{:?}", nodes[6]);
    assert!(flight.rmse_m() < 0.2, "{}", flight.rmse_m());
}

#[test]
fn an_offset_that_creeps_is_followed_and_blames_no_anchor() {
    let flight = Flight::of(&[], |_| {}, |range| 0.0035 * range.time_s);
    assert_eq!(words(&flight.pipeline), "");
    assert!(flight.pipeline.estimate().calibration.range_warm_up_m.unwrap().value > 0.3);
    assert!(flight.rmse_m() < 0.2, "{}", flight.rmse_m());
}

#[test]
fn an_antennas_pattern_is_learned_and_blames_no_anchor() {
    let sound = Flight::of(&["odometry.enabled=true"], |_| {}, |_| 0.0);
    let nodes = sound.pipeline.estimate().beacons;
    let pattern_m = |range: &Range| {
        let path = &sound.truth.path;
        let pose = path[path.partition_point(|it| it.time_s < range.time_s).min(path.len() - 1)];
        let node = nodes.iter().find(|it| it.id == range.to).unwrap();
        let seen =
            pose.orientation.unwrap().inverse() * (node.position_m - pose.position_m).normalize();
        0.2 * (seen.x * seen.x - seen.y * seen.y) - 0.15 * 2.0 * seen.x * seen.y
    };
    let flight = Flight::of(&["odometry.enabled=true"], |_| {}, pattern_m);
    assert_eq!(words(&flight.pipeline), "");
    let found_m =
        flight.pipeline.estimate().calibration.antenna_pattern_m.unwrap().map(|it| it.value);
    assert!((found_m[0] - 0.2).hypot(found_m[1] + 0.15) < 0.05, "{found_m:?}");
    assert!(
        flight.rmse_m() < 1.3 * sound.rmse_m(),
        "{} against {}",
        flight.rmse_m(),
        sound.rmse_m()
    );
}

#[test]
fn a_blocked_beacon_keeps_its_place_and_its_covariance() {
    let beacon = |during_s: std::ops::Range<f64>| {
        let blocking_m =
            |it: &Range| 2.0 * f64::from(&*it.to == "B" && during_s.contains(&it.time_s));
        let flight = Flight::of(&["beacons.B=[3, 2, 4]", "duration=60"], |_| {}, blocking_m);
        assert_eq!(
            words(&flight.pipeline).starts_with("B: ranges disagree"),
            during_s.contains(&60.0)
        );
        flight.pipeline.estimate().beacons.pop().unwrap()
    };
    let clear = beacon(0.0..0.0);
    for blocked in [beacon(45.0..53.0), beacon(55.0..99.0)] {
        assert_eq!(blocked.state, BeaconState::Verified);
        assert!((blocked.position_m - clear.position_m).norm() < 0.1, "{blocked:?}");
        assert!(blocked.covariance_m2.trace() < 2.0 * clear.covariance_m2.trace(), "{blocked:?}");
    }
}

#[test]
fn nodes_that_each_read_long_are_calibrated() {
    let offset_m =
        |range: &Range| [1.9, 0.4, 1.1, 2.6, 0.7, 1.5][usize::from(range.to.as_bytes()[1] - b'1')];
    let flight = Flight::of(&["range.sigma=0.4", "odometry.enabled=true"], |_| {}, offset_m);
    assert!(words(&flight.pipeline).contains("large offset"), "{}", words(&flight.pipeline));
    assert!(flight.rmse_m() < 0.3, "{}", flight.rmse_m());
}

#[test]
fn offsets_that_make_most_links_seem_blocked_are_calibrated_too() {
    let offset_m =
        |range: &Range| [3.6, 0.4, 2.1, 3.9, 0.7, 2.8][usize::from(range.to.as_bytes()[1] - b'1')];
    let flight = Flight::of(&["imu.enabled=true", "flight.hover=8"], |_| {}, offset_m);
    assert!(words(&flight.pipeline).contains("large offset"), "{}", words(&flight.pipeline));
    assert!(flight.rmse_m() < 0.3, "{}", flight.rmse_m());
}

#[test]
fn a_survey_in_another_unit_is_named_within_a_second() {
    for (factors, origin, unit) in [
        ([1e3; 3], [0.0; 3], "millimetres"),
        ([1e2; 3], [0.0; 3], "centimetres"),
        ([1.0 / 0.3048; 3], [0.0; 3], "feet"),
        ([9e-6, 1.3e-5, 1.0], [47.4, 8.5, 0.0], "latitude and longitude"),
    ] {
        let convert = |config: &mut Config| {
            for place in config.site.anchors_m.values_mut() {
                *place = place.component_mul(&Vector3::from(factors)) + Vector3::from(origin);
            }
        };
        let flight = Flight::of(&["duration=1"], convert, |_| 0.0);
        assert!(words(&flight.pipeline).contains(unit), "{}", words(&flight.pipeline));
        assert_eq!(flight.pipeline.status().suspects, ["survey"]);
    }
}

#[test]
fn a_map_of_another_site_or_of_two_dimensions_is_named() {
    let flown = |overrides: &[&str], seed, map: &SavedMap| {
        let scenario =
            Scenario::load("no_anchors", &[overrides, &["duration=50", "matched=false"]].concat())
                .unwrap();
        let mut pipeline = Pipeline::with_saved_map(&scenario.config().unwrap(), map).unwrap();
        scenario.measurements(seed).for_each(|it| pipeline.push(it));
        pipeline
    };
    let mut map = flown(&[], 1, &SavedMap::default()).saved_map();
    let elsewhere = flown(&[], 2, &map);
    assert!(words(&elsewhere).contains("the loaded map does not fit"), "{}", words(&elsewhere));
    assert!(elsewhere.estimate().beacons.iter().all(|it| it.state == BeaconState::Ambiguous));

    map.beacons.iter_mut().for_each(|it| it.id = format!("other {}", it.id).into());
    assert!(words(&flown(&[], 2, &map)).contains("no node of the loaded map"));

    let flat = flown(&["dimensions=2"], 2, &SavedMap::default()).saved_map();
    let with_flat = flown(&[], 2, &flat);
    assert!(words(&with_flat).contains("the loaded map has two dimensions"));
    assert_eq!(with_flat.estimate(), flown(&[], 2, &SavedMap::default()).estimate());
}

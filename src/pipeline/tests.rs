//! What goes wrong in the field, on a noise-free circuit among four anchors and one beacon.

use nalgebra::{Quaternion, Vector3};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::math::rotation::yaw_rotation;
use crate::types::estimate::BeaconState;
use crate::types::measurement::{Altitude, Odometry, Pressure, Range};

const EPOCH_S: f64 = 1.7e9;
const NODES: [(&str, [f64; 3]); 5] = [
    ("a", [-8.0, -8.0, 0.0]),
    ("b", [8.0, -8.0, 6.0]),
    ("c", [8.0, 8.0, 0.0]),
    ("d", [-8.0, 8.0, 6.0]),
    ("beacon", [2.0, 7.0, 1.0]),
];

fn config(overrides: &[(&str, &str)]) -> Config {
    let mut config = Config::default();
    config.site.anchors_m =
        NODES[..4].iter().map(|&(id, place_m)| (id.into(), place_m.into())).collect();
    for (key, value) in
        [("range.sigma", "0.1"), ("start.position", "[4, 0, 3]"), ("start.yaw", "0")]
            .iter()
            .chain(overrides)
    {
        config.set(key, value).unwrap();
    }
    config
}

fn true_position_m(time_s: f64) -> Vector3<f64> {
    let angle = 0.4 * (time_s - EPOCH_S);
    Vector3::new(4.0 * angle.cos(), 4.0 * angle.sin(), 3.0 + 2.0 * (1.7 * angle).sin())
}

fn range(time_s: f64, to: &str, range_m: f64) -> Measurement {
    Measurement::Range(Range {
        time_s,
        from: "robot".into(),
        to: to.into(),
        range_m,
        variance_m2: 0.0,
    })
}

/// Odometry, pressure and a range, each at 50 Hz.
fn flight(duration_s: usize) -> Vec<Measurement> {
    let readings = |tick: usize| {
        let time_s = EPOCH_S + tick as f64 / 50.0;
        let position_m = true_position_m(time_s);
        let (id, node_m) = NODES[tick % NODES.len()];
        [
            Measurement::Odometry(Odometry {
                time_s,
                position_m,
                orientation: Quaternion::identity(),
                largest_variance: None,
            }),
            Measurement::Pressure(Pressure::at_altitude(time_s, 400.0 + position_m.z)),
            range(time_s, id, (Vector3::from(node_m) - position_m).norm()),
        ]
    };
    (0..50 * duration_s).flat_map(readings).collect()
}

fn run_with(config: &Config, measurements: Vec<Measurement>) -> Pipeline {
    let mut pipeline = Pipeline::new(config).unwrap();
    measurements.into_iter().for_each(|measurement| pipeline.push(measurement));
    pipeline.flush();
    pipeline
}

fn run(measurements: Vec<Measurement>) -> Pipeline {
    run_with(&config(&[]), measurements)
}

/// A flight with extra messages, made for the stamp at which they are slipped in.
fn run_spoilt(extra: impl Fn(f64) -> Vec<Measurement>) -> Status {
    let mut measurements = flight(20);
    measurements.splice(1500..1500, extra(EPOCH_S + 9.99));
    let pipeline = run(measurements);
    assert_eq!(
        pipeline.estimate(),
        run(flight(20)).estimate(),
        "bad messages changed the estimate"
    );
    assert_eq!(pipeline.status().resets, 0);
    pipeline.status()
}

fn assert_mapped(pipeline: &Pipeline) {
    let estimate = pipeline.estimate();
    let pose = estimate.pose.unwrap();
    assert!((pose.position_m - true_position_m(pose.time_s)).norm() < 0.05, "{pose:?}");
    let beacon = estimate.beacons.iter().find(|beacon| &*beacon.id == "beacon").unwrap();
    assert_eq!(beacon.state, BeaconState::Verified);
    assert!((beacon.position_m - Vector3::from(NODES[4].1)).norm() < 0.05, "{beacon:?}");
}

fn warns(status: &Status, words: &str) -> bool {
    status.warnings.iter().any(|warning| warning.contains(words))
}

#[test]
fn a_clean_flight_is_mapped_without_warnings_and_fully_counted() {
    let mut pipeline = run(flight(20));
    assert_mapped(&pipeline);
    let status = pipeline.status();
    assert_eq!(status.warnings, Vec::<String>::new());
    assert_eq!(status.used.values().chain(status.rejected.values()).sum::<u64>(), 3000);
    let stamps_s: Vec<f64> = pipeline.take_poses().map(|pose| pose.time_s).collect();
    assert!((590..=605).contains(&stamps_s.len()), "{} poses", stamps_s.len());
    assert!(stamps_s.is_sorted_by(|a, b| a < b));
}

#[test]
fn impossible_ranges_are_counted_by_cause() {
    let values_m = [f64::NAN, f64::INFINITY, 0.0, -3.0, 0.01, 338_000.0];
    let status = run_spoilt(|time_s| values_m.map(|range_m| range(time_s, "a", range_m)).to_vec());
    let counts = ["range_not_finite", "range_not_positive", "range_too_short", "range_too_long"]
        .map(|cause| status.rejected[cause]);
    assert_eq!(counts, [2, 2, 1, 1]);
}

#[test]
fn broken_odometry_and_pressures_are_counted() {
    let status = run_spoilt(|time_s| {
        let odometry = |x, w| {
            Measurement::Odometry(Odometry {
                time_s,
                position_m: Vector3::repeat(x),
                orientation: Quaternion::new(w, 0.0, 0.0, 0.0),
                largest_variance: None,
            })
        };
        vec![
            odometry(f64::NAN, 1.0),
            odometry(0.0, f64::NAN),
            odometry(0.0, 0.0),
            Measurement::Pressure(Pressure { time_s, pressure_pa: 0.0 }),
        ]
    });
    assert_eq!(
        (status.rejected["odometry_not_finite"], status.rejected["altitude_implausible"]),
        (3, 1)
    );
}

#[test]
fn bad_stamps_are_counted_and_reset_nothing() {
    let status = run_spoilt(|time_s| {
        let burst = (0..8).map(|index| range(time_s + 86_400.0, "a", 5.0 + f64::from(index)));
        burst.chain([0.0, f64::NAN, time_s - 8.0].map(|stamp_s| range(stamp_s, "a", 5.0))).collect()
    });
    let counts = ["stamp_far_future", "stamp_zero", "stamp_not_finite", "late"]
        .map(|cause| status.rejected[cause]);
    assert_eq!(counts, [8, 1, 1, 1]);
}

#[test]
fn a_first_stamp_that_is_zero_or_far_ahead_does_not_lock_the_rest_out() {
    for (stamp_s, cause) in [(0.0, "stamp_zero"), (2.0 * EPOCH_S, "stamp_far_future")] {
        let pipeline = run([vec![range(stamp_s, "a", 5.0)], flight(20)].concat());
        assert_mapped(&pipeline);
        assert_eq!(pipeline.status().rejected[cause], 1);
    }
}

#[test]
fn repeated_messages_count_once() {
    let pipeline =
        run(flight(20).into_iter().flat_map(|message| [message.clone(), message]).collect());
    assert_mapped(&pipeline);
    assert!(pipeline.status().rejected["stamp_repeated"] > 2990);
}

#[test]
fn one_corrupt_id_makes_no_beacon() {
    let status = run_spoilt(|time_s| {
        ["beacom", "", "a\n", &"x".repeat(65)].map(|id| range(time_s, id, 5.0)).to_vec()
    });
    assert_eq!((status.rejected["unconfirmed_id"], status.rejected["bad_id"]), (3, 3));
}

#[test]
fn nodes_beyond_the_limit_are_refused() {
    let ranges = (0..5100).map(|id| range(EPOCH_S, &id.to_string(), 1.0)).collect();
    let pipeline = run_with(&config(&[("range.confirmations", "1")]), ranges);
    assert_eq!(pipeline.estimate().beacons.len(), 5000);
    assert!(warns(&pipeline.status(), "limit of 5000"));
}

#[test]
fn absurd_variances_fall_back_on_the_configured_noise() {
    let mut measurements = flight(20);
    for (index, measurement) in measurements.iter_mut().enumerate() {
        let variance = [0.0, 1e308, f64::NAN, -1.0][index % 4];
        match measurement {
            Measurement::Range(range) => range.variance_m2 = variance,
            Measurement::Odometry(odometry) => odometry.largest_variance = Some(variance),
            _ => {}
        }
    }
    let pipeline = run(measurements);
    assert_eq!(pipeline.estimate(), run(flight(20)).estimate());
    let events = pipeline.status().events;
    assert_eq!(
        (events["range_variance_ignored"], events["odometry_covariance_ignored"]),
        (750, 1000)
    );
}

#[test]
fn wrong_units_are_named() {
    let mut measurements = flight(20);
    for measurement in &mut measurements {
        match measurement {
            Measurement::Range(range) => range.range_m *= 1000.0,
            Measurement::Pressure(pressure) => pressure.pressure_pa /= 100.0,
            _ => {}
        }
    }
    let status = run(measurements).status();
    assert!(warns(&status, "millimetres") && warns(&status, "hPa"), "{status:?}");
    assert_eq!(status.used["altitude"], 1000);
}

#[test]
fn late_messages_are_put_back_in_order() {
    let mut shuffled = flight(20);
    shuffled.chunks_mut(30).for_each(<[_]>::reverse);
    assert_eq!(run(shuffled).estimate(), run(flight(20)).estimate());
}

#[test]
fn input_that_comes_in_order_is_not_held_back() {
    let mut pipeline = Pipeline::new(&config(&[])).unwrap();
    flight(20).into_iter().for_each(|measurement| pipeline.push(measurement));
    assert_eq!(pipeline.estimate().pose.unwrap().time_s, EPOCH_S + 999.0 / 50.0);
}

#[test]
fn a_looping_bag_starts_afresh() {
    let pipeline = run([flight(30), flight(20)].concat());
    assert_eq!(pipeline.estimate(), run(flight(20)).estimate());
    assert_eq!((pipeline.status().resets, pipeline.status().events["time_went_back"]), (1, 1));
}

#[test]
fn a_drivers_backlog_is_no_loop() {
    let is_stalled = |message: &Measurement| matches!(message, Measurement::Range(range) if (10.0..15.0).contains(&(range.time_s - EPOCH_S)));
    let (backlog, mut measurements): (Vec<_>, Vec<_>) =
        flight(20).into_iter().partition(is_stalled);
    measurements.splice(2000..2000, backlog);
    let pipeline = run(measurements);
    assert_mapped(&pipeline);
    assert_eq!(pipeline.status().resets, 0);
}

fn shift(measurements: &mut [Measurement], input: Input, restamp: impl Fn(f64) -> f64) {
    for measurement in measurements.iter_mut().filter(|it| Input::of(it) == input) {
        *measurement = measurement.clone().restamped(restamp(measurement.time_s()));
    }
}

#[test]
fn an_input_on_another_clock_is_named_and_locks_nothing_out() {
    for input in [Input::Odometry, Input::Altitude] {
        for lead_s in [0.8, 2.5, 30.0, -0.8, -900.0, 100.0 - EPOCH_S] {
            let mut measurements = flight(25);
            // It comes first, and it alone goes on through a gap in the others.
            measurements[..3].rotate_left(input as usize - 1);
            let is_in_gap = |it: &Measurement| (8.0..9.5).contains(&(it.time_s() - EPOCH_S));
            measurements.retain(|it| Input::of(it) == input || !is_in_gap(it));
            shift(&mut measurements, input, |time_s| time_s + lead_s);
            let mut config = config(&[]);
            (config.site.start_position_m, config.site.start_yaw_rad) = (None, None);
            let pipeline = run_with(&config, measurements);
            let (status, pose) = (pipeline.status(), pipeline.estimate().pose.unwrap());
            assert!((pose.position_m - true_position_m(EPOCH_S + 24.98)).norm() < 0.3, "{lead_s}");
            assert!(status.used["ranges"] > 900, "{lead_s}: {status:?}");
            assert!(warns(&status, &format!("the {} input is left out", input.name())));
            assert!(!warns(&status, "silent"), "{status:?}");
        }
    }
}

#[test]
fn an_input_that_never_stamps_is_counted_and_locks_nothing_out() {
    let mut measurements = flight(20);
    shift(&mut measurements, Input::Odometry, |_| 0.0);
    let status = run(measurements).status();
    assert!(status.used["ranges"] > 950 && status.rejected["stamp_zero"] > 950, "{status:?}");
}

#[test]
fn a_small_step_back_of_the_clock_keeps_the_map() {
    let mut measurements = flight(30);
    for input in Input::ALL {
        shift(&mut measurements[3000..], input, |time_s| time_s - 2.0);
    }
    let pipeline = run(measurements);
    let estimate = pipeline.estimate();
    assert_eq!(pipeline.status().resets, 0);
    assert!((estimate.pose.unwrap().position_m - true_position_m(EPOCH_S + 29.98)).norm() < 0.2);
}

#[test]
fn a_leap_of_the_clock_is_reported_and_does_not_carry_the_pose_off() {
    // The shorter histories are solved at once, across the leap.
    for leap_at in [1200, 1800, 3000] {
        let mut measurements = flight(25);
        for input in Input::ALL {
            shift(&mut measurements[leap_at..], input, |time_s| time_s + 1e6);
        }
        let mut pipeline = run(measurements);
        assert_eq!(pipeline.status().events["time_leapt"], 1);
        assert!(pipeline.take_poses().all(|pose| pose.position_m.norm() < 10.0));
    }
}

#[test]
fn a_wrong_set_up_is_named() {
    let other_tag = config(&[("tags.drone", "[0, 0, 0]")]);
    assert!(warns(&run_with(&other_tag, flight(5)).status(), "under `tags`"));

    let mut merged = flight(10);
    for measurement in &mut merged {
        if let Measurement::Range(range) = measurement {
            range.to = "a".into();
        }
    }
    assert!(warns(&run(merged).status(), "`input.ranges.to`"));

    let mut upside_down = flight(20);
    for measurement in &mut upside_down {
        if let Measurement::Odometry(odometry) = measurement {
            odometry.position_m.z *= -1.0;
        }
    }
    assert!(warns(&run(upside_down).status(), "`input.odometry.axes`"));

    let unsure = Beacon::at("b".into(), BeaconState::Ambiguous, Vector3::x(), Default::default());
    let status = Pipeline::with_map(&Config::default(), &[unsure]).unwrap().status();
    assert!(warns(&status, "a frame of its own"));
}

#[test]
fn poses_go_on_when_ranges_stop_and_the_silence_is_reported() {
    let mut measurements = flight(30);
    measurements.retain(
        |message| !matches!(message, Measurement::Range(range) if range.time_s > EPOCH_S + 20.0),
    );
    let pipeline = run(measurements);
    assert_mapped(&pipeline);
    assert!(pipeline.estimate().pose.unwrap().time_s > EPOCH_S + 29.9);
    assert!(warns(&pipeline.status(), "ranges input has been silent for 10 s"));
}

#[test]
fn a_jump_of_the_odometry_frame_is_bridged_and_shows_in_the_transform() {
    let mut measurements = flight(20);
    let mut last_m = Vector3::zeros();
    for measurement in &mut measurements[1500..] {
        if let Measurement::Odometry(odometry) = measurement {
            odometry.position_m =
                yaw_rotation(2.0) * odometry.position_m + Vector3::new(5.0, 0.0, 1.0);
            odometry.orientation = *yaw_rotation(2.0);
            last_m = odometry.position_m;
        }
    }
    let pipeline = run(measurements);
    assert_mapped(&pipeline);
    assert_eq!(pipeline.status().events["odometry_jump"], 1);
    let pose = pipeline.estimate().pose.unwrap();
    let map_from_odom = pose.map_from_odom.unwrap();
    assert!((map_from_odom.transform_point(&last_m.into()).coords - pose.position_m).norm() < 1e-9);
    assert!(map_from_odom.rotation.angle_to(&yaw_rotation(-2.0)) < 0.02);
}

#[test]
fn the_start_and_the_heading_are_found_from_the_anchors() {
    let mut config = config(&[]);
    (config.site.start_position_m, config.site.start_yaw_rad) = (None, None);
    let mut measurements = flight(20);
    for measurement in &mut measurements {
        if let Measurement::Odometry(odometry) = measurement {
            odometry.position_m = yaw_rotation(2.5) * odometry.position_m;
        }
    }
    let pipeline = run_with(&config, measurements);
    assert_mapped(&pipeline);
    assert!(pipeline.estimate().pose.unwrap().orientation.angle_to(&yaw_rotation(-2.5)) < 0.02);
}

#[test]
fn coplanar_anchors_are_warned_of() {
    let flat = config(&[("anchors.b", "[8, -8, 0]"), ("anchors.d", "[-8, 8, 0]")]);
    assert!(warns(&Pipeline::new(&flat).unwrap().status(), "coplanar"));
}

#[test]
fn the_gate_drops_a_spike_and_fixed_nodes_are_limited_to_a_tenth_of_a_hertz() {
    let status = run_spoilt(|time_s| vec![range(time_s, "a", 90.0)]);
    assert_eq!(status.rejected["prefilter_gate"], 1);

    let between = |tick| {
        Measurement::Range(Range {
            time_s: EPOCH_S + f64::from(tick),
            from: "a".into(),
            to: "far".into(),
            range_m: 9.0,
            variance_m2: 0.0,
        })
    };
    let status =
        run_with(&config(&[("range.confirmations", "1")]), (0..30).map(between).collect()).status();
    assert_eq!((status.used["ranges"], status.rejected["inter_node_rate"]), (3, 27));
}

fn hostile_number() -> impl Strategy<Value = f64> {
    prop_oneof![4 => -30.0..30.0, 1 => -1e8..1e8, 1 => prop::num::f64::ANY]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_damage_leaves_the_estimate_finite_and_every_message_counted(
        damage in prop::collection::vec((0..1800usize, 0..4u8, hostile_number()), 1..300),
    ) {
        let mut measurements = flight(12);
        for (index, kind, value) in damage {
            match (&mut measurements[index], kind) {
                (Measurement::Range(range), 0) => range.time_s += value,
                (Measurement::Range(range), 1) => range.variance_m2 = value,
                (Measurement::Range(range), _) => range.range_m = value,
                (Measurement::Odometry(odometry), 0) => odometry.time_s += value,
                (Measurement::Odometry(odometry), 1) => odometry.orientation.k = value,
                (Measurement::Odometry(odometry), _) => odometry.position_m.x = value,
                (other, _) => *other = Measurement::Altitude(Altitude { time_s: other.time_s(), altitude_m: value }),
            }
        }
        let pipeline = run(measurements);
        let (estimate, status) = (pipeline.estimate(), pipeline.status());
        let pose = estimate.pose.unwrap();
        let beacons = estimate.beacons.iter().map(|beacon| (beacon.position_m, beacon.covariance_m2));
        for (position_m, covariance_m2) in beacons.chain([(pose.position_m, pose.position_covariance_m2)]) {
            prop_assert!(position_m.norm().is_finite() && covariance_m2.symmetric_eigenvalues().min() >= 0.0);
        }
        if status.resets == 0 {
            prop_assert_eq!(status.used.values().chain(status.rejected.values()).sum::<u64>(), 1800);
        }
    }
}

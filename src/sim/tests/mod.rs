mod gnss;
mod imu;
mod real_kit;
mod tdoa;

use nalgebra::{UnitQuaternion, Vector3};

use super::*;
use crate::types::config::Config;
use crate::types::measurement::{Measurement, Odometry, Range};

fn scenario(overrides: &[&str]) -> Scenario {
    Scenario::load("field", overrides).unwrap()
}

fn path(scenario: &Scenario, seed: u64) -> Vec<TruePose> {
    let poses = Simulator::new(scenario, seed).filter_map(|event| match event {
        Event::Truth(pose) => Some(pose),
        _ => None,
    });
    poses.collect()
}

fn readings(overrides: &[&str]) -> impl Iterator<Item = Reading> + use<> {
    Simulator::new(&scenario(overrides), 1).filter_map(|event| match event {
        Event::Reading(reading) => Some(reading),
        _ => None,
    })
}

fn odometry(overrides: &[&str]) -> Vec<(Odometry, Reading)> {
    let all = readings(overrides).filter_map(|reading| match reading.measurement {
        Measurement::Odometry(odometry) => Some((odometry, reading)),
        _ => None,
    });
    all.collect()
}

struct Ranged {
    range: Range,
    distance_m: f64,
    error_m: f64,
    faulty: bool,
}

fn ranges(overrides: &[&str]) -> Vec<Ranged> {
    let scenario = scenario(overrides);
    let mut simulator = Simulator::new(&scenario, 1);
    let mut all = Vec::new();
    while let Some(event) = simulator.next() {
        if let Event::Reading(Reading { measurement: Measurement::Range(range), truth, faulty }) =
            event
        {
            let place = |id| match simulator.nodes().iter().find(|node| node.id == id) {
                Some(node) => node.position_m,
                None => {
                    let arm_m = scenario.layout.tags_m.get(&id).copied().unwrap_or_default();
                    truth.position_m + truth.orientation * arm_m
                }
            };
            let distance_m = (place(range.from.clone()) - place(range.to.clone())).norm();
            all.push(Ranged { error_m: range.range_m - distance_m, range, distance_m, faulty });
        }
    }
    all
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let values: Vec<f64> = values.collect();
    values.iter().sum::<f64>() / values.len() as f64
}

fn rms(values: impl Iterator<Item = f64>) -> f64 {
    mean(values.map(|value| value * value)).sqrt()
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value} is not {expected} ± {tolerance}");
}

#[test]
fn the_field_is_the_default_and_each_config_file_matches_its_scenario() {
    assert_eq!(scenario(&[]), Scenario::default());
    let awkward = ["tags.left wing=[0.2, 0, 1e-7]", "range.scale=1.05", "parameters.frequency=10"];
    for name in ["field", "testbed", "no_anchors", "real_kit"] {
        let scenario = Scenario::load(name, &awkward).unwrap().drawn(1);
        assert_eq!(Config::from_yaml(&scenario.config_yaml()), scenario.config());
    }
}

#[test]
fn a_seed_gives_one_flight_in_time_order() {
    let fly = |seed| Simulator::new(&scenario(&["duration=20"]), seed).collect::<Vec<_>>();
    assert_eq!(fly(1), fly(1));
    assert_ne!(fly(1), fly(2));
    let all: Vec<Reading> = readings(&["duration=20"]).collect();
    assert!(all.is_sorted_by(|a, b| a.measurement.time_order(&b.measurement).is_le()));
}

#[test]
fn a_sensor_or_a_fault_leaves_the_other_ranges_as_they_were() {
    let sound = ranges(&["duration=30"]);
    let changed = ranges(&["duration=30", "odometry.enabled=false", "range.outliers=0.2"]);
    assert_eq!(sound.len(), changed.len());
    assert!(sound.iter().zip(&changed).all(|(a, b)| b.faulty || a.range == b.range));
}

#[test]
fn the_vehicle_covers_the_volume_at_cruising_speed_and_tilts_to_do_so() {
    for seed in 0..5 {
        let path = path(&scenario(&[]), seed);
        assert_near(mean(path.iter().map(|pose| pose.velocity_m_s.norm())), 1.9, 0.15);
        let corner = |pick: fn(&Vector3<f64>, &Vector3<f64>) -> Vector3<f64>| {
            path.iter().fold(path[0].position_m, |corner, pose| pick(&corner, &pose.position_m))
        };
        let (low, high) = (corner(|a, b| a.inf(b)), corner(|a, b| a.sup(b)));
        assert!(low > Vector3::new(-15.5, -15.5, 0.0) && high < Vector3::new(15.5, 15.5, 10.5));
        assert!(high - low > Vector3::new(22.0, 22.0, 7.0));
        let tilts = path.iter().map(|pose| (pose.orientation * Vector3::z()).z.acos().to_degrees());
        assert_near(tilts.fold(0.0, f64::max), 17.0, 10.0);
    }
}

#[test]
fn the_controller_holds_at_the_limits_of_speed_and_acceleration() {
    let path =
        path(&scenario(&["flight.speed=8", "flight.acceleration=5", "flight.yaw_rate=9"]), 1);
    assert!(path.iter().all(|pose| pose.position_m.amax() < 22.0));
}

#[test]
fn the_testbed_is_flown_between_its_heights() {
    let testbed = Scenario::load("testbed", &["duration=300"]).unwrap();
    assert!(path(&testbed, 3).iter().all(|pose| (1.45..3.05).contains(&pose.position_m.z)));
    assert_eq!(testbed.config().unwrap().site.known_distances_m.len(), 3);
}

#[test]
fn patterns_hover_and_waypoints_are_kept() {
    let level = path(&scenario(&["flight.pattern=level", "flight.hover=20"]), 1);
    assert!(level.iter().all(|pose| pose.position_m.z == 5.25));
    assert!(level[..400].iter().all(|pose| pose.position_m.xy().norm() < 1e-9));
    let straight = path(&scenario(&["flight.pattern=straight"]), 1);
    assert!(straight.iter().all(|pose| pose.position_m.y == 0.0));
    assert!(rms(straight.iter().map(|pose| pose.position_m.x)) > 3.0);
    let listed = path(&scenario(&["flight.waypoints=[[9, 0, 3], [0, 9, 6]]", "duration=20"]), 1);
    for waypoint_m in [Vector3::new(9.0, 0.0, 3.0), Vector3::new(0.0, 9.0, 6.0)] {
        assert!(listed.iter().any(|pose| (pose.position_m - waypoint_m).norm() < 0.6));
    }
}

#[test]
fn a_planar_world_has_no_height_and_no_tilt() {
    for reading in readings(&["dimensions=2", "duration=20"]) {
        assert_eq!((reading.truth.position_m.z, reading.truth.orientation.i), (0.0, 0.0));
        assert!(!matches!(reading.measurement, Measurement::Altitude(_)));
    }
}

#[test]
fn the_channel_is_shared_between_the_vehicle_and_the_pairs() {
    for (beacons, pair_rate_hz) in [("beacons.count=10", 8.5), ("beacons.count=50", 21.0)] {
        let all = ranges(&[beacons, "range.dropouts=0"]);
        assert_eq!(all.len(), 70 * 300);
        let between: Vec<_> = all.iter().filter(|one| &*one.range.from != "robot").collect();
        assert_near(between.len() as f64 / 300.0, pair_rate_hz, 0.1);
        let ends = |one: &Ranged| (one.range.from.clone(), one.range.to.clone());
        let one_pair: Vec<_> = between.iter().filter(|one| ends(one) == ends(between[0])).collect();
        assert!(one_pair.windows(2).all(|two| two[1].range.time_s - two[0].range.time_s > 10.0));
    }
}

#[test]
fn ranges_have_their_noise_dropouts_reach_and_outliers() {
    let all = ranges(&["range.outliers=0.05", "range.max=25", "range.dropouts=0.1"]);
    assert_near(all.len() as f64 / 21_000.0, 0.9, 0.01);
    assert!(all.iter().all(|one| one.distance_m <= 25.0));
    assert_near(rms(all.iter().filter(|one| !one.faulty).map(|one| one.error_m)), 0.5, 0.01);
    let share = |from_m: f64, to_m: f64| {
        let within = all.iter().filter(|one| (from_m..to_m).contains(&one.distance_m));
        mean(within.map(|one| f64::from(one.faulty)))
    };
    assert_near(share(0.0, 25.0), 0.05, 0.006);
    assert_near(share(18.0, 24.0) / share(4.0, 10.0), 2.8, 0.8);
}

#[test]
fn ranges_follow_lever_arms_scale_and_offsets() {
    let exact =
        ["range={sigma: 0, outliers: 0}", "tags={a: [1, 0, 0], b: [0, 1, 1]}", "duration=30"];
    let all = ranges(&[&exact[..], &["range.scale=1.1", "range.offset=0.3"]].concat());
    assert!(all.iter().all(|one| (one.error_m - 0.1 * one.distance_m - 0.3).abs() < 1e-9));
    assert!(["a", "b"].iter().all(|tag| all.iter().any(|one| &*one.range.from == *tag)));

    let all = ranges(&[&exact[..], &["range.node_offset_sigma=0.2"]].concat());
    let offset_m =
        |id| all.iter().find(|one| &*one.range.from == "a" && one.range.to == id).unwrap().error_m;
    let pair = all.iter().find(|one| one.range.from.starts_with('B')).unwrap();
    let both_m = offset_m(pair.range.from.clone()) + offset_m(pair.range.to.clone());
    assert!(both_m != 0.0 && (pair.error_m - both_m).abs() < 1e-9);
}

#[test]
fn correlated_error_has_its_size_and_its_time() {
    let model =
        "range={sigma: 0, outliers: 0, dropouts: 0, inter_node_rate: 0, correlated_sigma: 0.3}";
    let errors_m: Vec<f64> = ranges(&[model]).iter().map(|one| one.error_m).collect();
    assert_near(rms(errors_m.iter().copied()), 0.3, 0.02);
    // The same link comes round again 140 slots, or one correlation time, later.
    let covariance_m2 = mean(errors_m.iter().zip(&errors_m[140..]).map(|(a, b)| a * b));
    assert_near(covariance_m2 / 0.09, (-1.0_f64).exp(), 0.07);
}

#[test]
fn range_faults_strike_when_and_where_they_are_told() {
    let all = ranges(&[
        "range={sigma: 0, outliers: 0}",
        "faults={bad_first_ranges: 2, blackout: [20, 30], nlos: {during: [40, 50], node: A2}}",
        "faults.moved_beacon.time=55",
        "duration=60",
    ]);
    let to_b3 = all.iter().filter(|one| &*one.range.from == "robot" && &*one.range.to == "B3");
    assert_eq!(
        to_b3.take(3).map(|one| one.error_m >= 2.0).collect::<Vec<_>>(),
        [true, true, false]
    );
    for Ranged { range, error_m, faulty, .. } in all.iter().filter(|one| one.range.time_s > 2.0) {
        assert!(!(20.0..30.0).contains(&range.time_s));
        let blocked =
            (40.0..50.0).contains(&range.time_s) && [&*range.from, &*range.to].contains(&"A2");
        assert_eq!(*faulty, blocked);
        assert_near(*error_m, if blocked { 3.0 } else { 0.0 }, 1e-9);
    }
    let mut simulator = Simulator::new(&scenario(&["faults.moved_beacon.time=5"]), 1);
    let before_m = simulator.nodes()[4].position_m;
    assert!(simulator.any(|event| event == Event::Moved(4)));
    assert_near((simulator.nodes()[4].position_m - before_m).norm(), 5.0, 1e-9);
}

#[test]
fn odometry_drifts_as_its_parameters_say() {
    let all = odometry(&["odometry.yaw_rate_bias=0.005", "start.yaw=1"]);
    let frame = |(odometry, reading): &(Odometry, Reading)| {
        UnitQuaternion::new_normalize(odometry.orientation) * reading.truth.orientation.inverse()
    };
    assert_near(frame(&all[0]).scaled_axis().z, -1.0, 0.01);
    assert!(all.iter().all(|one| frame(one).scaled_axis().xy().norm() < 1e-9), "tilt is true");
    let slips_m = all.windows(2).map(|two| {
        let moved_m = frame(&two[0]) * (two[1].1.truth.position_m - two[0].1.truth.position_m);
        (two[1].0.position_m - two[0].0.position_m - moved_m).norm()
    });
    assert_near(rms(slips_m) * (30.0_f64 / 3.0).sqrt(), 0.05, 0.001);
    let turns = all.windows(2).map(|two| (frame(&two[1]) / frame(&two[0])).scaled_axis().z);
    assert_near(mean(turns.clone()) * 30.0, 0.005, 0.001);
    assert_near(rms(turns.map(|turn| turn - 0.005 / 30.0)) * 30.0_f64.sqrt(), 0.005, 0.0002);
}

#[test]
fn odometry_stops_jumps_and_restarts() {
    let all = odometry(&[
        "faults={odometry_stop: [5, 8], odometry_jump: {time: 10}, odometry_restart: 15}",
    ]);
    assert!(all.iter().all(|(odometry, _)| !(5.0..8.0).contains(&odometry.time_s)));
    let faulty: Vec<_> = all.windows(2).filter(|two| two[1].1.faulty).collect();
    assert_eq!(faulty.iter().map(|two| two[1].0.time_s).collect::<Vec<_>>(), [10.0, 15.0]);
    assert!((faulty[0][1].0.position_m - faulty[0][0].0.position_m).norm() > 5.0);
    assert_eq!(faulty[1][1].0.position_m, Vector3::zeros());
}

#[test]
fn the_altimeter_is_white_noise_on_a_walking_bias() {
    let steps_m = |model| {
        let biases_m = readings(&[model]).filter_map(|reading| match reading.measurement {
            Measurement::Altitude(altitude) => {
                Some(altitude.altitude_m - reading.truth.position_m.z)
            }
            _ => None,
        });
        let biases_m: Vec<f64> = biases_m.collect();
        assert_near(biases_m[0], 35.0, 0.1);
        rms(biases_m.windows(2).map(|two| two[1] - two[0]))
    };
    assert_near(steps_m("altimeter.drift=0") / 2.0_f64.sqrt(), 0.02, 0.001);
    assert_near(steps_m("altimeter.sigma=0") * 20.0_f64.sqrt(), 0.01, 0.0005);
}

#[test]
fn the_config_may_give_a_wrong_start_or_none() {
    let start = |fault| scenario(&[fault]).config().unwrap().site.start_position_m;
    assert_eq!(start("faults.start.unknown=true"), None);
    assert_eq!(start("faults.start.position_error=[5, 0, 0]"), Some(Vector3::new(5.0, 0.0, 0.5)));
}

#[test]
fn bad_settings_are_refused_by_name() {
    for (assignment, message) in [
        ("range.sigam=1", "nearest known one is `range.sigma`"),
        ("beacons.cuont=3", "nearest known one is `beacons.count`"),
        ("beacons=3", "nearest known one is `beacons.count`"),
        ("method=mixture", "nearest known one is `parameters.method`"),
        ("parameters.frequncy=3", "nearest known one is `frequency`"),
        ("duration", "expected KEY=VALUE"),
        ("duration=-1", "`duration`: must be above zero"),
        ("duration=.nan", "`duration`"),
        ("range.outliers=5", "share from 0 to 1"),
        ("range.latency=-0.1", "must not be negative"),
        ("range.latency=11", "the limit is 10"),
        ("kit=real", "one of fixed, random"),
        ("beacons.count=5000", "has 5004"),
        ("beacons.A1=[0, 0, 0]", "two radios have the id `A1`"),
        ("flight.min_height=11", "`flight.min_height`: 11 is above"),
        ("faults.blackout=[9, 1]", "rising order"),
        ("faults.nlos={during: [1, 2], node: B99}", "`B99`"),
        ("bars=[[B1, B2]]", "`B1` is not listed"),
    ] {
        let error = format!("{:#}", Scenario::load("field", &[assignment]).unwrap_err());
        assert!(error.contains(message), "{assignment}: {error}");
    }
    assert!(Scenario::load("feild", &[""; 0]).unwrap_err().to_string().contains("field, testbed"));
}

#[test]
fn the_manual_lists_every_key() {
    let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/simulator.md");
    let manual = std::fs::read_to_string(manual).unwrap();
    for key in Scenario::keys() {
        assert!(manual.contains(&format!("`{key}`")), "{key}");
    }
}

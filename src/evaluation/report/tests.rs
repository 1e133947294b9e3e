use nalgebra::{Isometry3, Matrix3, Point3, Vector3};

use super::*;
use crate::io::log::{TruePose, Truth};
use crate::sim::Scenario;
use crate::types::config::Config;
use crate::types::estimate::{Beacon, BeaconState, Estimate, Pose};

fn helix_m(time_s: f64) -> Vector3<f64> {
    Vector3::new(5.0 * (0.1 * time_s).cos(), 5.0 * (0.1 * time_s).sin(), 0.01 * time_s)
}

fn helix_truth() -> Truth {
    let pose = |time_s| TruePose { time_s, position_m: helix_m(time_s), orientation: None };
    let beacons = [("a", [0.0, 0.0, 0.0]), ("b", [9.0, 0.0, 2.0]), ("lost", [1.0, 1.0, 1.0])];
    Truth {
        path: (0..=100).map(|second| pose(f64::from(second))).collect(),
        beacons: beacons.into_iter().map(|(id, at_m)| (id.into(), at_m.into())).collect(),
    }
}

fn pose_at(time_s: f64, position_m: Vector3<f64>) -> Pose {
    let position_covariance_m2 = Matrix3::identity() * 0.25;
    Pose { time_s, position_m, position_covariance_m2, ..Pose::default() }
}

fn beacon(id: &str, state: BeaconState, position_m: Vector3<f64>) -> Beacon {
    Beacon::at(id.into(), state, position_m, Matrix3::from_diagonal(&[0.01, 0.04, 1.0].into()))
}

/// Four verified beacons and the helix, all moved by `moved`.
fn moved_site(moved: impl Fn(Vector3<f64>) -> Vector3<f64>) -> (Truth, Vec<Pose>, Vec<Beacon>) {
    let mut truth = helix_truth();
    truth.beacons.insert("c".into(), Vector3::new(-3.0, 7.0, 4.0));
    let poses = truth.path.iter().map(|it| pose_at(it.time_s, moved(it.position_m))).collect();
    let map =
        truth.beacons.iter().map(|(id, at_m)| beacon(id, BeaconState::Verified, moved(*at_m)));
    let map = map.collect();
    (truth, poses, map)
}

#[test]
fn a_map_is_laid_on_the_truth_only_as_far_as_its_frame_is_free() {
    let freedoms = [Freedom::None, Freedom::Level, Freedom::LevelOrMirrored, Freedom::Any];
    // With each, the first of the freedoms that undoes it.
    for (tilt_rad, y_sign, needed) in [(0.0, 1.0, 1), (0.0, -1.0, 2), (0.7, -1.0, 3)] {
        let frame = Isometry3::new(Vector3::new(50.0, 4.0, 3.0), Vector3::new(tilt_rad, 0.0, 2.5));
        let (mut truth, mut poses, mut map) =
            moved_site(|at_m| (frame * Point3::new(at_m.x, y_sign * at_m.y, at_m.z)).coords);
        // Neither the first minute nor an ambiguous beacon may move the result.
        poses[..60].iter_mut().for_each(|pose| pose.position_m.x += 30.0);
        poses[60..].iter_mut().for_each(|pose| pose.position_m.x += 0.2);
        truth.beacons.insert("wild".into(), Vector3::zeros());
        map.push(beacon("wild", BeaconState::Ambiguous, Vector3::repeat(90.0)));
        let score = Score::of(&poses, &map, &truth, false);
        for (index, freedom) in freedoms.into_iter().enumerate() {
            let laid = score.unlaid.laid(freedom);
            let fits = laid.beacons[..4].iter().all(|it| it.error_m < 1e-6 && it.nees < 1e-6);
            let follows = (laid.settled_path_rmse_m.unwrap() - 0.2).abs() < 1e-6;
            assert_eq!([fits, follows], [index >= needed; 2], "{freedom:?}, {needed}");
        }
    }
}

#[test]
fn the_time_to_the_first_map_counts_from_take_off() {
    let (mut truth, poses, map) = moved_site(|at_m| at_m);
    truth.path[..10].iter_mut().for_each(|pose| pose.position_m = Vector3::zeros());
    let config = Config::default();
    let mut recorder = Recorder::new(&config, &truth);
    for pose in &poses[..40] {
        recorder.pose(pose);
        let beacons = map[..if pose.time_s < 25.0 { 2 } else { 3 }].to_vec();
        recorder.map(|| Estimate { beacons, ..Estimate::default() });
    }
    assert_eq!(recorder.finish(Estimate::default()).score.time_to_first_map_s, Some(15.0));
}

#[test]
fn alignment_undoes_a_yaw_and_a_shift_even_in_utm_coordinates() {
    let truth = helix_truth();
    let frame = Isometry3::new(Vector3::new(5e5, 4e6, 30.0), Vector3::z() * 2.5);
    let moved = |point_m: Vector3<f64>| (frame * Point3::from(point_m)).coords;
    let poses: Vec<Pose> =
        truth.path.iter().map(|it| pose_at(it.time_s, moved(it.position_m))).collect();
    let map = [
        beacon("a", BeaconState::Anchor, Vector3::zeros()),
        beacon("b", BeaconState::Verified, moved(truth.beacons["b"]) + Vector3::new(0.3, 0.0, 4.0)),
        beacon("unsurveyed", BeaconState::Ambiguous, Vector3::zeros()),
    ];
    let score = Score::of(&poses, &map, &truth, false);
    let path = score.path.unwrap();
    assert!(path.rmse_m > 1e6 && path.aligned_rmse_m < 1e-4 && path.coverage == 0.99, "{path:?}");
    assert_eq!((score.missing, score.beacons.len()), (vec!["lost".into()], 1));
    assert!((score.aligned_map_rmse_xy_m.unwrap() - 0.3).abs() < 1e-6);
    assert!((score.beacons[0].aligned_sigmas.unwrap() - 5.0).abs() < 1e-6);
}

#[test]
fn poses_in_a_hole_of_the_truth_are_not_scored() {
    let mut truth = helix_truth();
    truth.path.drain(40..60);
    let offset_m = |time_s| if (40.0..=60.0).contains(&time_s) { 50.0 } else { 1.0 };
    let poses: Vec<Pose> = (0..200)
        .map(f64::from)
        .map(|time_s| pose_at(time_s, helix_m(time_s) + Vector3::x() * offset_m(time_s)))
        .collect();
    let path = Score::of(&poses, &[], &truth, false).path.unwrap();
    assert!((path.rmse_m - 1.0).abs() < 1e-9 && (path.nees - 4.0).abs() < 1e-3, "{path:?}");
    assert!(Score::of(&poses, &[], &Truth::default(), false).is_empty());
}

#[test]
fn a_planar_beacon_is_judged_in_the_plane() {
    let covariance_m2 = Matrix3::from_diagonal(&[0.25, 0.25, 0.0].into());
    let map =
        [Beacon::at("b".into(), BeaconState::Verified, Vector3::new(8.0, 0.0, 0.0), covariance_m2)];
    assert!((Score::of(&[], &map, &helix_truth(), true).beacons[0].nees - 4.0).abs() < 1e-9);
}

#[test]
fn the_recorder_times_the_lasting_verification_and_forgets_an_earlier_pass() {
    let (config, truth) = (Config::default(), helix_truth());
    let mut recorder = Recorder::new(&config, &truth);
    let map_at = |time_s: f64| {
        let verified = (12.0..14.0).contains(&time_s) || time_s >= 20.0;
        let state = if verified { BeaconState::Verified } else { BeaconState::Ambiguous };
        let beacons = (time_s >= 5.0).then(|| beacon("b", state, Vector3::zeros()));
        Estimate { beacons: beacons.into_iter().collect(), ..Estimate::default() }
    };
    // An earlier pass of a looping bag, which must leave no trace.
    recorder.pose(&pose_at(50.0, Vector3::repeat(1e3)));
    for time_s in (0..2000).map(|step| f64::from(step) * 0.05) {
        recorder.pose(&pose_at(time_s, helix_m(time_s)));
        recorder.map(|| map_at(time_s));
    }
    let record = recorder.finish(map_at(100.0));
    assert!(record.score.path.unwrap().rmse_m < 0.01);
    assert!((record.score.beacons[0].time_to_verified_s.unwrap() - 15.0).abs() <= 1.0);
    assert_eq!((record.track.poses, record.histories["b"].sightings.len()), (2000, 4));
}

/// The limit's mean beacon NEES, pose NEES and map error over some short flights.
fn limit_figures(name: &str, overrides: &[&str]) -> [f64; 3] {
    let scenario = Scenario::load(name, &[overrides, &["duration=60"]].concat()).unwrap();
    let scores: Vec<Score> =
        (0..30).map(|seed| limit(&scenario, seed, &scenario.truth(seed)).unwrap()).collect();
    let beacons = || scores.iter().flat_map(|score| &score.beacons);
    [
        mean(beacons().map(|beacon| beacon.nees)),
        mean(scores.iter().map(|score| score.path.unwrap().nees)),
        mean(beacons().map(|beacon| beacon.error_m)),
    ]
    .map(Option::unwrap)
}

#[test]
fn the_limit_is_consistent_whatever_the_sensors_and_faults() {
    let cases: [(&str, &[&str], f64); 9] = [
        ("field", &["range.outliers=0.05", "faults.bad_first_ranges=1"], 3.0),
        ("field", &["odometry.enabled=false"], 3.0),
        ("field", &["dimensions=2"], 2.0),
        ("no_anchors", &["odometry.yaw_rate_bias=0.005", "start.yaw=3"], 3.0),
        ("field", &["range.scale=1.07", "tags={a: [1, 0, 0], b: [-1, 0, 0.5]}"], 3.0),
        ("field", &["range={offset: 0.3, node_offset_sigma: 0.2}"], 3.0),
        ("field", &["range={sigma: 0.1, correlated_sigma: 0.3}"], 3.0),
        (
            "field",
            &["faults={odometry_stop: [10, 20], odometry_restart: 30, blackout: [40, 50]}"],
            3.0,
        ),
        ("field", &["faults={moved_beacon: {time: 30}, start: {unknown: true}}"], 3.0),
    ];
    for (name, overrides, expected) in cases {
        let [beacon_nees, pose_nees, _] = limit_figures(name, overrides);
        println!("{name} {overrides:?}: beacons {beacon_nees:.2}, pose {pose_nees:.2}");
        assert!((0.75..1.25).contains(&(beacon_nees / expected)), "{overrides:?}: {beacon_nees}");
        assert!((0.75..1.25).contains(&(pose_nees / expected)), "{overrides:?}: {pose_nees}");
    }
}

#[test]
fn the_limit_gains_from_each_source_of_information() {
    let error_m = |name, overrides: &[&str]| limit_figures(name, overrides)[2];
    let known_path = error_m("field", &["odometry={position_sigma: 0, yaw_sigma: 0}"]);
    let field = error_m("field", &[]);
    assert!(known_path < field && field < error_m("field", &["odometry.enabled=false"]));
    assert!(field < error_m("no_anchors", &[]));
    assert!(error_m("testbed", &[]) < error_m("testbed", &["bars=[]"]));
}

/// The limit's scores on flights of 20 s among a few beacons.
fn short_limits(overrides: &[&str], seeds: u64) -> Vec<Score> {
    let short = ["duration=20", "beacons.count=3", "altimeter.rate=2"];
    let scenario = Scenario::load("field", &[&short, overrides].concat()).unwrap();
    (0..seeds).map(|seed| limit(&scenario, seed, &scenario.truth(seed)).unwrap()).collect()
}

#[test]
fn the_limit_is_consistent_on_differences_that_share_their_errors() {
    let errors = "range={sigma: 0.1, node_offset_sigma: 0.1, correlated_sigma: 0.1, bursts: 0.1}";
    for kind in ["tdoa.pairing=ring", "tdoa.pairing=reference", "range.enabled=true"] {
        let scores = short_limits(
            &["tdoa={enabled: true, rate: 50}", "range.enabled=false", errors, kind],
            20,
        );
        let nees = mean(scores.iter().map(|score| score.path.unwrap().nees)).unwrap();
        assert!((2.3..3.7).contains(&nees), "{kind}: {nees}");
    }
}

#[test]
fn the_limit_is_consistent_on_the_earth_and_gains_from_rtk() {
    let site = ["range.rate=10", "gnss={enabled: true, latency: 0.1, position: [0.3, 0, 0.2]}"];
    let [plain, rtk] = ["faults.gnss_jump.during=[5, 9]", "gnss={wander: 0.01, sigma: 0.02}"]
        .map(|receiver| short_limits(&[site[0], site[1], receiver], 30));
    for scores in [&plain, &rtk] {
        let nees = mean(scores.iter().map(|score| score.on_earth.unwrap().nees)).unwrap();
        assert!((2.0..4.0).contains(&nees), "{nees}");
    }
    let path_m = |scores: &[Score]| mean(scores.iter().map(|it| it.path.unwrap().rmse_m)).unwrap();
    assert!(path_m(&rtk) < 0.7 * path_m(&plain), "{} {}", path_m(&rtk), path_m(&plain));
}

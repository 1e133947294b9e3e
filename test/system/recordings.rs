//! Real recordings, each with a tuned `config.yaml` and a bare `site.yaml`. They are not part of the project.

use std::path::Path;
use std::process::Command;

use nalgebra::{Rotation3, Vector3};
use serde_json::Value;
use tempfile::TempDir;

/// A copy of a recording.
fn recording(name: &str) -> TempDir {
    let log = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/datasets").join(name);
    assert!(log.is_dir(), "{} is absent", log.display());
    // Where no beacon was surveyed, places that were fitted to the true path stand in.
    let copy = tempfile::tempdir().unwrap();
    for file in log.read_dir().unwrap().map(Result::unwrap) {
        let name = file.file_name().to_string_lossy().replace("fitted_", "truth_");
        std::fs::write(copy.path().join(name), std::fs::read(file.path()).unwrap()).unwrap();
    }
    copy
}

/// The summary of a replay.
fn run(log: &Path, flags: &[&str], out: &Path) -> Value {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ro_slam"));
    let output = command.arg("replay").arg(log).args(flags).arg("--out").arg(out).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&std::fs::read(out.join("summary.json")).unwrap()).unwrap()
}

fn summary(name: &str, flags: &[&str]) -> Value {
    run(recording(name).path(), flags, tempfile::tempdir().unwrap().path())
}

/// The errors of the default method and of its smoother, neither confidently wrong.
fn replay(name: &str) -> [Value; 2] {
    let summary = summary(name, &["--smooth"]);
    let errors = [&summary["errors"], &summary["smoothed"]["errors"]].map(Value::clone);
    for errors in &errors {
        assert!(errors["coverage"].as_f64().unwrap() > 0.9);
        for beacon in
            errors["beacons"].as_array().unwrap().iter().filter(|it| it["state"] == "verified")
        {
            assert!(
                beacon["sigmas_aligned"].as_f64().unwrap() < 5.0,
                "confidently wrong: {beacon}"
            );
        }
    }
    errors
}

fn assert_within(errors: &Value, key: &str, bound_m: f64) {
    let error_m = errors[key].as_f64().unwrap();
    assert!(error_m <= bound_m, "{key} is {error_m}, above {bound_m}");
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn plaza1() {
    let [causal, smoothed] = replay("plaza1");
    assert_within(&causal, "path_rmse_aligned", 0.35);
    assert_within(&smoothed, "path_rmse_aligned", 0.21);
    assert_within(&causal, "map_rmse_aligned_xy", 0.19);
    assert_within(&smoothed, "map_rmse_aligned_xy", 0.18);
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn mrpt_uwb_2007() {
    let [causal, smoothed] = replay("mrpt_uwb_2007");
    assert_within(&causal, "path_rmse_aligned", 0.15);
    assert_within(&causal, "map_rmse_aligned_xy", 0.135);
    assert_within(&smoothed, "map_rmse_aligned_xy", 0.13);
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn crazyflie_sine_xyz() {
    let [causal, smoothed] = replay("crazyflie_sine_xyz");
    assert_within(&causal, "path_rmse_aligned", 0.15);
    assert_within(&smoothed, "path_rmse_aligned", 0.09);
    assert_within(&causal, "map_rmse_aligned", 0.55);
    assert_within(&smoothed, "map_rmse_aligned", 0.55);
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn crazyflie_circle_xy() {
    let [causal, _] = replay("crazyflie_circle_xy");
    assert_within(&causal, "path_rmse_aligned", 0.12);
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn ntuviral_eee_01() {
    let [causal, _] = replay("ntuviral_eee_01");
    assert_within(&causal, "path_rmse_aligned", 0.19);
    assert_within(&causal, "map_rmse_aligned", 0.33);
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn anchors_alone_localise() {
    for (name, bound_m) in [("ntu_vicon", 0.19), ("isas_walk1", 0.19), ("aau_loiter", 1.0)] {
        let [causal, _] = replay(name);
        assert_within(&causal, "path_rmse", bound_m);
    }
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn smoothing_holds_a_path_that_crosses_the_anchors_plane() {
    let [causal, smoothed] = replay("aau_loiter");
    assert_within(&smoothed, "path_rmse", causal["path_rmse"].as_f64().unwrap());
}

/// Few nodes, slow or blocked ones, and a range scale: coasting alone does not find the way in these.
#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn a_recording_relocalises_in_its_own_map() {
    for (name, bound_m) in [("mrpt_uwb_2007", 0.3), ("plaza1", 0.5)] {
        let log = recording(name);
        let survey = tempfile::tempdir().unwrap();
        run(log.path(), &[], survey.path());
        let config = std::fs::read_to_string(log.path().join("config.yaml")).unwrap();
        let is_start = |line: &&str| {
            ["start:", "position:", "yaw:"].iter().any(|key| line.trim().starts_with(key))
        };
        let config: Vec<&str> = config.lines().filter(|line| !is_start(line)).collect();
        std::fs::write(log.path().join("config.yaml"), config.join("\n")).unwrap();

        let load = format!("--set=map.load={}", survey.path().join("map.yaml").display());
        let summary = run(log.path(), &[&load, "--smooth"], tempfile::tempdir().unwrap().path());
        assert_within(&summary["smoothed"]["errors"], "path_rmse_aligned", bound_m);
        assert!(summary["smoothed"]["errors"]["coverage"].as_f64().unwrap() > 0.8);
        assert_within(&summary["errors"], "map_rmse_aligned_xy", bound_m);
    }
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn uncalibrated_plaza1_says_what_to_set_and_is_not_confidently_wrong() {
    let summary = summary("plaza1", &["--set=range.calibrate=none"]);
    assert!(summary["advice"].to_string().contains("`range.calibrate` to `auto`"));
    let beacons = summary["errors"]["beacons"].as_array().unwrap();
    assert!(beacons.iter().all(|beacon| beacon["sigmas_aligned"].as_f64().unwrap() < 5.0));
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn the_papers_methods_map_uncalibrated_plaza1() {
    for (method, bound_m) in [("--set=method=composite", 3.0), ("--set=method=rbpf", 3.54)] {
        let summary = summary("plaza1", &[method, "--set=range.calibrate=none"]);
        assert_within(&summary["errors"], "map_rmse_aligned_xy", bound_m);
    }
}

fn untuned(name: &str, flags: &[&str], out: &Path) -> Value {
    let log = recording(name);
    let site = format!("--config={}", log.path().join("site.yaml").display());
    run(log.path(), &[&[site.as_str()], flags].concat(), out)
}

/// The path's and the map's error of a tuned iSAM2, and whether the site is planar.
const PEER_M: [(&str, [f64; 2], bool); 11] = [
    ("plaza1", [0.28, 0.09], true),
    ("plaza2", [0.41, 0.27], true),
    ("mrpt_uwb_2007", [0.15, 0.13], true),
    ("crazyflie_sine_xyz", [0.19, 0.54], false),
    ("crazyflie_sine_xyz_fast", [0.11, 2.09], false),
    ("ntuviral_eee_01", [0.18, 0.32], false),
    ("viral_eee_02", [0.17, 0.33], false),
    ("viral_sbs_01", [0.06, 0.23], false),
    ("viral_spms_02", [0.27, 0.41], false),
    ("goats_14", [4.06, 2.76], true),
    ("mrclam3b_C", [0.52, 0.83], true),
];

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn told_only_the_site_it_keeps_up_with_a_tuned_peer() {
    let mut mean_logs = [0.0; 2];
    for (name, peer_m, is_planar) in PEER_M {
        let summary = untuned(name, &[], tempfile::tempdir().unwrap().path());
        let errors = &summary["errors"];
        let map_key = if is_planar { "map_rmse_aligned_xy" } else { "map_rmse_aligned" };
        for (index, key) in ["path_rmse_aligned", map_key].into_iter().enumerate() {
            let ratio = errors[key].as_f64().unwrap() / peer_m[index];
            assert!(ratio < 2.5, "{name}: {key} is {ratio} times the peer's");
            mean_logs[index] += ratio.ln() / PEER_M.len() as f64;
        }
        for beacon in errors["beacons"].as_array().unwrap() {
            let [sigmas, error_m] =
                ["sigmas_aligned", "error_aligned"].map(|key| beacon[key].as_f64().unwrap());
            assert!(
                beacon["state"] != "verified" || sigmas < 5.0 || error_m < 0.5,
                "{name}: {beacon}"
            );
        }
        assert!(summary["events"].get("beacon_moved").is_none(), "{name}");
        assert!(!summary["advice"].to_string().contains("range.calibrate"), "{name}");
    }
    assert!(mean_logs.iter().all(|mean| mean.exp() <= 1.25), "{:?}", mean_logs.map(f64::exp));
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn a_yaw_rate_bias_does_not_turn_the_frame_of_plaza2() {
    let errors = &summary("plaza2", &["--set=odometry.yaw_rate_bias_sigma=0.01"])["errors"];
    assert_within(errors, "path_rmse_aligned", 0.45);
    assert_within(errors, "map_rmse_aligned_xy", 0.2);
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn odometry_bridges_the_gaps_in_goats_14() {
    assert_within(&summary("goats_14", &[])["errors"], "path_rmse_aligned", 4.5);
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn another_flights_map_keeps_its_frame() {
    let [first, second] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    untuned("ntuviral_eee_01", &[], first.path());
    let load = format!("--set=map.load={}", first.path().join("map.yaml").display());
    let summary = untuned("viral_eee_02", &[&load], second.path());
    assert_within(&summary["errors"], "path_rmse_aligned", 0.4);
    let [before, after] = [first, second].map(|out| {
        let table = std::fs::read_to_string(out.path().join("beacons.csv")).unwrap();
        let cells = table.lines().skip(1).flat_map(|line| line.split(',').skip(1).take(3));
        cells.map(|cell| cell.parse().unwrap()).collect::<Vec<f64>>()
    });
    assert_eq!((before.len(), after.len()), (9, 9));
    assert!(before.iter().zip(&after).all(|(old_m, new_m)| (old_m - new_m).abs() < 0.5));
}

#[test]
#[cfg_attr(not(has_recordings), ignore = "../shared/datasets is absent")]
fn two_flights_over_three_beacons_merge() {
    let [first, second, both] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    untuned("ntuviral_eee_01", &[], first.path());
    untuned("viral_eee_02", &[], second.path());
    let mut merge = Command::new(env!("CARGO_BIN_EXE_ro_slam"));
    merge.arg("merge").args([first.path(), second.path()]).arg("--out").arg(both.path());
    let output = merge.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains("3 verified and 0 ambiguous beacons, from 2 flights"), "{output:?}");
    for name in ["ntuviral_eee_01", "viral_eee_02"] {
        let truth_m = centred_places_m(&recording(name).path().join("truth_beacons.csv"));
        let errors_m = [&first, &second, &both].map(|out| {
            aligned_rmse_m(&centred_places_m(&out.path().join("beacons.csv")), &truth_m)
        });
        assert!(errors_m[2] <= errors_m[0].min(errors_m[1]), "{name}: {errors_m:?}");
    }
}

/// In the order of their ids.
fn centred_places_m(table: &Path) -> Vec<Vector3<f64>> {
    let mut rows: Vec<_> =
        csv::Reader::from_path(table).unwrap().records().map(Result::unwrap).collect();
    rows.sort_by_key(|row| row[0].to_owned());
    let places_m =
        rows.iter().map(|row| Vector3::from_fn(|axis, _| row[1 + axis].parse().unwrap()));
    let centre_m = places_m.clone().sum::<Vector3<f64>>() / rows.len() as f64;
    places_m.map(|it| it - centre_m).collect()
}

fn aligned_rmse_m(map_m: &[Vector3<f64>], truth_m: &[Vector3<f64>]) -> f64 {
    let pairs = || map_m.iter().zip(truth_m);
    let [sine, cosine]: [f64; 2] =
        [pairs().map(|(a, b)| a.cross(b).z).sum(), pairs().map(|(a, b)| a.xy().dot(&b.xy())).sum()];
    let turn = Rotation3::new(Vector3::z() * sine.atan2(cosine));
    (pairs().map(|(a, b)| (turn * a - b).norm_squared()).sum::<f64>() / map_m.len() as f64).sqrt()
}

//! `simulate` and `compare`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::{Command, Output};

fn run(folder: &Path, arguments: &str) -> Output {
    let mut program = Command::new(env!("CARGO_BIN_EXE_ro_slam"));
    program.env_remove("COLUMNS").current_dir(folder).args(arguments.split(' ')).output().unwrap()
}

fn succeed(folder: &Path, arguments: &str) -> String {
    let output = run(folder, arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn rows(file: &Path) -> Vec<BTreeMap<String, String>> {
    csv::Reader::from_path(file).unwrap().deserialize().map(Result::unwrap).collect()
}

#[test]
fn a_seed_gives_the_same_log_and_a_sensor_switched_off_leaves_no_file() {
    let folder = tempfile::tempdir().unwrap();
    let ranges = |arguments: &str| {
        succeed(folder.path(), &format!("simulate --set duration=5 --out log {arguments}"));
        fs::read(folder.path().join("log/ranges.csv")).unwrap()
    };
    let first = ranges("--seed 1");
    assert_ne!(first, ranges("--seed 2"));
    assert!(folder.path().join("log/odometry.csv").exists());
    assert_eq!(first, ranges("--seed 1 --set odometry.enabled=false"));
    assert!(!folder.path().join("log/odometry.csv").exists());
}

#[test]
fn a_simulated_log_scores_as_its_seed_does() {
    ["testbed", "real_kit"].into_iter().for_each(assert_log_scores_as_its_seed);
}

fn assert_log_scores_as_its_seed(scenario: &str) {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    succeed(here, &format!("simulate --scenario {scenario} --seed 4 --set duration=40 --out log"));
    succeed(here, "compare --log log --out recorded");
    succeed(
        here,
        &format!(
            "compare --scenario {scenario} --first-seed 4 --seeds 1 --set duration=40 --out flown"
        ),
    );
    let [recorded, flown] = ["recorded", "flown"].map(|out| rows(&here.join(out).join("runs.csv")));
    assert_eq!((&*recorded[0]["limit_path_rmse_m"], &*flown[0]["seed"]), ("", "4"));
    for key in ["path_rmse_m", "pose_nees", "beacons_over_2m"] {
        let [recorded, flown] =
            [&recorded, &flown].map(|rows| rows[0][key].parse::<f64>().unwrap());
        assert!((recorded - flown).abs() < 1e-6, "{scenario} {key}: {recorded} against {flown}");
    }
}

#[test]
fn a_study_file_gives_a_table_csv_files_and_a_page() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    fs::create_dir(here.join("site")).unwrap();
    fs::write(here.join("site/yard.yaml"), "\u{feff}duration: 10\r\nrange:\r\n").unwrap();
    let study = "seeds: 2\ncases: [{name: '<b>, \"yard\"', scenario: yard.yaml}, {name: other}]";
    fs::write(here.join("site/study.yaml"), study).unwrap();
    let flags =
        "--sweep beacons.count=2,3 --setting default --setting start.position=[0,0,1],frequency=5";
    let table = succeed(here, &format!("compare site/study.yaml --only yard {flags} --out out"));
    assert_eq!(table.lines().count(), 2 + 4, "{table}");

    let summary = rows(&here.join("out/summary.csv"));
    assert_eq!((summary.len(), rows(&here.join("out/runs.csv")).len()), (4, 8));
    assert_eq!(summary[3]["case"], "<b>, \"yard\"");
    assert_eq!(summary[3]["setting"], "start.position=[0, 0, 1] frequency=5");
    assert_eq!((&*summary[0]["beacons"], &*summary[3]["beacons"]), ("4", "6"));
    assert_eq!(summary[0]["limit_map_error_m"], summary[1]["limit_map_error_m"]);
    assert_ne!(summary[0]["path_rmse_m"], summary[1]["path_rmse_m"]);
    let page = fs::read_to_string(here.join("out/report.html")).unwrap();
    assert!(page.contains("Against beacons.count") && page.contains("&lt;b&gt;"));
    assert!(!page.contains("<b>"));
}

#[test]
fn a_mistake_is_named_and_nothing_is_written() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("typo.yaml"), "duration: 5\nrange:\n  sigam: 1\n").unwrap();
    for (arguments, message) in [
        ("simulate --scenario typo.yaml", "typo.yaml: line 3: unknown key `range.sigam`"),
        ("simulate --scenario feild", "field, testbed, no_anchors"),
        ("simulate --set range.rate=0", "`range.rate`: must be above zero"),
        ("simulate --set duration=", "`duration`"),
        ("compare acuracy", "accuracy, recovery, guards"),
        ("compare typo.yaml", "typo.yaml: unknown field `duration`"),
        ("compare --setting guards.verfy=false", "`guards.verify`"),
        ("compare --set guards.verfy=false", "guards.verify`"),
        ("compare --sweep duration", "expected KEY=VALUE,VALUE"),
        ("compare --seeds 0", "seeds: expected 1 to"),
        ("compare accuracy --only nothing", "10 beacons"),
    ] {
        let output = run(folder.path(), &format!("{arguments} --out out"));
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(message), "{arguments}: {error}");
        assert!(!folder.path().join("out").exists(), "{arguments}");
    }
}

#[test]
#[cfg_attr(not(has_score_script), ignore = "needs numpy and ../shared/peers/score.py")]
fn a_replay_scores_as_the_independent_script_does() {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/peers/score.py");
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    succeed(here, "simulate --scenario no_anchors --set duration=60 --out log");
    succeed(here, "replay log --set method=mixture --out out");
    let printed =
        Command::new("python3").current_dir(here).arg(script).args(["log", "out"]).output();
    let [theirs, summary] =
        [printed.unwrap().stdout, fs::read(here.join("out/summary.json")).unwrap()]
            .map(|json| serde_json::from_slice::<serde_json::Value>(&json).unwrap());
    let ours = &summary["errors"];
    let keys = "coverage path_rmse path_rmse_aligned map_rmse map_rmse_aligned map_rmse_aligned_xy";
    let figures = keys.split(' ').map(|key| (&ours[key], &theirs[key]));
    let beacons = ours["beacons"].as_array().unwrap();
    // Both list the beacons in the order of their ids.
    let nees = beacons.iter().map(|it| &it["nees"]).zip(theirs["beacon_nees"].as_array().unwrap());
    assert_eq!(beacons.len(), 10);
    for (ours, theirs) in figures.chain(nees) {
        let ratio = ours.as_f64().unwrap() / theirs.as_f64().unwrap();
        assert!((ratio - 1.0).abs() < 1e-3, "{ours} against {theirs}");
    }
}

#[test]
fn simulate_says_what_it_wrote_and_a_table_fits_its_terminal() {
    let folder = tempfile::tempdir().unwrap();
    let said = succeed(folder.path(), "simulate --set duration=5 --set beacons.count=1 --out log");
    let ranges = rows(&folder.path().join("log/ranges.csv")).len();
    for words in ["5 s among 4 anchors and 1 beacon\n", &format!(" {ranges} ranges"), "replay log"]
    {
        assert!(said.contains(words), "{said}");
    }
    let mut program = Command::new(env!("CARGO_BIN_EXE_ro_slam"));
    let program =
        program.args("compare --seeds 1 --set duration=5".split(' ')).env("COLUMNS", "60");
    let table = String::from_utf8(program.output().unwrap().stdout).unwrap();
    assert!(
        table.matches("field").count() > 1 && table.lines().all(|it| it.len() <= 60),
        "{table}"
    );
}

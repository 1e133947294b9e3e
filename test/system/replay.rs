//! `ro_slam replay` on log folders: its files, its faults and its failures.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

/// A scratch folder with a simulated flight in `log`.
struct Site(TempDir);

impl Site {
    fn new(settings: &str) -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        site.succeed(&format!("simulate --seed 3 --out log {settings}"));
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn edit(&self, name: &str, change: impl Fn(String) -> String) {
        fs::write(self.path(name), change(self.read(name))).unwrap();
    }

    fn run(&self, arguments: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ro_slam"));
        command.args(arguments.split_whitespace()).current_dir(&self.0).output().unwrap()
    }

    fn succeed(&self, arguments: &str) {
        let output = self.run(arguments);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// The summary of a replay into `out`.
    fn replay(&self, arguments: &str) -> Value {
        self.succeed(&format!("replay --out out {arguments}"));
        serde_json::from_str(&self.read("out/summary.json")).unwrap()
    }

    fn refusal(&self, arguments: &str) -> String {
        let output = self.run(&format!("replay --out out {arguments}"));
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), message.lines().count()), (Some(1), 1), "{message}");
        message
    }
}

fn files(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries =
        fs::read_dir(folder).unwrap().map(Result::unwrap).filter(|it| it.path().is_file());
    entries
        .map(|it| (it.file_name().into_string().unwrap(), fs::read(it.path()).unwrap()))
        .collect()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn the_files_have_their_promised_form_and_owe_nothing_to_the_truth() {
    let site = Site::new("--set duration=60");
    let summary = site.replay("log");
    let scored = files(&site.path("out"));
    assert!(scored.keys().eq([
        "beacons.csv",
        "integrity.csv",
        "map.yaml",
        "report.html",
        "summary.json",
        "trajectory.tum"
    ]));
    assert!(number(&summary["errors"]["path_rmse"]) < 0.5);

    let row = |line: &str| line.split(' ').map(|cell| cell.parse().unwrap()).collect();
    let poses: Vec<Vec<f64>> = site.read("out/trajectory.tum").lines().map(row).collect();
    assert_eq!(summary["poses"], poses.len());
    assert!(poses.windows(2).all(|pair| (1e-6..0.1).contains(&(pair[1][0] - pair[0][0]))));
    let is_unit = |turn: &[f64]| (turn.iter().map(|it| it * it).sum::<f64>() - 1.0).abs() < 1e-8;
    assert!(poses.iter().all(|pose| pose.len() == 8 && is_unit(&pose[4..])));
    let beacons = site.read("out/beacons.csv");
    assert!(beacons.starts_with("id,x,y,z,cxx,cxy,cxz,cyy,cyz,czz,state,hypotheses\n"));
    assert_eq!((beacons.lines().count(), beacons.matches(",anchor,").count()), (15, 4));

    fs::remove_file(site.path("log/truth_path.csv")).unwrap();
    fs::remove_file(site.path("log/truth_beacons.csv")).unwrap();
    assert_eq!(site.replay("log").get("errors"), None);
    let blind = files(&site.path("out"));
    assert!(
        ["beacons.csv", "map.yaml", "trajectory.tum"].iter().all(|it| blind[*it] == scored[*it])
    );
}

#[test]
fn a_stated_place_puts_the_files_on_the_earth_until_it_is_left_out() {
    let site = Site::new("--set duration=5 --set beacons.count=1");
    let summary = site.replay("log --set frame.geodetic=[-34,151,20]");
    assert_eq!(summary["georeference"]["longitude"], 151.0);
    let table = site.read("out/beacons.csv");
    let rows: Vec<Vec<&str>> = table.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!(rows[0][11..], ["hypotheses", "latitude", "longitude", "altitude"]);
    // A1 is 15 m south and west. There a degree is 110,923 m to the north and 92,385 m to the east.
    let expected = [-34.0 - 15.0 / 110_923.0, 151.0 - 15.0 / 92_385.0];
    let is_a1 = |found: [f64; 2]| (found[0] - expected[0]).hypot(found[1] - expected[1]) < 1e-8;
    assert!(is_a1([12, 13].map(|column| rows[1][column].parse().unwrap())), "{:?}", rows[1]);

    let features = |folder: &str| {
        let all: Value =
            serde_json::from_str(&site.read(&format!("{folder}/map.geojson"))).unwrap();
        all["features"].as_array().unwrap().clone()
    };
    let flown = features("out");
    assert!(is_a1([1, 0].map(|axis| number(&flown[0]["geometry"]["coordinates"][axis]))));
    let path = flown[5]["geometry"]["coordinates"].as_array().unwrap();
    let states = site.read("out/integrity.csv");
    assert_eq!(path.len(), states.matches("tracking").count() + states.matches("degraded").count());
    let poses = site.read("out/trajectory.tum");
    let last_z_m: f64 = poses.lines().last().unwrap().split(' ').nth(3).unwrap().parse().unwrap();
    assert!((number(&path[path.len() - 1][2]) - 20.0 - last_z_m).abs() < 1e-3);
    site.succeed("merge out --out merged");
    assert_eq!(features("merged"), flown[..5]);
    assert_eq!(
        site.replay("log --set map.load=merged/map.yaml")["georeference"],
        summary["georeference"]
    );

    assert_eq!(site.replay("log").get("georeference"), None);
    assert!(!site.path("out/map.geojson").exists());
}

#[test]
fn differences_are_read_as_such_or_refused_whatever_they_are_called() {
    let site = Site::new("--scenario tdoa --set duration=1");
    fs::copy(site.path("log/tdoa.csv"), site.path("uwb.csv")).unwrap();
    for log in ["log", "log/tdoa.csv", "uwb.csv"] {
        let refusal = site.refusal(&format!("{log} --set tags.t=[0,0,0]"));
        assert!(refusal.contains("no difference has the vehicle's radio"), "{refusal}");
        assert!(refusal.contains("\"robot\" is in every difference"), "{refusal}");
    }
    site.edit("uwb.csv", |text| text.replace("a,b,difference", "other,to,range"));
    assert!(site.refusal("uwb.csv").contains("look like differences of ranges"));

    fs::remove_file(site.path("log/config.yaml")).unwrap();
    assert!(!site.run("simulate --set duration=1 --out log").status.success());
    assert!(site.path("log/tdoa.csv").exists());
}

#[test]
fn a_simulated_bag_replays_as_its_folder_does() {
    let site = Site::new("--set duration=30");
    site.succeed("simulate --seed 3 --out log.mcap --set duration=30");
    let (folder, bag) = (site.replay("log"), site.replay("log.mcap"));
    assert_eq!(folder["received"], bag["received"]);
    for key in ["path_rmse", "map_rmse"] {
        assert!((number(&folder["errors"][key]) - number(&bag["errors"][key])).abs() < 0.01);
    }
}

#[test]
fn smoothing_adds_a_better_path_and_keeps_the_causal_one() {
    let site = Site::new("--set duration=60");
    site.replay("log");
    let causal = || ["out/trajectory.tum", "out/map.yaml"].map(|file| site.read(file));
    let before = causal();
    let summary = site.replay("log --smooth");
    assert!(causal() == before);
    assert!(files(&site.path("out/smoothed")).keys().eq([
        "beacons.csv",
        "map.yaml",
        "trajectory.tum"
    ]));
    let error_m = |part: &Value| number(&part["errors"]["path_rmse"]);
    assert!(error_m(&summary["smoothed"]) < error_m(&summary));
    assert!(site.replay("log")["warnings"].to_string().contains("earlier run"));
}

#[test]
fn a_saved_map_relocalises_with_no_start_and_goes_on_growing() {
    let site = Site::new("--set duration=120");
    site.replay("log");
    // The second flight is the second half of the log, and the anchors and B9 are new to it.
    let map = site.read("out/map.yaml");
    let entries: Vec<&str> =
        map.split("  - id").filter(|it| !it.contains("anchor") && !it.contains("B9")).collect();
    fs::write(site.path("map.yaml"), entries.join("  - id")).unwrap();
    fs::remove_file(site.path("log/config.yaml")).unwrap();
    let is_late =
        |row: &&str| row.split(',').next().unwrap().parse().map_or(true, |it: f64| it > 60.0);
    for name in ["log/ranges.csv", "log/odometry.csv", "log/altitude.csv"] {
        site.edit(name, |text| text.lines().filter(is_late).collect::<Vec<_>>().join("\n"));
    }
    let errors = site.replay("log --set map.load=map.yaml")["errors"].take();
    assert!(number(&errors["path_rmse"]) < 0.5 && number(&errors["map_rmse"]) < 0.5, "{errors}");
    assert_eq!(errors["beacons"].as_array().unwrap().len(), 10);
    assert_eq!(site.read("out/beacons.csv").matches(",verified,").count(), 14);
    assert!(number(&site.replay("log")["errors"]["path_rmse"]) > 2.0);
}

#[test]
fn faults_in_the_field_are_counted() {
    let site = Site::new("--set duration=20");
    let ranges = ["nan", "inf", "", "0", "-2", "650000"].map(|it| format!("5.1,robot,a,{it},0\n"));
    site.edit("log/ranges.csv", |text| {
        text + &ranges.concat()
            + "6.1,robot,corrupt,5,1e308\n4000000000,robot,a,5,0\nnan,robot,a,5,0\n7,rob"
    });
    site.edit("log/odometry.csv", |text| text + "5.001,nan,0,0,0,0,0,1\n");
    site.edit("log/altitude.csv", |text| text.lines().take(100).collect::<Vec<_>>().join("\n"));
    let summary = site.replay("log");
    for (counter, count) in [
        ("/rejected/range_not_finite", 3),
        ("/rejected/range_not_positive", 2),
        ("/rejected/range_too_long", 1),
        ("/rejected/stamp_far_future", 1),
        ("/rejected/stamp_not_finite", 1),
        ("/rejected/odometry_not_finite", 1),
        ("/events/range_variance_ignored", 1),
        ("/input/skipped/cut_short", 1),
    ] {
        assert_eq!(summary.pointer(counter), Some(&count.into()), "{counter}");
    }
    assert!(summary["warnings"].to_string().contains("altitude input has been silent"));
    assert!(!site.read("out/beacons.csv").contains("corrupt"));
    assert!(number(&summary["errors"]["path_rmse"]) < 0.6);
}

#[test]
fn a_failure_names_its_cause_and_leaves_earlier_output_intact() {
    let site = Site::new("--set duration=10");
    site.replay("log");
    let before = files(&site.path("out"));
    fs::write(site.path("typo.yaml"), "/**:\n  ros__parameters:\n    range.sigm: 1\n").unwrap();
    fs::write(site.path("new.yaml"), "version: 4").unwrap();
    for (arguments, cause) in [
        ("nowhere", "cannot read nowhere"),
        ("out", "no ranges.csv"),
        ("new.yaml", "not a bag"),
        ("log --config typo.yaml", "typo.yaml: line 3: unknown key `range.sigm`"),
        ("log --set range.sigma=-1", "`range.sigma`: must be above zero"),
        ("log --set map.load=new.yaml", "new.yaml: the map has format version 4"),
        ("log --set tags.drone=[0,0,0]", "no range has the vehicle's radio"),
        ("log --set range.min=0 --set range.max=0.001", "look like millimetres"),
    ] {
        let message = site.refusal(arguments);
        assert!(message.contains(cause), "{message}");
    }
    site.edit("log/odometry.csv", |text| text.replace('\n', "\n1,2,three,4,0,0,0,1\n"));
    assert!(site.refusal("log").contains("odometry.csv: line 2: column `y`"));
    assert!(files(&site.path("out")) == before);
}

#[test]
fn zero_stamps_in_a_log_that_starts_at_zero_are_counted() {
    let site = Site::new("--set duration=30");
    site.edit("log/ranges.csv", |text| {
        let rows = text.lines().enumerate().map(|(index, row)| match index % 10 {
            9 => format!("0,{}\n", row.split_once(',').unwrap().1),
            _ => format!("{row}\n"),
        });
        rows.collect()
    });
    let summary = site.replay("log");
    assert!(number(&summary["rejected"]["stamp_zero"]) > 100.0);
    assert!(number(&summary["errors"]["path_rmse"]) < 0.5);
}

#[test]
fn slips_in_a_folder_get_a_warning_from_replay_and_from_compare() {
    let site = Site::new("--set duration=20");
    fs::rename(site.path("log/odometry.csv"), site.path("log/odom.csv")).unwrap();
    site.edit("log/altitude.csv", |text| text.repeat(2));
    fs::write(site.path("log/truth_path.csv"), "time,x,y,z\n900,0,0,0\n901,0,0,0\n").unwrap();
    let warnings = site.replay("log")["warnings"].to_string();
    for words in ["name it odometry.csv", "s twice", "is not scored"] {
        assert!(warnings.contains(words), "{warnings}");
    }
    assert!(String::from_utf8(site.run("compare --log log").stderr).unwrap().contains("odom.csv"));
    assert_eq!(site.replay("log --set input.altitude.topic=none")["received"]["altitude"], 0);
    assert!(site.refusal("log --set map.load=log/ranges.csv").len() < 600);
}

#[test]
fn a_single_table_is_a_log_and_the_summary_says_how_it_was_read() {
    let site = Site::new("--set duration=5");
    let whole = site.replay("log");
    let table = site.read("log/ranges.csv").replacen("to,range", "anchor,dist", 1);
    fs::write(site.path("log/uwb.txt"), table).unwrap();
    let alone = site.replay("log/uwb.txt --config log/config.yaml");
    assert_eq!(alone["received"]["ranges"], whole["received"]["ranges"]);
    assert_eq!(alone["received"]["odometry"], 0);
    assert!(alone["input"]["taken"].to_string().contains("range from `dist`"));
    let named =
        site.replay("log/uwb.txt --config log/config.yaml --set input.odometry.topic=odometry.csv");
    assert_eq!(named["received"]["odometry"], whole["received"]["odometry"]);
}

#[test]
fn planar_truth_is_scored_in_two_dimensions() {
    let site = Site::new("--set duration=5");
    let names = ["log/truth_path.csv", "log/truth_beacons.csv"];
    for name in names {
        let first_three = |row: &str| row.split(',').take(3).collect::<Vec<_>>().join(",") + "\n";
        site.edit(name, |text| text.lines().map(first_three).collect());
    }
    assert!(site.replay("log")["warnings"].to_string().contains("has no column `z`"));
    let planar = site.replay("log --set dimensions=2");
    for name in names {
        site.edit(name, |text| text.replace('\n', ",0\n").replacen(",0\n", ",z\n", 1));
    }
    let level = site.replay("log --set dimensions=2");
    for key in ["path_rmse", "map_rmse"] {
        assert_eq!(number(&planar["errors"][key]), number(&level["errors"][key]));
    }
}

#[test]
fn ranges_that_are_too_short_or_too_coarsely_stamped_get_a_warning() {
    let site = Site::new("--set duration=5");
    assert!(site.refusal("log --set range.min=90").contains("ranges were below `range.min`"));
    site.edit("log/ranges.csv", |text| {
        let cut = |row: &str| {
            let (time, rest) = row.split_once(',').unwrap();
            format!("{},{rest}\n", time.split('.').next().unwrap())
        };
        text.lines().map(cut).collect()
    });
    assert!(site.replay("log")["warnings"].to_string().contains("stamps are whole seconds"));
}

#[cfg(unix)]
#[test]
fn ctrl_c_leaves_no_drafts() {
    use std::os::unix::process::ExitStatusExt;
    let site = Site::new("--set duration=600");
    let mut replay = Command::new(env!("CARGO_BIN_EXE_ro_slam"));
    let mut replay =
        replay.args(["replay", "log", "--out", "out"]).current_dir(&site.0).spawn().unwrap();
    let drafts = || fs::read_dir(site.path("out")).map_or(0, Iterator::count);
    while drafts() == 0 && replay.try_wait().unwrap().is_none() {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    Command::new("sh").args(["-c", &format!("kill -INT {}", replay.id())]).status().unwrap();
    assert_eq!((replay.wait().unwrap().signal(), drafts()), (Some(2), 0));
}

#[test]
fn an_id_is_never_a_formula() {
    let site = Site::new("--set duration=10");
    site.edit("log/ranges.csv", |text| text.replace("B2", "=1+1").replace("B3", "-3"));
    site.replay("log");
    let table = site.read("out/beacons.csv");
    assert!(table.contains("\n'=1+1,") && table.contains("\n-3,"), "{table}");
    assert!(site.read("out/map.yaml").contains("\"=1+1\""));
}

#[test]
fn simulating_never_replaces_a_recording() {
    let site = Site::new("--set duration=5");
    site.succeed("simulate --out log.mcap --set duration=5");
    site.succeed("simulate --out log.mcap --set duration=5");
    fs::remove_file(site.path("log/config.yaml")).unwrap();
    fs::write(site.path("real.mcap"), "a flight").unwrap();
    let before = files(&site.path("log"));
    assert!(!site.run("simulate --out log").status.success());
    assert!(!site.run("simulate --out real.mcap").status.success());
    assert!(files(&site.path("log")) == before && site.read("real.mcap") == "a flight");
}

#[test]
fn ids_that_look_mistyped_get_a_warning() {
    let site = Site::new("--set duration=10");
    site.edit("log/ranges.csv", |text| text.replacen("robot", "Robot", 20));
    let warnings = site.replay("log --set anchors.absent=[0,0,0]")["warnings"].to_string();
    assert!(warnings.contains("only in letter case") && warnings.contains("absent"), "{warnings}");
}

#[test]
fn with_no_anchors_the_live_and_the_smoothed_errors_are_measured_alike() {
    let site = Site::new("--scenario no_anchors --set duration=40 --set odometry.enabled=false");
    let printed = String::from_utf8(site.run("replay log --out out --smooth").stdout).unwrap();
    let [live_m, smoothed_m] = ["errors ", "smoothed "].map(|label| {
        let line = printed.lines().find(|it| it.starts_with(label)).expect(&printed);
        assert!(line.ends_with("once laid onto the truth"), "{printed}");
        line.split_whitespace().nth(4).unwrap().parse::<f64>().unwrap()
    });
    assert!(smoothed_m <= live_m && live_m < 1.0, "{printed}");
}

#[test]
fn a_tag_that_shares_an_anchors_id_gets_a_warning() {
    let site = Site::new("--set duration=5");
    site.edit("log/ranges.csv", |text| text.replace("robot", "B1"));
    let warnings = site.replay("log --set tags.B1=[0,0,0]")["warnings"].to_string();
    assert!(warnings.contains("had the same id at both ends"), "{warnings}");
}

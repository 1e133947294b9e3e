//! `ro_slam merge` on the maps of simulated flights.

use std::path::Path;
use std::process::Command;

/// What it printed, on success or on failure.
fn run(folder: &Path, arguments: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ro_slam"));
    let output = command.args(arguments.split_whitespace()).current_dir(folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn flights_merge_and_load_and_none_counts_twice() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &str| run(folder.path(), arguments);
    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    let site = "--scenario fleet --set area=[36,24,8] --set beacons.count=8 --set duration=50";
    for (name, flight) in
        [("a", "vehicle=1"), ("b", "vehicle=3"), ("c", "vehicle=2"), ("far", "vehicle=2 --seed 1")]
    {
        run(&format!("simulate {site} --set {flight} --out log_{name}")).unwrap();
        let load = if name == "c" { "--set map.load=ab/map.yaml" } else { "" };
        run(&format!("replay log_{name} --out {name} {load}")).unwrap();
        if name == "b" {
            let printed = run("merge a/map.yaml b --out ab").unwrap();
            assert!(
                printed.contains("8 verified and 0 ambiguous beacons, from 2 flights"),
                "{printed}"
            );
        }
    }
    assert!(run("merge ab b a --out again").unwrap().contains("skipped   b"));
    run("replay log_b --out repeated --set map.load=ab/map.yaml").unwrap();
    assert!(run("merge c ab a --out all").unwrap().contains("from 3 flights"));
    for file in ["map.yaml", "beacons.csv"] {
        for (first, second) in [("ab", "again"), ("ab", "repeated"), ("c", "all")] {
            assert!(
                read(&format!("{first}/{file}")) == read(&format!("{second}/{file}")),
                "{second}"
            );
        }
    }

    let refusal = run("merge ab far --out bad").unwrap_err();
    assert!(refusal.contains("far/map.yaml cannot be merged") && refusal.contains("another site"));
    assert!(run("merge ab absent.yaml --out bad").unwrap_err().contains("absent.yaml"));
    assert!(!folder.path().join("bad").exists());
}

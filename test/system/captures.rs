//! `ro_slam replay` on a radio's raw output. The capture is not part of the project.

use std::process::Command;

use serde_json::Value;

#[test]
#[cfg_attr(not(has_captures), ignore = "needs ../shared/radios")]
fn the_mowers_capture_replays_as_it_is() {
    let capture =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/radios/captures/dwm1001_les_mower.txt");
    let site = [
        "dimensions=2",
        "anchors.5391=[0, 0, 0]",
        "anchors.043B=[13.21, 0, 0]",
        "anchors.1DA8=[15.05, 13.16, 0]",
        "anchors.D10F=[0.59, 13, 0]",
    ];
    let out = tempfile::tempdir().unwrap();
    for settings in [&[][..], &site] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ro_slam"));
        command.args(["replay", capture, "--out"]).arg(out.path());
        let output =
            command.args(settings.iter().map(|it| format!("--set={it}"))).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let summary: Value =
            serde_json::from_slice(&std::fs::read(out.path().join("summary.json")).unwrap())
                .unwrap();
        assert_eq!(summary["received"]["ranges"], 7255);
        assert!((summary["timing"]["flight_s"].as_f64().unwrap() - 222.5).abs() < 1.0);
    }
    let states = std::fs::read_to_string(out.path().join("integrity.csv")).unwrap();
    assert!(
        states.lines().filter(|it| it.contains("tracking") || it.contains("degraded")).count()
            > 2100
    );
}

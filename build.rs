//! Tells the system tests which outside files are there, so that the others show as ignored.

use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rustc-check-cfg=cfg(has_recordings, has_score_script)");
    // Cargo would rebuild every time for a watched path that is absent. After adding the files,
    // touch this one.
    println!("cargo::rerun-if-changed=build.rs");
    if is_there("../shared/datasets") {
        println!("cargo::rustc-cfg=has_recordings");
    }
    if is_there("../shared/peers/score.py") && has_numpy() {
        println!("cargo::rustc-cfg=has_score_script");
    }
}

/// Also watches what it finds, so that its removal is noticed.
fn is_there(path: &str) -> bool {
    let exists = Path::new(path).exists();
    if exists {
        println!("cargo::rerun-if-changed={path}");
    }
    exists
}

fn has_numpy() -> bool {
    let imported = Command::new("python3").args(["-c", "import numpy"]).output();
    imported.is_ok_and(|output| output.status.success())
}

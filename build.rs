//! Tells the node whether PX4's messages are bound, and the system tests which outside files are
//! there, so that the others show as ignored.

use std::path::Path;
use std::process::Command;

fn main() {
    println!(
        "cargo::rustc-check-cfg=cfg(has_recordings, has_captures, has_score_script, has_px4_msgs)"
    );
    // The packages that r2r binds, as cmake/programs.cmake lists them.
    println!("cargo::rerun-if-env-changed=IDL_PACKAGE_FILTER");
    if std::env::var("IDL_PACKAGE_FILTER")
        .is_ok_and(|all| all.split(';').any(|it| it == "px4_msgs"))
    {
        println!("cargo::rustc-cfg=has_px4_msgs");
    }
    // Cargo would rebuild every time for a watched path that is absent. After adding the files,
    // touch this one.
    println!("cargo::rerun-if-changed=build.rs");
    if is_there("../shared/datasets") {
        println!("cargo::rustc-cfg=has_recordings");
    }
    if is_there("../shared/radios/captures") {
        println!("cargo::rustc-cfg=has_captures");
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

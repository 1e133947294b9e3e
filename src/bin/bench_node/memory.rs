//! The node's resident memory through a long simulated flight with an IMU, with its large topics in use.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use r2r::QosProfile;
use r2r::nav_msgs::msg::Path;
use r2r::ro_slam::msg::BeaconArray;

use super::{Running, WITH_IMU, program, ready, simulate};

const NAMESPACE: &str = "/memory";
const LINES: f64 = 8.0;

pub fn measure(node: &mut r2r::Node, hours: f64) -> Result<()> {
    let topic = |name: &str| format!("{NAMESPACE}/{name}");
    let qos = QosProfile::default().keep_last(1);
    let mut maps = node.subscribe::<BeaconArray>(&topic("beacons"), qos.clone())?;
    let mut paths = node.subscribe::<Path>(&topic("path"), qos.clone())?;
    let mut markers =
        node.subscribe_raw(&topic("markers"), "visualization_msgs/msg/MarkerArray", qos)?;

    let folder = tempfile::tempdir()?;
    let config = simulate(
        folder.path(),
        &WITH_IMU.into_iter().chain(["duration=1"]).map(String::from).collect::<Vec<_>>(),
    )?;
    let mut slam = Running::start(
        program("slam_node")?,
        NAMESPACE,
        Some(&config),
        &["reliable_inputs:=true"],
    )?;
    // The simulator keeps to the estimator's pace.
    let duration = format!("duration:={:.1}", hours * 3600.0 + 1.0);
    let with_imu = WITH_IMU.map(|it| it.replace('=', ":="));
    let settings: Vec<&str> =
        with_imu.iter().map(String::as_str).chain([&duration, "speedup:=1000"]).collect();
    let mut sim = Running::start(program("sim_node")?, NAMESPACE, None, &settings)?;

    println!("\nflight (h)  wall (s)  resident (MB)  peak (MB)  path poses  core (%)");
    let (start, mut line, mut path_poses) = (Instant::now(), 1.0, 0);
    while line <= LINES {
        ensure!(!slam.has_ended() && !sim.has_ended(), "a node ended before the flight did");
        node.spin_once(Duration::from_millis(100));
        ready(&mut markers);
        path_poses = ready(&mut paths).map_or(path_poses, |path| path.poses.len());
        let Some(map) = ready(&mut maps) else { continue };
        let flown_h = f64::from(map.header.stamp.sec) / 3600.0;
        // Until there is a pose, the stamp is the system's time.
        if path_poses > 0 && (hours * line / LINES..=hours + 1.0).contains(&flown_h) {
            line += 1.0;
            let [resident_mb, peak_mb] = [megabytes(&slam, "VmRSS:")?, megabytes(&slam, "VmHWM:")?];
            let wall_s = start.elapsed().as_secs_f64();
            println!(
                "{flown_h:10.2} {wall_s:9.0} {resident_mb:14.1} {peak_mb:10.1} {path_poses:11} {:9.1}",
                100.0 * slam.processor_s()? / (flown_h * 3600.0)
            );
        }
    }
    Ok(())
}

fn megabytes(process: &Running, key: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.0.id()))?;
    let kibibytes = status.split_whitespace().skip_while(|word| *word != key).nth(1);
    Ok(kibibytes.with_context(|| format!("/proc gives no {key}"))?.parse::<f64>()? * 1024.0 / 1e6)
}

//! `ro_slam simulate`.

use std::io::Write;
use std::path::PathBuf;

use super::progress;
use crate::io::log;
use crate::sim::Scenario;
use crate::types::measurement::Measurement;
use crate::types::words::counted;

const NOUNS: [&str; 6] =
    ["range", "range difference", "odometry pose", "IMU reading", "altitude", "GNSS [fix|fixes]"];

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// `field`, `testbed`, `no_anchors`, `real_kit`, `scatter`, `orchard`, `fleet`, `tdoa`, `gnss`, or a YAML file
    #[arg(long, value_name = "NAME_OR_FILE", default_value = "field")]
    scenario: String,
    /// Draws the beacons, the waypoints, the noise and a random kit
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Changes a key of the scenario, such as `beacons.count=20`
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The log folder to write, or a bag if the name ends in .mcap
    #[arg(long, value_name = "LOG")]
    out: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let scenario = Scenario::load(&arguments.scenario, &arguments.set)?.drawn(arguments.seed);
    let flying = progress::logged(progress::spinner("flying the true path"));
    let truth = scenario.truth(arguments.seed);
    drop(flying);
    let progress = progress::logged(progress::bar("simulating", scenario.duration_s as u64));
    let (mut shown_s, mut counts) = (0, [0u64; NOUNS.len()]);
    let measurements = scenario.measurements(arguments.seed).inspect(|measurement| {
        counts[noun_of(measurement)] += 1;
        if measurement.time_s() as u64 > shown_s {
            shown_s = measurement.time_s() as u64;
            progress.set_position(shown_s);
        }
    });
    log::write_log(&arguments.out, measurements, &truth, &scenario.config_yaml())?;
    drop(progress);

    let written = counts.into_iter().zip(NOUNS).filter(|(count, _)| *count > 0);
    let written = Vec::from_iter(written.map(|(count, noun)| counted(count, noun)));
    let anchors = scenario.anchors_m();
    let beacons = truth.beacons.keys().filter(|id| anchors.iter().all(|(it, _)| it != *id)).count();
    let out = arguments.out.display();
    // The log is in place by now, so a closed pipe is no failure.
    let _ = writeln!(
        std::io::stdout(),
        "flew      {} s among {} and {}\nwrote     {out}, with its truth and its parameters\nreadings  {}\n\
         next      ro_slam replay {out} --out result",
        scenario.duration_s,
        counted(anchors.len(), "anchor"),
        counted(beacons, "beacon"),
        written.join(", "),
    );
    Ok(())
}

/// An index into `NOUNS`.
fn noun_of(measurement: &Measurement) -> usize {
    match measurement {
        Measurement::Range(_) => 0,
        Measurement::Difference(_) => 1,
        Measurement::Odometry(_) => 2,
        Measurement::Imu(_) => 3,
        Measurement::Altitude(_) | Measurement::Pressure(_) => 4,
        Measurement::Fix(_) => 5,
    }
}

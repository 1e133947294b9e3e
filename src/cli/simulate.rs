//! `ro_slam simulate`.

use std::path::PathBuf;

use crate::io::log;
use crate::sim::Scenario;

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
    let truth = scenario.truth(arguments.seed);
    let progress = super::progress::bar("simulating", scenario.duration_s as u64);
    let mut shown_s = 0;
    let measurements = scenario.measurements(arguments.seed).inspect(|measurement| {
        if measurement.time_s() as u64 > shown_s {
            shown_s = measurement.time_s() as u64;
            progress.set_position(shown_s);
        }
    });
    log::write_log(&arguments.out, measurements, &truth, &scenario.config_yaml())
}

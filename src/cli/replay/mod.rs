//! `ro_slam replay`: a log in, a path and a map out.

mod checks;
mod ending;
mod flight;
mod summary;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;

use super::progress;
use crate::io::log::{Log, Override, ResultBag, Source};
pub(super) use ending::Ending;
pub(super) use flight::{Flight, Pipelines};

const RESULT_BAG: &str = "result.mcap";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A table of ranges or of their differences, a folder of tables, a rosbag2 folder, a .mcap, .db3 or ROS 1 .bag file, or a radio's raw output
    log: PathBuf,
    /// The folder for trajectory.tum, beacons.csv, map.yaml, summary.json and report.html
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// A ROS 2 parameter file; a later one overrides an earlier [default: the log's config.yaml]
    #[arg(long, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// Overrides one parameter, such as range.sigma=0.1
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Override>,
    /// Also solve the whole log at once, into DIR/smoothed
    #[arg(long)]
    smooth: bool,
    /// Also write the inputs and the results to DIR/result.mcap, for Foxglove, Rerun or PlotJuggler
    #[arg(long)]
    mcap: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { log, out, .. } = arguments;
    let started = Instant::now();
    let source = Source::find(log)?;
    let config = source.config(&arguments.config, &arguments.set)?;
    config.check()?;
    let spinner = progress::spinner("reading");
    let Log { measurements, truth, mut notes, config } = source.open(&config)?;
    drop(spinner);
    for choice in &notes.taken {
        let _ = writeln!(io::stdout(), "took      {}", choice.replace(char::is_control, "?"));
    }
    let pipelines = Pipelines::new(&config, arguments.smooth)?;
    let read = Instant::now();

    let mut flight = Flight::new(pipelines, &config, &truth, out)?;
    if arguments.mcap {
        flight.bag = Some(ResultBag::create(&out.join(RESULT_BAG), &config, &truth)?);
    }
    notes.warnings.extend(flight.fly(measurements)?);
    Ending { log, out, started, read, smooths: arguments.smooth, is_live: false }
        .write(flight, notes)
}

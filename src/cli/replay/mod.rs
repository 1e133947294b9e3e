//! `ro_slam replay`: a log in, a path and a map out.

mod checks;
mod flight;
mod summary;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};

use super::progress;
use crate::log::{Draft, Finished, Log, Override, Source};
use flight::Flight;
use summary::{Summary, Timing};

const SMOOTHED: &str = "smoothed";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A table of ranges, a folder of tables, a rosbag2 folder, or a .mcap, .db3 or ROS 1 .bag file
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
    let pipelines = flight::Pipelines::new(&config, arguments.smooth)?;
    let read = Instant::now();

    let mut flight = Flight::new(pipelines, &config, &truth, out)?;
    notes.warnings.extend(flight.fly(measurements)?);
    let filtered = Instant::now();
    let (estimate, map) = (flight.pipelines.causal.estimate(), flight.pipelines.causal.saved_map());
    let mut summary = Summary::new(&config, &flight, &estimate, notes);
    checks::check_usable(&summary, &flight.radios).with_context(|| log.display().to_string())?;

    let mut files = Vec::new();
    if arguments.smooth {
        let smoothed = flight.pipelines.smooth().with_context(|| log.display().to_string())?;
        let (drafts, score, poses) = flight.keep_smoothed(&smoothed, &out.join(SMOOTHED))?;
        files.extend(drafts);
        summary.add_smoothed(&smoothed, score, poses);
    } else if out.join(SMOOTHED).is_dir() {
        summary
            .status
            .warnings
            .push(format!("{} is from an earlier run", out.join(SMOOTHED).display()));
    }
    let (smoothed, duration_s) = (Instant::now(), flight.duration_s());

    // Nothing is published until everything is written, so a failure leaves earlier output intact.
    files.extend(flight.results.finish(&map)?);
    let record = flight.recorder.finish(estimate);
    if let (None, [first, .., last]) = (record.score.path, &truth.path[..]) {
        summary.status.warnings.push(format!(
            "the true path runs from {} to {} s and meets no pose, so the path is not scored",
            first.time_s, last.time_s
        ));
    }
    let title = log.file_name().unwrap_or(log.as_os_str()).to_string_lossy();
    let page = summary.report(&title, &record);
    files.push(Draft::holding(&out.join("report.html"), page)?.finish()?);
    summary.errors = record.score;
    summary.timing = Timing::new(duration_s, [started, read, filtered, smoothed]);
    files.push(Draft::holding(&out.join("summary.json"), summary.to_json()?)?.finish()?);
    files.into_iter().try_for_each(Finished::publish)?;
    summary.print(out);
    Ok(())
}

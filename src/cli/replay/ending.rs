//! Writes all the results of a flight that has ended.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};

use super::flight::Flight;
use super::summary::{Summary, Timing};
use super::{RESULT_BAG, checks};
use crate::io::log::{Draft, Finished, Notes};

const SMOOTHED: &str = "smoothed";

pub(in crate::cli) struct Ending<'a> {
    pub log: &'a Path,
    pub out: &'a Path,
    pub started: Instant,
    /// When the log had been read.
    pub read: Instant,
    pub smooths: bool,
    /// A flight that gave no estimate is then no failure of the program.
    pub is_live: bool,
}

impl Ending<'_> {
    pub(in crate::cli) fn write(&self, mut flight: Flight<'_>, notes: Notes) -> Result<()> {
        let Self { log, out, started, read, .. } = *self;
        let (config, truth) = (flight.config, flight.truth);
        let filtered = Instant::now();
        let (estimate, map) =
            (flight.pipelines.causal.estimate(), flight.pipelines.causal.saved_map());
        let mut summary = Summary::new(config, &flight, &estimate, notes);
        match checks::check_usable(&summary, &flight.radios) {
            Err(cause) if self.is_live => summary.status.warnings.push(cause.to_string()),
            outcome => outcome.with_context(|| log.display().to_string())?,
        }

        let mut files = Vec::new();
        if self.smooths {
            let smoothed = flight.pipelines.smooth().with_context(|| log.display().to_string())?;
            let (drafts, score, poses) = flight.keep_smoothed(&smoothed, &out.join(SMOOTHED))?;
            files.extend(drafts);
            summary.add_smoothed(&smoothed, score, poses);
        }
        for (name, is_written) in [(SMOOTHED, self.smooths), (RESULT_BAG, flight.bag.is_some())] {
            if !is_written && out.join(name).exists() {
                summary
                    .status
                    .warnings
                    .push(format!("{} is from an earlier run", out.join(name).display()));
            }
        }
        let (smoothed, duration_s) = (Instant::now(), flight.duration_s());

        // Nothing is published until everything is written, so a failure leaves earlier output intact.
        files.extend(flight.results.finish(&map)?);
        files.extend(flight.bag.map(|it| it.finish(&flight.pipelines.causal)).transpose()?);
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
}

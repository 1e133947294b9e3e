//! `summary.json`, and its short form on the terminal.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use serde::Serialize;

use super::flight::Flight;
use crate::evaluation::report::{IntegrityScore, Record, Score, SmoothedErrors};
use crate::io::log::Notes;
use crate::pipeline::{Smoothed, Status};
use crate::types::config::Config;
use crate::types::earth::Place;
use crate::types::estimate::{Beacon, BeaconState, Calibration, Estimate};
use crate::types::words::counted;

const VERSION: u32 = 1;

#[derive(Serialize)]
pub(super) struct Summary {
    version: u32,
    method: String,
    pub input: Notes,
    #[serde(flatten)]
    pub status: Status,
    pub poses: usize,
    integrity: IntegrityScore,
    /// By state.
    beacons: BTreeMap<&'static str, usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    georeference: Option<Place>,
    calibration: Calibration,
    #[serde(skip_serializing_if = "Score::is_empty")]
    pub errors: Score,
    #[serde(skip_serializing_if = "Option::is_none")]
    smoothed: Option<SmoothedSummary>,
    pub timing: Timing,
}

#[derive(Serialize)]
struct SmoothedSummary {
    poses: usize,
    beacons: BTreeMap<&'static str, usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    georeference: Option<Place>,
    calibration: Calibration,
    #[serde(skip_serializing_if = "Score::is_empty")]
    errors: Score,
    #[serde(skip_serializing_if = "Option::is_none")]
    usable_errors: Option<SmoothedErrors>,
}

/// The only part of the output that differs from run to run.
#[derive(Default, Serialize)]
pub(super) struct Timing {
    /// From the first pose to the last, by their stamps.
    flight_s: f64,
    reading_s: f64,
    filtering_s: f64,
    smoothing_s: f64,
    total_s: f64,
}

impl Timing {
    pub(super) fn new(flight_s: f64, [started, read, filtered, smoothed]: [Instant; 4]) -> Self {
        Self {
            flight_s,
            reading_s: (read - started).as_secs_f64(),
            filtering_s: (filtered - read).as_secs_f64(),
            smoothing_s: (smoothed - filtered).as_secs_f64(),
            total_s: started.elapsed().as_secs_f64(),
        }
    }
}

impl Summary {
    pub(super) fn new(
        config: &Config,
        flight: &Flight<'_>,
        estimate: &Estimate,
        input: Notes,
    ) -> Self {
        let mut status = flight.pipelines.causal.status();
        status.warnings.splice(
            ..0,
            input.warnings.iter().cloned().chain(flight.radios.warnings(&estimate.beacons)),
        );
        if status.resets > 0 {
            let warning = "the path and the map cover only what follows the last jump in time";
            status.warnings.push(warning.to_owned());
        }
        Self {
            version: VERSION,
            method: config.methods.name.clone(),
            input,
            status,
            poses: flight.pose_count,
            integrity: IntegrityScore::default(),
            beacons: by_state(&estimate.beacons),
            georeference: estimate.georeference.as_ref().map(Place::of),
            calibration: estimate.calibration.clone(),
            errors: Score::default(),
            smoothed: None,
            timing: Timing::default(),
        }
    }

    pub(super) fn add_smoothed(&mut self, smoothed: &Smoothed, errors: Score, poses: usize) {
        self.smoothed = Some(SmoothedSummary {
            poses,
            beacons: by_state(&smoothed.estimate.beacons),
            georeference: smoothed.estimate.georeference.as_ref().map(Place::of),
            calibration: smoothed.estimate.calibration.clone(),
            errors,
            usable_errors: None,
        });
    }

    /// Takes the record's integrity, and returns `report.html`.
    pub(super) fn report(&mut self, title: &str, record: &Record) -> String {
        self.integrity = record.integrity(&self.status);
        if let Some(smoothed) = self.smoothed.as_mut().filter(|_| self.integrity.errors.is_some()) {
            smoothed.usable_errors = record.smoothed_errors(&self.status);
        }
        record.html(title, &self.status, &self.input)
    }

    pub(super) fn to_json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }

    /// The files are in place by now, so a closed pipe is no failure.
    pub(super) fn print(&self, out: &Path) {
        for warning in &self.status.warnings {
            let _ = writeln!(io::stderr(), "warning: {warning}");
        }
        let _ = self.write_result(&mut io::stdout().lock(), out);
    }

    fn write_result(&self, text: &mut impl Write, out: &Path) -> io::Result<()> {
        for (input, &received) in self.status.received.iter().filter(|(_, count)| **count > 0) {
            let used = self.status.used.get(input).unwrap_or(&0);
            let source = match self.input.sources.get(input).map_or(&[][..], Vec::as_slice) {
                [source] => source.clone(),
                sources => format!("{} topics", sources.len()),
            };
            writeln!(text, "{input:<9} {used} of {received} used, from {source}")?;
        }
        writeln!(
            text,
            "path      {} over {:.1} s",
            counted(self.poses, "pose"),
            self.timing.flight_s
        )?;
        let beyond = self.integrity.errors.map_or_else(String::new, |errors| {
            format!(", {:.1}% of them beyond their bounds", 100.0 * errors.beyond_bounds)
        });
        let usable = 100.0 * self.integrity.usable_share();
        writeln!(text, "integrity {usable:.1}% of the poses usable{beyond}")?;
        let states: Vec<String> =
            self.beacons.iter().map(|(state, count)| format!("{count} {state}")).collect();
        writeln!(text, "map       {}", states.join(", "))?;
        self.georeference.iter().try_for_each(|place| writeln!(text, "earth     {place}"))?;
        // With neither anchors nor odometry, the map's frame has nothing to do with the truth's.
        let has_own_frame = self.status.used.get("odometry").is_none_or(|count| *count == 0);
        match self.integrity.errors.filter(|it| it.aligned && has_own_frame) {
            Some(errors) => {
                write_laid_errors(text, "errors", errors.path_rmse_m, errors.map_rmse_m)?;
                if let Some(errors) = self.smoothed.as_ref().and_then(|it| it.usable_errors) {
                    write_laid_errors(text, "smoothed", errors.path_rmse_m, errors.map_rmse_m)?;
                }
            }
            None => {
                write_errors(text, "errors", &self.errors)?;
                self.smoothed
                    .iter()
                    .try_for_each(|it| write_errors(text, "smoothed", &it.errors))?;
            }
        }
        self.status.advice.iter().try_for_each(|advice| writeln!(text, "advice    {advice}"))?;
        writeln!(text, "wrote     {} in {:.2} s", out.display(), self.timing.total_s)
    }
}

fn write_laid_errors(
    text: &mut impl Write,
    label: &str,
    path_m: f64,
    map_m: Option<f64>,
) -> io::Result<()> {
    let map = map_m.map(|rmse_m| format!(", map RMSE {rmse_m:.3} m")).unwrap_or_default();
    writeln!(text, "{label:<9} usable path RMSE {path_m:.3} m{map}, once laid onto the truth")
}

fn write_errors(text: &mut impl Write, label: &str, score: &Score) -> io::Result<()> {
    let path = score.path.map(|path| ("path", path.rmse_m, Some(path.aligned_rmse_m)));
    let map = score.map_rmse_m.map(|rmse_m| ("map", rmse_m, score.aligned_map_rmse_m));
    let parts = path.into_iter().chain(map).map(|(what, rmse_m, aligned_m)| {
        let aligned = aligned_m.map(|aligned_m| format!(" ({aligned_m:.3} m aligned)"));
        format!("{what} RMSE {rmse_m:.3} m{}", aligned.unwrap_or_default())
    });
    let parts: Vec<String> = parts.collect();
    if parts.is_empty() { Ok(()) } else { writeln!(text, "{label:<9} {}", parts.join(", ")) }
}

fn by_state(beacons: &[Beacon]) -> BTreeMap<&'static str, usize> {
    let count = |state| beacons.iter().filter(|beacon| beacon.state == state).count();
    let states = [BeaconState::Anchor, BeaconState::Ambiguous, BeaconState::Verified];
    states.into_iter().map(|state| (state.name(), count(state))).collect()
}

//! The results as a table for people, and as CSV.

use anyhow::Result;

use super::columns::{COLUMNS, Shown};
use super::run::{Outcome, Run};
use super::text::{Printed, laid_out};
use crate::evaluation::report::plot::rounded;

const LABELS: [&str; 3] = ["case", "sweep", "setting"];

/// The columns that have something to say.
pub(super) fn printed_columns(outcomes: &[Outcome]) -> Vec<Printed> {
    let has_logs = outcomes.iter().any(Outcome::is_recorded);
    let labels = LABELS.iter().enumerate().map(|(index, label)| Printed {
        heading: ["", label],
        is_label: true,
        cells: outcomes.iter().map(|outcome| outcome.row.labels()[index].clone()).collect(),
    });
    let shown = COLUMNS.iter().filter(|column| match column.shown {
        Shown::Always => true,
        Shown::WithLogs => has_logs,
        Shown::WithSlowStarts => outcomes.iter().any(Outcome::starts_slowly),
        Shown::WithLiars => outcomes.iter().any(Outcome::has_liars),
        Shown::InFilesOnly => false,
    });
    let figures = shown.map(|column| Printed {
        heading: column.heading,
        is_label: false,
        cells: outcomes
            .iter()
            .map(|outcome| rounded((column.figure)(&outcome.runs), column.decimals))
            .collect(),
    });
    labels
        .chain(figures)
        .filter(|column| column.cells.iter().any(|cell| !cell.is_empty()))
        .collect()
}

/// `width` is in letters.
pub(crate) fn text_table(outcomes: &[Outcome], width: usize) -> String {
    laid_out(printed_columns(outcomes), width)
}

/// A line for each row of the table.
pub(crate) fn summary_csv(outcomes: &[Outcome]) -> Result<Vec<u8>> {
    let lines = outcomes.iter().map(|outcome| (outcome, figures(&outcome.runs).collect()));
    csv(COLUMNS.iter().map(|column| column.key), lines)
}

/// A line for each run.
pub(crate) fn runs_csv(outcomes: &[Outcome]) -> Result<Vec<u8>> {
    let lines = each_run(outcomes).map(|(outcome, run)| {
        let details = [
            serde_json::json!(run.status.rejected),
            serde_json::json!(run.status.events),
            serde_json::json!(run.calibration),
        ];
        let cells = [cell(run.seed)].into_iter().chain(figures(std::slice::from_ref(run)));
        (outcome, cells.chain(details.map(|json| json.to_string())).collect())
    });
    let keys = COLUMNS.iter().map(|column| column.key);
    csv(["seed"].into_iter().chain(keys).chain(["rejected", "events", "calibration"]), lines)
}

/// A line for each beacon of each run.
pub(crate) fn beacons_csv(outcomes: &[Outcome]) -> Result<Vec<u8>> {
    let lines = each_run(outcomes).flat_map(|(outcome, run)| {
        run.score.beacons.iter().map(move |beacon| {
            let at_limit =
                run.limit.iter().flat_map(|limit| &limit.beacons).find(|it| it.id == beacon.id);
            let names = [cell(run.seed), beacon.id.to_string(), beacon.state.name().to_owned()];
            let figures = [
                Some(beacon.error_m),
                at_limit.map(|beacon| beacon.error_m),
                Some(beacon.nees),
                beacon.aligned_sigmas,
                beacon.time_to_verified_s,
            ];
            (outcome, names.into_iter().chain(figures.map(cell)).collect())
        })
    });
    let keys = "seed id state error_m limit_error_m nees sigmas_aligned time_to_verified_s";
    csv(keys.split(' '), lines)
}

fn each_run<'a>(outcomes: &'a [Outcome]) -> impl Iterator<Item = (&'a Outcome<'a>, &'a Run)> {
    outcomes.iter().flat_map(|outcome| outcome.runs.iter().map(move |run| (outcome, run)))
}

fn figures(runs: &[Run]) -> impl Iterator<Item = String> {
    COLUMNS.iter().map(|column| cell((column.figure)(runs)))
}

fn cell(value: Option<impl ToString>) -> String {
    value.map_or_else(String::new, |value| value.to_string())
}

/// Each line starts with its row's labels.
fn csv<'a>(
    keys: impl Iterator<Item = &'static str>,
    lines: impl Iterator<Item = (&'a Outcome<'a>, Vec<String>)>,
) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(LABELS.into_iter().chain(keys))?;
    for (outcome, cells) in lines {
        let cells = outcome.row.labels().into_iter().chain(cells);
        writer.write_record(cells.map(|cell| crate::io::log::results::as_text(&cell)))?;
    }
    Ok(writer.into_inner()?)
}

//! `ro_slam compare`.

use std::collections::BTreeSet;
use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::progress;
use crate::evaluation::compare::{self, Case, Plan, Setting, Study};
use crate::io::log::write_atomically;
use crate::sim::assignment_settings;
use crate::types::config::Value;

const DEFAULT_SEEDS: u64 = 20;
/// Every run's score is held until the end.
const MAX_RUNS: u64 = 100_000;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A built-in study, such as `accuracy`, `recovery` or `guards`, or a YAML file
    #[arg(value_name = "STUDY")]
    study: Option<String>,
    /// A scenario to fly, in place of the study's cases. Repeatable [default: field]
    #[arg(long, value_name = "NAME_OR_FILE")]
    scenario: Vec<String>,
    /// A recorded log to replay, in place of the study's cases. Repeatable
    #[arg(long, value_name = "LOG")]
    log: Vec<PathBuf>,
    /// Parameters that make one row, in place of the study's settings; or `default`. Repeatable
    #[arg(long, value_name = "KEY=VALUE,...")]
    setting: Vec<String>,
    /// Changes a scenario key or a parameter in every case. `parameters.KEY` is always a parameter
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// As --set, with rows for each value
    #[arg(long, value_name = "KEY=VALUE,VALUE,...")]
    sweep: Vec<String>,
    /// Keeps the cases whose names contain this. Repeatable
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Flights for each row [default: the study's, or 20]
    #[arg(long, value_name = "N")]
    seeds: Option<u64>,
    /// The seed of the first flight
    #[arg(long, value_name = "N", default_value_t = 0)]
    first_seed: u32,
    /// Threads [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// The folder that holds the logs that the study names
    #[arg(long, value_name = "DIR")]
    logs_in: Option<PathBuf>,
    /// A folder for the CSV files and the page of plots
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    if let Some(table) = arguments.study.as_deref().and_then(compare::calculation) {
        return report_calculation(&table, arguments);
    }
    let study = study(arguments)?;
    let plan = Plan::new(&study, &arguments.only)?;
    let seed_count = arguments.seeds.or(study.seeds).unwrap_or(DEFAULT_SEEDS);
    ensure!(
        (1..=MAX_RUNS).contains(&seed_count),
        "seeds: expected 1 to {MAX_RUNS}, found {seed_count}"
    );
    let seeds = u64::from(arguments.first_seed)..u64::from(arguments.first_seed) + seed_count;
    let run_count = plan.run_count(&seeds);
    ensure!(run_count <= MAX_RUNS, "{run_count} runs are more than the limit of {MAX_RUNS}");
    if let Some(folder) = &arguments.out {
        // Better to hear of this now than after the flights.
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
    }

    let cores = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
    let threads = arguments.jobs.unwrap_or(cores).get().min(run_count as usize);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().context("--jobs")?;
    let progress = progress::logged(progress::bar("comparing", run_count));
    let outcomes = pool.install(|| compare::run_all(&plan, &seeds, &|| progress.inc(1)))?;
    drop(progress);

    let warnings: BTreeSet<String> = outcomes.iter().flat_map(|it| it.warnings()).collect();
    for warning in warnings {
        let _ = writeln!(std::io::stderr(), "warning: {warning}");
    }
    let printed = std::io::stdout().write_all(compare::text_table(&outcomes, width()).as_bytes());
    if let Some(folder) = &arguments.out {
        write_atomically(&folder.join("summary.csv"), compare::summary_csv(&outcomes)?)?;
        write_atomically(&folder.join("runs.csv"), compare::runs_csv(&outcomes)?)?;
        write_atomically(&folder.join("beacons.csv"), compare::beacons_csv(&outcomes)?)?;
        let title = format!("ro_slam compare {}", arguments.study.as_deref().unwrap_or_default());
        let page = compare::html(title.trim_end(), &study.description, &outcomes);
        write_atomically(&folder.join("report.html"), page)?;
    }
    printed.context("cannot print the table")
}

/// Of the terminal, in letters. A file or a pipe gets a line for each row, unless `COLUMNS` is set.
fn width() -> usize {
    let stated = std::env::var("COLUMNS").ok().and_then(|it| it.parse().ok());
    let measured = || Some(terminal_size::terminal_size_of(std::io::stdout())?.0.0.into());
    stated.or_else(measured).unwrap_or(usize::MAX)
}

fn report_calculation(table: &str, arguments: &Arguments) -> Result<()> {
    if let Some(folder) = &arguments.out {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        write_atomically(&folder.join("summary.csv"), table)?;
    }
    std::io::stdout().write_all(table.as_bytes()).context("cannot print the table")
}

/// The named study, or an empty one, changed by the flags.
fn study(arguments: &Arguments) -> Result<Study> {
    let mut study = match &arguments.study {
        Some(name) => Study::load(name, arguments.logs_in.as_deref())?,
        None => Study::default(),
    };
    let scenarios = arguments
        .scenario
        .iter()
        .map(|name| Case { scenario: Some(name.clone()), ..Case::default() });
    let logs = arguments.log.iter().map(|path| Case { log: Some(path.clone()), ..Case::default() });
    let cases: Vec<Case> = scenarios.chain(logs).collect();
    if !cases.is_empty() {
        study.cases = cases;
    }
    if !arguments.setting.is_empty() {
        let settings = arguments.setting.iter().map(|text| setting(text).context("--setting"));
        study.settings = settings.collect::<Result<_>>()?;
        study.cases.iter_mut().for_each(|case| case.settings.clear());
    }
    for assignment in &arguments.set {
        study.set.extend(assignment_settings(assignment).context("--set")?);
    }
    for text in &arguments.sweep {
        let (key, values) = sweep(text).context("--sweep")?;
        let sweeps = study.cases.iter_mut().map(|case| &mut case.sweep).chain([&mut study.sweep]);
        sweeps.for_each(|sweep| sweep.retain(|(swept, _)| *swept != key));
        study.sweep.push((key, values));
    }
    Ok(study)
}

fn setting(text: &str) -> Result<Setting> {
    // A comma inside a value, as in a point, does not start the next assignment.
    let mut assignments: Vec<String> = Vec::new();
    for piece in text.split(',').filter(|_| text != "default") {
        match assignments.last_mut() {
            Some(last) if !piece.contains('=') => *last += &format!(",{piece}"),
            _ => assignments.push(piece.to_owned()),
        }
    }
    let parameters = assignments.iter().map(|assignment| assignment_settings(assignment));
    Ok(Setting { name: None, parameters: parameters.collect::<Result<Vec<_>>>()?.concat() })
}

fn sweep(text: &str) -> Result<(String, Value)> {
    let expected = || format!("`{text}`: expected KEY=VALUE,VALUE,...");
    let (key, values) = text.split_once('=').with_context(expected)?;
    assignment_settings(&format!("{key}=[{values}]"))?.pop().with_context(expected)
}

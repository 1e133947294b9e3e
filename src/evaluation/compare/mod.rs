//! Seeded Monte Carlo runs of scenarios and logs against settings. See `docs/compare.md`.

mod calculations;
pub(crate) mod closed_loop;
mod columns;
mod integrity_statistics;
mod page;
mod plan;
mod run;
mod stopwatch;
mod study;
pub(crate) mod survey;
mod tables;
#[cfg(test)]
mod tests;
mod text;

pub(crate) use calculations::calculation;
pub(crate) use page::html;
pub(crate) use plan::Plan;
#[cfg(test)]
pub(crate) use run::fly;
pub(crate) use run::run_all;
pub(crate) use study::{Case, Setting, Study};
pub(crate) use tables::{beacons_csv, runs_csv, summary_csv, text_table};

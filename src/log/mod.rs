//! Logs, bags and map files: everything that touches the disk.

mod atomic;
mod bag;
pub(crate) mod driver;
mod folder;
mod ids;
pub(crate) mod map;
mod message;
mod notes;
mod parameters;
pub(crate) mod results;
mod sort;
mod source;
mod text;
mod thinned;
mod truth;

pub(crate) use atomic::{Draft, Finished, write_atomically};
pub(crate) use notes::Notes;
pub(crate) use parameters::Override;
pub(crate) use source::{Log, Measurements, Source, write_log};
pub(crate) use text::read_text;
pub(crate) use thinned::Thinned;
pub(crate) use truth::{TruePose, Truth};

/// Property tests that try the same cases on every run, unless `PROPTEST_CASES` asks for more.
#[cfg(test)]
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let cases =
        std::env::var("PROPTEST_CASES").ok().and_then(|it| it.parse().ok()).unwrap_or(cases);
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

//! Shared parts of the property tests.

use proptest::prelude::*;
use proptest::sample::{Index, select};

/// Property tests that try the same cases on every run, unless `PROPTEST_CASES` asks for more.
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let cases =
        std::env::var("PROPTEST_CASES").ok().and_then(|it| it.parse().ok()).unwrap_or(cases);
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A place in a file, the bytes to put there, and whether they go in or over.
pub(crate) type Edit = (Index, Vec<u8>, bool);

/// Favours the bytes that make lengths extreme and that mean something in text.
pub(crate) fn edits() -> impl Strategy<Value = Vec<Edit>> {
    let byte = prop_oneof![any::<u8>(), select(&b"\0\0\x01\x7f\x80\xff\xff\n\",;:[]&*#-9e"[..])];
    let run = (select(&[0u8, 0xff][..]), 1..10usize).prop_map(|(byte, length)| vec![byte; length]);
    let bytes = prop_oneof![3 => prop::collection::vec(byte, 1..3), 1 => run];
    prop::collection::vec((any::<Index>(), bytes, prop::bool::weighted(0.1)), 1..12)
}

pub(crate) fn edited(seed: &[u8], edits: &[Edit]) -> Vec<u8> {
    let mut bytes = seed.to_vec();
    for (place, new, is_inserted) in edits {
        let start = place.index(bytes.len());
        let end = if *is_inserted { start } else { bytes.len().min(start + new.len()) };
        bytes.splice(start..end, new.iter().copied());
    }
    bytes
}

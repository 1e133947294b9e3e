//! Text files in whichever encoding they were saved.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// For files that are read whole: parameters, scenarios and maps.
const MAX_TEXT_BYTES: u64 = 16 << 20;

/// Reads a small text file. One that is neither UTF-8 nor UTF-16 is taken as Windows-1252.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_TEXT_BYTES,
        "{}: larger than the limit of {} MiB",
        path.display(),
        MAX_TEXT_BYTES >> 20
    );
    let fallback = if str::from_utf8(&bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    Ok(marked_encoding(&bytes).unwrap_or(fallback).decode(&bytes).0.into_owned())
}

/// The encoding that a file's first bytes give away: a byte-order mark, or UTF-16's zeros.
pub(super) fn marked_encoding(start: &[u8]) -> Option<&'static Encoding> {
    match (Encoding::for_bom(start), start) {
        (Some((encoding, _)), _) => Some(encoding),
        (None, [1..=255, 0, 1..=255, 0, ..]) => Some(UTF_16LE),
        (None, [0, 1..=255, 0, 1..=255, ..]) => Some(UTF_16BE),
        _ => None,
    }
}

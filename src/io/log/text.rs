//! Text files in whichever encoding they were saved.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// For files that are read whole: parameters and scenarios.
const MAX_TEXT_BYTES: u64 = 16 << 20;

/// Reads a small text file. One that is neither UTF-8 nor UTF-16 is taken as Windows-1252.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    read_text_up_to(path, MAX_TEXT_BYTES)
}

pub(super) fn read_text_up_to(path: &Path, most_bytes: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(without_marked_encoding)
        .and_then(|text| text.take(most_bytes + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= most_bytes,
        "{}: larger than the limit of {} MiB",
        path.display(),
        most_bytes >> 20
    );
    Ok(String::from_utf8(bytes)
        .unwrap_or_else(|legacy| WINDOWS_1252.decode(legacy.as_bytes()).0.into_owned()))
}

/// Drops a byte-order mark and turns UTF-16 into UTF-8. Other bytes pass as they are.
pub(super) fn without_marked_encoding(mut file: impl Read) -> io::Result<impl Read> {
    let mut start = Vec::new();
    file.by_ref().take(4).read_to_end(&mut start)?;
    let unmarked = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            return Err(io::Error::other("the encoding is UTF-32; save the file as UTF-8"));
        }
        [b'P', b'K', 3, 4] => {
            return Err(io::Error::other("this is a workbook or a zip archive, not text"));
        }
        [1..=255, 0, _, 0] => Some(UTF_16LE),
        [0, 1..=255, 0, _] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(unmarked).utf8_passthru(true).strip_bom(true);
    Ok(decoder.build(io::Cursor::new(start).chain(file)))
}

//! Finds the files of a bag, and hands each to the reader for its format.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;

use super::container::{Handles, ReadFields, Sink, Stop, ZSTD_MAGIC, cut_short, survive};
use super::{mcap, ros1, sqlite};
use crate::io::log::{Notes, read_text};
use crate::types::yaml;

pub(in crate::io::log) const METADATA_FILE: &str = "metadata.yaml";
const EXTENSIONS: [&str; 3] = [".mcap", ".db3", ".bag"];
const COMPRESSED: &str = ".zstd";
const BUFFER_BYTES: usize = 64 * 1024;
/// How many times its own size a compressed SQLite file may take on disk, once unpacked.
const MAX_EXPANSION: u64 = 10_000;

/// The parts of the one bag in a folder, in order. Empty if it holds none.
pub(in crate::io::log) fn in_folder(folder: &Path, notes: &mut Notes) -> Result<Vec<PathBuf>> {
    let entries = folder.read_dir().with_context(|| format!("cannot read {}", folder.display()))?;
    let mut names: Vec<String> = entries
        .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
        .filter(|name| stem(name).is_some() && !name.starts_with('.'))
        .collect();
    names.sort_by_cached_key(|name| (part_number(name), name.clone()));
    // A recorder that stopped while compressing a part leaves both; the plain one is whole.
    names.dedup_by(|later, plain| later.strip_suffix(COMPRESSED) == Some(plain));

    let listed = listed_stems(folder);
    let is_there = |listed: &&String| names.iter().any(|name| stem(name) == Some(listed));
    let (present, missing): (Vec<_>, Vec<_>) = listed.iter().partition(is_there);
    if present.is_empty() {
        let numbers: Vec<_> = names.iter().map(|name| part_number(name)).collect();
        // ROS 1 puts the time of each part into its name.
        let letters =
            |name: &str| stem(name).map(|it| it.replace(|c: char| c.is_ascii_digit(), ""));
        let are_kin = names.iter().all(|name| letters(name) == letters(&names[0]));
        ensure!(
            names.len() <= 1
                || (are_kin && numbers[0] == Some(0) && numbers.is_sorted_by(|a, b| a < b)),
            "{} holds several bags ({}); name one",
            folder.display(),
            names.join(", ")
        );
        for (pair, name) in numbers.windows(2).zip(&names) {
            if pair[0].map(|number| number + 1) != pair[1] {
                notes.warn(format!("{}: the part after {name} is missing", folder.display()));
            }
        }
    } else {
        for stem in missing {
            notes.warn(format!("{}: the part {stem} is missing", folder.display()));
        }
        let is_listed = |name: &str| listed.iter().any(|listed| stem(name) == Some(listed));
        let series = |stem: &str| stem.trim_end_matches(|it: char| it.is_ascii_digit()).to_owned();
        let is_kin =
            |name: &str| listed.iter().any(|it| stem(name).map(series) == Some(series(it)));
        names.retain(|name| is_listed(name) || (part_number(name).is_some() && is_kin(name)));
        let unlisted: Vec<&str> =
            names.iter().map(String::as_str).filter(|it| !is_listed(it)).collect();
        if !unlisted.is_empty() {
            notes.warn(format!(
                "{} does not list {}, which are read as parts of the bag all the same",
                folder.join(METADATA_FILE).display(),
                unlisted.join(", ")
            ));
        }
    }
    Ok(names.iter().map(|name| folder.join(name)).collect())
}

/// `flight_2` of `flight_2.db3.zstd`; `None` for a file that is no bag.
fn stem(name: &str) -> Option<&str> {
    let name = name.strip_suffix(COMPRESSED).or(name.strip_suffix(".active")).unwrap_or(name);
    EXTENSIONS.iter().find_map(|extension| name.strip_suffix(extension))
}

fn part_number(name: &str) -> Option<u64> {
    stem(name)?.rsplit_once('_')?.1.parse().ok()
}

/// The recorder writes `metadata.yaml` last, so a bag must do without it.
fn listed_stems(folder: &Path) -> Vec<String> {
    #[derive(Deserialize)]
    struct Metadata {
        rosbag2_bagfile_information: Information,
    }
    #[derive(Deserialize)]
    struct Information {
        relative_file_paths: Vec<String>,
    }
    let text = read_text(&folder.join(METADATA_FILE)).unwrap_or_default();
    let paths = yaml::from_str::<Metadata>(&text).map(|it| it.rosbag2_bagfile_information);
    let paths = paths.map(|it| it.relative_file_paths).unwrap_or_default();
    paths.iter().filter_map(|path| Some(stem(path.rsplit('/').next()?)?.to_owned())).collect()
}

/// The parameter file that a simulated bag carries.
pub(in crate::io::log) fn settings(path: &Path) -> Option<String> {
    let mut file = BufReader::new(File::open(path).ok()?);
    (file.array::<{ mcap::MAGIC.len() }>().ok()? == mcap::MAGIC).then(|| mcap::settings(file))?
}

/// Goes by the file's content, not by its name.
pub(super) fn read(path: &Path, sink: &mut dyn Sink) -> Result<()> {
    let mut handles = Handles::default();
    read_once(path, &mut handles, sink)?;
    handles.for_second_reading().map_or(Ok(()), |mut handles| read_once(path, &mut handles, sink))
}

fn read_once(path: &Path, handles: &mut Handles, sink: &mut dyn Sink) -> Result<()> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut log_path = path.as_os_str().to_owned();
    log_path.push("-wal");
    let outcome = read_any(file, File::open(log_path).ok(), handles, sink);
    survive(outcome, sink).with_context(|| path.display().to_string())
}

fn read_any(
    file: File,
    log: Option<File>,
    handles: &mut Handles,
    sink: &mut dyn Sink,
) -> Result<(), Stop> {
    let mut input = BufReader::with_capacity(BUFFER_BYTES, &file);
    if input.fill_buf()?.starts_with(sqlite::MAGIC) {
        return sqlite::read(&file, log, sink);
    }
    if !input.fill_buf()?.starts_with(&ZSTD_MAGIC) {
        return read_stream(input, handles, sink);
    }
    let mut input = BufReader::with_capacity(BUFFER_BYTES, zstd::Decoder::with_buffer(input)?);
    if !input.fill_buf()?.starts_with(sqlite::MAGIC) {
        return read_stream(input, handles, sink);
    }
    let limit = file.metadata()?.len().saturating_mul(MAX_EXPANSION);
    let unpacked = unpack(input, limit, sink)?;
    sqlite::read(unpacked, None, sink)
}

fn read_stream(
    mut input: impl BufRead,
    handles: &mut Handles,
    sink: &mut dyn Sink,
) -> Result<(), Stop> {
    let start = input.fill_buf()?;
    if start.starts_with(mcap::MAGIC) {
        input.consume(mcap::MAGIC.len());
        mcap::read(input, handles, sink)
    } else if start.starts_with(ros1::MAGIC) {
        input.consume(ros1::MAGIC.len());
        ros1::read(input, handles, sink)
    } else if [mcap::MAGIC, ros1::MAGIC, sqlite::MAGIC].iter().any(|it| it.starts_with(start)) {
        Err(cut_short().into())
    } else {
        Err(anyhow!("not a bag: expected MCAP, rosbag2's SQLite, or a ROS 1 bag of format 2.0")
            .into())
    }
}

/// SQLite's pages are read out of order, so they must be on disk.
fn unpack(mut input: impl BufRead, limit: u64, sink: &mut dyn Sink) -> Result<File> {
    let no_room = || format!("cannot unpack it into {}", std::env::temp_dir().display());
    let (mut file, mut total) = (tempfile::tempfile().with_context(no_room)?, 0);
    loop {
        let bytes = input.fill_buf().unwrap_or_else(|cause| {
            sink.damage(&cause);
            &[]
        });
        if bytes.is_empty() {
            return Ok(file);
        }
        io::Write::write_all(&mut file, bytes).with_context(no_room)?;
        let length = bytes.len();
        input.consume(length);
        total += length as u64;
        ensure!(
            total <= limit,
            "it unpacks to more than the limit of {MAX_EXPANSION} times its size"
        );
    }
}

/// Whether a file that begins so is a bag of any kind.
pub(in crate::io::log) fn is_bag(start: &[u8]) -> bool {
    [mcap::MAGIC, ros1::MAGIC, sqlite::MAGIC, &ZSTD_MAGIC].iter().any(|it| start.starts_with(it))
}

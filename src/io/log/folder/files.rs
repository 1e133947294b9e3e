//! Finds the tables of a log: by their usual names, or as `input.<input>.topic` names them.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::label::shared_pattern;
use super::ranges::RangeColumns;
use super::trial::{first_ranges, spelled};
use super::{
    ALTITUDE_FILE, CONFIG_FILE, DIFFERENCES_FILE, FIXES_FILE, IMU_FILE, ODOMETRY_FILE, RANGES_FILE,
};
use crate::io::log::Notes;
use crate::io::log::driver::TopicPattern;
use crate::types::config::{ConfigError, NO_TOPIC};
use crate::types::measurement::NodeId;

const EXTENSIONS: [&str; 6] = ["csv", "tsv", "tum", "txt", "dat", "log"];
const USUAL_PATTERNS: [&str; 3] = ["ranges_{to}.csv", "range_{to}.csv", "ranges/{to}.csv"];
const MAX_RANGE_FILES: usize = 256;
const MAX_LISTED: usize = 12;

/// Where the tables lie.
pub(in crate::io::log) struct Place {
    pub folder: PathBuf,
    /// A table that is replayed on its own, so that its neighbours are read only if they are named.
    pub single: Option<PathBuf>,
}

/// A file of ranges, and the radios that its name gives.
pub(super) struct RangeFile {
    pub path: PathBuf,
    pub from: Option<NodeId>,
    pub to: Option<NodeId>,
}

pub(in crate::io::log) fn is_table(path: &Path) -> bool {
    path.extension().is_some_and(|found| EXTENSIONS.iter().any(|it| found.eq_ignore_ascii_case(it)))
}

/// The folder's file of this name, in any letter case.
pub(in crate::io::log) fn find(folder: &Path, name: &str) -> Option<PathBuf> {
    let exact = folder.join(name);
    if exact.symlink_metadata().is_ok() {
        return Some(exact);
    }
    names_in(folder).into_iter().find(|it| it.eq_ignore_ascii_case(name)).map(|it| folder.join(it))
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = folder.join(".").read_dir().into_iter().flatten().flatten();
    let mut names: Vec<String> =
        entries.filter_map(|it| it.file_name().into_string().ok()).collect();
    names.retain(|name| !name.starts_with('.'));
    names.sort();
    names
}

impl Place {
    /// The file that `topic` names, or else the usual one, as CSV or in the TUM format.
    pub(super) fn file(&self, topic: &str, usual: &str) -> Option<PathBuf> {
        if is_table(Path::new(topic)) {
            return Some(self.folder.join(topic));
        }
        let found = find(&self.folder, usual);
        let found = found.or_else(|| find(&self.folder, &usual.replace(".csv", ".tum")));
        found.filter(|_| topic != NO_TOPIC && self.single.is_none())
    }

    /// The files of ranges, and one name for them all.
    pub(super) fn range_files(&self, columns: &RangeColumns) -> Result<(Vec<RangeFile>, PathBuf)> {
        let topic = columns.settings.topic.as_str();
        let is_pattern = is_table(Path::new(topic)) && topic.contains('{');
        let one =
            self.single.clone().or_else(|| self.file(topic, RANGES_FILE).filter(|_| !is_pattern));
        if let Some(path) = one {
            return Ok((vec![RangeFile { path: path.clone(), from: None, to: None }], path));
        }
        let patterns = if is_pattern { &[topic][..] } else { &USUAL_PATTERNS };
        for pattern in patterns {
            let (files, name) = (self.fitting(pattern)?, self.folder.join(pattern));
            ensure!(
                files.len() <= MAX_RANGE_FILES,
                "more than the limit of {MAX_RANGE_FILES} files fit {}",
                name.display()
            );
            if !files.is_empty() {
                return Ok((files, name));
            }
        }
        let wanted = if is_pattern { topic } else { "ranges.csv or tdoa.csv" };
        let (folder, advice) = (self.folder.display(), self.advice(columns));
        bail!("{folder}: there is no {wanted}, and no .mcap, .db3 or .bag file{advice}")
    }

    /// Whether there are ranges to read beside a table of differences.
    pub(super) fn has_ranges_beside(&self, differences: &Path, columns: &RangeColumns) -> bool {
        let topic = columns.settings.topic.as_str();
        topic != NO_TOPIC
            && self.single.as_deref() != Some(differences)
            && (is_table(Path::new(topic)) || self.range_files(columns).is_ok())
    }

    fn fitting(&self, pattern: &str) -> Result<Vec<RangeFile>> {
        let (inner, name) = pattern.rsplit_once('/').unwrap_or(("", pattern));
        let pattern = TopicPattern::parse(&format!("/{name}"))
            .map_err(|cause| ConfigError::bad_value("input.ranges.topic", cause))?;
        let folder = self.folder.join(inner);
        let fit = |name: String| {
            let as_topic = format!("/{name}");
            let fit = pattern.fit(&as_topic)?;
            let [from, to] = [fit.from, fit.to].map(|id| id.map(NodeId::from));
            Some(RangeFile { path: folder.join(name), from, to })
        };
        let files = names_in(&folder).into_iter().filter(|name| !has_another_job(name));
        Ok(files.filter_map(fit).collect())
    }

    fn advice(&self, columns: &RangeColumns) -> String {
        let names = names_in(&self.folder);
        let names = names.iter().map(String::as_str);
        let names: Vec<&str> =
            names.filter(|it| is_table(Path::new(it)) && !has_another_job(it)).collect();
        let has_differences = |name: &&&str| columns.finds_differences_in(&self.folder.join(name));
        if let Some(name) = names.iter().take(MAX_LISTED).find(has_differences) {
            return format!(
                ". {name} holds differences of ranges (TDoA): read it with --set 'input.tdoa.topic={name}'"
            );
        }
        if names.is_empty() {
            return String::new();
        }
        let tried = &names[..names.len().min(MAX_LISTED)];
        let reads = |path: &Path, to| {
            let mut columns = columns.clone();
            columns.to = to;
            first_ranges(path, &columns).is_some()
        };
        let whole = Vec::from_iter(tried.iter().filter(|it| reads(&self.folder.join(it), None)));
        let pattern = shared_pattern(&names);
        let are_of_nodes = |files: Vec<RangeFile>| {
            files.len() > 1 && files.into_iter().take(MAX_LISTED).all(|it| reads(&it.path, it.to))
        };
        let offer = |finding: &str, topic: &str| {
            format!("{finding}: add {}", spelled(&[("topic", topic.to_owned())]))
        };
        let remedy = match whole[..] {
            [only] => offer("One of them reads as ranges", only),
            [] if self.fitting(&pattern).is_ok_and(are_of_nodes) => {
                offer("They read as the ranges to one node each", &pattern)
            }
            _ => "Replay the table of ranges itself, or give its name as `input.ranges.topic`"
                .to_owned(),
        };
        format!(". It has {}. {remedy}", tried.join(", ").replace(char::is_control, "?"))
    }

    pub(super) fn warn_of_near_misses(&self, used: &[&Path], notes: &mut Notes) {
        let starts = [
            ("odom", ODOMETRY_FILE),
            ("alt", ALTITUDE_FILE),
            ("imu", IMU_FILE),
            ("tdoa", DIFFERENCES_FILE),
            ("gnss", FIXES_FILE),
            ("gps", FIXES_FILE),
        ];
        for name in names_in(&self.folder).iter().filter(|_| self.single.is_none()) {
            let (file, lower) = (self.folder.join(name), name.to_lowercase());
            let meant = match starts.iter().find(|(start, _)| lower.starts_with(start)) {
                Some((_, meant)) if is_table(&file) && !used.contains(&&*file) => meant,
                _ if ["config.yml", "config.yaml.txt"].contains(&&*lower) => CONFIG_FILE,
                _ => continue,
            };
            if self.file("", meant).is_none() {
                notes.warn(format!("{} is not read; name it {meant}", file.display()));
            }
        }
    }
}

fn has_another_job(name: &str) -> bool {
    let name = name.to_lowercase();
    ["odometry.", "altitude.", "imu.", "tdoa.", "gnss.", "truth_", "readme."]
        .iter()
        .any(|it| name.starts_with(it))
}

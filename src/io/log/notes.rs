//! What the readers have to say about a log.

use std::collections::BTreeMap;

use serde::Serialize;

const MAX_WARNINGS: usize = 100;
/// To lose less than one in this many does no harm.
const ROWS_PER_TRIFLE: u64 = 100;

/// The `input` section of `summary.json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Notes {
    /// The files or topics that were read, by input.
    pub sources: BTreeMap<&'static str, Vec<String>>,
    /// What the readers found out for themselves: columns, units, and places from tf.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub taken: Vec<String>,
    /// Rows and messages that never reached the pipeline, by reason.
    pub skipped: BTreeMap<&'static str, u64>,
    /// Parts of a bag that are truncated or corrupt.
    pub damaged_files: u64,
    #[serde(skip)]
    pub warnings: Vec<String>,
    /// Those of the warnings that tell of too few rows or messages to matter.
    #[serde(skip)]
    pub trifles: Vec<String>,
}

impl Notes {
    pub(crate) fn read_from(&mut self, input: &'static str, source: &str) {
        self.sources.entry(input).or_default().push(source.to_owned());
    }

    pub(super) fn take(&mut self, choice: String) {
        if self.taken.len() < MAX_WARNINGS {
            self.taken.push(choice);
        }
    }

    pub(crate) fn skip(&mut self, reason: &'static str, count: u64) {
        if count > 0 {
            *self.skipped.entry(reason).or_default() += count;
        }
    }

    pub(super) fn absorb(&mut self, other: Self) {
        other.skipped.into_iter().for_each(|(reason, count)| self.skip(reason, count));
        other.warnings.into_iter().for_each(|warning| self.warn(warning));
        self.trifles.extend(other.trifles);
    }

    /// Warns of `lost` rows or messages out of `all`.
    pub(super) fn warn_of_loss(&mut self, lost: u64, all: u64, warning: String) {
        if lost * ROWS_PER_TRIFLE < all && self.warnings.len() < MAX_WARNINGS {
            self.trifles.push(warning.clone());
        }
        self.warn(warning);
    }

    pub(super) fn warn(&mut self, warning: String) {
        if self.warnings.len() < MAX_WARNINGS && !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

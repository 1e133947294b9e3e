//! A table, one row at a time, as a mapping of its columns reads it.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, anyhow, bail};
use encoding_rs::WINDOWS_1252;

use super::cell::{self, Marks};
use super::clock::Clock;
use super::header::Header;
use super::kind::Kind;
use super::label::Label;
use super::records::{MAX_ROW_BYTES, Records};
use super::trial::spelled;
use crate::io::log::ids::Ids;
use crate::io::log::lookahead::Lookahead;
use crate::io::log::{Notes, Signs, text};
use crate::types::measurement::NodeId;
use crate::types::words::counted;

const SHOWN_CHARACTERS: usize = 40;
/// Where more than one row in this many is garbled, the fault is in the whole file.
const ROWS_PER_GARBLED: u64 = 10;
const DAY_S: f64 = 86_400.0;

/// Adds what the present row says, given its time in the file's own ticks.
pub(super) type Parse<T> = dyn Fn(&mut Cells, f64, &mut Vec<T>) -> Result<()>;
/// Works out what a header's columns mean, or says what is missing.
pub(super) type Mapper<'a, T> = dyn Fn(&Header) -> Result<Mapping<T>> + 'a;

pub(super) struct Mapping<T> {
    pub clock: Option<Clock>,
    /// A row with fewer cells is garbled.
    pub min_width: usize,
    /// In place of the header's.
    pub labels: Option<Vec<Label>>,
    /// Rows of another kind are passed over, whatever their width.
    pub kind: Option<Kind>,
    /// Each choice that the plain names do not explain, such as "range from `dist`".
    pub taken: Vec<String>,
    pub warnings: Vec<String>,
    pub parse: Box<Parse<T>>,
}

pub(super) struct Table<T> {
    pub path: PathBuf,
    pub cells: Cells,
    pub mapping: Mapping<T>,
    /// What is left of the present row, last first.
    pending: Vec<T>,
    rows: u64,
    /// It ends after this many, as if the file did.
    pub max_rows: u64,
    garbled: u64,
    first_garbled: Option<Error>,
}

/// The present row.
pub(super) struct Cells {
    pub header: Header,
    records: Records,
    marks: Vec<Marks>,
    ids: Ids,
    /// What is to be said of the file once, each to follow its name.
    pub warnings: BTreeSet<&'static str>,
    pub notes: Notes,
    /// Of the columns for one node each, whose negative values go no further.
    pub signs: Signs,
    last_time_of_day_s: Option<f64>,
}

/// The text that a header is looked for in.
pub(super) fn start_of(path: &Path) -> Result<Vec<u8>> {
    Ok(Lookahead::new(text::without_marked_encoding(File::open(path)?)?)
        .peek(MAX_ROW_BYTES)?
        .to_vec())
}

impl<T> Table<T> {
    /// `None` for a file with nothing in it.
    pub(super) fn open(path: &Path, map: &Mapper<'_, T>) -> Result<Option<Self>> {
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::from_file(path, file, map).with_context(|| path.display().to_string())
    }

    fn from_file(path: &Path, file: File, map: &Mapper<'_, T>) -> Result<Option<Self>> {
        let text: Box<dyn Read> = Box::new(text::without_marked_encoding(file)?);
        let mut input = Lookahead::new(text);
        let start = input.peek(MAX_ROW_BYTES)?;
        if start.trim_ascii().is_empty() {
            return Ok(None);
        }
        let (mut header, mut mapping) = Header::find(start, map)?;
        header.labels = mapping.labels.take().unwrap_or(header.labels);
        input.advance(header.end);
        let cells = Cells {
            records: Records::new(input, &header),
            marks: vec![Marks::default(); header.labels.len()],
            ids: Ids::default(),
            warnings: BTreeSet::new(),
            notes: Notes::default(),
            signs: Signs::default(),
            last_time_of_day_s: None,
            header,
        };
        Ok(Some(Self {
            path: path.to_owned(),
            cells,
            mapping,
            pending: Vec::new(),
            rows: 0,
            max_rows: u64::MAX,
            garbled: 0,
            first_garbled: None,
        }))
    }

    pub(super) fn next(&mut self) -> Result<Option<T>> {
        while self.pending.is_empty() {
            if self.rows >= self.max_rows
                || !self.cells.records.advance().map_err(|cause| self.located(cause.into()))?
            {
                return Ok(None);
            }
            let is_other = |it: &Kind| !it.admits(self.cells.records.cell(it.column));
            if self.cells.is_blank_or_comment() || self.mapping.kind.as_ref().is_some_and(is_other)
            {
                continue;
            }
            self.rows += 1;
            if let Err(cause) = self.parse() {
                self.pending.clear();
                self.skip(self.located(cause))?;
            }
            self.pending.reverse();
        }
        Ok(self.pending.pop())
    }

    fn parse(&mut self) -> Result<()> {
        // With no header, the first row gives the width, and it may be of another kind.
        let has_width = self.cells.header.is_written || self.mapping.kind.is_none();
        self.cells.check_width(self.mapping.min_width, has_width)?;
        let time = self.mapping.clock.map_or(Ok(0.0), |clock| clock.read(&mut self.cells))?;
        (self.mapping.parse)(&mut self.cells, time, &mut self.pending)
    }

    fn skip(&mut self, cause: Error) -> Result<()> {
        if self.cells.marks.iter().any(Marks::are_mixed) {
            return Err(cause);
        } else if self.cells.repeats_header() {
            // Files that were joined end to end.
        } else if self.cells.looks_cut() {
            self.cells.notes.skip("cut_short", 1);
            self.cells.notes.warn_of_loss(
                1,
                self.rows,
                format!("{cause:#}; the file was cut short in this row"),
            );
        } else {
            self.garbled += 1;
            self.first_garbled.get_or_insert(cause);
        }
        Ok(())
    }

    /// Once every row is read: notes how, and refuses a file of which too much made no sense.
    pub(super) fn finish(&mut self, notes: &mut Notes) -> Result<()> {
        let (path, garbled, rows) = (self.path.display(), self.garbled, self.rows);
        match self.first_garbled.take() {
            Some(first) if garbled * ROWS_PER_GARBLED > rows => {
                let too_many = format!("{garbled} of {rows} rows cannot be read");
                return Err(if garbled > 1 { first.context(too_many) } else { first });
            }
            Some(first) => {
                let skipped = if garbled == 1 {
                    "the row is".to_owned()
                } else {
                    format!("{garbled} such rows are")
                };
                notes.warn_of_loss(garbled, rows, format!("{first:#}; {skipped} skipped"));
            }
            None => {}
        }
        if let Some(complaint) = self.cells.signs.complaint() {
            bail!("{path}: {complaint}");
        }
        notes.skip("garbled", garbled);
        if !self.mapping.taken.is_empty() {
            notes.take(format!("{path}: {}", self.mapping.taken.join("; ")));
        }
        let warnings = self.mapping.warnings.iter().map(String::as_str);
        for warning in warnings.chain(self.cells.warnings.iter().copied()) {
            notes.warn(format!("{path} {warning}"));
        }
        notes.absorb(std::mem::take(&mut self.cells.notes));
        Ok(())
    }

    pub(super) fn located(&self, cause: Error) -> Error {
        cause.context(format!("{}: line {}", self.path.display(), self.cells.records.line))
    }
}

impl Cells {
    fn is_blank_or_comment(&self) -> bool {
        let (row, first) = (&self.records, self.records.cell(0));
        // An id may start with `#`, but then its row is as wide as the header.
        let is_marked =
            first.starts_with(b"# ") || (first == b"#" && self.header.delimiter == b' ');
        let is_comment =
            is_marked || (first.starts_with(b"#") && row.width < self.header.labels.len());
        // DOS ends a file with 0x1a.
        is_comment || (0..row.width).all(|column| matches!(row.cell(column), b"" | b"\x1a"))
    }

    fn repeats_header(&self) -> bool {
        let mut labels = self.header.labels.iter().enumerate();
        labels.all(|(column, label)| self.records.cell(column).ends_with(label.text.as_bytes()))
    }

    /// A power cut leaves too few cells, half of the last one, or zeros.
    fn looks_cut(&self) -> bool {
        let row = &self.records;
        let last = row.cell(row.width - 1).last();
        let is_short = row.fault.is_none() && row.width < self.header.labels.len();
        row.is_unterminated
            && (is_short || matches!(last, Some(0 | b'-' | b'+' | b'e' | b'E' | b'.')))
    }

    fn check_width(&self, min_width: usize, has_width: bool) -> Result<()> {
        if let Some(fault) = self.records.fault {
            bail!(fault);
        }
        let (width, expected) = (self.records.width, self.header.labels.len());
        let is_too_wide = has_width && (expected..width).any(|column| self.is_filled(column));
        if width >= min_width && !is_too_wide {
            return Ok(());
        }
        let Header { is_written, delimiter, sample, .. } = &self.header;
        let first_word =
            sample.first().filter(|it| !is_written && it.starts_with(char::is_alphabetic));
        let remedy = match first_word
            .filter(|it| has_width && it.as_bytes() != self.records.cell(0))
        {
            Some(word) => format!(
                "; it is another kind of record than the first, so add {} if those are the ranges",
                spelled(&[("valid", format!("column1 == {word:.60}"))])
            ),
            None if is_too_wide && *delimiter == b',' => {
                "; decimal commas need semicolons between the cells".to_owned()
            }
            None => String::new(),
        };
        let model = if *is_written { "the header" } else { "the first row" };
        bail!("the row has {}, but {model} has {expected}{remedy}", counted(width, "cell"))
    }

    pub(super) fn is_filled(&self, column: usize) -> bool {
        !self.records.cell(column).is_empty()
    }

    /// NaN where the value is missing.
    pub(super) fn number(&mut self, column: usize) -> Result<f64> {
        let number = cell::number(self.records.cell(column), &mut self.marks[column]);
        number.map_err(|cause| self.refused(column, cause))
    }

    /// In metres. Beside decimal points, `21,506` millimetres are thousands and no fraction.
    pub(super) fn length_m(&mut self, column: usize, per_metre: f64) -> Result<f64> {
        let grouped = (per_metre > 1.0).then(|| cell::thousands(self.records.cell(column)));
        match grouped.flatten().filter(|_| cell::have_only_points(&self.marks)) {
            Some(length) => Ok(length / per_metre),
            None => Ok(self.number(column)? / per_metre),
        }
    }

    /// A number, or a word for true or false as 1 or 0.
    pub(super) fn flag(&mut self, column: usize) -> Result<f64> {
        cell::flag(self.records.cell(column)).map_or_else(|| self.number(column), Ok)
    }

    /// A number in the column's own ticks, or a date or a time of day in seconds.
    pub(super) fn time(&mut self, column: usize) -> Result<f64> {
        let cell = self.records.cell(column);
        if !cell.contains(&b':') {
            return self.number(column);
        }
        let Some(of_day_s) = cell::time_of_day_s(cell) else {
            return cell::date_s(cell).map_err(|cause| self.refused(column, cause));
        };
        // The day is the one that puts it nearest the row above, so a log may pass midnight.
        let days = self.last_time_of_day_s.map_or(0.0, |last_s| (last_s - of_day_s) / DAY_S);
        Ok(*self.last_time_of_day_s.insert(of_day_s + days.round() * DAY_S))
    }

    pub(super) fn id(&mut self, column: usize) -> NodeId {
        let cell = self.records.cell(column);
        if let Some(id) = self.ids.known(cell) {
            return id;
        }
        let text = str::from_utf8(cell).map(Cow::Borrowed).unwrap_or_else(|_| {
            self.warnings.insert("is not UTF-8; its ids were read as Windows-1252");
            WINDOWS_1252.decode_without_bom_handling(cell).0
        });
        // Fixed-width exports pad with zeros.
        self.ids.share(unquoted(text.trim().trim_end_matches('\0')))
    }

    fn refused(&self, column: usize, cause: &str) -> Error {
        let text = String::from_utf8_lossy(self.records.cell(column));
        let shown: String = text.chars().take(SHOWN_CHARACTERS).collect();
        anyhow!("column `{}`: {shown:?} {cause}", self.header.labels[column].text)
    }
}

/// The parser leaves the quotes on a cell that follows a space, as in `1.0, "robot"`.
fn unquoted(text: &str) -> &str {
    text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text)
}

//! A CSV file, one row at a time, in constant memory.

use std::borrow::Cow;
use std::fs::File;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use csv_core::ReadRecordResult;
use encoding_rs::WINDOWS_1252;

use super::cell::{self, Marks};
use super::header::{Columns, Header};
use super::units;
use crate::log::ids::Ids;
use crate::log::{Notes, text};
use crate::measurement::NodeId;

const MAX_ROW_BYTES: usize = 64 * 1024;
const MAX_COLUMNS: usize = 1024;
const SHOWN_CHARACTERS: usize = 40;

pub(super) struct Table {
    path: PathBuf,
    columns: Columns,
    header: Header,
    input: BufReader<Box<dyn Read>>,
    parser: csv_core::Reader,
    /// The present row's cells, end to end, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    width: usize,
    line: u64,
    /// The file ended before the present row did.
    is_unterminated: bool,
    marks: Vec<Marks>,
    ids: Ids,
    pub notes: Notes,
}

impl Table {
    /// `None` for a file with nothing in it.
    pub(super) fn open(path: &Path, columns: Columns) -> Result<Option<Self>> {
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::from_reader(path, file, columns).with_context(|| path.display().to_string())
    }

    pub(super) fn from_reader(
        path: &Path,
        file: impl Read + 'static,
        columns: Columns,
    ) -> Result<Option<Self>> {
        let mut text = text::without_marked_encoding(file)?;
        let mut start = Vec::with_capacity(MAX_ROW_BYTES);
        text.by_ref().take(MAX_ROW_BYTES as u64).read_to_end(&mut start)?;
        if start.trim_ascii().is_empty() {
            return Ok(None);
        }
        let header = Header::find(&start, columns)?;
        start.drain(..header.end);
        Ok(Some(Self {
            path: path.to_owned(),
            columns,
            input: BufReader::with_capacity(
                MAX_ROW_BYTES,
                Box::new(Cursor::new(start).chain(text)),
            ),
            parser: csv_core::ReaderBuilder::new().delimiter(header.delimiter).build(),
            bytes: vec![0; MAX_ROW_BYTES],
            ends: vec![0; MAX_COLUMNS],
            width: 0,
            line: header.line,
            is_unterminated: false,
            marks: vec![Marks::default(); columns.names.len()],
            ids: Ids::default(),
            notes: Notes::default(),
            header,
        }))
    }

    /// The next row that holds data, as `parse` reads it.
    pub(super) fn next_row<T>(
        &mut self,
        parse: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        while self.advance().map_err(|error| self.located(error))? {
            if self.is_blank_or_comment() {
                continue;
            }
            match self.check_width().and_then(|()| parse(self)) {
                Ok(row) => return Ok(Some(row)),
                // Files that were joined end to end.
                Err(_) if self.repeats_header() => {}
                Err(cause) if self.is_unterminated && self.looks_cut() => {
                    let cause = self.located(cause);
                    self.notes.skip("cut_short", 1);
                    self.notes.warn(format!("{cause:#}; the file was cut short in this row"));
                }
                Err(cause) => return Err(self.located(cause)),
            }
        }
        Ok(None)
    }

    fn advance(&mut self) -> Result<bool> {
        let (mut filled, mut width) = (0, 0);
        // Lines that end in a bare carriage return escape the parser's count.
        self.line += 1;
        loop {
            let input = self.input.fill_buf()?;
            let (outcome, read, written, ended) =
                self.parser.read_record(input, &mut self.bytes[filled..], &mut self.ends[width..]);
            let ends_line = input[..read].ends_with(b"\n");
            self.is_unterminated = input.is_empty();
            self.input.consume(read);
            (filled, width) = (filled + written, width + ended);
            match outcome {
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::End => return Ok(false),
                ReadRecordResult::OutputFull => bail!(
                    "a row is longer than the limit of {MAX_ROW_BYTES} bytes, \
                     or a quote is never closed"
                ),
                ReadRecordResult::OutputEndsFull => {
                    bail!("a row has more than the limit of {MAX_COLUMNS} columns")
                }
                ReadRecordResult::Record => {
                    let is_open = self.is_unterminated && self.bytes[..filled].contains(&b'\n');
                    ensure!(!is_open, "a quote is never closed");
                    let counted = self.header.line + self.parser.line() - 1 - u64::from(ends_line);
                    (self.line, self.width) = (self.line.max(counted), width);
                    return Ok(true);
                }
            }
        }
    }

    /// Empty beyond the row's end.
    #[inline]
    fn span_at(&self, index: usize) -> Range<usize> {
        if index >= self.width {
            return 0..0;
        }
        index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]
    }

    #[inline]
    fn span(&self, column: usize) -> Range<usize> {
        self.header.places[column].as_ref().map_or(0..0, |place| self.span_at(place.index))
    }

    fn cell_at(&self, index: usize) -> &[u8] {
        self.bytes[self.span_at(index)].trim_ascii()
    }

    fn cell(&self, column: usize) -> &[u8] {
        self.bytes[self.span(column)].trim_ascii()
    }

    fn is_blank_or_comment(&self) -> bool {
        // An id may start with `#`, but then its row is as wide as the header.
        let is_comment = self.cell_at(0).starts_with(b"#")
            && (self.width < self.header.labels.len() || self.cell_at(0).starts_with(b"# "));
        // DOS ends a file with 0x1a.
        is_comment || (0..self.width).all(|index| matches!(self.cell_at(index), b"" | b"\x1a"))
    }

    fn repeats_header(&self) -> bool {
        let mut labels = self.header.labels.iter().enumerate();
        labels.all(|(index, label)| self.cell_at(index).ends_with(label.as_bytes()))
    }

    /// A power cut leaves too few cells, half of the last one, or zeros.
    fn looks_cut(&self) -> bool {
        let last = self.cell_at(self.width - 1);
        self.width < self.header.labels.len()
            || matches!(last.last(), Some(0 | b'-' | b'+' | b'e' | b'E' | b'.'))
    }

    fn check_width(&self) -> Result<()> {
        let (width, expected) = (self.width, self.header.labels.len());
        if width < expected {
            let required = &self.header.places[..self.columns.required];
            let is_enough = required.iter().flatten().all(|place| place.index < width);
            ensure!(is_enough, "the row has {width} cells, but the header has {expected}");
        }
        ensure!(
            (expected..width).all(|index| self.cell_at(index).is_empty()),
            "the row has {width} cells, but the header has {expected}; \
             decimal commas need semicolons between the cells"
        );
        Ok(())
    }

    pub(super) fn is_filled(&self, column: usize) -> bool {
        !self.cell(column).is_empty()
    }

    /// NaN where the value is missing.
    pub(super) fn number(&mut self, column: usize) -> Result<f64> {
        let cell = self.bytes[self.span(column)].trim_ascii();
        cell::number(cell, &mut self.marks[column]).map_err(|cause| self.refused(column, cause))
    }

    /// A number in the column's own ticks, or a date in seconds.
    pub(super) fn time(&mut self, column: usize) -> Result<f64> {
        if self.cell(column).contains(&b':') {
            cell::date_s(self.cell(column)).map_err(|cause| self.refused(column, cause))
        } else {
            self.number(column)
        }
    }

    pub(super) fn id(&mut self, column: usize) -> NodeId {
        let cell = &self.bytes[self.span(column)];
        if let Some(id) = self.ids.known(cell) {
            return id;
        }
        let text = str::from_utf8(cell).map(Cow::Borrowed).unwrap_or_else(|_| {
            let path = self.path.display();
            self.notes.warn(format!("{path} is not UTF-8; its ids were read as Windows-1252"));
            WINDOWS_1252.decode_without_bom_handling(cell).0
        });
        // Fixed-width exports pad with zeros.
        self.ids.share(unquoted(text.trim().trim_end_matches('\0')))
    }

    /// By the unit in each column's label, or else `unlabelled`.
    pub(super) fn per_metre(&self, columns: Range<usize>, unlabelled: f64) -> Result<Vec<f64>> {
        let of =
            |column| units::per_metre(self.unit(column)).with_context(|| self.column_name(column));
        columns.map(|column| Ok(of(column)?.unwrap_or(unlabelled))).collect()
    }

    pub(super) fn ticks_per_second(
        &self,
        column: usize,
        stamps: impl Iterator<Item = f64>,
    ) -> Result<f64> {
        units::ticks_per_second(self.unit(column), stamps).with_context(|| self.column_name(column))
    }

    fn unit(&self, column: usize) -> &str {
        self.header.places[column].as_ref().map_or("", |place| &place.unit)
    }

    fn column_name(&self, column: usize) -> String {
        let (path, name) = (self.path.display(), self.columns.names[column]);
        format!("{path}: line {}: column `{name}`", self.header.line)
    }

    fn refused(&self, column: usize, cause: &str) -> Error {
        let text = String::from_utf8_lossy(self.cell(column));
        let shown: String = text.chars().take(SHOWN_CHARACTERS).collect();
        anyhow!("column `{}`: {shown:?} {cause}", self.columns.names[column])
    }

    fn located(&self, cause: Error) -> Error {
        cause.context(format!("{}: line {}", self.path.display(), self.line))
    }
}

/// The parser leaves the quotes on a cell that follows a space, as in `1.0, "robot"`.
fn unquoted(text: &str) -> &str {
    text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text)
}

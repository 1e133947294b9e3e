//! Splits a table into rows and cells, in constant memory. A garbled row costs only its own line.

use std::io::{self, Read};
use std::ops::Range;

use csv_core::ReadRecordResult;

use super::header::Header;
use crate::io::log::lookahead::Lookahead;

pub(super) const MAX_ROW_BYTES: usize = 64 * 1024;
pub(super) const MAX_COLUMNS: usize = 1024;
/// A quote that stays open for more lines than this is a stray one.
const MAX_ROW_LINES: usize = 8;

pub(super) struct Records {
    input: Lookahead<Box<dyn Read>>,
    parser: csv_core::Reader,
    /// The header's width, where runs of spaces may stand between the cells.
    aligned_width: Option<usize>,
    /// The present row's cells, end to end, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    pub width: usize,
    pub line: u64,
    /// The line breaks within the present row.
    inner_lines: u64,
    /// The file ended before the present row did.
    pub is_unterminated: bool,
    /// Why the present row has only its first bytes, as one cell.
    pub fault: Option<&'static str>,
}

impl Records {
    /// `input` is just past the header's text.
    pub(super) fn new(input: Lookahead<Box<dyn Read>>, header: &Header) -> Self {
        Self {
            input,
            parser: csv_core::ReaderBuilder::new().delimiter(header.delimiter).build(),
            aligned_width: (header.delimiter == b' ').then_some(header.labels.len()),
            bytes: vec![0; MAX_ROW_BYTES],
            ends: vec![0; MAX_COLUMNS],
            width: 0,
            line: header.line,
            inner_lines: 0,
            is_unterminated: false,
            fault: None,
        }
    }

    /// False at the end of the file.
    pub(super) fn advance(&mut self) -> io::Result<bool> {
        self.line += std::mem::take(&mut self.inner_lines);
        while let [first @ (b'\r' | b'\n'), rest @ ..] = self.input.peek(2)? {
            self.line += u64::from(*first == b'\n' || rest.first() != Some(&b'\n'));
            self.input.advance(1);
        }
        let text = self.input.peek(MAX_ROW_BYTES)?;
        if text.is_empty() {
            return Ok(false);
        }
        self.parser.reset();
        let (mut outcome, read, written, mut width) =
            self.parser.read_record(text, &mut self.bytes, &mut self.ends);
        self.is_unterminated = outcome == ReadRecordResult::InputEmpty && read < MAX_ROW_BYTES;
        if self.is_unterminated {
            let (last, _, _, ended) =
                self.parser.read_record(&[], &mut self.bytes[written..], &mut self.ends[width..]);
            (outcome, width) = (last, width + ended);
        }
        let inner_lines = self.bytes[..written].iter().filter(|byte| **byte == b'\n').count();
        let most_lines = if self.is_unterminated { 0 } else { MAX_ROW_LINES };
        self.fault = match outcome {
            _ if inner_lines > most_lines => Some("a quote is never closed"),
            ReadRecordResult::Record | ReadRecordResult::End => None,
            ReadRecordResult::OutputEndsFull => Some("the row is over the limit of 1024 columns"),
            _ => Some("the row is longer than the limit of 64 KiB"),
        };
        if self.fault.is_some() {
            (self.width, self.ends[0]) = (1, written);
            self.is_unterminated = !self.input.skip_until(1, |next| is_break(&next[0]))?;
            return Ok(true);
        }
        let breaks = text[..read].iter().rev().take_while(|byte| is_break(byte)).count();
        self.input.advance(read - breaks);
        (self.width, self.inner_lines) = (width, inner_lines as u64);
        if self.aligned_width.is_some_and(|expected| width != expected) {
            self.drop_empty_cells();
        }
        Ok(true)
    }

    fn drop_empty_cells(&mut self) {
        let (mut kept, mut start) = (0, 0);
        for index in 0..self.width {
            if self.ends[index] > start {
                start = self.ends[index];
                self.ends[kept] = start;
                kept += 1;
            }
        }
        self.width = kept;
    }

    #[inline]
    fn span(&self, column: usize) -> Range<usize> {
        if column >= self.width {
            return 0..0;
        }
        column.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[column]
    }

    /// Empty beyond the row's end.
    #[inline]
    pub(super) fn cell(&self, column: usize) -> &[u8] {
        self.bytes[self.span(column)].trim_ascii()
    }
}

fn is_break(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

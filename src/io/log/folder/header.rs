//! Finds a table's header: below any title, and with any delimiter.

use anyhow::{Context, Result, bail, ensure};

use super::label::Label;
use super::records::{MAX_COLUMNS, MAX_ROW_BYTES};

/// Lines of title that may stand above the header.
const MAX_TITLE_LINES: usize = 100;
/// A row as wide as the header must follow within this many lines.
const SAMPLE_LINES: usize = 5;
const DELIMITERS: [u8; 5] = *b",;\t| ";

#[derive(Clone, Debug)]
pub(super) struct Header {
    pub delimiter: u8,
    /// Counting from one.
    pub line: u64,
    /// The offset of the first byte after the header's text.
    pub end: usize,
    pub labels: Vec<Label>,
    /// False where the table has none, and its labels are `column1`, `column2` and so on.
    pub is_written: bool,
    /// The cells of an early row. Empty if none is as wide as the header.
    pub sample: Vec<String>,
}

impl Header {
    pub(super) const MAX_LISTED: usize = 40;

    /// The first line that `map` accepts. Otherwise, why it refuses the likeliest.
    pub(super) fn find<T>(start: &[u8], map: impl Fn(&Self) -> Result<T>) -> Result<(Self, T)> {
        let lines: Vec<_> = lines(start).take(MAX_TITLE_LINES + 1 + SAMPLE_LINES).collect();
        let (mut written, mut unwritten) = (Vec::new(), Vec::new());
        let mut too_wide = None;
        for (index, &(text, end)) in lines.iter().enumerate().take(MAX_TITLE_LINES + 1) {
            let below = lines[index + 1..].iter().filter(|(text, _)| !text.is_empty());
            for delimiter in DELIMITERS {
                let cells = split(text, delimiter);
                if cells.len() > MAX_COLUMNS {
                    too_wide.get_or_insert(index as u64 + 1);
                    continue;
                }
                let mut rows = below.clone().take(SAMPLE_LINES).map(|it| split(it.0, delimiter));
                let sample = rows.find(|row| row.len() == cells.len() && is_data(row));
                // A title may well hold the columns' names among its words.
                let is_prose = delimiter == b' ' && sample.is_none() && index + 1 < lines.len();
                if cells.len() < 2 || is_prose {
                    continue;
                }
                let labels = cells.iter().map(|cell| Label::new(cell)).collect();
                let (line, sample) = (index as u64 + 1, sample.unwrap_or_default());
                let header = Self { delimiter, line, end, labels, is_written: true, sample };
                match map(&header) {
                    Ok(mapping) => return Ok((header, mapping)),
                    Err(_) if is_data(&cells) => {
                        unwritten.push(header.numbered(cells, end - text.len()));
                    }
                    Err(_) => written.push(header),
                }
            }
        }
        if lines.iter().any(|(text, _)| text.starts_with(b"DIST,")) {
            bail!(
                "this is the output of a DWM1001's `lec` command, and no table: replay it as a \
                 file of its own, under another name than ranges.csv, if it has a whole line"
            );
        }
        let first_row = unwritten.first().map_or(u64::MAX, |header| header.line);
        unwritten.retain(|header| header.line == first_row);
        written.retain(|header| header.line <= first_row);
        let likeliest = written.into_iter().chain(unwritten).rev().max_by_key(|header| {
            let is_borne_out = header.is_written && !header.sample.is_empty();
            // A spreadsheet pads its title with empty cells.
            let filled = header.labels.iter().filter(|it| !it.text.is_empty()).count();
            (is_borne_out, header.delimiter != b' ', filled)
        });
        if let Some(line) = too_wide.filter(|line| {
            likeliest.as_ref().is_none_or(|it| it.line >= *line || it.sample.is_empty())
        }) {
            bail!("line {line}: the row is over the limit of {MAX_COLUMNS} columns");
        }
        ensure!(
            lines.len() > 1 || start.len() < MAX_ROW_BYTES,
            "line 1: the row is longer than the limit of 64 KiB"
        );
        let header =
            likeliest.context("line 1: there is no header, and no row of several cells")?;
        let mapping = map(&header).with_context(|| format!("line {}", header.line))?;
        Ok((header, mapping))
    }

    /// The header that this row of data lacks.
    fn numbered(self, cells: Vec<String>, start: usize) -> Self {
        let labels = numbered_labels(cells.len());
        Self { labels, end: start, is_written: false, sample: cells, ..self }
    }

    /// Whether its labels are in truth a row of data.
    pub(super) fn is_a_row(&self) -> bool {
        self.is_written && is_data(&Vec::from_iter(self.labels.iter().map(|it| it.text.clone())))
    }

    /// The rows below it in the `start` of its file, each with at least one cell.
    pub(super) fn rows(&self, start: &[u8]) -> Vec<Vec<String>> {
        let below = start.get(self.end..).unwrap_or_default();
        let is_cut = start.len() >= MAX_ROW_BYTES;
        let whole = lines(below)
            .filter(|(text, end)| !(text.starts_with(b"#") || is_cut && *end == below.len()));
        whole.map(|(text, _)| split(text, self.delimiter)).filter(|row| row.len() > 1).collect()
    }

    /// Says which columns it lacks, and which it has.
    pub(super) fn lacks(&self, missing: &[&str]) -> String {
        let shown = self.labels.iter().take(Self::MAX_LISTED).map(|it| format!("{:.60}", it.text));
        let shown = shown.collect::<Vec<_>>().join("`, `").replace(char::is_control, "?");
        let more = if self.labels.len() > Self::MAX_LISTED { " and more" } else { "" };
        if self.is_written {
            format!("the header has no column `{}`; it has `{shown}`{more}", missing.join("`, `"))
        } else {
            format!("there is no header, so the columns are `{shown}`{more}")
        }
    }
}

pub(super) fn numbered_labels(width: usize) -> Vec<Label> {
    (1..=width).map(|at| Label::new(&format!("column{at}"))).collect()
}

/// Labels may be whole numbers, as ids are, but a row has a number first, a fraction or a date.
fn is_data(cells: &[String]) -> bool {
    let is_number = |cell: &String| cell.replace(',', ".").parse::<f64>().is_ok();
    let is_date = |cell: &String| cell.starts_with(char::is_numeric) && cell.contains(':');
    cells.first().is_some_and(is_number)
        || cells.iter().any(|cell| (is_number(cell) && cell.contains(['.', ','])) || is_date(cell))
        || cells.iter().filter(|cell| is_number(cell)).count() * 2 >= cells.len().max(1)
            && !cells[0].to_lowercase().contains("time")
}

/// Each line, whichever way it ends, with the offset of its end.
fn lines(text: &[u8]) -> impl Iterator<Item = (&[u8], usize)> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let rest = text.get(start..).filter(|rest| !rest.is_empty())?;
        let length = rest.iter().position(|byte| b"\r\n".contains(byte)).unwrap_or(rest.len());
        let end = start + length;
        start = end + if rest[length..].starts_with(b"\r\n") { 2 } else { 1 };
        Some((&rest[..length], end))
    })
}

fn split(line: &[u8], delimiter: u8) -> Vec<String> {
    // numpy and rostopic write the header as a comment.
    let line = line.strip_prefix(b"#").or(line.strip_prefix(b"%")).map_or(line, <[u8]>::trim_ascii);
    let mut is_quoted = false;
    let cells = line.split(|byte| {
        is_quoted ^= *byte == b'"';
        *byte == delimiter && !is_quoted
    });
    let cells = cells.filter(|cell| delimiter != b' ' || !cell.is_empty());
    cells.map(|cell| String::from_utf8_lossy(cell).replace('"', "").trim().to_owned()).collect()
}

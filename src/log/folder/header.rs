//! Finds a table's header: below any title, with any delimiter, letter case and column order.

use anyhow::{Result, bail};

/// Lines of title that may stand above the header.
const MAX_TITLE_LINES: usize = 100;
const DELIMITERS: [u8; 5] = *b",;\t| ";

/// The columns to look for.
#[derive(Clone, Copy)]
pub(super) struct Columns {
    pub names: &'static [&'static str],
    /// The names after this many may be missing.
    pub required: usize,
}

pub(super) struct Header {
    pub delimiter: u8,
    /// Counting from one.
    pub line: u64,
    /// The offset of the first byte after the header's text.
    pub end: usize,
    pub labels: Vec<String>,
    /// For each of `Columns::names`.
    pub places: Vec<Option<Place>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Place {
    pub index: usize,
    /// As in `range [mm]`, `range (mm)` or `range_mm`; empty where the label has none.
    pub unit: String,
}

impl Header {
    pub(super) fn find(start: &[u8], columns: Columns) -> Result<Self> {
        let required = &columns.names[..columns.required];
        let mut nearest: Option<(usize, Self)> = None;
        for (line, (text, end)) in (1..).zip(lines(start)).take(MAX_TITLE_LINES + 1) {
            for delimiter in DELIMITERS {
                let labels = split(text, delimiter);
                let places: Vec<Vec<Place>> =
                    columns.names.iter().map(|name| places_of(name, &labels)).collect();
                let found = places[..required.len()].iter().filter(|it| !it.is_empty()).count();
                let twice = places.iter().position(|it| it.len() > 1);
                let places = places.into_iter().map(|it| it.into_iter().next()).collect();
                let header = Self { delimiter, line, end, labels, places };
                // A title may well hold the columns' names among its words.
                let is_prose = delimiter == b' ' && header.labels.len() > columns.names.len();
                match twice {
                    _ if is_prose => {}
                    None if found == required.len() => return Ok(header),
                    Some(column) if found == required.len() => {
                        bail!("line {line}: two columns are named `{}`", columns.names[column])
                    }
                    _ if found > nearest.as_ref().map_or(0, |(most, _)| *most) => {
                        nearest = Some((found, header));
                    }
                    _ => {}
                }
            }
        }
        let expected = required.join(",");
        let Some((_, header)) = nearest else {
            bail!("line 1: there is no header; expected the columns `{expected}`");
        };
        let missing = required.iter().zip(&header.places).filter(|(_, place)| place.is_none());
        let missing: Vec<&str> = missing.map(|(name, _)| *name).collect();
        bail!(
            "line {}: the header has no column `{}`; expected `{expected}`",
            header.line,
            missing.join("`, `")
        )
    }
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
    let labels = line.split(|byte| {
        is_quoted ^= *byte == b'"';
        *byte == delimiter && !is_quoted
    });
    labels.map(|label| String::from_utf8_lossy(label).replace('"', "").trim().to_owned()).collect()
}

/// The columns that bear `name`, or failing that the best of its other spellings.
fn places_of(name: &str, labels: &[String]) -> Vec<Place> {
    let others: &[&str] = match name {
        "time" => &["timestamp", "stamp", "t"],
        "from" => &["from_id", "from id"],
        "to" => &["to_id", "to id"],
        "range" => &["distance"],
        _ => &[],
    };
    let spelled = |spelling: &&str| {
        let places = labels.iter().enumerate().filter_map(|(index, label)| {
            Some(Place { index, unit: unit_after(spelling, &label.to_lowercase())? })
        });
        let mut places: Vec<Place> = places.collect();
        // `time` beside `time_ns` is no clash.
        if places.iter().any(|place| place.unit.is_empty()) {
            places.retain(|place| place.unit.is_empty());
        }
        Some(places).filter(|places| !places.is_empty())
    };
    std::iter::once(&name).chain(others).find_map(spelled).unwrap_or_default()
}

/// `None` if the label is not this name, with or without a unit.
fn unit_after(name: &str, label: &str) -> Option<String> {
    const SUFFIXES: [&str; 8] = ["s", "ms", "us", "ns", "m", "cm", "mm", "m2"];
    let rest = label.strip_prefix(name)?.trim_start();
    let bracketed = |open, close| rest.strip_prefix(open)?.strip_suffix(close);
    let suffix = || rest.strip_prefix('_').filter(|unit| SUFFIXES.contains(unit));
    let unit = bracketed('[', ']').or(bracketed('(', ')')).or_else(suffix);
    unit.or(rest.is_empty().then_some("")).map(|unit| unit.trim().to_owned())
}

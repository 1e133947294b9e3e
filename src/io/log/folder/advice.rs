//! The flags to try on a table of ranges whose columns are not plain.

use super::clock::Clock;
use super::header::Header;
use super::label::{self, shared_pattern};
use crate::io::log::tdoa::is_signed;

/// What has been found.
pub(super) struct Known {
    pub clock: Option<Clock>,
    pub range: Option<usize>,
    pub to: Option<usize>,
    pub file_names_node: bool,
}

/// Guesses from an early row: times come first, ranges are fractions or large, and ids are not.
pub(super) fn for_ranges(header: &Header, known: &Known) -> String {
    let text = |column: usize| header.labels[column].text.as_str();
    let cell = |column: usize| header.sample.get(column).map_or("", String::as_str);
    let number = |column: usize| cell(column).replace(',', ".").parse::<f64>().ok();
    let is_fraction =
        |column: &usize| number(*column).is_some() && cell(*column).contains(['.', ',']);

    let find = |name| label::find(&header.labels, &label::spellings(name)).ok().flatten();
    let from = find("from");
    let used: Vec<usize> = (known.clock.iter().flat_map(|clock| clock.columns()))
        .chain([known.range, known.to, from].into_iter().flatten())
        .collect();
    let mut free: Vec<usize> = (0..header.labels.len()).filter(|it| !used.contains(it)).collect();
    let value = known.range.or(free.iter().copied().find(is_fraction));
    let holds_ids = |name| find(name).is_some_and(|column| !is_fraction(&column));
    if value.and_then(number).is_some_and(is_signed)
        || ["from", "a", "b"].map(holds_ids) == [true; 3]
    {
        return format!(
            "{}. These look like differences of ranges (TDoA), which need the header \
             `time,from,a,b,difference`. If they are ranges, give them the header `time,from,to,range`",
            header.lacks(&["difference"])
        );
    }
    let (mut missing, mut flags) = (Vec::new(), Vec::new());
    let mut suggest = |key: &str, value: Option<&str>| {
        let value = value.unwrap_or("COLUMN").replace(char::is_control, "?").replace('\'', r"'\''");
        flags.push(format!("--set 'input.ranges.{key}={value}'"));
    };
    if known.clock.is_none() {
        missing.push("time");
        suggest("time", (!free.is_empty()).then(|| text(free.remove(0))));
    }
    let needs_to = known.to.is_none() && !known.file_names_node;
    missing.extend(
        needs_to.then_some("to").into_iter().chain(known.range.is_none().then_some("range")),
    );
    let is_wide = free.len() > 1 && free.iter().all(|it| is_fraction(it) || cell(*it).is_empty());
    if needs_to && known.range.is_none() && is_wide {
        let names: Vec<&str> = free.iter().map(|column| text(*column)).collect();
        suggest("range", Some(&shared_pattern(&names)));
    } else {
        let largest = free.iter().filter_map(|column| Some((*column, number(*column)?)));
        let largest = largest.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(column, _)| column);
        let range = known.range.or(free.iter().copied().find(is_fraction)).or(largest);
        free.retain(|column| Some(*column) != range && !is_fraction(column));
        let before_range = free.iter().filter(|column| Some(**column) < range).count();
        if needs_to && from.is_none() && before_range > 1 {
            suggest("from", Some(text(free.remove(0))));
        }
        if needs_to {
            suggest("to", free.first().copied().or(from).map(text));
        }
        if known.range.is_none() {
            suggest("range", range.map(text));
        }
    }
    format!("{}. If these are the right ones, try {}", header.lacks(&missing), flags.join(" "))
}

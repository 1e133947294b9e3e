//! What to say of a table of ranges whose columns are not plain.
//!
//! A wrong hint is worse than none. Flags are offered only where they are the one choice that
//! passes a `trial`, and otherwise the user gets an example.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::cell;
use super::header::Header;
use super::ranges::{RangeColumns, Unmapped};
use super::table::start_of;
use super::trial::{Flag, Outcome, spelled, trial};
use crate::types::config::Config;

/// With more choices than this, one could pass by chance.
const MAX_CHOICES: usize = 64;
/// Of record, or of tag.
const MAX_KINDS: usize = 8;
/// Fewer rows than this show no habit.
const FEW_ROWS: usize = 10;
const EXAMPLE: &str = "For example, the columns `when`, `who` and `howfar` would be named with \
    --set input.ranges.time=when --set input.ranges.to=who --set input.ranges.range=howfar";
pub(super) const WIDE_EXAMPLE: &str = "For example, a time and then two tags' ranges to two \
    anchors would be named with \
    --set input.ranges.columns=time,T1_A1,T1_A2,T2_A1,T2_A2 --set 'input.ranges.range={from}_{to}'";

/// The sentences that follow the refusal of `file`.
pub(super) fn for_ranges(
    file: &Path,
    refusal: &Unmapped,
    columns: &RangeColumns,
    config: &Config,
) -> String {
    let header = &refusal.header;
    let rows = header.rows(&start_of(file).unwrap_or_default());
    let choices = Vec::from_iter(
        kinds(header, &rows)
            .into_iter()
            .flat_map(|(kind, rows)| {
                let choices = Sample { refusal, rows }.choices().into_iter();
                choices.map(move |flags| [flags, Vec::from_iter(kind.clone())].concat())
            })
            .take(MAX_CHOICES + 1),
    );
    let tried = choices.iter().filter(|_| choices.len() <= MAX_CHOICES);
    let sound: Vec<Outcome> =
        tried.filter_map(|it| trial(file, it, columns, config)).take(2).collect();
    if let [Outcome { flags, summary }] = &sound[..] {
        return format!(
            "These flags read its first rows as {summary}. If that is right, add {}",
            spelled(flags)
        );
    }
    let first =
        Vec::from_iter(header.sample.iter().take(Header::MAX_LISTED).map(|it| format!("{it:.30}")));
    let first = match first.join("`, `").replace(char::is_control, "?") {
        cells if cells.is_empty() => cells,
        cells => format!("An early row has `{cells}`. "),
    };
    let is_wide = !header.is_written
        && Sample { refusal, rows: rows.iter().collect() }.ids().is_empty()
        && header.labels.len() > 4;
    format!(
        "{first}Name the columns yourself, as docs/logs.md says. {}",
        if is_wide { WIDE_EXAMPLE } else { EXAMPLE }
    )
}

/// The sets of rows that may be the ranges, each with the flag that keeps only it.
fn kinds<'a>(
    header: &Header,
    rows: &'a [Vec<String>],
) -> Vec<(Option<Flag>, Vec<&'a Vec<String>>)> {
    let mut by_word: BTreeMap<&str, Vec<&Vec<String>>> = BTreeMap::new();
    for row in
        rows.iter().filter(|row| !header.is_written && row[0].starts_with(char::is_alphabetic))
    {
        by_word.entry(&row[0]).or_default().push(row);
    }
    // Other kinds of record may follow the first rows, so even a lone kind gets its flag.
    let is_lone = by_word.len() == 1 && by_word.values().all(|it| it.len() == rows.len());
    let all = (!is_lone).then(|| (None, rows.iter().collect()));
    let are_few = by_word.len() <= MAX_KINDS;
    let kinds = by_word.into_iter().filter(|_| are_few);
    kinds
        .map(|(word, rows)| (Some(("valid", format!("column1 == {word}"))), rows))
        .chain(all)
        .collect()
}

struct Sample<'a> {
    refusal: &'a Unmapped,
    rows: Vec<&'a Vec<String>>,
}

impl Sample<'_> {
    /// Every way to fill in what is lacking.
    fn choices(&self) -> Vec<Vec<Flag>> {
        let Unmapped { lacks_time, lacks_to, lacks_range, .. } = *self.refusal;
        let time = if lacks_time { self.free().find(|it| self.is_clock(*it)) } else { None };
        if lacks_time && time.is_none() {
            return Vec::new();
        }
        let options = |is_lacking: bool, columns: Vec<usize>| match is_lacking {
            true => columns.into_iter().filter(|it| Some(*it) != time).map(Some).collect(),
            false => vec![None],
        };
        let mut ids = self.ids();
        let all_ids = ids.clone();
        ids.retain(|to| !all_ids.iter().any(|other| self.may_be_tags(*other, *to)));
        let lengths =
            options(lacks_range, self.free().filter(|it| self.is_positive(*it)).collect());
        let flags = |columns: [(&'static str, Option<usize>); 3]| -> Vec<Flag> {
            columns.into_iter().filter_map(|(key, it)| Some((key, self.name(it?)))).collect()
        };
        let pairs = options(lacks_to, ids)
            .into_iter()
            .flat_map(|to| lengths.iter().map(move |range| (to, *range)));
        let pairs = pairs.filter(|(to, range)| to.is_none() || to != range);
        let long = pairs.map(|(to, range)| flags([("time", time), ("to", to), ("range", range)]));
        let patterns = if lacks_to && lacks_range { self.patterns(time) } else { Vec::new() };
        let wide = patterns.into_iter().map(|it| {
            Vec::from_iter(
                time.map(|time| ("time", self.name(time))).into_iter().chain([("range", it)]),
            )
        });
        long.chain(wide).take(MAX_CHOICES + 1).collect()
    }

    fn name(&self, column: usize) -> String {
        let header = &self.refusal.header;
        if header.is_written {
            header.labels[column].text.clone()
        } else {
            format!("column{}", column + 1)
        }
    }

    /// The columns that have no job yet.
    fn free(&self) -> impl Iterator<Item = usize> {
        let header = &self.refusal.header;
        let width = if header.is_written {
            header.labels.len()
        } else {
            self.rows.first().map_or(0, |it| it.len())
        };
        (0..width).filter(|column| !self.refusal.found.contains(column))
    }

    fn cells(&self, column: usize) -> impl Iterator<Item = &str> + Clone {
        self.rows
            .iter()
            .filter_map(move |row| row.get(column))
            .map(String::as_str)
            .filter(|it| !it.is_empty())
    }

    fn numbers(&self, column: usize) -> impl Iterator<Item = Option<f64>> {
        self.cells(column).map(|it| cell::number(it.as_bytes(), &mut Default::default()).ok())
    }

    /// It rises, and is no mere count of the rows.
    fn is_clock(&self, column: usize) -> bool {
        let time = |it: &str| {
            let number = cell::number(it.as_bytes(), &mut Default::default()).ok();
            number
                .or_else(|| cell::time_of_day_s(it.as_bytes()))
                .or_else(|| cell::date_s(it.as_bytes()).ok())
        };
        let times = Vec::from_iter(self.cells(column).filter_map(time));
        let steps = || times.windows(2).map(|pair| pair[1] - pair[0]);
        let [falls, rises] = [-1.0, 1.0].map(|sign| steps().filter(|it| it * sign > 0.0).count());
        let is_count = times.len() >= FEW_ROWS && steps().all(|it| it == 0.0 || it == 1.0);
        rises > 50 * falls
            && 20 * rises >= times.len()
            && 2 * times.len() > self.rows.len()
            && !is_count
    }

    /// The columns with a few words or whole numbers, which keep coming back.
    fn ids(&self) -> Vec<usize> {
        let holds_ids = |column: &usize| {
            let distinct = BTreeSet::from_iter(self.cells(*column)).len();
            (2..=(self.rows.len() / 3).max(2)).contains(&distinct)
                && self.numbers(*column).flatten().all(|it| it >= 0.0 && it.fract() == 0.0)
        };
        self.free().filter(holds_ids).take(MAX_CHOICES).collect()
    }

    /// Whether a column takes turns among the ranges to each node, as several tags' ids would.
    fn may_be_tags(&self, column: usize, to: usize) -> bool {
        let mut last = BTreeMap::new();
        let pairs = self.rows.iter().filter_map(|row| Some((row.get(to)?, row.get(column)?)));
        let changes =
            pairs.filter(|(node, it)| last.insert(*node, *it).is_some_and(|was| was != *it));
        4 * changes.count() > self.rows.len()
            && BTreeSet::from_iter(self.cells(column)).len() <= MAX_KINDS
    }

    fn is_positive(&self, column: usize) -> bool {
        let positive = self.numbers(column).flatten().filter(|it| *it > 0.0).count();
        2 * positive > self.cells(column).count()
    }

    /// What several labels have in common, with `{to}` for the word with a digit that they do not.
    fn patterns(&self, time: Option<usize>) -> Vec<String> {
        let is_mark = |it: char| "_-/. ".contains(it);
        let pattern = |column: usize| {
            let label = &self.refusal.header.labels[column];
            let name = label
                .text
                .split(['[', '('])
                .next()
                .filter(|_| !label.unit.is_empty())
                .unwrap_or(&label.text)
                .trim();
            let digit = name.rfind(|it: char| it.is_ascii_digit())?;
            let start = name[..digit].rfind(is_mark).map_or(0, |at| at + 1);
            let end = name[digit..].find(is_mark).map_or(name.len(), |at| digit + at);
            Some(format!("{}{{to}}{}", &name[..start], &name[end..]))
        };
        let others =
            || self.free().filter(|it| self.refusal.header.is_written && Some(*it) != time);
        let mut counts: BTreeMap<String, usize> = BTreeMap::new();
        others().filter_map(pattern).for_each(|it| *counts.entry(it).or_default() += 1);
        // A bare `{to}` takes every column of numbers.
        let numeric = others().filter(|it| self.numbers(*it).all(|it| it.is_some())).count();
        counts.retain(|pattern, count| *count > 1 && (pattern != "{to}" || *count == numeric));
        counts.into_keys().collect()
    }
}

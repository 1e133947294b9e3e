//! `input.ranges.*` on a table: one range in a row, or one in each of several columns.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::clock::Clock;
use super::header::{Header, numbered_labels};
use super::kind::Kind;
use super::label::{self, Label};
use super::pattern::{Match, Pattern};
use super::records::MAX_COLUMNS;
use super::table::{Cells, Mapping, Table};
use super::units;
use super::{advice, cell};
use crate::io::log::driver::{self, Condition, Test};
use crate::io::log::tdoa::{is_signed, names_a_difference};
use crate::types::config::{Config, NO_TOPIC, RangeInput};
use crate::types::measurement::{NodeId, Range};
use crate::types::words::counted;

/// A number below this is more likely a signal's strength than a difference of ranges.
const STRONGEST_SIGNAL_DBM: f64 = -30.0;

/// What is known before a file is opened.
#[derive(Clone)]
pub(super) struct RangeColumns {
    pub settings: RangeInput,
    robot: Option<NodeId>,
    anchors: BTreeSet<NodeId>,
    /// The ends that the file's name gives.
    pub from: Option<NodeId>,
    pub to: Option<NodeId>,
}

/// The column of that label holds no ranges.
#[derive(Debug, thiserror::Error)]
#[error(
    "the column `{0:.60}` holds differences of ranges (TDoA), which cannot be read as ranges: name the \
     file tdoa.csv, or give its name as `input.tdoa.topic`"
)]
struct Differences(String);

/// The table lacks a column that ranges need.
#[derive(Debug, thiserror::Error)]
#[error("{complaint}")]
pub(super) struct Unmapped {
    complaint: String,
    pub header: Header,
    /// The columns whose job is known.
    pub found: Vec<usize>,
    pub lacks_time: bool,
    pub lacks_to: bool,
    pub lacks_range: bool,
}

/// Where one range of a row lies.
struct Slot {
    range: usize,
    per_metre: f64,
    from: End,
    to: End,
    variance: Option<usize>,
    valid: Option<(usize, Test)>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum End {
    Fixed(NodeId),
    Column(usize),
}

/// The columns that hold ranges, and the pattern that found them if they are one for each node.
struct Found {
    matches: Vec<Match>,
    pattern: Option<(String, Pattern)>,
    /// What names the other radio, unless the settings do.
    to: String,
}

impl RangeColumns {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let (settings, robot) = (driver::settings(config)?, driver::robot(config));
        let anchors = config.site.anchors_m.keys().cloned().collect();
        Ok(Self { settings, robot, anchors, from: None, to: None })
    }

    /// Whether a file's labels say that it holds differences, and not ranges.
    pub(super) fn finds_differences_in(&self, file: &Path) -> bool {
        Table::open(file, &|header| self.map(header)).is_err_and(|it| it.is::<Differences>())
    }

    pub(super) fn map(&self, header: &Header) -> Result<Mapping<Range>> {
        let labels = self.labels_in_place_of(header)?;
        let renamed = labels.clone().map(|labels| Header { labels, ..header.clone() });
        let header = renamed.as_ref().unwrap_or(header);
        let mut search = Search {
            known: self,
            labels: &header.labels,
            sample: &header.sample,
            unmet: BTreeSet::new(),
            singles: BTreeMap::new(),
        };
        let clock = search.clock(header)?;
        let found = search.ranges(clock)?;
        let is_read = |column: &usize| {
            found.as_ref().is_none_or(|found| found.matches.iter().any(|it| it.column == *column))
        };
        let mut read = (0..header.labels.len()).filter(is_read).map(|it| &header.labels[it]);
        if let Some(label) = read.find(|it| names_a_difference(&it.stem)) {
            bail!(Differences(label.text.replace(char::is_control, "?")));
        }
        let slots = found.as_ref().map(|found| search.slots(found)).transpose()?.flatten();
        let has_slots = slots.is_some();
        let (Some(clock), Some(found), Some(slots)) = (clock, &found, slots) else {
            return Err(search.refusal(header, clock, found, has_slots)?);
        };
        let is_made_up = |it: &Match| {
            it.to.as_ref().is_some_and(|id| {
                *id == header.labels[it.column].text && !self.anchors.contains(id.as_str())
            })
        };
        ensure!(
            header.is_written
                || self.settings.columns.is_some()
                || !found.matches.iter().all(is_made_up),
            "{}, and those names are no ids of radios. {}",
            header.lacks(&[]),
            advice::WIDE_EXAMPLE
        );
        let kind = match Kind::parse(&self.settings.valid) {
            Some((name, at)) => search.single("valid", name)?.map(at),
            None => None,
        };
        let needed = slots.iter().flat_map(|slot| slot.ends().map(|it| it.1).chain([slot.range]));
        // An exported array is as long as each message made it.
        let is_array = found.pattern.as_ref().is_some_and(|it| it.1.slice.is_some())
            || (found.pattern.is_some() && matches!(slots[0].to, End::Column(_)));
        let last = needed.filter(|_| !is_array).chain(clock.columns()).max();
        let mut taken = describe(header, clock, found, &slots);
        if kind.is_some() || slots[0].valid.is_some() {
            taken.push(format!("only rows with `{}`", self.settings.valid));
        }
        let is_wide = found.pattern.is_some();
        let parse = move |cells: &mut Cells, time, rows: &mut Vec<Range>| {
            for slot in &slots {
                rows.extend(slot.read(cells, time, is_wide)?);
            }
            Ok(())
        };
        Ok(Mapping {
            clock: Some(clock),
            min_width: last.map_or(0, |column| column + 1),
            labels,
            kind,
            taken,
            warnings: search.unmet.into_iter().map(|it| it + ", so that key is not used").collect(),
            parse: Box::new(parse),
        })
    }

    /// `input.ranges.columns`, or enough numbered labels for a kind of record that is wider than the first.
    fn labels_in_place_of(&self, header: &Header) -> Result<Option<Vec<Label>>> {
        let RangeInput { columns, time, range, from, to, variance, valid, .. } = &self.settings;
        let (width, is_mixed) =
            (header.labels.len(), !header.is_written && Kind::parse(valid).is_some());
        let Some(names) = columns else {
            let number = |name: &&String| name.strip_prefix("column")?.parse::<usize>().ok();
            let last = [time, range, from, to, variance].iter().filter_map(number).max();
            return Ok(last
                .filter(|it| is_mixed && (width..=MAX_COLUMNS).contains(it))
                .map(numbered_labels));
        };
        ensure!(!header.is_a_row(), "this is a row, and no header");
        ensure!(
            is_mixed || names.len() == width,
            "the table has {}, but `input.ranges.columns` names {}",
            counted(width, "column"),
            names.len()
        );
        Ok(Some(names.iter().map(|name| Label::new(name)).collect()))
    }
}

struct Search<'a> {
    known: &'a RangeColumns,
    labels: &'a [Label],
    sample: &'a [String],
    /// Keys that name no column. One parameter file may serve a bag and its table, so they only warn.
    unmet: BTreeSet<String>,
    /// What `single` has found, since each range of a wide table asks again.
    singles: BTreeMap<(&'static str, String), Option<usize>>,
}

impl Search<'_> {
    fn miss(&mut self, key: &str, name: &str) {
        self.unmet.insert(format!("has no column `{name}`, which `input.ranges.{key}` names"));
    }

    fn clock(&mut self, header: &Header) -> Result<Option<Clock>> {
        let RangeInput { time, stamps_on_arrival, .. } = &self.known.settings;
        if !time.is_empty() {
            match Clock::named(self.labels, time)? {
                None => self.miss("time", time),
                named => return Ok(named),
            }
        }
        Clock::find(header, *stamps_on_arrival)
    }

    /// The column that a key names, or else the one with a usual name.
    fn single(&mut self, key: &'static str, name: &str) -> Result<Option<usize>> {
        if let Some(known) = self.singles.get(&(key, name.to_owned())) {
            return Ok(*known);
        }
        let column = self.seek(key, name)?;
        self.singles.insert((key, name.to_owned()), column);
        Ok(column)
    }

    fn seek(&mut self, key: &'static str, name: &str) -> Result<Option<usize>> {
        if key == "from" && name == NO_TOPIC {
            return Ok(None);
        }
        if !name.is_empty() {
            match label::find(self.labels, &[name])? {
                None => self.miss(key, name),
                named => return Ok(named),
            }
        }
        if key == "valid" { Ok(None) } else { label::find(self.labels, &label::spellings(key)) }
    }

    /// Says what the table lacks.
    fn refusal(
        &mut self,
        header: &Header,
        clock: Option<Clock>,
        ranges: Option<Found>,
        has_slots: bool,
    ) -> Result<anyhow::Error> {
        let RangeColumns { settings, to: to_in_name, .. } = self.known;
        let [from, to] = [self.single("from", &settings.from)?, self.single("to", &settings.to)?];
        let ranges =
            Vec::from_iter(ranges.into_iter().flat_map(|it| it.matches).map(|it| it.column));
        let clocks = clock.iter().flat_map(|it| it.columns());
        let found = Vec::from_iter(clocks.chain(from).chain(to).chain(ranges.iter().copied()));
        let unmet: String = self.unmet.iter().map(|it| format!("the table {it}; ")).collect();
        if self.look_like_differences(ranges.first().copied(), &found) {
            return Ok(anyhow!(
                "{unmet}{}. These look like differences of ranges (TDoA), which need the header \
                 `time,from,a,b,difference`. If they are ranges, give them the header `time,from,to,range`",
                header.lacks(&["difference"])
            ));
        }
        let lacks @ [lacks_time, lacks_to, lacks_range] = [
            clock.is_none(),
            !has_slots && to.is_none() && to_in_name.is_none(),
            ranges.is_empty(),
        ];
        let missing =
            ["time", "to", "range"].into_iter().zip(lacks).filter(|it| it.1).map(|it| it.0);
        let complaint = unmet + &header.lacks(&Vec::from_iter(missing));
        Ok(Unmapped { complaint, header: header.clone(), found, lacks_time, lacks_to, lacks_range }
            .into())
    }

    /// By an early row: its first fraction is negative, or it names three radios.
    fn look_like_differences(&self, range: Option<usize>, found: &[usize]) -> bool {
        let fraction = |column: usize| {
            let cell = self.sample.get(column).filter(|it| it.contains(['.', ',']))?;
            cell.replace(',', ".").parse::<f64>().ok()
        };
        let mut free = (0..self.labels.len()).filter(|it| !found.contains(it));
        let holds_ids = |name| {
            let column = label::find(self.labels, &label::spellings(name)).ok().flatten();
            column.is_some_and(|it| fraction(it).is_none())
        };
        range
            .map_or_else(
                || free.find_map(|it| fraction(it).filter(|it| *it > STRONGEST_SIGNAL_DBM)),
                fraction,
            )
            .is_some_and(is_signed)
            || ["from", "a", "b"].into_iter().all(holds_ids)
    }

    fn ranges(&mut self, clock: Option<Clock>) -> Result<Option<Found>> {
        let name = &self.known.settings.range;
        let one = |column| {
            let matches = vec![Match { column, from: None, to: None }];
            Found { matches, pattern: None, to: String::new() }
        };
        if !name.is_empty() {
            let named = match self.several(name, "", clock)? {
                None => label::find(self.labels, &[name])?.map(one),
                found => found,
            };
            match named {
                None => self.miss("range", name),
                named => return Ok(named),
            }
        }
        let spellings = label::spellings("range");
        if let Some(column) = label::find_whole(self.labels, &spellings)? {
            return Ok(Some(one(column)));
        }
        for (range, to) in usual_patterns(&spellings) {
            if let Some(found) = self.several(&range, &to, clock)?.filter(|it| self.is_plain(it)) {
                return Ok(Some(found));
            }
        }
        Ok(label::find(self.labels, &spellings)?.map(one))
    }

    /// `None` unless `range` is a pattern that fits some column.
    fn several(&self, range: &str, to: &str, clock: Option<Clock>) -> Result<Option<Found>> {
        let Some(pattern) = parse("range", range)? else { return Ok(None) };
        // A bare `{to}` fits every label, so the columns with another job are kept from it.
        let RangeInput { from, variance, valid, .. } = &self.known.settings;
        let mut others: Vec<usize> = clock.iter().flat_map(|clock| clock.columns()).collect();
        for name in [from, variance, Condition::parse(valid).field, "from"]
            .into_iter()
            .filter(|it| !it.is_empty())
        {
            others.extend(label::find_whole(self.labels, &[name])?);
        }
        let mut matches = pattern.matches(self.labels);
        let is_text = |column: usize| {
            let cell = self.sample.get(column).map_or("", String::as_str);
            range == "{to}" && cell::number(cell.as_bytes(), &mut Default::default()).is_err()
        };
        matches.retain(|it| !others.contains(&it.column) && !is_text(it.column));
        let (pattern, to) = (Some((range.to_owned(), pattern)), to.to_owned());
        Ok((!matches.is_empty()).then_some(Found { matches, pattern, to }))
    }

    /// Whether a guessed pattern leaves no doubt: `range_raw` and `range_corrected` are no nodes.
    fn is_plain(&self, found: &Found) -> bool {
        if !found.to.is_empty() {
            let has_id = |it| matches!(self.beside("to", &found.to, found, it), Ok(Some(_)));
            return found.matches.iter().all(has_id);
        }
        let ids: BTreeSet<&str> = found.matches.iter().filter_map(|it| it.to.as_deref()).collect();
        let is_anchor = |id: &&str| self.known.anchors.contains(*id);
        let is_bare = found.pattern.as_ref().is_some_and(|(text, _)| text == "{to}");
        ids.len() == found.matches.len().max(2)
            && ids.iter().all(|id| is_anchor(id) || id.contains(char::is_numeric))
            && (!is_bare || ids.iter().any(is_anchor))
    }

    /// The column of a pattern that goes with one range's column.
    fn beside(&self, key: &str, name: &str, found: &Found, range: &Match) -> Result<Option<usize>> {
        let Some(pattern) = parse(key, name)? else { return Ok(None) };
        let own_slice = found.pattern.as_ref().and_then(|(_, pattern)| pattern.slice);
        let index = range.to.as_ref().and_then(|to| to.parse().ok());
        let to = match (pattern.slice, own_slice, index) {
            (Some(slice), Some(own), Some(index)) => Some(slice.beside(own, index).to_string()),
            _ => range.to.clone(),
        };
        // An outer array's index comes last in its own pattern, but first in the range's.
        let is_outer =
            range.from.is_some() && pattern.slice.is_some() && name.matches('[').count() == 1;
        let to = if is_outer { &range.from } else { &to };
        let fits = |it: &Match| {
            (it.to.is_none() || it.to == *to) && (it.from.is_none() || it.from == range.from)
        };
        Ok(pattern.matches(self.labels).into_iter().find(fits).map(|it| it.column))
    }

    fn column(
        &mut self,
        key: &'static str,
        name: &str,
        found: &Found,
        range: &Match,
    ) -> Result<Option<usize>> {
        match self.beside(key, name, found, range)? {
            // The label says who the range is to, and a column named `id` is something else.
            None if key == "to" && name.is_empty() && range.to.is_some() => Ok(None),
            None => self.single(key, name),
            beside => Ok(beside),
        }
    }

    /// `None` where nothing names the other radio.
    fn slots(&mut self, found: &Found) -> Result<Option<Vec<Slot>>> {
        let RangeColumns { settings, robot, from: from_in_name, to: to_in_name, .. } = self.known;
        let to_name = if settings.to.is_empty() { &found.to } else { &settings.to };
        let valid = Condition::parse(if Kind::parse(&settings.valid).is_some() {
            ""
        } else {
            &settings.valid
        });
        let is_array = found.pattern.as_ref().is_some_and(|(_, it)| it.slice.is_some());
        let fixed = |id: Option<&str>| id.map(|id| End::Fixed(id.into()));
        let mut slots = Vec::new();
        for range in &found.matches {
            let mut column = |key, name: &str| self.column(key, name, found, range);
            let to = column("to", to_name)?.map(End::Column);
            let Some(to) = to.or(fixed(range.to.as_deref().or(to_in_name.as_deref()))) else {
                return Ok(None);
            };
            let from = column("from", &settings.from)?.map(End::Column).filter(|it| *it != to);
            let from = fixed(range.from.as_deref().filter(|_| !is_array))
                .or(from)
                .or(fixed(from_in_name.as_deref().or(robot.as_deref())))
                .context(
                    "there are several `tags`, so set `input.ranges.from` to the column with the \
                     tag's id",
                )?;
            let variance = column("variance", &settings.variance)?;
            let valid = column("valid", valid.field)?.map(|column| (column, valid.test));
            let Label { text, unit, .. } = &self.labels[range.column];
            let per_metre = units::per_metre(unit).with_context(|| format!("column `{text}`"))?;
            let per_metre = per_metre.or(settings.units_per_metre).unwrap_or(1.0);
            slots.push(Slot { range: range.column, per_metre, from, to, variance, valid });
        }
        Ok(Some(slots))
    }
}

fn parse(key: &str, name: &str) -> Result<Option<Pattern>> {
    Pattern::parse(name).map_err(|cause| anyhow!("`input.ranges.{key}`: {cause}"))
}

/// Values of `input.ranges.range` and `.to` that are worth trying, the surest first.
fn usual_patterns(names: &[&str]) -> Vec<(String, String)> {
    let forms = [
        ("{to}.NAME", "{to}.id"),
        ("NAME_{to}", "id_{to}"),
        ("NAMEs[]", "ids[]"),
        ("NAME[]", "id[]"),
        ("{to}.NAME", ""),
        ("NAME_arr[]", ""),
        ("NAME_{to}", ""),
        ("{to}_NAME", ""),
        ("NAMEs[]", ""),
        ("NAME[]", ""),
    ];
    let named = forms.into_iter().flat_map(|(range, to)| {
        names.iter().map(move |name| (range.replace("NAME", name), to.to_owned()))
    });
    named.chain([("{to}".to_owned(), String::new())]).collect()
}

fn describe(header: &Header, clock: Clock, found: &Found, slots: &[Slot]) -> Vec<String> {
    let first = &slots[0];
    let mut columns: Vec<_> = clock.columns().map(|column| ("time", column)).collect();
    columns.extend(first.ends().chain([("range", first.range)]));
    columns.extend(first.variance.map(|column| ("variance", column)));
    let mut taken = label::renamed(&header.labels, columns);
    if let Some((pattern, _)) = &found.pattern {
        let to = if let End::Fixed(id) = &first.to {
            format!(", the first to {id:?}")
        } else {
            String::new()
        };
        taken
            .push(format!("{} `{pattern}`{to}", counted(slots.len(), "[column fits|columns fit]")));
    }
    if let (End::Fixed(id), true) = (&first.from, slots.iter().all(|it| it.from == first.from)) {
        taken.push(format!("every range is from {id:?}"));
    }
    taken
}

impl Slot {
    fn ends(&self) -> impl Iterator<Item = (&'static str, usize)> {
        [("from", &self.from), ("to", &self.to)].into_iter().filter_map(|(name, end)| match end {
            End::Column(column) => Some((name, *column)),
            End::Fixed(_) => None,
        })
    }

    /// In a column for one node, a gap, a zero or a negative number means that it was not heard.
    fn read(&self, cells: &mut Cells, time_s: f64, is_wide: bool) -> Result<Option<Range>> {
        let is_named = !is_wide && matches!(self.to, End::Column(to) if cells.is_filled(to));
        if !is_named && !cells.is_filled(self.range) {
            return Ok(None);
        }
        if let Some((column, test)) = self.valid
            && !test.passes(cells.flag(column)?)
        {
            return Ok(None);
        }
        let range_m = cells.length_m(self.range, self.per_metre)?;
        if is_wide {
            cells.signs.add(range_m);
            if range_m <= 0.0 || range_m.is_nan() {
                return Ok(None);
            }
        }
        let variance = self.variance.filter(|column| cells.is_filled(*column));
        let variance = variance.map_or(Ok(0.0), |column| cells.number(column))?;
        let [from, to] = [&self.from, &self.to].map(|end| match end {
            End::Fixed(id) => id.clone(),
            End::Column(column) => cells.id(*column),
        });
        Ok(Some(Range {
            time_s,
            from,
            to,
            range_m,
            variance_m2: variance / self.per_metre.powi(2),
        }))
    }
}

//! Reads a table's first rows with some flags, and judges whether what comes out are ranges.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::ranges::RangeColumns;
use super::table::Table;
use super::units::{self, TimeHint};
use crate::io::log::{Notes, Signs};
use crate::math::median;
use crate::types::config::Config;
use crate::types::measurement::Range;
use crate::types::words::counted;

const MAX_RANGES: usize = 1000;
/// Fewer ranges than this say nothing by how they change.
const FEW_RANGES: usize = 20;
/// From one range of a link to the next, the usual step is within these.
const NOISE_M: f64 = 0.5;
const SPEED_M_S: f64 = 5.0;

/// A key under `input.ranges`, and its value.
pub(super) type Flag = (&'static str, String);

pub(super) struct Outcome {
    /// With the unit of time, if that had to be stated.
    pub flags: Vec<Flag>,
    /// What they gave, for the user to recognise.
    pub summary: String,
}

/// As a shell takes them.
pub(super) fn spelled(flags: &[Flag]) -> String {
    let spelled = flags.iter().map(|(key, value)| {
        let value = value.replace(char::is_control, "?").replace('\'', r"'\''");
        format!("--set 'input.ranges.{key}={value}'")
    });
    spelled.collect::<Vec<_>>().join(" ")
}

/// `None` unless the flags give sound ranges. `given` has the ends that the file's name gives.
pub(super) fn trial(
    file: &Path,
    flags: &[Flag],
    given: &RangeColumns,
    config: &Config,
) -> Option<Outcome> {
    let (mut config, mut flags) = (config.clone(), flags.to_vec());
    for (key, value) in &flags {
        config.set(&format!("input.ranges.{key}"), value).ok()?;
    }
    let mut columns = RangeColumns::new(&config).ok()?;
    (columns.from, columns.to) = (given.from.clone(), given.to.clone());
    let (table, mut ranges) = first_ranges(file, &columns)?;

    let stated = units::per_second(table.mapping.clock?.unit(&table.cells.header.labels)).ok()?;
    let stamps = || ranges.iter().map(|it| it.time_s);
    let inferred = || {
        units::infer_ticks(stamps(), TimeHint::OfRanges(None)).ok().filter(|it| it.doubt.is_none())
    };
    let ticks_per_second =
        match stated.or(columns.settings.ticks_per_second).or_else(|| Some(inferred()?.per_second))
        {
            Some(ticks) => ticks,
            None => {
                let [(unit, ticks)] = units::plausible(stamps())[..] else { return None };
                flags.push(("time_unit", unit.to_owned()));
                ticks
            }
        };
    let mut signs = Signs::default();
    for range in &mut ranges {
        range.time_s /= ticks_per_second;
        signs.add(range.range_m);
    }
    ranges
        .retain(|it| it.range_m > 0.0 && it.range_m <= config.range.max_m && it.time_s.is_finite());
    (signs.complaint().is_none() && are_sound(&ranges))
        .then(|| Outcome { flags, summary: summary(&ranges) })
}

/// `None` where there are none, or too many rows make no sense.
pub(super) fn first_ranges(
    file: &Path,
    columns: &RangeColumns,
) -> Option<(Table<Range>, Vec<Range>)> {
    let (mut table, mut ranges) =
        (Table::open(file, &|header| columns.map(header)).ok()??, Vec::new());
    table.max_rows = 10 * MAX_RANGES as u64;
    while let Some(range) = table.next().ok()?.filter(|_| ranges.len() < MAX_RANGES) {
        ranges.push(range);
    }
    table.finish(&mut Notes::default()).ok()?;
    (!ranges.is_empty()).then_some((table, ranges))
}

/// A link's range changes, but slowly, and far less than it differs from another link's.
fn are_sound(ranges: &[Range]) -> bool {
    // Whole numbers are centimetres or millimetres, and only the user knows which.
    if ranges.iter().all(|it| it.range_m.fract() == 0.0) {
        return false;
    }
    let mut latest = BTreeMap::new();
    let steps = ranges.iter().filter_map(|it| {
        let before: &Range = latest.insert((&it.from, &it.to), it)?;
        Some([(it.range_m - before.range_m).abs(), (it.time_s - before.time_s).abs()])
    });
    let steps = Vec::from_iter(steps);
    if ranges.len() < FEW_RANGES {
        return !steps.is_empty();
    }
    let [step_m, step_s] = [0, 1].map(|part| median(steps.iter().map(|it| it[part]).collect()));
    let neighbours = ranges.windows(2).filter(|pair| pair[0].to != pair[1].to);
    let apart_m = Vec::from_iter(neighbours.map(|pair| (pair[0].range_m - pair[1].range_m).abs()));
    2 * steps.len() > ranges.len()
        && 10 * steps.iter().filter(|[step_m, _]| *step_m > 0.0).count() > steps.len()
        && step_m <= NOISE_M + SPEED_M_S * step_s
        && (apart_m.is_empty() || 2.0 * step_m < median(apart_m))
}

fn summary(ranges: &[Range]) -> String {
    let extent = |part: fn(&Range) -> f64| {
        [f64::min, f64::max].map(|pick| ranges.iter().map(part).reduce(pick).unwrap_or(0.0))
    };
    let ([shortest_m, longest_m], [first_s, last_s]) =
        (extent(|it| it.range_m), extent(|it| it.time_s));
    format!(
        "{} of {shortest_m:.1} to {longest_m:.1} m, to {}, over {:.1} s",
        counted(ranges.len(), "range"),
        counted(BTreeSet::from_iter(ranges.iter().map(|it| &it.to)).len(), "radio"),
        last_s - first_s
    )
}

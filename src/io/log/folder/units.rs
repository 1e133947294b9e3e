//! The units of a table's columns.

use anyhow::{Result, anyhow, bail};

const TIME_UNITS: [(&str, f64); 4] =
    [("seconds", 1.0), ("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9)];
/// As `input.ranges.time_unit` and labels have them.
const SHORT_NAMES: [&str; 4] = ["s", "ms", "us", "ns"];
/// From the year 2000 to 2100, in seconds.
pub(in crate::io::log) const PRESENT_S: std::ops::Range<f64> = 9.4e8..4.1e9;
/// Sensors report more often than this.
const LONGEST_STEP_S: f64 = 5.0;
/// Slower than any sensor if these were microseconds.
const SHORTEST_STEP_NS: f64 = 1.5e6;
/// Faster than any sensor.
const SHORTEST_STEP_S: f64 = 1e-5;
/// A radio's rounds take longer than this.
const SHORTEST_ROUND_S: f64 = 1e-3;
/// A unit that makes the log shorter than this is the wrong one.
const SHORTEST_LOG_S: f64 = 5.0;
/// Fewer stamps than this say nothing by their spacing.
const MIN_STAMPS: usize = 20;

/// What else is known of a time column whose label has no unit.
#[derive(Clone, Copy, Debug)]
pub(super) enum TimeHint {
    /// It is the ranges' own, with the ticks in a second if the user has stated them.
    OfRanges(Option<f64>),
    /// It shares its clock with ranges that span these seconds, where those are known.
    BesideRanges(Option<(f64, f64)>),
}

impl TimeHint {
    pub(super) fn stated(self) -> Option<f64> {
        if let Self::OfRanges(ticks) = self { ticks } else { None }
    }
}

/// How many of the unit make a metre; `None` for no unit.
pub(super) fn per_metre(unit: &str) -> Result<Option<f64>> {
    Ok(match unit {
        "" => None,
        "m" | "metres" | "meters" => Some(1.0),
        "cm" => Some(1e2),
        "mm" => Some(1e3),
        _ => bail!("the unit `{unit}` is not one of m, cm and mm"),
    })
}

/// How many of the unit make a radian.
pub(super) fn per_radian(unit: &str) -> Result<f64> {
    Ok(match unit {
        "" | "rad" => 1.0,
        "deg" | "degrees" | "°" => 1f64.to_degrees(),
        _ => bail!("the unit `{unit}` is neither rad nor deg"),
    })
}

/// How many of the unit make a degree.
pub(super) fn per_degree(unit: &str) -> Result<f64> {
    Ok(if unit.is_empty() { 1.0 } else { per_radian(unit)? / per_radian("deg")? })
}

/// How many of the unit make a second; `None` for no unit.
pub(super) fn per_second(unit: &str) -> Result<Option<f64>> {
    Ok(match unit {
        "" | "utc" => None,
        "s" | "sec" | "seconds" => Some(1.0),
        "ms" => Some(1e3),
        "us" | "usec" | "µs" | "μs" => Some(1e6),
        "ns" => Some(1e9),
        _ => bail!("the unit `{unit}` is not one of s, ms, us and ns"),
    })
}

#[derive(Debug)]
pub(super) struct Ticks {
    pub unit: &'static str,
    pub per_second: f64,
    /// Where another unit would do nearly as well.
    pub doubt: Option<String>,
}

/// The unit of a time column, by the size and the spacing of its stamps.
pub(super) fn infer_ticks(stamps: impl Iterator<Item = f64>, hint: TimeHint) -> Result<Ticks> {
    let sure = |(unit, per_second)| Ok(Ticks { unit, per_second, doubt: None });
    let [seconds, .., nanoseconds] = TIME_UNITS;
    let Some(Spacing { median, length, step, usual_step, are_whole, are_few }) =
        Spacing::of(stamps)
    else {
        return sure(seconds);
    };
    let is_calendar = |(_, ticks): &(&str, f64)| {
        PRESENT_S.contains(&(median / ticks)) && (are_few || step / ticks <= LONGEST_STEP_S)
    };
    if let Some(unit) = TIME_UNITS.into_iter().find(is_calendar).or(are_few.then_some(seconds)) {
        return sure(unit);
    }
    let may_be_us = step / 1e6 <= LONGEST_STEP_S && length / 1e9 < SHORTEST_LOG_S;
    if step >= SHORTEST_STEP_NS && !may_be_us {
        return sure(nanoseconds);
    }
    // A slow radio has long gaps too, but its stamps are not whole.
    let typical = if are_whole { step } else { usual_step };
    let may_be_s = step >= SHORTEST_STEP_S && typical <= LONGEST_STEP_S;
    let may_be_ms = usual_step >= 1.0 && length / 1e3 >= SHORTEST_LOG_S;
    if may_be_s && !may_be_ms {
        return sure(seconds);
    }
    if let TimeHint::BesideRanges(Some((first_s, last_s))) = hint {
        // Units lie a thousand apart, so at most one gives about the ranges' length.
        let agrees = |(_, ticks): &(&str, f64)| {
            (first_s..=last_s).contains(&(median / ticks))
                && (0.03..30.0).contains(&(length / ticks / (last_s - first_s)))
        };
        if let Some(unit) = TIME_UNITS.into_iter().find(agrees) {
            return sure(unit);
        }
    }
    let remedies = Vec::from_iter(fitting(step).map(|(unit, ticks)| {
        let flag = match hint {
            TimeHint::OfRanges(_) => format!(", or add --set input.ranges.time_unit={unit}"),
            TimeHint::BesideRanges(_) => String::new(),
        };
        format!("If that is {:.4} s, name the column `time_{unit}`{flag}", step / ticks)
    }));
    let doubt = match remedies.join(". ") {
        none if none.is_empty() => {
            "No unit from seconds to nanoseconds fits, so convert them to one".to_owned()
        }
        remedies => remedies,
    };
    let doubt = format!(
        "the times, such as {median}, lie {step} apart, which leaves their unit open. {doubt}"
    );
    if may_be_s && !are_whole {
        return Ok(Ticks { unit: seconds.0, per_second: 1.0, doubt: Some(doubt) });
    }
    Err(anyhow!(doubt))
}

/// The units in which these stamps are spaced as a sensor's are, each with its ticks in a second.
pub(super) fn plausible(stamps: impl Iterator<Item = f64>) -> Vec<(&'static str, f64)> {
    Spacing::of(stamps).into_iter().flat_map(|it| fitting(it.step)).collect()
}

fn fitting(step: f64) -> impl Iterator<Item = (&'static str, f64)> {
    let units = SHORT_NAMES.into_iter().zip(TIME_UNITS.map(|(_, ticks)| ticks));
    units.filter(move |(_, ticks)| (SHORTEST_ROUND_S..=LONGEST_STEP_S).contains(&(step / ticks)))
}

/// Goes by quantiles, which a few wild stamps do not move.
struct Spacing {
    median: f64,
    length: f64,
    /// Ranges come in bursts, so the step between bursts is the one that tells.
    step: f64,
    usual_step: f64,
    are_whole: bool,
    are_few: bool,
}

impl Spacing {
    fn of(stamps: impl Iterator<Item = f64>) -> Option<Self> {
        let mut stamps: Vec<f64> = stamps.filter(|stamp| stamp.is_finite()).collect();
        stamps.sort_unstable_by(f64::total_cmp);
        stamps.dedup();
        let last = stamps.len().checked_sub(1)?;
        let mut steps: Vec<f64> = stamps.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let upper = steps.len().saturating_sub(1) * 9 / 10;
        let [step, usual_step] = [upper, upper * 5 / 9].map(|rank| {
            if last == 0 { 0.0 } else { *steps.select_nth_unstable_by(rank, f64::total_cmp).1 }
        });
        Some(Self {
            median: stamps[last / 2],
            length: 2.0 * (stamps[last * 3 / 4] - stamps[last / 4]),
            step,
            usual_step,
            are_whole: stamps.iter().all(|stamp| stamp.fract() == 0.0),
            are_few: stamps.len() < MIN_STAMPS,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALONE: TimeHint = TimeHint::OfRanges(None);

    fn stamps(first: f64, step: f64, count: u32) -> impl Iterator<Item = f64> {
        (0..count).map(move |row| first + step * f64::from(row)).chain([0.0, 1e30])
    }

    fn ticks(first: f64, step: f64) -> Result<f64> {
        Ok(infer_ticks(stamps(first, step, 500), ALONE)?.per_second)
    }

    #[test]
    fn the_unit_follows_from_size_and_spacing() {
        for unit in [1.0, 1e3, 1e6, 1e9] {
            assert_eq!(ticks(1.7e9 * unit, 0.02 * unit).unwrap(), unit);
        }
        assert_eq!(ticks(0.0, 0.02).unwrap(), 1.0);
        assert_eq!(ticks(0.0, 1.0).unwrap(), 1.0);
        assert_eq!(ticks(0.0, 2e7).unwrap(), 1e9);
        assert_eq!(ticks(1.7e12, 2e7).unwrap(), 1e9);
        assert_eq!(infer_ticks(stamps(0.0, 2e6, 9000), ALONE).unwrap().per_second, 1e9);
    }

    #[test]
    fn times_since_boot_and_days_are_not_guessed() {
        assert!(ticks(81_000.0, 20.0).unwrap_err().to_string().contains("time_ms"));
        let in_microseconds = ticks(1.4e8, 41_667.0).unwrap_err().to_string();
        assert!(in_microseconds.ends_with("time_unit=us") && !in_microseconds.contains("ms"));
        let gappy = (0..99).map(|row| f64::from(row / 3) * 12.5 + f64::from(row % 3));
        assert_eq!(infer_ticks(gappy, ALONE).unwrap().per_second, 1.0);
        assert!(ticks(81_000.4, 14.3).is_err());
        assert!(ticks(45_352.5, 0.02 / 86_400.0).is_err());
        assert!(ticks(1.2e8, 2e6).is_err());
        assert!(infer_ticks(stamps(1.2e5, 3.0, 9000), ALONE).is_err());
        assert!(infer_ticks(stamps(1.2e5, 3.3, 9000), ALONE).unwrap().doubt.is_some());
    }

    #[test]
    fn the_ranges_settle_the_unit_of_another_file() {
        let beside = |last_s| TimeHint::BesideRanges(Some((0.0, last_s)));
        let ticks = |hint| infer_ticks(stamps(0.0, 3.0, 9000), hint).map(|it| it.per_second);
        assert_eq!((ticks(beside(27.0)).unwrap(), ticks(beside(27e3)).unwrap()), (1e3, 1.0));
    }
}

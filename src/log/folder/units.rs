//! The units of a table's columns.

use anyhow::{Result, bail, ensure};

/// From the year 2000 to 2100, in seconds.
const PRESENT_S: std::ops::Range<f64> = 9.4e8..4.1e9;
/// Sensors report more often than this.
const LONGEST_STEP_S: f64 = 5.0;
/// Slower than any sensor if these were microseconds.
const SHORTEST_STEP_NS: f64 = 1.5e6;
/// Faster than any sensor.
const SHORTEST_STEP_S: f64 = 1e-5;
/// Fewer stamps than this say nothing by their spacing.
const MIN_STAMPS: usize = 20;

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

/// How many ticks of a time column make a second: by its label's unit, or else by its stamps.
pub(super) fn ticks_per_second(unit: &str, stamps: impl Iterator<Item = f64>) -> Result<f64> {
    match unit {
        "" | "utc" => infer_ticks(stamps.filter(|stamp| stamp.is_finite()).collect()),
        "s" | "sec" | "seconds" => Ok(1.0),
        "ms" => Ok(1e3),
        "us" | "µs" | "μs" => Ok(1e6),
        "ns" => Ok(1e9),
        _ => bail!("the unit `{unit}` is not one of s, ms, us and ns"),
    }
}

/// Goes by quantiles, which a few wild stamps do not move.
fn infer_ticks(mut stamps: Vec<f64>) -> Result<f64> {
    stamps.sort_unstable_by(f64::total_cmp);
    stamps.dedup();
    let Some(&median) = stamps.get(stamps.len().saturating_sub(1) / 2) else { return Ok(1.0) };
    let mut steps: Vec<f64> = stamps.windows(2).map(|pair| pair[1] - pair[0]).collect();
    // Ranges come in bursts, so the step between bursts is the one that tells.
    let upper = steps.len().saturating_sub(1) * 9 / 10;
    let [step, usual_step] = [upper, upper * 5 / 9].map(|rank| {
        if steps.is_empty() { 0.0 } else { *steps.select_nth_unstable_by(rank, f64::total_cmp).1 }
    });
    let are_few = stamps.len() < MIN_STAMPS;
    let is_calendar = |ticks: &f64| {
        PRESENT_S.contains(&(median / ticks)) && (are_few || step / ticks <= LONGEST_STEP_S)
    };
    if let Some(ticks) = [1.0, 1e3, 1e6, 1e9].into_iter().find(is_calendar) {
        return Ok(ticks);
    }
    if are_few {
        return Ok(1.0);
    }
    if step >= SHORTEST_STEP_NS {
        return Ok(1e9);
    }
    // A slow radio has long gaps too, but its stamps are not whole.
    let are_whole = stamps.iter().all(|stamp| stamp.fract() == 0.0);
    ensure!(
        step >= SHORTEST_STEP_S && (if are_whole { step } else { usual_step }) <= LONGEST_STEP_S,
        "the times, such as {median}, lie {step} apart, which does not look like seconds; \
         name the column `time_s`, `time_ms`, `time_us` or `time_ns`"
    );
    Ok(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticks(first: f64, step: f64) -> Result<f64> {
        ticks_per_second("", (0..500).map(|row| first + step * f64::from(row)).chain([0.0, 1e30]))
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
    }

    #[test]
    fn milliseconds_since_boot_and_days_are_not_guessed() {
        assert!(ticks(81_000.0, 20.0).unwrap_err().to_string().contains("time_ms"));
        let gappy = (0..99).map(|row| f64::from(row / 3) * 12.5 + f64::from(row % 3));
        assert_eq!(ticks_per_second("", gappy).unwrap(), 1.0);
        assert!(ticks(81_000.4, 14.3).is_err());
        assert!(ticks(45_352.5, 0.02 / 86_400.0).is_err());
    }
}

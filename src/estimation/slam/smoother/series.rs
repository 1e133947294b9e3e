//! One link's ranges along time, cleaned by their own shape while no map can predict them.

use crate::estimation::models::TYPICAL_SPEED_M_S;
use crate::math::loss::RESIDUAL_SIGMAS;
use crate::math::median;

/// Of a range in a survey, with its node's offset and its multipath.
pub(super) const RANGE_SIGMA_M: f64 = 0.15;
/// Readings further apart than this are not interpolated.
const LONGEST_GAP_S: f64 = 2.0;
const NEIGHBOUR_S: f64 = 0.4;
/// A step is measured between this many ranges on each side, and is an obstacle's from this many sigmas on.
const STEP_RANGES: usize = 4;
const STEP_SIGMAS: f64 = 6.0;

/// A link's times and values, oldest first.
pub(super) type Series = Vec<(f64, f64)>;

/// Drops the ranges that two neighbours show to be too long, as those of a burst are. Each of the rest
/// becomes the median of three, which removes lone outliers and keeps a slope.
pub(super) fn despiked(series: &Series) -> Series {
    let is_kept = |&&(time_s, range_m): &&(f64, f64)| {
        let first = series.partition_point(|it| it.0 < time_s - NEIGHBOUR_S);
        let near = series[first..].iter().take_while(|it| it.0 <= time_s + NEIGHBOUR_S);
        let reach_m = |it: &(f64, f64)| {
            it.1 + RESIDUAL_SIGMAS * RANGE_SIGMA_M + TYPICAL_SPEED_M_S * (it.0 - time_s).abs()
        };
        near.filter(|it| range_m > reach_m(it)).count() < 2
    };
    medians_of_three(&series.iter().filter(is_kept).copied().collect())
}

pub(super) fn medians_of_three(series: &Series) -> Series {
    let middle = |three: &[(f64, f64)]| (three[1].0, median(three.iter().map(|it| it.1).collect()));
    series.windows(3).map(middle).collect()
}

pub(super) fn value_at(series: &Series, time_s: f64) -> Option<f64> {
    let next = series.partition_point(|it| it.0 <= time_s);
    let (before, after) = (series.get(next.checked_sub(1)?)?, series.get(next)?);
    let share = (time_s - before.0) / (after.0 - before.0);
    (after.0 - before.0 <= LONGEST_GAP_S).then_some(before.1 + share * (after.1 - before.1))
}

/// By how much the second half of these ranges lies above the line that both halves follow.
fn step_m(ranges: &[(f64, f64)]) -> f64 {
    let halves = [&ranges[..STEP_RANGES], &ranges[STEP_RANGES..]];
    let means = halves.map(|half| {
        half.iter().fold((0.0, 0.0), |sum, it| {
            (sum.0 + it.0 / STEP_RANGES as f64, sum.1 + it.1 / STEP_RANGES as f64)
        })
    });
    let centred = || {
        halves
            .iter()
            .zip(means)
            .flat_map(|(half, mean)| half.iter().map(move |it| (it.0 - mean.0, it.1 - mean.1)))
    };
    let slope_m_s = centred().map(|it| it.0 * it.1).sum::<f64>()
        / centred().map(|it| it.0 * it.0).sum::<f64>().max(f64::MIN_POSITIVE);
    means[1].1 - means[0].1 - slope_m_s * (means[1].0 - means[0].0)
}

/// Drops the stretches that lie a step above the rest, as those of a blocked link do.
pub(super) fn unblocked(series: Series) -> Series {
    let steps_m = Vec::from_iter(series.windows(2 * STEP_RANGES).map(step_m));
    let sigma_m = 1.5 * median(steps_m.iter().map(|it| it.abs()).collect());
    let least_m = STEP_SIGMAS * sigma_m.max(RANGE_SIGMA_M);
    let mut level_m = 0.0;
    let levels_m = Vec::from_iter((0..series.len()).map(|index| {
        let Some(own) = index.checked_sub(STEP_RANGES).filter(|it| *it < steps_m.len()) else {
            return level_m;
        };
        let near_m =
            &steps_m[own.saturating_sub(STEP_RANGES)..steps_m.len().min(own + STEP_RANGES)];
        if near_m.iter().all(|it| it.abs() <= steps_m[own].abs()) && steps_m[own].abs() > least_m {
            level_m += steps_m[own];
        }
        level_m
    }));
    let lowest_m = levels_m.iter().copied().fold(0.0, f64::min);
    series.into_iter().zip(levels_m).filter(|it| it.1 < lowest_m + least_m).map(|it| it.0).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flown(blocked_s: std::ops::Range<f64>) -> Series {
        let range = |time_s: f64| {
            (
                time_s,
                8.0 + 4.0 * (time_s / 2.0).sin() + 2.0 * f64::from(blocked_s.contains(&time_s)),
            )
        };
        (0..200).map(|it| range(f64::from(it) / 8.0)).collect()
    }

    #[test]
    fn a_blocked_stretch_is_dropped_wherever_it_lies() {
        for blocked_s in [0.0..0.0, 0.0..6.0, 8.0..14.0, 20.0..30.0] {
            let mut clear = flown(0.0..0.0);
            clear.retain(|it| !blocked_s.contains(&it.0));
            assert_eq!(unblocked(flown(blocked_s)), clear);
        }
    }
}

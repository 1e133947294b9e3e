//! Judges a range by the earlier ones of its pair, which needs no estimate of either end.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::status::{Cause, Tally, event, rejection};
use crate::math::median;
use crate::types::config::{Config, RangeSettings};
use crate::types::estimator::Radio;
use crate::types::measurement::Range;

const GATE_SIGMAS: f64 = 4.0;
/// Beyond this many pairs, their memory starts afresh.
const MAX_PAIRS: usize = 100_000;

#[derive(Clone, Copy, Debug)]
struct Reading {
    time_s: f64,
    range_m: f64,
    variance_m2: f64,
}

impl Reading {
    /// The triangle inequality: a range changes by no more than its ends moved, plus noise.
    fn can_follow(&self, earlier: &Self, speed_m_s: f64) -> bool {
        let noise_m = GATE_SIGMAS * (self.variance_m2 + earlier.variance_m2).sqrt();
        (self.range_m - earlier.range_m).abs()
            <= speed_m_s * (self.time_s - earlier.time_s).abs() + noise_m
    }
}

#[derive(Clone, Debug, Default)]
struct Pair {
    last_seen: Option<Reading>,
    last_passed: Option<Reading>,
    last_forwarded_s: Option<f64>,
    recent_m: VecDeque<f64>,
}

#[derive(Clone, Debug)]
pub(super) struct Prefilter {
    settings: RangeSettings,
    max_speed_m_s: f64,
    pairs: HashMap<(Radio, Radio), Pair>,
}

impl Prefilter {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            settings: config.range.clone(),
            max_speed_m_s: config.motion.max_speed_m_s,
            pairs: HashMap::default(),
        }
    }

    /// The range to use. `ends` are in order.
    pub(super) fn filter(
        &mut self,
        ends: (Radio, Radio),
        (range, is_unstamped): (&Range, bool),
        events: &mut Tally,
    ) -> Result<f64, Cause> {
        if self.pairs.len() >= MAX_PAIRS {
            self.pairs.clear();
        }
        let pair = self.pairs.entry(ends).or_default();
        let reading = Reading {
            time_s: range.time_s,
            range_m: range.range_m,
            variance_m2: self.settings.variance_m2(range.variance_m2),
        };
        let previous = pair.last_seen.replace(reading);
        if let Some(previous) = previous.filter(|previous| previous.time_s == reading.time_s) {
            if previous.range_m == reading.range_m || is_unstamped {
                return Err(rejection::STAMP_REPEATED);
            }
            events.add(event::STAMP_SHARED);
        }

        let is_fixed = matches!(ends.0, Radio::Node(_));
        let speed_m_s = if is_fixed { 0.0 } else { self.max_speed_m_s };
        // Two in a row that agree re-seed the gate, or one bad range would lock the pair out.
        let follows = |earlier: Option<Reading>| {
            earlier.is_none_or(|earlier| reading.can_follow(&earlier, speed_m_s))
        };
        if self.settings.gate && !follows(pair.last_passed) && !follows(previous) {
            return Err(rejection::PREFILTER);
        }
        pair.last_passed = Some(reading);

        let mut range_m = range.range_m;
        if self.settings.median_window > 1 {
            if pair.recent_m.len() == self.settings.median_window {
                pair.recent_m.pop_front();
            }
            pair.recent_m.push_back(range_m);
            range_m = median(pair.recent_m.iter().copied().collect());
        }
        if is_fixed {
            // Fixed nodes repeat the same error, which the filter would take for new evidence.
            let rate_hz = self.settings.inter_node_rate_hz;
            if rate_hz == 0.0
                || pair
                    .last_forwarded_s
                    .is_some_and(|last_s| (range.time_s - last_s) * rate_hz < 1.0)
            {
                return Err(rejection::RATE_LIMITED);
            }
            pair.last_forwarded_s = Some(range.time_s);
        }
        Ok(range_m)
    }
}

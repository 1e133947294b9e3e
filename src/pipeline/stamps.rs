//! Counts time from the first message in whole microseconds, so that the clock's origin changes nothing.

use std::collections::VecDeque;

/// The latest stamps are given back to the last digit, since tf looks poses up by them.
const REMEMBERED: usize = 32;

#[derive(Clone, Debug, Default)]
pub(super) struct Stamps {
    origin_s: Option<f64>,
    /// Each with its original, newest first.
    latest_s: VecDeque<(f64, f64)>,
}

impl Stamps {
    pub(super) fn since_origin_s(&mut self, stamp_s: f64) -> f64 {
        let time_s = ((stamp_s - *self.origin_s.get_or_insert(stamp_s)) * 1e6).round() / 1e6;
        self.latest_s.truncate(REMEMBERED - 1);
        self.latest_s.push_front((time_s, stamp_s));
        time_s
    }

    /// From now on this stamp means this time.
    pub(super) fn step(&mut self, stamp_s: f64, time_s: f64) {
        self.origin_s = Some(stamp_s - time_s);
        self.latest_s.clear();
    }

    pub(super) fn original_s(&self, time_s: f64) -> f64 {
        let remembered = self.latest_s.iter().find(|(rebased_s, _)| *rebased_s == time_s);
        remembered.map_or(self.origin_s.unwrap_or(0.0) + time_s, |(_, stamp_s)| *stamp_s)
    }

    pub(super) fn is_zero(&self, time_s: f64) -> bool {
        self.original_s(time_s) == 0.0
    }
}

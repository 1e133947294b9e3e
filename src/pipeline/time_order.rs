//! Puts messages back in order, holding them no longer than their recent lateness calls for.

use std::collections::VecDeque;

use crate::types::measurement::Measurement;

const MAX_HELD: usize = 16_384;
const HOLD_PER_LATENESS: f64 = 1.5;
/// Lateness is remembered for between one and two of these.
const MEMORY_S: f64 = 10.0;
/// The whole window applies this long, until the inputs have shown their habits.
const WARM_UP_S: f64 = 2.0;

#[derive(Clone, Debug)]
pub(super) struct TimeOrder {
    window_s: f64,
    held: VecDeque<Measurement>,
    newest_s: f64,
    /// The worst lateness of this period and of the last.
    lateness_s: [f64; 2],
    period_ends_s: Option<f64>,
    /// The latest message, and the last stamp whose messages came in an order that chance decides.
    last: Option<Measurement>,
    tied_s: f64,
}

impl TimeOrder {
    pub(super) fn new(window_s: f64) -> Self {
        Self {
            window_s,
            held: VecDeque::new(),
            newest_s: f64::NEG_INFINITY,
            lateness_s: [0.0, window_s],
            period_ends_s: None,
            last: None,
            tied_s: f64::MIN,
        }
    }

    pub(super) fn insert(&mut self, measurement: Measurement) {
        let time_s = measurement.time_s();
        if time_s > *self.period_ends_s.get_or_insert(time_s + WARM_UP_S) {
            self.lateness_s = [0.0, self.lateness_s[0]];
            self.period_ends_s = Some(time_s + MEMORY_S);
        }
        let is_range =
            |it: &Measurement| matches!(it, Measurement::Range(_) | Measurement::Difference(_));
        let last = self.last.replace(measurement.clone()).filter(|it| it.time_s() == time_s);
        if last.is_some_and(|it| is_range(&it) || it.time_order(&measurement).is_gt()) {
            self.tied_s = time_s;
        }
        self.newest_s = self.newest_s.max(time_s);
        self.lateness_s[0] = self.lateness_s[0].max(self.newest_s - time_s);
        let later =
            self.held.iter().rev().take_while(|held| held.time_order(&measurement).is_gt()).count();
        self.held.insert(self.held.len() - later, measurement);
    }

    /// The oldest message, once nothing earlier is expected. Where stamps are shared, the newest waits for
    /// its like, unless that stamp `is_closed`.
    pub(super) fn pop_due(&mut self, is_closed: bool) -> Option<Measurement> {
        let hold_s =
            self.window_s.min(HOLD_PER_LATENESS * self.lateness_s[0].max(self.lateness_s[1]));
        let time_s = self.held.front()?.time_s();
        let is_due = (time_s <= self.newest_s - hold_s
            && (is_closed || time_s < self.newest_s || time_s - self.tied_s > MEMORY_S))
            || self.held.len() > MAX_HELD;
        if is_due { self.pop() } else { None }
    }

    pub(super) fn pop(&mut self) -> Option<Measurement> {
        self.held.pop_front()
    }
}

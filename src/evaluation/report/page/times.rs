//! Stamps as the page shows them: counted from the flight's start, in seconds or in minutes.

use crate::evaluation::report::plot::{Axis, rounded};

/// A longer flight is told in minutes.
const LONGEST_IN_SECONDS: f64 = 1000.0;
/// A flight of over five times this gets close-ups of this length.
const CLOSE_UP_S: f64 = 120.0;

#[derive(Clone, Copy)]
pub(super) struct Times {
    pub start_s: f64,
    /// The stamps at the two ends of the axis.
    pub shown_s: [f64; 2],
    pub unit_s: f64,
    pub unit: &'static str,
}

impl Times {
    pub(super) fn new(shown_s @ [start_s, end_s]: [f64; 2]) -> Self {
        let is_long = end_s - start_s > LONGEST_IN_SECONDS;
        let (unit_s, unit) = if is_long { (60.0, "min") } else { (1.0, "s") };
        Self { start_s, shown_s, unit_s, unit }
    }

    pub(super) fn duration_s(self) -> f64 {
        self.shown_s[1] - self.shown_s[0]
    }

    /// A part of a long axis, centred on a time as far as its ends allow.
    pub(super) fn close_up(self, time_s: f64) -> Option<Self> {
        let [start_s, end_s] = self.shown_s;
        let from_s = (time_s - CLOSE_UP_S / 2.0).min(end_s - CLOSE_UP_S).max(start_s);
        (self.duration_s() > 5.0 * CLOSE_UP_S)
            .then_some(Self { shown_s: [from_s, from_s + CLOSE_UP_S], ..self })
    }

    pub(super) fn shows(self, time_s: f64) -> bool {
        (self.shown_s[0]..=self.shown_s[1]).contains(&time_s)
    }

    /// A stamp's place along the axis.
    pub(super) fn x(self, time_s: f64) -> f64 {
        (time_s - self.start_s) / self.unit_s
    }

    pub(super) fn span(self, span_s: [f64; 2]) -> [f64; 2] {
        span_s.map(|time_s| self.x(time_s))
    }

    pub(super) fn axis(self) -> Axis {
        Axis::between(&format!("time ({})", self.unit), self.span(self.shown_s))
    }

    pub(super) fn name(self, time_s: f64) -> String {
        format!("{} {}", rounded(self.x(time_s), 1), self.unit)
    }
}

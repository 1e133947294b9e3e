//! When the window is solved, and how much of that work each measurement does.
//!
//! No thread or clock is involved, so a pose is never kept waiting and the result does not depend on
//! the machine.

/// Solves are this share of the window's span apart, so their cost is in proportion to the flight's length.
const PERIOD_SHARE: f64 = 0.25;
/// After a change to the map or to the noise.
const HASTY_PERIOD_SHARE: f64 = 0.06;
const MIN_PERIOD_S: f64 = 1.0;
/// Multiplications for each second of stamp time: about a tenth of a core.
const WORK_PER_S: f64 = 2e8;
/// For one measurement. Fast inputs get many small slices, which keeps their latency low.
const SLICE_WORK: std::ops::RangeInclusive<f64> = 1e5..=1.5e6;
/// On a wide site, quick solves bring the nodes ahead into the filter. Their eliminations take this share of the
/// work that is allowed, or the second without odometry, and come within these periods if they can.
const QUICK_SHARES: [f64; 2] = [0.014, 0.14];
const QUICK_PERIODS_S: [f64; 2] = [2.0, 20.0];

#[derive(Clone, Debug)]
pub(super) struct Schedule {
    /// Of the next solve that reviews the whole window, and on a wide site of the next of any kind.
    due_s: f64,
    quick_due_s: f64,
    pub quick_period_s: f64,
    least_period_s: f64,
    /// Something has asked for a solve since the last began.
    pub is_pressed: bool,
    /// The time until which the work has been earned.
    last_slice_s: f64,
    pub is_periodic: bool,
}

impl Schedule {
    pub(super) fn new(time_s: f64, is_periodic: bool) -> Self {
        Self {
            due_s: if is_periodic { time_s + MIN_PERIOD_S } else { f64::INFINITY },
            quick_due_s: f64::INFINITY,
            quick_period_s: QUICK_PERIODS_S[0],
            least_period_s: MIN_PERIOD_S,
            is_pressed: false,
            last_slice_s: time_s,
            is_periodic,
        }
    }

    pub(super) fn demand(&mut self, time_s: f64) {
        (self.due_s, self.is_pressed) = (self.due_s.min(time_s), true);
    }

    pub(super) fn hasten(&mut self, time_s: f64, span_s: f64) {
        self.demand(time_s + HASTY_PERIOD_SHARE * span_s);
    }

    pub(super) fn demand_quick(&mut self, time_s: f64) {
        (self.quick_due_s, self.is_pressed) = (self.quick_due_s.min(time_s), true);
    }

    pub(super) fn is_due(&self, time_s: f64) -> bool {
        time_s >= self.due_s.min(self.quick_due_s)
    }

    /// Returns whether the solve that starts is to review the whole window.
    pub(super) fn start(&mut self, time_s: f64, span_s: f64) -> bool {
        let is_thorough = time_s >= self.due_s;
        if is_thorough {
            let period_s = self.least_period_s.max(PERIOD_SHARE * span_s);
            self.due_s = if self.is_periodic { time_s + period_s } else { f64::INFINITY };
        }
        (self.quick_due_s, self.is_pressed) = (f64::INFINITY, false);
        is_thorough
    }

    /// From the work that a solve's elimination took. The map is examined between them, so there is always a gap.
    pub(super) fn pace(&mut self, work: usize, has_odometry: bool) {
        let busy_s = work as f64 / WORK_PER_S;
        let period_s = busy_s / QUICK_SHARES[usize::from(!has_odometry)];
        self.quick_period_s =
            period_s.clamp(QUICK_PERIODS_S[0], QUICK_PERIODS_S[1]).max(busy_s / 2.0);
        self.least_period_s = self.quick_period_s;
    }

    pub(super) fn plan_quick(&mut self, time_s: f64) {
        self.quick_due_s = self.quick_due_s.min(time_s + self.quick_period_s);
    }

    /// The work that the time since the last slice has earned, if that is worth a slice.
    pub(super) fn take_slice(&mut self, time_s: f64) -> Option<usize> {
        let earned = WORK_PER_S * (time_s - self.last_slice_s);
        (earned >= *SLICE_WORK.start()).then(|| {
            self.last_slice_s = time_s;
            earned.min(*SLICE_WORK.end()) as usize
        })
    }

    /// For work beyond a slice, in a piece that could not be split.
    pub(super) fn overdraw(&mut self, work: usize) {
        self.last_slice_s += work as f64 / WORK_PER_S;
    }
}

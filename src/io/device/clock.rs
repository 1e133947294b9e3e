//! Puts a device's stamps on our clock.
//!
//! A message is only ever delayed, so the least delayed one shows the offset between the clocks:
//!
//! ```text
//! offset = min(offset + drift · elapsed, arrival − stamp)
//! ```

/// Several times what two crystals differ by.
const MAX_DRIFT: f64 = 5e-4;
/// If every message is this late for `LAG_PATIENCE_S`, the device's clock has lost time.
const MAX_LAG_S: f64 = 0.02;
const LAG_PATIENCE_S: f64 = 1.0;
/// A step back by more than this is a restart, a wrap or a damaged stamp.
const MAX_STEP_BACK_S: f64 = 0.5;

#[derive(Clone, Debug, Default)]
pub(crate) struct DeviceClock {
    offset_s: f64,
    /// The latest stamp, and its arrival.
    last_s: Option<(f64, f64)>,
    /// Since when every message has been late, and the least lateness among them.
    lag_s: Option<(f64, f64)>,
}

impl DeviceClock {
    /// Learns from a message, and gives its time. That is never after its arrival.
    pub(crate) fn stamp(&mut self, own_s: f64, arrival_s: f64) -> f64 {
        let seen_s = arrival_s - own_s;
        match self.last_s.replace((own_s, arrival_s)) {
            // A clock that stands still is none.
            Some((last_s, then_s)) if own_s != last_s && own_s > last_s - MAX_STEP_BACK_S => {
                let drift_s = MAX_DRIFT * (arrival_s - then_s).max(0.0);
                self.offset_s = seen_s.min(self.offset_s + drift_s);
            }
            _ => self.offset_s = seen_s,
        }
        let late_s = seen_s - self.offset_s;
        let (since_s, least_s) = self.lag_s.unwrap_or((arrival_s, late_s));
        self.lag_s = (late_s > MAX_LAG_S).then_some((since_s, least_s.min(late_s)));
        if let Some((_, least_s)) = self.lag_s.take_if(|_| arrival_s - since_s > LAG_PATIENCE_S) {
            self.offset_s += least_s;
        }
        own_s + self.offset_s
    }

    /// The time of another stamp of the same device, once it has been heard.
    pub(crate) fn time_s(&self, own_s: f64) -> Option<f64> {
        self.last_s.map(|_| own_s + self.offset_s)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::io::log::fuzz::seeded(50))]

        #[test]
        fn jitter_is_taken_out_whatever_the_drift(
            drift in -2e-4..2e-4,
            delays_s in prop::collection::vec(0.0..0.05, 600),
        ) {
            let mut clock = DeviceClock::default();
            for (index, delay_s) in delays_s.into_iter().enumerate() {
                let true_s = index as f64 * 0.1;
                let delay_s = if index % 10 == 0 { 0.0 } else { delay_s };
                let time_s: f64 = clock.stamp(77.0 + true_s * (1.0 + drift), true_s + delay_s);
                prop_assert!((time_s - true_s).abs() < 1e-3);
            }
        }
    }

    #[test]
    fn a_restart_a_wild_stamp_and_a_stopped_clock_cost_no_time() {
        let mut clock = DeviceClock::default();
        let own_s = [50.0, 50.1, 9e5, 50.3, 0.0, 0.1, 0.1, 0.1, 0.1];
        for (index, own_s) in own_s.into_iter().enumerate() {
            let arrival_s = index as f64 * 0.1;
            assert!((clock.stamp(own_s, arrival_s) - arrival_s).abs() < 1e-6, "{index}");
        }
    }

    #[test]
    fn a_backlog_keeps_its_times_but_a_lasting_lag_is_made_up() {
        let mut clock = DeviceClock::default();
        clock.stamp(0.0, 0.0);
        assert!((clock.stamp(0.1, 0.6) - 0.1).abs() < 1e-3);
        let lagging = (7..30).map(|step| f64::from(step) * 0.1);
        let last_s =
            lagging.map(|now_s| now_s - clock.stamp(now_s - 0.3, now_s)).fold(1.0, f64::min);
        assert!(last_s.abs() < 1e-3);
    }
}

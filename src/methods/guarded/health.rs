//! How well a node's latest ranges agreed with the filter.

use std::collections::VecDeque;

/// An innovation beyond this many sigmas counts against its node.
pub(super) const MISS_SIGMAS: f64 = 3.0;
const MEMORY: usize = 20;
/// A node is heard while its last range is no older than this.
const HEARD_S: f64 = 3.0;

#[derive(Clone, Debug, Default)]
pub(super) struct Health {
    /// Times and innovations in sigmas, newest first.
    recent: VecDeque<(f64, f64)>,
}

impl Health {
    pub(super) fn record(&mut self, time_s: f64, sigmas: f64) {
        self.recent.truncate(MEMORY - 1);
        self.recent.push_front((time_s, sigmas));
    }

    pub(super) fn clear(&mut self) {
        self.recent.clear();
    }

    fn misses(&self, of_last: usize) -> impl Iterator<Item = f64> {
        self.recent
            .iter()
            .take(of_last)
            .filter(|(_, sigmas)| sigmas.abs() > MISS_SIGMAS)
            .map(|(time_s, _)| *time_s)
    }

    pub(super) fn is_heard(&self, time_s: f64) -> bool {
        self.recent.front().is_some_and(|(last_s, _)| time_s - last_s < HEARD_S)
    }

    /// Two of the last three missed: quick to show, and easily a run of bad luck.
    pub(super) fn is_faltering(&self) -> bool {
        self.misses(3).count() >= 2
    }

    /// When the misses began, once half of the last twenty are.
    pub(super) fn failing_since_s(&self) -> Option<f64> {
        self.misses(MEMORY).last().filter(|_| 2 * self.misses(MEMORY).count() >= MEMORY)
    }

    /// The last few ranges scatter about the prediction, not beside it.
    pub(super) fn agrees(&self) -> bool {
        const LAST: usize = 6;
        let clipped = self
            .recent
            .iter()
            .take(LAST)
            .map(|(_, sigmas)| sigmas.clamp(-MISS_SIGMAS, MISS_SIGMAS));
        self.misses(LAST).count() <= 1 && clipped.sum::<f64>().abs() < 1.3 * LAST as f64
    }
}

//! How well a node's latest ranges agreed with the filter.

use std::collections::VecDeque;

/// An innovation beyond this many sigmas counts against its node.
pub(super) const MISS_SIGMAS: f64 = 3.0;
const MEMORY: usize = 20;
/// Eight times what the mean of twenty white innovations scatters by.
const FAILING_BIAS_SIGMAS: f64 = 1.8;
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

    fn misses(&self, of_last: usize) -> usize {
        self.recent.iter().take(of_last).filter(|(_, sigmas)| sigmas.abs() > MISS_SIGMAS).count()
    }

    pub(super) fn is_heard(&self, time_s: f64) -> bool {
        self.recent.front().is_some_and(|(last_s, _)| time_s - last_s < HEARD_S)
    }

    /// Two of the last three missed: quick to show, and easily a run of bad luck.
    pub(super) fn is_faltering(&self) -> bool {
        self.misses(3) >= 2
    }

    /// The mean of the last few innovations, with outliers clipped.
    fn bias_sigmas(&self, of_last: usize) -> f64 {
        let clipped = self
            .recent
            .iter()
            .take(of_last)
            .map(|(_, sigmas)| sigmas.clamp(-MISS_SIGMAS, MISS_SIGMAS));
        clipped.sum::<f64>().abs() / of_last as f64
    }

    /// When the trouble began, once half of the last twenty missed. White noise also gives away a smaller bias.
    pub(super) fn failing_since_s(&self, is_white: bool) -> Option<f64> {
        let is_biased = is_white && self.bias_sigmas(MEMORY) > FAILING_BIAS_SIGMAS;
        let first_miss = self.recent.iter().rfind(|(_, sigmas)| sigmas.abs() > FAILING_BIAS_SIGMAS);
        first_miss
            .map(|(time_s, _)| *time_s)
            .filter(|_| is_biased || 2 * self.misses(MEMORY) >= MEMORY)
    }

    /// The last few ranges scatter about the prediction, not beside it.
    pub(super) fn agrees(&self) -> bool {
        const LAST: usize = 6;
        self.misses(LAST) <= 1 && self.bias_sigmas(LAST) < 1.3
    }
}

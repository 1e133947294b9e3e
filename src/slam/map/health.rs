//! How well a node's latest ranges agreed with the filter.

use std::collections::VecDeque;

use crate::math::loss::MISS_SIGMAS;

/// An echo shrinks at least by this factor with each range, and is over once it is this small.
const ECHO_KEPT: f64 = 0.93;
const ECHO_FLOOR_SIGMAS: f64 = 1.0;
/// A smaller leap may be the start of a lasting miss, which must be counted.
const SPIKE_SIGMAS: f64 = 2.0 * MISS_SIGMAS;
const MEMORY: usize = 20;
/// The last few ranges, which speak for the present.
const LATEST: usize = 6;
/// A node is heard while its last range is no older than this, or than three of its usual gaps.
const HEARD_S: f64 = 3.0;

#[derive(Clone, Debug, Default)]
pub(super) struct Health {
    /// Times and innovations in sigmas, newest first.
    recent: VecDeque<(f64, f64)>,
    /// The most that is left of a spike, in sigmas.
    echo_sigmas: f64,
    is_echoing: bool,
}

impl Health {
    pub(super) fn record(&mut self, time_s: f64, sigmas: f64) {
        self.recent.truncate(MEMORY - 1);
        self.recent.push_front((time_s, sigmas));
    }

    /// Whether a range is what a driver's own filter has left of an earlier spike.
    pub(super) fn is_echo(&mut self, sigmas: f64) -> bool {
        // A lone outlier must not cost the next range.
        let least_sigmas = if self.is_echoing { ECHO_FLOOR_SIGMAS } else { MISS_SIGMAS };
        let is_echo = (least_sigmas..self.echo_sigmas + ECHO_FLOOR_SIGMAS).contains(&sigmas)
            && self.echo_sigmas > 0.0;
        self.is_echoing = is_echo;
        let leapt = sigmas - self.recent.front().map_or(0.0, |last| last.1.max(0.0));
        self.echo_sigmas = match is_echo {
            true => (self.echo_sigmas * ECHO_KEPT - 0.1).max(0.0),
            false => sigmas * ECHO_KEPT * f64::from(leapt > SPIKE_SIGMAS),
        };
        is_echo
    }

    fn misses(&self, of_last: usize) -> impl Iterator<Item = &(f64, f64)> {
        self.recent.iter().take(of_last).filter(|(_, sigmas)| sigmas.abs() > MISS_SIGMAS)
    }

    pub(super) fn is_heard(&self, time_s: f64) -> bool {
        let [Some(newest), Some(oldest)] = [self.recent.front(), self.recent.back()] else {
            return false;
        };
        time_s - newest.0
            < HEARD_S.max(3.0 * (newest.0 - oldest.0) / MEMORY as f64).min(10.0 * HEARD_S)
    }

    /// Since when two of the last three have missed: quick to show, and easily a run of bad luck.
    pub(super) fn faltering_since_s(&self) -> Option<f64> {
        self.misses(3).nth(1).and(self.misses(LATEST).last()).map(|miss| miss.0)
    }

    /// Since when half of the last twenty have missed.
    pub(super) fn failing_since_s(&self) -> Option<f64> {
        self.misses(MEMORY).nth(MEMORY / 2 - 1).and(self.misses(MEMORY).last()).map(|miss| miss.0)
    }

    /// Whether the last few all missed, and read short. No obstacle does that.
    pub(super) fn reads_short(&self) -> bool {
        self.misses(LATEST).filter(|(_, sigmas)| *sigmas < 0.0).count() == LATEST
    }

    /// The last few ranges scatter about the prediction, not beside it.
    pub(super) fn agrees(&self) -> bool {
        let clipped =
            self.recent.iter().take(LATEST).map(|it| it.1.clamp(-MISS_SIGMAS, MISS_SIGMAS));
        self.misses(LATEST).count() <= 1
            && clipped.sum::<f64>().abs() < LATEST as f64 * MISS_SIGMAS / 2.0
    }
}

//! Whether a hypothesis has lately fitted worse than chance and bursts explain.
//!
//! That decides nothing. It only says when other hypotheses are worth their cost in computing.

use crate::estimation::models::Origin;
use crate::estimation::slam::Slam;

/// What an epoch may add for nothing, the sum that counts as a misfit, and the largest sum.
const ALLOWANCE: f64 = 3.0;
const MISFIT: f64 = 6.0;
const FULL: f64 = 15.0;

/// Page's cumulative sum, over epochs.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Misfit {
    sum: f64,
    /// When the sum was last zero.
    onset_s: f64,
    /// The fit has been bought with more noise than working sensors have.
    is_too_noisy: bool,
}

impl Misfit {
    /// `sigmas2` is how far the readings have pulled against the motion.
    pub(super) fn note_epoch(
        &mut self,
        now_s: f64,
        (slam, sigmas2): (&Slam, f64),
        (is_inconsistent, is_too_noisy): (bool, bool),
    ) {
        let biased = || slam.channels().filter(|it| it.1.is_biased());
        // One link that reads long is an everyday event.
        let is_unusual = biased().any(|it| it.0 == Origin::Altimeter || it.1.reads_short())
            || biased().nth(1).is_some()
            || is_inconsistent;
        let excess = sigmas2 + (MISFIT + 1.0) * f64::from(is_unusual);
        self.sum = (self.sum + excess - ALLOWANCE).clamp(0.0, FULL);
        if self.sum == 0.0 {
            self.onset_s = now_s;
        }
        self.is_too_noisy = is_too_noisy;
    }

    /// For a new pose. If that misfits too, the trouble began before it.
    pub(super) fn forgive(&mut self) {
        self.sum = 0.0;
    }

    /// Most links have turned biased at once, which need not wait for the epoch's end.
    pub(super) fn note_jump(&mut self) {
        self.sum = self.sum.max(MISFIT + 1.0);
    }

    /// Since when it has not fitted. Noise is learned late, so that may have been from the start.
    pub(super) fn since_s(&self) -> Option<f64> {
        (self.sum > MISFIT).then_some(self.onset_s).or(self.is_too_noisy.then_some(f64::MIN))
    }

    /// Whether the readings themselves disagree with it.
    pub(super) fn is_contradicted(&self) -> bool {
        self.sum > MISFIT
    }
}

//! How a real sensor errs: most readings are right, and the wrong ones come in bursts.
//!
//! A source is clear, scattering or biased, and changes state as a Markov chain. The one chain weighs its
//! readings, scores the hypotheses, and names a blocked link.

use crate::math::loss::{CAUCHY_WIDTH2, DECISIVE_COST, robust_weight};

/// The share of the readings that are right while the source is clear, scattering and biased.
const RIGHT_SHARES: [f64; 3] = [0.99, 0.4, 0.02];
/// The share of its time that a source spends in each state, until it has shown its own.
const USUAL_SHARES: [f64; 3] = [0.93, 0.05, 0.02];
/// A state lasts about the first of these, and a source's own shares are learned over the second.
const MEMORIES_S: [f64; 2] = [8.0, 120.0];
/// A wrong reading is typically off by this much, or by this many sigmas of a noisier sensor.
const GROSS_M: f64 = 3.0;
const GROSS_SIGMAS: f64 = 10.0;

/// The probability that a reading is right, where nothing is known of its source.
pub(crate) const USUAL_RIGHT: f64 = 0.95;

/// The densities of one innovation, if its reading is right and if it is wrong.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Likelihood {
    right: f64,
    wrong: f64,
    sigmas2: f64,
}

impl Likelihood {
    /// `long_share` of the wrong readings are too large.
    pub(crate) fn of(residual_m: f64, variance_m2: f64, long_share: f64) -> Self {
        let (sigma_m, sigmas2) = (variance_m2.sqrt(), residual_m * residual_m / variance_m2);
        let gross_m = GROSS_M.max(GROSS_SIGMAS * sigma_m);
        let side = if residual_m > 0.0 { long_share } else { 1.0 - long_share };
        Self {
            // Student's t with seven degrees of freedom, whose weight is the robust loss's.
            right: 0.407 * robust_weight(sigmas2).powi(4) / sigma_m,
            // An error that is lost in the noise makes no wrong reading.
            wrong: side * gross_m / (gross_m + residual_m.abs()).powi(2) * sigmas2
                / (sigmas2 + CAUCHY_WIDTH2),
            sigmas2,
        }
    }

    /// For one of a reading's two sources, where the other's share of it is right with this probability.
    pub(super) fn beside(&self, other: &Self, other_right: f64) -> Self {
        Self { right: other.density(other_right), ..*self }
    }

    fn density(&self, prior: f64) -> f64 {
        (prior * self.right + (1.0 - prior) * self.wrong).max(f64::MIN_POSITIVE)
    }

    /// The probability that the reading is right, from the one that it had before it was seen.
    pub(crate) fn right(&self, prior: f64) -> f64 {
        prior * self.right / self.density(prior)
    }

    /// The share of its weight that the reading keeps.
    pub(crate) fn weight(&self, prior: f64) -> f64 {
        self.right(prior) * robust_weight(self.sigmas2)
    }

    /// What it counts for in learning the noise. The far tail is left out, or a burst would feed on itself.
    pub(crate) fn ordinary(&self, prior: f64) -> f64 {
        self.right(prior) / (1.0 + (self.sigmas2 / DECISIVE_COST).powi(4))
    }

    /// Twice the negative logarithm of its likelihood.
    pub(crate) fn cost(&self, prior: f64) -> f64 {
        -2.0 * self.density(prior).ln()
    }
}

/// What is known of the state of one source: the link to a node, the altimeter or the GNSS receiver.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Channel {
    states: [f64; 3],
    own_shares: [f64; 3],
    heard_s: f64,
    /// The typical time between its readings.
    period_s: f64,
    /// The latest share of its readings that were wrong and too small, which no obstacle explains.
    short_share: f64,
    /// When it was last likelier to be anything but biased.
    unbiased_s: f64,
}

impl Default for Channel {
    fn default() -> Self {
        Self {
            states: USUAL_SHARES,
            own_shares: USUAL_SHARES,
            heard_s: f64::MIN,
            period_s: 0.0,
            short_share: 0.0,
            unbiased_s: f64::MIN,
        }
    }
}

impl Channel {
    /// Takes a reading. Returns the probability that it was right, before it was seen.
    pub(crate) fn observe(&mut self, time_s: f64, residual_m: f64, likelihood: &Likelihood) -> f64 {
        let gap_s = time_s - std::mem::replace(&mut self.heard_s, time_s);
        // Even at one stamp the state may change, so that no probability ever reaches zero.
        let [changed, learned] = MEMORIES_S.map(|memory_s| 1.0 - memory_s / (memory_s + gap_s));
        let mut prior = 0.0;
        for (index, state) in self.states.iter_mut().enumerate() {
            let own = &mut self.own_shares[index];
            *own += learned.min(0.05) * (*state - *own);
            *state += changed.max(1e-3) * (own.midpoint(USUAL_SHARES[index]) - *state);
            prior += *state * RIGHT_SHARES[index];
            *state *= likelihood.density(RIGHT_SHARES[index]);
        }
        let total: f64 = self.states.iter().sum();
        self.states = self.states.map(|it| it / total);
        self.period_s += 0.2 * (gap_s.min(MEMORIES_S[0]) - self.period_s);
        let short = (1.0 - likelihood.right(prior)) * f64::from(residual_m < 0.0);
        self.short_share += 0.25 * (short - self.short_share);
        if self.states[2] < 0.5 {
            self.unbiased_s = time_s;
        }
        prior
    }

    /// The probability that its next reading is right.
    pub(super) fn right_share(&self) -> f64 {
        self.states.iter().zip(RIGHT_SHARES).map(|(state, share)| state * share).sum()
    }

    /// Whether it has not fallen silent.
    pub(crate) fn is_heard(&self, now_s: f64) -> bool {
        now_s - self.heard_s < 3.0 * self.period_s.max(1.0)
    }

    /// Since when hardly any of its readings have been right.
    pub(crate) fn biased_since_s(&self) -> Option<f64> {
        (self.states[2] >= 0.5).then_some(self.unbiased_s.max(self.heard_s - MEMORIES_S[1]))
    }

    pub(crate) fn is_biased(&self) -> bool {
        self.biased_since_s().is_some()
    }

    /// Whether it has been biased for so many readings that no run of bad luck in a burst explains it.
    pub(crate) fn is_blocked(&self) -> bool {
        self.biased_since_s().is_some_and(|it| self.heard_s - it > (4.0 * self.period_s).max(1.0))
    }

    pub(crate) fn reads_short(&self) -> bool {
        self.short_share > 0.7
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After ten seconds at 10 Hz, with a sigma of 0.1 m.
    fn after(residual_m: impl Fn(u32) -> f64) -> (Channel, f64) {
        let (mut channel, mut prior) = (Channel::default(), 0.0);
        for tick in 0..100 {
            let likelihood = Likelihood::of(residual_m(tick), 0.01, 0.85);
            prior = channel.observe(f64::from(tick) / 10.0, residual_m(tick), &likelihood);
        }
        (channel, prior)
    }

    #[test]
    fn a_burst_is_told_from_a_blocked_link_and_from_noise() {
        let noise_m = |tick: u32| 0.14 * f64::from(tick * tick).sin();
        let (clear, prior) = after(noise_m);
        assert!(!clear.is_biased() && prior > 0.97);
        let (burst, prior) = after(|tick| noise_m(tick) + f64::from(tick % 5 < 3) * 2.0);
        assert!(!burst.is_biased() && (0.3..0.5).contains(&prior));
        let (blocked, prior) = after(|tick| noise_m(tick) + 0.6);
        assert!(blocked.is_blocked() && !blocked.reads_short() && prior < 0.05);
        assert!(after(|tick| noise_m(tick) - 1.0).0.reads_short());
        assert!(!after(|tick| noise_m(tick) + f64::from(tick < 90)).0.is_biased());
    }

    #[test]
    fn a_right_readings_density_integrates_to_one_and_the_weight_has_no_cliff() {
        let residuals_m = || (-30_000..30_000).map(|step| f64::from(step) * 1e-3);
        let mass: f64 = residuals_m().map(|it| Likelihood::of(it, 0.04, 0.85).right * 1e-3).sum();
        assert!((mass - 1.0).abs() < 0.01, "{mass}");
        let weight = |residual_m| Likelihood::of(residual_m, 0.04, 0.85).weight(USUAL_RIGHT);
        assert!(residuals_m().all(|it| (weight(it) - weight(it + 1e-3)).abs() < 0.01));
        assert!(weight(0.0) == 1.0 && weight(1e6) < 1e-12);
    }
}

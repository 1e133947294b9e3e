//! Stretches in which a node's ranges scatter by metres, as in a cluttered hall.

use super::random::{Random, Stream};

/// The mean length of a burst, the share of its ranges that are wrong, and their mean error.
const BURST_S: f64 = 8.0;
const WRONG_SHARE: f64 = 0.55;
const ERROR_M: f64 = 2.5;
const SHORT_SHARE: f64 = 0.1;

pub(super) struct Bursts {
    /// Of the time.
    share: f64,
    /// By node: whether it is in a burst, and until when.
    spells: Vec<(bool, f64)>,
    random: Random,
}

impl Bursts {
    pub(super) fn new(share: f64, nodes: usize, seed: u64) -> Self {
        let mut random = Random::new(seed, Stream::Bursts);
        let spells = (0..nodes).map(|_| (!random.chance(share), 0.0)).collect();
        Self { share, spells, random }
    }

    /// Of a range from the vehicle to this node. Zero for a sound one.
    pub(super) fn error_m(&mut self, node: usize, time_s: f64) -> f64 {
        let (is_on, until_s) = &mut self.spells[node];
        while time_s >= *until_s && self.share > 0.0 {
            *is_on = !*is_on;
            let mean_s = if *is_on { BURST_S } else { BURST_S * (1.0 - self.share) / self.share };
            *until_s += self.random.exponential(mean_s);
        }
        if self.share == 0.0 || !*is_on || !self.random.chance(WRONG_SHARE) {
            return 0.0;
        }
        self.random.exponential(ERROR_M) * if self.random.chance(SHORT_SHARE) { -1.0 } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bursts_take_their_share_of_the_time_and_come_in_runs() {
        let mut bursts = Bursts::new(0.2, 1, 0);
        let wrong: Vec<bool> =
            (0..200_000).map(|it| bursts.error_m(0, f64::from(it) / 10.0) != 0.0).collect();
        let count = wrong.iter().filter(|it| **it).count() as f64;
        assert!((count / 200_000.0 - 0.2 * WRONG_SHARE).abs() < 0.02);
        assert!(wrong.windows(2).filter(|it| it[0] && it[1]).count() as f64 > 0.5 * count);
        assert_eq!(Bursts::new(0.0, 1, 0).error_m(0, 1.0), 0.0);
    }
}

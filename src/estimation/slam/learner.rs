//! Learns each noise level from a solve's residuals.
//!
//! At the level with the greatest marginal likelihood, the squared residuals in sigmas add up to the
//! degrees of freedom that the fit left them. Each solve takes one step towards that level.

use std::collections::BTreeMap;

use crate::estimation::models::{Noise, RangeNoise, Source};
use crate::estimation::window::{RangeTally, Review, Tally};
use crate::math::loss::RESIDUAL_SIGMAS;
use crate::math::median;
use crate::types::config::{Config, Level};
use crate::types::estimator::Setup;

/// A level that is left out is expected within this factor of its typical value.
const PRIOR_FACTOR: f64 = 6.0;
/// What a radio is taken for until its residuals are in.
const FIRST_RANGE_NOISE: RangeNoise = RangeNoise { white_m2: 0.04, multipath_m2: 0.01 };
/// That prior counts as this many independent residuals, and all nodes' noise as this many of one node's.
const PRIOR_RESIDUALS: f64 = 3.0;
const POOLED_RESIDUALS: f64 = 30.0;
/// In variance, beside the median node.
const WORST_NODE_FACTOR: f64 = 4.0;
/// White noise has a sigma of 1.34 times the geometric mean of its steps.
/// It is taken to have at most three times that.
const STEP_FACTOR: f64 = 3.0 * 1.34;
/// No radio is better than this.
const LEAST_WHITE_M2: f64 = 1e-4;
/// The path and the map absorb some of the multipath, but no more than this share is inferred.
const MOST_ABSORBED: f64 = 0.4;
const MULTIPATH_LENGTHS_M: [f64; 2] = [0.5, 3.0];
/// The noisier a sensor is taken to be, the less of it a fit follows. So the degrees of freedom that are left
/// grow with about this power of its variance.
const REDUNDANCY_POWER: f64 = 0.6;
/// A variance's step down leaves at least this share.
const LEAST_KEPT_SHARE: f64 = 0.3;
/// A calm stretch says little of the next manoeuvre, and few anchors can pass noise off as one. So
/// the horizontal acceleration is learned within these bounds, and the vertical is never the larger.
const ACCELERATIONS_M_S_SQRT_S: [f64; 2] = [0.3, 3.0];
/// Fewer degrees of freedom than this are rounding.
const EVIDENT_REDUNDANCY: f64 = 0.01;
/// A variance that changes by this factor is worth solving again for.
const NOTABLE_CHANGE: f64 = 2.0;

const RANGE_WHITE: &str = "range_white_m";
const RANGE_MULTIPATH: &str = "range_multipath_m";
const DIFFERENCE_WHITE: &str = "tdoa_white_m";
const DIFFERENCE_MULTIPATH: &str = "tdoa_multipath_m";
const MULTIPATH_LENGTH: &str = "multipath_length_m";

#[derive(Clone)]
pub(super) struct Learner {
    first: Noise,
    settings: [Level; Source::ALL.len()],
    default_sigmas: [f64; Source::ALL.len()],
    range_setting: Level,
    allows_multipath: bool,
    /// By source: whether any residual has spoken of it.
    evidenced: [bool; Source::ALL.len()],
    has_differences: bool,
}

impl Learner {
    /// What is not stated starts from a loaded map's noise, or else from that of ordinary kit.
    pub(super) fn new(setup: &Setup) -> Self {
        let (config, allows_multipath) = (setup.config, setup.config.guards.correlation);
        let remembered =
            |name: &str| setup.memory.noise.get(name).copied().filter(|sigma| *sigma > 0.0);
        let settings = Source::ALL.map(|source| {
            let setting = source.setting(config);
            let ordinary = match source {
                Source::OdometryHorizontal | Source::OdometryVertical | Source::OdometryYaw => {
                    setting.value / 2.0
                }
                _ => setting.value,
            };
            Level {
                value: setting.stated().or(remembered(source.name())).unwrap_or(ordinary),
                ..setting
            }
        });
        let mut first =
            Noise { variances: settings.map(|it| it.value.powi(2)), ..Noise::new(config) };
        let variance_m2 =
            |name, ordinary_m2| remembered(name).map_or(ordinary_m2, |sigma_m| sigma_m.powi(2));
        first.ranges[0] = RangeNoise {
            white_m2: variance_m2(RANGE_WHITE, FIRST_RANGE_NOISE.white_m2),
            multipath_m2: variance_m2(RANGE_MULTIPATH, FIRST_RANGE_NOISE.multipath_m2)
                * f64::from(allows_multipath),
        };
        first.differences[0] = RangeNoise {
            white_m2: variance_m2(DIFFERENCE_WHITE, FIRST_RANGE_NOISE.white_m2),
            multipath_m2: variance_m2(DIFFERENCE_MULTIPATH, 2.0 * FIRST_RANGE_NOISE.multipath_m2)
                * f64::from(allows_multipath),
        };
        let [shortest_m, longest_m] = MULTIPATH_LENGTHS_M;
        first.multipath_length_m = remembered(MULTIPATH_LENGTH)
            .map_or(first.multipath_length_m, |it| it.clamp(shortest_m, longest_m));
        Self {
            first,
            settings,
            default_sigmas: Source::ALL.map(|source| source.setting(&Config::default()).value),
            range_setting: config.range.sigma_m,
            allows_multipath,
            evidenced: Default::default(),
            has_differences: false,
        }
    }

    /// The sigmas in use, of the sensors that have had a say.
    pub(super) fn named(&self, noise: &Noise) -> BTreeMap<&'static str, f64> {
        let range = noise.range(usize::MAX, self.range_setting.stated().unwrap_or(0.0).powi(2));
        let of_ranges = [
            (RANGE_WHITE, range.white_m2.sqrt()),
            (RANGE_MULTIPATH, range.multipath_m2.sqrt()),
            (MULTIPATH_LENGTH, noise.multipath_length_m),
        ];
        let difference = noise.difference(0.0);
        let of_differences = [
            (DIFFERENCE_WHITE, difference.white_m2.sqrt()),
            (DIFFERENCE_MULTIPATH, difference.multipath_m2.sqrt()),
        ];
        let in_use = Source::ALL.into_iter().filter(|source| self.evidenced[*source as usize]);
        in_use
            .map(|source| (source.name(), noise.variance(source).sqrt()))
            .chain(of_ranges)
            .chain(of_differences.into_iter().filter(|_| self.has_differences))
            .collect()
    }

    pub(super) fn first_noise(&self) -> Noise {
        self.first.clone()
    }

    pub(super) fn setting(&self, source: Source) -> Level {
        self.settings[source as usize]
    }

    pub(super) fn default_sigma(&self, source: Source) -> f64 {
        self.default_sigmas[source as usize]
    }

    pub(super) fn range_setting(&self) -> Level {
        self.range_setting
    }

    /// The next noise, and whether it differs much from the last.
    pub(super) fn learn(
        &mut self,
        review: &Review,
        last: &Noise,
        knows_heights: bool,
    ) -> (Noise, bool) {
        let mut noise = last.clone();
        for (index, variance) in noise.variances.iter_mut().enumerate() {
            let setting = (Source::ALL[index], self.settings[index]);
            *variance = next_variance(*variance, review.tallies[index], setting);
            self.evidenced[index] |= review.tallies[index].redundancy > EVIDENT_REDUNDANCY;
        }
        if !knows_heights {
            let vertical = &mut noise.variances[Source::OdometryVertical as usize];
            *vertical = vertical.min(self.first.variance(Source::OdometryVertical));
        }
        if !self.setting(Source::Acceleration).is_stated {
            let [least, most] = ACCELERATIONS_M_S_SQRT_S.map(|sigma| sigma * sigma);
            let level = noise.variance(Source::Acceleration).clamp(least, most);
            noise.variances[Source::Acceleration as usize] = level;
            let least_climb = (level / 4.0).min(least);
            noise.variances[Source::ClimbAcceleration as usize] =
                noise.variance(Source::ClimbAcceleration).clamp(least_climb, level);
        }
        let pooled = review.ranges.iter().fold(RangeTally::default(), |sum, tally| sum + *tally);
        if review.differences.count > 0.0 {
            self.has_differences = true;
            let prior = [self.first.differences[0], RangeNoise::default()];
            noise.differences = self.range_noise(&review.differences, prior, PRIOR_RESIDUALS);
            // Unless whole ranges say more, each node has half of that.
            noise.ranges = noise.differences.map(|it| it.scaled(0.5));
            noise.multipath_length_m = self.multipath_length_m(&review.differences);
        }
        if pooled.count > 0.0 {
            let prior = [self.first.ranges[0], RangeNoise::default()];
            // Any node can show that a stated noise is too small.
            let common = if self.range_setting.is_stated {
                pooled
            } else {
                of_ordinary_nodes(&review.ranges)
            };
            noise.ranges = self.range_noise(&common, prior, PRIOR_RESIDUALS);
            // Larger errors are those of a burst or an obstacle, which the link's channel must see.
            let most_m2 = WORST_NODE_FACTOR * noise.ranges[0].total_m2();
            let own = |tally: &RangeTally| {
                let own = || self.range_noise(tally, noise.ranges, POOLED_RESIDUALS);
                (tally.count > 0.0).then(|| own().map(|it| it.at_most(most_m2)))
            };
            noise.by_node = review.ranges.iter().map(own).collect();
            noise.multipath_length_m = self.multipath_length_m(&pooled);
        }
        let levels =
            |noise: &Noise| noise.variances.into_iter().chain([noise.ranges[0].total_m2()]);
        let has_changed = (levels(&noise).zip(levels(last)))
            .any(|(new, old)| new.max(old) > NOTABLE_CHANGE * new.min(old));
        (noise, has_changed)
    }

    /// The likeliest noise and the least that these residuals allow, each drawn towards a prior.
    fn range_noise(
        &self,
        tally: &RangeTally,
        prior: [RangeNoise; 2],
        prior_count: f64,
    ) -> [RangeNoise; 2] {
        let RangeTally { count, places, .. } = *tally;
        let (square_m2, leverage) =
            (tally.squares_m2.max(0.0) / count, tally.leverages / tally.leverage_count.max(1.0));
        // Where successive ranges share little, it does not matter how much that is.
        let correlations = tally.correlations.max(count / 2.0);
        let chance_m2 = square_m2 * count.sqrt() / correlations;
        let absorbed = (leverage * count / places).min(MOST_ABSORBED);
        let estimate = |margin_sigmas: f64, prior: RangeNoise| {
            let shared_m2 = tally.products_m2 / correlations - margin_sigmas.max(1.0) * chance_m2;
            let shared_m2 = shared_m2.clamp(0.0, square_m2) * f64::from(self.allows_multipath);
            let own_m2 = (square_m2 - shared_m2)
                .max((square_m2 - tally.products_m2 / count).min(square_m2) / 4.0);
            let white_m2 = own_m2 * count / tally.white_shares / (1.0 - leverage).max(0.25);
            let white_m2 = white_m2 * (1.0 - margin_sigmas * (2.0 / count).sqrt()).max(0.0);
            // Bursts raise a mean square, which then lets more of them in. They hardly raise the typical step.
            let stepped_m = STEP_FACTOR * (tally.log_steps / tally.step_count).exp();
            let white_m2 = white_m2.min(stepped_m.powi(2));
            let blend = |own: f64, count: f64, prior: f64| {
                (count * own + prior_count * prior) / (count + prior_count)
            };
            RangeNoise {
                white_m2: blend(white_m2, count, prior.white_m2).max(LEAST_WHITE_M2),
                multipath_m2: blend(shared_m2 / (1.0 - absorbed), places, prior.multipath_m2),
            }
        };
        [estimate(0.0, prior[0]), estimate(RESIDUAL_SIGMAS, prior[1])]
    }

    /// From how much of the correlation between neighbours is left further apart.
    fn multipath_length_m(&self, tally: &RangeTally) -> f64 {
        let first_m = self.first.multipath_length_m;
        let near_m2 = tally.products_m2 / tally.correlations.max(1.0);
        if tally.far_count == 0.0 || near_m2 <= 0.0 {
            return first_m;
        }
        let kept = (tally.far_products_m2 / tally.far_count / near_m2).clamp(0.15, 0.8);
        let length_m = -tally.far_distances_m / tally.far_count / kept.ln();
        let evidence =
            tally.far_count * (near_m2 * tally.count / tally.squares_m2).clamp(0.0, 1.0).powi(2);
        let share = evidence / (evidence + POOLED_RESIDUALS);
        (first_m * (length_m / first_m).powf(share))
            .clamp(MULTIPATH_LENGTHS_M[0], MULTIPATH_LENGTHS_M[1])
    }
}

/// Of all nodes together. One that is far worse than most says little of the others, and is cut down.
fn of_ordinary_nodes(tallies: &[RangeTally]) -> RangeTally {
    let heard = || tallies.iter().filter(|it| it.count > 0.0);
    let usual_m2 = median(heard().map(|it| it.squares_m2.max(0.0) / it.count).collect());
    let cut_down = |tally: &RangeTally| {
        let most_m2 = usual_m2 * (WORST_NODE_FACTOR * tally.count + POOLED_RESIDUALS);
        let share = if tally.squares_m2 > most_m2 { most_m2 / tally.squares_m2 } else { 1.0 };
        RangeTally {
            squares_m2: share * tally.squares_m2,
            products_m2: share * tally.products_m2,
            far_products_m2: share * tally.far_products_m2,
            ..*tally
        }
    };
    heard().map(cut_down).fold(RangeTally::default(), |sum, tally| sum + tally)
}

fn next_variance(
    variance: f64,
    Tally { sigmas2, redundancy }: Tally,
    (source, setting): (Source, Level),
) -> f64 {
    let default = setting.value.powi(2).max(1e-8);
    let is_within_chance = sigmas2 < redundancy + 2.0 * (2.0 * redundancy).sqrt() + 1.0;
    if setting.is_stated && variance <= default && is_within_chance {
        return default;
    }
    // With a log-normal prior, the balance has one root, which bisection finds. It foresees how the two sums
    // change with the level. Otherwise, where the data say little, the level would swing round that root.
    let spread = PRIOR_FACTOR.ln();
    let balanced = |downward_power: f64| {
        let excess = |log_ratio: f64| {
            let step = default * (2.0 * log_ratio).exp() / variance;
            let squares = sigmas2 / step.powf(if step < 1.0 { downward_power } else { 1.0 });
            (squares - redundancy) * step.powf(REDUNDANCY_POWER) - log_ratio / spread.powi(2)
        };
        let bisect = |[low, high]: [f64; 2], _| {
            let middle = low.midpoint(high);
            if excess(middle) > 0.0 { [middle, high] } else { [low, middle] }
        };
        let [log_ratio, _] = (0..40).fold([-3.0 * spread, 3.0 * spread], bisect);
        default * (2.0 * log_ratio).exp()
    };
    // A level that is too large hides how much smaller it could be, so a step down is lengthened. A flight
    // shows little of the yaw's noise, and too small a level bends the whole path, so that stops where the prior ends.
    let unhurried = match source {
        Source::OdometryYaw => balanced(1.0).min(default / PRIOR_FACTOR.powi(2)),
        _ => 0.0,
    };
    balanced(REDUNDANCY_POWER)
        .max(unhurried)
        .max(variance * LEAST_KEPT_SHARE)
        .max(default * f64::from(setting.is_stated))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The level after each solve, as a share of the default. Other sensors leave the second share of each
    /// equation uncertain, so a smaller level has fewer degrees of freedom.
    fn levels(true_share: f64, others_share: f64) -> Vec<f64> {
        let setting = (Source::Accelerometer, Level { value: 1.0, is_stated: false });
        let next = |level: &f64| {
            let redundancy = 100.0 * level / (level + others_share);
            let sigmas2 = redundancy * (true_share + others_share) / (level + others_share);
            Some(next_variance(*level, Tally { sigmas2, redundancy }, setting))
        };
        std::iter::successors(Some(1.0), next).take(20).collect()
    }

    #[test]
    fn a_level_settles_however_little_the_data_say_of_it() {
        for (true_share, others_share) in [(1e-3, 1e-5), (1e-3, 0.1), (0.0, 10.0), (50.0, 1.0)] {
            let levels = levels(true_share, others_share);
            assert!((levels[19] / levels[18]).ln().abs() < 0.05, "{levels:?}");
            if others_share < true_share {
                assert!((levels[19] / true_share).ln().abs() < 0.1, "{levels:?}");
            }
        }
    }
}

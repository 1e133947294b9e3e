//! What a solve's residuals say about the noise.

use std::collections::BTreeMap;

use super::store::Reading;
use super::weights::Variances;
use crate::estimation::models::{Noise, Observation, Source};

/// Of the equations that one noise level weighs. Where the level is right, the two sums are equal.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    /// Of the squared residuals, in sigmas.
    pub sigmas2: f64,
    /// Of one less the leverages: the degrees of freedom that the fit did not use up.
    pub redundancy: f64,
}

/// Radios round their ranges to about this.
const FINEST_STEP_M: f64 = 0.01;

/// Sums over one node's residuals.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RangeTally {
    pub count: f64,
    /// Of the squares, less what the models are known to leave out.
    pub squares_m2: f64,
    /// Of the share of the white noise that averaging left.
    pub white_shares: f64,
    /// Of the products with the link's next residual, and of their expected correlations.
    pub products_m2: f64,
    pub correlations: f64,
    /// Of one over the number that share the multipath: the independent errors.
    pub places: f64,
    pub leverages: f64,
    pub leverage_count: f64,
    /// Of the products of residuals that lie a multipath length apart, and of their distances.
    pub far_products_m2: f64,
    pub far_distances_m: f64,
    pub far_count: f64,
    /// Of the logarithm of each residual's step to the link's next, and of their weights.
    pub log_steps: f64,
    pub step_count: f64,
}

impl std::ops::Add for RangeTally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            squares_m2: self.squares_m2 + other.squares_m2,
            white_shares: self.white_shares + other.white_shares,
            products_m2: self.products_m2 + other.products_m2,
            correlations: self.correlations + other.correlations,
            places: self.places + other.places,
            leverages: self.leverages + other.leverages,
            leverage_count: self.leverage_count + other.leverage_count,
            far_products_m2: self.far_products_m2 + other.far_products_m2,
            far_distances_m: self.far_distances_m + other.far_distances_m,
            far_count: self.far_count + other.far_count,
            log_steps: self.log_steps + other.log_steps,
            step_count: self.step_count + other.step_count,
        }
    }
}

/// A link's later residuals, for the products.
#[derive(Clone, Copy, Debug, Default)]
struct Trace {
    next_m: f64,
    next_right: f64,
    next_correlation: f64,
    far_m: f64,
    far_distance_m: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Review {
    pub tallies: [Tally; Source::ALL.len()],
    /// By node.
    pub ranges: Vec<RangeTally>,
    /// By node, and then by tag.
    traces: Vec<Vec<Trace>>,
    /// Of all pairs together.
    pub differences: RangeTally,
    pair_traces: BTreeMap<Observation, Trace>,
}

impl Review {
    pub(crate) fn has_heights(&self) -> bool {
        self.tallies[Source::Altimeter as usize].redundancy > 0.0
    }

    /// Submaps are reviewed in any order, so no product reaches from one into the next.
    pub(super) fn for_another_submap(mut self) -> Self {
        self.traces.iter_mut().for_each(Vec::clear);
        self.pair_traces.clear();
        self
    }

    /// `share` is the part of the equation's variance that the source gives.
    pub(super) fn add(&mut self, source: Source, share: f64, sigmas2: f64, leverage: f64) {
        let tally = &mut self.tallies[source as usize];
        tally.sigmas2 += share * sigmas2;
        tally.redundancy += share * (1.0 - leverage).max(0.0);
    }

    /// `None` unless it is by a radio on the vehicle.
    fn tally_of(&mut self, observation: Observation) -> Option<(&mut RangeTally, &mut Trace)> {
        if observation.is_difference() {
            return Some((&mut self.differences, self.pair_traces.entry(observation).or_default()));
        }
        let (tag, node) = observation.link()?;
        if self.ranges.len() <= node {
            self.ranges.resize(node + 1, RangeTally::default());
            self.traces.resize(node + 1, Vec::new());
        }
        let traces = &mut self.traces[node];
        traces.resize(traces.len().max(tag + 1), Trace::default());
        Some((&mut self.ranges[node], &mut traces[tag]))
    }

    /// Readings come newest first. Each counts by `right`, the probability that it is right.
    pub(super) fn add_reading(
        &mut self,
        reading: &Reading,
        (residual_m, variances, right): (f64, &Variances, f64),
        leverage: Option<f64>,
        noise: &Noise,
    ) {
        let total_m2 = variances.total_m2();
        if let Some(level) = reading.observation.level() {
            let (share, sigmas2) = (variances.white_m2 / total_m2, residual_m.powi(2) / total_m2);
            return self.add(level, right * share, sigmas2, leverage.unwrap_or(0.0));
        }
        // A residual that is mostly the alternatives' says nothing of the radio.
        if 2.0 * variances.ambiguity_m2 >= total_m2 {
            return;
        }
        let Some((tally, trace)) = self.tally_of(reading.observation) else { return };
        // The map absorbs the multipath of a place where the vehicle stays, so that there seems to be none.
        let share = reading.novelty * right;
        tally.count += share;
        tally.squares_m2 +=
            share * (residual_m.powi(2) - variances.unmodelled_m2.min(total_m2 / 2.0));
        tally.white_shares += share / reading.count;
        tally.products_m2 += share * residual_m * trace.next_m;
        tally.correlations += share * trace.next_correlation;
        tally.places += share * reading.novelty / (reading.sharing(noise) * reading.crowding);
        tally.leverages += leverage.unwrap_or(0.0);
        tally.leverage_count += f64::from(leverage.is_some());
        let weight = right * std::mem::replace(&mut trace.next_right, right);
        if weight > 0.0 {
            let step_m = residual_m - trace.next_m * right / weight;
            tally.log_steps += weight * (step_m.abs() * reading.count.sqrt() + FINEST_STEP_M).ln();
            tally.step_count += weight;
        }
        let residual_m = right * residual_m;
        if trace.far_distance_m >= noise.multipath_length_m {
            if trace.far_m != 0.0 && trace.far_distance_m < 2.0 * noise.multipath_length_m {
                tally.far_products_m2 += residual_m * trace.far_m;
                tally.far_distances_m += trace.far_distance_m;
                tally.far_count += 1.0;
            }
            (trace.far_m, trace.far_distance_m) = (residual_m, 0.0);
        }
        trace.far_distance_m += reading.moved_m;
        trace.next_m = residual_m;
        trace.next_correlation = right * (-reading.decorrelation(noise)).exp();
    }
}

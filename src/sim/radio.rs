//! One ranging channel, whose slots go to the vehicle's tags and to pairs of fixed nodes. Time
//! differences of arrival travel the same links, and have the same errors.

use std::collections::VecDeque;

use nalgebra::Vector3;

use super::Scenario;
use super::bursts::Bursts;
use super::multipath::MultipathField;
use super::random::{Random, Stream};
use super::sensor_settings::{Faults, RadioModel};
use super::simulator::{Reading, TruePose};
use super::tdoa::{Arrival, Listener, Pairing};
use super::world::TrueNode;
use crate::types::measurement::{Measurement, NodeId, Range, RangeDifference};

/// Keeps a pair's rate just under the one asked for, so that a limiter at that rate passes all.
const PAIR_MARGIN_S: f64 = 0.001;

/// The slowly changing part of one link's error: a first-order Gauss-Markov process.
#[derive(Clone, Copy)]
struct CorrelatedError {
    time_s: f64,
    error_m: f64,
}

impl CorrelatedError {
    const UNSEEN: Self = Self { time_s: f64::NEG_INFINITY, error_m: 0.0 };

    fn advance(&mut self, time_s: f64, model: &RadioModel, random: &mut Random) -> f64 {
        if model.correlated_sigma_m > 0.0 {
            let kept = ((self.time_s - time_s) / model.correlation_time_s).exp();
            let fresh_m = random.normal(model.correlated_sigma_m * (1.0 - kept * kept).sqrt());
            *self = Self { time_s, error_m: kept * self.error_m + fresh_m };
        }
        self.error_m
    }
}

struct Pair {
    ends: [usize; 2],
    due_s: f64,
    correlated: CorrelatedError,
    /// Constant, since neither end moves.
    multipath_m: f64,
}

struct TagLink {
    correlated: CorrelatedError,
    multipath: MultipathField,
}

/// What one slot measures.
struct Exchange {
    from: NodeId,
    /// The fixed node at each end; the same one twice where a tag ranges.
    ends: [usize; 2],
    distance_m: f64,
    /// Node offsets, the correlated error and multipath.
    link_error_m: f64,
}

pub(super) struct Radio {
    model: RadioModel,
    faults: Faults,
    tags_m: Vec<(NodeId, Vector3<f64>)>,
    node_offsets_m: Vec<f64>,
    /// By tag, then by node, which is also the order of polling.
    tag_links: Vec<TagLink>,
    next_tag_link: usize,
    /// In order of their turns.
    pairs: VecDeque<Pair>,
    pair_share: f64,
    /// Slots that the pairs are owed.
    pair_credit: f64,
    ranges_from_vehicle: Vec<usize>,
    exchanges: f64,
    mean_distance_m: f64,
    pairing: Pairing,
    /// By tag.
    listeners: Vec<Listener>,
    arrivals: usize,
    /// The numbers of the latest difference's arrivals.
    pub paired: [usize; 2],
    bursts: Bursts,
    noise: Random,
    fault_draws: Random,
    bias_draws: Random,
}

impl Radio {
    pub(super) fn new(scenario: &Scenario, site_seed: u64, nodes: &[TrueNode]) -> Self {
        let seed = scenario.crew.own_seed(site_seed);
        let model = scenario.radio.clone();
        let tags_m = scenario.true_tags_m(seed);
        let mut multipath_draws = Random::new(site_seed, Stream::Multipath);
        let tag_links = (0..tags_m.len() * nodes.len()).map(|_| TagLink {
            correlated: CorrelatedError::UNSEEN,
            multipath: MultipathField::new(&model, &mut multipath_draws),
        });
        let tag_links = tag_links.collect();
        let mut pairs = pairs_in_reach(nodes, &model, &mut multipath_draws);
        Random::new(seed, Stream::PairOrder).shuffle(&mut pairs);
        let wanted_share = pairs.len() as f64 * model.inter_node_rate_hz / model.rate_hz;
        let mut bias_draws = Random::new(site_seed, Stream::RangeBiases);
        Self {
            faults: scenario.faults.clone(),
            node_offsets_m: nodes
                .iter()
                .map(|_| bias_draws.normal(model.node_offset_sigma_m))
                .collect(),
            pairing: scenario.tdoa.pairing,
            listeners: vec![Listener::default(); tags_m.len()],
            arrivals: 0,
            paired: [0; 2],
            tag_links,
            tags_m,
            next_tag_link: 0,
            pairs: pairs.into(),
            pair_share: wanted_share.min(model.inter_node_share),
            pair_credit: 0.0,
            ranges_from_vehicle: vec![0; nodes.len()],
            exchanges: 0.0,
            mean_distance_m: 0.0,
            bursts: Bursts::new(model.burst_share, nodes.len(), seed),
            noise: Random::new(seed, Stream::RangeNoise),
            fault_draws: Random::new(seed, Stream::RangeFaults),
            bias_draws: if seed == site_seed {
                bias_draws
            } else {
                Random::new(seed, Stream::RangeBiases)
            },
            model,
        }
    }

    /// One slot, stamped at `truth` but measured at `earlier`. `None` where nothing answers.
    pub(super) fn read(
        &mut self,
        truth: &TruePose,
        earlier: &TruePose,
        nodes: &[TrueNode],
    ) -> Option<Reading> {
        let time_s = truth.time_s;
        let exchange = self.poll_pair(time_s, nodes).or_else(|| self.poll_tag(earlier, nodes))?;
        let (error_m, faulty) = self.error_m(time_s, &exchange, nodes)?;
        let (model, [_, to]) = (&self.model, exchange.ends);
        let range = Range {
            time_s,
            from: exchange.from,
            to: nodes[to].id.clone(),
            range_m: (model.scale * exchange.distance_m + error_m).max(0.0),
            variance_m2: if model.reports_variance { model.variance_m2() } else { 0.0 },
        };
        Some(Reading { measurement: Measurement::Range(range), truth: *truth, faulty })
    }

    /// One arrival, at the next tag in turn. Gives the difference that it completes, if any.
    pub(super) fn listen(
        &mut self,
        truth: &TruePose,
        earlier: &TruePose,
        nodes: &[TrueNode],
    ) -> Option<Reading> {
        let (time_s, tag) = (truth.time_s, self.arrivals % self.listeners.len());
        self.arrivals += 1;
        let is_in_reach =
            |node: &usize| self.distance_m(tag, earlier, &nodes[*node]) <= self.model.max_m;
        let node = self.listeners[tag].turns(nodes.len()).find(is_in_reach)?;
        let exchange = self.exchange(tag, node, earlier, nodes);
        let arrival = (self.error_m(time_s, &exchange, nodes)).map(|(error_m, is_faulty)| {
            Arrival { number: self.arrivals, node, error_m, is_faulty }
        });
        let [a, b] = self.listeners[tag].pair(self.pairing, node, arrival)?;
        self.paired = [a.number, b.number];
        let model = &self.model;
        // Both distances are of one moment, as where the nodes hear one signal of the tag's.
        let further_m = exchange.distance_m - self.distance_m(tag, earlier, &nodes[a.node]);
        let difference = RangeDifference {
            time_s,
            from: exchange.from,
            a: nodes[a.node].id.clone(),
            b: nodes[b.node].id.clone(),
            difference_m: model.scale * further_m + b.error_m - a.error_m,
            variance_m2: if model.reports_variance { 2.0 * model.variance_m2() } else { 0.0 },
        };
        let faulty = a.is_faulty || b.is_faulty;
        Some(Reading { measurement: Measurement::Difference(difference), truth: *truth, faulty })
    }

    /// All that a signal adds to the scaled distance, and whether some of that is gross. `None` if it is lost.
    fn error_m(
        &mut self,
        time_s: f64,
        exchange: &Exchange,
        nodes: &[TrueNode],
    ) -> Option<(f64, bool)> {
        // Every slot draws alike, so that a fault leaves the other slots' ranges as they were.
        let noise_m = self.noise.normal(self.model.sigma_m);
        let gross_error_m = self.gross_error_m(time_s, exchange, nodes);
        let dropped = self.fault_draws.chance(self.model.dropout_share);
        if dropped || self.faults.blackout_s.contains(time_s) {
            return None;
        }
        let [from, to] = exchange.ends;
        self.ranges_from_vehicle[to] += usize::from(from == to);
        let error_m = self.model.offset_m + exchange.link_error_m + noise_m + gross_error_m;
        Some((error_m, gross_error_m != 0.0))
    }

    fn poll_pair(&mut self, time_s: f64, nodes: &[TrueNode]) -> Option<Exchange> {
        self.pair_credit = (self.pair_credit + self.pair_share).min(2.0);
        if self.pair_credit < 1.0 || self.pairs.front()?.due_s > time_s {
            return None;
        }
        self.pair_credit -= 1.0;
        self.pairs.rotate_left(1);
        let pair = self.pairs.back_mut()?;
        pair.due_s = time_s + self.model.inter_node_rate_hz.recip() + PAIR_MARGIN_S;
        let [from, to] = pair.ends;
        let correlated_m = pair.correlated.advance(time_s, &self.model, &mut self.bias_draws);
        let distance_m = nodes[from].position_m.metric_distance(&nodes[to].position_m);
        (distance_m <= self.model.max_m).then(|| Exchange {
            from: nodes[from].id.clone(),
            ends: pair.ends,
            distance_m,
            link_error_m: self.node_offsets_m[from]
                + self.node_offsets_m[to]
                + correlated_m
                + pair.multipath_m,
        })
    }

    /// The next node in turn that is within reach.
    fn poll_tag(&mut self, truth: &TruePose, nodes: &[TrueNode]) -> Option<Exchange> {
        for _ in 0..self.tag_links.len() {
            let link = self.next_tag_link;
            self.next_tag_link = (link + 1) % self.tag_links.len();
            let (tag, node) = (link / nodes.len(), link % nodes.len());
            if self.distance_m(tag, truth, &nodes[node]) <= self.model.max_m {
                return Some(self.exchange(tag, node, truth, nodes));
            }
        }
        None
    }

    fn tag_m(&self, tag: usize, truth: &TruePose) -> Vector3<f64> {
        truth.position_m + truth.orientation * self.tags_m[tag].1
    }

    fn distance_m(&self, tag: usize, truth: &TruePose, node: &TrueNode) -> f64 {
        self.tag_m(tag, truth).metric_distance(&node.position_m)
    }

    fn exchange(
        &mut self,
        tag: usize,
        node: usize,
        truth: &TruePose,
        nodes: &[TrueNode],
    ) -> Exchange {
        let tag_m = self.tag_m(tag, truth);
        let TagLink { correlated, multipath } = &mut self.tag_links[tag * nodes.len() + node];
        let correlated_m = correlated.advance(truth.time_s, &self.model, &mut self.bias_draws);
        Exchange {
            from: self.tags_m[tag].0.clone(),
            ends: [node; 2],
            distance_m: tag_m.metric_distance(&nodes[node].position_m),
            link_error_m: self.node_offsets_m[node] + correlated_m + multipath.error_m(&tag_m),
        }
    }

    /// Outliers, bursts and non-line-of-sight. Zero for a sound range.
    fn gross_error_m(&mut self, time_s: f64, exchange: &Exchange, nodes: &[TrueNode]) -> f64 {
        self.exchanges += 1.0;
        self.mean_distance_m += (exchange.distance_m - self.mean_distance_m) / self.exchanges;
        let Self { model, faults, fault_draws, .. } = self;
        // In proportion to the distance, and `outlier_share` of all ranges on a site of any size.
        let by_chance =
            fault_draws.chance(model.outlier_share * exchange.distance_m / self.mean_distance_m);
        let size_m = fault_draws.between(model.outlier_size_m.from, model.outlier_size_m.to);
        let ends = exchange.ends;
        if by_chance
            || ends.iter().any(|end| self.ranges_from_vehicle[*end] < faults.bad_first_ranges)
        {
            return size_m;
        }
        let is_blocked = faults.nlos_s.contains(time_s)
            && ends.iter().any(|end| nodes[*end].id == faults.nlos_node);
        let burst_m = if ends[0] == ends[1] { self.bursts.error_m(ends[1], time_s) } else { 0.0 };
        burst_m + if is_blocked { faults.nlos_bias_m } else { 0.0 }
    }
}

/// Two anchors have nothing to learn from each other.
fn pairs_in_reach(
    nodes: &[TrueNode],
    model: &RadioModel,
    multipath_draws: &mut Random,
) -> Vec<Pair> {
    let all = (0..nodes.len()).flat_map(|to| (0..to).map(move |from| [from, to]));
    let useful = all.filter(|ends| {
        let [from, to] = ends.map(|end| &nodes[end]);
        !(from.is_anchor && to.is_anchor)
            && from.position_m.metric_distance(&to.position_m) <= model.max_m
    });
    let pairs = useful.map(|ends| Pair {
        ends,
        due_s: 0.0,
        correlated: CorrelatedError::UNSEEN,
        multipath_m: multipath_draws.normal(model.multipath_sigma_m),
    });
    pairs.collect()
}

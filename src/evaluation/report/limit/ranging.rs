//! The limit's map and radios.

use foldhash::HashMap;
use nalgebra::Vector3;

use super::{LEAST_VARIANCE_M2, Oracle, WIDE_VARIANCE_M2, scale_sigma};
use crate::estimation::models::{self, Mounting, Observation};
use crate::estimation::state::Key;
use crate::sim::{Scenario, TrueNode, TruePose};
use crate::types::config::{Config, DEFAULT_TAG};
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::estimator::Radio;
use crate::types::measurement::{NodeId, Range, RangeDifference};

/// A link's correlated error, and when and where it was last used.
struct LinkError {
    key: Key,
    time_s: f64,
    place_m: Vector3<f64>,
}

pub(super) struct Radios<'a> {
    scenario: &'a Scenario,
    config: &'a Config,
    radios: HashMap<NodeId, Radio>,
    /// By tag and node.
    links: HashMap<[usize; 2], LinkError>,
    /// By two nodes: when their last range was used, and how many have been.
    pairs: HashMap<[usize; 2], (f64, f64)>,
    /// By tag: the errors of two arrivals, each with the arrival's number.
    arrivals: HashMap<usize, [(Key, Option<usize>); 2]>,
}

impl<'a> Radios<'a> {
    pub(super) fn new(
        oracle: &mut Oracle,
        scenario: &'a Scenario,
        config: &'a Config,
        nodes: &[TrueNode],
    ) -> Self {
        let (radio, settings) = (&scenario.radio, &config.range);
        let if_any = |is_there: bool, sigma: f64| if is_there { sigma } else { 0.0 };
        oracle.truth.core[Key::RangeScale.at()] = radio.scale - 1.0;
        oracle.add(Key::RangeScale, scale_sigma(radio.scale));
        let has_offset = radio.offset_m != 0.0 || radio.node_offset_sigma_m > 0.0;
        oracle.add(Key::RangeOffset, if_any(has_offset, settings.offset_sigma_m.value));
        oracle.add(Key::Latency, if_any(radio.latency_s > 0.0, settings.latency_sigma_s.value));
        let mut radios = HashMap::from_iter([(DEFAULT_TAG.into(), Radio::Tag(0))]);
        for (tag, (id, _)) in config.site.tags_m.iter().enumerate() {
            radios.insert(id.clone(), Radio::Tag(tag));
        }
        for tag in 0..config.site.tags_m.len().max(1) {
            oracle.add(Key::Tag(tag), scenario.layout.tag_error_sigma_m);
            let arm_m = config.site.tags_m.values().nth(tag).copied().unwrap_or_default();
            oracle.truth.set(Key::Tag(tag), config.site.flatten(arm_m));
        }
        for (index, node) in nodes.iter().enumerate() {
            radios.insert(node.id.clone(), Radio::Node(index));
            oracle.add(Key::NodeOffset(index), radio.node_offset_sigma_m);
            oracle.add(Key::Node(index), f64::from(!node.is_anchor));
            Self::place(oracle, index, node);
        }
        for (ends, distance_m) in &config.site.known_distances_m {
            if let [Some(Radio::Node(first)), Some(Radio::Node(second))] =
                [&ends.0, &ends.1].map(|id| radios.get(id).copied())
            {
                let factor = models::distance(&oracle.truth, [first, second]);
                oracle.update(&factor, *distance_m, settings.known_distance_sigma_m.powi(2));
            }
        }
        let (links, pairs, arrivals) = Default::default();
        Self { scenario, config, radios, links, pairs, arrivals }
    }

    /// Takes a node's true place, and gives a beacon the wide prior.
    pub(super) fn place(oracle: &mut Oracle, index: usize, node: &TrueNode) {
        oracle.truth.set(Key::Node(index), node.position_m);
        oracle.reset(Key::Node(index), WIDE_VARIANCE_M2);
    }

    pub(super) fn range(&mut self, oracle: &mut Oracle, range: &Range, vehicle: &TruePose) {
        let (settings, radio) = (&self.config.range, &self.scenario.radio);
        let (from, Radio::Node(node)) = (self.radios[&range.from], self.radios[&range.to]) else {
            return;
        };
        if !(settings.min_m..=settings.max_m).contains(&range.range_m) {
            return;
        }
        let white_m2 = radio.sigma_m.powi(2).max(LEAST_VARIANCE_M2);
        match from {
            Radio::Tag(tag) => {
                let shared = self.link_error(oracle, [tag, node], vehicle).map(|key| (key, 1.0));
                let factor = oracle.factor(Observation::Range { tag, node }, vehicle);
                oracle.update_sharing(&factor, shared, range.range_m, white_m2);
            }
            Radio::Node(first) => {
                let (last_s, count) = self.pairs.entry([first, node]).or_insert((f64::MIN, 0.0));
                if (range.time_s - *last_s) * settings.inter_node_rate_hz < 1.0 {
                    return;
                }
                (*last_s, *count) = (range.time_s, *count + 1.0);
                let lasting_m2 = radio.correlated_sigma_m.powi(2)
                    + radio.multipath_sigma_m.powi(2) * count.powi(2);
                let factor = models::range(
                    &oracle.truth.core,
                    &oracle.truth,
                    (from, node),
                    Mounting::UNKNOWN,
                );
                oracle.update(&factor, range.range_m, white_m2 + lasting_m2);
            }
        }
    }

    /// `arrivals` are as `Simulator::arrivals` gives them.
    pub(super) fn difference(
        &mut self,
        oracle: &mut Oracle,
        difference: &RangeDifference,
        arrivals: [usize; 2],
        vehicle: &TruePose,
    ) {
        let ends = [&difference.from, &difference.a, &difference.b].map(|id| self.radios[id]);
        let [Radio::Tag(tag), Radio::Node(a), Radio::Node(b)] = ends else { return };
        let lasting = [a, b].map(|node| self.link_error(oracle, [tag, node], vehicle));
        let white = self.arrival_errors(oracle, tag, arrivals).map(Some);
        let signed = lasting.into_iter().chain(white).zip([-1.0, 1.0, -1.0, 1.0]);
        let shared = signed.filter_map(|(key, sign)| Some((key?, sign)));
        let factor = oracle.factor(Observation::Difference { tag, nodes: [a, b] }, vehicle);
        oracle.update_sharing(&factor, shared, difference.difference_m, LEAST_VARIANCE_M2);
    }

    /// The white noise of two arrivals at a tag. The first may be one of the last difference's.
    fn arrival_errors(
        &mut self,
        oracle: &mut Oracle,
        tag: usize,
        arrivals: [usize; 2],
    ) -> [Key; 2] {
        let held = self
            .arrivals
            .entry(tag)
            .or_insert_with(|| [(); 2].map(|()| (oracle.shared_error(), None)));
        if held[1].1 == Some(arrivals[0]) {
            held.reverse();
        }
        for ((key, number), arrival) in held.iter_mut().zip(arrivals) {
            if number.replace(arrival) != Some(arrival) {
                oracle.wander(*key, 0.0, self.scenario.radio.sigma_m.powi(2));
            }
        }
        held.map(|(key, _)| key)
    }

    /// Brings the lasting error between a tag and a node up to date, if the radio has one.
    fn link_error(
        &mut self,
        oracle: &mut Oracle,
        ends: [usize; 2],
        vehicle: &TruePose,
    ) -> Option<Key> {
        let (radio, TruePose { time_s, position_m: place_m, .. }) =
            (&self.scenario.radio, *vehicle);
        let [in_time_m2, by_place_m2] =
            [radio.correlated_sigma_m, radio.multipath_sigma_m].map(|it| it * it);
        let shared_m2 = Some(in_time_m2 + by_place_m2).filter(|it| *it > 0.0)?;
        let fresh = || LinkError { key: oracle.shared_error(), time_s, place_m };
        let link = self.links.entry(ends).or_insert_with(fresh);
        let kept = in_time_m2 * ((link.time_s - time_s) / radio.correlation_time_s).exp()
            + by_place_m2 * (-(place_m - link.place_m).norm() / radio.multipath_length_m).exp();
        (link.time_s, link.place_m) = (time_s, place_m);
        oracle.wander(link.key, kept / shared_m2, shared_m2);
        Some(link.key)
    }
}

pub(super) fn map(oracle: &Oracle, nodes: &[TrueNode]) -> Vec<Beacon> {
    let beacons = nodes.iter().enumerate().map(|(index, node)| {
        let (key, state) = (
            Key::Node(index),
            if node.is_anchor { BeaconState::Anchor } else { BeaconState::Verified },
        );
        let position_m = node.position_m + oracle.errors.values.get(key);
        Beacon::at(node.id.clone(), state, position_m, oracle.errors.covariance(key))
    });
    // A beacon that was never heard is missing, not perfectly placed.
    beacons.filter(|beacon| beacon.covariance_m2.diagonal().xy().min() < WIDE_VARIANCE_M2).collect()
}

//! The limit's map and radios.

use foldhash::HashMap;
use nalgebra::Vector3;

use super::{Oracle, WIDE_VARIANCE_M2, scale_sigma};
use crate::config::{Config, DEFAULT_TAG};
use crate::estimate::{Beacon, BeaconState};
use crate::estimator::Radio;
use crate::math::rotation::yaw_rotation;
use crate::measurement::{NodeId, Range};
use crate::models::{self, Drive, Mounting};
use crate::sim::{Scenario, TrueNode, TruePose};
use crate::state::{CoreExt, Key};

/// A link's correlated error, and when and where it was last used.
struct LinkError {
    index: usize,
    time_s: f64,
    place_m: Vector3<f64>,
    count: f64,
}

pub(super) struct Radios<'a> {
    scenario: &'a Scenario,
    config: &'a Config,
    radios: HashMap<NodeId, Radio>,
    links: HashMap<(Radio, usize), LinkError>,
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
        Self { scenario, config, radios, links: HashMap::default() }
    }

    /// Takes a node's true place, and gives a beacon the wide prior.
    pub(super) fn place(oracle: &mut Oracle, index: usize, node: &TrueNode) {
        oracle.truth.set(Key::Node(index), node.position_m);
        oracle.reset(Key::Node(index), WIDE_VARIANCE_M2);
    }

    pub(super) fn range(&mut self, oracle: &mut Oracle, range: &Range, vehicle: &TruePose) {
        let (settings, radio) = (&self.config.range, &self.scenario.radio);
        let (from, Radio::Node(to)) = (self.radios[&range.from], self.radios[&range.to]) else {
            return;
        };
        let fresh = LinkError {
            index: self.links.len(),
            time_s: f64::MIN,
            place_m: vehicle.position_m,
            count: 0.0,
        };
        let link = self.links.entry((from, to)).or_insert(fresh);
        let (gap_s, is_fixed) = (range.time_s - link.time_s, matches!(from, Radio::Node(_)));
        if !(settings.min_m..=settings.max_m).contains(&range.range_m)
            || (is_fixed && gap_s * settings.inter_node_rate_hz < 1.0)
        {
            return;
        }
        let moved_m = (vehicle.position_m - link.place_m).norm();
        *link = LinkError {
            time_s: range.time_s,
            place_m: vehicle.position_m,
            count: link.count + 1.0,
            ..*link
        };

        let core = &oracle.truth.core;
        let attitude = yaw_rotation(-core.scalar(Key::Heading)) * vehicle.orientation;
        let mut factor = models::range(
            core,
            &oracle.truth,
            (from, to),
            Mounting { drive: Drive::Odometry, attitude: Some(&attitude), ..Mounting::UNKNOWN },
        );
        // The true velocity stands in for one that the estimate could only guess.
        factor.jacobian.core.set_vector(Key::Velocity, Vector3::zeros());
        let [in_time_m2, by_place_m2] =
            [radio.correlated_sigma_m, radio.multipath_sigma_m].map(|it| it * it);
        let mut variance_m2 = radio.sigma_m.powi(2).max(1e-6);
        if is_fixed {
            variance_m2 += in_time_m2 + by_place_m2 * link.count.powi(2);
        } else if in_time_m2 + by_place_m2 > 0.0 {
            let (key, shared_m2) = (Key::Multipath(link.index), in_time_m2 + by_place_m2);
            let kept = in_time_m2 * (-gap_s / radio.correlation_time_s).exp()
                + by_place_m2 * (-moved_m / radio.multipath_length_m).exp();
            if oracle.errors.layout.has(key) {
                oracle.errors.fade(key, kept / shared_m2, shared_m2);
            } else {
                oracle.add(key, shared_m2.sqrt());
            }
            factor.jacobian.indexed.push((key, Vector3::x()));
        }
        oracle.update(&factor, range.range_m, variance_m2);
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

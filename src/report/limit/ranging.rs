//! The limit's map and radios.

use std::collections::HashMap;

use nalgebra::{Matrix3, Vector3};

use super::WIDE_VARIANCE_M2;
use super::motion::{HEADING, POSITION};
use crate::config::{Calibrate, Config};
use crate::estimate::{Beacon, BeaconState};
use crate::filter::{Gaussian, Term};
use crate::measurement::{NodeId, Range};
use crate::sim::{Scenario, TrueNode, TruePose};

/// Where a node's states are.
struct NodeStates {
    /// The first of the three of its position's error. An anchor has none.
    position: Option<usize>,
    offset: Option<usize>,
}

pub(super) struct Ranging<'a> {
    scenario: &'a Scenario,
    config: &'a Config,
    indices: HashMap<NodeId, usize>,
    states: Vec<NodeStates>,
    /// The scale less one.
    scale_state: usize,
    offset_state: usize,
    pairs_used_s: HashMap<[usize; 2], f64>,
    /// By tag and node: the state of the link's correlated error, and the time that it stands for.
    links: HashMap<(NodeId, usize), (usize, f64)>,
    row: Vec<Term>,
}

impl<'a> Ranging<'a> {
    pub(super) fn new(
        state: &mut Gaussian,
        scenario: &'a Scenario,
        config: &'a Config,
        nodes: &[TrueNode],
    ) -> Self {
        let settings = &config.range;
        let (scale_sigma, offset_sigma_m) = match settings.calibrate {
            Calibrate::None => (0.0, 0.0),
            Calibrate::Scale => (settings.scale_sigma, 0.0),
            Calibrate::Offset | Calibrate::NodeOffsets => (0.0, settings.offset_sigma_m),
        };
        let states = nodes.iter().map(|node| NodeStates {
            position: (!node.is_anchor).then(|| [0; 3].map(|_| state.push(0.0, 0.0))[0]),
            offset: (settings.calibrate == Calibrate::NodeOffsets)
                .then(|| state.push(0.0, settings.node_offset_sigma_m.powi(2))),
        });
        let mut ranging = Self {
            scenario,
            config,
            indices: nodes.iter().map(|node| node.id.clone()).zip(0..).collect(),
            states: states.collect(),
            scale_state: state.push(0.0, scale_sigma.powi(2)),
            offset_state: state.push(0.0, offset_sigma_m.powi(2)),
            pairs_used_s: HashMap::new(),
            links: HashMap::new(),
            row: Vec::new(),
        };
        (0..nodes.len()).for_each(|node| ranging.forget(state, node));
        ranging.use_known_distances(state, nodes);
        ranging
    }

    /// Gives a beacon the wide prior.
    pub(super) fn forget(&self, state: &mut Gaussian, node: usize) {
        let variances_m2 = self.config.site.flatten(Vector3::repeat(WIDE_VARIANCE_M2));
        if let Some(first) = self.states[node].position {
            (0..3).for_each(|axis| state.reset(first + axis, 0.0, variances_m2[axis]));
        }
    }

    fn use_known_distances(&mut self, state: &mut Gaussian, nodes: &[TrueNode]) {
        let config = self.config;
        for ((from, to), distance_m) in &config.site.known_distances_m {
            let (Some(&from), Some(&to)) = (self.indices.get(from), self.indices.get(to)) else {
                continue;
            };
            let baseline_m = nodes[to].position_m - nodes[from].position_m;
            self.start_row(self.states[from].position, to, baseline_m.normalize());
            let variance_m2 = config.range.known_distance_sigma_m.powi(2);
            self.update(state, distance_m - baseline_m.norm(), variance_m2);
        }
    }

    pub(super) fn range(
        &mut self,
        state: &mut Gaussian,
        range: &Range,
        vehicle: &TruePose,
        nodes: &[TrueNode],
    ) {
        let (settings, radio) = (&self.config.range, &self.scenario.radio);
        let (from, to) = (self.indices.get(&range.from).copied(), self.indices[&range.to]);
        if !(settings.min_m..=settings.max_m).contains(&range.range_m)
            || from.is_some_and(|from| !self.takes_its_turn([from, to], range.time_s))
        {
            return;
        }
        let lever_arm_m = self.config.site.tags_m.get(&range.from).copied().unwrap_or_default();
        let lever_m = self.config.site.flatten(vehicle.orientation * lever_arm_m);
        let (from_m, from_state) = from
            .map_or((vehicle.position_m + lever_m, Some(POSITION)), |from| {
                (nodes[from].position_m, self.states[from].position)
            });
        let baseline_m = nodes[to].position_m - from_m;
        let slope = radio.scale * baseline_m.try_normalize(0.0).unwrap_or_default();
        self.start_row(from_state, to, slope);
        self.row.push((HEADING, -slope.dot(&Vector3::z().cross(&lever_m))));
        self.row.extend([(self.scale_state, baseline_m.norm()), (self.offset_state, 1.0)]);
        let offsets = from.into_iter().chain([to]).filter_map(|node| self.states[node].offset);
        self.row.extend(offsets.map(|offset| (offset, 1.0)));

        let mut variance_m2 = settings.sigma_m.powi(2);
        if from.is_none() && radio.correlated_sigma_m > 0.0 {
            let link = self.advance_link(state, range, to);
            self.row.push((link, 1.0));
            variance_m2 = radio.sigma_m.powi(2);
        }
        self.update(state, range.range_m - baseline_m.norm(), variance_m2);
    }

    /// Whether `range.inter_node_rate` lets this pair's range in.
    fn takes_its_turn(&mut self, pair: [usize; 2], time_s: f64) -> bool {
        let used_s = self.pairs_used_s.entry(pair).or_insert(f64::MIN);
        let is_due = (time_s - *used_s) * self.config.range.inter_node_rate_hz >= 1.0;
        if is_due {
            *used_s = time_s;
        }
        is_due
    }

    /// Brings a link's correlated error up to the range's time, and returns its state.
    fn advance_link(&mut self, state: &mut Gaussian, range: &Range, node: usize) -> usize {
        let radio = &self.scenario.radio;
        let link = self.links.entry((range.from.clone(), node));
        let (index, last_s) = link.or_insert_with(|| (state.push(0.0, 0.0), f64::NEG_INFINITY));
        let kept = ((*last_s - range.time_s) / radio.correlation_time_s).exp();
        let fresh_m2 = radio.correlated_sigma_m.powi(2) * (1.0 - kept * kept);
        state.replace(*index, kept * state.mean()[*index], &[(*index, kept)], fresh_m2);
        *last_s = range.time_s;
        *index
    }

    /// The terms of `slope` · (the far end's error less the near end's).
    fn start_row(&mut self, from_state: Option<usize>, to: usize, slope: Vector3<f64>) {
        self.row.clear();
        for (first, sign) in [(from_state, -1.0), (self.states[to].position, 1.0)] {
            if let Some(first) = first {
                self.row.extend((0..3).map(|axis| (first + axis, sign * slope[axis])));
            }
        }
    }

    /// `excess_m` is the measurement less the true distance.
    fn update(&self, state: &mut Gaussian, excess_m: f64, variance_m2: f64) {
        let predicted_m: f64 =
            self.row.iter().map(|&(index, slope)| slope * state.mean()[index]).sum();
        state.update(&self.row, excess_m - predicted_m, variance_m2);
    }

    pub(super) fn map(&self, state: &Gaussian, nodes: &[TrueNode]) -> Vec<Beacon> {
        let beacons = nodes.iter().zip(&self.states).map(|(node, states)| {
            let (kind, error_m, covariance_m2) = match states.position {
                Some(first) => {
                    (BeaconState::Verified, state.point(first), state.block(first, first))
                }
                None => (BeaconState::Anchor, Vector3::zeros(), Matrix3::zeros()),
            };
            Beacon::at(node.id.clone(), kind, node.position_m + error_m, covariance_m2)
        });
        // A beacon that was never heard is missing, not perfectly placed.
        let unheard = self.config.site.flatten(Vector3::repeat(WIDE_VARIANCE_M2)).sum();
        beacons.filter(|beacon| beacon.covariance_m2.trace() < unheard).collect()
    }
}

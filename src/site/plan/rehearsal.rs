//! The covariance that a flight would leave: a Kalman filter that needs no readings.
//!
//! The vehicle, the radios' offsets and the beacons share one covariance. So a path gets no credit for
//! ranges that it takes while badly localised, or that an offset would explain as well.

use nalgebra::{Matrix3, Vector3};

use super::sensors::Sensors;
use super::trail::Stop;
use crate::types::estimate::{Beacon, BeaconState};

// The states. Each node's offset follows them, and then its place unless it is an anchor.
const VEHICLE: usize = 0;
const ALTIMETER_BIAS: usize = 3;
const OFFSET: usize = 4;
const SCALE: usize = 5;
const SHARED_STATES: usize = 6;

// What is known before the flight.
const OFFSET_SIGMA_M: f64 = 0.4;
const NODE_OFFSET_SIGMA_M: f64 = 0.06;
const SCALE_SIGMA: f64 = 0.005;
const UNKNOWN_M: f64 = 10.0;
/// Of each beacon's hypotheses, beside the heaviest.
const MAX_ALTERNATIVES: usize = 4;

#[derive(Clone)]
struct Node {
    /// Its first state.
    offset: usize,
    is_anchor: bool,
    place_m: Vector3<f64>,
    /// Each other place where it may be, with its odds against the heaviest.
    alternatives: arrayvec::ArrayVec<(Vector3<f64>, f64), MAX_ALTERNATIVES>,
    /// Sums over its ranges, by their weights: of the direction times itself, and of the direction.
    information: Matrix3<f64>,
    pull: Vector3<f64>,
}

#[derive(Clone)]
pub(super) struct Rehearsal<'a> {
    sensors: &'a Sensors,
    nodes: Vec<Node>,
    stops_m: Vec<Vector3<f64>>,
    size: usize,
    /// By rows.
    covariance: Vec<f64>,
}

impl Node {
    fn new(beacon: &Beacon, offset: usize) -> Self {
        let mut hypotheses = beacon.hypotheses.clone();
        hypotheses.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        let alternatives = hypotheses.iter().skip(1).take(MAX_ALTERNATIVES);
        Self {
            offset,
            is_anchor: beacon.state == BeaconState::Anchor,
            place_m: hypotheses.first().map_or(beacon.position_m, |it| it.position_m),
            alternatives: alternatives
                .map(|it| (it.position_m, it.weight / hypotheses[0].weight))
                .collect(),
            information: Matrix3::identity() / UNKNOWN_M.powi(2),
            pull: Vector3::zeros(),
        }
    }
}

impl<'a> Rehearsal<'a> {
    /// As it is after the trail.
    pub(super) fn new(beacons: &[Beacon], sensors: &'a Sensors, trail: &[Stop]) -> Self {
        let start_m2 = trail.first().map(|stop| stop.covariance_m2.diagonal()).unwrap_or_default();
        let mut variances = vec![start_m2.x, start_m2.y, start_m2.z];
        variances.extend([UNKNOWN_M, OFFSET_SIGMA_M, SCALE_SIGMA].map(|sigma| sigma * sigma));
        assert_eq!(variances.len(), SHARED_STATES);
        let mut nodes = Vec::new();
        for beacon in beacons {
            let node = Node::new(beacon, variances.len());
            variances.push(NODE_OFFSET_SIGMA_M.powi(2));
            variances.extend([UNKNOWN_M.powi(2); 3].iter().filter(|_| !node.is_anchor));
            nodes.push(node);
        }
        let size = variances.len();
        let mut covariance = vec![0.0; size * size];
        covariance.iter_mut().step_by(size + 1).zip(variances).for_each(|(to, from)| *to = from);
        let mut rehearsal =
            Self { sensors, nodes: nodes.clone(), stops_m: Vec::new(), size, covariance };
        trail.iter().for_each(|stop| rehearsal.fly_to(stop.place_m));
        // The hypotheses' weights hold the trail already.
        for (node, before) in rehearsal.nodes.iter_mut().zip(nodes) {
            node.alternatives = before.alternatives;
        }
        rehearsal
    }

    /// One step, and what the sensors report along it.
    pub(super) fn fly_to(&mut self, stop_m: Vector3<f64>) {
        let sensors = self.sensors;
        for axis in 0..3 {
            self.covariance[(VEHICLE + axis) * (self.size + 1)] += sensors.drift_m2[axis];
        }
        if let Some([altitude_m2, drift_m2]) = sensors.altimeter_m2 {
            self.covariance[ALTIMETER_BIAS * (self.size + 1)] += drift_m2;
            self.measure(&[(VEHICLE + 2, 1.0), (ALTIMETER_BIAS, 1.0)], altitude_m2);
        }
        let range_m2 = sensors.range_m2(&stop_m, &self.stops_m);
        self.stops_m.push(stop_m);
        for index in 0..self.nodes.len() {
            self.range(index, stop_m, range_m2);
        }
    }

    fn range(&mut self, index: usize, stop_m: Vector3<f64>, range_m2: f64) {
        let Node { offset, is_anchor, place_m, .. } = self.nodes[index];
        let distance_m = (place_m - stop_m).norm();
        // A step is no point, so the directions to a node that it passes closely average out.
        let towards = (place_m - stop_m) / distance_m.hypot(self.sensors.step_m / 2.0);
        let mut row = arrayvec::ArrayVec::<_, 9>::new();
        row.extend([(OFFSET, 1.0), (SCALE, distance_m), (offset, 1.0)]);
        row.extend((0..3).map(|axis| (VEHICLE + axis, -towards[axis])));
        row.extend((0..3).map(|axis| (offset + 1 + axis, towards[axis])).filter(|_| !is_anchor));
        let range_m2 = range_m2 / self.sensors.audibility(distance_m);
        let miss_m2 = self.measure(&row, range_m2);
        let node = &mut self.nodes[index];
        node.information += towards * towards.transpose() / range_m2;
        node.pull += towards / range_m2;
        for (alternative_m, odds) in &mut node.alternatives {
            let apart_m = (*alternative_m - stop_m).norm() - distance_m;
            *odds *= (-apart_m * apart_m / (2.0 * miss_m2)).exp();
        }
    }

    /// Takes in a reading with this sparse Jacobian, and returns the variance of its prediction's miss.
    fn measure(&mut self, row: &[(usize, f64)], variance: f64) -> f64 {
        let mut cross = vec![0.0; self.size];
        for (state, slope) in row {
            let covariances = &self.covariance[state * self.size..][..self.size];
            cross.iter_mut().zip(covariances).for_each(|(sum, each)| *sum += slope * each);
        }
        let miss = variance + row.iter().map(|(state, slope)| slope * cross[*state]).sum::<f64>();
        let per_sigma = miss.sqrt().recip();
        cross.iter_mut().for_each(|each| *each *= per_sigma);
        for (covariances, own) in self.covariance.chunks_exact_mut(self.size).zip(&cross) {
            covariances.iter_mut().zip(&cross).for_each(|(each, other)| *each -= own * other);
        }
        miss
    }

    /// For each node but the anchors: its covariance, and the odds that it is at an alternative's place.
    pub(super) fn beacons(&self) -> impl Iterator<Item = (Matrix3<f64>, f64)> {
        self.nodes.iter().filter(|node| !node.is_anchor).map(|node| {
            let block = &self.covariance[(node.offset + 1) * (self.size + 1)..];
            let covariance_m2 = Matrix3::from_fn(|row, column| block[row * self.size + column]);
            // An error that is the same from every place moves a beacon that is seen from one side.
            let shift = node.information.try_inverse().unwrap_or_default() * node.pull;
            let covariance_m2 = covariance_m2 + shift * shift.transpose() * self.sensors.lasting_m2;
            (covariance_m2, node.alternatives.iter().map(|(_, odds)| odds).sum())
        })
    }
}

//! One Gaussian over the vehicle and every beacon's hypotheses: the core of an EKF-SLAM.

use nalgebra::Vector3;

use crate::beacon::mixture::{Landmark, Listed, Pick, normalise};
use crate::estimate::Beacon;
use crate::filter::range_model::{End, MIN_DISTANCE_M, calibrate, uncalibrate};
use crate::filter::{Gaussian, Term, Vehicle};
use crate::measurement::NodeId;
use crate::methods::{Node, Outcome, Refusal, Setup, Source};

/// An equation with less than this share of a range would change nothing.
const LEAST_SHARE: f64 = 1e-6;

/// One end of a range.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Side {
    Tag {
        lever_arm_m: Vector3<f64>,
    },
    Anchor(Vector3<f64>),
    /// By node index.
    Beacon(usize, Pick),
}

pub(crate) struct Joint {
    pub vehicle: Vehicle,
    pub state: Gaussian,
    /// By node index.
    held: Vec<Option<(NodeId, Landmark)>>,
    row: Vec<Term>,
}

impl Joint {
    /// Starts with the beacons of a loaded map.
    pub(crate) fn new(setup: &Setup) -> Self {
        let (vehicle, state) = Vehicle::new(setup.config, &setup.start);
        let mut joint = Self { vehicle, state, held: Vec::new(), row: Vec::new() };
        for (node, beacon) in setup.map {
            for coordinate_m in &beacon.position_m {
                joint.state.push(*coordinate_m, 0.0);
            }
            let axes = setup.config.site.flatten(Vector3::repeat(1.0));
            let covariance_m2 = beacon.covariance_m2.component_mul(&(axes * axes.transpose()));
            joint.state.add_block_noise(joint.state.len() - 3, &covariance_m2);
            joint.hold_points(node, 1);
        }
        joint
    }

    pub(crate) fn landmark(&self, index: usize) -> Option<&Landmark> {
        self.held.get(index)?.as_ref().map(|(_, landmark)| landmark)
    }

    /// Takes a landmark whose states end the Gaussian, in the place of the node's earlier single point.
    pub(crate) fn hold(&mut self, node: &Node, landmark: Landmark) {
        if self.held.len() <= node.index {
            self.held.resize(node.index + 1, None);
        }
        if let Some((_, mut earlier)) = self.held[node.index].replace((node.id.clone(), landmark)) {
            let first = *earlier.first_mut();
            self.state.remove(first..first + 3);
            self.close_gap(first, 3);
        }
    }

    /// As `hold`, for equally likely points.
    pub(crate) fn hold_points(&mut self, node: &Node, count: usize) {
        self.hold(node, Landmark::Listed(Listed::points(&self.state, count)));
    }

    /// Works on an up-to-date landmark, which may remove states of its own.
    pub(crate) fn edit(&mut self, index: usize, work: impl FnOnce(&mut Landmark, &mut Gaussian)) {
        let Some(Some((_, landmark))) = self.held.get_mut(index) else { return };
        let (first, states) = (*landmark.first_mut(), self.state.len());
        landmark.refresh(&self.state);
        work(landmark, &mut self.state);
        if self.state.len() < states {
            self.close_gap(first, states - self.state.len());
        }
    }

    fn close_gap(&mut self, first: usize, removed: usize) {
        let firsts = self.held.iter_mut().flatten().map(|(_, landmark)| landmark.first_mut());
        firsts.filter(|other| **other > first).for_each(|other| *other -= removed);
    }

    /// `None` for a beacon that is not held. A held one stands at its mixture's mean.
    pub(crate) fn side(&self, source: Source) -> Option<Side> {
        match source {
            Source::Tag { lever_arm_m, .. } => Some(Side::Tag { lever_arm_m }),
            Source::Node(Node { anchor_m: Some(anchor_m), .. }) => Some(Side::Anchor(*anchor_m)),
            Source::Node(node) => {
                self.landmark(node.index).map(|_| Side::Beacon(node.index, [None; 2]))
            }
        }
    }

    /// The node index of a side that still has several hypotheses.
    pub(crate) fn ambiguous(&self, side: Side) -> Option<usize> {
        let Side::Beacon(index, _) = side else { return None };
        self.landmark(index).filter(|landmark| !landmark.is_settled()).map(|_| index)
    }

    pub(crate) fn position_m(&self, side: Side) -> Vector3<f64> {
        match side {
            Side::Tag { lever_arm_m } => self.vehicle.antenna(&self.state, lever_arm_m).position_m,
            Side::Anchor(anchor_m) => anchor_m,
            Side::Beacon(index, pick) => (self.landmark(index))
                .map_or_else(Vector3::zeros, |landmark| landmark.position_m(&self.state, pick)),
        }
    }

    /// Appends the derivative of `direction · position` to a row.
    pub(crate) fn push_terms(&self, side: Side, direction: Vector3<f64>, row: &mut Vec<Term>) {
        match side {
            Side::Tag { lever_arm_m } => {
                End::tag(&self.vehicle.antenna(&self.state, lever_arm_m)).push_terms(direction, row)
            }
            Side::Anchor(_) => {}
            Side::Beacon(index, pick) => {
                if let Some(landmark) = self.landmark(index) {
                    landmark.push_terms(&self.state, pick, direction, row);
                }
            }
        }
    }

    /// Appends three states for a point whose error is that of a side.
    pub(crate) fn push_point_on(&mut self, side: Side, point_m: Vector3<f64>) {
        for axis in 0..3 {
            let mut row = Vec::new();
            self.push_terms(side, Vector3::ith(axis, 1.0), &mut row);
            self.state.push_dependent(point_m[axis], &row, 0.0);
        }
    }

    /// Moves the clock on, and returns a range's variance with what its tag's place adds.
    pub(crate) fn advance(&mut self, time_s: f64, from: Source, variance_m2: f64) -> f64 {
        self.vehicle.advance(&mut self.state, time_s);
        let Source::Tag { lever_arm_m, .. } = from else { return variance_m2 };
        variance_m2 + self.vehicle.antenna(&self.state, lever_arm_m).extra_variance_m2
    }

    /// The distance that a radio's reading stands for.
    pub(crate) fn distance_of_m(&self, reading_m: f64) -> f64 {
        uncalibrate(self.state.mean(), reading_m).max(MIN_DISTANCE_M)
    }

    /// The distance between two sides. Sets `row` to its Jacobian.
    fn linearise(&mut self, [from, to]: [Side; 2]) -> f64 {
        let baseline_m = self.position_m(to) - self.position_m(from);
        let distance_m = baseline_m.norm().max(MIN_DISTANCE_M);
        let mut row = std::mem::take(&mut self.row);
        row.clear();
        self.push_terms(from, -baseline_m / distance_m, &mut row);
        self.push_terms(to, baseline_m / distance_m, &mut row);
        self.row = row;
        distance_m
    }

    /// One EKF update from a radio's reading, unless it lies beyond the gate.
    pub(crate) fn correct(
        &mut self,
        sides: [Side; 2],
        reading_m: f64,
        variance_m2: f64,
        gate_sigmas: Option<f64>,
    ) -> Outcome {
        let distance_m = self.linearise(sides);
        let innovation_m = reading_m - calibrate(self.state.mean(), distance_m, &mut self.row);
        let sigma_m = || (self.state.variance_of(&self.row) + variance_m2).sqrt();
        if gate_sigmas.is_some_and(|sigmas| innovation_m.abs() > sigmas * sigma_m()) {
            return Err(Refusal::Outlier);
        }
        self.state.update(&self.row, innovation_m, variance_m2);
        Ok(())
    }

    /// One EKF update from a distance that no radio measured, so that no calibration applies.
    pub(crate) fn constrain(&mut self, sides: [Side; 2], distance_m: f64, variance_m2: f64) {
        let innovation_m = distance_m - self.linearise(sides);
        self.state.update(&self.row, innovation_m, variance_m2);
    }

    /// Federated information sharing: an equation for each pick, which share the reading's
    /// information in proportion to their likelihoods' `attenuation`-th roots.
    pub(crate) fn correct_each(
        &mut self,
        (partner, index): (Side, usize),
        picks: &[Pick],
        reading_m: f64,
        variance_m2: f64,
        attenuation: f64,
    ) {
        let (partner_m, distance_m) = (self.position_m(partner), self.distance_of_m(reading_m));
        let cost = |pick: &Pick| {
            let miss_m =
                (self.position_m(Side::Beacon(index, *pick)) - partner_m).norm() - distance_m;
            miss_m.powi(2) / (2.0 * attenuation * variance_m2)
        };
        let mut shares: Vec<f64> = picks.iter().map(cost).collect();
        let least_cost = shares.iter().copied().fold(f64::INFINITY, f64::min);
        shares.iter_mut().for_each(|share| *share = (least_cost - *share).exp());
        normalise(&mut shares);
        for (pick, share) in picks.iter().zip(shares).filter(|(_, share)| *share > LEAST_SHARE) {
            // With no gate, nothing is refused.
            let _ = self.correct(
                [partner, Side::Beacon(index, *pick)],
                reading_m,
                variance_m2 / share,
                None,
            );
        }
    }

    /// With their node indices.
    pub(crate) fn beacons(&self) -> impl Iterator<Item = (usize, Beacon)> {
        self.held.iter().enumerate().filter_map(|(index, held)| {
            let (id, landmark) = held.as_ref()?;
            Some((index, landmark.beacon(id.clone(), &self.state)))
        })
    }
}

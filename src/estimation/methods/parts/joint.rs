//! One Gaussian over the vehicle and every beacon's hypotheses: the core of an EKF-SLAM.

use nalgebra::Vector3;

use crate::estimation::ekf::Navigator;
use crate::estimation::mixture::{Landmark, Listed, Pick, normalise};
use crate::estimation::models::{self, MIN_DISTANCE_M, Priors};
use crate::estimation::state::{Jacobian, Key};
use crate::math::{Gaussian, Term};
use crate::types::estimate::Beacon;
use crate::types::estimator::{Node, Outcome, Refusal, Setup, Source};
use crate::types::measurement::{Altitude, NodeId};

/// An equation with less than this share of a range would change nothing.
const LEAST_SHARE: f64 = 1e-6;

/// One end of a range.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Side {
    Tag(usize),
    Anchor(Vector3<f64>),
    /// By node index.
    Beacon(usize, Pick),
}

pub(crate) struct Joint {
    /// The beacons' states follow its keys in its Gaussian.
    pub navigator: Navigator,
    /// By node index.
    held: Vec<Option<(NodeId, Landmark)>>,
    row: Vec<Term>,
}

impl Joint {
    /// Starts with the beacons of a loaded map.
    pub(crate) fn new(setup: &Setup) -> Self {
        let mut navigator = Navigator::new(setup, Priors::as_stated(setup.config), false);
        navigator.ensure([Key::RangeScale, Key::RangeOffset, Key::YawRateBias, Key::OdometryScale]);
        let mut joint = Self { navigator, held: Vec::new(), row: Vec::new() };
        for (node, beacon) in setup.map {
            for coordinate_m in &beacon.position_m {
                joint.navigator.ekf.gaussian.push(*coordinate_m, 0.0);
            }
            let axes = setup.config.site.flatten(Vector3::repeat(1.0));
            let covariance_m2 = beacon.covariance_m2.component_mul(&(axes * axes.transpose()));
            joint
                .navigator
                .ekf
                .gaussian
                .add_block_noise(joint.navigator.ekf.gaussian.len() - 3, &covariance_m2);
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
            self.navigator.ekf.gaussian.remove(first..first + 3);
            self.close_gap(first, 3);
        }
    }

    /// As `hold`, for equally likely points.
    pub(crate) fn hold_points(&mut self, node: &Node, count: usize) {
        self.hold(node, Landmark::Listed(Listed::points(&self.navigator.ekf.gaussian, count)));
    }

    /// Works on an up-to-date landmark, which may remove states of its own.
    pub(crate) fn edit(&mut self, index: usize, work: impl FnOnce(&mut Landmark, &mut Gaussian)) {
        let Some(Some((_, landmark))) = self.held.get_mut(index) else { return };
        let (first, states) = (*landmark.first_mut(), self.navigator.ekf.gaussian.len());
        landmark.refresh(&self.navigator.ekf.gaussian);
        work(landmark, &mut self.navigator.ekf.gaussian);
        if self.navigator.ekf.gaussian.len() < states {
            self.close_gap(first, states - self.navigator.ekf.gaussian.len());
        }
    }

    fn close_gap(&mut self, first: usize, removed: usize) {
        let firsts = self.held.iter_mut().flatten().map(|(_, landmark)| landmark.first_mut());
        firsts.filter(|other| **other > first).for_each(|other| *other -= removed);
    }

    /// `None` for a beacon that is not held. A held one stands at its mixture's mean.
    pub(crate) fn side(&self, source: Source) -> Option<Side> {
        match source {
            Source::Tag { index, .. } => Some(Side::Tag(index)),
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
            Side::Tag(tag) => self.tag_m(tag).0,
            Side::Anchor(anchor_m) => anchor_m,
            Side::Beacon(index, pick) => (self.landmark(index))
                .map_or_else(Vector3::zeros, |landmark| {
                    landmark.position_m(&self.navigator.ekf.gaussian, pick)
                }),
        }
    }

    /// Appends the derivative of `direction · position` to a row.
    pub(crate) fn push_terms(&self, side: Side, direction: Vector3<f64>, row: &mut Vec<Term>) {
        match side {
            Side::Tag(tag) => {
                let (ahead, ekf) = (self.navigator.ahead().0, &self.navigator.ekf);
                let mut jacobian = models::tag_jacobian(
                    &ahead.next,
                    &ekf.values,
                    tag,
                    self.navigator.mounting(),
                    direction,
                );
                jacobian.core = ahead.pull_back(&jacobian.core);
                ekf.layout.push_terms(&jacobian, row);
            }
            Side::Anchor(_) => {}
            Side::Beacon(index, pick) => {
                if let Some(landmark) = self.landmark(index) {
                    landmark.push_terms(&self.navigator.ekf.gaussian, pick, direction, row);
                }
            }
        }
    }

    /// Appends three states for a point whose error is that of a side.
    pub(crate) fn push_point_on(&mut self, side: Side, point_m: Vector3<f64>) {
        for axis in 0..3 {
            let mut row = Vec::new();
            self.push_terms(side, Vector3::ith(axis, 1.0), &mut row);
            self.navigator.ekf.gaussian.push_dependent(point_m[axis], &row, 0.0);
        }
    }

    /// Moves the clock on, and returns a range's variance with what its tag's place adds.
    pub(crate) fn advance(
        &mut self,
        time_s: f64,
        from: Source,
        variance_m2: f64,
    ) -> Result<f64, Refusal> {
        self.advance_clock(time_s)?;
        let Source::Tag { index, .. } = from else { return Ok(variance_m2) };
        self.navigator.note_range();
        Ok(variance_m2 + self.tag_m(index).1)
    }

    fn advance_clock(&mut self, time_s: f64) -> Outcome {
        if self.navigator.awaits_odometry(time_s) {
            return Err(Refusal::Unusable);
        }
        self.navigator.advance(time_s);
        Ok(())
    }

    pub(crate) fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        self.advance_clock(altitude.time_s)?;
        self.navigator.altitude(altitude.altitude_m, &mut self.row)
    }

    pub(crate) fn adopt_heading(&mut self, heading_rad: f64, variance_rad2: f64) {
        let covariance = nalgebra::Matrix3::identity() * variance_rad2;
        self.navigator.ekf.reset(Key::Heading, Vector3::x() * heading_rad, &covariance);
        self.navigator.follow_odometry();
    }

    /// A tag's place now, and the variance that the state leaves out.
    fn tag_m(&self, tag: usize) -> (Vector3<f64>, f64) {
        let ((ahead, ahead_m2), values) = (self.navigator.ahead(), &self.navigator.ekf.values);
        let (tag_m, circle_m2) = models::tag_m(&ahead.next, values, tag, self.navigator.mounting());
        (tag_m, ahead_m2 + circle_m2)
    }

    /// The derivative of a reading by the calibration.
    pub(crate) fn calibration_row(&self, distance_m: f64) -> Vec<Term> {
        let (ekf, mut row) = (&self.navigator.ekf, Vec::new());
        let core = models::calibrate(&ekf.values.core, distance_m).2;
        ekf.layout.push_terms(&Jacobian { core, ..Jacobian::default() }, &mut row);
        row
    }

    /// The distance that a radio's reading stands for.
    pub(crate) fn distance_of_m(&self, reading_m: f64) -> f64 {
        models::uncalibrate(&self.navigator.ekf.values.core, reading_m)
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
        let (predicted_m, scale, _) =
            models::calibrate(&self.navigator.ekf.values.core, distance_m);
        self.row.iter_mut().for_each(|(_, slope)| *slope *= scale);
        self.row.extend(self.calibration_row(distance_m));
        let innovation_m = reading_m - predicted_m;
        let sigma_m = || (self.navigator.ekf.gaussian.variance_of(&self.row) + variance_m2).sqrt();
        if gate_sigmas.is_some_and(|sigmas| innovation_m.abs() > sigmas * sigma_m()) {
            return Err(Refusal::Outlier);
        }
        self.navigator.ekf.update(&self.row, innovation_m, variance_m2);
        Ok(())
    }

    /// One EKF update from a distance that no radio measured, so that no calibration applies.
    pub(crate) fn constrain(&mut self, sides: [Side; 2], distance_m: f64, variance_m2: f64) {
        let innovation_m = distance_m - self.linearise(sides);
        self.navigator.ekf.update(&self.row, innovation_m, variance_m2);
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
            let residual_m =
                (self.position_m(Side::Beacon(index, *pick)) - partner_m).norm() - distance_m;
            residual_m.powi(2) / (2.0 * attenuation * variance_m2)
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
            Some((index, landmark.beacon(id.clone(), &self.navigator.ekf.gaussian)))
        })
    }
}

//! The equations that belong to no interval.

use nalgebra::Vector3;

use super::forward::{Terms, UNSOLVED_WIDENING};
use super::store::{Reading, Window};
use super::weights::Pull;
use crate::estimation::models::{self, Drive, Factor, Observation};
use crate::estimation::state::{Key, Values};
use crate::math::loss::{DECISIVE_COST, robust_weight};

/// Where the beacons hold the frame, a step may turn them all by about this much, about x, y and z.
/// With no altimeter and no IMU, the last holds for all three.
const FRAME_SIGMAS_RAD: [f64; 3] = [0.1, 0.1, 1e-3];
const MAX_PAIRS: usize = 100_000;

#[derive(Clone, Debug)]
pub(super) struct Equation {
    pub jacobian: Vec<(Key, Vector3<f64>)>,
    pub residual: f64,
    pub weight: f64,
    /// Where on the site it is.
    pub middle_m: Option<Vector3<f64>>,
}

impl Equation {
    fn between_nodes(factor: &Factor, value_m: f64, weight: f64) -> Self {
        let calibration = [Key::RangeScale, Key::RangeOffset]
            .map(|key| (key, Vector3::x() * factor.jacobian.core[key.at()]));
        Self {
            jacobian: factor.jacobian.indexed.iter().copied().chain(calibration).collect(),
            residual: value_m - factor.predicted_m,
            weight,
            middle_m: Some((factor.ends_m[0] + factor.ends_m[1]) / 2.0),
        }
    }
}

/// The known distances, and what holds the frame's turn.
pub(super) fn of_site(
    window: &Window,
    terms: &Terms,
    nominal: &Values,
) -> impl Iterator<Item = Equation> {
    let (values, weights) = (&window.values, &terms.weights);
    let ties = weights.ties.iter().map(|tie| {
        Equation::between_nodes(
            &models::distance(values, tie.nodes),
            tie.distance_m,
            tie.variance_m2.recip(),
        )
    });
    let has_holders = !weights.frame_holders.is_empty();
    let is_level = has_holders && (window.open_drive.uses_imu() || window.has_heights());
    let turns = (0..3).filter(move |_| has_holders).map(move |axis| {
        let turned_m = |key: Key| {
            (key, Vector3::ith(axis, 1.0).cross(&(values.get(key) - nominal.get(Key::Position))))
        };
        let holders =
            weights.frame_holders.iter().filter(|node| weights.placement(**node).is_some());
        let jacobian: Vec<_> = holders.map(|node| turned_m(Key::Node(*node))).collect();
        let size_m2: f64 =
            jacobian.iter().map(|it| it.1.rows(0, terms.layout.len_of(it.0)).norm_squared()).sum();
        let sigma_rad = FRAME_SIGMAS_RAD[if is_level { axis } else { 2 }];
        let middle_m = Some(nominal.get(Key::Position));
        Equation {
            jacobian,
            residual: 0.0,
            weight: (sigma_rad * size_m2.max(1.0)).powi(-2),
            middle_m,
        }
    });
    ties.chain(turns)
}

/// Its position is that of the newest keyframe.
pub(super) fn of_pull(Pull { node, by_m, variance_m2 }: Pull) -> [Equation; 2] {
    [0, 1].map(|axis| Equation {
        jacobian: vec![
            (Key::Position, Vector3::ith(axis, 1.0)),
            (Key::Node(node), Vector3::ith(axis, -1.0)),
        ],
        residual: by_m[axis],
        weight: variance_m2.recip(),
        middle_m: None,
    })
}

/// One for all the ranges between each two placed nodes.
pub(super) fn of_pairs(window: &Window, terms: &Terms) -> impl Iterator<Item = Equation> {
    window.pairs.values().filter(|it| terms.weights.can_use(it)).map(|reading| {
        let factor = reading.factor(&window.values.core, &window.values, Drive::Odometry);
        let variance_m2 = terms
            .weights
            .variances((reading, &factor), &terms.noise, &Default::default())
            .total_m2();
        let sigmas2 =
            (reading.value_m - factor.predicted_m).powi(2) / (UNSOLVED_WIDENING * variance_m2);
        Equation::between_nodes(&factor, reading.value_m, robust_weight(sigmas2) / variance_m2)
    })
}

impl Window {
    /// Takes a range between two nodes into their mean. One that contradicts it cancels one of those, so
    /// the majority prevails.
    pub(crate) fn add_to_pair(&mut self, reading: &Reading, noise_m2: f64) {
        let (Observation::Baseline { nodes: [from, to] }, false) =
            (reading.observation, reading.is_struck)
        else {
            return;
        };
        let is_alike = |mean: &Reading| {
            (mean.value_m - reading.value_m).powi(2)
                < DECISIVE_COST * noise_m2 * (1.0 + mean.count.recip())
        };
        let has_room = self.pairs.len() < MAX_PAIRS;
        match self.pairs.get_mut(&[from, to]) {
            Some(mean) if is_alike(mean) => mean.absorb(reading),
            Some(mean) if mean.count > 1.0 => mean.count -= 1.0,
            Some(mean) => *mean = *reading,
            None if has_room => _ = self.pairs.insert([from, to], *reading),
            None => {}
        }
    }

    /// For a node that has moved.
    pub(crate) fn forget_pairs(&mut self, node: usize) {
        self.pairs.retain(|ends, _| !ends.contains(&node));
    }
}

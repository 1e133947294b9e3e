//! The forward half of a solve: linearise each interval, and eliminate its earlier knot.

use nalgebra::Vector3;

use super::interval::{Interval, Located, Order};
use super::prior::Prior;
use super::store::{Reading, Window};
use super::weights::{Variances, Weights};
use crate::estimator::Radio;
use crate::math::loss::robust_weight;
use crate::math::rotation::swing;
use crate::math::{Information, Marginal, Pivots, Term};
use crate::models::{self, Factor, Noise, Priors, UNKNOWN_TILT_VARIANCE_RAD2};
use crate::state::{CoreExt, Key, Layout, Slopes, Values};

/// Multiplications that one reading takes, with all that surrounds them.
pub(super) const READING_WORK: usize = 1500;
/// In the flight's plane a beacon's height has no slope, and so no bound. This share of its distance
/// is one, until it is settled.
const LOOSE_SHARE: f64 = 0.2;
/// A step of a node is damped from about this share of its distance on.
const DAMPED_SHARE: f64 = 0.1;
/// Before a solve has corrected the path, residuals have about this many times their variance.
const UNSOLVED_WIDENING: f64 = 2.0;
/// Keeps a node that has lost all its readings determined.
const LEAST_INFORMATION: f64 = 1e-6;
/// Where the beacons hold the frame, a step may turn them all by about this much, about x, y and z.
/// With no altimeter and no IMU, the last holds for all three.
const FRAME_SIGMAS_RAD: [f64; 3] = [0.1, 0.1, 1e-3];

/// What a solve holds constant while the flight goes on.
#[derive(Clone)]
pub(super) struct Terms {
    pub layout: Layout,
    pub weights: Weights,
    pub noise: Noise,
}

/// A reading, against the path and the map.
pub(super) struct Evaluated {
    pub located: Located,
    pub factor: Factor,
    pub residual_m: f64,
    pub variances: Variances,
}

impl Terms {
    pub(super) fn uses(&self, reading: &Reading) -> bool {
        !reading.is_struck && self.weights.can_use(reading)
    }

    /// `walk_m2` is the variance of the position's walk through the whole interval.
    pub(super) fn evaluate(
        &self,
        (window, knot): (&Window, usize),
        (interval, walk_m2): (&Interval, Vector3<f64>),
        reading: &Reading,
    ) -> Evaluated {
        let located = interval.locate(&reading.at);
        let mut factor = reading.factor(&located.core, &window.values, interval.drive);
        let direction = factor.slopes.core.vector(Key::Position);
        factor.variance_m2 += located.looseness * direction.component_mul(&direction).dot(&walk_m2);
        let position_m2 = &window.knots[knot].uncertainty.position_m2;
        let variances = self.weights.variances((reading, &factor), &self.noise, position_m2);
        Evaluated { residual_m: reading.value_m - factor.predicted_m, located, factor, variances }
    }
}

/// The belief about the newest knot and the constants.
pub(crate) struct Solution {
    pub layout: Layout,
    pub linearised: Values,
    pub values: Values,
    pub marginal: Marginal,
}

#[derive(Clone)]
pub(crate) struct Forward {
    pub(super) terms: Terms,
    system: Information,
    pub(super) pivots: Pivots,
    /// The oldest knot that is not eliminated.
    pub(super) knot: usize,
    /// How many knots to drop in the end, and what then stands for them.
    pub(super) dropping: (usize, Option<Prior>),
    /// The nodes that are not settled, and that no reading has bound yet.
    loose: Vec<usize>,
    row: Vec<Term>,
}

impl Forward {
    pub(crate) fn new(
        window: &Window,
        layout: Layout,
        (weights, noise): (&Weights, &Noise),
        knots_to_drop: usize,
    ) -> Self {
        let mut system = Information::zeros(Order::of(&layout).unknowns());
        window.prior.add_to(&mut system, &layout, &window.values_at(0));
        // The tilt joins a flight after its first knot.
        for place in layout.range(Key::Tilt).into_iter().flatten() {
            let index = Order::of(&layout).index(place, Order::of(&layout).earlier);
            system.add_entry(index, index, UNKNOWN_TILT_VARIANCE_RAD2.recip());
        }
        let is_loose = |node: &usize| weights.placement(*node).is_some_and(|it| !it.is_settled);
        Self {
            loose: (0..weights.placements.len()).filter(is_loose).collect(),
            terms: Terms { layout, weights: weights.clone(), noise: noise.clone() },
            system,
            pivots: Pivots::new(),
            knot: 0,
            dropping: (knots_to_drop, None),
            row: Vec::new(),
        }
    }

    /// Goes on for about this many multiplications. Returns whether it has reached the newest knot.
    pub(crate) fn work(&mut self, window: &Window, mut budget: usize) -> bool {
        let order = Order::of(&self.terms.layout);
        while self.knot + 1 < window.knots.len() && budget > 0 {
            let interval = window.interval(self.knot);
            self.add_interval(window, &interval);
            self.system.eliminate(order.moving, &mut self.pivots);
            self.knot += 1;
            if self.knot == self.dropping.0 {
                let (layout, information) = (self.terms.layout.clone(), self.system.clone());
                let values = window.values_at(self.knot);
                self.dropping.1 = Some(Prior { layout, values, information });
            }
            let readings = interval.numbers.len() + order.moving;
            budget = budget.saturating_sub(READING_WORK * readings + order.earlier.pow(2) * 2);
        }
        self.knot + 1 == window.knots.len()
    }

    fn add_interval(&mut self, window: &Window, interval: &Interval) {
        let Self { terms, system, row, loose, .. } = self;
        let disturbance = interval.disturbance(&terms.noise);
        for (index, _) in terms.layout.moving() {
            interval.fill_motion_row(index, &disturbance, &terms.layout, row);
            system.add(row, disturbance.variances[index].recip());
        }
        let readings = interval.numbers.clone().filter_map(|number| window.reading(number));
        let walk_m2 = disturbance.position_m2();
        for reading in readings.filter(|it| it.trust > 0.0 && terms.uses(it)) {
            let Evaluated { located, factor, residual_m, variances } =
                terms.evaluate((window, self.knot), (interval, walk_m2), reading);
            interval.fill_reading_row((&located, &factor.slopes), residual_m, &terms.layout, row);
            // The filter may have trusted an outlier while it knew too little to tell.
            let trust = reading.trust.min(robust_weight(
                residual_m.powi(2) / (UNSOLVED_WIDENING * variances.total_m2()),
            ));
            system.add(row, trust / variances.shared_m2(reading.sharing(&terms.noise)));

            let Some((Radio::Tag(_), node)) = reading.ends else { continue };
            let Some(found) = loose.iter().position(|other| *other == node) else { continue };
            loose.swap_remove(found);
            let baseline_m = factor.ends_m[1] - factor.ends_m[0];
            for axis in 0..3 {
                let slopes = baseline_slopes(node, baseline_m, Vector3::ith(axis, 1.0));
                interval.fill_reading_row((&located, &slopes), 0.0, &terms.layout, row);
                system.add(row, (LOOSE_SHARE * baseline_m.norm()).max(1.0).powi(-2));
            }
        }
    }

    /// Solves for the newest knot and the constants, once `work` has reached that knot.
    pub(crate) fn conclude(
        &mut self,
        window: &Window,
        priors: &Priors,
        nominal: &Values,
    ) -> Option<Solution> {
        let Terms { layout, weights, .. } = &self.terms;
        let (order, linearised) = (Order::of(layout), window.values_at(self.knot));
        let index = |place| order.index(place, order.earlier);
        let mut damping = vec![0.0; layout.len()];
        for (key, places) in layout.constants() {
            let strayed = linearised.get(*key) - nominal.get(*key);
            for (place, strayed) in places.clone().zip(&strayed) {
                if let Key::Node(node) = key {
                    let distance_m = weights.placement(*node).map_or(0.0, |it| it.distance_m);
                    damping[place] = (DAMPED_SHARE * distance_m).max(1.0).powi(-2);
                    self.system.add_entry(index(place), index(place), LEAST_INFORMATION);
                } else if let Some(prior) = priors.of(*key) {
                    self.system
                        .add(&[(0, -strayed), (index(place), 1.0)], prior.variance().recip());
                }
            }
        }
        for tie in &weights.ties {
            let factor = models::distance(&linearised, tie.nodes);
            self.row.clear();
            layout.push_terms(&factor.slopes, &mut self.row);
            self.row.iter_mut().for_each(|term| term.0 = index(term.0));
            self.row.push((0, tie.distance_m - factor.predicted_m));
            self.row.sort_unstable_by_key(|term| term.0);
            self.system.add(&self.row, tie.variance_m2.recip());
        }
        for (axis, sigma_rad) in
            FRAME_SIGMAS_RAD.into_iter().enumerate().filter(|_| weights.holds_frame)
        {
            let is_level = window.has_heights() || layout.has(Key::GyroBias);
            let sigma_rad = if is_level { sigma_rad } else { FRAME_SIGMAS_RAD[2] };
            self.row.clear();
            for (key, places) in layout.constants().iter().filter(|it| it.0.turns_with_map()) {
                let turned_m = Vector3::ith(axis, 1.0)
                    .cross(&(linearised.get(*key) - nominal.get(Key::Position)));
                self.row.extend(places.clone().map(index).zip(turned_m.iter().copied()));
            }
            let size_m2: f64 = self.row.iter().map(|term| term.1.powi(2)).sum();
            self.system.add(&self.row, (sigma_rad * size_m2.max(1.0)).powi(-2));
        }
        let indices: Vec<usize> = (0..layout.len()).map(index).collect();
        let marginal = self.system.solve(&indices, &damping)?;
        let mut values = linearised.clone();
        layout.plus(&mut values, &marginal.step);
        Some(Solution { layout: layout.clone(), linearised, values, marginal })
    }
}

/// Of a node's place along one direction, as the vehicle sees it. No move of the whole map changes that.
fn baseline_slopes(node: usize, baseline_m: Vector3<f64>, direction: Vector3<f64>) -> Slopes {
    let mut slopes = Slopes::default();
    slopes.core.set_vector(Key::Position, -direction);
    slopes.core[Key::Heading.at()] = -direction.dot(&swing(baseline_m));
    slopes.indexed.push((Key::Node(node), direction));
    slopes
}

impl Window {
    pub(crate) fn has_heights(&self) -> bool {
        self.numbers().rev().filter_map(|number| self.reading(number)).any(|it| it.ends.is_none())
    }

    /// The constants, with the vehicle at a knot.
    fn values_at(&self, knot: usize) -> Values {
        let mut values = self.values.clone();
        values.core = self.knots[knot].core.calibrated_as(&values.core);
        values
    }
}

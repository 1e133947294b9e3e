//! The forward half of a solve: linearise each interval, and eliminate its earlier keyframe.

use std::sync::Arc;

use nalgebra::Vector3;

use super::budget::Budget;
use super::equations;
use super::interval::{Interval, Located, Order};
use super::store::{Reading, Window};
use super::summary::{LEAST_INFORMATION, Summary, Unknown};
use super::weights::{Variances, Weights};
use crate::estimation::models::{Factor, Noise, Priors, unknown_variance};
use crate::estimation::state::{CoreExt, Jacobian, Key, Layout, Values};
use crate::math::loss::robust_weight;
use crate::math::rotation::swing;
use crate::math::{Information, Marginal, Pivots, Term};

/// Multiplications that one reading takes, with all that surrounds them.
pub(super) const READING_WORK: usize = 1500;
/// In the flight's plane a beacon's height has no slope, and so no bound. This share of its distance
/// is one, until it is settled.
pub(crate) const LOOSE_SHARE: f64 = 0.2;
const SPARE_KEYFRAMES: usize = 16;
/// Before a solve has corrected the path, residuals have about this many times their variance.
pub(super) const UNSOLVED_WIDENING: f64 = 2.0;

/// What a solve holds constant while the flight goes on.
#[derive(Clone)]
pub(crate) struct Terms {
    pub layout: Layout,
    pub weights: Arc<Weights>,
    pub noise: Arc<Noise>,
    /// What involves no keyframe is then left to `GlobalSolve`.
    pub is_wide: bool,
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
        !(reading.is_struck || (self.is_wide && reading.is_between_nodes()))
            && self.weights.can_use(reading)
    }

    /// `walk_m2` is the variance of the position's walk through the whole interval.
    pub(super) fn evaluate(
        &self,
        (window, keyframe): (&Window, usize),
        (interval, walk_m2): (&Interval, Vector3<f64>),
        reading: &Reading,
    ) -> Evaluated {
        let located = interval.locate(&reading.at);
        let mut factor = reading.factor(&located.core, &window.values, interval.drive);
        let direction = factor.jacobian.core.vector(Key::Position);
        factor.variance_m2 += located.looseness * direction.component_mul(&direction).dot(&walk_m2);
        let position_m2 = &window.keyframes[keyframe].uncertainty.position_m2;
        let variances = self.weights.variances((reading, &factor), &self.noise, position_m2);
        Evaluated { residual_m: reading.value_m - factor.predicted_m, located, factor, variances }
    }
}

/// What is known of the newest keyframe and the constants.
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
    /// The oldest keyframe that is not eliminated.
    pub(super) keyframe: usize,
    /// The keyframe at which it began, and the one at which it ends, unless that is the newest.
    pub(super) first: usize,
    last: Option<usize>,
    /// How many keyframes to drop in the end, and what then stands for them.
    pub(super) dropping: (usize, Option<Summary>),
    /// The nodes that are not settled, and that no reading has bound yet, with this submap's share of the bound.
    loose: Vec<(usize, f64)>,
    row: Vec<Term>,
}

impl Forward {
    /// Through the open submap, from what `past` says of its first keyframe and the constants.
    pub(crate) fn new(
        window: &Window,
        terms: Terms,
        past: &[Arc<Summary>],
        keyframes_to_drop: usize,
    ) -> Self {
        let mut forward = Self::of_submap(window, terms, window.submaps.len());
        let Self { system, terms: Terms { layout, is_wide, .. }, .. } = &mut forward;
        let order = Order::of(layout);
        let start = |it: Unknown| Some(order.index(layout.range(it.key()?)?.start, order.earlier));
        past.iter().for_each(|summary| summary.add_to(system, |it| window.value(it), start));
        for (key, places) in layout.keys().iter().filter(|it| it.0.is_moving()) {
            // A drive's keys join a flight after its first keyframe.
            let has_joined = Key::OF_DRIVES.contains(key) && !*is_wide;
            let weight = if has_joined {
                unknown_variance(*key).recip()
            } else {
                LEAST_INFORMATION * f64::from(*is_wide)
            };
            for index in places.clone().map(|place| order.index(place, order.earlier)) {
                system.add_entry(index, index, weight);
            }
        }
        Self { last: None, dropping: (keyframes_to_drop, None), ..forward }
    }

    pub(super) fn of_submap(window: &Window, terms: Terms, submap: usize) -> Self {
        let loose = terms.layout.constants().iter().filter_map(|(key, _)| match key {
            Key::Node(node) if !terms.weights.placement(*node)?.is_settled => {
                Some((*node, window.share_of_bound(submap, *node)))
            }
            _ => None,
        });
        let keyframes = window.keyframes_of(submap);
        let order = Order::of(&terms.layout);
        Self {
            loose: loose.collect(),
            system: Information::zeros(order.unknowns()),
            terms,
            // With room for the keyframes that come during the sweep, since growing would double it.
            pivots: Pivots::with_capacity(
                (keyframes.len() + SPARE_KEYFRAMES) * order.moving * (order.unknowns() + 1),
            ),
            keyframe: keyframes.start,
            first: keyframes.start,
            last: Some(keyframes.end),
            dropping: (0, None),
            row: Vec::new(),
        }
    }

    /// Goes on while it has multiplications left. Returns whether it has reached its last keyframe.
    pub(crate) fn work(&mut self, window: &Window, budget: &mut Budget) -> bool {
        let (order, last) =
            (Order::of(&self.terms.layout), self.last.unwrap_or(window.keyframes.len() - 1));
        while self.keyframe < last && budget.lasts() {
            let interval = window.interval(self.keyframe);
            self.add_interval(window, &interval);
            if self.keyframe == self.first && self.terms.layout.has_spare_keyframe() {
                self.set_keyframe_aside(order);
            } else {
                self.system.eliminate(order.moving, &mut self.pivots);
            }
            self.keyframe += 1;
            if self.keyframe == self.dropping.0 {
                self.system.catch_up();
                self.dropping.1 = Some(self.summary(window, window.first_separator, true));
            }
            let readings = interval.numbers.len() + order.moving;
            budget.spend(READING_WORK * readings + order.earlier.pow(2));
        }
        if self.keyframe == last {
            self.system.catch_up();
        }
        self.keyframe == last
    }

    /// Moves the earlier keyframe to the layout's spare places. Its pivots say that it is there.
    fn set_keyframe_aside(&mut self, Order { moving, later, earlier }: Order) {
        let spare = later - moving;
        let blocks = [1..spare, earlier..earlier + moving, spare..later, later..earlier];
        self.system = self.system.picked(&blocks.into_iter().flatten().collect::<Vec<_>>());
        for offset in (0..moving).rev() {
            self.pivots.extend((0..=earlier + offset).map(|it| -f64::from(it == spare + offset)));
        }
    }

    /// Of the sweep so far, whose present keyframe is to be this separator.
    pub(super) fn summary(&self, window: &Window, separator: usize, is_fixed: bool) -> Summary {
        let value = |unknown| match unknown {
            Unknown::Separator(number, key) if number == separator => {
                window.keyframes[self.keyframe].core.value(key)
            }
            _ => window.value(unknown),
        };
        Summary::of_sweep((&self.system, &self.terms.layout), separator, value, is_fixed)
    }

    fn add_interval(&mut self, window: &Window, interval: &Interval) {
        let Self { terms, system, row, loose, .. } = self;
        let ends = [0, 1].map(|it| &*window.keyframes[self.keyframe + it]);
        interval.for_each_motion_row(ends, terms, row, |row, variance, _| {
            system.add(row, variance.recip())
        });
        if let Some(weight) =
            interval.fill_landing_row(&terms.layout, row).filter(|_| !terms.is_wide)
        {
            system.add(row, weight);
        }
        let trusted = |number| window.reading(number).map(|it| (it, window.trust(number, it)));
        let readings = interval.numbers.clone().filter_map(trusted);
        let walk_m2 = interval.disturbance(terms).position_m2();
        for (reading, trust) in readings.filter(|(it, _)| terms.uses(it)) {
            let Evaluated { located, factor, residual_m, variances } =
                terms.evaluate((window, self.keyframe), (interval, walk_m2), reading);
            interval.fill_reading_row((&located, &factor.jacobian), residual_m, &terms.layout, row);
            // The filter may have trusted an outlier while it knew too little to tell.
            let trust = trust.min(robust_weight(
                residual_m.powi(2) / (UNSOLVED_WIDENING * variances.total_m2()),
            ));
            system.add(row, trust / variances.shared_m2(reading.sharing(&terms.noise)));

            for node in reading.observation.heard() {
                let Some(found) = loose.iter().position(|other| other.0 == node) else { continue };
                let (_, share) = loose.swap_remove(found);
                let baseline_m = window.values.get(Key::Node(node)) - factor.ends_m[0];
                for axis in 0..3 {
                    let jacobian = baseline_jacobian(node, baseline_m, Vector3::ith(axis, 1.0));
                    interval.fill_reading_row((&located, &jacobian), 0.0, &terms.layout, row);
                    system.add(row, share * (LOOSE_SHARE * baseline_m.norm()).max(1.0).powi(-2));
                }
            }
        }
    }

    /// Solves for the newest keyframe and the constants, once `work` has reached that keyframe.
    pub(crate) fn conclude(
        &mut self,
        window: &Window,
        priors: &Priors,
        nominal: &Values,
    ) -> Option<Solution> {
        let Terms { layout, weights, is_wide, .. } = &self.terms;
        let (order, linearised) = (Order::of(layout), window.values_at(self.keyframe));
        let index = |place| order.index(place, order.earlier);
        let mut damping = vec![0.0; layout.len()];
        for (key, places) in layout.constants() {
            let strayed = linearised.get(*key) - nominal.get(*key);
            for (place, strayed) in places.clone().zip(&strayed) {
                if let Some(prior) = priors.of(*key) {
                    self.system
                        .add(&[(0, -strayed), (index(place), 1.0)], prior.variance().recip());
                } else if let Key::Node(node) = key {
                    damping[place] = weights.damping(*node);
                    self.system.add_entry(index(place), index(place), LEAST_INFORMATION);
                }
            }
        }
        // A wide map may have to move far as a whole, which damping would not let it.
        if *is_wide {
            damping.clear();
        }
        let pulls = weights.pull.into_iter().flat_map(equations::of_pull);
        for equation in equations::of_site(window, &self.terms, nominal).chain(pulls) {
            self.row.clear();
            self.row.push((0, equation.residual));
            for (key, slope) in &equation.jacobian {
                self.row.extend(
                    layout.range(*key).into_iter().flatten().map(index).zip(slope.iter().copied()),
                );
            }
            self.row.sort_unstable_by_key(|term| term.0);
            self.system.add(&self.row, equation.weight);
        }
        let indices: Vec<usize> = (0..layout.len()).map(index).collect();
        let marginal = self.system.solve(&indices, &damping)?;
        let mut values = linearised.clone();
        layout.plus(&mut values, &marginal.step);
        Some(Solution { layout: layout.clone(), linearised, values, marginal })
    }
}

/// Of a node's place along one direction, as the vehicle sees it. No move of the whole map changes that.
fn baseline_jacobian(node: usize, baseline_m: Vector3<f64>, direction: Vector3<f64>) -> Jacobian {
    let mut jacobian = Jacobian::default();
    jacobian.core.set_vector(Key::Position, -direction);
    jacobian.core[Key::Heading.at()] = -direction.dot(&swing(baseline_m));
    jacobian.indexed.push((Key::Node(node), direction));
    jacobian
}

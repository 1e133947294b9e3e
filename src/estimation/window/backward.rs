//! The backward half of a solve: correct each keyframe, and judge each reading by its new residual.

use std::sync::Arc;

use arrayvec::ArrayVec;
use nalgebra::{DMatrix, Matrix3};

use super::budget::Budget;
use super::forward::{Evaluated, Forward, READING_WORK, Terms};
use super::interval::{Interval, Order};
use super::review::Review;
use super::store::{Keyframe, Uncertainty, Window};
use super::summary::Summary;
use crate::estimation::models::Drive;
use crate::estimation::state::{Core, CoreExt, Key, MOVING_LEN};
use crate::math::dense::{Block, add_product};
use crate::math::lanes::{add_scaled, dot};
use crate::math::{Alignment, Marginal, Pivots, Term, quadratic_form};

/// One range in this many has its leverage computed.
const LEVERAGE_STRIDE: usize = 5;
const LONGEST_COASTING_STEP_M: f64 = 1.0;

/// The joint covariance of a sweep's unknowns, as a whole square.
#[derive(Clone)]
struct Covariance {
    size: usize,
    entries: Vec<f64>,
}

impl Covariance {
    fn get(&self, row: usize, column: usize) -> f64 {
        self.entries[row * self.size + column]
    }

    /// Of an equation's left side.
    fn variance_of(&self, row: &[Term]) -> f64 {
        quadratic_form(&row[1..], |first, second| self.get(first, second))
    }

    /// Fills in the earlier keyframe, from the pivot of each of its unknowns. Row 0 stays zero.
    fn recover(&mut self, pivots: &[&[f64]], order: &Order) {
        let (size, first) = (self.size, order.earlier);
        let (known, rest) = self.entries.split_at_mut(first * size);
        let jacobian = DMatrix::from_fn(first, pivots.len(), |row, column| pivots[column][row]);
        rest.chunks_mut(size).take(pivots.len()).for_each(|own| own[..first].fill(0.0));
        add_product(rest, size, -1.0, Block::new(known, size).rows(0..first), Block::of(&jacobian));
        for (count, pivot) in pivots.iter().enumerate() {
            let (before, own) = rest.split_at_mut(count * size);
            let index = first + count;
            for (other, slope) in before.chunks(size).zip(&pivot[first..]) {
                add_scaled(&mut own[..first], other, -slope);
            }
            for (offset, other) in before.chunks_mut(size).enumerate() {
                other[index] = -dot(&pivot[..index], other);
                own[first + offset] = other[index];
            }
            own[index] = pivot[index] - dot(&pivot[..index], own);
        }
        for (row, entries) in known.chunks_mut(size).enumerate() {
            entries[first..]
                .iter_mut()
                .zip(rest.chunks(size))
                .for_each(|(entry, own)| *entry = own[row]);
        }
    }

    /// Makes the earlier keyframe the later one.
    fn shift(&mut self, order: &Order) {
        let size = self.size;
        for row in self.entries.chunks_mut(size) {
            row.copy_within(order.earlier.., order.later);
        }
        self.entries.copy_within(order.earlier * size.., order.later * size);
    }
}

#[derive(Clone)]
pub(crate) struct Backward {
    terms: Terms,
    pivots: Pivots,
    /// The oldest keyframe that is corrected, and the oldest that is to be.
    keyframe: usize,
    first: usize,
    dropping: (usize, Option<Summary>),
    /// In the sweep's order.
    step: Vec<f64>,
    /// Only a solve that has settled is worth a review.
    reviewing: Option<(Covariance, Review)>,
    /// The ends of the present interval and the calibration, as the sweep had them.
    linearised: ([Keyframe; 2], Core),
    /// The oldest keyframe that has not been given its whole step.
    held_back: usize,
    longest_step_m: f64,
    undoing: Alignment,
    row: Vec<Term>,
}

impl Backward {
    /// Corrects the sweep's last keyframe. The constants are the caller's to correct. The step and the
    /// covariance, which only a review needs, are in the layout's order.
    pub(crate) fn new(
        forward: Forward,
        (given_step, covariance): (&[f64], impl Fn(usize, usize) -> f64),
        window: &mut Window,
        review: Option<Review>,
    ) -> Self {
        let Forward { terms, pivots, keyframe, first, dropping, .. } = forward;
        let (order, len) = (Order::of(&terms.layout), terms.layout.len());
        let (size, index) = (order.unknowns() + 1, |place| order.index(place, order.later));
        let mut step = vec![0.0; size];
        given_step.iter().enumerate().for_each(|(place, it)| step[index(place)] = *it);
        let reviewing = review.map(|review| {
            let mut entries = vec![0.0; size * size];
            for row in 0..len {
                let own = &mut entries[index(row) * size..];
                (0..len).for_each(|column| own[index(column)] = covariance(row, column));
            }
            (Covariance { size, entries }, review)
        });
        let row = Vec::new();
        let mut backward = Self {
            terms,
            pivots,
            keyframe,
            first,
            dropping,
            step,
            reviewing,
            linearised: ([*window.keyframes[keyframe]; 2], window.values.core),
            held_back: usize::MAX,
            longest_step_m: 0.0,
            undoing: Alignment::default(),
            row,
        };
        backward.correct_keyframe(window, order.later);
        backward
    }

    /// Goes on while it has multiplications left. Returns whether it has reached the oldest keyframe.
    pub(crate) fn work(&mut self, window: &mut Window, budget: &mut Budget) -> bool {
        let order = Order::of(&self.terms.layout);
        while self.keyframe > self.first && budget.lasts() {
            self.keyframe -= 1;
            let (mut end, mut pivots) = (self.pivots.len(), ArrayVec::<&[f64], MOVING_LEN>::new());
            for index in order.earlier..=order.unknowns() {
                let pivot = &self.pivots[end - index - 1..end];
                self.step[index] = pivot[0] - dot(&pivot[1..index], &self.step[1..]);
                pivots.push(pivot);
                end -= index + 1;
            }
            self.reviewing
                .iter_mut()
                .for_each(|(covariance, _)| covariance.recover(&pivots, &order));
            drop(pivots);
            self.pivots.truncate(end);
            self.correct_keyframe(window, order.earlier);
            let mut work = READING_WORK * self.judge_interval(window) / 2;
            self.step.copy_within(order.earlier.., order.later);
            if let Some((covariance, _)) = &mut self.reviewing {
                covariance.shift(&order);
                work += 2 * order.earlier.pow(2);
            }
            budget.spend(work);
        }
        self.keyframe == self.first
    }

    fn correct_keyframe(&mut self, window: &mut Window, first: usize) {
        let (keyframe, layout) =
            (Arc::make_mut(&mut window.keyframes[self.keyframe]), &self.terms.layout);
        self.linearised.0 = [*keyframe, self.linearised.0[0]];
        let before = keyframe.core;
        layout.plus_moving(&mut keyframe.core, &self.step[first..]);
        let moved_m = (keyframe.core - before).fixed_rows::<3>(Key::Position.at()).norm();
        // Near the anchors' plane, or far from them all, nothing else bounds a coasting keyframe's step.
        if matches!(keyframe.drive, Drive::Coasting(_) | Drive::Aligning(_))
            && moved_m > LONGEST_COASTING_STEP_M
        {
            keyframe.core = before.lerp(&keyframe.core, LONGEST_COASTING_STEP_M / moved_m);
            self.held_back = self.keyframe;
        }
        self.undoing.add(keyframe.core.vector(Key::Position), before.vector(Key::Position));
        self.longest_step_m = self.longest_step_m.max(moved_m);
        let Some((covariance, _)) = &self.reviewing else { return };
        let block = |key| {
            let places = layout.range(key).unwrap_or_default();
            let start = first + places.start;
            Matrix3::from_fn(|row, column| match row.max(column) < places.len() {
                true => covariance.get(start + row, start + column),
                false => 0.0,
            })
        };
        keyframe.uncertainty = Uncertainty {
            position_m2: block(Key::Position),
            velocity_m2_s2: block(Key::Velocity),
            heading_rad2: keyframe.drive.heading(&keyframe.core, block).1,
        };
    }

    /// Returns how many equations it took.
    fn judge_interval(&mut self, window: &mut Window) -> usize {
        let Self { terms, row, reviewing, .. } = self;
        let interval = window.interval(self.keyframe);
        let disturbance = interval.disturbance(terms);
        if let Some((covariance, review)) = reviewing {
            // A stiff motion leaves so little of its residual that the step's own bend would pass for noise.
            let ([earlier, later], constants) = &self.linearised;
            let interval = Interval::new(earlier, later, constants);
            interval.for_each_motion_row([earlier, later], terms, row, |row, variance, source| {
                let Some((source, learned)) = source else { return };
                let weight = variance.recip();
                let residual =
                    row[0].1 - row[1..].iter().map(|it| it.1 * self.step[it.0]).sum::<f64>();
                review.add(
                    source,
                    learned * weight,
                    residual.powi(2) * weight,
                    covariance.variance_of(row) * weight,
                );
            });
        }
        let is_in_place = self.keyframe + 1 < self.held_back;
        let walk_m2 = disturbance.position_m2();
        for number in interval.numbers.clone().rev() {
            let Some(reading) = window.reading(number).filter(|it| terms.uses(it)) else {
                continue;
            };
            let Evaluated { located, factor, residual_m, variances } =
                terms.evaluate((window, self.keyframe), (&interval, walk_m2), reading);
            let likelihood = reading.observation.likelihood(residual_m, variances.total_m2());
            let trust = likelihood.weight(reading.prior);
            if let Some((covariance, review)) = reviewing.as_mut().filter(|_| is_in_place) {
                let sharing = reading.sharing(&terms.noise);
                let leverage = (reading.observation.level().is_some()
                    || number % LEVERAGE_STRIDE == 0)
                    .then(|| {
                        interval.fill_reading_row(
                            (&located, &factor.jacobian),
                            0.0,
                            &terms.layout,
                            row,
                        );
                        covariance.variance_of(row) * window.trust(number, reading)
                            / variances.shared_m2(sharing)
                    });
                review.add_reading(
                    reading,
                    (residual_m, &variances, likelihood.ordinary(reading.prior)),
                    leverage,
                    &terms.noise,
                );
            }
            window.set_trust(number, trust);
        }
        interval.numbers.len() + terms.layout.moving_len()
    }

    /// Of the oldest keyframe that is corrected and the constants. Without a review there is no covariance.
    pub(super) fn first_marginal(&self) -> Marginal {
        let order = Order::of(&self.terms.layout);
        let indices =
            || (0..self.terms.layout.len()).map(move |place| order.index(place, order.later));
        let entries = self.reviewing.iter().flat_map(|(covariance, _)| {
            indices().flat_map(move |row| indices().map(move |column| covariance.get(row, column)))
        });
        Marginal {
            step: indices().map(|index| self.step[index]).collect(),
            covariance: entries.collect(),
        }
    }

    /// Drops the keyframes that were to go. Returns the furthest that a keyframe moved, what would move
    /// them all back, and the review.
    pub(crate) fn conclude(self, window: &mut Window) -> (f64, Alignment, Option<Review>) {
        if let (count, past @ Some(_)) = self.dropping {
            window.fold(count, past);
        }
        (self.longest_step_m, self.undoing, self.reviewing.map(|(_, review)| review))
    }
}

//! The sparse half of a solve: everything but the open submap, and the nodes that are out of the active set.
//!
//! Stale submaps are summarised, and all unknowns but the filter's are eliminated. What is left is the
//! prior of the open submap, which is solved as a small window is. Its step then corrects all the rest.

use std::sync::Arc;

use foldhash::HashMap;
use nalgebra::{DMatrix, Vector3};

use super::backward::Backward;
use super::budget::Budget;
use super::forward::{Forward, READING_WORK, Terms};
use super::review::Review;
use super::store::Window;
use super::summary::{Summary, Unknown};
use super::system::System;
use crate::estimation::models::Priors;
use crate::estimation::state::{Core, Key, Values};
use crate::math::Marginal;

/// The covariance of a key with another, as far as a solve has found it.
pub(crate) type Covariances<'a> = &'a dyn Fn(Key, Key) -> nalgebra::Matrix3<f64>;

/// The work on one submap.
#[derive(Clone)]
enum Pass {
    Forward(usize, Box<Forward>),
    Backward(Box<Backward>),
}

#[derive(Clone)]
pub(crate) struct GlobalSolve {
    /// Its layout is what is not eliminated.
    terms: Terms,
    priors: Arc<(Priors, Values)>,
    /// The next submap to summarise if it is stale, or if a node has moved among its others by this much.
    submap: usize,
    stale_m: f64,
    pass: Option<Pass>,
    system: Option<System>,
    /// The submaps that are to be solved again between their separators.
    due: Vec<usize>,
    /// `None` in a quick solve, and while a submap has it.
    review: Option<Review>,
    pub elimination_work: usize,
}

pub(crate) enum Reduced {
    NotYet,
    /// The sweep of the open submap, with all the rest for its prior.
    To(Box<Forward>),
    Undetermined,
}

impl GlobalSolve {
    /// `nominal` holds the priors' means. The submaps in `due` have had no solve of their own yet.
    pub(crate) fn new(
        terms: Terms,
        (priors, nominal): (&Priors, &Values),
        stale_m: f64,
        due: Vec<usize>,
    ) -> Self {
        let priors = Arc::new((priors.clone(), nominal.clone()));
        Self {
            terms,
            priors,
            submap: 0,
            stale_m,
            pass: None,
            system: None,
            due,
            review: None,
            elimination_work: 0,
        }
    }

    /// Of one submap, with the calibration and the nodes that it heard.
    fn sweep(&self, window: &Window, submap: usize, nodes: &[usize]) -> Box<Forward> {
        let (Terms { layout: root, weights, noise, .. }, priors) = (&self.terms, &self.priors.0);
        let mut layout = root.vehicle();
        root.constants()
            .iter()
            .filter(|it| it.0.node().is_none())
            .for_each(|it| _ = layout.push(it.0));
        for (node, placement) in nodes.iter().filter_map(|it| Some((*it, weights.placement(*it)?)))
        {
            placement.keys(node, priors).for_each(|key| _ = layout.push(key));
        }
        let terms = Terms {
            layout: layout.with_spare_keyframe(),
            weights: weights.clone(),
            noise: noise.clone(),
            is_wide: true,
        };
        Box::new(Forward::of_submap(window, terms, submap))
    }

    fn summary(
        &self,
        window: &Window,
        (submap, nodes): (usize, &[usize]),
        forward: &Forward,
    ) -> Option<Arc<Summary>> {
        let is_fixed =
            nodes.iter().any(|it| self.terms.weights.placement(*it).is_some_and(|it| it.is_anchor));
        let summary = forward.summary(window, window.first_separator + submap + 1, is_fixed);
        summary.is_finite().then(|| Arc::new(summary))
    }

    /// Goes on with a submap's sweep. Gives it back once it has ended, and the submap has its summary.
    fn summarise(
        &mut self,
        window: &mut Window,
        (submap, mut forward): (usize, Box<Forward>),
        budget: &mut Budget,
    ) -> Option<Box<Forward>> {
        if !forward.work(window, budget) {
            self.pass = Some(Pass::Forward(submap, forward));
            return None;
        }
        window.submaps[submap].summary =
            self.summary(window, (submap, &window.submaps[submap].nodes), &forward);
        budget.spend(2 * forward.terms.layout.len().pow(2));
        Some(forward)
    }

    /// The submap that it was sweeping keeps its old summary.
    pub(crate) fn abandon(&self, window: &mut Window) {
        if let Some(Pass::Forward(submap, _)) = self.pass {
            window.submaps[submap].is_stale = true;
        }
    }

    /// Goes on while it has multiplications left.
    pub(crate) fn reduce(&mut self, window: &mut Window, budget: &mut Budget) -> Reduced {
        while budget.lasts() {
            if let Some(Pass::Forward(submap, forward)) = self.pass.take() {
                self.summarise(window, (submap, forward), budget);
            } else if let Some(submap) = window.submaps.get(self.submap) {
                let is_strained =
                    |it: &Arc<Summary>| it.strain_m(|it| window.value(it)) > self.stale_m;
                if submap.is_stale || submap.summary.as_ref().is_none_or(is_strained) {
                    self.pass = Some(Pass::Forward(
                        self.submap,
                        self.sweep(window, self.submap, &submap.nodes),
                    ));
                    window.submaps[self.submap].is_stale = false;
                }
                self.submap += 1;
                budget.spend(READING_WORK);
            } else {
                let before = budget.spent;
                if let Some(reduced) = self.eliminate(window, budget) {
                    return reduced;
                }
                self.elimination_work += budget.spent - before;
            }
        }
        Reduced::NotYet
    }

    fn eliminate(&mut self, window: &Window, budget: &mut Budget) -> Option<Reduced> {
        let (layout, separator) = (&self.terms.layout, window.open_separator());
        let Some(system) = &mut self.system else {
            let kept = layout.keys().iter().map(|it| (Unknown::of(it.0, separator), it.1.len()));
            let system = System::new(window, (&self.terms, &self.priors), kept, None);
            budget.spend(self.system.insert(system).planning_work());
            return None;
        };
        if !system.frontal.is_eliminated() {
            let Some(work) = system.eliminate(window) else { return Some(Reduced::Undetermined) };
            budget.spend(work);
            return None;
        }
        let values = window.values_at(window.open_keyframe());
        let prior = Summary::over((layout, &values, separator), system.frontal.kept_information());
        let terms =
            Terms { weights: Arc::new(self.terms.weights.within(layout)), ..self.terms.clone() };
        Some(Reduced::To(Box::new(Forward::new(window, terms, &[Arc::new(prior)], 0))))
    }

    /// Corrects the open submap, and then all else. The constants that were eliminated are corrected in the
    /// window's values. Returns the furthest that a keyframe moved.
    pub(crate) fn correct(&mut self, mut open: Backward, window: &mut Window) -> f64 {
        let before = window.keyframes[window.open_keyframe()].core;
        open.work(window, &mut Budget::endless());
        let (Marginal { step, covariance }, len) = (open.first_marginal(), self.terms.layout.len());
        let (mut moved_m, _, review) = open.conclude(window);
        let Some(system) = &mut self.system else { return moved_m };
        let all = system.frontal.substitute(&DMatrix::from_vec(len, 1, step), true);
        let open_step = window.keyframes[window.open_keyframe()].core - before;
        let mut steps: HashMap<usize, Core> =
            HashMap::from_iter([(window.open_separator(), open_step)]);
        for (unknown, indices) in system.eliminated() {
            let step = &all.as_slice()[indices];
            let numbers = match unknown {
                Unknown::Constant(key) => window.values.numbers_mut(key),
                Unknown::Separator(number, key) => {
                    &mut steps.entry(number).or_default().as_mut_slice()[key.at()..]
                }
                Unknown::Causes => continue,
            };
            numbers.iter_mut().zip(step).for_each(|(number, step)| *number += step);
            if unknown.key() == Some(Key::Position) {
                moved_m =
                    moved_m.max(Vector3::from_iterator(step.iter().copied().chain([0.0])).norm());
            }
        }
        window.carry_submaps(&steps);
        if review.is_some() {
            system.frontal.turn_back(|row, column| covariance[row * len + column]);
            (self.review, self.due) = (review, Vec::new());
        } else {
            self.system = None;
        }
        moved_m
    }

    /// Solves the new submaps again between their separators, while it has multiplications left. In a review
    /// it goes back through all submaps, and shows `note` each node's covariances. Returns whether it has ended.
    pub(crate) fn refine(
        &mut self,
        window: &mut Window,
        budget: &mut Budget,
        mut note: impl FnMut(usize, Covariances),
    ) -> bool {
        while budget.lasts() {
            match self.pass.take() {
                Some(Pass::Forward(submap, forward)) => {
                    let swept = self.summarise(window, (submap, forward), budget);
                    swept
                        .into_iter()
                        .for_each(|forward| self.turn_back(window, submap, *forward, budget));
                }
                Some(Pass::Backward(mut backward)) => match backward.work(window, budget) {
                    true => self.review = backward.conclude(window).2,
                    false => self.pass = Some(Pass::Backward(backward)),
                },
                None => {
                    if let Some(submap) = self.due.pop() {
                        self.pass = Some(Pass::Forward(
                            submap,
                            self.sweep(window, submap, &window.submaps[submap].nodes),
                        ));
                        continue;
                    }
                    let Some(system) = &mut self.system else { return true };
                    let Some(receded) = system.frontal.recede() else { return true };
                    self.due.extend(
                        receded.factors.iter().filter_map(|factor| system.submap_of(*factor)),
                    );
                    for node in system.nodes_among(receded.eliminated) {
                        note(node, &|first, second| system.covariance(first, second));
                    }
                    budget.spend(receded.work);
                }
            }
        }
        false
    }

    fn turn_back(
        &mut self,
        window: &mut Window,
        submap: usize,
        forward: Forward,
        budget: &mut Budget,
    ) {
        let Some(summary) = window.submaps[submap].summary.clone() else { return };
        // A summary's order is its layout's.
        let mut rows = vec![None; summary.len()];
        if let Some(system) = &self.system {
            summary
                .indices(|it| system.start_of(it))
                .for_each(|(own, it)| rows[own - 1] = system.frontal.row_of(it));
            budget.spend(4 * summary.len().pow(2));
        }
        let covariance = |row: usize, column: usize| {
            let found = self.system.as_ref().zip(rows[row].zip(rows[column]));
            found.map_or(0.0, |(system, (row, column))| system.frontal.covariance_at(row, column))
        };
        let review = self.review.take().map(Review::for_another_submap);
        let backward = Backward::new(forward, (&[], covariance), window, review);
        self.pass = Some(Pass::Backward(Box::new(backward)));
    }

    pub(crate) fn into_review(self) -> Option<Review> {
        self.review
    }

    /// How each of some constants moves with one sigma of each cause, where the causes are all that is
    /// uncertain of the layout's constants. It solves the whole window at once.
    pub(crate) fn causes(&self, window: &Window, of: &[(Key, usize)]) -> Option<DMatrix<f64>> {
        let lacks_summary = |submap: &usize| {
            window.submaps.get(*submap).is_none_or(|it| it.summary.is_none())
                && !window.keyframes_of(*submap).is_empty()
        };
        let summarised = |submap: usize| {
            let nodes = window.heard(window.keyframes_of(submap));
            let mut forward = self.sweep(window, submap, &nodes);
            forward.work(window, &mut Budget::endless());
            self.summary(window, (submap, &nodes), &forward)
        };
        let last =
            (0..=window.submaps.len()).filter(lacks_summary).filter_map(summarised).collect();

        let constants = self.terms.layout.constants().iter();
        let kept = constants.map(|it| (Unknown::Constant(it.0), it.1.len()));
        let mut system = System::new(window, (&self.terms, &self.priors), kept, Some(last));
        while !system.frontal.is_eliminated() {
            system.eliminate(window)?;
        }
        let all = system.frontal.substitute(&system.kept_causes()?, false);
        let rows = of.iter().flat_map(|(key, len)| {
            let start = system.start_of(Unknown::Constant(*key));
            (0..*len).map(move |axis| Some(start? + axis))
        });
        let rows: Vec<Option<usize>> = rows.collect();
        Some(DMatrix::from_fn(rows.len(), all.ncols(), |row, column| {
            rows[row].map_or(0.0, |it| all[(it, column)])
        }))
    }
}

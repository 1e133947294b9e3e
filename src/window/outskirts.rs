//! The sparse half of a solve: everything but the open leg, and the nodes that are out of earshot.
//!
//! Stale legs are summarised, and all unknowns but the filter's are eliminated. What is left is the
//! prior of the open leg, which is solved as a small window is. Its step then corrects all the rest.

use std::collections::HashMap;
use std::sync::Arc;

use faer::MatRef;
use nalgebra::{DMatrix, Vector3};

use super::backward::Backward;
use super::forward::{Forward, READING_WORK, Terms};
use super::review::Review;
use super::store::Window;
use super::summary::{Summary, Unknown};
use super::system::System;
use crate::math::{Alignment, Marginal};
use crate::models::Priors;
use crate::state::{Core, Key, Values};

/// The covariance of a key with another, as far as a solve has found it.
pub(crate) type Covariances<'a> = &'a dyn Fn(Key, Key) -> nalgebra::Matrix3<f64>;

#[derive(Clone)]
pub(crate) struct Outskirts {
    /// Its layout is what is not eliminated.
    terms: Terms,
    priors: Arc<(Priors, Values)>,
    /// The next leg to summarise if it is stale, or if a node has moved among its others by this much.
    leg: usize,
    stale_m: f64,
    system: Option<System>,
    /// On the way back: the legs of the present front that are yet to be reviewed.
    due: Vec<usize>,
    review: Review,
    pub work_done: usize,
}

pub(crate) enum Reduced {
    NotYet,
    /// The sweep of the open leg, with all the rest for its prior.
    To(Box<Forward>),
    Undetermined,
}

impl Outskirts {
    /// `nominal` holds the priors' means.
    pub(crate) fn new(terms: Terms, (priors, nominal): (&Priors, &Values), stale_m: f64) -> Self {
        Self {
            terms,
            priors: Arc::new((priors.clone(), nominal.clone())),
            leg: 0,
            stale_m,
            system: None,
            due: Vec::new(),
            review: Review::default(),
            work_done: 0,
        }
    }

    /// A whole sweep of one leg, with the calibration and the nodes that it heard.
    fn sweep(
        &self,
        window: &Window,
        leg: usize,
        nodes: &[usize],
    ) -> (Forward, Option<Arc<Summary>>) {
        let (Terms { layout: root, weights, .. }, priors) = (&self.terms, &self.priors.0);
        let (mut layout, mut is_fixed) = (root.vehicle(), false);
        root.constants()
            .iter()
            .filter(|it| it.0.node().is_none())
            .for_each(|it| _ = layout.push(it.0));
        for (node, placement) in nodes.iter().filter_map(|it| Some((*it, weights.placement(*it)?)))
        {
            is_fixed |= placement.is_anchor;
            placement.keys(node, priors).for_each(|key| _ = layout.push(key));
        }
        let mut forward = Forward::of_leg(
            window,
            Terms { layout: layout.with_spare_knot(), ..self.terms.clone() },
            leg,
        );
        forward.work(window, usize::MAX);
        let summary = Some(forward.summary(window, window.first_junction + leg + 1, is_fixed));
        (forward, summary.filter(Summary::is_finite).map(Arc::new))
    }

    fn sweep_work(window: &Window, leg: usize) -> usize {
        let (knots, nodes) = (window.knots_of(leg), window.legs[leg].nodes.len());
        let readings =
            window.knots[knots.end].next_reading - window.knots[knots.start].next_reading;
        READING_WORK * readings + knots.len() * 2 * (4 * nodes + 30).pow(2)
    }

    /// Goes on for about this many multiplications.
    pub(crate) fn reduce(&mut self, window: &mut Window, budget: usize) -> Reduced {
        let end = self.work_done.saturating_add(budget);
        while self.leg < window.legs.len() && self.work_done < end {
            let leg = &window.legs[self.leg];
            let is_strained = |it: &Arc<Summary>| it.strain_m(|it| window.value(it)) > self.stale_m;
            if leg.is_stale || leg.summary.as_ref().is_none_or(is_strained) {
                let summary = self.sweep(window, self.leg, &leg.nodes).1;
                (window.legs[self.leg].summary, window.legs[self.leg].is_stale) = (summary, false);
                self.work_done += Self::sweep_work(window, self.leg);
            }
            self.leg += 1;
            self.work_done += READING_WORK;
        }
        while self.work_done < end {
            let (layout, junction) = (&self.terms.layout, window.open_junction());
            let Some(system) = &mut self.system else {
                let kept = layout.keys().iter().map(|it| (Unknown::of(it.0, junction), it.1.len()));
                let system = System::new(window, (&self.terms, &self.priors), kept, None);
                self.work_done += self.system.insert(system).planning_work();
                continue;
            };
            if system.frontal.is_eliminated() {
                let values = window.values_at(window.open_knot());
                let prior =
                    Summary::over((layout, &values, junction), system.frontal.kept_information());
                let terms = Terms {
                    weights: Arc::new(self.terms.weights.within(layout)),
                    ..self.terms.clone()
                };
                return Reduced::To(Box::new(Forward::new(window, terms, &[Arc::new(prior)], 0)));
            }
            match system.eliminate(window) {
                Some(work) => self.work_done += work,
                None => return Reduced::Undetermined,
            }
        }
        Reduced::NotYet
    }

    /// Corrects the open leg, and then all else. The constants that were eliminated are corrected in the
    /// window's values. Returns what `Backward::conclude` does.
    pub(crate) fn correct(&mut self, mut open: Backward, window: &mut Window) -> (f64, Alignment) {
        let before = window.knots[window.open_knot()].core;
        open.work(window, usize::MAX);
        let (Marginal { step, covariance }, len) = (open.first_marginal(), self.terms.layout.len());
        let (mut moved_m, mut undoing, review) = open.conclude(window);
        let Some(system) = &mut self.system else { return (moved_m, undoing) };
        let all = system.frontal.substitute(MatRef::from_column_major_slice(&step, len, 1), true);
        let open_step = window.knots[window.open_knot()].core - before;
        let mut steps: HashMap<usize, Core> = HashMap::from([(window.open_junction(), open_step)]);
        for (unknown, indices) in system.eliminated() {
            let step = &all.col_as_slice(0)[indices];
            let numbers = match unknown {
                Unknown::Constant(key) => window.values.numbers_mut(key),
                Unknown::Junction(number, key) => {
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
        window.carry_legs(&steps, &mut undoing);
        if let Some(review) = review {
            system.frontal.turn_back(|row, column| covariance[row * len + column]);
            self.review = review;
        }
        (moved_m, undoing)
    }

    /// Goes back through the eliminated unknowns, for about this many multiplications. It shows `note`
    /// each node's covariances, and solves each leg again between its junctions. Gives the review in the end.
    pub(crate) fn review(
        &mut self,
        window: &mut Window,
        budget: usize,
        mut note: impl FnMut(usize, Covariances),
    ) -> Option<Review> {
        let end = self.work_done.saturating_add(budget);
        while self.work_done < end {
            if let Some(leg) = self.due.pop() {
                self.review_leg(window, leg);
                self.work_done += 2 * Self::sweep_work(window, leg);
                continue;
            }
            let Some((system, receded)) = self
                .system
                .as_mut()
                .and_then(|it| it.frontal.recede().map(|receded| (it, receded)))
            else {
                return Some(std::mem::take(&mut self.review));
            };
            self.due.extend(receded.factors.iter().filter_map(|factor| system.leg_of(*factor)));
            for node in system.nodes_among(receded.eliminated) {
                note(node, &|first, second| system.covariance(first, second));
            }
            self.work_done += receded.work;
        }
        None
    }

    fn review_leg(&mut self, window: &mut Window, leg: usize) {
        let (forward, summary) = self.sweep(window, leg, &window.legs[leg].nodes);
        let Some((system, summary)) = self.system.as_ref().zip(summary) else { return };
        // A summary's order is its layout's.
        let mut unknowns = vec![None; summary.len()];
        summary
            .indices(|it| system.start_of(it))
            .for_each(|(own, it)| unknowns[own - 1] = Some(it));
        let covariance = |row: Option<usize>, column: Option<usize>| {
            row.zip(column).map_or(0.0, |(row, column)| system.frontal.covariance(row, column))
        };
        let entries =
            unknowns.iter().flat_map(|row| unknowns.iter().map(|it| covariance(*row, *it)));
        let marginal = Marginal { step: vec![0.0; summary.len()], covariance: entries.collect() };
        let review = std::mem::take(&mut self.review).for_another_leg();
        let mut backward = Backward::new(forward, &marginal, window, Some(review));
        backward.work(window, usize::MAX);
        self.review = backward.conclude(window).2.unwrap_or_default();
        window.legs[leg].summary = Some(summary);
    }

    /// How each of some constants moves with one sigma of each cause, where the causes are all that is
    /// uncertain of the layout's constants. It solves the whole window at once.
    pub(crate) fn causes(&self, window: &Window, of: &[(Key, usize)]) -> Option<DMatrix<f64>> {
        let open = window.legs.len();
        let last = (!window.knots_of(open).is_empty())
            .then(|| self.sweep(window, open, &window.heard(window.knots_of(open))).1);
        let constants = self.terms.layout.constants().iter();
        let kept = constants.map(|it| (Unknown::Constant(it.0), it.1.len()));
        let mut system =
            System::new(window, (&self.terms, &self.priors), kept, Some(last.flatten()));
        while !system.frontal.is_eliminated() {
            system.eliminate(window)?;
        }
        let all = system.frontal.substitute(system.kept_causes()?.as_ref(), false);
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

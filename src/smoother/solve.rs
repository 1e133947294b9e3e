//! Gauss-Newton over a history, in slices of bounded work, while the history keeps growing.

use nalgebra::DVector;

use super::history::{History, Knot};
use super::interval::Interval;
use super::inverse_root::{inverse, inverse_root};
use super::prior::Prior;
use super::sweep::{Sweep, joined};
use super::{KnotState, Problem};
use crate::filter::loss::{robust_cost, robust_weight};
use crate::filter::range_model::distance_m;
use crate::filter::vehicle::{MOVING_STATES, Motion, POSITION};
use crate::filter::{Gaussian, Term};

/// Holds back the step of a beacon that the ranges barely place. It biases nothing.
const BEACON_DAMPING_PER_M2: f64 = 0.25;
const MAX_COASTING_STEP_M: f64 = 0.5;
/// Work is counted in multiplications, so that slices end alike on every machine.
const WORK_PER_KNOT: usize = 10_000;
const WORK_PER_READING: usize = 1_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Effort {
    pub max_iterations: usize,
    /// An iteration that gains less cost than this is the last.
    pub converged_cost: f64,
}

pub(crate) struct Solve {
    problem: Problem,
    effort: Effort,
    states: Vec<KnotState>,
    /// Indexed as the filter's state, so its head is unused.
    constants: DVector<f64>,
    sweep: Sweep,
    first_knot_count: usize,
    iterations: usize,
    /// The cost and the estimate before the last step, to fall back towards.
    before_step: Option<(f64, Vec<KnotState>, DVector<f64>)>,
    /// The last sweep runs on to the newest knot, and leaves the covariance.
    is_last_sweep: bool,
    /// How many old knots the last sweep folds into a prior, and that prior once it is past them.
    dropping: (usize, Option<Prior>),
    has_failed: bool,
    row: Vec<Term>,
}

/// Near the anchors' plane, ranges have no slope across it, and a coasting knot's step can leave them
/// all beyond the gate, for good.
fn trusted_share(knot: &Knot, step: &KnotState) -> f64 {
    if knot.motion == Motion::Odometry || knot.sightings.is_empty() {
        return 1.0;
    }
    (MAX_COASTING_STEP_M / step.fixed_rows::<3>(POSITION).norm()).min(1.0)
}

impl Solve {
    /// Starts from the filter's constants. The history may gain knots meanwhile, but nothing else.
    pub(crate) fn new(
        problem: Problem,
        history: &History,
        filter: &Gaussian,
        effort: Effort,
        knots_to_drop: usize,
    ) -> Self {
        let states: Vec<KnotState> = history.knots.iter().map(|knot| knot.state).collect();
        let constants = DVector::from_column_slice(filter.mean());
        Self {
            sweep: Sweep::new(history, &states[0], &constants),
            first_knot_count: states.len(),
            problem,
            effort,
            states,
            constants,
            iterations: 0,
            before_step: None,
            is_last_sweep: false,
            dropping: (knots_to_drop, None),
            has_failed: false,
            row: Vec::new(),
        }
    }

    /// Works for about this many multiplications. Returns whether `finish` would now be quick.
    pub(crate) fn work(&mut self, history: &History, mut budget: usize) -> bool {
        let size = self.constants.len();
        while !self.has_failed {
            let passed = self.sweep.conditionals.len();
            if self.is_last_sweep && passed + 1 == history.knots.len() {
                break;
            }
            if budget == 0 {
                return self.is_last_sweep && passed + 2 == history.knots.len();
            }
            if !self.is_last_sweep && passed + 1 == self.states.len() {
                self.has_failed = self.end_iteration(history).is_none();
                budget = budget.saturating_sub(size.pow(3) / 3 + passed * size * MOVING_STATES);
            } else {
                self.has_failed = self.pass_knot(history, passed).is_none();
                let readings =
                    history.knots[passed].sightings.len() + history.knots[passed].heights.len();
                budget = budget.saturating_sub(
                    WORK_PER_KNOT + WORK_PER_READING * readings + size * size * MOVING_STATES / 2,
                );
            }
        }
        true
    }

    /// Corrects the history's knots and drops the old ones. `None`, with the history as it was, if the
    /// equations were singular. Call it right after a knot was added.
    pub(crate) fn finish(mut self, history: &mut History) -> Option<Gaussian> {
        self.work(history, usize::MAX);
        if self.has_failed {
            return None;
        }
        let marginal = self.close_sweep();
        let covariance = inverse(marginal.information.clone())?;
        // No sweep checks this step, so it is taken only for the sake of what came meanwhile.
        if self.states.len() > self.first_knot_count {
            self.take_step(history, marginal)?;
        }
        history.knots.iter_mut().zip(&self.states).for_each(|(knot, state)| knot.state = *state);
        if let (count, Some(prior)) = self.dropping {
            history.drop_oldest(count, prior);
        }
        Some(Gaussian::from_dense(
            joined(self.states.last()?, &self.constants).as_slice().to_vec(),
            &covariance,
        ))
    }

    fn end_iteration(&mut self, history: &History) -> Option<()> {
        let marginal = self.close_sweep();
        let cost = self.sweep.cost;
        self.iterations += 1;
        self.is_last_sweep = self.iterations >= self.effort.max_iterations;
        match self.before_step.take() {
            Some((cost_before, states, constants))
                if cost > cost_before + self.effort.converged_cost =>
            {
                self.states
                    .iter_mut()
                    .zip(&states)
                    .for_each(|(state, before)| *state = before.lerp(state, 0.3));
                self.constants = constants.lerp(&self.constants, 0.3);
                self.before_step = Some((cost_before, states, constants));
            }
            Some((cost_before, ..)) if cost > cost_before - self.effort.converged_cost => {
                self.is_last_sweep = true;
            }
            _ => {
                self.before_step = Some((cost, self.states.clone(), self.constants.clone()));
                self.take_step(history, marginal)?;
            }
        }
        self.sweep = Sweep::new(history, &self.states[0], &self.constants);
        Some(())
    }

    /// Adds the known distances, last so that no prior holds them twice.
    fn close_sweep(&mut self) -> Prior {
        for &(nodes, known_m, variance_m2) in &self.problem.known_distances {
            if let [Some(from), Some(to)] = nodes.map(|node| {
                self.problem.landmarks[node]
                    .map(|landmark| landmark.end_at(self.constants.as_slice()))
            }) {
                let residual_m = distance_m(&from, &to, &mut self.row) - known_m;
                let sigmas2 = residual_m.powi(2) / variance_m2;
                self.sweep.cost += robust_cost(sigmas2);
                self.sweep.front.add_between_constants(
                    &self.row,
                    residual_m,
                    robust_weight(sigmas2) / variance_m2,
                );
            }
        }
        self.sweep.front.marginal(joined(&self.states[self.states.len() - 1], &self.constants))
    }

    fn take_step(&mut self, history: &History, mut marginal: Prior) -> Option<()> {
        for first in
            self.problem.landmarks.iter().flatten().filter_map(|landmark| landmark.end.first_state)
        {
            (first..first + 3)
                .for_each(|index| marginal.information[(index, index)] += BEACON_DAMPING_PER_M2);
        }
        let root = inverse_root(marginal.information)?;
        let step = -root.tr_mul(&(&root * marginal.gradient));
        if !step.norm_squared().is_finite() {
            return None;
        }
        self.constants += &step;
        let mut knot_step: KnotState = step.fixed_rows::<MOVING_STATES>(0).into();
        *self.states.last_mut()? += knot_step;
        let earlier = self.states.iter_mut().zip(&self.sweep.conditionals).zip(&history.knots);
        for ((state, conditional), knot) in earlier.rev() {
            knot_step = conditional.step(&knot_step, &step.as_slice()[MOVING_STATES..]);
            *state += knot_step * trusted_share(knot, &knot_step);
        }
        Some(())
    }

    /// Adds what lies between a knot and the next, and eliminates the knot.
    fn pass_knot(&mut self, history: &History, index: usize) -> Option<()> {
        let knots = [&history.knots[index], &history.knots[index + 1]];
        if index + 1 == self.states.len() {
            // A knot made since the solve began shares the correction of the one before.
            self.states.push(knots[1].state + (self.states[index] - knots[0].state));
        }
        let Self { problem, states, constants, sweep, row, .. } = self;
        let interval = Interval::new(knots, [&states[index], &states[index + 1]]);
        let link = interval.link(constants.as_slice(), &problem.motion, &problem.altimeter);
        sweep.cost += link.residuals.norm_squared();
        sweep.front.add_link(&link);
        for height in &knots[0].heights {
            sweep.add_height(&interval, height, interval.roughness_m2(&problem.motion));
        }
        for sighting in &knots[0].sightings {
            sweep.add_range(&interval, sighting, problem, constants.as_slice(), row);
        }
        sweep.conditionals.push(sweep.front.advance()?);
        if self.is_last_sweep && index + 1 == self.dropping.0 {
            self.dropping.1 =
                Some(self.sweep.front.marginal(joined(&self.states[index + 1], &self.constants)));
        }
        Some(())
    }
}

//! When the window is solved, and how the result replaces the filter's state.
//!
//! Each measurement gives the solver a bounded slice of work. No thread or clock is involved, so a
//! pose is never kept waiting and the result does not depend on the machine.

use super::Belief;
use crate::math::Alignment;
use crate::models::{Noise, Slack};
use crate::notice::{Event, Events, count};
use crate::state::{Key, Values};
use crate::window::{Backward, Forward, Prior, Review, Solution};

/// Solves are this share of the window's span apart, so their cost is in proportion to the flight's length.
const PERIOD_SHARE: f64 = 0.25;
/// After a change to the map or to the noise.
const HASTY_PERIOD_SHARE: f64 = 0.06;
const MIN_PERIOD_S: f64 = 1.0;
/// Multiplications for each second of stamp time: about a tenth of a core.
const WORK_PER_S: f64 = 2e8;
/// For one measurement. Fast inputs get many small slices, which keeps their latency low.
const SLICE_WORK: std::ops::RangeInclusive<f64> = 1e5..=1.5e6;
/// A solve ends on a knot of its own, at least this long after the last.
const SHORTEST_INTERVAL_S: f64 = 0.1;
/// A step has settled if linearising it was wrong by less than this share of a range's sigma.
const SETTLED_SHARE: f64 = 0.1;
/// Solves that follow each other at once, while they do not settle.
const MAX_REPEATS: u32 = 4;
// Past any of these, the older part of the window is folded into its prior.
const MAX_KNOTS: usize = 2000;
const MAX_READINGS: usize = 60_000;
const MAX_PIVOT_BYTES: usize = 16 << 20;

#[derive(Clone)]
enum Job {
    Idle,
    Forward(Box<Forward>),
    Backward(Box<Backward>),
}

#[derive(Clone)]
pub(super) struct Solver {
    job: Job,
    due_s: f64,
    last_slice_s: f64,
    /// Solves in a row that did not settle.
    repeats: u32,
    /// The furthest that the last solve moved a knot.
    last_move_m: f64,
    pub is_periodic: bool,
    /// The next solve knows something that the filter cannot learn by itself.
    must_replace: bool,
}

/// What a slice of work brought about.
#[derive(Default)]
pub(in crate::slam) struct Progress {
    /// The filter's values, before a solve replaced them.
    pub replaced: Option<Values>,
    /// From the path that it left back to the one before.
    pub path_undoing: Option<Alignment>,
    pub review: Option<Review>,
}

impl Solver {
    pub(super) fn new(time_s: f64, is_periodic: bool) -> Self {
        let due_s = if is_periodic { time_s + MIN_PERIOD_S } else { f64::INFINITY };
        Self {
            job: Job::Idle,
            due_s,
            last_slice_s: time_s,
            last_move_m: 0.0,
            repeats: 0,
            must_replace: false,
            is_periodic,
        }
    }

    /// For a change to the window that a forward sweep cannot follow.
    pub(super) fn abandon(&mut self) {
        if matches!(self.job, Job::Forward(_)) {
            (self.job, self.due_s) = (Job::Idle, self.last_slice_s);
        }
    }

    pub(super) fn demand(&mut self, time_s: f64) {
        self.due_s = self.due_s.min(time_s);
    }

    pub(super) fn insist(&mut self, time_s: f64) {
        self.must_replace = true;
        self.demand(time_s);
    }

    pub(super) fn hasten(&mut self, time_s: f64, span_s: f64) {
        self.demand(time_s + HASTY_PERIOD_SHARE * span_s);
    }

    /// The work that the time since the last slice has earned, if that is worth a slice.
    fn take_slice(&mut self, time_s: f64) -> Option<usize> {
        let earned = WORK_PER_S * (time_s - self.last_slice_s);
        (earned >= *SLICE_WORK.start()).then(|| {
            self.last_slice_s = time_s;
            earned.min(*SLICE_WORK.end()) as usize
        })
    }
}

impl Belief {
    /// Whether the path and the map are of one solve. While they are not, nothing may search them.
    pub(in crate::slam) fn is_whole(&self) -> bool {
        !matches!(self.solver.job, Job::Backward(_))
    }

    pub(in crate::slam) fn is_solving(&self) -> bool {
        !matches!(self.solver.job, Job::Idle)
    }

    pub(in crate::slam) fn has_settled(&self) -> bool {
        self.solver.repeats == 0
            && self.solver.last_move_m < self.settled_m()
            && self.solver.due_s > self.now_s() + self.hasty_period_s()
    }

    fn hasty_period_s(&self) -> f64 {
        HASTY_PERIOD_SHARE * self.window.span_s()
    }

    pub(in crate::slam) fn set_noise(&mut self, noise: Noise, has_changed: bool) {
        self.navigator.noise = noise;
        if has_changed && self.solver.is_periodic {
            self.solver.hasten(self.now_s(), self.window.span_s());
        }
    }

    pub(in crate::slam) fn work(&mut self, events: &mut Events) -> Progress {
        let Some(budget) = self.solver.take_slice(self.now_s()) else { return Progress::default() };
        if matches!(self.solver.job, Job::Idle)
            && (self.now_s() >= self.solver.due_s || self.fullness() > 1.0)
        {
            self.start_solve();
        }
        // Only at a knot has the window seen all that the filter has.
        let is_at_knot = self.open_s() == 0.0 && self.window.open_readings().next().is_none();
        let is_current = self.navigator.at().time_s == self.now_s();
        self.continue_solve(
            budget,
            is_at_knot || (is_current && self.open_s() >= SHORTEST_INTERVAL_S),
            events,
        )
    }

    /// One half of a solve, however long it takes.
    pub(in crate::slam) fn work_at_once(&mut self, events: &mut Events) -> Progress {
        if self.is_whole() {
            self.solver.must_replace = true;
            self.start_solve();
        }
        self.continue_solve(usize::MAX, true, events)
    }

    /// How full the window is. Past 1 it must shrink.
    pub(in crate::slam) fn fullness(&self) -> f64 {
        let (knots, layout) = (self.window.knots().len(), &self.ekf().layout);
        let pivot_bytes = knots * layout.moving_len() * layout.len() * size_of::<f64>();
        let shares = [
            (knots, MAX_KNOTS),
            (self.window.numbers().len(), MAX_READINGS),
            (pivot_bytes, MAX_PIVOT_BYTES),
        ];
        let fullest =
            shares.into_iter().map(|(used, limit)| used as f64 / limit as f64).fold(0.0, f64::max);
        if self.trail.is_some() { 0.0 } else { fullest }
    }

    fn start_solve(&mut self) {
        let mut layout = self.ekf().layout.vehicle();
        let has_prior = |key: &Key| self.navigator.priors.of(*key).is_some();
        let calibration = self.ekf().layout.constants().iter().map(|it| it.0);
        let of_beacons =
            self.beacons.iter().flat_map(|node| [Key::Node(*node), Key::NodeOffset(*node)]);
        for key in calibration.filter(has_prior).chain(of_beacons) {
            if !layout.has(key) && (has_prior(&key) || matches!(key, Key::Node(_))) {
                layout.push(key);
            }
        }
        // Dropping leaves room for what arrives until the next solve.
        let kept_share = (0.75 / self.fullness()).min(1.0);
        let knots_to_drop = ((1.0 - kept_share) * self.window.knots().len() as f64) as usize;
        let forward =
            Forward::new(&self.window, layout, (&self.weights, self.noise()), knots_to_drop);
        let period_s = MIN_PERIOD_S.max(PERIOD_SHARE * self.window.span_s());
        self.solver.due_s =
            if self.solver.is_periodic { self.now_s() + period_s } else { f64::INFINITY };
        self.solver.job = Job::Forward(Box::new(forward));
    }

    fn continue_solve(&mut self, budget: usize, may_end: bool, events: &mut Events) -> Progress {
        let mut progress = Progress::default();
        self.solver.job = match std::mem::replace(&mut self.solver.job, Job::Idle) {
            Job::Idle => Job::Idle,
            Job::Forward(mut forward) => match forward.work(&self.window, budget) && may_end {
                true => self.end_forward(*forward, &mut progress, events),
                false => Job::Forward(forward),
            },
            Job::Backward(mut backward) => match backward.work(&mut self.window, budget) {
                true => self.end_backward(*backward, &mut progress),
                false => Job::Backward(backward),
            },
        };
        progress
    }

    fn end_forward(
        &mut self,
        mut forward: Forward,
        progress: &mut Progress,
        events: &mut Events,
    ) -> Job {
        if self.open_s() > 0.0 || self.window.open_readings().next().is_some() {
            self.add_knot(Slack::default());
            forward.work(&self.window, usize::MAX);
        }
        let Some(solution) = forward.conclude(&self.window, &self.navigator.priors, &self.nominal)
        else {
            count(events, Event::RelinearisationFailed);
            self.restart_window();
            return Job::Idle;
        };
        count(events, Event::Relinearised);
        let has_settled =
            self.bend_m(&solution) < self.settled_m() || self.solver.repeats >= MAX_REPEATS;
        self.solver.repeats = if has_settled { 0 } else { self.solver.repeats + 1 };
        if !has_settled {
            self.solver.demand(self.now_s());
        }
        let backward = Backward::new(forward, &solution, &mut self.window, has_settled);
        let Solution { layout, linearised, values, marginal } = solution;
        self.window.values = values.clone();
        // A coasting vehicle soon forgets its past, so without beacons the solve only learns the noise.
        if self.beacons.is_empty()
            && !self.navigator.drive().has_attitude()
            && !std::mem::take(&mut self.solver.must_replace)
        {
            return Job::Backward(Box::new(backward));
        }
        let ekf = &mut self.navigator.ekf;
        progress.replaced = Some(ekf.values.clone());
        // What joined the filter during the sweep starts again from its prior.
        let joined: Vec<Key> = ekf.layout.constants().iter().map(|it| it.0).collect();
        ekf.adopt(layout, linearised, values, &marginal.covariance);
        self.navigator.ensure(joined);
        Job::Backward(Box::new(backward))
    }

    /// A window that cannot be solved gives way to the filter's own belief.
    fn restart_window(&mut self) {
        let mut ekf = self.navigator.ekf.clone();
        let keys: Vec<Key> = ekf.layout.constants().iter().map(|it| it.0).collect();
        keys.into_iter()
            .filter(|key| matches!(key, Key::Multipath(_)))
            .for_each(|key| ekf.remove(key));
        let prior =
            Prior::of(&ekf.layout, &ekf.values, &ekf.gaussian).unwrap_or(self.window.prior.clone());
        self.window.drop_knots(self.window.knots().len() - 1, prior);
        ekf.layout
            .constants()
            .iter()
            .for_each(|(key, _)| self.window.values.set(*key, ekf.values.get(*key)));
    }

    fn end_backward(&mut self, backward: Backward, progress: &mut Progress) -> Job {
        let (moved_m, undoing, review) = backward.conclude(&mut self.window);
        progress.path_undoing = Some(undoing);
        progress.review = review;
        self.solver.last_move_m = moved_m;
        Job::Idle
    }

    fn settled_m(&self) -> f64 {
        SETTLED_SHARE * self.noise().ranges[0].total_m2().sqrt()
    }

    /// By how much a solve's step bends a range, which its linearisation left out.
    fn bend_m(&self, solution: &Solution) -> f64 {
        let moved = |key| solution.values.get(key) - solution.linearised.get(key);
        let bend_m = |node: &usize| {
            let distance_m = self.weights.placement(*node)?.distance_m.max(1.0);
            let shift_m = moved(Key::Node(*node)) - moved(Key::Position);
            Some(shift_m.norm_squared() / (2.0 * distance_m))
        };
        self.beacons.iter().filter_map(bend_m).fold(0.0, f64::max)
    }
}

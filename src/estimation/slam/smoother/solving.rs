//! A solve's course, and how its result replaces the filter's state.

use std::sync::Arc;

use super::Smoother;
use super::active_set::DENSE_NODES;
use super::schedule::Schedule;
use crate::estimation::ekf::Navigator;
use crate::estimation::models::{Drive, Inflation, Noise};
use crate::estimation::state::{Key, Layout, Values};
use crate::estimation::window::{
    Backward, Budget, Forward, GlobalSolve, Reduced, Review, Solution, Summary, Terms, Weights,
};
use crate::math::{Alignment, Marginal};
use crate::types::notice::{Event, Events, count};

/// A solve ends on a keyframe of its own, at least this long after the last.
const SHORTEST_INTERVAL_S: f64 = 0.1;
/// A step has settled if linearising it was wrong by less than this share of a range's sigma.
const SETTLED_SHARE: f64 = 0.1;
/// A submap passes its nearest nodes at about this distance.
const PASSING_M: f64 = 5.0;
/// A loop has closed where the vehicle's variance falls from above the first to below this share of itself.
/// Every covariance on it has then shrunk, which a thorough solve finds this much later.
const LOOSE_M2: f64 = 1.0;
const CLOSED_SHARE: f64 = 0.25;
const CLOSING_S: f64 = 8.0;
/// Solves that follow each other at once, while they do not settle.
const MAX_REPEATS: u32 = 4;
/// A window with fewer keyframes is solved to convergence: it is cheap, and all later decisions rest on it.
const YOUNG_KEYFRAMES: usize = 200;
// Past any of these, the older part of the window is folded into its past.
const MAX_KEYFRAMES: usize = 2000;
/// The second is for a wide site, where a beacon's next pass may be far off, and for smoothing.
const MAX_READINGS: [usize; 2] = [26_000, 60_000];
const MAX_PIVOT_BYTES: usize = 16 << 20;
/// For smoothing, the window holds this many times as much. Older keyframes stay as its last solve left them.
const SMOOTHING_ROOM: f64 = 5.0;
/// Dropping leaves room for what arrives until the next solve, which on a wide site is soon.
const KEPT_SHARES: [f64; 2] = [0.75, 0.95];
/// On a wide site, only the first beacons hold the frame's turn.
const FRAME_HOLDERS: usize = 12;

/// A small window goes `Forward` and `Backward`. A wide one is `Reducing`, goes `Forward` through its
/// open submap, is corrected at once, and is then `Refining`.
#[derive(Clone)]
enum Job {
    Idle,
    Reducing(Box<GlobalSolve>),
    Forward(Box<Forward>, Option<Box<GlobalSolve>>),
    Backward(Box<Backward>),
    Refining(Box<GlobalSolve>),
}

#[derive(Clone)]
pub(super) struct Solver {
    job: Job,
    pub schedule: Schedule,
    /// The present solve is to review the whole window.
    is_thorough: bool,
    /// It follows one that did not settle, so the submaps are fresh.
    is_repeat: bool,
    /// Solves in a row that did not settle.
    repeats: u32,
    /// The furthest that the last solve moved a keyframe.
    last_move_m: f64,
    /// Of the vehicle's position, after the last solve.
    variance_m2: f64,
    /// The next solve knows something that the filter cannot learn by itself.
    must_replace: bool,
}

/// What a slice of work brought about.
#[derive(Default)]
pub(in crate::estimation::slam) struct Progress {
    /// The filter's values, before a solve replaced them.
    pub replaced: Option<Values>,
    /// From the path that it left back to the one before.
    pub path_undoing: Option<Alignment>,
    pub review: Option<Review>,
}

impl Solver {
    pub(super) fn new(time_s: f64, is_periodic: bool) -> Self {
        Self {
            job: Job::Idle,
            schedule: Schedule::new(time_s, is_periodic),
            is_thorough: true,
            is_repeat: false,
            last_move_m: 0.0,
            variance_m2: 0.0,
            repeats: 0,
            must_replace: false,
        }
    }

    pub(super) fn insist(&mut self, time_s: f64) {
        self.must_replace = true;
        self.schedule.demand(time_s);
    }
}

impl Smoother {
    /// For a change to the window that a solve cannot follow.
    pub(super) fn abandon_solve(&mut self) {
        let Solver { job, schedule, .. } = &mut self.solver;
        if let Job::Reducing(global_solve) = job {
            global_solve.abandon(&mut self.window);
        }
        if !matches!(job, Job::Idle | Job::Backward(_)) {
            *job = Job::Idle;
            schedule.demand(f64::MIN);
        }
    }

    /// Whether the path and the map are of one solve. While they are not, nothing may search them.
    pub(in crate::estimation::slam) fn is_whole(&self) -> bool {
        !matches!(self.solver.job, Job::Backward(_))
    }

    pub(in crate::estimation::slam) fn is_solving(&self) -> bool {
        !matches!(self.solver.job, Job::Idle)
    }

    /// On a wide site some beacon is always about to change, which would keep a solve from ending.
    pub(in crate::estimation::slam) fn may_change_map(&self) -> bool {
        !(self.active_set.is_wide && self.is_solving())
    }

    pub(in crate::estimation::slam) fn has_settled(&self) -> bool {
        self.solver.repeats == 0
            && self.solver.last_move_m < self.settled_m()
            && !self.solver.schedule.is_pressed
    }

    /// Asks for a solve after a change to the map.
    pub(super) fn solve_soon(&mut self) {
        let (now_s, schedule) = (self.navigator.now_s(), &mut self.solver.schedule);
        match self.active_set.is_wide {
            true => schedule.demand_quick(now_s + schedule.quick_period_s),
            false => schedule.hasten(now_s, self.window.span_s()),
        }
    }

    pub(super) fn solve_now(&mut self) {
        let (now_s, schedule) = (self.navigator.now_s(), &mut self.solver.schedule);
        if self.active_set.is_wide { schedule.demand_quick(now_s) } else { schedule.demand(now_s) }
    }

    pub(in crate::estimation::slam) fn set_noise(&mut self, noise: Noise, has_changed: bool) {
        self.navigator.noise = noise;
        if has_changed && self.solver.schedule.is_periodic {
            self.solver.schedule.hasten(self.navigator.now_s(), self.window.span_s());
        }
    }

    pub(in crate::estimation::slam) fn work(&mut self, events: &mut Events) -> Progress {
        let now_s = self.now_s();
        let Some(budget) = self.solver.schedule.take_slice(now_s) else {
            return Progress::default();
        };
        if !self.is_solving() && (self.solver.schedule.is_due(now_s) || self.fullness() > 1.0) {
            self.start_solve();
        }
        // Only at a keyframe has the window seen all that the filter has.
        let is_at_keyframe = self.open_s() == 0.0 && !self.window.has_open_readings();
        let is_current = self.navigator.at().time_s == now_s;
        self.continue_solve(
            Budget::of(budget),
            is_at_keyframe || (is_current && self.open_s() >= SHORTEST_INTERVAL_S),
            events,
        )
    }

    /// For the solves that smooth a whole flight.
    pub(in crate::estimation::slam) fn allow_manoeuvres(&mut self) {
        self.weights.allows_manoeuvres = true;
    }

    /// One stage of a solve, however long it takes.
    pub(in crate::estimation::slam) fn work_at_once(&mut self, events: &mut Events) -> Progress {
        if !matches!(self.solver.job, Job::Backward(_) | Job::Refining(_)) {
            self.solver.insist(self.now_s());
            self.start_solve();
        }
        if matches!(self.solver.job, Job::Reducing(_)) {
            self.continue_solve(Budget::endless(), true, events);
        }
        self.continue_solve(Budget::endless(), true, events)
    }

    /// How full the window is. Past 1 it must shrink.
    pub(in crate::estimation::slam) fn fullness(&self) -> f64 {
        let (keyframes, layout) = (self.window.keyframes().len(), &self.ekf().layout);
        let pivot_bytes = keyframes * layout.moving_len() * layout.len() * size_of::<f64>();
        let shares = [
            (keyframes, MAX_KEYFRAMES),
            (
                self.window.numbers().len(),
                MAX_READINGS[usize::from(self.active_set.is_wide || self.keeps_all())],
            ),
            (pivot_bytes * usize::from(!self.active_set.is_wide), MAX_PIVOT_BYTES),
        ];
        let fullest =
            shares.into_iter().map(|(used, limit)| used as f64 / limit as f64).fold(0.0, f64::max);
        if self.keeps_all() { fullest / SMOOTHING_ROOM } else { fullest }
    }

    pub(super) fn terms(&self, layout: Layout) -> Terms {
        let is_wide = self.active_set.is_wide;
        let holders = usize::from(self.founded_s.is_some())
            * if is_wide { FRAME_HOLDERS } else { usize::MAX };
        let frame_holders = self.beacons.iter().copied().take(holders).collect();
        let weights = Arc::new(Weights {
            frame_holders,
            pull: self.loop_closure.pull,
            ..self.weights.clone()
        });
        Terms { layout, weights, noise: Arc::new(self.noise().clone()), is_wide }
    }

    pub(super) fn global_solve(&self, layout: Layout, new_submaps: Vec<usize>) -> GlobalSolve {
        let stale_m = (2.0 * PASSING_M * self.settled_m()).sqrt();
        GlobalSolve::new(
            self.terms(layout),
            (&self.navigator.priors, &self.nominal),
            stale_m,
            new_submaps,
        )
    }

    pub(super) fn start_solve(&mut self) {
        let is_offset = |it: &&(Key, _)| matches!(it.0, Key::NodeOffset(_));
        let offsets = self.ekf().layout.constants().iter().filter(is_offset).count();
        if !self.active_set.is_wide && offsets.max(self.beacons.len()) > DENSE_NODES {
            self.active_set.is_wide = true;
            self.stop_using_fixes();
            for node in Vec::from_iter(self.navigator.priors.anchors()) {
                self.navigator.priors.release_anchor(node);
                self.navigator.ekf.remove(Key::Node(node));
            }
            self.note_filter();
        }
        let is_wide = self.active_set.is_wide;
        if !is_wide {
            self.solver.schedule.demand(self.navigator.now_s());
        }
        self.solver.is_thorough =
            self.solver.schedule.start(self.navigator.now_s(), self.window.span_s());
        let kept_share = (KEPT_SHARES[usize::from(is_wide)] / self.fullness()).min(1.0);
        let keyframes_to_drop =
            ((1.0 - kept_share) * self.window.keyframes().len() as f64) as usize;
        self.solver.job = if is_wide {
            self.window.retire_submaps(keyframes_to_drop);
            let new_submaps = self.window.close_submaps();
            if self.solver.is_thorough && !std::mem::take(&mut self.solver.is_repeat) {
                self.window.spoil_submaps(None);
            }
            let nodes = self.choose_nodes(self.solver.schedule.quick_period_s);
            Job::Reducing(Box::new(
                self.global_solve(self.layout_with(nodes.into_iter()), new_submaps.collect()),
            ))
        } else {
            let mut layout = self.layout_with(self.beacons.iter().copied());
            for key in self.checked_anchors().map(Key::Node) {
                if !layout.has(key) && self.navigator.priors.of(key).is_some() {
                    layout.push(key);
                }
            }
            let terms = self.terms(layout);
            Job::Forward(
                Box::new(Forward::new(&self.window, terms, &self.window.past, keyframes_to_drop)),
                None,
            )
        };
    }

    fn continue_solve(
        &mut self,
        mut budget: Budget,
        may_end: bool,
        events: &mut Events,
    ) -> Progress {
        let mut progress = Progress::default();
        self.solver.job = match std::mem::replace(&mut self.solver.job, Job::Idle) {
            Job::Idle => Job::Idle,
            Job::Reducing(mut global_solve) => {
                match global_solve.reduce(&mut self.window, &mut budget) {
                    Reduced::NotYet => Job::Reducing(global_solve),
                    Reduced::To(forward) => Job::Forward(forward, Some(global_solve)),
                    Reduced::Undetermined => self.fail(events),
                }
            }
            Job::Forward(mut forward, global_solve) => {
                match forward.work(&self.window, &mut budget) && may_end {
                    true => self.end_forward(*forward, global_solve, &mut progress, events),
                    false => Job::Forward(forward, global_solve),
                }
            }
            Job::Backward(mut backward) => match backward.work(&mut self.window, &mut budget) {
                true => {
                    let (moved_m, undoing, review) = backward.conclude(&mut self.window);
                    (self.solver.last_move_m, progress.path_undoing) = (moved_m, Some(undoing));
                    progress.review = review;
                    Job::Idle
                }
                false => Job::Backward(backward),
            },
            Job::Refining(mut global_solve) => {
                match global_solve.refine(&mut self.window, &mut budget, |node, it| {
                    self.active_set.note(node, it)
                }) {
                    true => {
                        progress.review = global_solve.into_review();
                        Job::Idle
                    }
                    false => Job::Refining(global_solve),
                }
            }
        };
        self.work_done += budget.spent;
        if self.active_set.is_wide {
            self.solver.schedule.overdraw(budget.overdraft());
        }
        progress
    }

    fn end_forward(
        &mut self,
        mut forward: Forward,
        mut global_solve: Option<Box<GlobalSolve>>,
        progress: &mut Progress,
        events: &mut Events,
    ) -> Job {
        if self.open_s() > 0.0 || self.window.has_open_readings() {
            self.add_keyframe(Inflation::default());
            forward.work(&self.window, &mut Budget::endless());
        }
        let Some(solution) = forward.conclude(&self.window, &self.navigator.priors, &self.nominal)
        else {
            return self.fail(events);
        };
        count(events, Event::Relinearised);
        self.work_done += solution.layout.len().pow(3) / 6;
        // The next quick solve is never far off.
        let is_young =
            self.window.numbers().start == 0 && self.window.keyframes().len() < YOUNG_KEYFRAMES;
        let (settled_m, most_repeats) = match is_young {
            true => (SETTLED_SHARE * self.settled_m(), 3 * MAX_REPEATS),
            false => (self.settled_m(), MAX_REPEATS),
        };
        let has_settled = !self.solver.is_thorough
            || self.bend_m(&solution) < settled_m
            || self.solver.repeats >= most_repeats;
        self.solver.repeats = if has_settled { 0 } else { self.solver.repeats + 1 };
        if !has_settled {
            self.solver.is_repeat = self.active_set.is_wide;
            self.solver.schedule.demand(self.navigator.now_s());
        }
        let reviews = has_settled && self.solver.is_thorough;
        let Marginal { step, covariance } = &solution.marginal;
        let given = (&step[..], |row, column| covariance[row * step.len() + column]);
        let backward =
            Backward::new(forward, given, &mut self.window, reviews.then(Review::default));
        self.window.values = solution.values.clone();
        let job = match global_solve.take() {
            None => Job::Backward(Box::new(backward)),
            Some(mut global_solve) => {
                self.solver.last_move_m = global_solve.correct(backward, &mut self.window);
                self.solver
                    .schedule
                    .pace(global_solve.elimination_work, self.navigator.drive() == Drive::Odometry);
                Job::Refining(global_solve)
            }
        };
        // A coasting vehicle soon forgets its past, so without beacons the solve only learns the noise.
        // An IMU ties the heights together even before it has a heading.
        let is_of_use = !self.beacons.is_empty()
            || self.navigator.drive().has_attitude()
            || self.navigator.drive().uses_imu()
            || self.active_set.is_wide
            || self.navigator.priors.survey_fault.is_some();
        let replaces = is_of_use || std::mem::take(&mut self.solver.must_replace);
        if reviews {
            self.check_survey(&solution);
        }
        if replaces {
            progress.replaced = Some(self.ekf().values.clone());
            self.adopt(solution);
        }
        job
    }

    fn adopt(&mut self, Solution { layout, linearised, marginal, .. }: Solution) {
        let turns_freely =
            self.active_set.is_wide || (self.is_frame_free && self.founded_s.is_none());
        if turns_freely && self.navigator.drive().has_attitude() {
            self.navigator.ekf.free_frame();
        }
        let (ekf, is_wide) = (&mut self.navigator.ekf, self.active_set.is_wide);
        // What joined the filter during the sweep starts again from its prior.
        let keys = ekf.layout.constants().iter().map(|it| it.0);
        let joined: Vec<Key> = keys.filter(|key| !(is_wide && key.node().is_some())).collect();
        ekf.adopt(layout, linearised, self.window.values.clone(), &marginal.covariance);
        self.navigator.ensure(joined);
        let Navigator { ekf, priors, .. } = &mut self.navigator;
        priors
            .anchors()
            .filter(|it| !priors.is_loose_anchor(*it))
            .for_each(|it| ekf.remove(Key::Node(it)));
        if is_wide {
            self.note_filter();
            self.solver.schedule.plan_quick(self.navigator.now_s());
            self.loop_closure.pull = None;
            let variance_m2 = self.ekf().covariance(Key::Position).trace();
            let before_m2 = std::mem::replace(&mut self.solver.variance_m2, variance_m2);
            if before_m2 > LOOSE_M2 && variance_m2 < CLOSED_SHARE * before_m2 {
                self.solver.schedule.demand(self.navigator.now_s() + CLOSING_S);
            }
        }
    }

    /// A small window that cannot be solved gives way to the filter's own estimate. A wide one tries again.
    fn fail(&mut self, events: &mut Events) -> Job {
        count(events, Event::RelinearisationFailed);
        if self.active_set.is_wide {
            self.dismiss_guests();
            self.solver.schedule.plan_quick(self.navigator.now_s());
            return Job::Idle;
        }
        let mut ekf = self.navigator.ekf.clone();
        let keys: Vec<Key> = ekf.layout.constants().iter().map(|it| it.0).collect();
        keys.into_iter()
            .filter(|key| matches!(key, Key::Multipath(_)))
            .for_each(|key| ekf.remove(key));
        let past = Summary::of(&ekf.layout, &ekf.values, &ekf.gaussian);
        self.window.fold(self.window.keyframes().len() - 1, past);
        ekf.layout
            .constants()
            .iter()
            .for_each(|(key, _)| self.window.values.set(*key, ekf.values.get(*key)));
        Job::Idle
    }

    fn settled_m(&self) -> f64 {
        SETTLED_SHARE * self.noise().ranges[0].total_m2().sqrt()
    }

    /// By how much a solve's step bends a range, which its linearisation left out.
    fn bend_m(&self, solution: &Solution) -> f64 {
        let moved = |key| solution.values.get(key) - solution.linearised.get(key);
        let bend_m = |(key, _): &(Key, _)| {
            let Key::Node(node) = key else { return None };
            let distance_m =
                self.weights.placement(*node).filter(|it| !it.is_anchor)?.distance_m.max(1.0);
            Some((moved(*key) - moved(Key::Position)).norm_squared() / (2.0 * distance_m))
        };
        solution.layout.constants().iter().filter_map(bend_m).fold(0.0, f64::max)
    }
}

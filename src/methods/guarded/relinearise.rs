//! Keeps the history, solves it now and then, and hands the result to the filter.
//!
//! A solve gets a bounded slice of work with each measurement. That bounds every update's time, and keeps
//! the result independent of the machine.

use super::Guarded;
use crate::filter::vehicle::{MOVING_STATES, Motion};
use crate::smoother::{Effort, Landmark, Problem, Restart, Solve};

const ODOMETRY_KNOT_S: f64 = 1.0;
const COASTING_KNOT_S: f64 = 0.5;
const FIRST_KNOT_S: f64 = 0.1;
/// Solves are this share of the history's span apart, so their cost is in proportion to the flight's length.
const PERIOD_SHARE: f64 = 0.25;
/// After a promotion.
const HASTY_PERIOD_SHARE: f64 = 0.05;
const MIN_PERIOD_S: f64 = 1.0;
/// Multiplications for each second of stamp time: about a tenth of a core.
const WORK_PER_S: f64 = 2e8;
/// For one measurement. Fast inputs get many small slices, which keeps their latency low.
const SLICE_WORK: std::ops::RangeInclusive<f64> = 1e5..=1e6;
const EFFORT: Effort = Effort { max_iterations: 5, converged_cost: 1.0 };
// Past any of these, the older part of the history is folded into a prior.
const MAX_KNOTS: usize = 2000;
const MAX_SIGHTINGS: usize = 60_000;
const MAX_SWEEP_BYTES: usize = 16 << 20;

pub(super) struct Schedule {
    solve: Option<Solve>,
    next_solve_s: f64,
    last_slice_s: f64,
}

impl Schedule {
    pub(super) fn new(time_s: f64) -> Self {
        Self { solve: None, next_solve_s: time_s + MIN_PERIOD_S, last_slice_s: time_s }
    }

    pub(super) fn is_solving(&self) -> bool {
        self.solve.is_some()
    }

    /// For any change to the history or to the filter's states that a solve cannot follow.
    pub(super) fn abandon_solve(&mut self) {
        self.solve = None;
    }

    /// The work that the time since the last slice has earned, if that is worth a slice.
    fn take_slice(&mut self, time_s: f64) -> usize {
        let earned = WORK_PER_S * (time_s - self.last_slice_s);
        if earned < *SLICE_WORK.start() {
            return 0;
        }
        self.last_slice_s = time_s;
        earned.min(*SLICE_WORK.end()) as usize
    }

    pub(super) fn hasten(&mut self, time_s: f64, span_s: f64) {
        self.next_solve_s =
            self.next_solve_s.min(time_s + MIN_PERIOD_S.max(HASTY_PERIOD_SHARE * span_s));
    }
}

impl Guarded {
    /// Ends the odometry's last interval where the odometry did.
    pub(super) fn end_expired_odometry(&mut self, time_s: f64) {
        if self.vehicle.odometry_expires_before(time_s) {
            self.history.add_knot(&self.vehicle, &self.state, Restart::default());
            self.history.set_open_motion(Motion::Coasting(self.config.motion.coasting));
        }
    }

    pub(super) fn keep_history(&mut self) {
        let (open_s, motion) = self.history.open_since();
        let spacing_s = if motion == Motion::Odometry { ODOMETRY_KNOT_S } else { COASTING_KNOT_S };
        // The start may define the map frame, which is then only as good as the path right after it.
        let spacing_s = spacing_s.min(FIRST_KNOT_S + self.history.span_s() / 2.0);
        let is_knot =
            motion != self.vehicle.motion() || self.vehicle.state_time_s() - open_s >= spacing_s;
        if is_knot {
            self.history.add_knot(&self.vehicle, &self.state, Restart::default());
            self.start_solve_if_due();
        }
        let work = self.schedule.take_slice(self.vehicle.now_s());
        // Only at a knot has the solve seen all that the filter has.
        let is_ready =
            self.schedule.solve.as_mut().is_some_and(|solve| solve.work(&self.history, work));
        if let Some(solve) = self.schedule.solve.take_if(|_| is_ready && is_knot) {
            self.hand_over(solve);
        }
        self.extend_trail();
    }

    /// How full the history is: past 1 it should shrink, and past 2 it must.
    fn fullness(&self) -> f64 {
        if self.trail.is_some() {
            return 0.0;
        }
        let knots = self.history.knot_count();
        let sweep_bytes = knots * MOVING_STATES * self.state.len() * size_of::<f64>();
        let shares = [
            (knots, MAX_KNOTS),
            (self.history.sighting_count(), MAX_SIGHTINGS),
            (sweep_bytes, MAX_SWEEP_BYTES),
        ];
        shares.into_iter().map(|(used, limit)| used as f64 / limit as f64).fold(0.0, f64::max)
    }

    fn start_solve_if_due(&mut self) {
        let fullness = self.fullness();
        let has_beacons = self.tracks.values().any(|track| !track.is_anchor());
        if fullness > 2.0 || (fullness > 1.0 && !has_beacons) {
            self.schedule.abandon_solve();
            return self.history.collapse(&self.vehicle, &self.state);
        }
        let has_landmarks = self.tracks.values().any(|track| track.landmark.is_some());
        let is_due =
            self.vehicle.now_s() >= self.schedule.next_solve_s && has_landmarks && has_beacons;
        if self.config.guards.relinearise && !self.schedule.is_solving() && is_due {
            // Dropping keeps room for what arrives until the next solve.
            let kept_share = (0.75 / fullness).min(1.0);
            let knots_to_drop = ((1.0 - kept_share) * self.history.knot_count() as f64) as usize;
            self.schedule.solve = Some(self.new_solve(EFFORT, knots_to_drop));
        }
    }

    pub(super) fn new_solve(&self, effort: Effort, knots_to_drop: usize) -> Solve {
        let nodes = self.tracks.last_key_value().map_or(0, |(node, _)| node + 1);
        let known = self.known_distances.iter().map(|known| {
            (known.ends.each_ref().map(|end| end.index), known.distance_m, known.variance_m2)
        });
        let problem = Problem {
            motion: self.config.motion,
            altimeter: self.config.altimeter,
            landmarks: (0..nodes)
                .map(|node| {
                    self.tracks.get(&node).and_then(|track| {
                        Some(Landmark { multipath: track.multipath(), ..track.landmark? })
                    })
                })
                .collect(),
            known_distances: known
                .filter(|(nodes, ..)| self.trusted_ends(*nodes).iter().all(Option::is_some))
                .collect(),
        };
        Solve::new(problem, &self.history, &self.state, effort, knots_to_drop)
    }

    pub(super) fn hand_over(&mut self, solve: Solve) {
        self.schedule.next_solve_s =
            self.vehicle.now_s() + MIN_PERIOD_S.max(PERIOD_SHARE * self.history.span_s());
        let Some(solution) = solve.finish(&mut self.history) else {
            return self.count("relinearisation_failed");
        };
        self.look_for_miscalibration(&solution);
        self.state.adopt(solution);
        for search in self.tracks.values_mut().filter_map(|track| track.search.as_mut()) {
            search.follow(&self.history);
        }
        self.count("relinearised");
    }
}

//! Spawns the hypotheses that an input lies, is wired wrongly, or has recovered.
//!
//! Each runs the flight again from before the trouble, so one that takes the lead has never been spoiled.

use std::collections::VecDeque;

use nalgebra::Vector3;

use super::Bank;
use super::assumptions::{
    Assumptions, FAULT_COST, MOTION_SENSORS, ProvingMove, WIRING_COST, Wiring, exclusion_cost,
};
use super::hypothesis::{Hypothesis, Standing};
use crate::estimation::models::{Drive, Origin, Sensor};
use crate::types::estimator::{Setup, Start};
use crate::types::integrity::Suspect;
use crate::types::notice::{Event, count};

/// A lie may have done harm for this long before it showed.
const UNSEEN_S: f64 = 5.0;
const SNAPSHOT_PERIOD_S: f64 = 10.0;
const MAX_SNAPSHOTS: usize = 3;
/// A search is repeated after the first of these, and then after twice as long each time, up to the second.
const RETRY_S: [f64; 2] = [4.0, 60.0];
/// A mended survey gives no usable pose, so it need explain only this much of the past.
const SURVEY_RERUN_S: f64 = 10.0;
const FIRST_READINGS_S: f64 = 1.0;
/// A fault that is there from the start has shown by then.
const YOUNG_S: f64 = 60.0;
/// Wrong wiring can hide in the learned noise, so it is tried unasked once the vehicle has come this far from its first place.
const PROVING_MOVES_M: [(ProvingMove, f64); 3] =
    [(ProvingMove::Short, 2.0), (ProvingMove::Long, 4.0), (ProvingMove::Climb, 1.5)];
/// Surveys count from the floor, so anchors are seldom this far below zero in the mean.
const SUNK_M: f64 = 0.5;
/// Swaps are tried among this many anchors, those that fit worst.
const MAX_SWAPPED: usize = 5;

/// Waits longer after each try, and less again after a long rest.
#[derive(Clone, Copy)]
struct Backoff {
    tried_s: f64,
    wait_s: f64,
}

impl Backoff {
    const READY: Self = Self { tried_s: f64::MIN, wait_s: 0.0 };

    fn try_now(&mut self, now_s: f64) -> bool {
        let rested_s = now_s - self.tried_s;
        let is_due = rested_s >= self.wait_s;
        if is_due {
            let wait_s = if rested_s > 2.0 * self.wait_s { 0.0 } else { 2.0 * self.wait_s };
            *self = Self { tried_s: now_s, wait_s: wait_s.clamp(RETRY_S[0], RETRY_S[1]) };
        }
        is_due
    }
}

pub(super) struct FaultSearch {
    /// Of the leader's past, with their times. Oldest first.
    snapshots: VecDeque<(f64, Hypothesis)>,
    snapshot_s: f64,
    exclusions: Backoff,
    wirings: Backoff,
    readmissions: Backoff,
    /// The first place, and which of `PROVING_MOVES_M` have been made from it.
    first_m: Option<Vector3<f64>>,
    pub moves: Vec<ProvingMove>,
    /// The furthest from zero that the pose's height has been.
    extreme_height_m: f64,
    /// Each time that the readings have ruled a wiring out. After twice, it is not tried again.
    pub refuted: Vec<Wiring>,
    /// When the leader last fitted the readings.
    pub fitted_s: f64,
    /// The anchors lie below zero on the whole, as they do if their heights are negated.
    are_anchors_sunk: bool,
}

impl FaultSearch {
    pub(super) fn new(setup: &Setup) -> Self {
        let (ready, time_s) = (Backoff::READY, setup.start.time_s);
        let heights_m = Vec::from_iter(setup.nodes.iter().filter_map(|it| Some(it.anchor_m?.z)));
        Self {
            snapshots: VecDeque::new(),
            snapshot_s: time_s,
            exclusions: ready,
            wirings: ready,
            readmissions: ready,
            refuted: Vec::new(),
            first_m: None,
            moves: Vec::new(),
            extreme_height_m: 0.0,
            fitted_s: time_s,
            are_anchors_sunk: heights_m.len() > 2
                && heights_m.iter().sum::<f64>() < -SUNK_M * heights_m.len() as f64,
        }
    }

    /// For a new leader, which parted from the old one at this entry.
    pub(super) fn follow_leader(&mut self, parted_at: usize, has_new_assumptions: bool) {
        self.snapshots.retain(|it| it.1.next() <= parted_at);
        if has_new_assumptions {
            [self.exclusions, self.wirings, self.readmissions] = [Backoff::READY; 3];
        }
    }
}

impl Bank {
    pub(super) fn spawn_faults(&mut self) {
        let now_s = self.now_s;
        self.take_snapshot();
        if self.faults.are_anchors_sunk && self.slam().is_settled() {
            self.faults.extreme_height_m =
                self.faults.extreme_height_m.max(self.slam().place().0.z.abs());
        }
        if !self.leader().misfit.is_contradicted() {
            self.faults.fitted_s = now_s;
        }
        // Round a line of nodes every hypothesis has countless poses, and none can be judged.
        if let Some(onset_s) =
            self.leader().misfit.since_s().filter(|_| self.circle_m(Default::default()).is_none())
        {
            // An earlier try has tested the start of a misfit that lasts.
            let is_old = onset_s < self.faults.exclusions.tried_s;
            let is_urgent =
                self.slam().doubt().is_some() || self.leader().carried_off_m().is_some();
            let longest_wait_s = RETRY_S[0] * if is_urgent { 1.0 } else { 4.0 };
            self.faults.exclusions.wait_s = self.faults.exclusions.wait_s.min(longest_wait_s);
            if !self.leader().assumptions.mends_survey() && self.faults.exclusions.try_now(now_s) {
                count(&mut self.events, Event::InputsTried);
                self.spawn_exclusions(if is_old { now_s - UNSEEN_S } else { onset_s });
            }
            if self.faults.wirings.try_now(now_s) {
                self.spawn_wirings(true);
                self.spawn_uncalibrated();
            }
        } else if let Some(made) = self.take_proving_move().filter(|it| *it != ProvingMove::Long) {
            // With two spare anchors, a swap cannot hide.
            let anchors = self
                .setup
                .nodes
                .iter()
                .filter(|it| it.anchor_m.is_some() && self.journal.has_heard(it.index));
            self.spawn_wirings(
                made == ProvingMove::Short && anchors.count() < self.links_needed() + 2,
            );
        } else if let Some(wiring) = self.doubted_wirings().find(|it| self.is_untried(*it))
            && self.faults.moves.contains(&ProvingMove::Long)
            && self.faults.wirings.try_now(now_s)
        {
            // With its control, as in `spawn_wirings`.
            [None, Some(wiring)]
                .into_iter()
                .for_each(|it| self.spawn_wiring(it, now_s - SURVEY_RERUN_S));
        }
        let Some(input) = self.leader().assumptions.excluded else { return };
        let recovered = Assumptions { excluded: None, ..self.leader().assumptions };
        if self.journal.is_heard(input)
            && !self.holds(recovered)
            && self.faults.readmissions.try_now(now_s)
        {
            // An input that has lied before is likelier to do so again.
            let relapses = self.past_lies.get(&input).map_or(0.0, |it| *it as f64);
            let (end, cost) = (
                self.journal.numbers().end,
                exclusion_cost(input) * (0.85 + relapses.min(3.0) / 2.0),
            );
            self.spawn(self.leader().clone().excluding(None, end), cost, end);
        }
    }

    /// The wirings that there is a sign of, although the leader fits. They are tried until they are refuted.
    fn doubted_wirings(&self) -> impl Iterator<Item = Wiring> + use<> {
        // No turn lays a left-handed IMU's motion onto the path, so it never shows a heading.
        let lacks_heading = self.slam().drive() == Drive::Aligning(Sensor::Imu);
        let is_open =
            |it: &Wiring| self.leader().assumptions.wiring.is_none() && !self.is_refuted(*it);
        [
            self.is_survey_sunk().then_some(Wiring::AnchorsUpsideDown),
            lacks_heading.then_some(Wiring::ImuLeftHanded),
        ]
        .map(|it| it.filter(is_open))
        .into_iter()
        .flatten()
    }

    fn is_refuted(&self, wiring: Wiring) -> bool {
        // A sensor that seems to count downwards may be right, whatever a short rerun made of that.
        let has_blamed = self.leader().assumptions.excluded.is_some() || !self.past_lies.is_empty();
        let is_kept = match wiring {
            Wiring::AnchorsUpsideDown => has_blamed && self.is_survey_sunk(),
            // A rerun can fail by one burst, and an anchor that does not fit is a sign of a swap.
            Wiring::AnchorsSwapped(_) => self.slam().has_displaced_node(),
            _ => false,
        };
        !is_kept && self.faults.refuted.iter().filter(|it| **it == wiring).count() >= 2
    }

    fn is_untried(&self, wiring: Wiring) -> bool {
        self.hypotheses.iter().all(|it| it.assumptions.wiring != Some(wiring))
            && !self.is_refuted(wiring)
    }

    fn spawn_wiring(&mut self, wiring: Option<Wiring>, since_s: f64) {
        if let Some(hypothesis) = self.rerun(Assumptions { wiring, excluded: None }, since_s) {
            // A wiring that there is a sign of is no rarer than any other fault.
            let unforeseen = wiring.filter(|it| self.doubted_wirings().all(|other| other != *it));
            self.spawn(hypothesis, unforeseen.map_or(FAULT_COST, Wiring::cost), 0);
        }
    }

    /// Whether the anchors lie below zero, and a sensor could show that their heights are negated.
    fn is_survey_sunk(&self) -> bool {
        self.faults.are_anchors_sunk && self.feels_up()
    }

    fn feels_up(&self) -> bool {
        MOTION_SENSORS.iter().any(|it| self.journal.is_heard(*it))
            && !self.setup.config.site.is_grounded()
    }

    /// While the anchors' heights may be negated, this is the height's error, whenever the pose may have
    /// turned from following the ranges to following the sensors.
    pub(super) fn negation_error_m(&self, height_m: f64) -> Option<f64> {
        self.doubted_wirings()
            .any(|it| it == Wiring::AnchorsUpsideDown)
            .then(|| 2.0 * height_m.abs().max(self.faults.extreme_height_m))
    }

    /// One that the vehicle has just made.
    fn take_proving_move(&mut self) -> Option<ProvingMove> {
        let is_done = self.faults.moves.len() == PROVING_MOVES_M.len();
        if is_done || !self.slam().is_settled() || self.is_frame_free() {
            return None;
        }
        let place_m = self.slam().place().0;
        let moved_m = place_m - *self.faults.first_m.get_or_insert(place_m);
        let (made, _) = PROVING_MOVES_M.into_iter().find(|(kind, least_m)| {
            let length_m =
                if *kind == ProvingMove::Climb { moved_m.z.abs() } else { moved_m.norm() };
            length_m > *least_m && !self.faults.moves.contains(kind)
        })?;
        self.faults.moves.push(made);
        Some(made)
    }

    fn holds(&self, assumptions: Assumptions) -> bool {
        self.hypotheses.iter().any(|it| it.assumptions == assumptions)
    }

    fn spawn(&mut self, mut hypothesis: Hypothesis, prior_cost: f64, compared_from: usize) {
        let own = self.leader().standing;
        hypothesis.standing = Standing {
            prior_cost: own.prior_cost + prior_cost,
            evidence_cost: own.evidence_cost,
            compared_from,
            parted_at: if compared_from == 0 { 0 } else { hypothesis.next() },
            is_challenger: true,
            spawned_s: self.now_s,
            plausible_s: self.now_s,
        };
        self.hypotheses.push(hypothesis);
    }

    fn take_snapshot(&mut self) {
        if self.now_s - self.faults.snapshot_s >= SNAPSHOT_PERIOD_S && !self.slam().is_solving() {
            let mut snapshot = self.leader().clone();
            snapshot.slam.lighten();
            let FaultSearch { snapshots, snapshot_s, .. } = &mut self.faults;
            snapshots.drain(..snapshots.len().saturating_sub(MAX_SNAPSHOTS - 1));
            snapshots.push_back((self.now_s, snapshot));
            *snapshot_s = self.now_s;
        }
    }

    /// A run from this time, or from the oldest entry that the journal holds.
    fn rerun(&self, assumptions: Assumptions, since_s: f64) -> Option<Hypothesis> {
        let first = self.journal.number_at(since_s);
        let time_s = self.journal.entry(first).reading.time_s();
        let start = match first {
            0 if since_s == f64::MIN || assumptions.wiring.is_some() => self.setup.start,
            _ if self.is_frame_free() => Start { time_s, ..self.setup.start },
            _ => Start::unknown(time_s),
        };
        let smooths = self.leader().offline.is_some();
        Hypothesis::fresh(&self.setup, assumptions, (start, first), smooths).ok()
    }

    /// The leader as it was before this time, or as early as can be had.
    fn leader_before(&self, time_s: f64) -> Option<Hypothesis> {
        let oldest = self.journal.numbers().start;
        let kept = || self.faults.snapshots.iter().filter(|it| it.1.next() >= oldest);
        match kept().rfind(|it| it.0 <= time_s) {
            None if oldest == 0 => {
                self.rerun(Assumptions { excluded: None, ..self.leader().assumptions }, f64::MIN)
            }
            found => Some(found.or(kept().next()).map_or(self.leader(), |it| &it.1).clone()),
        }
    }

    fn spawn_exclusions(&mut self, onset_s: f64) {
        let assumptions = self.leader().assumptions;
        let is_new = |input: &Suspect| {
            self.journal.is_heard(*input)
                && !self.holds(Assumptions { excluded: Some(*input), ..assumptions })
        };
        let receiver = self.slam().uses_fixes().then_some(Suspect::Gnss);
        let inputs: Vec<Suspect> =
            MOTION_SENSORS.into_iter().chain(receiver).filter(is_new).collect();
        let past = (!inputs.is_empty()).then(|| self.leader_before(onset_s - UNSEEN_S)).flatten();
        for (input, past) in inputs.into_iter().zip(past.iter().cycle()) {
            // An IMU that has told left from right was working then.
            let proven_s = self
                .slam()
                .founded_s()
                .filter(|_| input == Suspect::Imu && self.slam().has_handed_motion());
            let since_s = proven_s.map_or(f64::MIN, f64::next_up).max(onset_s - UNSEEN_S);
            let from = self.journal.number_at(since_s).max(past.next());
            let hypothesis = past.clone().excluding(Some(input), from);
            self.spawn(hypothesis, exclusion_cost(input), self.journal.number_at(onset_s).max(1));
        }
    }

    fn spawn_wirings(&mut self, tries_swaps: bool) {
        let (start_s, leader) = (self.setup.start.time_s, self.leader().assumptions);
        // The very first readings may be what spoiled the leader, and they are no ground to judge a survey.
        let recent_s = (self.now_s - SURVEY_RERUN_S)
            .max(start_s.midpoint(self.now_s).min(start_s + FIRST_READINGS_S));
        let is_new = |wiring: &Wiring| {
            (tries_swaps || wiring.is_vertical())
                && self.now_s - start_s >= RETRY_S[0]
                && self.is_untried(*wiring)
        };
        let wirings: Vec<Wiring> = self.possible_wirings().into_iter().filter(is_new).collect();
        // The wiring as given runs afresh too: for a better start, and as the control of the others.
        let restarts = !self.is_frame_free() || leader.wiring.is_some();
        for wiring in restarts.then_some(None).into_iter().chain(wirings.into_iter().map(Some)) {
            let is_whole = wiring == Some(Wiring::OdometryUpsideDown) || self.is_frame_free();
            self.spawn_wiring(wiring, if is_whole { f64::MIN } else { recent_s });
        }
        // An input that lies would spoil that better start too.
        let lacks_input =
            leader.excluded.is_some() && !self.is_frame_free() && !self.slam().has_confirmed_site();
        if let Some(restart) = lacks_input.then(|| self.rerun(leader, recent_s)).flatten() {
            self.spawn(restart, FAULT_COST, 0);
        }
    }

    /// Offsets of metres make most links seem blocked, and a run that leaves them out cannot learn better.
    /// So a young flight is run again from its start, expecting them.
    fn spawn_uncalibrated(&mut self) {
        let is_young =
            self.now_s - self.setup.start.time_s < YOUNG_S && self.journal.numbers().start == 0;
        let is_open = is_young
            && !self.is_frame_free()
            && self.hypotheses.iter().all(|it| !it.slam.has_uncalibrated_nodes());
        let rerun = is_open.then(|| self.rerun(Assumptions::default(), f64::MIN)).flatten();
        if let Some(hypothesis) = rerun.and_then(Hypothesis::expecting_offsets) {
            self.spawn(hypothesis, WIRING_COST, 0);
        }
    }

    /// Those that the inputs could tell from the leader's.
    fn possible_wirings(&self) -> Vec<Wiring> {
        let (setup, leader) = (&self.setup, self.leader());
        let [has_altimeter, has_odometry, _] = MOTION_SENSORS.map(|it| self.journal.is_heard(it));
        let given = setup.borrow(setup.start);
        let mut anchors: Vec<usize> =
            setup.nodes.iter().filter_map(|it| it.anchor_m.and(Some(it.index))).collect();
        let knows_up = has_altimeter || (!given.is_frame_free() && !given.spread().is_flat());
        let mut all =
            Vec::from_iter((has_odometry && knows_up).then_some(Wiring::OdometryUpsideDown));
        all.extend((anchors.len() > 2 && self.feels_up()).then_some(Wiring::AnchorsUpsideDown));

        // Swapped anchors verify no beacon without bending the noise.
        let is_proven = leader.slam.has_confirmed_site()
            && leader.assumptions.wiring.is_none()
            && !leader.slam.is_site_bent(self.journal.site_scale());
        if anchors.len() > 2 && !is_proven {
            let is_biased = |node| {
                leader.slam.channels().any(|it| it.0 == Origin::Link(node) && it.1.is_biased())
            };
            let badness =
                |node: usize| leader.slam.range_noise_m2(node, 0.0) + f64::from(is_biased(node));
            anchors.retain(|it| self.journal.has_heard(*it));
            anchors.sort_by(|a, b| badness(*b).total_cmp(&badness(*a)));
            anchors.truncate(MAX_SWAPPED);
            anchors.sort_unstable();
            for (count, second) in anchors.iter().enumerate() {
                all.extend(
                    anchors[..count].iter().map(|first| Wiring::AnchorsSwapped([*first, *second])),
                );
            }
        }
        all
    }
}

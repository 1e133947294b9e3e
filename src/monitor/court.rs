//! When the flight is run again without each input, which run leads, and when an input comes back.

use std::collections::{BTreeMap, VecDeque};

use super::journal::Journal;
use super::rewiring::Rewiring;
use super::rival::Rival;
use super::run::{Run, State};
use super::theory::{DISPENSABLE, Theory};
use crate::estimator::{Estimator, OwnedSetup, Start};
use crate::integrity::Suspect;
use crate::math::loss::DECISIVE_COST;
use crate::notice::{Event, Events, count};

/// The strain that opens a trial. After an acquittal it takes more, for about this long.
pub(super) const SUSPICIOUS_STRAIN: f64 = DECISIVE_COST;
const LENIENCE_S: f64 = 30.0;
/// A rival takes the lead with this gain, and is given up at twice this loss.
const CONVICTING_GAIN: f64 = 2.0 * DECISIVE_COST;
/// A trial ends after the first of these without strain, or the second where the lead has changed.
const CALM_S: [f64; 2] = [2.0, 15.0];
const LONGEST_TRIAL_S: f64 = 60.0;
/// A rewiring may take the lead only this long into a trial.
const REWIRING_S: f64 = 1.5;
/// A lie may have done harm for this long before it showed.
const UNSEEN_S: f64 = 5.0;
const SNAPSHOT_PERIOD_S: f64 = 10.0;
const MAX_SNAPSHOTS: usize = 3;
/// Entries that rivals may take for each second of stamp time, and at one go.
const ENTRIES_PER_S: f64 = 40_000.0;
const SLICE_ENTRIES: [f64; 2] = [50.0, 1000.0];
/// An input is tried again after the first of these, and after twice as long at each failure.
const RETRY_S: [f64; 2] = [4.0, 60.0];
/// It must do no harm for this long, while it is followed, and be followed within the second.
const PAROLE_S: [f64; 2] = [5.0, 20.0];
/// A new leader whose pose is this far from the last one's has jumped.
const JUMP_M: f64 = 2.0;

enum Hearing {
    /// The leader is under strain. `since` is the first entry that counts.
    Trial { since: usize, began_s: f64, strained_s: f64, peak: f64, has_convicted: bool },
    /// The one rival has the input back.
    Parole { input: Suspect, began_s: f64, unheeded_s: f64 },
}

pub(super) struct Court {
    pub leader: Run,
    pub events: Events,
    /// How often each input has been taken back.
    pub readmissions: BTreeMap<Suspect, u64>,
    /// When a new leader last put the pose somewhere else.
    pub jumped_s: f64,
    rivals: Vec<Rival>,
    hearing: Option<Hearing>,
    /// Of the leader's past, with their times. Oldest first.
    snapshots: VecDeque<(f64, State)>,
    setup: OwnedSetup,
    /// The last acquittal's time, and the strain that it forgave.
    acquittal: (f64, f64),
    retry_due_s: f64,
    retry_wait_s: f64,
    /// It grows with each relapse.
    parole_s: f64,
    last_s: f64,
}

impl Court {
    pub(super) fn new(setup: OwnedSetup, leader: Run) -> Self {
        let time_s = setup.start.time_s;
        Self {
            leader,
            events: Events::new(),
            readmissions: BTreeMap::new(),
            jumped_s: f64::MIN,
            rivals: Vec::new(),
            hearing: None,
            snapshots: VecDeque::new(),
            setup,
            acquittal: (time_s, 0.0),
            retry_due_s: time_s,
            retry_wait_s: RETRY_S[0],
            parole_s: PAROLE_S[0],
            last_s: time_s,
        }
    }

    pub(super) fn setup(&self) -> &OwnedSetup {
        &self.setup
    }

    /// During a trial: the other rewirings that fit as well as the leader's theory.
    pub(super) fn rival_rewirings(&self) -> Option<Vec<Rewiring>> {
        let close = self.rivals.iter().filter(|it| it.gain() > -CONVICTING_GAIN);
        matches!(self.hearing, Some(Hearing::Trial { .. }))
            .then(|| close.filter_map(|it| it.run.theory.rewiring).collect())
    }

    /// Whether a rival has yet to take the journal's oldest entry.
    pub(super) fn needs_oldest(&self, journal: &Journal) -> bool {
        self.rivals.iter().any(|it| it.run.state.next <= journal.numbers().start)
    }

    /// Call it after each entry that the leader has taken. `heard` are the inputs that arrive.
    pub(super) fn sit(&mut self, journal: &Journal, now_s: f64, heard: impl Fn(Suspect) -> bool) {
        let elapsed_s = now_s - std::mem::replace(&mut self.last_s, now_s);
        self.take_snapshot(now_s);
        let strain = self.leader.state.strain.level();
        let is_on_trial = matches!(self.hearing, Some(Hearing::Trial { .. }));
        if !is_on_trial && strain > SUSPICIOUS_STRAIN && strain > self.forgiven(now_s) {
            self.open_trial(journal, now_s, heard);
        } else if self.hearing.is_none() && now_s >= self.retry_due_s {
            self.open_parole(now_s);
        }
        if self.hearing.is_none() {
            return;
        }
        let mut budget =
            (elapsed_s * ENTRIES_PER_S).clamp(SLICE_ENTRIES[0], SLICE_ENTRIES[1]) as usize;
        self.rivals.iter_mut().for_each(|it| it.catch_up(&self.leader, journal, &mut budget));
        self.rivals.retain(|it| !it.has_lost(2.0 * CONVICTING_GAIN, journal));
        if self.rivals.iter().all(|it| it.is_abreast(journal)) {
            self.hearing = match self.hearing.take() {
                Some(trial @ Hearing::Trial { .. }) => self.judge_trial(trial, now_s),
                Some(parole) => self.judge_parole(parole, now_s),
                None => None,
            };
        }
        if self.hearing.is_none() {
            self.rivals.clear();
        }
    }

    fn forgiven(&self, now_s: f64) -> f64 {
        2.0 * self.acquittal.1 * ((self.acquittal.0 - now_s) / LENIENCE_S).exp()
    }

    fn take_snapshot(&mut self, now_s: f64) {
        let last_s = self.snapshots.back().map_or(self.setup.start.time_s, |it| it.0);
        if now_s - last_s >= SNAPSHOT_PERIOD_S && !self.leader.state.slam.is_solving() {
            if self.snapshots.len() == MAX_SNAPSHOTS {
                self.snapshots.pop_front();
            }
            let mut state = self.leader.state.clone();
            state.slam.lighten();
            self.snapshots.push_back((now_s, state));
        }
    }

    /// A run from the oldest entry that the journal holds.
    pub(super) fn afresh(
        &self,
        theory: &Theory,
        journal: &Journal,
        keeps_all: bool,
    ) -> Option<State> {
        let first = journal.numbers().start;
        let start = match first {
            0 => self.setup.start,
            _ if self.setup.borrow(self.setup.start).is_frame_free() => {
                Start { time_s: journal.entry(first).time_s(), ..self.setup.start }
            }
            _ => Start::unknown(journal.entry(first).time_s()),
        };
        State::fresh(&self.setup, theory, (start, first), keeps_all).ok()
    }

    /// The leader as it was before this time, or as early as can be had.
    fn before(&self, time_s: f64, journal: &Journal) -> Option<State> {
        let kept = || self.snapshots.iter().filter(|it| it.1.next >= journal.numbers().start);
        match kept().rfind(|it| it.0 <= time_s) {
            None if journal.numbers().start == 0 => {
                self.afresh(&self.leader.theory, journal, false)
            }
            found => Some(found.or(kept().next()).map_or(&self.leader.state, |it| &it.1).clone()),
        }
    }

    fn open_trial(&mut self, journal: &Journal, now_s: f64, heard: impl Fn(Suspect) -> bool) {
        let onset_s = self.leader.state.strain.since_s();
        let Some(state) = self.before(onset_s - UNSEEN_S, journal) else { return };
        // An input that was left out since is readmitted, so that only one takes the blame.
        let from = journal.number_at(onset_s - UNSEEN_S).max(state.next);
        let base = self.leader.theory.within(journal.numbers().start..from);
        let inputs = DISPENSABLE
            .into_iter()
            .filter(|it| heard(*it) && !self.leader.theory.leaves_out(*it, journal.numbers().end));
        let mut runs: Vec<Run> =
            inputs.map(|it| Run::new(state.clone(), base.clone().without(it, from))).collect();
        for rewiring in Rewiring::worth_trying(&self.setup, &self.leader, &heard) {
            let theory = Theory { rewiring, absences: Vec::new() };
            runs.extend(self.afresh(&theory, journal, false).map(|state| Run::new(state, theory)));
        }
        runs.extend(self.restarted(journal, now_s));
        let since = journal.number_at(onset_s).max(from);
        self.rivals = runs.into_iter().map(|run| Rival::new(run, &self.leader, since)).collect();
        self.hearing = Some(Hearing::Trial {
            since,
            began_s: now_s,
            strained_s: now_s,
            peak: 0.0,
            has_convicted: false,
        });
        count(&mut self.events, Event::InputsTried);
    }

    /// The theory that every input is honest, and that the leader has only had a bad start.
    fn restarted(&self, journal: &Journal, now_s: f64) -> Option<Run> {
        let has_much_to_lose = self.leader.state.slam.has_verified_beacons()
            || self.setup.borrow(self.setup.start).is_frame_free();
        let (theory, start) = (Theory::default(), (Start::unknown(now_s), journal.numbers().end));
        let state =
            (!has_much_to_lose).then(|| State::fresh(&self.setup, &theory, start, false))?;
        Some(Run::new(state.ok()?, theory))
    }

    fn judge_trial(&mut self, mut trial: Hearing, now_s: f64) -> Option<Hearing> {
        let Hearing::Trial { since, began_s, strained_s, peak, has_convicted } = &mut trial else {
            return None;
        };
        // Between two faults, the odds start level.
        let needed = CONVICTING_GAIN / if *has_convicted { 2.0 } else { 1.0 };
        // Wrong wiring lasts, so it must outlast the luck of a fresh start.
        let is_due = |it: &usize| {
            self.rivals[*it].run.theory.rewiring.is_none() || now_s - *began_s > REWIRING_S
        };
        let best = (0..self.rivals.len())
            .filter(is_due)
            .max_by(|a, b| self.rivals[*a].gain().total_cmp(&self.rivals[*b].gain()));
        if let Some(best) = best.filter(|it| self.rivals[*it].gain() > needed) {
            let winner = self.rivals.swap_remove(best).run;
            if winner.first() > *since && winner.theory == Theory::default() {
                count(&mut self.events, Event::VehicleRelocated);
            }
            let runs =
                [self.crown(winner)].into_iter().chain(self.rivals.drain(..).map(|it| it.run));
            self.rivals = runs
                .collect::<Vec<_>>()
                .into_iter()
                .map(|run| Rival::new(run, &self.leader, *since))
                .collect();
            count(&mut self.events, Event::FlightRerun);
            (*strained_s, *peak, *has_convicted) = (now_s, 0.0, true);
            (self.retry_due_s, self.acquittal.1) = (now_s, 0.0);
            return Some(trial);
        }
        let strain = self.leader.state.strain.level();
        *peak = peak.max(strain);
        if strain > SUSPICIOUS_STRAIN / 2.0 {
            *strained_s = now_s;
        }
        let is_calm = now_s - *strained_s > CALM_S[usize::from(*has_convicted)];
        if is_calm || self.rivals.is_empty() || now_s - *began_s > LONGEST_TRIAL_S {
            self.acquittal = (now_s, peak.max(self.forgiven(now_s)));
            return None;
        }
        Some(trial)
    }

    /// Returns the run that led.
    fn crown(&mut self, mut winner: Run) -> Run {
        let [before_m, after_m] =
            [&self.leader, &winner].map(|run| Some(run.state.slam.pose()?.position_m));
        let has_new_frame =
            winner.first() == 0 && self.setup.borrow(self.setup.start).is_frame_free();
        if has_new_frame || before_m.zip(after_m).is_some_and(|(a, b)| (a - b).norm() > JUMP_M) {
            self.jumped_s = self.last_s;
        }
        let (first, is_alike) =
            (winner.first(), winner.theory.rewiring == self.leader.theory.rewiring);
        self.snapshots.retain(|it| is_alike && it.1.next <= first);
        if is_alike {
            winner.inherit(&self.leader);
        }
        std::mem::replace(&mut self.leader, winner)
    }

    fn open_parole(&mut self, now_s: f64) {
        let Some(input) = self.leader.theory.left_out() else { return };
        let (state, mut theory) = (self.leader.state.clone(), self.leader.theory.clone());
        let since = state.next;
        // An input that has never been honest is not likely to become so.
        if theory.leaves_out(input, 0) {
            self.parole_s = self.parole_s.max(PAROLE_S[1]);
        }
        theory.readmit(input, since);
        self.rivals = vec![Rival::new(Run::new(state, theory), &self.leader, since)];
        self.hearing = Some(Hearing::Parole { input, began_s: now_s, unheeded_s: now_s });
    }

    fn judge_parole(&mut self, mut parole: Hearing, now_s: f64) -> Option<Hearing> {
        let Hearing::Parole { input, began_s, unheeded_s } = &mut parole else { return None };
        let rival = self.rivals.first().filter(|it| {
            it.run.state.strain.level() < SUSPICIOUS_STRAIN && it.gain() > -2.0 * CONVICTING_GAIN
        });
        if rival.is_none_or(|it| !it.run.state.slam.heeds(*input) || it.gain() < 0.0) {
            *unheeded_s = now_s;
        }
        if now_s - *unheeded_s > self.parole_s {
            let winner = self.rivals.pop()?.run;
            self.crown(winner);
            count(&mut self.events, Event::InputTakenBack);
            *self.readmissions.entry(*input).or_default() += 1;
            (self.parole_s, self.retry_wait_s) =
                ((3.0 * self.parole_s).min(RETRY_S[1]), RETRY_S[0] / 2.0);
        } else if rival.is_some() && *unheeded_s - *began_s < PAROLE_S[1] {
            return Some(parole);
        }
        self.retry_due_s = now_s + self.retry_wait_s;
        self.retry_wait_s = (2.0 * self.retry_wait_s).min(RETRY_S[1]);
        None
    }
}

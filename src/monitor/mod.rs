//! Finds the input that lies, and bounds the pose's error meanwhile. See `docs/integrity.md`.
//!
//! The default method leads, and its inputs go into a `Journal`. When it comes under `Strain`, the
//! `Court` runs the flight again from before the trouble, once for each `Theory` of what is wrong.
//! The run that explains the readings best takes the lead, which undoes all that the lie had spoiled.

mod bounds;
mod court;
mod journal;
mod reach;
mod rewiring;
mod rival;
mod run;
mod strain;
#[cfg(test)]
mod tests;
mod theory;
mod verdict;

use std::collections::BTreeMap;

use self::court::Court;
use self::journal::{Entry, Journal};
use self::rewiring::Rewiring;
use self::run::{Run, State};
use self::theory::Theory;
use crate::config::ConfigError;
use crate::estimate::{Beacon, Calibration, Pose};
use crate::estimator::{Estimator, OdometryStep, Outcome, Radio, Ranging, Setup};
use crate::integrity::{Integrity, Suspect};
use crate::measurement::{Altitude, Imu};
use crate::memory::Memory;
use crate::notice::{Events, Notice};
use crate::slam::Slam;

/// An input that has not been heard for this long is silent.
const SILENCE_S: f64 = 3.0;
/// The first pose must look sound for this long.
const READY_S: f64 = 2.0;

pub(crate) struct Monitor {
    journal: Journal,
    court: Court,
    /// For smoothing: the whole flight, up to the journal's oldest entry, when its verdicts are final.
    archive: Option<(State, Option<Rewiring>)>,
    now_s: f64,
    /// When each input was last heard.
    heard_s: BTreeMap<Suspect, f64>,
    /// Swaps that the flight has not told from the leader's.
    twins: Vec<Rewiring>,
    /// Since when the pose has looked sound, and whether it ever has for long enough.
    ready_s: f64,
    has_started: bool,
}

pub(crate) fn build(setup: &Setup) -> Result<Box<dyn Estimator>, ConfigError> {
    Ok(Box::new(Monitor::new(setup, false)?))
}

/// The same method, keeping the whole flight for `smooth`.
pub(crate) fn build_for_smoothing(setup: &Setup) -> Result<Box<dyn Estimator>, ConfigError> {
    Ok(Box::new(Monitor::new(setup, true)?))
}

impl Monitor {
    fn new(setup: &Setup, keeps_all: bool) -> Result<Self, ConfigError> {
        let (owned, theory) = (setup.owned(), Theory::default());
        let fresh = |keeps_all| State::fresh(&owned, &theory, (setup.start, 0), keeps_all);
        let (leader, archive) = (fresh(false)?, keeps_all.then(|| fresh(true)).transpose()?);
        Ok(Self {
            journal: Journal::new(setup),
            court: Court::new(owned, Run::new(leader, theory)),
            archive: archive.map(|state| (state, None)),
            now_s: setup.start.time_s,
            heard_s: BTreeMap::new(),
            twins: Vec::new(),
            ready_s: setup.start.time_s,
            has_started: false,
        })
    }

    fn slam(&self) -> &Slam {
        &self.court.leader.state.slam
    }

    fn take(&mut self, entry: Entry, input: Option<Suspect>) -> Outcome {
        self.now_s = self.now_s.max(entry.time_s());
        self.heard_s.extend(input.map(|it| (it, self.now_s)));
        self.journal.push(entry);
        let outcome = self.court.leader.step(&self.journal);
        if self.court.setup().config.guards.integrity {
            let (heard_s, now_s) = (&self.heard_s, self.now_s);
            let is_heard = |input| heard_s.get(&input).is_some_and(|it| now_s - it < SILENCE_S);
            self.court.sit(&self.journal, self.now_s, is_heard);
            if let Some(twins) = self.court.rival_rewirings() {
                self.twins = twins;
            }
        }
        while self.journal.is_overfull() && !self.court.needs_oldest(&self.journal) {
            self.archive_until(self.journal.numbers().start + 1);
            self.journal.drop_oldest();
        }
        if !self.has_started && !self.is_ready() {
            self.ready_s = self.now_s;
        }
        self.has_started |= self.now_s - self.ready_s > READY_S;
        outcome
    }

    fn archive_until(&mut self, end: usize) {
        let Some((state, rewiring)) = &mut self.archive else { return };
        let theory = &self.court.leader.theory;
        if std::mem::replace(rewiring, theory.rewiring) != theory.rewiring
            && let Some(fresh) = self.court.afresh(theory, &self.journal, true)
        {
            *state = fresh;
        }
        while state.next < end {
            _ = state.step(&self.journal, theory);
        }
    }
}

impl Estimator for Monitor {
    fn odometry(&mut self, step: &OdometryStep) {
        _ = self.take(Entry::Odometry(Box::new(*step)), Some(Suspect::Odometry));
    }

    fn leaves_odometry_out(&self) -> bool {
        self.court.leader.theory.leaves_out(Suspect::Odometry, self.journal.numbers().end)
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        self.take(Entry::Altitude(*altitude), Some(Suspect::Altimeter))
    }

    fn uses_imu(&self) -> bool {
        self.slam().uses_imu()
    }

    fn imu(&mut self, reading: &Imu) -> Outcome {
        self.take(Entry::Imu(*reading), Some(Suspect::Imu))
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        let entry = self.journal.keep(ranging);
        self.take(entry, matches!(ranging.ends().0, Radio::Tag(_)).then_some(Suspect::Ranges))
    }

    fn pose(&self) -> Option<Pose> {
        self.slam().pose().map(|pose| self.doubted_pose(pose))
    }

    fn integrity(&self, pose: &Pose) -> Integrity {
        self.integrity_of(pose)
    }

    fn beacons(&self) -> Vec<Beacon> {
        self.doubted_beacons()
    }

    fn calibration(&self) -> Calibration {
        self.slam().calibration()
    }

    fn memory(&self) -> Memory {
        if self.survey_doubt_m2().is_some() { Memory::default() } else { self.slam().memory() }
    }

    fn notices(&self) -> Vec<Notice> {
        self.accusations().into_iter().chain(self.slam().notices()).collect()
    }

    fn events(&self) -> Events {
        let mut events = self.slam().events();
        self.court
            .events
            .iter()
            .for_each(|(event, count)| *events.entry(*event).or_default() += count);
        events
    }

    fn smooth(&mut self) -> Option<()> {
        self.archive_until(self.journal.numbers().end);
        self.court.leader.state = self.archive.take()?.0;
        self.court.leader.state.slam.smooth()
    }

    fn smoothed_poses(&self) -> Box<dyn Iterator<Item = Pose> + '_> {
        Box::new(self.slam().smoothed_poses().map(|pose| self.doubted_pose(pose)))
    }
}

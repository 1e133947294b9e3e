//! One bank of weighted hypotheses, for every doubt that the data leaves. See `docs/integrity.md`.
//!
//! A `Hypothesis` is a run of the default method from one start, on one side of the nodes' plane, or
//! with one input left out or mended. Each is weighed by its prior, and by how well it predicts the
//! readings. The likeliest leads, and `verdict` reads the state and the bounds off them all.

mod assumptions;
mod bounds;
mod consistency;
mod faults;
mod hypothesis;
mod journal;
mod misfit;
#[cfg(test)]
mod tests;
mod verdict;
mod weighing;

use std::collections::BTreeMap;

use nalgebra::Vector3;

use self::assumptions::Assumptions;
use self::faults::FaultSearch;
use self::hypothesis::Hypothesis;
use self::journal::{Journal, Reading};
use self::weighing::RULED_OUT_COST;
use crate::estimation::models::Observation;
use crate::estimation::slam::Slam;
use crate::types::config::ConfigError;
use crate::types::earth::EnuFrame;
use crate::types::estimate::{Beacon, Calibration, Pose};
use crate::types::estimator::{
    Coordinate, Estimator, OdometryStep, Outcome, OwnedSetup, Ranging, Setup,
};
use crate::types::integrity::{Integrity, Suspect};
use crate::types::measurement::{Altitude, Imu};
use crate::types::memory::Memory;
use crate::types::notice::{Events, Notice};

/// Multiplications that hypotheses may spend on catching up: for each second of stamp time, and at one go.
const WORK_PER_S: f64 = 1.5e9;
const SLICE_WORK: [f64; 2] = [1e6, 3e6];

pub(crate) struct Bank {
    setup: OwnedSetup,
    journal: Journal,
    /// The leader first.
    hypotheses: Vec<Hypothesis>,
    faults: FaultSearch,
    events: Events,
    /// How often each input has been blamed for a while.
    past_lies: BTreeMap<Suspect, u64>,
    /// The input that is to blame now.
    named: Option<Suspect>,
    now_s: f64,
    weighed_s: f64,
    /// When the leader's assumptions last changed.
    assumed_s: f64,
    /// When a new leader last put the pose somewhere else, or the map moved.
    jumped_s: f64,
    /// By node: where each beacon was first published since then.
    frame_m: BTreeMap<usize, Vector3<f64>>,
    /// Since when the pose has looked sound, and whether it ever has for long enough.
    ready_s: f64,
    has_started: bool,
}

pub(crate) fn build(setup: &Setup) -> Result<Box<dyn Estimator>, ConfigError> {
    Ok(Box::new(Bank::new(setup, false)?))
}

/// The same method, keeping the whole flight for `smooth`.
pub(crate) fn build_for_smoothing(setup: &Setup) -> Result<Box<dyn Estimator>, ConfigError> {
    Ok(Box::new(Bank::new(setup, true)?))
}

impl Bank {
    fn new(setup: &Setup, smooths: bool) -> Result<Self, ConfigError> {
        let (owned, time_s) = (setup.owned(), setup.start.time_s);
        let leader = Hypothesis::fresh(&owned, Assumptions::default(), (setup.start, 0), smooths)?;
        Ok(Self {
            setup: owned,
            journal: Journal::new(setup),
            hypotheses: vec![leader],
            faults: FaultSearch::new(setup),
            events: Events::new(),
            past_lies: BTreeMap::new(),
            named: None,
            now_s: time_s,
            weighed_s: time_s,
            assumed_s: time_s,
            jumped_s: f64::MIN,
            frame_m: BTreeMap::new(),
            ready_s: time_s,
            has_started: false,
        })
    }

    fn leader(&self) -> &Hypothesis {
        &self.hypotheses[0]
    }

    fn slam(&self) -> &Slam {
        &self.leader().slam
    }

    fn is_frame_free(&self) -> bool {
        self.slam().is_frame_free()
    }

    /// How many links it takes to fix the position. One more can check them.
    fn links_needed(&self) -> usize {
        self.setup.config.site.vehicle_axes().sum() as usize
            + usize::from(self.journal.hears_differences())
    }

    /// The algorithm, for the journal's newest entry.
    fn step(&mut self) -> Outcome {
        let elapsed_s =
            self.journal.now_s() - std::mem::replace(&mut self.now_s, self.journal.now_s());
        let before = self.slam().work_done();
        let outcome = self.hypotheses[0].step(&self.journal);
        let work = (elapsed_s * WORK_PER_S).clamp(SLICE_WORK[0], SLICE_WORK[1]) as usize;
        self.catch_up(work.saturating_sub(self.slam().work_done() - before));
        self.branch(0);
        if self.setup.config.guards.integrity {
            self.spawn_faults();
        }
        self.weigh();
        self.watch_start();
        let oldest_needed = self.hypotheses.iter().map(Hypothesis::next).min();
        self.journal.trim(oldest_needed.unwrap_or(usize::MAX));
        outcome
    }

    /// The alternatives take entries while the work lasts. Those that the bounds must cover keep up, and
    /// then the likeliest of those that are behind goes on.
    fn catch_up(&mut self, mut work: usize) {
        let end = self.journal.numbers().end;
        for index in 1..self.hypotheses.len() {
            let alternative = &self.hypotheses[index];
            if alternative.next() + 1 == end
                && (work > 0 || self.excess_cost(alternative) < RULED_OUT_COST)
            {
                self.step_alternative(index, &mut work);
            }
        }
        while work > 0 {
            let behind = (1..self.hypotheses.len()).filter(|it| self.hypotheses[*it].next() < end);
            let cost = |index: &usize| self.hypotheses[*index].standing.cost();
            let Some(index) = behind.min_by(|a, b| cost(a).total_cmp(&cost(b))) else { return };
            self.step_alternative(index, &mut work);
        }
    }

    fn step_alternative(&mut self, index: usize, work: &mut usize) {
        let (leader, alternatives) = self.hypotheses.split_at_mut(1);
        let alternative = &mut alternatives[index - 1];
        let before = alternative.slam.work_done();
        _ = alternative.step(&self.journal);
        alternative.compare_with(&leader[0], &self.journal);
        // A search can wait for the next range.
        if *work > 0 {
            self.branch(index);
        }
        *work = work.saturating_sub(self.hypotheses[index].slam.work_done() - before);
    }

    fn is_abreast(&self, hypothesis: &Hypothesis) -> bool {
        hypothesis.next() == self.journal.numbers().end
    }
}

impl Estimator for Bank {
    fn odometry(&mut self, step: &OdometryStep) {
        self.journal.push(Reading::Odometry(Box::new(*step)));
        _ = self.step();
    }

    fn leaves_odometry_out(&self) -> bool {
        self.leader().assumptions.excluded == Some(Suspect::Odometry)
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        self.journal.push(Reading::Altitude(*altitude));
        self.step()
    }

    fn uses_differences_and_fixes(&self) -> bool {
        self.slam().uses_differences_and_fixes()
    }

    fn coordinate(&mut self, coordinate: &Coordinate) -> Outcome {
        self.journal.push(Reading::Coordinate(*coordinate));
        self.step()
    }

    fn enu_frame(&self) -> Option<EnuFrame> {
        self.slam().enu_frame()
    }

    fn uses_imu(&self) -> bool {
        self.slam().uses_imu()
    }

    fn imu(&mut self, reading: &Imu) -> Outcome {
        self.journal.push(Reading::Imu(*reading));
        self.step()
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        let noise_m2 = self.slam().noise_m2(Observation::of(ranging), ranging.stated_m2);
        self.journal.push_range(ranging, noise_m2);
        self.step()
    }

    fn pose(&self) -> Option<Pose> {
        self.slam().pose().map(|pose| self.covering_pose(pose))
    }

    fn integrity(&self, pose: &Pose) -> Integrity {
        self.integrity_of(pose)
    }

    fn is_handed(&self) -> Option<bool> {
        Some(self.has_ruled_out_mirror())
    }

    fn beacons(&self) -> Vec<Beacon> {
        self.covering_beacons()
    }

    fn calibration(&self) -> Calibration {
        self.slam().calibration()
    }

    fn memory(&self) -> Memory {
        if self.leader().assumptions.mends_survey() {
            Memory::default()
        } else {
            self.slam().memory()
        }
    }

    fn notices(&self) -> Vec<Notice> {
        self.findings().into_iter().chain(self.slam().notices()).collect()
    }

    fn events(&self) -> Events {
        let mut events = self.slam().events();
        self.events.iter().for_each(|(event, count)| *events.entry(*event).or_default() += count);
        events
    }

    fn smooth(&mut self) -> Option<()> {
        let leader = &mut self.hypotheses[0];
        leader.slam = *leader.offline.take()?;
        leader.slam.smooth()
    }

    fn smoothed_poses(&self) -> Box<dyn Iterator<Item = Pose> + '_> {
        let doubt_m2 = self.doubt_m2();
        Box::new(self.slam().smoothed_poses().map(move |mut pose| {
            pose.position_covariance_m2 += doubt_m2;
            pose
        }))
    }
}

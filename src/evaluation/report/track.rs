//! A path and its integrity, in bounded memory.

use std::collections::BTreeMap;

use nalgebra::{UnitQuaternion, Vector3};

use crate::types::estimate::Pose;
use crate::types::integrity::{IntegrityState, Suspect, sigmas_m};

/// On reaching this, every second fix is dropped. Eight hours keep about four a second.
pub(super) const MAX_FIXES: usize = 1 << 17;
/// Poses further apart than this have a hole between them.
const MAX_STEP_S: f64 = 3.0;

/// Something that holds of a pose, or does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Condition {
    State(IntegrityState),
    Suspected(Suspect),
}

impl Condition {
    fn bit(self) -> u32 {
        match self {
            Self::State(state) => 1 << state as u32,
            Self::Suspected(suspect) => 1 << (8 + suspect as u32),
        }
    }
}

/// How much of a flight a condition held for, counted over every pose.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Spells {
    pub count: u64,
    pub poses: u64,
    pub first_s: f64,
    pub total_s: f64,
}

/// What is kept of a pose. Pairs are horizontal, then vertical.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fix {
    pub time_s: f64,
    pub position_m: Vector3<f64>,
    pub orientation: UnitQuaternion<f64>,
    pub sigmas_m: [f64; 2],
    pub bounds_m: [f64; 2],
    pub state: IntegrityState,
    /// The conditions of this pose and of those dropped after it, so that no brief fault is lost.
    conditions: u32,
}

impl Fix {
    pub(super) fn had(&self, condition: Condition) -> bool {
        self.conditions & condition.bit() != 0
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Track {
    pub fixes: Vec<Fix>,
    pub latest: Option<Fix>,
    pub poses: u64,
    pub spells: BTreeMap<Condition, Spells>,
    /// One pose in two to this power is kept.
    halvings: u32,
}

impl Track {
    pub(super) fn add(&mut self, pose: &Pose) {
        let Pose { time_s, position_m, orientation, integrity, .. } = *pose;
        let (last_s, earlier) = self.latest.map_or((time_s, 0), |it| (it.time_s, it.conditions));
        for (_, spells) in self.spells.iter_mut().filter(|(it, _)| earlier & it.bit() != 0) {
            spells.total_s += time_s - last_s;
        }
        let suspected = integrity.suspect.map(Condition::Suspected);
        let mut conditions = 0;
        for condition in suspected.into_iter().chain([Condition::State(integrity.state)]) {
            let first = Spells { first_s: time_s, ..Spells::default() };
            let spells = self.spells.entry(condition).or_insert(first);
            spells.count += u64::from(earlier & condition.bit() == 0);
            spells.poses += 1;

            conditions |= condition.bit();
        }
        let fix = Fix {
            time_s,
            position_m,
            orientation,
            sigmas_m: sigmas_m(&pose.position_covariance_m2),
            bounds_m: [integrity.horizontal_m, integrity.vertical_m],
            state: integrity.state,
            conditions,
        };
        if self.fixes.len() == MAX_FIXES && self.poses.is_multiple_of(1 << self.halvings) {
            self.halve();
        }
        match self.fixes.last_mut() {
            Some(kept) if !self.poses.is_multiple_of(1 << self.halvings) => {
                kept.conditions |= conditions;
            }
            _ => self.fixes.push(fix),
        }
        self.latest = Some(fix);
        self.poses += 1;
    }

    fn halve(&mut self) {
        for index in 0..MAX_FIXES / 2 {
            let [kept, dropped] = [self.fixes[2 * index], self.fixes[2 * index + 1]];
            self.fixes[index] = Fix { conditions: kept.conditions | dropped.conditions, ..kept };
        }
        self.fixes.truncate(MAX_FIXES / 2);
        self.halvings += 1;
    }

    pub(super) fn share(&self, condition: Condition) -> f64 {
        self.spells.get(&condition).map_or(0.0, |spells| spells.poses as f64 / self.poses as f64)
    }

    pub(super) fn usable(&self) -> impl Iterator<Item = &Fix> + Clone {
        self.fixes.iter().filter(|fix| fix.state.is_usable())
    }

    /// The times from and until which a condition held, one step at a time.
    pub(super) fn spans_s(&self, condition: Condition) -> impl Iterator<Item = [f64; 2]> {
        let next = self.fixes.iter().skip(1).chain(&self.latest);
        let held = self.fixes.iter().zip(next).filter(move |(fix, _)| fix.had(condition));
        held.map(|(fix, next)| [fix.time_s, next.time_s.min(fix.time_s + MAX_STEP_S)])
    }

    /// The pose at a time, unless that falls in a hole.
    pub(super) fn at(&self, time_s: f64) -> Option<Fix> {
        let next = self.fixes.partition_point(|fix| fix.time_s < time_s);
        let after = *self.fixes.get(next)?;
        if after.time_s == time_s {
            return Some(after);
        }
        let before = self.fixes[next.checked_sub(1)?];
        let step_s = after.time_s - before.time_s;
        let share = (time_s - before.time_s) / step_s;
        let position_m = before.position_m.lerp(&after.position_m, share);
        let nearer = if share < 0.5 { before } else { after };
        (step_s <= MAX_STEP_S).then_some(Fix { time_s, position_m, ..nearer })
    }

    /// At most `most` fixes that keep the path's corners and its changes of state.
    pub(super) fn outline(&self, most: usize) -> Vec<&Fix> {
        const FINEST_M: f64 = 0.005;
        const FURTHEST_M: f64 = 1e9;
        const CHANGE_OF_STATE_M: f64 = 10.0;
        let is_drawable = |fix: &&Fix| fix.position_m.iter().all(|it| it.abs() < FURTHEST_M);
        let mut kept: Vec<&Fix> =
            self.fixes.iter().chain(&self.latest).filter(is_drawable).collect();
        let mut tolerance_m = FINEST_M;
        while kept.len() > most {
            let matters = |index: usize| {
                let [before, fix, after] = [kept[index - 1], kept[index], kept[index + 1]];
                let share = (fix.time_s - before.time_s) / (after.time_s - before.time_s);
                let chord_m = before.position_m.lerp(&after.position_m, share);
                let change_m = if fix.state == before.state { 0.0 } else { CHANGE_OF_STATE_M };
                (fix.position_m - chord_m).norm() + change_m > tolerance_m
            };
            // Never two neighbours in one pass, since each is judged by the other.
            let stays = |index: &usize| {
                index.is_multiple_of(2) || index + 1 == kept.len() || matters(*index)
            };
            kept = (0..kept.len()).filter(stays).map(|index| kept[index]).collect();
            tolerance_m *= 1.3;
        }
        kept
    }
}

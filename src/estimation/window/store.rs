//! The one store of the path and of the readings.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use nalgebra::Matrix3;

use super::interval::Interval;
use super::shelf::Shelf;
use super::submaps::Submap;
use super::summary::Summary;
use crate::estimation::models::{
    self, Drive, Factor, Inflation, Motion, Mounting, Noise, Observation, Reckoning,
};
use crate::estimation::state::{Core, CoreExt, Values};

/// A keyframe's marginal covariances: the filter's at first, and later a solve's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Uncertainty {
    pub position_m2: Matrix3<f64>,
    pub velocity_m2_s2: Matrix3<f64>,
    pub heading_rad2: f64,
}

/// The vehicle at one moment, and how it got there from the keyframe before.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Keyframe {
    pub at: Reckoning,
    pub core: Core,
    pub uncertainty: Uncertainty,
    pub drive: Drive,
    pub inflation: Inflation,
    /// The number of the first reading after it.
    pub next_reading: usize,
}

/// The mean of a few successive readings of one observation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub at: Reckoning,
    pub observation: Observation,
    pub value_m: f64,
    pub count: f64,
    /// Of one range. Zero where none was stated.
    pub stated_m2: f64,
    /// What its stamp leaves uncertain.
    pub late_m2: f64,
    /// Since the link's reading before.
    pub moved_m: f64,
    pub gap_s: f64,
    /// How many readings of other observations share its errors, where differences share a node. At least one.
    pub crowding: f64,
    /// From one down towards zero, the longer the vehicle has stayed at one place.
    pub novelty: f64,
    /// Its place among its link's readings, from 1.
    pub ordinal: f64,
    /// The probability that it is right, by the state of its channel alone.
    pub prior: f64,
    /// The share of its weight that it was left while it was open. `Window::trust` has the latest.
    pub trust: f64,
    /// Its node was blocked, or has moved since.
    pub is_struck: bool,
}

impl Reading {
    pub(crate) fn involves(&self, node: usize) -> bool {
        self.observation.ends().contains(&Some(node))
    }

    pub(crate) fn is_between_nodes(&self) -> bool {
        self.observation.is_between_nodes()
    }

    /// How many of its link's readings share its multipath.
    pub(crate) fn sharing(&self, noise: &Noise) -> f64 {
        match self.is_between_nodes() {
            // Fixed nodes repeat one error for ever, so the weights must have a finite sum.
            true => self.ordinal.powi(2),
            false => models::sharing(self.decorrelation(noise)),
        }
    }

    /// From the reading before.
    pub(crate) fn decorrelation(&self, noise: &Noise) -> f64 {
        self.observation.decorrelation(noise, self.moved_m, self.gap_s)
    }

    /// What it should read, from the vehicle's state at its time.
    pub(crate) fn factor(&self, core: &Core, values: &Values, drive: Drive) -> Factor {
        self.observation.factor(core, values, Mounting::of(drive, &self.at))
    }

    /// Takes a later one into the mean.
    pub(crate) fn absorb(&mut self, later: &Self) {
        self.count += 1.0;
        let share = self.count.recip();
        for (mean, new) in [
            (&mut self.at.time_s, later.at.time_s),
            (&mut self.at.drifted_s, later.at.drifted_s),
            (&mut self.value_m, later.value_m),
            (&mut self.stated_m2, later.stated_m2),
            (&mut self.late_m2, later.late_m2),
            (&mut self.prior, later.prior),
            (&mut self.trust, later.trust),
        ] {
            *mean += share * (new - *mean);
        }
        self.at.odometer_m = self.at.odometer_m.lerp(&later.at.odometer_m, share);
        self.at.velocity_m_s = self.at.velocity_m_s.lerp(&later.at.velocity_m_s, share);
        self.at.imu.move_towards(&later.at.imu, share);
        if self.at.attitude.dot(&later.at.attitude) > 0.0 {
            self.at.attitude = self.at.attitude.nlerp(&later.at.attitude, share);
        }
    }
}

/// Readings are numbered from the start of the flight, so that a number outlives the oldest keyframes.
#[derive(Clone)]
pub(crate) struct Window {
    /// Never empty. Copies of the window share a keyframe until it changes.
    pub(super) keyframes: VecDeque<Arc<Keyframe>>,
    /// Those that it has dropped, where they are kept for smoothing.
    older_keyframes: Option<Vec<Arc<Keyframe>>>,
    readings: Shelf<Reading>,
    /// By each reading's latest residual. Every solve changes these, while copies go on sharing the readings.
    trusts: Shelf<Option<f64>>,
    /// The closed ones, from the first keyframe on, and the number of that keyframe's separator.
    pub(super) submaps: VecDeque<Submap>,
    pub(super) first_separator: usize,
    /// The mean range between each two nodes, which stands for their readings where there are submaps.
    pub(super) pairs: BTreeMap<[usize; 2], Reading>,
    /// The constants, as of the last solve.
    pub values: Values,
    /// What came before the first keyframe.
    pub past: Vec<Arc<Summary>>,
    pub(super) past_separators: BTreeMap<usize, Core>,
    /// What carries the vehicle on from the last keyframe.
    pub open_drive: Drive,
}

impl Window {
    pub(crate) fn new(
        first: Keyframe,
        values: Values,
        past: Vec<Arc<Summary>>,
        keeps_all: bool,
    ) -> Self {
        let (keyframes, open_drive) = (VecDeque::from([Arc::new(first)]), first.drive);
        Self {
            keyframes,
            older_keyframes: keeps_all.then(Vec::new),
            readings: Shelf::new(),
            trusts: Shelf::new(),
            submaps: VecDeque::new(),
            first_separator: 0,
            pairs: BTreeMap::new(),
            values,
            past,
            past_separators: BTreeMap::new(),
            open_drive,
        }
    }

    pub(crate) fn keyframes(&self) -> &VecDeque<Arc<Keyframe>> {
        &self.keyframes
    }

    pub(crate) fn keyframes_mut(&mut self) -> impl Iterator<Item = &mut Keyframe> {
        self.submaps.clear();
        self.keyframes.iter_mut().map(Arc::make_mut)
    }

    pub(crate) fn last_keyframe(&self) -> &Keyframe {
        &self.keyframes[self.keyframes.len() - 1]
    }

    pub(crate) fn span_s(&self) -> f64 {
        self.last_keyframe().at.time_s - self.keyframes[0].at.time_s
    }

    pub(crate) fn numbers(&self) -> Range<usize> {
        self.readings.numbers()
    }

    #[inline]
    pub(crate) fn reading(&self, number: usize) -> Option<&Reading> {
        self.readings.get(number)
    }

    /// A reading that no keyframe has closed yet, and that can therefore still change.
    pub(crate) fn open_reading(&mut self, number: usize) -> Option<&mut Reading> {
        (number >= self.last_keyframe().next_reading).then(|| self.readings.get_mut(number))?
    }

    pub(crate) fn open_numbers(&self) -> Range<usize> {
        self.last_keyframe().next_reading..self.numbers().end
    }

    pub(crate) fn has_open_readings(&self) -> bool {
        !self.open_numbers().is_empty()
    }

    /// Those of the readings from this time on, and of a few before.
    pub(crate) fn numbers_since(&self, time_s: f64) -> Range<usize> {
        let keyframe = self
            .keyframes
            .partition_point(|keyframe| keyframe.at.time_s < time_s)
            .saturating_sub(1);
        self.keyframes[keyframe].next_reading..self.numbers().end
    }

    pub(crate) fn edit_readings(
        &mut self,
        numbers: Range<usize>,
        is_picked: impl Fn(&Reading) -> bool,
        edit: impl Fn(&mut Reading),
    ) {
        for number in numbers {
            if self.reading(number).is_some_and(&is_picked) {
                self.readings.get_mut(number).into_iter().for_each(&edit);
            }
        }
    }

    pub(crate) fn set_trust(&mut self, number: usize, trust: f64) {
        match self.open_reading(number) {
            Some(reading) => reading.trust = trust,
            None => self.trusts.get_mut(number).into_iter().for_each(|it| *it = Some(trust)),
        }
    }

    /// The share of a reading's weight that its latest residual left it.
    #[inline]
    pub(super) fn trust(&self, number: usize, reading: &Reading) -> f64 {
        self.trusts.get(number).copied().flatten().unwrap_or(reading.trust)
    }

    pub(crate) fn add_reading(&mut self, reading: Reading) -> usize {
        self.readings.push(reading);
        self.trusts.push(None);
        self.numbers().end - 1
    }

    /// Closes the open interval. Readings that are newer than the keyframe stay open.
    pub(crate) fn add_keyframe(
        &mut self,
        at: Reckoning,
        core: Core,
        uncertainty: Uncertainty,
        inflation: Inflation,
    ) {
        let open = (self.last_keyframe().next_reading..self.numbers().end).rev();
        let newer =
            open.filter_map(|it| self.reading(it)).take_while(|it| it.at.time_s > at.time_s);
        let (drive, next_reading) = (self.open_drive, self.numbers().end - newer.count());
        let keyframe = Keyframe { at, core, uncertainty, drive, inflation, next_reading };
        self.keyframes.push_back(Arc::new(keyframe));
    }

    /// Starts the path again at the first keyframe from `since_s` on: it is tied to the keyframes before by no
    /// more than `inflation`. `place` then gives each later keyframe its state and its drive.
    pub(crate) fn relay(
        &mut self,
        since_s: f64,
        inflation: Inflation,
        place: impl Fn(&mut Keyframe),
    ) {
        self.reopen_submaps(since_s);
        let cut = self
            .keyframes
            .partition_point(|keyframe| keyframe.at.time_s < since_s)
            .min(self.keyframes.len() - 1);
        self.keyframes.insert(cut + 1, Arc::new(Keyframe { inflation, ..*self.keyframes[cut] }));
        self.keyframes
            .range_mut(cut + 2..)
            .for_each(|keyframe| Arc::make_mut(keyframe).inflation = Inflation::default());
        self.keyframes.range_mut(cut + 1..).map(Arc::make_mut).for_each(place);
    }

    /// Replaces the oldest keyframes of a window that has no submaps by what they said of the rest.
    pub(crate) fn fold(&mut self, keyframes: usize, past: Option<Summary>) {
        self.drop_keyframes(keyframes);
        // The past now holds some of their ranges.
        self.pairs.clear();
        past.into_iter().for_each(|summary| self.past = vec![Arc::new(summary)]);
    }

    pub(super) fn drop_keyframes(&mut self, count: usize) {
        let dropped = self.keyframes.drain(..count);
        self.older_keyframes
            .iter_mut()
            .zip([dropped])
            .for_each(|(older, dropped)| older.extend(dropped));
        self.readings.drop_before(self.keyframes[0].next_reading);
        self.trusts.drop_before(self.keyframes[0].next_reading);
    }

    /// The constants, with the vehicle at a keyframe.
    pub(super) fn values_at(&self, keyframe: usize) -> Values {
        let mut values = self.values.clone();
        values.core = self.keyframes[keyframe].core.calibrated_as(&values.core);
        values
    }

    pub(crate) fn has_heights(&self) -> bool {
        self.numbers()
            .rev()
            .filter_map(|number| self.reading(number))
            .any(|it| it.observation == Observation::Altitude && !it.is_struck)
    }

    /// The stretch from one keyframe to the next.
    pub(super) fn interval(&self, first: usize) -> Interval {
        Interval::new(&self.keyframes[first], &self.keyframes[first + 1], &self.values.core)
    }

    /// The vehicle's state at some moment, its drive, and its uncertainty.
    pub(crate) fn state_at(&self, at: &Reckoning) -> (Core, Drive, Uncertainty) {
        let (older, is_before) =
            (self.older_keyframes.as_deref().unwrap_or_default(), |it: &Arc<Keyframe>| {
                it.at.time_s < at.time_s
            });
        let keyframe =
            |index: usize| older.get(index).or_else(|| self.keyframes.get(index - older.len()));
        let next = match self.keyframes.partition_point(is_before) {
            0 => older.partition_point(is_before).max(1),
            count => older.len() + count,
        };
        let before = keyframe(next - 1).map_or(self.last_keyframe(), Arc::as_ref);
        let Some(after) = keyframe(next) else {
            let motion = Motion::between(self.open_drive, &before.at, at);
            let core = motion.next(&before.core.calibrated_as(&self.values.core));
            return (core, self.open_drive, before.uncertainty);
        };
        let share = Motion::between(after.drive, &before.at, &after.at).share(at.time_s);
        let (earlier, later) = (before.uncertainty, after.uncertainty);
        let uncertainty = Uncertainty {
            position_m2: earlier.position_m2 * (1.0 - share) + later.position_m2 * share,
            velocity_m2_s2: earlier.velocity_m2_s2 * (1.0 - share) + later.velocity_m2_s2 * share,
            heading_rad2: earlier.heading_rad2 * (1.0 - share) + later.heading_rad2 * share,
        };
        (Interval::new(before, after, &self.values.core).locate(at).core, after.drive, uncertainty)
    }
}

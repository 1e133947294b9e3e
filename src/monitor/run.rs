//! The default method on the journal's entries, as one theory would have them, and how well it fares.

use std::collections::VecDeque;

use super::bounds::Bounds;
use super::journal::{Entry, Journal, KeptRange};
use super::reach::Reach;
use super::rewiring::Rewiring;
use super::strain::{Channel, Strain, TOLERATED_SIGMAS2};
use super::theory::{DISPENSABLE, Theory};
use crate::config::ConfigError;
use crate::estimator::{
    Estimator, OdometryStep, Outcome, OwnedSetup, Radio, Refusal, Source, Start,
};
use crate::integrity::Suspect;
use crate::math::loss::DECISIVE_COST;
use crate::measurement::Altitude;
use crate::slam::{Miss, Slam};

/// A sensor's readings within this time share their errors, and count as one.
const ONE_READING_S: f64 = 0.2;
/// What it costs to do without the odometry or the IMU, for each range, and without an altitude. A
/// sensor that is merely of little use is then not taken for a liar.
const MOTION_TOLL: f64 = 0.25;
const ALTITUDE_TOLL: f64 = 1.0;
/// Among many swaps, some fit a little better by chance. A true one fits far better.
const SWAP_TOLL: f64 = 0.3;
/// What getting round a sensor adds to the cost and to the strain, for each range.
const EVASION_COST: f64 = 1.0;
const EVASION_STRAIN: f64 = 0.06;
/// The weather moves no barometer this far in this time, though a learned drift may follow it.
const DATUM_DRIFT_M: f64 = 1.5;
const DATUM_S: f64 = 30.0;
const JITTER_READINGS: f64 = 50.0;

/// What one entry cost a run: twice the negative logarithm of its likelihood.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cost {
    /// The share of a reading that the entry counts as.
    pub weight: f32,
    /// Of a range's prediction. Without a place for its node, there is none.
    pub predicted: Option<f32>,
    /// Of all that needs no map.
    pub other: f32,
    pub is_excusable: bool,
}

/// All that a run has made of the entries before `next`.
#[derive(Clone)]
pub(super) struct State {
    pub slam: Slam,
    pub strain: Strain,
    pub bounds: Bounds,
    pub next: usize,
    reach: Reach,
    /// As `DISPENSABLE`: whether it is left out, until its next reading is used.
    is_out: [bool; 3],
    /// By node, and of the altimeter.
    ranged_s: Vec<f64>,
    altitude_s: f64,
    jitter: Jitter,
    /// A recent time, and the altitude less the pose's height then.
    datum: Option<(f64, f64)>,
}

/// The altimeter's white noise, from one miss to the next. The learner takes seconds to find it.
#[derive(Clone, Copy, Default)]
struct Jitter {
    last_m: f64,
    count: f64,
    variance_m2: f64,
}

impl Jitter {
    fn judged(&mut self, miss: Miss) -> Miss {
        let step_m2 =
            (miss.miss_m - std::mem::replace(&mut self.last_m, miss.miss_m)).powi(2) / 2.0;
        self.count = (self.count + 1.0).min(JITTER_READINGS);
        self.variance_m2 += (step_m2.min(1.0) - self.variance_m2) / self.count;
        let noise_m2 = miss.noise_m2.max(self.variance_m2);
        let variance_m2 = miss.variance_m2 + noise_m2 - miss.noise_m2;
        Miss { sigmas: miss.miss_m / variance_m2.sqrt(), variance_m2, noise_m2, ..miss }
    }
}

impl State {
    /// Before the entry with this number.
    pub(super) fn fresh(
        setup: &OwnedSetup,
        theory: &Theory,
        (start, next): (Start, usize),
        keeps_all: bool,
    ) -> Result<Self, ConfigError> {
        let mut setup = setup.clone();
        theory.rewiring.inspect(|it| it.mend(&mut setup));
        Ok(Self {
            slam: Slam::new(&setup.borrow(start), keeps_all)?,
            strain: Strain::default(),
            bounds: Bounds::new(start.time_s, setup.config.site.vehicle_axes()),
            next,
            reach: Reach::default(),
            is_out: [false; 3],
            ranged_s: Vec::new(),
            altitude_s: f64::MIN,
            jitter: Jitter::default(),
            datum: None,
        })
    }

    /// Takes the next entry.
    pub(super) fn step(&mut self, journal: &Journal, theory: &Theory) -> (Outcome, Cost) {
        let (number, entry) = (self.next, journal.entry(self.next));
        self.next += 1;
        let leaves_out = DISPENSABLE.map(|input| theory.leaves_out(input, number));
        for (index, input) in DISPENSABLE.into_iter().enumerate() {
            if leaves_out[index] && !std::mem::replace(&mut self.is_out[index], true) {
                self.slam.leave_out(input);
            }
        }
        let [no_altimeter, no_odometry, no_imu] = leaves_out;
        match entry {
            Entry::Range(range) => self.range(range, journal, theory),
            Entry::Altitude(altitude) => {
                self.is_out[0] = no_altimeter;
                self.altitude(altitude)
            }
            Entry::Odometry(step) if !no_odometry => {
                let mut step = theory.mended(step);
                if std::mem::take(&mut self.is_out[1]) {
                    step = OdometryStep {
                        duration_s: 0.0,
                        displacement_m: Default::default(),
                        unseen_displacement_m: Some(Default::default()),
                        ..step
                    };
                }
                self.slam.odometry(&step);
                self.reach.odometry(&step, self.slam.cannot_follow_odometry());
                (Ok(()), Cost::default())
            }
            Entry::Imu(reading) if !no_imu => {
                self.is_out[2] = false;
                (self.slam.imu(reading), Cost::default())
            }
            _ => (Err(Refusal::Suspected), Cost::default()),
        }
    }

    fn altitude(&mut self, altitude: &Altitude) -> (Outcome, Cost) {
        let weight = weight(altitude.time_s, &mut self.altitude_s);
        let outcome =
            if self.is_out[0] { Err(Refusal::Suspected) } else { self.slam.altitude(altitude) };
        let miss = self.slam.take_miss().map(|it| self.jitter.judged(it));
        let excess = self.hear(Channel::Altimeter, altitude.time_s, miss, (weight, false));
        let offset_m =
            self.slam.height_m().filter(|_| miss.is_some()).map(|it| altitude.altitude_m - it);
        let recent = self.datum.filter(|it| altitude.time_s - it.0 < DATUM_S);
        self.datum = offset_m.map(|offset_m| recent.unwrap_or((altitude.time_s, offset_m)));
        if offset_m
            .zip(self.datum)
            .is_some_and(|(now_m, then)| (now_m - then.1).abs() > DATUM_DRIFT_M)
        {
            self.strain.add(Channel::Evasion, altitude.time_s, weight * TOLERATED_SIGMAS2, false);
        }
        let other = if self.is_out[0] { ALTITUDE_TOLL } else { excess.max(0.0) };
        (outcome, Cost { weight: weight as f32, other: other as f32, ..Cost::default() })
    }

    fn range(&mut self, range: &KeptRange, journal: &Journal, theory: &Theory) -> (Outcome, Cost) {
        let Some(ranging) = journal.ranging(range) else {
            return (Err(Refusal::Unusable), Cost::default());
        };
        let (outcome, miss) = (self.slam.range(&ranging), self.slam.take_miss());
        let (Source::Tag { lever_arm_m, .. }, (Radio::Tag(_), node)) = (ranging.from, range.ends)
        else {
            return (outcome, Cost::default());
        };
        self.ranged_s.resize(self.ranged_s.len().max(node + 1), f64::MIN);
        let (time_s, weight) = (range.time_s, weight(range.time_s, &mut self.ranged_s[node]));
        let is_excusable = ranging.to.anchor_m.is_none() || miss.is_none_or(|it| it.miss_m > 0.0);
        let excess = self.hear(Channel::Link(node), time_s, miss, (weight, is_excusable));
        let can_miss = self.bounds.is_redundant() || self.slam.heeds(Suspect::Odometry);
        let predicted = miss
            .filter(|_| can_miss)
            .map(|it| (excess + TOLERATED_SIGMAS2 + it.variance_m2.ln()) as f32);

        let noise_m2 = self.slam.range_noise_m2(node, range.stated_m2);
        let has_odometry = !self.is_out[1];
        let beyond =
            if has_odometry { self.reach.excess_sigmas(range, lever_arm_m, noise_m2) } else { 0.0 };
        let beyond = excess_of(beyond);
        self.strain.add(Channel::Reach(node), time_s, weight * beyond, true);
        let is_unheeded = has_odometry && self.reach.is_unheeded();
        let evades = is_unheeded || self.slam.has_absurd_noise();
        self.strain.add(
            Channel::Evasion,
            time_s,
            weight * if evades { EVASION_STRAIN } else { -EVASION_STRAIN },
            false,
        );
        let is_swapped = ranging.to.anchor_m.is_some()
            && matches!(theory.rewiring, Some(Rewiring::AnchorsSwapped(_)));
        let unused = f64::from(!self.slam.heeds(Suspect::Odometry)) + f64::from(self.is_out[2]);
        let other = beyond.max(0.0)
            + EVASION_COST * f64::from(evades)
            + MOTION_TOLL * unused
            + SWAP_TOLL * f64::from(is_swapped);
        (outcome, Cost { weight: weight as f32, predicted, other: other as f32, is_excusable })
    }

    /// Returns by how much the miss, in sigmas and squared, exceeds what is tolerated.
    fn hear(
        &mut self,
        channel: Channel,
        time_s: f64,
        miss: Option<Miss>,
        (weight, is_excusable): (f64, bool),
    ) -> f64 {
        let excess = excess_of(miss.map_or(0.0, |it| it.sigmas));
        let is_lone_outlier = excess == excess_of(f64::MAX) && self.strain.of(channel) == 0.0;
        self.strain.add(channel, time_s, weight * excess, is_excusable);
        miss.filter(|it| !it.is_blocked && !is_lone_outlier)
            .inspect(|it| self.bounds.hear(channel, time_s, it));
        excess
    }
}

fn excess_of(sigmas: f64) -> f64 {
    sigmas.powi(2).min(DECISIVE_COST) - TOLERATED_SIGMAS2
}

fn weight(time_s: f64, last_s: &mut f64) -> f64 {
    ((time_s - std::mem::replace(last_s, time_s)) / ONE_READING_S).clamp(0.0, 1.0)
}

pub(super) struct Run {
    pub state: State,
    pub theory: Theory,
    /// Of the entries before `state.next`, as far back as it has seen them.
    costs: VecDeque<Cost>,
}

impl Run {
    pub(super) fn new(state: State, theory: Theory) -> Self {
        Self { state, theory, costs: VecDeque::new() }
    }

    pub(super) fn step(&mut self, journal: &Journal) -> Outcome {
        let (outcome, cost) = self.state.step(journal, &self.theory);
        while self.costs.len() > journal.numbers().len() {
            self.costs.pop_front();
        }
        self.costs.push_back(cost);
        outcome
    }

    /// Takes the costs from before it parted from another run.
    pub(super) fn inherit(&mut self, from: &Self) {
        while let Some(cost) = self.first().checked_sub(1).and_then(|number| from.cost(number)) {
            self.costs.push_front(*cost);
        }
    }

    pub(super) fn first(&self) -> usize {
        self.state.next - self.costs.len()
    }

    pub(super) fn cost(&self, number: usize) -> Option<&Cost> {
        self.costs.get(number.checked_sub(self.first())?)
    }
}

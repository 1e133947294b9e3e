//! What one reading does to the filter, and how readings are stored.

use arrayvec::ArrayVec;
use nalgebra::{Matrix3, Vector3};

use super::{AVERAGING_S, REST_S, Smoother};
use crate::estimation::models::{self, Channel, Factor, Observation, Origin, USUAL_RIGHT};
use crate::estimation::state::{CoreExt, Key};
use crate::estimation::window::{Reading, Variances};
use crate::math::loss::{DECISIVE_COST, robust_weight};
use crate::types::estimator::{Coordinate, Outcome, Ranging, Refusal};

/// Multipath gets a state where it adds more than this share to a long sum's variance.
const NOTABLE_MULTIPATH_SHARE: f64 = 0.3;
/// A sum over a second or so has no more ranges than this to share an error.
const MOST_SHARING: f64 = 5.0;
/// A clear channel can be off by this much for a long while, so such a miss says nothing of its state.
const SLOW_ERROR_M: f64 = 0.1;

/// The time between a node's differences is averaged with this gain, and counts up to this.
const CROWDING_GAIN: f64 = 0.1;
const LONGEST_SHARED_S: f64 = 1.0;
/// An update keeps this share of its effect on the covariance, so that it remains a Kalman update.
const LEAST_CERTAINTY: f64 = 0.01;
/// A state that is this decorrelated from the present says nothing of it.
const STALE_DECORRELATION: f64 = 3.0;
/// In a filter, the slopes by these keys share the odometry's noise with the misses, which biases them.
const LEFT_TO_SOLVES: [Key; 4] =
    [Key::OdometryScale, Key::Latency, Key::ImuLatency, Key::FixLatency];

/// What is remembered of one observation's readings.
#[derive(Clone, Copy, Debug)]
pub(super) struct LinkRecord {
    /// Names the state of the slow error that it holds alone.
    index: usize,
    last_heard_s: f64,
    /// When a difference that holds that error was last stored, and the typical time between those.
    shared: (f64, f64),
    crowding: f64,
    /// The last stored reading: its number, its first time, and its place among the link's.
    stored: Option<(usize, f64, f64)>,
}

/// A reading against its prediction.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Innovation {
    pub observation: Observation,
    variances: Variances,
    sharing: f64,
    decorrelation: f64,
    /// The reading's slope by the position.
    pub direction: Vector3<f64>,
    pub residual_m: f64,
    /// The probability that the reading is right, before and after it was seen.
    prior: f64,
    pub right: f64,
    /// Twice the negative logarithm of its likelihood.
    pub cost: f64,
    weight: f64,
    /// The vehicle has been without ranges, and is too uncertain for the filter to linearise about.
    pub is_vague: bool,
}

impl Innovation {
    /// Of the reading alone.
    pub(crate) fn noise_m2(&self) -> f64 {
        self.variances.total_m2()
    }

    /// What it weighs by in a sum over a second or so.
    pub(crate) fn shared_noise_m2(&self) -> f64 {
        self.variances.shared_m2(self.sharing.min(MOST_SHARING))
    }
}

impl Smoother {
    pub(in crate::estimation::slam) fn channel(&self, origin: Origin) -> Channel {
        self.channels.get(&origin).copied().unwrap_or_default()
    }

    /// Those of the links and the altimeter that have not fallen silent.
    pub(in crate::estimation::slam) fn heard(&self) -> impl Iterator<Item = (Origin, &Channel)> {
        let now_s = self.now_s();
        self.channels
            .iter()
            .filter(move |it| it.1.is_heard(now_s) && !matches!(it.0, Origin::Receiver(_)))
            .map(|it| (*it.0, it.1))
    }

    fn link(&mut self, observation: Observation) -> &mut LinkRecord {
        self.links.entry(observation).or_insert_with(|| {
            let index = self.slow_errors;
            self.slow_errors += usize::from(observation.slow_errors().count() == 1);
            LinkRecord {
                index,
                last_heard_s: f64::MIN,
                shared: (f64::MIN, AVERAGING_S),
                crowding: 1.0,
                stored: None,
            }
        })
    }

    fn new_reading(&self, observation: Observation, value_m: f64) -> Reading {
        Reading {
            at: self.navigator.reckoning(),
            observation,
            value_m,
            count: 1.0,
            stated_m2: 0.0,
            late_m2: 0.0,
            moved_m: 0.0,
            gap_s: 0.0,
            crowding: 1.0,
            novelty: (REST_S / self.stayed_s()).powi(2).min(1.0),
            ordinal: 1.0,
            prior: USUAL_RIGHT,
            trust: 1.0,
            is_struck: false,
        }
    }

    pub(in crate::estimation::slam) fn range_reading(&self, ranging: &Ranging) -> Reading {
        let Ranging { range_m, stated_m2, late_m2, .. } = *ranging;
        let observation = Observation::of(ranging);
        Reading { stated_m2, late_m2, ..self.new_reading(observation, range_m) }
    }

    pub(in crate::estimation::slam) fn altitude_reading(&mut self, altitude_m: f64) -> Reading {
        let height_m = self.navigator.height_m(altitude_m);
        self.new_reading(Observation::Altitude, height_m)
    }

    pub(in crate::estimation::slam) fn coordinate_reading(
        &self,
        coordinate: &Coordinate,
    ) -> Reading {
        let observation = Observation::Fix { antenna: self.earth.antenna, axis: coordinate.axis };
        Reading {
            stated_m2: coordinate.stated_m2,
            ..self.new_reading(observation, coordinate.value_m)
        }
    }

    /// Whether the vehicle's radio has given differences, and never a whole range.
    pub(in crate::estimation::slam) fn has_only_differences(&self) -> bool {
        let stored = || self.links.iter().filter(|it| it.1.stored.is_some()).map(|it| it.0);
        stored().all(|it| it.link().is_none()) && stored().any(|it| it.is_difference())
    }

    /// Brings what a reading depends on into the filter. Returns whether all of it is there.
    fn prepare(&mut self, reading: &Reading, is_pose_sure: bool) -> bool {
        let (observation, nodes) = (reading.observation, reading.observation.ends());
        if observation.is_fix() {
            // As with the ranges' latency, below.
            self.navigator.ensure(self.navigator.drive().has_attitude().then_some(Key::FixLatency));
            return self.earth.frame.is_some();
        }
        observation.heard().for_each(|node| self.admit(node));
        if !nodes.into_iter().flatten().all(|node| self.is_in_filter(node)) {
            return false;
        }
        // A vehicle that hears nothing familiar is for the search to find.
        let may_wait = is_pose_sure && !self.navigator.has_been_blind();
        if observation
            .link()
            .is_some_and(|it| self.active_set.is_wide && self.meet(it.1, reading.value_m, may_wait))
        {
            return false;
        }
        self.navigator.ensure(nodes.into_iter().rev().flatten().map(Key::NodeOffset));
        for node in observation.heard() {
            let is_loose = self.navigator.priors.is_loose_anchor(node);
            self.navigator.ensure(is_loose.then_some(Key::Node(node)));
        }
        // Without an attitude, none of these can be told from the path.
        if let Some(tag) = observation.tag().filter(|_| self.navigator.drive().has_attitude()) {
            let of_imu = self.navigator.follows_imu().then_some(Key::ImuLatency);
            let keys = [Key::Tag(tag), Key::Latency, Key::AntennaCosine, Key::AntennaSine];
            self.navigator.ensure(keys.into_iter().chain(of_imu));
        }
        true
    }

    /// Compares a reading with its prediction, and shows it to its channel. `None` without a prediction.
    pub(in crate::estimation::slam) fn compare(
        &mut self,
        mut reading: Reading,
        is_pose_sure: bool,
    ) -> Option<Innovation> {
        self.prepare(&reading, is_pose_sure).then_some(())?;
        let (observation, now_s, speed_m_s) = (reading.observation, self.now_s(), self.speed_m_s());
        let link = self.link(observation);
        reading.gap_s = (now_s - std::mem::replace(&mut link.last_heard_s, now_s)).min(1e9);
        (reading.moved_m, reading.crowding) = (speed_m_s * reading.gap_s, link.crowding);
        reading.ordinal += link.stored.map_or(0.0, |(.., ordinal)| ordinal);

        let navigator = &self.navigator;
        let ((ahead, extrapolation_m2), ekf) = (navigator.ahead(), &navigator.ekf);
        let mut factor = observation.factor(&ahead.next, &ekf.values, navigator.mounting());
        factor.jacobian.core = ahead.pull_back(&factor.jacobian.core);
        ekf.fill_row(&factor.jacobian, &mut self.row);
        let (position_m2, state_m2) =
            (ekf.covariance(Key::Position), ekf.gaussian.variance_of(&self.row).max(0.0));
        let mut variances =
            self.weights.variances((&reading, &factor), &navigator.noise, &position_m2);
        let (residual_m, curvature_m2) = (
            reading.value_m - factor.predicted_m,
            self.curvature_m2(&reading, &factor, is_pose_sure),
        );
        let is_vague = observation.tag().is_some()
            && observation.heard().all(|it| self.is_settled(it))
            && curvature_m2 > variances.total_m2()
            && position_m2.trace() > 1.0;
        variances.unmodelled_m2 += curvature_m2
            + extrapolation_m2 * f64::from(!reading.is_between_nodes())
            + self.loose_frame_m2(observation, &factor);

        let likelihood = observation.likelihood(residual_m, state_m2 + variances.total_m2());
        let prior = match self.models_bursts {
            true => {
                let variance_m2 = state_m2 + variances.total_m2() + SLOW_ERROR_M.powi(2);
                observation.observe(&mut self.channels, now_s, (residual_m, variance_m2))
            }
            false => USUAL_RIGHT,
        };
        if observation.locates() && self.weights.can_use(&reading) {
            self.navigator.note_range();
        }
        Some(Innovation {
            observation,
            residual_m,
            prior,
            right: likelihood.right(prior),
            cost: likelihood.cost(prior),
            weight: likelihood.weight(prior),
            is_vague,
            direction: factor.jacobian.core.vector(Key::Position),
            sharing: reading.sharing(self.noise()),
            decorrelation: reading.decorrelation(self.noise()),
            variances,
        })
    }

    fn is_settled(&self, node: usize) -> bool {
        self.weights.placement(node).is_some_and(|it| it.is_settled)
    }

    /// What linearising a reading leaves out.
    fn curvature_m2(&self, reading: &Reading, factor: &Factor, is_pose_sure: bool) -> f64 {
        let of_range = |from, to| self.ekf().curvature_m2([from, Key::Node(to)], factor.ends_m[0]);
        if let Observation::Baseline { nodes: [from, to] } = reading.observation {
            return of_range(Key::Node(from), to);
        }
        // Ranges to settled nodes all bend alike, and muting them for it would lose a tracked vehicle.
        let is_tracked = is_pose_sure && !self.navigator.has_been_blind();
        let loose = reading.observation.heard().filter(|it| !(is_tracked && self.is_settled(*it)));
        loose.map(|node| of_range(Key::Position, node)).sum()
    }

    /// The Kalman update for the reading that was compared last, under the same loss as the solve.
    pub(in crate::estimation::slam) fn correct(&mut self, innovation: &Innovation) -> Outcome {
        let Innovation { mut variances, sharing, mut residual_m, right, .. } = *innovation;
        let (multipath, unobservable) =
            (self.advance_multipath(innovation), self.unobservable_calibration());
        let ekf = &mut self.navigator.ekf;
        let each_m2 = variances.multipath_m2 / multipath.len().max(1) as f64;
        for (key, sign) in multipath {
            let Some(places) = ekf.layout.range(key) else { continue };
            self.row.push((places.start, sign));
            residual_m -= sign * ekf.values.get(key).x;
            variances.multipath_m2 -= each_m2;
        }
        let (before, held) =
            (ekf.values.core, LEFT_TO_SOLVES.map(|key| (key, ekf.values.get(key))));
        ekf.update_by(&self.row, |state_m2| {
            let state_m2 = state_m2.max(0.0);
            let noise_m2 = variances.shared_m2(sharing)
                / robust_weight(residual_m.powi(2) / (state_m2 + variances.total_m2()));
            // The gain shrinks with the probability of being right, however uncertain the state is. The covariance
            // shrinks by less, since it must cover both outcomes, as in probabilistic data association.
            let total_m2 = state_m2 + noise_m2;
            let certainty =
                (1.0 - (1.0 - right) * residual_m.powi(2) / total_m2).max(LEAST_CERTAINTY);
            (residual_m / certainty, total_m2 / (right * certainty).max(1e-30) - state_m2)
        });
        if self.solver.schedule.is_periodic {
            held.into_iter().for_each(|(key, value)| ekf.values.set(key, value));
        }
        unobservable.into_iter().for_each(|it| self.restore_calibration(it));
        self.carry_calibration(&before);
        if right > 0.5 { Ok(()) } else { Err(Refusal::Outlier) }
    }

    /// A link's multipath is a Gauss-Markov state in the filter. The window, which has no room for
    /// one in every keyframe, gives the ranges that share an error less weight instead.
    fn advance_multipath(&mut self, innovation: &Innovation) -> ArrayVec<(Key, f64), 2> {
        let Innovation { observation, variances, sharing, mut decorrelation, .. } = *innovation;
        let errors = observation.slow_errors().filter(|_| variances.multipath_m2 > 0.0);
        let variance_m2 = variances.multipath_m2 / errors.clone().count() as f64;
        let is_notable = variances.multipath_m2 * (sharing - 1.0)
            > NOTABLE_MULTIPATH_SHARE * variances.total_m2();
        let advance = |(error, sign): (Observation, f64)| {
            if error != observation {
                // Other differences have carried it on meanwhile.
                let now_s = self.now_s();
                let gap_s =
                    (now_s - std::mem::replace(&mut self.link(error).last_heard_s, now_s)).min(1e9);
                decorrelation = error.decorrelation(self.noise(), self.speed_m_s() * gap_s, gap_s);
            }
            let (key, ekf) = (Key::Multipath(self.link(error).index), &mut self.navigator.ekf);
            if ekf.layout.has(key) {
                ekf.fade(key, models::kept(decorrelation), variance_m2);
            } else if is_notable {
                ekf.values.set(key, Vector3::zeros());
                ekf.add(key, &(Matrix3::identity() * variance_m2));
            }
            (key, sign)
        };
        errors.map(advance).collect()
    }

    /// Keeps the filter's multipath states to the links in the active set.
    pub(super) fn drop_stale_multipath(&mut self) {
        let (now_s, speed_m_s) = (self.now_s(), self.speed_m_s());
        let navigator = &mut self.navigator;
        for (error, link) in self.links.iter().filter(|it| it.0.slow_errors().count() == 1) {
            let gap_s = now_s - link.last_heard_s;
            if error.decorrelation(&navigator.noise, speed_m_s * gap_s, gap_s) > STALE_DECORRELATION
            {
                navigator.ekf.remove(Key::Multipath(link.index));
            }
        }
    }

    /// Stores a reading, or adds it to the last of its link if they differ by no more than the move and
    /// the noise. Returns its number, unless it went into that mean.
    pub(in crate::estimation::slam) fn store(
        &mut self,
        mut reading: Reading,
        innovation: Option<&Innovation>,
    ) -> Option<usize> {
        let (observation, now_s, speed_m_s) = (reading.observation, self.now_s(), self.speed_m_s());
        let noise_m2 = observation.noise(self.noise(), reading.stated_m2).total_m2();
        innovation.inspect(|it| (reading.prior, reading.trust) = (it.prior, it.weight));
        for node in observation.heard() {
            reading.is_struck |= observation.link().is_some() && self.is_stranger(node);
            self.active_set.hear(node, now_s);
        }
        self.window.add_to_pair(&reading, noise_m2);

        let (next_number, stored) = (self.window.numbers().end, self.link(observation).stored);
        let (number, first_s, ordinal) = stored.unwrap_or((usize::MAX, -1e9, 0.0));
        // The odometer starts again with each run of the odometry.
        let run_since_s = self.navigator.odometry_since_s().unwrap_or(f64::MIN);
        let is_alike = |last: &&mut Reading| {
            let reach_m = (DECISIVE_COST * noise_m2).sqrt() + speed_m_s * (now_s - last.at.time_s);
            now_s - first_s < AVERAGING_S
                && first_s >= run_since_s
                && last.is_struck == reading.is_struck
                && (last.value_m - reading.value_m).abs() < reach_m
        };
        if let Some(last) = self.window.open_reading(number).filter(is_alike) {
            last.absorb(&reading);
            return None;
        }
        (reading.gap_s, reading.ordinal) = (now_s - first_s, ordinal + 1.0);
        reading.moved_m = speed_m_s * reading.gap_s;
        if observation.is_difference() {
            reading.crowding = self.note_crowding(observation, reading.gap_s.min(LONGEST_SHARED_S));
        }
        let link = self.link(observation);
        (link.stored, link.crowding) =
            (Some((next_number, now_s, reading.ordinal)), reading.crowding);
        Some(self.window.add_reading(reading))
    }

    /// Differences that go round a ring of nodes weigh about as independent ones would, although each node is in
    /// two. This says how many times more often than that the busier of a new one's nodes is stored.
    fn note_crowding(&mut self, observation: Observation, gap_s: f64) -> f64 {
        let now_s = self.now_s();
        let period_s = |(error, _)| {
            let (last_s, period_s) = &mut self.link(error).shared;
            *period_s +=
                CROWDING_GAIN * ((now_s - std::mem::replace(last_s, now_s)).min(gap_s) - *period_s);
            *period_s
        };
        let least_s = observation.slow_errors().map(period_s).fold(f64::MAX, f64::min);
        (gap_s / (2.0 * least_s).max(1e-3)).max(1.0)
    }
}

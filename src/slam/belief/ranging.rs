//! What one range does to the filter, and how readings are stored.

use nalgebra::{Matrix3, Vector3};

use super::{AVERAGING_S, Belief, REST_S};
use crate::estimator::{Outcome, Radio, Ranging, Refusal};
use crate::math::loss::{DECISIVE_COST, robust_weight, trust};
use crate::models::{self, Source};
use crate::slam::Miss;
use crate::state::{CoreExt, Key};
use crate::window::{Reading, Variances};

/// Multipath gets a state where it adds more than this share to a long sum's variance.
const NOTABLE_MULTIPATH_SHARE: f64 = 0.3;
/// A sum over a second or so has no more ranges than this to share an error.
const MOST_SHARING: f64 = 5.0;
/// Of the pose, in one update.
const LONGEST_STEP_M: f64 = 2.0;
/// A state that is this decorrelated from the present says nothing of it.
const STALE_DECORRELATION: f64 = 3.0;
/// In a filter, the slopes by these keys share the odometry's noise with the misses, which biases them.
const LEFT_TO_SOLVES: [Key; 2] = [Key::OdometryScale, Key::Latency];

/// What is remembered of one pair of radios, or of the altimeter.
#[derive(Clone, Copy, Debug)]
pub(super) struct LinkRecord {
    /// Names its multipath state, which only a tag's links have.
    index: usize,
    last_heard_s: f64,
    /// The last stored reading: its number, its first time, and its place among the link's.
    stored: Option<(usize, f64, f64)>,
}

/// A range against its prediction.
#[derive(Clone, Debug)]
pub(in crate::slam) struct Innovation {
    ends: (Radio, usize),
    variances: Variances,
    sharing: f64,
    decorrelation: f64,
    direction: Vector3<f64>,
    pub miss_m: f64,
    /// Of the miss, with all that is uncertain.
    pub variance_m2: f64,
    /// The vehicle is too uncertain for the filter to linearise about.
    pub is_vague: bool,
    /// No placed node had been heard for a while.
    pub was_blind: bool,
}

impl Innovation {
    pub(in crate::slam) fn sigmas(&self) -> f64 {
        self.variances.sigmas(self.miss_m, self.variance_m2)
    }

    pub(in crate::slam) fn miss(&self, is_blocked: bool) -> Miss {
        let Self { miss_m, variance_m2, direction, .. } = *self;
        Miss {
            miss_m,
            sigmas: self.sigmas(),
            variance_m2,
            noise_m2: self.variances.shared_m2(self.sharing.min(MOST_SHARING)),
            direction,
            is_blocked,
        }
    }
}

impl Belief {
    pub(in crate::slam) fn altitude_miss(&self) -> Miss {
        let (miss_m, variance_m2) = self.navigator.altitude_miss();
        let (sigmas, noise_m2) =
            (miss_m / variance_m2.sqrt(), self.noise().variance(Source::Altimeter));
        Miss { miss_m, sigmas, variance_m2, noise_m2, direction: Vector3::z(), is_blocked: false }
    }

    fn link(&mut self, ends: Option<(Radio, usize)>) -> &mut LinkRecord {
        self.links.entry(ends).or_insert_with(|| {
            let index = self.tag_links;
            self.tag_links += usize::from(matches!(ends, Some((Radio::Tag(_), _))));
            LinkRecord { index, last_heard_s: f64::MIN, stored: None }
        })
    }

    pub(super) fn new_reading(&self, ends: Option<(Radio, usize)>, value_m: f64) -> Reading {
        Reading {
            at: self.navigator.reckoning(),
            ends,
            value_m,
            count: 1.0,
            stated_m2: 0.0,
            late_m2: 0.0,
            moved_m: 0.0,
            gap_s: 0.0,
            novelty: (REST_S / self.stayed_s()).powi(2).min(1.0),
            ordinal: 1.0,
            trust: 1.0,
            is_struck: false,
        }
    }

    fn range_reading(&self, ranging: &Ranging) -> Reading {
        let Ranging { range_m, stated_m2, late_m2, .. } = *ranging;
        Reading { stated_m2, late_m2, ..self.new_reading(Some(ranging.ends()), range_m) }
    }

    /// `None` unless the filter has both ends.
    pub(in crate::slam) fn compare(
        &mut self,
        ranging: &Ranging,
        is_pose_sure: bool,
    ) -> Option<Innovation> {
        let ends @ (from, to) = ranging.ends();
        if matches!(from, Radio::Tag(_)) {
            self.admit(to);
        }
        if !self.is_in_filter(to) || matches!(from, Radio::Node(node) if !self.is_in_filter(node)) {
            return None;
        }
        // A vehicle that hears nothing familiar is the localiser's to find.
        let may_wait = is_pose_sure && !self.navigator.has_been_blind();
        if self.earshot.is_wide
            && matches!(from, Radio::Tag(_))
            && self.meet(to, ranging.range_m, may_wait)
        {
            return None;
        }
        let mut reading = self.range_reading(ranging);
        let (now_s, speed_m_s) = (self.now_s(), self.speed_m_s());
        let link = self.link(Some(ends));
        reading.gap_s = (now_s - std::mem::replace(&mut link.last_heard_s, now_s)).min(1e9);
        reading.moved_m = speed_m_s * reading.gap_s;
        reading.ordinal += link.stored.map_or(0.0, |(.., ordinal)| ordinal);

        let navigator = &mut self.navigator;
        let was_blind = navigator.has_been_blind();
        navigator.ensure([Key::NodeOffset(to)]);
        let from_key = match from {
            Radio::Node(node) => {
                navigator.ensure([Key::NodeOffset(node)]);
                Key::Node(node)
            }
            Radio::Tag(tag) => {
                navigator.note_range();
                // Without an attitude, neither can be told from the path.
                if navigator.drive().has_attitude() {
                    navigator.ensure([Key::Tag(tag), Key::Latency]);
                }
                Key::Position
            }
        };
        let ((ahead, extrapolation_m2), ekf) = (navigator.ahead(), &navigator.ekf);
        let mut factor = models::range(&ahead.next, &ekf.values, ends, navigator.mounting());
        factor.slopes.core = ahead.pull_back(&factor.slopes.core);
        let position_m2 = ekf.covariance(Key::Position);
        let mut variances =
            self.weights.variances((&reading, &factor), &navigator.noise, &position_m2);
        // Ranges to settled nodes all bend alike, and muting them for it would lose a tracked vehicle.
        let is_settled = self.weights.placement(to).is_some_and(|it| it.is_settled);
        let is_linear = is_settled && is_pose_sure && !was_blind && from_key == Key::Position;
        let curvature_m2 =
            if is_linear { 0.0 } else { ekf.curvature_m2([from_key, Key::Node(to)], &factor) };
        let noise_m2 = variances.total_m2();
        variances.unmodelled_m2 +=
            curvature_m2 + extrapolation_m2 * f64::from(from_key == Key::Position);
        ekf.fill_row(&factor.slopes, &mut self.row);
        let state_m2 = ekf.gaussian.variance_of(&self.row).max(0.0);
        if navigator.lacks_height() && position_m2.trace() > LONGEST_STEP_M.powi(2) {
            // Near the nodes' plane, a slight slope times a vast variance would throw the pose far off.
            let shared_m2 = |place| {
                self.row.iter().map(|it| it.1 * ekf.gaussian.covariance(place, it.0)).sum::<f64>()
            };
            let pull_m4: f64 = ekf
                .layout
                .range(Key::Position)
                .into_iter()
                .flatten()
                .map(|it| shared_m2(it).powi(2))
                .sum();
            let least_m2 =
                pull_m4.sqrt() * (ranging.range_m - factor.predicted_m).abs() / LONGEST_STEP_M;
            variances.unmodelled_m2 +=
                (least_m2 - state_m2 - variances.total_m2()).max(0.0) * f64::from(!was_blind);
        }
        Some(Innovation {
            ends,
            miss_m: ranging.range_m - factor.predicted_m,
            variance_m2: state_m2 + variances.total_m2(),
            is_vague: is_settled && curvature_m2 > noise_m2 && position_m2.trace() > 1.0,
            was_blind,
            direction: factor.slopes.core.vector(Key::Position),
            sharing: reading.sharing(&navigator.noise),
            decorrelation: models::decorrelation(&navigator.noise, reading.moved_m, reading.gap_s),
            variances,
        })
    }

    /// The Kalman update for the range that was compared last, under the same loss as the solve.
    pub(in crate::slam) fn correct(
        &mut self,
        innovation: &Innovation,
        is_blocked: bool,
    ) -> Outcome {
        let Innovation { mut variances, sharing, mut miss_m, mut variance_m2, .. } = *innovation;
        let multipath = self.advance_multipath(innovation);
        if is_blocked || innovation.sigmas().powi(2) >= DECISIVE_COST {
            return Err(Refusal::Outlier);
        }
        let ekf = &mut self.navigator.ekf;
        if let Some((key, places)) = multipath.and_then(|key| Some((key, ekf.layout.range(key)?))) {
            self.row.push((places.start, 1.0));
            miss_m -= ekf.values.get(key).x;
            variances.multipath_m2 = 0.0;
            variance_m2 = ekf.gaussian.variance_of(&self.row) + variances.total_m2();
        }
        let before = ekf.values.core;
        ekf.update(
            &self.row,
            miss_m,
            variances.shared_m2(sharing) / robust_weight(miss_m.powi(2) / variance_m2),
        );
        if self.solver.schedule.is_periodic {
            LEFT_TO_SOLVES.into_iter().for_each(|key| ekf.values.core[key.at()] = before[key.at()]);
        }
        Ok(())
    }

    /// A link's multipath is a Gauss-Markov state in the filter. The window, which has no room for
    /// one in every knot, gives the ranges that share an error less weight instead.
    fn advance_multipath(&mut self, innovation: &Innovation) -> Option<Key> {
        let Innovation { ends, variances, sharing, decorrelation, .. } = *innovation;
        if variances.multipath_m2 == 0.0 || matches!(ends.0, Radio::Node(_)) {
            return None;
        }
        let (key, ekf) = (Key::Multipath(self.link(Some(ends)).index), &mut self.navigator.ekf);
        if ekf.layout.has(key) {
            ekf.fade(key, models::kept(decorrelation), variances.multipath_m2);
        } else if variances.multipath_m2 * (sharing - 1.0)
            > NOTABLE_MULTIPATH_SHARE * variances.total_m2()
        {
            ekf.values.set(key, Vector3::zeros());
            ekf.add(key, &(Matrix3::identity() * variances.multipath_m2));
        }
        Some(key)
    }

    /// Keeps the filter's multipath states to the links in earshot.
    pub(super) fn drop_stale_multipath(&mut self) {
        let (now_s, speed_m_s) = (self.now_s(), self.speed_m_s());
        let navigator = &mut self.navigator;
        for (_, link) in self.links.iter().filter(|it| matches!(it.0, Some((Radio::Tag(_), _)))) {
            let gap_s = now_s - link.last_heard_s;
            if models::decorrelation(&navigator.noise, speed_m_s * gap_s, gap_s)
                > STALE_DECORRELATION
            {
                navigator.ekf.remove(Key::Multipath(link.index));
            }
        }
    }

    /// Returns the reading's number, unless it went into the mean of the one before.
    pub(in crate::slam) fn store_range(
        &mut self,
        ranging: &Ranging,
        innovation: Option<&Innovation>,
        is_struck: bool,
    ) -> Option<usize> {
        let trust = innovation.map_or(1.0, |it| trust(it.sigmas().powi(2)));
        let noise_m2 = self.noise().range(ranging.to.index, ranging.stated_m2).total_m2();
        let is_struck = is_struck
            || (matches!(ranging.ends(), (Radio::Tag(_), node) if self.is_stranger(node)));
        let reading = Reading { trust, is_struck, ..self.range_reading(ranging) };
        match ranging.ends() {
            (Radio::Tag(_), node) => self.earshot.hear(node, ranging.time_s),
            _ => self.window.add_to_pair(&reading, noise_m2),
        }
        self.store(reading, (DECISIVE_COST * noise_m2).sqrt())
    }

    /// A reading joins the last of its link if they differ by no more than the move and the tolerance.
    pub(super) fn store(&mut self, mut reading: Reading, tolerance_m: f64) -> Option<usize> {
        let (now_s, speed_m_s) = (self.now_s(), self.speed_m_s());
        let next_number = self.window.numbers().end;
        let stored = self.link(reading.ends).stored;
        let (number, first_s, ordinal) = stored.unwrap_or((usize::MAX, -1e9, 0.0));
        let is_alike = |last: &&mut Reading| {
            let moved_m = speed_m_s * (now_s - last.at.time_s);
            now_s - first_s < AVERAGING_S
                && (last.is_struck, last.trust > 0.0) == (reading.is_struck, reading.trust > 0.0)
                && (last.value_m - reading.value_m).abs() < tolerance_m + moved_m
        };
        if let Some(last) = self.window.open_reading(number).filter(is_alike) {
            last.absorb(&reading);
            return None;
        }
        (reading.gap_s, reading.ordinal) = (now_s - first_s, ordinal + 1.0);
        reading.moved_m = speed_m_s * reading.gap_s;
        self.link(reading.ends).stored = Some((next_number, now_s, reading.ordinal));
        Some(self.window.add_reading(reading))
    }
}

//! The search for one beacon: its mixture, its keyframes and the latest verdict on them.

use nalgebra::{Matrix3, Vector3};

use super::keyframes::{Context, Keyframe, Keyframes};
use super::mixture::Quarantined;
use super::verdict::{MIN_KEYFRAMES, Standing, Verdict};
use crate::config::{Config, Site};
use crate::estimate::Hypothesis;
use crate::smoother::History;

const CHECK_PERIOD_S: f64 = 1.0;
/// A long search is checked less often, down to this.
const SLOWEST_CHECK_S: f64 = 4.0;
const CHECK_SHARE_OF_AGE: f64 = 0.02;
const AUDIT_SHARE_OF_AGE: f64 = 0.2;
/// The first ranges give the shell that covers the beacon until there is a verdict.
const SHELL_RANGES: usize = 5;

pub(crate) struct Search {
    mixture: Option<Quarantined>,
    pub keyframes: Keyframes,
    pub verdict: Option<Verdict>,
    /// Older ranges were to where the beacon used to be.
    pub since_s: f64,
    next_check_s: f64,
    has_news: bool,
    /// The centre and the largest radius of the first ranges.
    shell: (Vector3<f64>, f64),
    shell_ranges: usize,
}

impl Search {
    pub(crate) fn new(since_s: f64) -> Self {
        Self {
            mixture: None,
            keyframes: Keyframes::new(),
            verdict: None,
            since_s,
            next_check_s: since_s,
            has_news: false,
            shell: (Vector3::zeros(), 0.0),
            shell_ranges: 0,
        }
    }

    pub(crate) fn observe(&mut self, frame: Keyframe, context: &Context, config: &Config) {
        let distance_m = context.distance_m(frame.range_m);
        if self.shell_ranges < SHELL_RANGES {
            self.shell = (frame.partner_m, distance_m.max(self.shell.1));
            self.shell_ranges += 1;
        }
        // Ranges from one spot would only let noise pick among the hypotheses.
        if !self.keyframes.offer(frame) {
            return;
        }
        self.has_news = true;
        if !config.guards.mixture || self.standing() > Standing::Open {
            self.mixture = None;
            return;
        }
        let partner_m2 = frame.distortion_m2(context);
        match &mut self.mixture {
            Some(mixture) => {
                mixture.update(frame.partner_m, distance_m, frame.variance_m2 + partner_m2.mean())
            }
            None => {
                self.mixture = Some(Quarantined::new(
                    frame.partner_m,
                    Matrix3::from_diagonal(&partner_m2),
                    distance_m,
                    frame.variance_m2,
                    config,
                ))
            }
        }
    }

    /// A range between two beacons that are both still mixtures.
    pub(crate) fn observe_pair(&mut self, other: &mut Self, distance_m: f64, variance_m2: f64) {
        if let (Some(first), Some(second)) = (&mut self.mixture, &mut other.mixture) {
            Quarantined::update_pair(first, second, distance_m, variance_m2);
        }
    }

    pub(crate) fn standing(&self) -> Standing {
        self.verdict.as_ref().map_or(Standing::Open, |verdict| verdict.standing)
    }

    pub(crate) fn is_due(&self, time_s: f64) -> bool {
        self.has_news && time_s >= self.next_check_s && self.keyframes.all().len() >= MIN_KEYFRAMES
    }

    /// Moves the keyframes onto the corrected path. A verdict that waited for it is checked again at once.
    pub(crate) fn follow(&mut self, history: &History) {
        self.keyframes.follow(history);
        self.has_news = true;
        if self.standing() > Standing::Open {
            self.next_check_s = f64::NEG_INFINITY;
        }
    }

    pub(crate) fn check(&mut self, hint_m: Option<Vector3<f64>>, context: &Context, site: &Site) {
        let earlier_m = self.verdict.iter().map(|verdict| verdict.best().position_m);
        let seeds_m = hint_m
            .into_iter()
            .chain(earlier_m)
            .chain(self.mixture.as_ref().map(Quarantined::heaviest_m));
        let verdict = Verdict::reach(self.keyframes.all(), seeds_m, context, site);
        if verdict.is_stale {
            let frames = self.keyframes.all();
            self.forget_before(frames[frames.len() / 2].time_s);
        }
        self.verdict = Some(verdict);
        self.has_news = false;
        let age_s = self.keyframes.all().first().map_or(0.0, |first| context.time_s - first.time_s);
        self.next_check_s =
            context.time_s + (CHECK_SHARE_OF_AGE * age_s).clamp(CHECK_PERIOD_S, SLOWEST_CHECK_S);
    }

    /// Looks again at a verified beacon, ever more rarely. Returns whether it is on the wrong side.
    pub(crate) fn audit(&mut self, held_m: Vector3<f64>, context: &Context, site: &Site) -> bool {
        let frames = self.keyframes.all();
        self.has_news = false;
        self.next_check_s = context.time_s
            + (AUDIT_SHARE_OF_AGE * (context.time_s - frames[0].time_s)).max(SLOWEST_CHECK_S);
        Verdict::reach(frames, [held_m], context, site).contradicts(held_m)
    }

    pub(crate) fn forget_before(&mut self, time_s: f64) {
        self.keyframes.forget_before(time_s);
        self.since_s = time_s;
        self.mixture = None;
    }

    /// The mixture's cloud while the place is open, and each place that the keyframes allow.
    pub(crate) fn hypotheses(&self) -> Vec<Hypothesis> {
        let cloud = self
            .mixture
            .iter()
            .filter(|_| self.standing() == Standing::Open)
            .flat_map(Quarantined::hypotheses);
        let mut hypotheses: Vec<Hypothesis> =
            self.verdict.iter().flat_map(Verdict::hypotheses).chain(cloud).collect();
        if hypotheses.is_empty() {
            hypotheses.push(Hypothesis { position_m: self.shell.0, weight: 1.0 });
        }
        let total: f64 = hypotheses.iter().map(|hypothesis| hypothesis.weight).sum();
        hypotheses.iter_mut().for_each(|hypothesis| hypothesis.weight /= total);
        hypotheses
    }

    pub(crate) fn best_m(&self) -> Vector3<f64> {
        let fitted_m = self.verdict.as_ref().map(|verdict| verdict.best().position_m);
        fitted_m
            .or_else(|| self.mixture.as_ref().map(Quarantined::heaviest_m))
            .unwrap_or(self.shell.0)
    }

    /// A covariance about `position_m` that covers every place still allowed. The mixture's own is no
    /// guide: it collapses long before the ranges rule its rivals out.
    pub(crate) fn cover_m2(&self, position_m: Vector3<f64>, site: &Site) -> Matrix3<f64> {
        let (centre_m, radius_m) = self.shell;
        let shell = || {
            Matrix3::from_diagonal(&site.flatten(Vector3::repeat(radius_m.powi(2) / 2.0)))
                + (position_m - centre_m) * (position_m - centre_m).transpose()
        };
        self.verdict.as_ref().map_or_else(shell, |verdict| verdict.cover_m2(position_m, site))
    }
}

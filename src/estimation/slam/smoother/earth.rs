//! Where the map lies on the Earth, and the GNSS fixes' way into the filter.
//!
//! At first the path is only laid onto the fixes, which changes nothing in the map. Once that has shown the
//! map's yaw, the place joins the filter and the window, and the fixes count as any other reading does.

use nalgebra::{Matrix3, Matrix4, Vector3, Vector4};

use super::{FOUND_SIGMA_RAD, Smoother};
use crate::estimation::models::{self, Factor, Mounting, Observation, Origin};
use crate::estimation::search::{FixSample, PathOnEarth};
use crate::estimation::state::Key;
use crate::estimation::window::Reading;
use crate::types::earth::EnuFrame;
use crate::types::estimator::Setup;

/// The path is laid onto the fixes again after this share of the window's span.
const PERIOD_SHARE: f64 = 0.05;
const MIN_PERIOD_S: f64 = 1.0;
const MAX_SAMPLES: usize = 600;
/// Multiplications for each, roughly.
const SAMPLE_WORK: usize = 3000;
/// Priors that say nothing, about a place that was found from the same fixes.
const VAGUE_SIGMAS: [f64; 3] = [100.0, 100.0, 2.0];
/// With a larger sigma of its yaw, a place is not published.
const PUBLISHED_SIGMA_RAD: f64 = 0.5;
/// This share of a fix's variance lasts for hours, so no flight averages it out.
const LASTING_SHARE: f64 = 0.25;
/// A receiver that disagrees for this long may have been wrong before instead.
const LONGEST_JUMP_S: f64 = 30.0;

#[derive(Clone, Debug)]
pub(super) struct Earth {
    /// Its index among the tags.
    pub antenna: usize,
    /// From the settings or a loaded map.
    given: Option<EnuFrame>,
    /// The latest fit, or the given place, of a frame at `Key::Pivot`.
    pub frame: Option<EnuFrame>,
    /// Of the best fix, along each axis.
    best_m2: Vector3<f64>,
    due_s: f64,
}

impl Earth {
    pub(super) fn new(setup: &Setup) -> Self {
        let (antenna, given) = (setup.tags_m.len(), setup.enu_frame);
        Self { antenna, given, frame: None, best_m2: Vector3::zeros(), due_s: setup.start.time_s }
    }
}

/// Each key of a frame, and where its numbers start among the frame's four.
const KEYS: [(Key, usize); 3] = [(Key::PivotEastNorth, 0), (Key::PivotUp, 2), (Key::MapYaw, 3)];

impl Smoother {
    pub(in crate::estimation::slam) fn uses_fixes(&self) -> bool {
        self.weights.uses_fixes
    }

    /// Since when hardly any fix has been right along some axis.
    pub(in crate::estimation::slam) fn receiver_blocked_since_s(&self) -> Option<f64> {
        let channels = (0..3).map(|axis| self.channel(Origin::Receiver(axis)));
        let blocked = channels.filter(|it| it.is_heard(self.now_s()) && it.is_blocked());
        blocked.filter_map(|it| it.biased_since_s()).reduce(f64::min)
    }

    /// Before each fix. `has_path` says whether the path is one that could be laid onto the fixes.
    pub(in crate::estimation::slam) fn seek_earth(&mut self, has_path: bool) {
        let now_s = self.now_s();
        if !self.is_whole() || now_s < self.earth.due_s {
            return;
        }
        self.earth.due_s = now_s + MIN_PERIOD_S.max(PERIOD_SHARE * self.span_s());
        if let Some(given) = self.earth.given.filter(|_| self.earth.frame.is_none()) {
            let frame = given.moved(given.pivot_m(), 0.0);
            self.set_frame(given.pivot_m(), frame);
            let variances = frame.covariance.diagonal();
            self.use_fixes([variances.x.max(variances.y), variances.z, variances.w].map(f64::sqrt));
        }
        let Some(problem) = has_path.then(|| self.path_on_earth()).flatten() else { return };
        let (frame, excess) = problem.fit();
        // A path that follows the fixes hides their noise.
        let least = if self.uses_fixes() { self.noise().fix_factor.min(1.0) } else { 0.0 };
        self.navigator.noise.fix_factor = excess.max(least);
        self.earth.best_m2 = problem.best_m2;
        let is_overruled =
            self.receiver_blocked_since_s().is_some_and(|it| now_s - it > LONGEST_JUMP_S);
        if self.earth.given.is_some() || (self.uses_fixes() && !is_overruled) {
            return;
        }
        self.stop_using_fixes();
        self.set_frame(problem.pivot_m, frame);
        if frame.covariance.m44 < FOUND_SIGMA_RAD.powi(2) {
            self.use_fixes(VAGUE_SIGMAS);
        }
    }

    fn path_on_earth(&mut self) -> Option<PathOnEarth> {
        let fixes = Vec::from_iter(
            self.readings().map(|it| it.1).filter(|it| it.observation.is_fix() && !it.is_struck),
        );
        // Never a multiple of three, which would pick one axis.
        let stride = fixes.len() / MAX_SAMPLES / 3 * 3 + 1;
        let mut nominal = self.noise().clone();
        nominal.fix_factor = 1.0;
        let sample = |reading: &&Reading| {
            let Observation::Fix { antenna, axis } = reading.observation else { return None };
            let (core, drive, uncertainty) = self.window.state_at(&reading.at);
            let (place_m, circle_m2) = models::tag_m(
                &models::with_fix_latency(&core, &self.window.values),
                &self.window.values,
                antenna,
                Mounting::of(drive, &reading.at),
            );
            Some(FixSample {
                axis,
                place_m,
                value_m: reading.value_m,
                noise: reading.observation.noise(self.noise(), reading.stated_m2),
                nominal_m2: reading.observation.noise(&nominal, reading.stated_m2).total_m2(),
                path_m2: uncertainty.position_m2.trace() / 3.0 + circle_m2,
                sharing: (reading.sharing(&nominal) / stride as f64).max(1.0),
            })
        };
        let samples = Vec::from_iter(fixes.iter().step_by(stride).filter_map(sample));
        self.work_done += SAMPLE_WORK * samples.len();
        PathOnEarth::new(samples)
    }

    fn set_frame(&mut self, pivot_m: Vector3<f64>, frame: EnuFrame) {
        self.earth.frame = Some(frame);
        for values in [&mut self.navigator.ekf.values, &mut self.window.values, &mut self.nominal] {
            values.set(Key::Pivot, pivot_m);
            values.set(Key::PivotEastNorth, frame.origin_m.xy().push(0.0));
            values.set(Key::PivotUp, Vector3::x() * frame.origin_m.z);
            values.set(Key::MapYaw, Vector3::x() * frame.yaw_rad);
        }
    }

    /// A wide site's submaps turn freely, so they cannot hold a fix.
    fn use_fixes(&mut self, prior_sigmas: [f64; 3]) {
        let Some(frame) = self.earth.frame.filter(|_| !self.is_wide()) else { return };
        self.abandon_solve();
        (self.weights.uses_fixes, self.navigator.priors.georeference_sigmas) =
            (true, Some(prior_sigmas));
        for (key, first) in KEYS.into_iter().filter(|it| frame.covariance[(it.1, it.1)] > 0.0) {
            self.navigator.ekf.add(key, &(Matrix3::identity() * frame.covariance[(first, first)]));
        }

        let roughness_m2 = self.ekf().covariance(Key::Position).trace();
        self.judge_afresh(self.window.numbers(), |it| it.observation.is_fix(), roughness_m2);
        self.solver.insist(self.now_s());
    }

    pub(super) fn stop_using_fixes(&mut self) {
        if !std::mem::take(&mut self.weights.uses_fixes) {
            return;
        }
        self.abandon_solve();
        self.navigator.priors.georeference_sigmas = None;
        for key in Key::OF_FIXES {
            self.navigator.ekf.remove(key);
            self.window.forget(key);
        }
    }

    /// For a path that is laid anew.
    pub(super) fn forget_earth(&mut self) {
        self.stop_using_fixes();
        (self.earth.frame, self.earth.due_s) = (None, self.now_s() + MIN_PERIOD_S);
    }

    /// What a place that the filter does not hold adds to a fix's variance.
    pub(super) fn loose_frame_m2(&self, observation: Observation, factor: &Factor) -> f64 {
        let (Observation::Fix { axis, .. }, Some(frame), false) =
            (observation, self.earth.frame, self.uses_fixes())
        else {
            return 0.0;
        };
        let way_m = factor.ends_m[0] - self.window.values.get(Key::Pivot);
        frame.covariance[(axis, axis)] + frame.covariance.m44 * way_m.xy().norm_squared()
    }

    /// The filter's frame, in that of the fixes.
    pub(in crate::estimation::slam) fn enu_frame(&self) -> Option<EnuFrame> {
        let (Some(mut frame), ekf) = (self.earth.frame, self.ekf()) else {
            return self.earth.given;
        };
        if self.uses_fixes() {
            let number = |it: usize| {
                KEYS.iter().rfind(|(_, first)| *first <= it).map(|(key, first)| (*key, it - first))
            };
            let numbers = [0, 1, 2, 3].map(|it| number(it).unwrap_or(KEYS[0]));
            let values = Vector4::from(numbers.map(|(key, index)| ekf.values.get(key)[index]));
            let covariance = Matrix4::from_fn(|row, column| {
                ekf.covariance_between(numbers[row].0, numbers[column].0)
                    [(numbers[row].1, numbers[column].1)]
            });
            frame = EnuFrame { origin_m: values.xyz(), yaw_rad: values.w, covariance };
        }
        let lasting_m2 = self.earth.best_m2 * LASTING_SHARE * f64::from(self.earth.given.is_none());
        frame.covariance += Matrix4::from_diagonal(&lasting_m2.push(0.0));
        (frame.covariance.m44 < PUBLISHED_SIGMA_RAD.powi(2))
            .then(|| frame.moved(-ekf.values.get(Key::Pivot), 0.0))
    }
}

//! The first map, where no beacon can be placed by itself: there are no anchors, and either no odometry
//! or only differences.
//!
//! Now and then the stored ranges are fitted from several seeds, one for each range that arrives. A
//! fit that stands alone is handed to the window, and its beacons then lead their ordinary lives.

mod attempt;
mod preview;

use self::attempt::Attempt;
use self::preview::Preview;
use super::frame::Frame;
use super::map::Map;
use super::smoother::Smoother;
use crate::estimation::models::Sensor;
use crate::estimation::search::InitialMap;
use crate::math::loss::DECISIVE_COST;
use crate::math::{Alignment, Spread};
use crate::types::estimator::Setup;
use crate::types::notice::{Event, Events, count};

/// A search is repeated after this share of the time that it has taken so far.
const PERIOD_SHARE: f64 = 0.1;
const MIN_PERIOD_S: f64 = 2.0;
const CHECKED_SPANS: f64 = 3.0;
const CHECKED_AGAIN_S: f64 = 30.0;
/// Multiplications in a descent, roughly.
const DESCENT_WORK: usize = 8_000_000;
/// Each beacon must be known to the flight's length over this time, as a share of a typical range and
/// within these bounds. A small flight never gives a tight map, and a loose one is better than none.
const LOOSENING_S: f64 = 250.0;
const TIGHT_SHARES: [f64; 2] = [0.04, 0.2];
/// A fit's errors are shared along its path, so its mirror image must cost this much more to be ruled out.
const HANDED_COST: f64 = 2.0 * DECISIVE_COST;

/// What a first map replaces.
type Parts<'a> = (&'a mut Smoother, &'a mut Map, &'a mut Frame);

#[derive(Clone)]
pub(super) struct MapInitialiser {
    is_frame_free: bool,
    due_s: f64,
    /// A first map is fitted again until the flight is `CHECKED_SPANS` times as long as it was then.
    checked_until_s: f64,
    /// What it costs to believe an IMU that has not yet told left from right.
    pub imu_cost: f64,
    attempt: Option<Attempt>,
    preview: Option<Preview>,
}

impl MapInitialiser {
    pub(super) fn new(setup: &Setup) -> Self {
        Self {
            is_frame_free: setup.is_frame_free(),
            due_s: setup.start.time_s + MIN_PERIOD_S,
            checked_until_s: f64::MIN,
            imu_cost: 0.0,
            attempt: None,
            preview: None,
        }
    }

    /// Until a sound map has three verified beacons, unless anchors or odometry give a path.
    pub(super) fn is_needed(&self, smoother: &Smoother, map: &Map) -> bool {
        self.is_frame_free
            && !smoother.navigator().has_mostly_had_odometry()
            && map.verified().nth(2).is_none()
    }

    /// For a map that rests on a sensor that has turned out to lie. An IMU may show it to be wrong.
    pub(super) fn check_again(&mut self, smoother: &Smoother) {
        if self.is_frame_free && smoother.navigator().strapdown().is_some() && !smoother.is_wide() {
            self.checked_until_s = smoother.now_s() + CHECKED_AGAIN_S;
        }
    }

    /// Makes at most one descent.
    pub(super) fn work(&mut self, (smoother, map, frame): Parts, events: &mut Events) {
        let now_s = smoother.now_s();
        let is_due = self.attempt.is_none() && now_s >= self.due_s;
        if is_due {
            self.due_s = now_s + MIN_PERIOD_S.max(PERIOD_SHARE * smoother.span_s());
        }
        self.preview.take_if(|it| it.nodes.iter().all(|node| smoother.holds(*node)));
        let is_needed = self.is_needed(smoother, map);
        let is_open = is_needed
            || smoother.lacks_reference()
            || smoother.awaits_handedness()
            || smoother.may_be_upside_down
            || smoother.open_plane.is_some();
        if !is_open && now_s > self.checked_until_s {
            (self.attempt, self.preview) = (None, None);
            return;
        }
        let Some(attempt) = &mut self.attempt else {
            if is_due {
                let survey = smoother.survey().filter(|it| it.0.is_flown() || it.0.is_tied());
                self.attempt = survey.map(Attempt::new);
            }
            return;
        };
        smoother.work_done += DESCENT_WORK;
        if attempt.descend(smoother) {
            return;
        }
        let Some(attempt) = self.attempt.take() else { return };
        // One poor attempt does not take back what an earlier one has shown.
        let shown = || Preview::of(&attempt, smoother, map).or(self.preview.take());
        self.preview = (is_needed && attempt.from_held.is_none()).then(shown).flatten();
        if attempt.survey.is_flown() {
            self.conclude(&attempt, (smoother, map, frame), events);
        }
    }

    /// Hands the best fit to the window, if it is sound and better than the map in use.
    fn conclude(&mut self, attempt: &Attempt, (smoother, map, frame): Parts, events: &mut Events) {
        let (Attempt { survey, nodes, fits, from_held, .. }, was_handed) = (
            attempt,
            smoother.has_handed_first_map()
                || (smoother.is_handed && !self.is_needed(smoother, map)),
        );
        let checked = survey.check_motion(&fits[0], smoother.noise());
        let [sideways, in_height] = checked.as_ref().map_or([0.0; 2], |it| it.mirror_costs);
        let is_felt = checked.as_ref().is_some_and(|it| sideways > HANDED_COST && it.is_followed);
        // The sensor will tighten a loose map.
        let loosened_share = if is_felt { f64::MAX } else { smoother.span_s() / LOOSENING_S };
        let may_be_across = match survey.has_heights() {
            true => attempt.has_alternative_across(&fits[0]),
            false => in_height.abs() < DECISIVE_COST,
        };
        let is_sound = attempt.stands_alone()
            && attempt.sigmas_m(loosened_share.clamp(TIGHT_SHARES[0], TIGHT_SHARES[1])).is_some();
        if survey.has_path() {
            if is_sound && smoother.lacks_reference() {
                let start_m = smoother.start_m();
                let places_m = fits[0].beacons_m.iter().map(|it| start_m + it);
                map.found(nodes.iter().copied().zip(places_m), survey.typical_m, smoother);
            }
            return;
        }
        if is_sound {
            let of_imu =
                checked.as_ref().filter(|_| !was_handed && survey.sensor == Some(Sensor::Imu));
            self.imu_cost = of_imu.map_or(0.0, |it| it.sensor_cost.max(0.0));
        }
        let felt = checked.filter(|_| is_felt);
        let is_handed = is_felt
            || (survey.sensed.is_none() && survey.mirror_cost_by_tags(&fits[0]) > HANDED_COST);
        let mirror_costs = |map| {
            survey
                .check_motion(map, smoother.noise())
                .filter(|it| it.is_followed)
                .map_or([0.0; 2], |it| it.mirror_costs)
        };
        let of_held = from_held.as_ref().map(|it| (it, mirror_costs(it)));
        smoother.may_be_upside_down &= of_held.is_none_or(|it| it.1[1] < DECISIVE_COST);
        let is_side_known = |it: &InitialMap| match survey.has_heights() {
            true => !attempt.has_alternative_across(it),
            false => !smoother.may_be_upside_down,
        };
        if from_held.as_ref().is_some_and(is_side_known) {
            smoother.open_plane = None;
        }
        let is_wrong = of_held.map(|(held, mirror_costs)| {
            (attempt.is_ruled_out(held) && (was_handed || survey.differ(held, &fits[0])))
                || mirror_costs.iter().any(|it| *it < -DECISIVE_COST / 2.0)
        });
        let is_better = match was_handed {
            true => is_handed && is_wrong != Some(false),
            false => is_handed || is_wrong != Some(false),
        };
        if !(is_better && is_sound) {
            return;
        }
        let best = felt.as_ref().map_or(&fits[0], |it| &it.map);
        let (initial_map, heading_rad) =
            attempt.oriented(best, (is_handed, is_felt), smoother, map);
        if is_handed {
            self.imu_cost = 0.0;
            let mut undoing = Alignment::default();
            let held = smoother.initial_map(survey, nodes).filter(|_| was_handed);
            for (new_m, held_m) in
                initial_map.path_m.iter().zip(held.iter().flat_map(|it| &it.path_m))
            {
                undoing.add(*new_m, held_m + smoother.start_m());
            }
            frame.follow_path(&undoing);
        }
        if is_wrong == Some(true) {
            count(events, Event::StartedAfresh);
        }
        // It is shown until a solve has brought its beacons into the filter.
        self.preview =
            Preview::of_oriented([initial_map.clone()], is_handed, attempt, smoother, map);
        self.checked_until_s = smoother.now_s() + (CHECKED_SPANS - 1.0) * smoother.span_s();
        map.start_afresh(smoother);
        smoother.found(survey, &initial_map, is_felt.then_some(heading_rad));
        smoother.is_handed = is_handed;
        smoother.open_plane = (may_be_across && (is_handed || survey.has_heights()))
            .then(|| Spread::of(initial_map.path_m.iter().copied(), survey.planar));
        smoother.may_be_upside_down = is_handed && !survey.has_heights() && may_be_across;
        map.found(nodes.iter().copied().zip(initial_map.beacons_m), survey.typical_m, smoother);
    }

    /// A whole attempt, however long it takes. Returns whether there was one to make.
    pub(super) fn work_at_once(
        &mut self,
        (smoother, map, frame): Parts,
        events: &mut Events,
    ) -> bool {
        (self.due_s, self.attempt) = (f64::MIN, None);
        self.work((smoother, map, frame), events);
        let has_begun = self.attempt.is_some();
        while self.attempt.is_some() {
            self.work((smoother, map, frame), events);
        }
        has_begun
    }
}

//! The first map, where there are no anchors and no odometry to place beacons from.
//!
//! Now and then the stored ranges are fitted from several seeds, one for each range that arrives. A
//! fit that stands alone is handed to the window, and its beacons then lead their ordinary lives.

mod preview;

use nalgebra::Vector3;

use self::preview::Preview;

use super::frame::Frame;
use super::map::Map;
use super::smoother::Smoother;
use crate::estimator::Setup;
use crate::math::loss::DECISIVE_COST;
use crate::math::rotation::{bearing_rad, turn_about_z};
use crate::math::{Alignment, Spread};
use crate::notice::{Event, Events, count};
use crate::search::{InitialMap, Survey};

/// A search is repeated after this share of the time that it has taken so far.
const PERIOD_SHARE: f64 = 0.1;
const MIN_PERIOD_S: f64 = 2.0;
const CHECKED_SPANS: f64 = 3.0;
/// Where each seed puts a distance between its bounds, and the beacons' height in typical ranges.
const SEEDS: [(f64, f64); 4] = [(0.5, -0.1), (0.5, 0.2), (0.25, -0.1), (0.75, -0.1)];
const MIN_REDUNDANCY: f64 = 20.0;
/// Multiplications in a descent, roughly.
const DESCENT_WORK: usize = 8_000_000;
const MIN_EPOCHS: usize = 12;
/// Each beacon must be known to the flight's length over this time, as a share of a typical range and
/// within these bounds. A small flight never gives a tight map, and a loose one is better than none.
const LOOSENING_S: f64 = 250.0;
const TIGHT_SHARES: [f64; 2] = [0.04, 0.2];
/// Fits whose distances differ by more than this share of a typical range are different maps.
const DIFFERENT_SHARE: f64 = 0.15;
/// A fit leans towards the sensed layout, so its mirror image must cost this much more to be ruled out.
const HANDED_COST: f64 = 2.0 * DECISIVE_COST;
/// The prior against a flight that lies below its start.
const CLIMB_COST: f64 = 4.0;

/// What a first map replaces.
type Parts<'a> = (&'a mut Smoother, &'a mut Map, &'a mut Frame);

#[derive(Clone)]
struct Attempt {
    survey: Survey,
    nodes: Vec<usize>,
    /// How many descents have been made.
    tried: usize,
    /// Cheapest first.
    fits: Vec<InitialMap>,
    /// Where the map in use leads.
    from_held: Option<InitialMap>,
}

#[derive(Clone)]
pub(super) struct MapInitialiser {
    is_frame_free: bool,
    due_s: f64,
    /// A first map is fitted again until the flight is `CHECKED_SPANS` times as long as it was then.
    checked_until_s: f64,
    attempt: Option<Attempt>,
    preview: Option<Preview>,
}

impl MapInitialiser {
    pub(super) fn new(setup: &Setup) -> Self {
        Self {
            is_frame_free: setup.is_frame_free(),
            due_s: setup.start.time_s + MIN_PERIOD_S,
            checked_until_s: f64::MIN,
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

    /// Makes at most one descent.
    pub(super) fn work(&mut self, (smoother, map, frame): Parts, events: &mut Events) {
        let now_s = smoother.now_s();
        let is_due = self.attempt.is_none() && now_s >= self.due_s;
        if is_due {
            self.due_s = now_s + MIN_PERIOD_S.max(PERIOD_SHARE * smoother.span_s());
        }
        self.preview.take_if(|it| it.nodes.iter().all(|node| smoother.holds(*node)));
        let is_needed = self.is_needed(smoother, map);
        let is_open = is_needed || smoother.awaits_handedness() || smoother.may_be_upside_down;
        if !is_open && now_s > self.checked_until_s {
            (self.attempt, self.preview) = (None, None);
            return;
        }
        let Some(attempt) = &mut self.attempt else {
            if is_due {
                let survey = smoother.survey().filter(|it| it.0.is_flown() || it.0.is_tied());
                self.attempt = survey.map(|(survey, nodes)| Attempt {
                    survey,
                    nodes,
                    tried: 0,
                    fits: Vec::new(),
                    from_held: None,
                });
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
        let (Attempt { survey, nodes, fits, from_held, .. }, was_handed) =
            (attempt, smoother.has_handed_first_map());
        let [sideways, in_height] = survey.mirror_costs(&fits[0]);
        let (is_handed, of_held) =
            (sideways > HANDED_COST, from_held.as_ref().map(|it| (it, survey.mirror_costs(it))));
        smoother.may_be_upside_down &= of_held.is_none_or(|it| it.1[1] < DECISIVE_COST);
        let is_wrong = of_held.map(|(held, mirror_costs)| {
            (attempt.is_ruled_out(held) && (was_handed || survey.differ(held, &fits[0])))
                || mirror_costs.iter().any(|it| *it < -DECISIVE_COST / 2.0)
        });
        let is_better = match was_handed {
            true => is_handed && is_wrong != Some(false),
            false => is_handed || is_wrong != Some(false),
        };
        // The sensed layout leaves no room for another map, and the sensor will tighten a loose one.
        let loosened_share = if is_handed { f64::MAX } else { smoother.span_s() / LOOSENING_S };
        let is_tight =
            || attempt.sigmas_m(loosened_share.clamp(TIGHT_SHARES[0], TIGHT_SHARES[1])).is_some();
        if !(is_better && (is_handed || attempt.stands_alone()) && is_tight()) {
            return;
        }
        let (initial_map, heading_rad) = attempt.oriented(&fits[0], smoother, map);
        if is_handed {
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
        self.preview = Preview::of(attempt, smoother, map);
        self.checked_until_s = smoother.now_s() + (CHECKED_SPANS - 1.0) * smoother.span_s();
        map.start_afresh(smoother);
        smoother.found(survey, &initial_map, is_handed.then_some(heading_rad));
        smoother.may_be_upside_down =
            is_handed && !survey.has_heights() && in_height < DECISIVE_COST;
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

impl Survey {
    /// Whether the vehicle has been to enough places to check a map.
    fn is_flown(&self) -> bool {
        self.epochs.len() >= MIN_EPOCHS && self.redundancy() >= MIN_REDUNDANCY
    }

    /// What the sensor says against a fit's mirror images: sideways, and in height.
    fn mirror_costs(&self, fit: &InitialMap) -> [f64; 2] {
        self.sensed.as_ref().map_or([0.0; 2], |it| it.mirror_costs(&fit.beacons_m))
    }

    fn has_heights(&self) -> bool {
        self.planar || self.epochs.iter().any(|it| it.height_m.is_some())
    }

    /// Whether the beacons stand at other horizontal distances in the two maps.
    fn differ(&self, first: &InitialMap, second: &InitialMap) -> bool {
        (0..self.beacons).flat_map(|a| (0..a).map(move |b| (a, b))).any(|(a, b)| {
            let [first_m, second_m] =
                [first, second].map(|it| (it.beacons_m[a] - it.beacons_m[b]).xy().norm());
            (first_m - second_m).abs() > DIFFERENT_SHARE * self.typical_m
        })
    }
}

impl Attempt {
    /// The seeds, the map in use, and then the best so far with each beacon mirrored through
    /// the path. Returns false once there is nothing left to try.
    fn descend(&mut self, smoother: &Smoother) -> bool {
        let (survey, index) = (&self.survey, self.tried);
        self.tried += 1;
        let fit = match (SEEDS.get(index), index.checked_sub(SEEDS.len() + 1)) {
            (Some((share, height)), _) => {
                let height_m = height * survey.typical_m;
                let sensed = survey.sensed_seed(height_m).filter(|_| index < 2);
                survey.descend(
                    sensed.unwrap_or_else(|| survey.aligned(survey.seed(*share, height_m), true)),
                    true,
                )
            }
            (None, None) => {
                let Some(held) = smoother.initial_map(survey, &self.nodes) else { return true };
                self.from_held
                    .insert(survey.descend(survey.aligned(held, !smoother.is_handed), false))
                    .clone()
            }
            (None, Some(beacon)) if beacon < survey.beacons => {
                let mut flipped = self.fits[0].clone();
                let in_plane_m =
                    if survey.is_flown() { &flipped.path_m } else { &flipped.beacons_m };
                let plane = Spread::of(in_plane_m.iter().copied(), survey.planar);
                flipped.beacons_m[beacon] = plane.mirror(flipped.beacons_m[beacon]);
                survey.descend(flipped, false)
            }
            _ => return false,
        };
        self.fits.insert(self.fits.partition_point(|it| it.cost <= fit.cost), fit);
        true
    }

    /// Whether no other map comes near the best fit. Heights may still be mirrored.
    fn stands_alone(&self) -> bool {
        !self.rivals().any(|rival| self.survey.differ(rival, &self.fits[0]))
    }

    fn is_ruled_out(&self, fit: &InitialMap) -> bool {
        fit.cost >= self.fits[0].cost + DECISIVE_COST * self.noise_factor()
    }

    fn noise_factor(&self) -> f64 {
        (self.fits[0].cost / self.survey.redundancy().max(1.0)).max(0.25)
    }

    /// The fits that are not ruled out, the best among them.
    fn rivals(&self) -> impl Iterator<Item = &InitialMap> {
        self.fits.iter().filter(|it| !self.is_ruled_out(it))
    }

    /// The best fit's horizontal sigmas, if each is within this share of a typical range.
    fn sigmas_m(&self, share: f64) -> Option<Vec<f64>> {
        let mut sigmas_m = self.survey.sigmas_m(&self.fits[0])?;
        sigmas_m.iter_mut().for_each(|it| *it *= self.noise_factor().sqrt());
        sigmas_m.iter().all(|it| *it < share * self.survey.typical_m).then_some(sigmas_m)
    }

    /// A fit in the map frame, and the turn that took it there. It runs from the start, and has the first beacon
    /// over the x axis.
    fn oriented(&self, fit: &InitialMap, smoother: &Smoother, map: &Map) -> (InitialMap, f64) {
        let (mut initial_map, has_heights) = (fit.clone(), self.survey.has_heights());
        let start_m = fit.path_m[0].xy().push(if has_heights { 0.0 } else { fit.path_m[0].z });
        let turn_rad = -bearing_rad(fit.beacons_m[0] - start_m);
        initial_map.carry(|place_m| turn_about_z(turn_rad, place_m - start_m));
        let place_m =
            |node| Some(initial_map.beacons_m[self.nodes.iter().position(|it| Some(*it) == node)?]);
        let side = match map.frame_nodes().map(place_m) {
            _ if self.survey.sensed.is_some() => 1.0,
            [Some(origin_m), Some(x_m), Some(y_m)] => (x_m - origin_m).cross(&(y_m - origin_m)).z,
            _ => initial_map.beacons_m[1].y,
        };
        // With little else to go by, the vehicle has climbed from its start.
        let sensed_cost = self.survey.mirror_costs(fit)[1];
        let has_sunk = initial_map.path_m.iter().map(|it| it.z).sum::<f64>() < 0.0;
        let is_upside_down =
            !has_heights && sensed_cost < if has_sunk { CLIMB_COST } else { -CLIMB_COST };
        let signs = Vector3::new(1.0, side.signum(), if is_upside_down { -1.0 } else { 1.0 });
        initial_map.carry(|it| smoother.start_m() + it.component_mul(&signs));
        (initial_map, turn_rad)
    }
}

//! The first map, where there are no anchors and no odometry to place beacons from.
//!
//! Now and then the stored ranges are fitted from several seeds, one for each range that arrives. A
//! fit that stands alone is handed to the window, and its beacons then lead their ordinary lives.

mod preview;

use nalgebra::Vector3;

use self::preview::Preview;

use super::map::Map;
use super::smoother::Smoother;
use crate::estimator::Setup;
use crate::math::Spread;
use crate::math::loss::DECISIVE_COST;
use crate::math::rotation::{bearing_rad, turn_about_z};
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
    pub(super) fn work(&mut self, smoother: &mut Smoother, map: &mut Map, events: &mut Events) {
        let now_s = smoother.now_s();
        let is_due = self.attempt.is_none() && now_s >= self.due_s;
        if is_due {
            self.due_s = now_s + MIN_PERIOD_S.max(PERIOD_SHARE * smoother.span_s());
        }
        let is_needed = self.is_needed(smoother, map);
        let may_flip = is_needed || smoother.awaits_handedness();
        if !may_flip && now_s > self.checked_until_s {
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
        let Attempt { survey, nodes, fits, .. } = &attempt;
        // One poor attempt does not take back what an earlier one has shown.
        let shown = || Preview::of(&attempt, smoother, map).or(self.preview.take());
        self.preview = (is_needed && attempt.from_held.is_none()).then(shown).flatten();
        if !survey.is_flown() {
            return;
        }
        let is_wrong = attempt.from_held.as_ref().map(|held| survey.differ(held, &fits[0]));
        let tight_share = (smoother.span_s() / LOOSENING_S).clamp(TIGHT_SHARES[0], TIGHT_SHARES[1]);
        let flips = smoother.flips();
        let initial_map = match (&attempt.from_held, is_wrong) {
            (Some(held), Some(false)) if may_flip && flips != [false; 2] => held,
            (_, Some(false)) => return,
            _ if attempt.stands_alone(tight_share) => &fits[0],
            _ => return,
        };
        let initial_map = attempt.oriented(
            initial_map,
            flips.map(|it| it && is_wrong == Some(false)),
            smoother,
            map,
        );
        if is_wrong.is_some() {
            count(events, Event::StartedAfresh);
        }
        (self.preview, self.checked_until_s) =
            (None, now_s + (CHECKED_SPANS - 1.0) * smoother.span_s());
        map.start_afresh(smoother);
        smoother.found(survey, &initial_map);
        map.found(nodes.iter().copied().zip(initial_map.beacons_m), survey.typical_m, smoother);
    }

    /// A whole attempt, however long it takes. Returns whether there was one to make.
    pub(super) fn work_at_once(
        &mut self,
        smoother: &mut Smoother,
        map: &mut Map,
        events: &mut Events,
    ) -> bool {
        (self.due_s, self.attempt) = (f64::MIN, None);
        self.work(smoother, map, events);
        let has_begun = self.attempt.is_some();
        while self.attempt.is_some() {
            self.work(smoother, map, events);
        }
        has_begun
    }
}

impl Survey {
    /// Whether the vehicle has been to enough places to check a map.
    fn is_flown(&self) -> bool {
        self.epochs.len() >= MIN_EPOCHS && self.redundancy() >= MIN_REDUNDANCY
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
                survey.descend(survey.seed(*share, height * survey.typical_m), true)
            }
            (None, None) => {
                let Some(held) = smoother.initial_map(survey, &self.nodes) else { return true };
                self.from_held.insert(survey.descend(held, false)).clone()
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

    /// Whether the best fit is tight, and no other map comes near it. Heights may still be mirrored.
    fn stands_alone(&self, tight_share: f64) -> bool {
        let (survey, best) = (&self.survey, &self.fits[0]);
        self.sigmas_m(tight_share).is_some()
            && !self.rivals().any(|rival| survey.differ(rival, best))
    }

    fn noise_factor(&self) -> f64 {
        (self.fits[0].cost / self.survey.redundancy().max(1.0)).max(0.25)
    }

    /// The fits that are not ruled out, the best among them.
    fn rivals(&self) -> impl Iterator<Item = &InitialMap> {
        let worst_cost = self.fits[0].cost + DECISIVE_COST * self.noise_factor();
        self.fits.iter().filter(move |it| it.cost < worst_cost)
    }

    /// The best fit's horizontal sigmas, if each is within this share of a typical range.
    fn sigmas_m(&self, share: f64) -> Option<Vec<f64>> {
        let mut sigmas_m = self.survey.sigmas_m(&self.fits[0])?;
        sigmas_m.iter_mut().for_each(|it| *it *= self.noise_factor().sqrt());
        sigmas_m.iter().all(|it| *it < share * self.survey.typical_m).then_some(sigmas_m)
    }

    /// A fit in the map frame: from the start, and with the first beacon over the x axis. A fit of the
    /// map in use is flipped as the IMU asks, sideways and in height. Any other follows the convention.
    fn oriented(
        &self,
        fit: &InitialMap,
        mut flips: [bool; 2],
        smoother: &Smoother,
        map: &Map,
    ) -> InitialMap {
        let (mut initial_map, has_heights) =
            (fit.clone(), self.survey.epochs.iter().any(|it| it.height_m.is_some()));
        let start_m = initial_map.path_m[0].xy().push(if has_heights {
            0.0
        } else {
            initial_map.path_m[0].z
        });
        let axis_rad = bearing_rad(initial_map.beacons_m[0] - start_m);
        initial_map.carry(|place_m| turn_about_z(-axis_rad, place_m - start_m));
        if flips == [false; 2] {
            let place_m = |node| {
                Some(initial_map.beacons_m[self.nodes.iter().position(|it| Some(*it) == node)?])
            };
            let side = match map.frame_nodes().map(place_m) {
                [Some(origin_m), Some(x_m), Some(y_m)] => {
                    (x_m - origin_m).cross(&(y_m - origin_m)).z
                }
                _ => initial_map.beacons_m[1].y,
            };
            // With nothing else to go by, the vehicle has climbed from its start.
            flips = [
                side < 0.0,
                !has_heights && initial_map.path_m.iter().map(|it| it.z).sum::<f64>() < 0.0,
            ];
        }
        let [y_sign, z_sign] = flips.map(|is_flipped| if is_flipped { -1.0 } else { 1.0 });
        initial_map
            .carry(|it| smoother.start_m() + Vector3::new(it.x, it.y * y_sign, it.z * z_sign));
        initial_map
    }
}

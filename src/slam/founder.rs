//! The first map, where there are no anchors and no odometry to place beacons from.
//!
//! Now and then the stored ranges are fitted from several seeds, one for each range that arrives. A
//! fit that stands alone is handed to the window, and its beacons then lead their ordinary lives.

use nalgebra::Vector3;

use super::belief::Belief;
use super::map::Map;
use crate::estimator::Setup;
use crate::math::Spread;
use crate::math::loss::DECISIVE_COST;
use crate::math::rotation::{bearing_rad, turn_about_z};
use crate::notice::{Event, Events, count};
use crate::search::{Sketch, Survey, bearing};

/// A search is repeated after this share of the time that it has taken so far.
const PERIOD_SHARE: f64 = 0.1;
const MIN_PERIOD_S: f64 = 2.0;
/// Where each seed puts a distance between its bounds, and the beacons' height in typical ranges.
const SEEDS: [(f64, f64); 4] = [(0.5, -0.1), (0.5, 0.2), (0.25, -0.1), (0.75, -0.1)];
const MIN_REDUNDANCY: f64 = 20.0;
/// Each beacon must be known to this share of a typical range.
const TIGHT_SHARE: f64 = 0.04;
/// Fits whose distances differ by more than this share of a typical range are different maps.
const DIFFERENT_SHARE: f64 = 0.15;
/// With an IMU, a map waits this long for it to tell left from right.
const HANDEDNESS_PATIENCE_S: f64 = 60.0;

struct Attempt {
    survey: Survey,
    nodes: Vec<usize>,
    /// How many descents have been made.
    tried: usize,
    /// Cheapest first.
    fits: Vec<Sketch>,
}

pub(super) struct Founder {
    is_frame_free: bool,
    due_s: f64,
    attempt: Option<Attempt>,
    /// The last attempt's nodes and their best places.
    last: (Vec<usize>, Vec<Vector3<f64>>),
    sound_since_s: Option<f64>,
}

impl Founder {
    pub(super) fn new(setup: &Setup) -> Self {
        Self {
            is_frame_free: setup.is_frame_free(),
            due_s: setup.start.time_s + MIN_PERIOD_S,
            attempt: None,
            last: Default::default(),
            sound_since_s: None,
        }
    }

    /// Makes at most one descent.
    pub(super) fn work(&mut self, belief: &mut Belief, map: &mut Map, events: &mut Events) {
        let now_s = belief.now_s();
        if !self.is_frame_free
            || belief.navigator().has_had_odometry()
            || map.verified().nth(2).is_some()
        {
            self.attempt = None;
            return;
        }
        let Some(attempt) = &mut self.attempt else {
            if now_s >= self.due_s {
                self.due_s = now_s + MIN_PERIOD_S.max(PERIOD_SHARE * belief.span_s());
                let survey = belief.survey().filter(|it| it.0.redundancy() >= MIN_REDUNDANCY);
                self.attempt = survey.map(|(survey, nodes)| Attempt {
                    survey,
                    nodes,
                    tried: 0,
                    fits: Vec::new(),
                });
            }
            return;
        };
        if attempt.descend(&self.last) {
            return;
        }
        let Some(attempt) = self.attempt.take() else { return };
        let Attempt { survey, nodes, fits, .. } = &attempt;
        self.last = (nodes.clone(), fits[0].beacons_m.clone());
        let held_m: Vec<Vector3<f64>> = nodes.iter().map(|node| belief.node_m(*node).0).collect();
        let is_held = nodes.iter().filter(|node| belief.holds(**node)).count() > 2;
        let is_placed = |index: usize| belief.holds(nodes[index]);
        if !attempt.stands_alone()
            || (is_held && !survey.differ(&held_m, &fits[0].beacons_m, is_placed))
        {
            return;
        }
        let may_wait = now_s - *self.sound_since_s.get_or_insert(now_s) < HANDEDNESS_PATIENCE_S;
        if let Some(sketch) = attempt.oriented(belief, map, may_wait) {
            if is_held {
                count(events, Event::StartedAfresh);
            }
            map.start_afresh(belief);
            belief.found(survey, &sketch);
            map.found(nodes.iter().copied().zip(sketch.beacons_m), survey.typical_m, belief);
        }
    }
}

impl Survey {
    /// Whether the picked beacons stand at other horizontal distances in the two maps.
    fn differ(
        &self,
        first_m: &[Vector3<f64>],
        second_m: &[Vector3<f64>],
        is_picked: impl Fn(usize) -> bool,
    ) -> bool {
        let pairs = (0..self.beacons).flat_map(|a| (0..a).map(move |b| (a, b)));
        pairs.filter(|(a, b)| is_picked(*a) && is_picked(*b)).any(|(a, b)| {
            let [first_m, second_m] = [first_m, second_m].map(|it| (it[a] - it[b]).xy().norm());
            (first_m - second_m).abs() > DIFFERENT_SHARE * self.typical_m
        })
    }
}

impl Attempt {
    /// The seeds, the last attempt's best, and then the best so far with each beacon mirrored through
    /// the path. Returns false once there is nothing left to try.
    fn descend(&mut self, last: &(Vec<usize>, Vec<Vector3<f64>>)) -> bool {
        let (survey, index) = (&self.survey, self.tried);
        self.tried += 1;
        let fit = match (SEEDS.get(index), index.checked_sub(SEEDS.len() + 1)) {
            (Some((share, height)), _) => {
                survey.descend(survey.seed(*share, height * survey.typical_m), true)
            }
            (None, None) if last.0 == self.nodes => {
                survey.descend(survey.around(last.1.clone()), true)
            }
            (None, None) => return true,
            (None, Some(beacon)) if beacon < survey.beacons => {
                let mut flipped = self.fits[0].clone();
                let plane = Spread::of(flipped.path_m.iter().copied(), survey.planar);
                flipped.beacons_m[beacon] = plane.mirror(flipped.beacons_m[beacon]);
                survey.descend(flipped, false)
            }
            _ => return false,
        };
        self.fits.insert(self.fits.partition_point(|it| it.cost <= fit.cost), fit);
        true
    }

    /// Whether the best fit is tight, and no other map comes near it. Heights may still be mirrored.
    fn stands_alone(&self) -> bool {
        let (survey, best) = (&self.survey, &self.fits[0]);
        let noise_factor = (best.cost / survey.redundancy()).max(0.25);
        let is_tight =
            |sigma_m: &f64| sigma_m * noise_factor.sqrt() < TIGHT_SHARE * survey.typical_m;
        let mut rivals =
            self.fits.iter().filter(|it| it.cost < best.cost + DECISIVE_COST * noise_factor);
        survey.sigmas_m(best).is_some_and(|sigmas_m| sigmas_m.iter().all(is_tight))
            && !rivals.any(|rival| survey.differ(&rival.beacons_m, &best.beacons_m, |_| true))
    }

    /// The best fit in the map frame: from the start, upright, and with the first beacon over the x axis.
    fn oriented(&self, belief: &Belief, map: &Map, may_wait: bool) -> Option<Sketch> {
        let (mut sketch, has_heights) =
            (self.fits[0].clone(), self.survey.epochs[0].height_m.is_some());
        let start_m =
            sketch.path_m[0].xy().push(if has_heights { 0.0 } else { sketch.path_m[0].z });
        let axis_rad = bearing_rad(sketch.beacons_m[0] - start_m);
        sketch.carry(|place_m| turn_about_z(-axis_rad, place_m - start_m));

        let marks = belief.marks(f64::MIN, |knot| self.survey.place_m(&sketch, knot.at.time_s));
        let by_imu = marks.as_deref().and_then(bearing);
        let is_mirrored = by_imu.as_ref().and_then(|it| it.is_mirrored);
        if marks.is_some() && is_mirrored.is_none() && may_wait {
            return None;
        }
        let place_m =
            |node| Some(sketch.beacons_m[self.nodes.iter().position(|it| Some(*it) == node)?]);
        let named_side_m2 = match map.frame_nodes().map(place_m) {
            [Some(origin_m), Some(x_m), Some(y_m)] => {
                Some((x_m - origin_m).cross(&(y_m - origin_m)).z)
            }
            _ => None,
        };
        let is_mirrored =
            is_mirrored.unwrap_or(named_side_m2.unwrap_or(sketch.beacons_m[1].y) < 0.0);
        // With nothing else to go by, the vehicle has climbed from its start.
        let has_sunk = sketch.path_m.iter().map(|it| it.z).sum::<f64>() < 0.0;
        let is_inverted =
            !has_heights && by_imu.and_then(|it| it.is_upside_down).unwrap_or(has_sunk);
        let sign = |is_flipped| if is_flipped { -1.0 } else { 1.0 };
        sketch.carry(|it| {
            belief.start_m()
                + Vector3::new(it.x, it.y * sign(is_mirrored), it.z * sign(is_inverted))
        });
        Some(sketch)
    }
}

//! One attempt at a first map: the fits from every seed, and how the best stands among them.

use nalgebra::Vector3;

use crate::estimation::search::{InitialMap, Survey};
use crate::estimation::slam::map::Map;
use crate::estimation::slam::smoother::Smoother;
use crate::math::loss::DECISIVE_COST;
use crate::math::rotation::{bearing_rad, turn_about_z};
use crate::math::{Spread, are_mirrored};

/// Where each seed puts a distance between its bounds, and the beacons' height in typical ranges.
const SEEDS: [(f64, f64); 4] = [(0.5, -0.1), (0.5, 0.2), (0.25, -0.1), (0.75, -0.1)];
const MIN_REDUNDANCY: f64 = 20.0;
const MIN_EPOCHS: usize = 12;
/// Fits whose distances differ by more than this share of a typical range are different maps.
const DIFFERENT_SHARE: f64 = 0.15;
/// Descents whose beacons end within this share of a typical range have found one fit.
const SAME_SHARE: f64 = 0.03;

#[derive(Clone)]
pub(super) struct Attempt {
    pub survey: Survey,
    pub nodes: Vec<usize>,
    /// How many descents have been made.
    tried: usize,
    /// The beacons of each descent that has given a fit.
    reached_m: Vec<Vec<Vector3<f64>>>,
    /// Cheapest first.
    pub fits: Vec<InitialMap>,
    /// Where the map in use leads.
    pub from_held: Option<InitialMap>,
}

impl Survey {
    /// Whether the vehicle has been to enough places to check a map.
    pub(super) fn is_flown(&self) -> bool {
        self.epochs.len() >= MIN_EPOCHS && self.redundancy() >= MIN_REDUNDANCY
    }

    /// Whether the beacons stand at other horizontal distances in the two maps, or the other way
    /// round a path that a sensor has felt.
    pub(super) fn differ(&self, first: &InitialMap, second: &InitialMap) -> bool {
        let places_m =
            Vec::from_iter(first.beacons_m.iter().zip(&second.beacons_m).map(|it| [*it.0, *it.1]));
        (self.sensor.is_some() && are_mirrored(&places_m))
            || (0..self.beacons).flat_map(|a| (0..a).map(move |b| (a, b))).any(|(a, b)| {
                let [first_m, second_m] =
                    [first, second].map(|it| (it.beacons_m[a] - it.beacons_m[b]).xy().norm());
                (first_m - second_m).abs() > DIFFERENT_SHARE * self.typical_m
            })
    }
}

impl Attempt {
    pub(super) fn new((survey, nodes): (Survey, Vec<usize>)) -> Self {
        Self { survey, nodes, tried: 0, reached_m: Vec::new(), fits: Vec::new(), from_held: None }
    }

    /// The seeds, the map in use, and then the best so far with each beacon mirrored through
    /// the path, and with all. Returns false once there is nothing left to try.
    pub(super) fn descend(&mut self, smoother: &Smoother) -> bool {
        let (survey, index) = (&self.survey, self.tried);
        self.tried += 1;
        let mut fit = match (SEEDS.get(index), index.checked_sub(SEEDS.len() + 1)) {
            (Some((share, height)), _) => {
                let height_m = height * survey.typical_m;
                let sensed = survey.sensed_seed(height_m).filter(|_| 2 * index < SEEDS.len());
                survey.descend(
                    sensed.unwrap_or_else(|| survey.aligned(survey.seed(*share, height_m), true)),
                    true,
                )
            }
            (None, None) => {
                let Some(held) = smoother.initial_map(survey, &self.nodes) else { return true };
                let held = survey.descend(survey.aligned(held, !smoother.is_handed), false);
                let InitialMap { cost, motion_cost, .. } =
                    survey.judged(held.clone(), smoother.noise());
                self.from_held = Some(InitialMap { cost, motion_cost, ..held.clone() });
                held
            }
            (None, Some(beacon)) if beacon <= survey.beacons => {
                let mut flipped = self.fits[0].clone();
                let in_plane_m =
                    if survey.is_flown() { &flipped.path_m } else { &flipped.beacons_m };
                let plane = Spread::of(in_plane_m.iter().copied(), survey.planar);
                // Ranges between the beacons let them cross only all together.
                let picked = if beacon < survey.beacons { beacon..beacon + 1 } else { 0..beacon };
                flipped.beacons_m[picked].iter_mut().for_each(|it| *it = plane.mirror(*it));
                survey.descend(survey.aligned(flipped, true), false)
            }
            _ => return false,
        };
        // Most descents end where an earlier one did.
        let is_near = |it: &Vec<Vector3<f64>>| {
            it.iter()
                .zip(&fit.beacons_m)
                .all(|(a, b)| (a - b).norm() < SAME_SHARE * survey.typical_m)
        };
        if self.reached_m.iter().any(is_near) {
            return true;
        }
        self.reached_m.push(fit.beacons_m.clone());
        fit = survey.judged(fit, smoother.noise());
        if survey.sensed.is_none() && survey.mirror_cost_by_tags(&fit) < 0.0 {
            fit.carry(|it| Vector3::new(it.x, -it.y, it.z));
        }
        self.fits.insert(self.fits.partition_point(|it| it.total_cost() <= fit.total_cost()), fit);
        true
    }

    /// Whether no other map comes near the best fit. Heights may still be mirrored.
    pub(super) fn stands_alone(&self) -> bool {
        !self.alternatives().any(|alternative| self.survey.differ(alternative, &self.fits[0]))
    }

    /// Whether a map that is not ruled out has most of the beacons across the path's plane from this one's.
    pub(super) fn has_alternative_across(&self, own: &InitialMap) -> bool {
        let heights_m = |fit: &InitialMap| {
            let plane = Spread::of(fit.path_m.iter().copied(), self.survey.planar);
            // A fit and its sideways mirror image are one map, so only the vertical can name a side.
            Vec::from_iter(
                fit.beacons_m.iter().map(|it| plane.axes[0].z.signum() * plane.height_m(*it)),
            )
        };
        let own_m = heights_m(own);
        self.alternatives()
            .any(|it| heights_m(it).iter().zip(&own_m).map(|(a, b)| a * b).sum::<f64>() < 0.0)
    }

    pub(super) fn is_ruled_out(&self, fit: &InitialMap) -> bool {
        fit.total_cost() >= self.fits[0].total_cost() + DECISIVE_COST * self.noise_factor()
    }

    fn noise_factor(&self) -> f64 {
        (self.fits[0].cost / self.survey.redundancy().max(1.0)).max(0.25)
    }

    /// The fits that are not ruled out, the best among them.
    pub(super) fn alternatives(&self) -> impl Iterator<Item = &InitialMap> {
        self.fits.iter().filter(|it| !self.is_ruled_out(it))
    }

    /// The best fit's horizontal sigmas, if each is within this share of a typical range.
    pub(super) fn sigmas_m(&self, share: f64) -> Option<Vec<f64>> {
        let mut sigmas_m = self.survey.sigmas_m(&self.fits[0])?;
        sigmas_m.iter_mut().for_each(|it| *it *= self.noise_factor().sqrt());
        sigmas_m.iter().all(|it| *it < share * self.survey.typical_m).then_some(sigmas_m)
    }

    /// A fit in the map frame, and the turn that took it there. It runs from the start, and has the first beacon
    /// over the x axis.
    pub(super) fn oriented(
        &self,
        fit: &InitialMap,
        (is_handed, is_upright): (bool, bool),
        smoother: &Smoother,
        map: &Map,
    ) -> (InitialMap, f64) {
        let (mut initial_map, has_heights) = (fit.clone(), self.survey.has_heights());
        let start_m = fit.path_m[0].xy().push(if has_heights { 0.0 } else { fit.path_m[0].z });
        let turn_rad = -bearing_rad(fit.beacons_m[0] - start_m);
        initial_map.carry(|place_m| turn_about_z(turn_rad, place_m - start_m));
        let place_m =
            |node| Some(initial_map.beacons_m[self.nodes.iter().position(|it| Some(*it) == node)?]);
        let side = match map.frame_nodes().map(place_m) {
            _ if is_handed || self.survey.sensed.is_some() => 1.0,
            [Some(origin_m), Some(x_m), Some(y_m)] => (x_m - origin_m).cross(&(y_m - origin_m)).z,
            _ => initial_map.beacons_m[1].y,
        };
        // With nothing else to go by, the vehicle has climbed from its start.
        let has_sunk = initial_map.path_m.iter().map(|it| it.z).sum::<f64>() < 0.0;
        let is_upside_down = !has_heights && !is_upright && has_sunk;
        let signs = Vector3::new(1.0, side.signum(), if is_upside_down { -1.0 } else { 1.0 });
        initial_map.carry(|it| smoother.start_m() + it.component_mul(&signs));
        (initial_map, turn_rad)
    }
}

//! While a start that was found from the ranges is unproven: where else the vehicle may be.

use nalgebra::{Matrix3, Vector3};

use super::Guarded;
use crate::beacon::locator::Locator;
use crate::beacon::multilaterate::{Sphere, Spread};
use crate::estimate::{Beacon, BeaconState};
use crate::filter::vehicle::POSITION;
use crate::methods::{OdometryStep, Start};

const PERIOD_S: f64 = 0.5;
const COVER_LIFE_S: f64 = 10.0;
const SIDE_SIGMAS: f64 = 4.0;

pub(super) struct GuessedStart {
    locator: Locator,
    /// The locator's clock: ranges age as the vehicle moves, and not while it hovers.
    travelled_m: f64,
    next_fix_s: f64,
    /// Reaches from the filter's position to the other places that fit.
    cover_m2: Matrix3<f64>,
    /// Enough ranges have fitted two places, at some time.
    pub was_ambiguous: bool,
    assumed_above: Option<Spread>,
    /// The filter has been clear of that plane.
    has_side: bool,
}

impl GuessedStart {
    pub(super) fn new(planar: bool, assumed_above: Option<Spread>) -> Self {
        Self {
            locator: Locator::new(planar),
            travelled_m: 0.0,
            next_fix_s: f64::NEG_INFINITY,
            cover_m2: Matrix3::zeros(),
            was_ambiguous: false,
            assumed_above,
            has_side: false,
        }
    }

    /// Whether the odometry still runs, without which nothing will prove the start.
    fn is_live(&self, time_s: f64) -> bool {
        time_s < self.next_fix_s + COVER_LIFE_S
    }

    fn cover_m2(&self, time_s: f64) -> Matrix3<f64> {
        if self.is_live(time_s) { self.cover_m2 } else { Matrix3::zeros() }
    }

    /// A point, or its mirror image if that is the higher and the upper side is assumed.
    pub(super) fn on_assumed_side(&self, point_m: Vector3<f64>) -> Vector3<f64> {
        let image_m = self.assumed_above.map(|plane| plane.mirror(point_m));
        image_m.filter(|image_m| image_m.z > point_m.z).unwrap_or(point_m)
    }

    pub(super) fn observe(&mut self, node: usize, sphere: Sphere) {
        self.locator.observe(self.travelled_m, node, sphere);
    }

    pub(super) fn follow(&mut self, step: &OdometryStep, position_m: Vector3<f64>) {
        self.travelled_m += step.velocity_m_s.norm() * step.duration_s;
        if step.time_s < self.next_fix_s {
            return;
        }
        let Some(fix) = self.locator.fix(Some(position_m)) else { return };
        self.next_fix_s = step.time_s + PERIOD_S;
        let places_m = [Some(fix.position_m), fix.rival_m].into_iter().flatten();
        let misses_m = places_m.map(|place_m| place_m - position_m);
        self.cover_m2 = misses_m.map(|miss_m| miss_m * miss_m.transpose()).sum();
        if fix.rival_m.is_some() {
            self.cover_m2 += fix.covariance_m2;
            self.was_ambiguous |= fix.is_supported;
        }
    }
}

impl Guarded {
    /// What to add to the position's covariance until the start is proven.
    pub(super) fn guessed_start_cover_m2(&self) -> Matrix3<f64> {
        let guess = self.reorientation.as_ref().and_then(|search| search.guessed_start.as_ref());
        guess.map_or_else(Matrix3::zeros, |guess| guess.cover_m2(self.vehicle.now_s()))
    }

    /// While the start may be a mirror image, so may every beacon that was mapped from it.
    pub(super) fn doubt_if_mirrored(&self, node: usize, beacon: &mut Beacon) {
        let Some(search) = &self.reorientation else { return };
        let is_open =
            |guess: &GuessedStart| guess.was_ambiguous && guess.is_live(self.vehicle.now_s());
        if search.has_proof
            || search.beacons.contains_key(&node)
            || !search.guessed_start.as_ref().is_some_and(is_open)
        {
            return;
        }
        let anchors = self.tracks.values().filter(|track| track.is_anchor());
        let known_m = anchors
            .filter_map(|track| Some(track.landmark?.end.position_m))
            .chain(search.beacons.values().map(|(place_m, _)| *place_m));
        // Its image keeps its distance from each known node.
        let nearest_m2 =
            known_m.map(|place_m| (place_m - beacon.position_m).norm_squared()).reduce(f64::min);
        beacon.covariance_m2 += Matrix3::from_diagonal(&(self.axes() * nearest_m2.unwrap_or(0.0)));
        beacon.state = BeaconState::Ambiguous;
    }

    /// Near the nodes' plane the first fix is vague, and the filter may settle on either side.
    pub(super) fn keep_upper_side(&mut self) {
        let guess = self.reorientation.as_mut().and_then(|search| search.guessed_start.as_mut());
        let Some(guess) = guess.filter(|guess| !guess.has_side) else { return };
        let Some(plane) = guess.assumed_above else { return };
        let (position_m, covariance_m2) =
            (self.state.point(POSITION), self.state.block(POSITION, POSITION));
        let normal = plane.axes[0];
        guess.has_side = normal.dot(&(position_m - plane.centroid_m)).powi(2)
            > SIDE_SIGMAS.powi(2) * normal.dot(&(covariance_m2 * normal));
        let is_below = guess.has_side && guess.on_assumed_side(position_m) != position_m;
        // Odometry that climbs can prove the lower side right.
        if is_below && !self.vehicle.has_had_odometry() {
            let reflection = Matrix3::identity() - 2.0 * normal * normal.transpose();
            let old = self.start_afresh(Start {
                time_s: self.vehicle.now_s(),
                position_m: plane.mirror(position_m),
                position_covariance_m2: reflection * covariance_m2 * reflection,
                ..Start::default()
            });
            self.trail = old.trail.map(|_| Vec::new());
        }
    }
}

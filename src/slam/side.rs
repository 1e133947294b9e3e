//! Which side the vehicle is on, where the given nodes lie in one plane.

use nalgebra::{Matrix3, Vector3};

use super::belief::Belief;
use crate::estimator::Setup;
use crate::math::Spread;
use crate::math::loss::DECISIVE_COST;
use crate::models::Drive;
use crate::search::HalfSpace;
use crate::state::Key;

/// Of 8°. Over a steeper plane, even a level flight tells the sides apart.
const LEVEL_COSINE: f64 = 0.99;
/// A level flight never shows the side, so the IMU is followed after this long all the same.
const SIDE_PATIENCE_S: f64 = 60.0;
const GROUND_MARGIN_M: f64 = 0.7;

#[derive(Clone)]
pub(super) struct Side {
    /// The plane of the given nodes, while it is open which side of it the vehicle is on.
    mirror: Option<Spread>,
    pub is_start_given: bool,
    /// A drone does not fly far below its start and its lowest anchor, which can rule out a mirror image.
    pub allowed: HalfSpace,
    pub is_assumed: bool,
    /// The IMU has shown the side.
    is_felt: bool,
    /// The ground is below the plane, which the vehicle may climb through.
    starts_below: bool,
}

impl Side {
    pub(super) fn new(setup: &Setup) -> Self {
        let (planar, is_placed) = (setup.config.site.planar, setup.start.position_m.is_some());
        let plane = setup.spread();
        let has_mirror = plane.is_flat()
            && (planar || !setup.config.site.is_grounded())
            && setup.known_m().count() >= if planar { 2 } else { 3 };
        let is_level = has_mirror && plane.axes[0].z > LEVEL_COSINE;
        let heights_m =
            setup.known_m().map(|it| it.1).chain(setup.start.position_m).map(|place_m| place_m.z);
        let lowest_m = heights_m.fold(f64::INFINITY, f64::min);
        // A map without anchors has its origin where a vehicle once started.
        let has_anchors = setup.nodes.iter().any(|node| node.anchor_m.is_some());
        let starts_below =
            is_level && !is_placed && !has_anchors && plane.centroid_m.z > GROUND_MARGIN_M;
        Self {
            mirror: has_mirror.then_some(plane),
            is_start_given: is_placed,
            is_assumed: false,
            is_felt: false,
            starts_below,
            allowed: HalfSpace {
                direction: Vector3::z(),
                from_m: match (is_level && !is_placed, has_mirror) {
                    (true, _) => plane.centroid_m.z,
                    (_, true) => lowest_m - GROUND_MARGIN_M,
                    _ => f64::MIN,
                },
            },
        }
    }

    pub(super) fn mirror_image_m(&self, vehicle_m: Vector3<f64>) -> f64 {
        self.mirror.filter(|_| self.is_assumed).map_or(0.0, |it| 2.0 * it.height_m(vehicle_m).abs())
    }

    /// The odometry's climb since the start says on which side of the plane the vehicle should be.
    pub(super) fn follow_take_off(&mut self, belief: &Belief) {
        let plane = self.mirror.filter(|_| self.starts_below && !self.is_felt);
        if let Some((plane, climbed_m)) = plane.zip(belief.navigator().climbed_m()) {
            let above_m = climbed_m - plane.centroid_m.z;
            let direction = Vector3::z() * above_m.signum();
            let is_clear = above_m.abs() > GROUND_MARGIN_M / 2.0;
            self.allowed = HalfSpace {
                direction,
                from_m: if is_clear { direction.dot(&plane.centroid_m) } else { f64::MIN },
            };
        }
    }

    /// Whether the path may yet prove to be on the other side of a line or a wall of nodes.
    pub(super) fn may_be_reflected(&self) -> bool {
        !self.is_start_given && self.mirror.is_some_and(|plane| plane.axes[0].z <= LEVEL_COSINE)
    }

    /// A mirror image of the path accelerates the wrong way across the plane.
    pub(super) fn feel(&mut self, belief: &Belief) {
        let Some(plane) = self.mirror.filter(|_| !self.is_start_given) else { return };
        if self.is_felt {
            // The IMU can follow the vehicle through the plane.
            if belief.navigator().drive() == Drive::Inertial {
                (self.mirror, self.allowed.from_m) = (None, f64::MIN);
            }
        } else if let Some(is_mirrored) = belief.is_mirrored_across(plane.axes[0]) {
            let direction = plane.axes[0]
                * plane.height_m(belief.vehicle_m()).signum()
                * if is_mirrored { -1.0 } else { 1.0 };
            (self.allowed, self.is_felt) =
                (HalfSpace { direction, from_m: direction.dot(&plane.centroid_m) }, true);
        }
    }

    /// Whether the path is still of more use for finding the side, than the IMU would be on it.
    pub(super) fn is_awaited(&self, belief: &Belief) -> bool {
        let Some(plane) = self.mirror.filter(|_| !self.is_start_given) else { return false };
        if self.is_felt {
            return self.allowed.depth_m(belief.vehicle_m()) < 0.0;
        }
        // Near the plane the side matters little, and only the IMU can tell a crossing from a turn.
        (plane.height_m(belief.vehicle_m()).abs() > GROUND_MARGIN_M || belief.seems_upside_down())
            && belief.span_s() < SIDE_PATIENCE_S
    }

    /// Whether the given nodes leave no mirror image.
    pub(super) fn has_handedness(&self) -> bool {
        self.mirror.is_none()
    }

    /// A given start says the side, unless the vehicle has since slipped through into the ground.
    pub(super) fn is_in_doubt(&self, belief: &Belief) -> bool {
        self.mirror.is_some()
            && (!self.is_start_given
                || belief.ekf().values.get(Key::Position).z < self.allowed.from_m)
    }

    /// Whether a place is well outside the side that is allowed.
    pub(super) fn is_astray(&self, place_m: Vector3<f64>) -> bool {
        self.allowed.depth_m(place_m) < -GROUND_MARGIN_M
    }

    /// Whether the IMU has ruled a place out.
    pub(super) fn forbids(&self, place_m: Vector3<f64>) -> bool {
        self.is_felt && self.allowed.depth_m(place_m) < 0.0
    }

    /// For a search that has, or has not, ruled out a pose by the side alone.
    pub(super) fn assume(&mut self, assumes: bool) {
        self.is_assumed = assumes && !self.is_start_given && !self.is_felt;
    }

    /// Takes the one place that is left. Near the plane both sides are one minimum, which settles nothing.
    pub(super) fn settle(&mut self, place_m: Vector3<f64>, covariance_m2: &Matrix3<f64>) {
        self.mirror.take_if(|plane| {
            let normal = plane.axes[0];
            plane.height_m(place_m).powi(2) > DECISIVE_COST * normal.dot(&(covariance_m2 * normal))
        });
    }
}

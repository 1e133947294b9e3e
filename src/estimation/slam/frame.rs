//! Holds the published frame still, where no anchor does.
//!
//! The start defines the filter's frame, so whatever the filter learns about the start turns the whole
//! map about it. That is right in that frame and of no use to a pilot. Once beacons are verified, a
//! solve therefore leaves them where they were, and the frame stays close to the path flown so far.

use nalgebra::{Isometry3, Matrix3, Vector3};

use crate::estimation::ekf::Ekf;
use crate::estimation::state::{Key, Values};
use crate::math::Alignment;
use crate::math::rotation::{bearing_rad, swing, yaw_of, yaw_rotation};
use crate::types::estimator::Setup;

/// The start is where the user put it, so for a while the published frame may still follow the
/// filter's, by this much at the beacons.
const LEASH_M: f64 = 0.4;
const SETTLING_S: f64 = 60.0;
/// It takes about this long over any move.
const CREEP_S: f64 = 5.0;
/// A solve moves the frame by no more than this many of the vehicle's sigmas.
const MOST_SIGMAS: f64 = 1.5;

/// The transforms lead from the filter's frame, in coordinates about the start.
#[derive(Clone)]
pub(super) struct Frame {
    is_free: bool,
    start_m: Vector3<f64>,
    /// To a frame in which no solve has moved the path since beacons were verified.
    held: Isometry3<f64>,
    target: Isometry3<f64>,
    published: Isometry3<f64>,
    /// The verified beacons after the last solve, from the start.
    marks_m: Vec<Vector3<f64>>,
    held_since_s: Option<f64>,
    /// A first map may move by metres as it settles, and says little of where the start was. So the path
    /// alone holds the frame, and at once.
    follows_path: bool,
    /// Where beacons name the frame: the covariance of its origin, and the variance of its turn.
    named: Option<(Matrix3<f64>, f64)>,
    last_s: f64,
}

impl Frame {
    pub(super) fn new(setup: &Setup) -> Self {
        Self {
            is_free: setup.is_frame_free(),
            start_m: setup.start.position_m.unwrap_or_default(),
            held: Isometry3::identity(),
            target: Isometry3::identity(),
            published: Isometry3::identity(),
            marks_m: Vec::new(),
            held_since_s: None,
            follows_path: false,
            named: None,
            last_s: setup.start.time_s,
        }
    }

    pub(super) fn is_free(&self) -> bool {
        self.is_free
    }

    /// Whether verified beacons hold the published frame still.
    pub(super) fn is_held(&self) -> bool {
        self.marks_m.len() >= 2
    }

    /// Undoes the shift and the turn that a solve has just given the verified beacons.
    pub(super) fn hold_beacons(
        &mut self,
        before: &Values,
        ekf: &Ekf,
        nodes: impl Iterator<Item = usize>,
    ) {
        let mut alignment = Alignment::default();
        self.marks_m.clear();
        for key in nodes.filter(|_| self.is_free).map(Key::Node) {
            alignment.add(ekf.values.get(key), before.get(key));
            self.marks_m.push(ekf.values.get(key) - self.start_m);
        }
        let vehicle_m = ekf.values.get(Key::Position);
        let Some(undoing) = alignment.transform(vehicle_m).filter(|_| !self.follows_path) else {
            return;
        };
        // The frame is no more uncertain than the vehicle. Any more is the beacons' own correction.
        let [most_m, most_rad] = [Key::Position, Key::Heading]
            .map(|key| ekf.covariance(key).trace().sqrt() * MOST_SIGMAS);
        let (shift_m, most_z_m) =
            (undoing.translation.vector, MOST_SIGMAS * ekf.covariance(Key::Position).m33.sqrt());
        let shift_m = shift_m.xy().cap_magnitude(most_m).push(shift_m.z.clamp(-most_z_m, most_z_m));
        let turn = yaw_rotation(yaw_of(&undoing.rotation).clamp(-most_rad, most_rad));
        let pivot_m = vehicle_m - self.start_m;
        self.published *= Isometry3::from_parts((shift_m + pivot_m - turn * pivot_m).into(), turn);
    }

    /// On a wide site a solve bends the far side, and holding that still would move the start. The
    /// frame creeps back to the start's, which by then is well known.
    pub(super) fn release(&mut self) {
        if self.named.is_none() && !self.follows_path {
            self.target = Isometry3::identity();
        }
    }

    /// For a first map that a sensor has told from its mirror image. `undoing` leads back to the one that it replaces.
    pub(super) fn follow_path(&mut self, undoing: &Alignment) {
        self.follows_path = self.named.is_none();
        self.hold_path(undoing);
    }

    /// Puts the first of two beacons at the origin, and the second over the x axis.
    pub(super) fn follow_named(&mut self, [origin, x_axis]: [Key; 2], ekf: &Ekf) {
        if !self.is_free || !ekf.layout.has(origin) || !ekf.layout.has(x_axis) {
            return;
        }
        let axis_m = ekf.values.get(x_axis) - ekf.values.get(origin);
        self.aim_at([origin, x_axis].map(|key| ekf.values.get(key)));
        let ends_m2 = ekf.covariance(origin) + ekf.covariance(x_axis)
            - 2.0 * ekf.covariance_between(origin, x_axis);
        let across = swing(axis_m) / axis_m.xy().norm_squared().max(1e-6);
        self.named = Some((ekf.covariance(origin), across.dot(&(ends_m2 * across))));
    }

    /// The same, by the places that an initial map gives them.
    pub(super) fn follow_initialised(&mut self, places_m: [Vector3<f64>; 2]) {
        self.aim_at(places_m);
        self.named.get_or_insert_default();
    }

    /// The frame jumps where it is too far off to creep.
    fn aim_at(&mut self, [origin_m, x_axis_m]: [Vector3<f64>; 2]) {
        self.follows_path = false;
        let turn = yaw_rotation(-bearing_rad(x_axis_m - origin_m));
        let shift_m = turn * (self.start_m - origin_m) - self.start_m;
        self.target = Isometry3::from_parts(shift_m.into(), turn);
        let is_off = |place_m| {
            (carry(&self.target, place_m - self.start_m)
                - carry(&self.published, place_m - self.start_m))
            .norm()
                > 2.0 * LEASH_M
        };
        if is_off(origin_m) || is_off(x_axis_m) {
            self.published = self.target;
        }
    }

    /// Takes note of how that solve has moved the path.
    pub(super) fn hold_path(&mut self, undoing: &Alignment) {
        let Some(undoing) = undoing
            .transform(self.start_m)
            .filter(|_| (self.is_held() || self.follows_path) && self.named.is_none())
        else {
            return;
        };
        if self.follows_path {
            self.published *= undoing;
            return self.target = self.published;
        }
        if self.last_s - *self.held_since_s.get_or_insert(self.last_s) > SETTLING_S {
            return self.target *= undoing;
        }
        self.held *= undoing;
        let held_back_m2 =
            self.marks_m.iter().map(|mark_m| (carry(&self.held, *mark_m) - mark_m).norm_squared());
        let held_back_m = (held_back_m2.sum::<f64>() / self.marks_m.len() as f64).sqrt();
        self.target =
            self.held.lerp_slerp(&Isometry3::identity(), (LEASH_M / held_back_m).min(1.0));
    }

    pub(super) fn creep(&mut self, now_s: f64) {
        let elapsed_s = now_s - std::mem::replace(&mut self.last_s, now_s);
        if self.published != self.target {
            let share = (elapsed_s / CREEP_S).min(1.0);
            self.published.translation.vector =
                self.published.translation.vector.lerp(&self.target.translation.vector, share);
            self.published.rotation = self.published.rotation.nlerp(&self.target.rotation, share);
        }
    }

    pub(super) fn turn(&self) -> nalgebra::UnitQuaternion<f64> {
        self.published.rotation
    }

    /// The published frame's origin in the filter's, and how far it is turned there.
    pub(super) fn published_in_filter(&self) -> (Vector3<f64>, f64) {
        let origin_m = carry(&self.published.inverse(), -self.start_m) + self.start_m;
        (origin_m, -yaw_of(&self.turn()))
    }

    /// What the published frame adds to the variance of a heading.
    pub(super) fn turn_doubt_rad2(&self) -> f64 {
        let held_back_rad = yaw_of(&self.turn()) * f64::from(!self.follows_path);
        self.named.map_or(held_back_rad.powi(2), |(_, turn_rad2)| turn_rad2)
    }

    pub(super) fn place_m(&self, place_m: Vector3<f64>) -> Vector3<f64> {
        if self.is_free {
            carry(&self.published, place_m - self.start_m) + self.start_m
        } else {
            place_m
        }
    }

    /// `None` unless the start defines the frame.
    pub(super) fn held_back_m(&self, place_m: Vector3<f64>) -> Option<Vector3<f64>> {
        (self.is_free && self.named.is_none() && !self.follows_path)
            .then(|| self.place_m(place_m) - place_m)
    }

    /// A place in the published frame. Its covariance covers the correction that was held back.
    pub(super) fn publish(&self, place_m: &mut Vector3<f64>, covariance_m2: &mut Matrix3<f64>) {
        let (turn, held_back_m) = (self.turn().to_rotation_matrix(), self.held_back_m(*place_m));
        let (origin_m2, turn_rad2) = self.named.unwrap_or_default();
        *place_m = self.place_m(*place_m);
        let doubt_m = held_back_m.unwrap_or(swing(*place_m) * turn_rad2.sqrt());
        *covariance_m2 =
            turn * (*covariance_m2 + origin_m2) * turn.transpose() + doubt_m * doubt_m.transpose();
    }
}

fn carry(transform: &Isometry3<f64>, place_m: Vector3<f64>) -> Vector3<f64> {
    transform.transform_point(&place_m.into()).coords
}

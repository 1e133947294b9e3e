//! How one map's frame lies in another's.

use nalgebra::{DMatrix, Isometry3, Matrix3, Matrix3x4, Matrix4, UnitQuaternion, Vector3};

use crate::math::rotation::{swing, yaw_rotation};
use crate::types::earth::Georeference;
use crate::types::estimate::{Beacon, Pose};
use crate::types::integrity::{BOUND_SIGMAS, sigmas_m};
use crate::types::memory::SavedMap;

/// First y is reversed, if it is mirrored. Then come the yaw and the shift.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Placement {
    pub is_mirrored: bool,
    pub yaw_rad: f64,
    pub shift_m: Vector3<f64>,
}

impl Placement {
    fn hand(&self) -> f64 {
        if self.is_mirrored { -1.0 } else { 1.0 }
    }

    pub(crate) fn turn(&self) -> Matrix3<f64> {
        let ((sine, cosine), hand) = (self.yaw_rad.sin_cos(), self.hand());
        Matrix3::new(cosine, -hand * sine, 0.0, sine, hand * cosine, 0.0, 0.0, 0.0, 1.0)
    }

    pub(crate) fn place_m(&self, place_m: Vector3<f64>) -> Vector3<f64> {
        self.turn() * place_m + self.shift_m
    }

    pub(crate) fn heading_rad(&self, heading_rad: f64) -> f64 {
        self.yaw_rad + self.hand() * heading_rad
    }

    pub(super) fn turned_m2(&self, covariance_m2: &Matrix3<f64>) -> Matrix3<f64> {
        self.turn() * covariance_m2 * self.turn().transpose()
    }

    /// The same turn, with the shift that takes one point onto another.
    pub(super) fn taking(self, from_m: Vector3<f64>, onto_m: Vector3<f64>) -> Self {
        Self { shift_m: onto_m - self.turn() * from_m, ..self }
    }

    pub(crate) fn inverse(&self) -> Self {
        Self { yaw_rad: -self.hand() * self.yaw_rad, ..*self }
            .taking(self.shift_m, Vector3::zeros())
    }

    pub(super) fn after(&self, first: &Self) -> Self {
        Self {
            is_mirrored: self.is_mirrored != first.is_mirrored,
            yaw_rad: self.heading_rad(first.yaw_rad),
            shift_m: self.place_m(first.shift_m),
        }
    }

    pub(super) fn beacon(&self, beacon: &Beacon) -> Beacon {
        let mut placed = beacon.clone();
        placed.position_m = self.place_m(beacon.position_m);
        placed.covariance_m2 = self.turned_m2(&beacon.covariance_m2);
        placed.hypotheses.iter_mut().for_each(|it| it.position_m = self.place_m(it.position_m));
        placed
    }

    /// `None` where it is mirrored, since only one of two mirror images can lie on the Earth.
    fn georeference(&self, own: &Georeference) -> Option<Georeference> {
        if *self == Self::default() {
            return Some(*own);
        }
        let back = (!self.is_mirrored).then(|| self.inverse())?;
        Some(own.seen_from(&own.origin).moved(back.shift_m, back.yaw_rad).on_earth(&own.origin))
    }

    pub(super) fn map(&self, map: &SavedMap) -> SavedMap {
        let (mut placed, turn) = (map.clone(), self.turn());
        placed.beacons.iter_mut().for_each(|beacon| *beacon = self.beacon(beacon));
        placed.georeference = map.georeference.and_then(|it| self.georeference(&it));
        let turn = DMatrix::from_column_slice(3, 3, turn.as_slice());
        placed.memory.shared_m.values_mut().for_each(|shared_m| *shared_m = &turn * &*shared_m);
        placed
    }
}

/// A placement, with the doubt that it adds to the piece's own.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Frame {
    pub placement: Placement,
    pub(super) pivot_m: Vector3<f64>,
    /// Of the shift of the pivot, and of the yaw about it.
    pub(super) covariance: Matrix4<f64>,
}

/// How a place moves with a frame's shift and yaw.
pub(super) fn slope(from_pivot_m: Vector3<f64>) -> Matrix3x4<f64> {
    Matrix3x4::from_columns(&[Vector3::x(), Vector3::y(), Vector3::z(), swing(from_pivot_m)])
}

impl Frame {
    fn doubt_m2(&self, placed_m: Vector3<f64>) -> Matrix3<f64> {
        let slope = slope(placed_m - self.pivot_m);
        slope * self.covariance * slope.transpose()
    }

    pub(super) fn beacon(&self, beacon: &Beacon) -> Beacon {
        let mut placed = self.placement.beacon(beacon);
        placed.covariance_m2 += self.doubt_m2(placed.position_m);
        placed
    }

    pub(super) fn georeference(&self, own: &Georeference) -> Option<Georeference> {
        let mut placed = self.placement.georeference(own)?;
        let to_earth = Placement { yaw_rad: placed.yaw_rad, ..Placement::default() }.turn();
        let mut jacobian = Matrix4::identity();
        jacobian.fixed_rows_mut::<3>(0).copy_from(&(to_earth * slope(-self.pivot_m)));
        placed.covariance += jacobian * self.covariance * jacobian.transpose();
        Some(placed)
    }

    pub(crate) fn pose(&self, pose: &Pose) -> Pose {
        let placement = &self.placement;
        let (position_m, yaw) =
            (placement.place_m(pose.position_m), yaw_rotation(placement.yaw_rad));
        let doubt_m2 = self.doubt_m2(position_m);
        let mut orientation = pose.orientation.into_inner();
        orientation.i *= placement.hand();
        orientation.k *= placement.hand();
        let [horizontal_m, vertical_m] = sigmas_m(&doubt_m2).map(|it| BOUND_SIGMAS * it);
        let mut integrity = pose.integrity;
        integrity.horizontal_m = integrity.horizontal_m.hypot(horizontal_m);
        integrity.vertical_m = integrity.vertical_m.hypot(vertical_m);
        let carried = Isometry3::from_parts(placement.shift_m.into(), yaw);
        Pose {
            position_m,
            orientation: yaw * UnitQuaternion::new_unchecked(orientation),
            position_covariance_m2: placement.turned_m2(&pose.position_covariance_m2) + doubt_m2,
            yaw_variance_rad2: pose.yaw_variance_rad2 + self.covariance.m44,
            velocity_m_s: placement.turn() * pose.velocity_m_s,
            velocity_covariance_m2_s2: placement.turned_m2(&pose.velocity_covariance_m2_s2),
            // No transform leads to a mirror image.
            map_from_odom: (pose.map_from_odom.filter(|_| !placement.is_mirrored))
                .map(|map_from_odom| carried * map_from_odom),
            integrity,
            ..*pose
        }
    }
}

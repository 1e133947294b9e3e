//! Places on the Earth, and where a map lies on it.

use std::f64::consts::TAU;

use map_3d::Ellipsoid::WGS84;
use nalgebra::{Matrix3, Matrix3x4, Matrix4, Vector3};
use serde::{Deserialize, Serialize};

use crate::math::rotation::{swing, turn_about_z, wrapped_rad, yaw_rotation};
use crate::types::integrity::sigmas_m;

/// From below the Dead Sea to above any aircraft.
const ALTITUDES_M: std::ops::RangeInclusive<f64> = -2e4..=1e5;
const LARGEST_VARIANCE: f64 = 1e18;

/// A place on WGS 84.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Geodetic {
    pub latitude_deg: f64,
    pub longitude_deg: f64,
    /// Above the ellipsoid, not above the sea.
    pub altitude_m: f64,
}

impl Geodetic {
    pub(crate) fn at([latitude_deg, longitude_deg, altitude_m]: [f64; 3]) -> Self {
        Self { latitude_deg, longitude_deg, altitude_m }
    }

    /// In the order of `at`.
    pub(crate) fn numbers(&self) -> [f64; 3] {
        [self.latitude_deg, self.longitude_deg, self.altitude_m]
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.latitude_deg.abs() <= 90.0
            && self.longitude_deg.abs() <= 180.0
            && ALTITUDES_M.contains(&self.altitude_m)
    }

    fn radians(&self) -> (f64, f64, f64) {
        (self.latitude_deg.to_radians(), self.longitude_deg.to_radians(), self.altitude_m)
    }

    /// How far east, north and up of this place another lies.
    pub(crate) fn way_to_m(&self, other: &Self) -> Vector3<f64> {
        let (own, other) = (self.radians(), other.radians());
        <[f64; 3]>::from(map_3d::geodetic2enu(
            other.0, other.1, other.2, own.0, own.1, own.2, WGS84,
        ))
        .into()
    }

    /// The place that lies this far east, north and up.
    pub(crate) fn moved_by(&self, way_m: Vector3<f64>) -> Self {
        let own = self.radians();
        let (latitude_rad, longitude_rad, altitude_m) =
            map_3d::enu2geodetic(way_m.x, way_m.y, way_m.z, own.0, own.1, own.2, WGS84);
        Self {
            latitude_deg: latitude_rad.to_degrees(),
            longitude_deg: longitude_rad.to_degrees(),
            altitude_m,
        }
    }
}

/// Where a map frame lies on the Earth. Its z axis points up.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Georeference {
    pub origin: Geodetic,
    /// From east to the map's x axis, counter-clockwise.
    pub yaw_rad: f64,
    /// Of the origin's east, north and up in metres, and of the yaw. Zero where the user has stated them.
    pub covariance: Matrix4<f64>,
}

impl Georeference {
    /// Of a map that is known to have this origin, and to face east.
    pub(crate) fn facing_east(origin: Geodetic) -> Self {
        Self { origin, yaw_rad: 0.0, covariance: Matrix4::zeros() }
    }

    /// From a file or a peer. Says what is wrong with it otherwise.
    pub(crate) fn checked(self) -> Result<Self, &'static str> {
        let c = self.covariance;
        // People round when they edit.
        let slack = 1e-6 * c.amax() + f64::MIN_POSITIVE;
        if !self.origin.is_valid() {
            Err("`origin` must be [latitude, longitude, altitude], in degrees and metres")
        } else if !(-TAU..=TAU).contains(&self.yaw_rad) {
            Err("`yaw` must be in radians, within a turn of zero")
        } else if !c.iter().all(|entry| entry.abs() <= LARGEST_VARIANCE) {
            Err("`covariance` must hold finite numbers")
        } else if (c - c.transpose()).amax() > slack
            || (c + Matrix4::identity() * slack).cholesky().is_none()
        {
            Err("`covariance` must be symmetric and positive semi-definite")
        } else {
            Ok(self)
        }
    }

    /// Whether the user has stated it, so that it has no error.
    pub(crate) fn is_stated(&self) -> bool {
        self.covariance == Matrix4::zeros()
    }

    /// The place of a point in the map.
    pub fn geodetic(&self, point_m: Vector3<f64>) -> Geodetic {
        self.origin.moved_by(turn_about_z(self.yaw_rad, point_m))
    }

    /// The covariance of that place along east, north and up, from the point's in the map.
    pub fn covariance_m2(&self, point_m: Vector3<f64>, in_map_m2: &Matrix3<f64>) -> Matrix3<f64> {
        let turn = yaw_rotation(self.yaw_rad).to_rotation_matrix().into_inner();
        let mut by_frame = Matrix3x4::identity();
        by_frame.set_column(3, &swing(turn * point_m));
        by_frame * self.covariance * by_frame.transpose() + turn * in_map_m2 * turn.transpose()
    }

    /// Horizontal, then vertical.
    pub(crate) fn origin_sigmas_m(&self) -> [f64; 2] {
        sigmas_m(&self.covariance.fixed_view::<3, 3>(0, 0).into())
    }

    pub(crate) fn yaw_sigma_rad(&self) -> f64 {
        self.covariance.m44.max(0.0).sqrt()
    }

    /// The same frame, as seen from a nearby place.
    pub(crate) fn seen_from(&self, datum: &Geodetic) -> EnuFrame {
        let (origin_m, yaw_rad) = (datum.way_to_m(&self.origin), self.yaw_rad);
        EnuFrame { origin_m, yaw_rad, covariance: self.covariance }
    }
}

/// A georeference in the figures that people are shown. The sigmas are those at the map's origin.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Place {
    latitude: f64,
    longitude: f64,
    altitude: f64,
    yaw: f64,
    horizontal_sigma: f64,
    vertical_sigma: f64,
    yaw_sigma: f64,
    stated: bool,
}

impl Place {
    pub(crate) fn of(georeference: &Georeference) -> Self {
        let [latitude, longitude, altitude] = georeference.origin.numbers();
        let [horizontal_sigma, vertical_sigma] = georeference.origin_sigmas_m();
        let (yaw, yaw_sigma) = (georeference.yaw_rad, georeference.yaw_sigma_rad());
        Self {
            latitude,
            longitude,
            altitude,
            yaw,
            horizontal_sigma,
            vertical_sigma,
            yaw_sigma,
            stated: georeference.is_stated(),
        }
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { latitude, longitude, altitude, horizontal_sigma, vertical_sigma, .. } = *self;
        let bearing_deg = (90.0 - self.yaw.to_degrees()).rem_euclid(360.0);
        write!(
            out,
            "origin at {latitude:.7}°, {longitude:.7}°, {altitude:.2} m; x axis bears {bearing_deg:.1}°"
        )?;
        if self.stated {
            return write!(out, "; as stated");
        }
        let yaw_deg = self.yaw_sigma.to_degrees();
        write!(out, "; σ {horizontal_sigma:.2} m level, {vertical_sigma:.2} m up, {yaw_deg:.1}°")
    }
}

/// A frame whose z is up, in metres east, north and up of some datum.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct EnuFrame {
    pub origin_m: Vector3<f64>,
    pub yaw_rad: f64,
    /// Of those four numbers.
    pub covariance: Matrix4<f64>,
}

impl EnuFrame {
    /// The frame that has its origin at a point of this one, and is turned further.
    pub(crate) fn moved(&self, to_m: Vector3<f64>, turn_rad: f64) -> Self {
        let (way_m, mut jacobian) = (turn_about_z(self.yaw_rad, to_m), Matrix4::identity());
        jacobian.set_column(3, &swing(way_m).push(1.0));
        Self {
            origin_m: self.origin_m + way_m,
            yaw_rad: self.yaw_rad + turn_rad,
            covariance: jacobian * self.covariance * jacobian.transpose(),
        }
    }

    /// The point of it that is known best, and whose error owes nothing to the yaw's.
    pub(crate) fn pivot_m(&self) -> Vector3<f64> {
        let by_yaw_m = self.covariance.column(3).xyz() / self.covariance.m44.max(f64::MIN_POSITIVE);
        turn_about_z(-self.yaw_rad, swing(by_yaw_m))
    }

    pub(crate) fn on_earth(&self, datum: &Geodetic) -> Georeference {
        let (origin, yaw_rad) = (datum.moved_by(self.origin_m), wrapped_rad(self.yaw_rad));
        Georeference { origin, yaw_rad, covariance: self.covariance }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thousandth_of_a_degree_has_the_length_that_the_ellipsoid_gives_it() {
        // The radii of curvature at 45°: along the meridian, and across it.
        let radii_m = [6_367_381.816, 6_388_838.290];
        let here = Geodetic { latitude_deg: 45.0, longitude_deg: 179.9995, altitude_m: 0.0 };
        let north = Geodetic { latitude_deg: 45.001, ..here };
        let east = Geodetic { longitude_deg: -179.9995, ..here };
        let step_rad = 1e-3f64.to_radians();
        assert!((here.way_to_m(&north).y - radii_m[0] * step_rad).abs() < 1e-3);
        assert!((here.way_to_m(&east).x - radii_m[1] * 0.5f64.sqrt() * step_rad).abs() < 1e-3);
        let way_m = Vector3::new(300.0, -800.0, 40.0);
        assert!((here.way_to_m(&here.moved_by(way_m)) - way_m).norm() < 1e-6);
    }

    #[test]
    fn the_pivot_is_the_point_that_the_frame_was_known_at() {
        let covariance = Matrix4::from_diagonal(&[0.2, 0.2, 1.0, 0.01].into());
        let known = EnuFrame { origin_m: Vector3::new(5.0, 1.0, 2.0), yaw_rad: 0.8, covariance };
        let to_m = Vector3::new(30.0, -12.0, 0.0);
        assert!((known.moved(to_m, 0.0).pivot_m() + to_m).norm() < 1e-9);
    }
}

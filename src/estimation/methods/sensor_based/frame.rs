//! The map frame, which the paper does without: the pose that lays the landmarks as the vehicle sees
//! them onto the places that they have in the map.

use nalgebra::{Matrix3, Matrix3x4, Matrix4, Rotation3, Vector3, Vector4};

use crate::estimation::methods::parts::Point;
use crate::math::rotation::swing;

/// Keeps a covariance with an exactly known axis invertible.
const LEAST_VARIANCE: f64 = 1e-9;

/// A position, and the turn from the odometry's axes to the map's.
#[derive(Clone, Copy, Debug)]
pub(super) struct Frame {
    pub position_m: Vector3<f64>,
    pub heading_rad: f64,
    /// Of the position and the heading.
    pub covariance: Matrix4<f64>,
}

impl Frame {
    /// A place as the vehicle sees it, in the map, and its derivative by the frame.
    fn carry(&self, seen: &Point) -> (Point, Matrix3x4<f64>) {
        let turn: Matrix3<f64> =
            Rotation3::from_axis_angle(&Vector3::z_axis(), self.heading_rad).into();
        let turned_m = turn * seen.mean_m;
        let mut jacobian = Matrix3x4::identity();
        jacobian.set_column(3, &swing(turned_m));
        let covariance_m2 = turn * seen.covariance_m2 * turn.transpose();
        (Point { mean_m: self.position_m + turned_m, covariance_m2 }, jacobian)
    }

    /// The same place, with the frame's own uncertainty.
    pub(super) fn to_map(self, seen: &Point) -> Point {
        let (place, jacobian) = self.carry(seen);
        Point {
            covariance_m2: place.covariance_m2 + jacobian * self.covariance * jacobian.transpose(),
            ..place
        }
    }

    /// One Gauss-Newton step from `guess`, with this frame as the prior, over pairs of a place as seen
    /// and in the map. The pairs share most of their errors, so together they count as one.
    pub(super) fn fit(&self, guess: &Self, pairs: &[(Point, Point)]) -> Self {
        if pairs.is_empty() {
            return *self;
        }
        let inverse = |matrix: Matrix4<f64>| matrix.try_inverse().unwrap_or_default();
        let mut information = inverse(self.covariance + Matrix4::identity() * LEAST_VARIANCE);
        let to_prior: Vector4<f64> =
            (self.position_m - guess.position_m).push(self.heading_rad - guess.heading_rad);
        let mut pull = information * to_prior;
        for (seen, mapped) in pairs {
            let (carried, jacobian) = guess.carry(seen);
            let miss = Point {
                mean_m: mapped.mean_m - carried.mean_m,
                covariance_m2: (mapped.covariance_m2 + carried.covariance_m2) * pairs.len() as f64,
            };
            let weighted = jacobian.transpose() * miss.information();
            information += weighted * jacobian;
            pull += weighted * miss.mean_m;
        }
        let covariance = inverse(information);
        let step = covariance * pull;
        Self {
            position_m: guess.position_m + step.xyz(),
            heading_rad: guess.heading_rad + step.w,
            covariance,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vague_prior_gives_way_to_the_landmarks() {
        let truth = Frame {
            position_m: Vector3::new(1.0, -2.0, 0.5),
            heading_rad: 0.3,
            covariance: Matrix4::zeros(),
        };
        let pairs = [[9.0, 0.0, 1.0], [0.0, 7.0, 2.0], [-5.0, -5.0, 0.0]].map(|place_m| {
            let seen = Point { mean_m: place_m.into(), covariance_m2: Matrix3::identity() * 1e-4 };
            (seen, truth.to_map(&seen))
        });
        let prior = Frame {
            position_m: Vector3::zeros(),
            heading_rad: 0.0,
            covariance: Matrix4::identity() * 100.0,
        };
        let fitted = (0..5).fold(prior, |guess, _| prior.fit(&guess, &pairs));
        assert!((fitted.position_m - truth.position_m).norm() < 1e-4);
        assert!((fitted.heading_rad - truth.heading_rad).abs() < 1e-4);
    }
}

//! Between ROS messages and the plain types.

use std::f64::consts::PI;

use nalgebra::{Isometry3, Matrix3, Matrix6, Quaternion, UnitQuaternion, Vector3};
use r2r::builtin_interfaces::msg::Time;
use r2r::geometry_msgs::msg as geometry;
use r2r::ro_slam::msg as own;
use r2r::sensor_msgs::msg::{NavSatFix, NavSatStatus};
use r2r::std_msgs::msg::Header;
use r2r::tf2_msgs::msg::TFMessage;

use crate::io::log::nav_sat;
use crate::types::earth::{Geodetic, Georeference};
use crate::types::estimate::{Beacon, BeaconState, Pose};

const MIN_VARIANCE: f64 = 1e-9;
/// Of roll, pitch and angular velocity, where they are copied from the odometry.
pub(super) const COPIED_VARIANCE: f64 = 0.05 * 0.05;
/// Of an angle which could be any.
pub(super) const UNKNOWN_VARIANCE: f64 = PI * PI / 3.0;

pub(super) fn seconds(stamp: &Time) -> f64 {
    f64::from(stamp.sec) + f64::from(stamp.nanosec) / 1e9
}

/// To the microsecond: seconds since 1970 hold little more in a float.
pub(super) fn stamp(time_s: f64) -> Time {
    let micros = (time_s * 1e6).round() as i64;
    let sec = i32::try_from(micros.div_euclid(1_000_000)).unwrap_or(i32::MAX);
    Time { sec, nanosec: micros.rem_euclid(1_000_000) as u32 * 1000 }
}

pub(super) fn header(stamp: &Time, frame: &str) -> Header {
    Header { stamp: stamp.clone(), frame_id: frame.to_owned() }
}

pub(super) fn point(point: &Vector3<f64>) -> geometry::Point {
    geometry::Point { x: point.x, y: point.y, z: point.z }
}

pub(super) fn from_point(point: &geometry::Point) -> Vector3<f64> {
    Vector3::new(point.x, point.y, point.z)
}

pub(super) fn vector(vector: &Vector3<f64>) -> geometry::Vector3 {
    geometry::Vector3 { x: vector.x, y: vector.y, z: vector.z }
}

pub(super) fn from_vector(vector: &geometry::Vector3) -> Vector3<f64> {
    Vector3::new(vector.x, vector.y, vector.z)
}

fn quaternion(rotation: &Quaternion<f64>) -> geometry::Quaternion {
    geometry::Quaternion { x: rotation.i, y: rotation.j, z: rotation.k, w: rotation.w }
}

pub(super) fn from_quaternion(turn: &geometry::Quaternion) -> Quaternion<f64> {
    Quaternion::new(turn.w, turn.x, turn.y, turn.z)
}

pub(super) fn pose(position_m: &Vector3<f64>, orientation: &UnitQuaternion<f64>) -> geometry::Pose {
    geometry::Pose { position: point(position_m), orientation: quaternion(orientation) }
}

pub(super) fn tf(
    header: Header,
    child_frame: &str,
    parent_from_child: &Isometry3<f64>,
) -> TFMessage {
    let transform = geometry::Transform {
        translation: vector(&parent_from_child.translation.vector),
        rotation: quaternion(&parent_from_child.rotation),
    };
    let child_frame_id = child_frame.to_owned();
    TFMessage { transforms: vec![geometry::TransformStamped { header, child_frame_id, transform }] }
}

/// The 6 by 6 covariance of a pose or a twist.
pub(super) fn covariance(linear: &Matrix3<f64>, angular_variances: [f64; 3]) -> Vec<f64> {
    let [x, y, z] = angular_variances;
    let mut whole = Matrix6::from_diagonal(&[0.0, 0.0, 0.0, x, y, z].into());
    whole.fixed_view_mut::<3, 3>(0, 0).copy_from(linear);
    // A planar map has no z, and a start may be exact, but filters downstream invert this.
    whole.set_diagonal(&whole.diagonal().map(|variance| variance.max(MIN_VARIANCE)));
    whole.transpose().as_slice().to_vec()
}

/// `covariance` is along east, north and up, with its type.
pub(super) fn fix(header: Header, place: Geodetic, covariance: (&[f64], u8)) -> NavSatFix {
    NavSatFix {
        header,
        status: NavSatStatus { status: NavSatStatus::STATUS_FIX as i8, service: nav_sat::SERVICE },
        latitude: place.latitude_deg,
        longitude: place.longitude_deg,
        altitude: place.altitude_m,
        position_covariance: covariance.0.to_vec(),
        position_covariance_type: covariance.1,
    }
}

/// A pose that is not usable goes out as no fix.
pub(super) fn filtered_fix(header: Header, pose: &Pose, georeference: &Georeference) -> NavSatFix {
    let covariance_m2 = georeference.covariance_m2(pose.position_m, &pose.position_covariance_m2)
        + Matrix3::identity() * MIN_VARIANCE;
    let covariance = (covariance_m2.as_slice(), NavSatFix::COVARIANCE_TYPE_KNOWN as u8);
    let mut message = fix(header, georeference.geodetic(pose.position_m), covariance);
    if !pose.integrity.state.is_usable() {
        message.status.status = NavSatStatus::STATUS_NO_FIX as i8;
    }
    message
}

pub(super) fn state(state: BeaconState) -> u8 {
    match state {
        BeaconState::Anchor => own::Beacon::ANCHOR as u8,
        BeaconState::Ambiguous => own::Beacon::AMBIGUOUS as u8,
        BeaconState::Verified => own::Beacon::VERIFIED as u8,
    }
}

pub(super) fn beacons(header: Header, beacons: &[Beacon]) -> own::BeaconArray {
    let beacon = |beacon: &Beacon| own::Beacon {
        id: beacon.id.to_string(),
        position: point(&beacon.position_m),
        covariance: beacon.covariance_m2.transpose().as_slice().to_vec(),
        state: state(beacon.state),
        hypotheses: (beacon.hypotheses.iter())
            .map(|each| own::Hypothesis { position: point(&each.position_m), weight: each.weight })
            .collect(),
    };
    own::BeaconArray { header, beacons: beacons.iter().map(beacon).collect() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn microsecond_stamps_survive_the_float() {
        for (sec, nanosec) in [(0, 1000), (1_800_000_000, 999_999_000), (-3, 250_000_000)] {
            let given = Time { sec, nanosec };
            assert_eq!(stamp(seconds(&given)), given);
        }
        assert_eq!(stamp(1.999_999_9), Time { sec: 2, nanosec: 0 });
    }
}

//! Between r2r's types and the plain ones.

use nalgebra::{Quaternion, Vector3};
use r2r::builtin_interfaces::msg::Time;
use r2r::geometry_msgs::msg as geometry;

use crate::io::topics::Header;

pub(super) fn seconds(stamp: &Time) -> f64 {
    f64::from(stamp.sec) + f64::from(stamp.nanosec) / 1e9
}

/// To the microsecond: seconds since 1970 hold little more in a float.
pub(super) fn stamp(time_s: f64) -> Time {
    let micros = (time_s * 1e6).round() as i64;
    let sec = i32::try_from(micros.div_euclid(1_000_000)).unwrap_or(i32::MAX);
    Time { sec, nanosec: micros.rem_euclid(1_000_000) as u32 * 1000 }
}

pub(super) fn nanoseconds(stamp: &Time) -> i64 {
    i64::from(stamp.sec) * 1_000_000_000 + i64::from(stamp.nanosec)
}

pub(super) fn header<'a>(stamp: &Time, frame: &'a str) -> Header<'a> {
    Header { stamp_ns: nanoseconds(stamp), frame }
}

pub(super) fn from_point(point: &geometry::Point) -> Vector3<f64> {
    Vector3::new(point.x, point.y, point.z)
}

pub(super) fn from_quaternion(turn: &geometry::Quaternion) -> Quaternion<f64> {
    Quaternion::new(turn.w, turn.x, turn.y, turn.z)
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

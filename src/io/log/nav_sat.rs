//! What a `sensor_msgs/NavSatFix` means, whether it comes live, from a bag or from an exported table.

use crate::types::earth::Geodetic;
use crate::types::measurement::Fix;

/// The counter of a receiver's reports that it has no fix, as it must indoors.
pub(crate) const NO_FIX: &str = "gnss_no_fix";
/// Jazzy's -2 only says that the driver has not set the status.
const STATUS_NO_FIX: f64 = -1.0;
const COVARIANCE_TYPE_UNKNOWN: f64 = 0.0;
const COVARIANCE_TYPE_DIAGONAL_KNOWN: u8 = 2;
/// GPS, since a fix does not say which systems it is of.
pub(crate) const SERVICE: u16 = 1;

pub(crate) struct NavSat {
    pub status: f64,
    pub position: Geodetic,
    /// Along east, north and up.
    pub variances_m2: [f64; 3],
    pub covariance_type: f64,
}

impl NavSat {
    /// `None` where the receiver has none. Its position is then often the last one, and looks sound.
    pub(crate) fn fix(&self, time_s: f64) -> Option<Fix> {
        let is_stated = self.covariance_type != COVARIANCE_TYPE_UNKNOWN;
        let [east_m, north_m, vertical_sigma_m] =
            self.variances_m2.map(|it| if is_stated && it > 0.0 { it.sqrt() } else { 0.0 });
        let (position, horizontal_sigma_m) = (self.position, east_m.max(north_m));
        (self.status != STATUS_NO_FIX).then_some(Fix {
            time_s,
            position,
            horizontal_sigma_m,
            vertical_sigma_m,
        })
    }
}

/// The `position_covariance` of a fix, and its type.
pub(crate) fn covariance(fix: &Fix) -> ([f64; 9], u8) {
    let [level_m2, up_m2] = [fix.horizontal_sigma_m, fix.vertical_sigma_m].map(|it| it * it);
    let kind = COVARIANCE_TYPE_DIAGONAL_KNOWN * u8::from(level_m2 + up_m2 > 0.0);
    ([level_m2, 0.0, 0.0, 0.0, level_m2, 0.0, 0.0, 0.0, up_m2], kind)
}

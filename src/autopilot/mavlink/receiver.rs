//! The raw fixes of the autopilot's GNSS receiver. Its fused position would hold our own pose.

use mavlink::dialects::common::{GPS_RAW_INT_DATA, GpsFixType};

use crate::types::earth::Geodetic;
use crate::types::measurement::Fix;

/// Faster than a receiver, since a fix waits in the autopilot for the stream's next turn.
pub(super) const FIX_RATE_HZ: f64 = 20.0;
/// MAVLink's latitudes and longitudes count in these parts of a degree.
pub(super) const PER_DEGREE: f64 = 1e7;

#[derive(Default)]
pub(super) struct Receiver {
    /// The last fix's stamp and place. ArduPilot repeats a fix until it has the next.
    last: Option<(u64, [i32; 3])>,
    /// How far the sea's level lies above the ellipsoid. Zero until a fix has given both heights.
    pub undulation_m: f64,
    /// Its reports that it has no fix.
    pub no_fixes: u64,
}

impl Receiver {
    pub(super) fn has_had_fix(&self) -> bool {
        self.last.is_some()
    }

    pub(super) fn read(&mut self, raw: &GPS_RAW_INT_DATA, time_s: f64) -> Option<Fix> {
        match raw.fix_type {
            GpsFixType::GPS_FIX_TYPE_NO_GPS => return None,
            GpsFixType::GPS_FIX_TYPE_NO_FIX | GpsFixType::GPS_FIX_TYPE_2D_FIX => {
                self.no_fixes += 1;
                return None;
            }
            _ => {}
        }
        let own = (raw.time_usec, [raw.lat, raw.lon, raw.alt]);
        if self.last.replace(own) == Some(own) {
            return None;
        }
        let above_sea_m = f64::from(raw.alt) / 1e3;
        // Zero says that the receiver gives none.
        if raw.alt_ellipsoid != 0 {
            self.undulation_m = f64::from(raw.alt_ellipsoid) / 1e3 - above_sea_m;
        }
        let [latitude_deg, longitude_deg] = [raw.lat, raw.lon].map(|it| f64::from(it) / PER_DEGREE);
        let position =
            Geodetic { latitude_deg, longitude_deg, altitude_m: above_sea_m + self.undulation_m };
        let [horizontal_sigma_m, vertical_sigma_m] =
            [raw.h_acc, raw.v_acc].map(|it| f64::from(it) / 1e3);
        Some(Fix { time_s, position, horizontal_sigma_m, vertical_sigma_m })
    }
}

//! Checks each measurement on its own, and repairs what has only one reading.

use std::ops::RangeInclusive;

use super::status::{Cause, Tally, event, rejection};
use crate::types::config::{RangeSettings, is_valid_id};
use crate::types::measurement::{
    Altitude, Fix, Imu, Measurement, Odometry, Pressure, Range, RangeDifference,
};

/// The year 2286. Larger stamps are in another unit, and too coarse as floats.
const LARGEST_STAMP_S: f64 = 1e10;
/// Admits odometry in UTM coordinates.
const LARGEST_COORDINATE_M: f64 = 1e8;
const ALTITUDES_M: RangeInclusive<f64> = -1e5..=1e5;
const PRESSURES_PA: RangeInclusive<f64> = 20_000.0..=120_000.0;
/// Admits degrees a second, so that they can be told apart and named later.
const LARGEST_TURN_RATE: f64 = 5000.0;
/// About 50 g.
const LARGEST_ACCELERATION_M_S2: f64 = 500.0;
/// From a sigma of 0.1 mm to one of 1 km.
const VARIANCES_M2: RangeInclusive<f64> = 1e-8..=1e6;

/// A measurement that is safe to compute with. Pressures come out as altitudes.
pub(super) fn screen(
    measurement: Measurement,
    settings: &RangeSettings,
    events: &mut Tally,
) -> Result<Measurement, Cause> {
    if !(-LARGEST_STAMP_S..=LARGEST_STAMP_S).contains(&measurement.time_s()) {
        return Err(if measurement.time_s().is_finite() {
            rejection::STAMP_FAR_FUTURE
        } else {
            rejection::STAMP_NOT_FINITE
        });
    }
    match measurement {
        Measurement::Range(range) => screen_range(range, settings, events).map(Measurement::Range),
        Measurement::Odometry(odometry) => {
            screen_odometry(odometry, events).map(Measurement::Odometry)
        }
        Measurement::Pressure(pressure) => {
            screen_pressure(pressure, events).map(Measurement::Altitude)
        }
        Measurement::Altitude(altitude) if ALTITUDES_M.contains(&altitude.altitude_m) => {
            Ok(measurement)
        }
        Measurement::Altitude(_) => Err(rejection::ALTITUDE_IMPLAUSIBLE),
        Measurement::Imu(imu) => screen_imu(imu).map(Measurement::Imu),
        Measurement::Difference(difference) => {
            screen_difference(difference, settings).map(Measurement::Difference)
        }
        Measurement::Fix(fix) => screen_fix(fix).map(Measurement::Fix),
    }
}

fn screen_range(
    mut range: Range,
    settings: &RangeSettings,
    events: &mut Tally,
) -> Result<Range, Cause> {
    let faults = [
        (!range.range_m.is_finite(), rejection::RANGE_NOT_FINITE),
        (range.range_m <= 0.0, rejection::RANGE_NOT_POSITIVE),
        (range.range_m < settings.min_m, rejection::RANGE_TOO_SHORT),
        (range.range_m > settings.max_m, rejection::RANGE_TOO_LONG),
        (!is_valid_id(&range.from) || !is_valid_id(&range.to), rejection::BAD_ID),
        (range.from == range.to, rejection::SAME_ENDS),
    ];
    if let Some((_, cause)) = faults.into_iter().find(|(found, _)| *found) {
        return Err(cause);
    }
    if !VARIANCES_M2.contains(&range.variance_m2) {
        events.add(if range.variance_m2 == 0.0 {
            event::VARIANCE_ZERO
        } else {
            event::VARIANCE_IGNORED
        });
        range.variance_m2 = 0.0;
    }
    Ok(range)
}

fn stated_or_zero(variance_m2: f64) -> f64 {
    if VARIANCES_M2.contains(&variance_m2) { variance_m2 } else { 0.0 }
}

fn screen_difference(
    difference: RangeDifference,
    settings: &RangeSettings,
) -> Result<RangeDifference, Cause> {
    let RangeDifference { from, a, b, difference_m, variance_m2, .. } = &difference;
    if !(-settings.max_m..=settings.max_m).contains(difference_m) {
        Err(rejection::DIFFERENCE_IMPLAUSIBLE)
    } else if ![from, a, b].iter().all(|id| is_valid_id(id)) {
        Err(rejection::BAD_ID)
    } else if a == b {
        Err(rejection::SAME_ENDS)
    } else {
        Ok(RangeDifference { variance_m2: stated_or_zero(*variance_m2), ..difference })
    }
}

fn screen_fix(fix: Fix) -> Result<Fix, Cause> {
    // Many receivers send zeros until they have a fix.
    let is_blank = fix.position.latitude_deg == 0.0 && fix.position.longitude_deg == 0.0;
    if is_blank || !fix.position.is_valid() {
        return Err(rejection::FIX_IMPLAUSIBLE);
    }
    let [horizontal_sigma_m, vertical_sigma_m] = [fix.horizontal_sigma_m, fix.vertical_sigma_m]
        .map(|it| stated_or_zero(it * it.abs()).sqrt());
    Ok(Fix { horizontal_sigma_m, vertical_sigma_m, ..fix })
}

fn screen_odometry(odometry: Odometry, events: &mut Tally) -> Result<Odometry, Cause> {
    let is_placed =
        odometry.position_m.iter().all(|coordinate| coordinate.abs() <= LARGEST_COORDINATE_M);
    if !is_placed || !odometry.is_oriented() {
        return Err(rejection::ODOMETRY_NOT_FINITE);
    }
    // An integrated pose's covariance says nothing of one step, so the `odometry.*` keys set the noise.
    if odometry.largest_variance.is_some_and(|variance| !VARIANCES_M2.contains(&variance)) {
        events.add(event::ODOMETRY_COVARIANCE);
    }
    Ok(odometry)
}

fn screen_imu(imu: Imu) -> Result<Imu, Cause> {
    let is_plausible = imu.angular_velocity_rad_s.norm() <= LARGEST_TURN_RATE
        && imu.acceleration_m_s2.norm() <= LARGEST_ACCELERATION_M_S2;
    if is_plausible { Ok(imu) } else { Err(rejection::IMU_IMPLAUSIBLE) }
}

fn screen_pressure(mut pressure: Pressure, events: &mut Tally) -> Result<Altitude, Cause> {
    if PRESSURES_PA.contains(&(pressure.pressure_pa * 100.0)) {
        events.add(event::PRESSURE_IN_HPA);
        pressure.pressure_pa *= 100.0;
    }
    if !PRESSURES_PA.contains(&pressure.pressure_pa) {
        return Err(rejection::ALTITUDE_IMPLAUSIBLE);
    }
    Ok(Altitude { time_s: pressure.time_s, altitude_m: pressure.altitude_m() })
}

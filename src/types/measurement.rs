//! What sensors report. Nothing here is checked yet: the pipeline counts and skips bad values.

use std::sync::Arc;

use nalgebra::{Quaternion, Vector3};

use crate::types::earth::Geodetic;

/// A radio's name: a number, a hex address or a serial, always kept as text.
pub type NodeId = Arc<str>;

/// One reading from any sensor.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Measurement {
    Odometry(Odometry),
    Altitude(Altitude),
    Pressure(Pressure),
    Range(Range),
    Imu(Imu),
    Difference(RangeDifference),
    Fix(Fix),
}

/// A distance between two radios. Either end may be a tag, an anchor or a beacon.
#[derive(Clone, Debug, PartialEq)]
pub struct Range {
    pub time_s: f64,
    pub from: NodeId,
    pub to: NodeId,
    pub range_m: f64,
    /// Zero where the radio gives none.
    pub variance_m2: f64,
}

/// A time difference of arrival (TDoA): the distance from the tag `from` to `b`, less that to `a`.
#[derive(Clone, Debug, PartialEq)]
pub struct RangeDifference {
    pub time_s: f64,
    pub from: NodeId,
    pub a: NodeId,
    pub b: NodeId,
    pub difference_m: f64,
    /// Zero where the radio gives none.
    pub variance_m2: f64,
}

/// Where a satellite receiver (GNSS) has its antenna.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fix {
    pub time_s: f64,
    pub position: Geodetic,
    /// Along each level axis. Either sigma is zero where the receiver gives none.
    pub horizontal_sigma_m: f64,
    pub vertical_sigma_m: f64,
}

/// An integrated pose in the odometry's own frame, whose z is up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Odometry {
    pub time_s: f64,
    pub position_m: Vector3<f64>,
    pub orientation: Quaternion<f64>,
    /// The largest diagonal entry of the message's pose covariance, where it has one.
    pub largest_variance: Option<f64>,
}

/// A gyroscope's and an accelerometer's reading, along the IMU's own axes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Imu {
    pub time_s: f64,
    pub angular_velocity_rad_s: Vector3<f64>,
    /// The specific force, which points up at rest (REP 145).
    pub acceleration_m_s2: Vector3<f64>,
}

/// Standard gravity.
pub(crate) const GRAVITY_M_S2: f64 = 9.806_65;

/// A height with an unknown, slowly drifting bias.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Altitude {
    pub time_s: f64,
    pub altitude_m: f64,
}

/// A barometer's static pressure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pressure {
    pub time_s: f64,
    pub pressure_pa: f64,
}

impl Range {
    pub(crate) fn order_within_stamp(&self, other: &Self) -> std::cmp::Ordering {
        let by_ends = (&self.from, &self.to).cmp(&(&other.from, &other.to));
        by_ends.then(self.range_m.total_cmp(&other.range_m))
    }
}

impl RangeDifference {
    pub(crate) fn order_within_stamp(&self, other: &Self) -> std::cmp::Ordering {
        let by_ends = (&self.from, &self.a, &self.b).cmp(&(&other.from, &other.a, &other.b));
        by_ends.then(self.difference_m.total_cmp(&other.difference_m))
    }
}

impl Odometry {
    /// Whether the quaternion is near enough to unit length to be normalised.
    pub(crate) fn is_oriented(&self) -> bool {
        (0.5..=2.0).contains(&self.orientation.norm())
    }
}

impl Measurement {
    /// The sensor's stamp.
    pub fn time_s(&self) -> f64 {
        match self {
            Self::Odometry(odometry) => odometry.time_s,
            Self::Altitude(altitude) => altitude.time_s,
            Self::Pressure(pressure) => pressure.time_s,
            Self::Range(range) => range.time_s,
            Self::Imu(imu) => imu.time_s,
            Self::Difference(difference) => difference.time_s,
            Self::Fix(fix) => fix.time_s,
        }
    }

    /// Whether it is a range or a difference of two.
    pub(crate) fn is_by_radio(&self) -> bool {
        matches!(self, Self::Range(_) | Self::Difference(_))
    }

    pub(crate) fn restamped(mut self, time_s: f64) -> Self {
        *match &mut self {
            Self::Odometry(odometry) => &mut odometry.time_s,
            Self::Altitude(altitude) => &mut altitude.time_s,
            Self::Pressure(pressure) => &mut pressure.time_s,
            Self::Range(range) => &mut range.time_s,
            Self::Imu(imu) => &mut imu.time_s,
            Self::Difference(difference) => &mut difference.time_s,
            Self::Fix(fix) => &mut fix.time_s,
        } = time_s;
        self
    }

    /// Time order. At equal stamps the vehicle moves first and measures after, and ranges go by
    /// their ends, so that the order in which they arrived changes nothing.
    pub(crate) fn time_order(&self, other: &Self) -> std::cmp::Ordering {
        let rank = |measurement: &Self| match measurement {
            Self::Odometry(_) | Self::Imu(_) => 0,
            Self::Altitude(_) | Self::Pressure(_) => 1,
            Self::Fix(_) => 2,
            Self::Range(_) => 3,
            Self::Difference(_) => 4,
        };
        let by_stamp = self.time_s().total_cmp(&other.time_s());
        by_stamp.then_with(|| match (self, other) {
            (Self::Range(first), Self::Range(second)) => first.order_within_stamp(second),
            (Self::Difference(first), Self::Difference(second)) => first.order_within_stamp(second),
            _ => rank(self).cmp(&rank(other)),
        })
    }
}

// The troposphere of the International Standard Atmosphere.
const SEA_LEVEL_PA: f64 = 101_325.0;
const ATMOSPHERE_HEIGHT_M: f64 = 44_330.8;
const PRESSURE_EXPONENT: f64 = 5.255_88;

impl Pressure {
    #[cfg(any(test, feature = "ros"))]
    pub(crate) fn at_altitude(time_s: f64, altitude_m: f64) -> Self {
        let ratio = (1.0 - altitude_m / ATMOSPHERE_HEIGHT_M).powf(PRESSURE_EXPONENT);
        Self { time_s, pressure_pa: SEA_LEVEL_PA * ratio }
    }

    pub(crate) fn altitude_m(&self) -> f64 {
        let ratio = self.pressure_pa / SEA_LEVEL_PA;
        ATMOSPHERE_HEIGHT_M * (1.0 - ratio.powf(PRESSURE_EXPONENT.recip()))
    }
}

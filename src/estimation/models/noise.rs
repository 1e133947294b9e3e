//! How noisy each sensor is taken to be.

use crate::types::config::{Config, Level};

/// Multipath errors at places this far apart have a correlation of 1/e, until a flight shows better.
const MULTIPATH_LENGTH_M: f64 = 2.0;
/// Even at rest, multipath changes over about this time.
const MULTIPATH_TIME_S: f64 = 60.0;

/// Multipath repeats at a place, so it hides less of the odometry's drift than a random error of its
/// length would. Ranges are weighed as if it were this many times shorter, and the published
/// covariances make up for that.
const REPEAT_DISCOUNT: f64 = 2.5;

/// Of a fix that states no sigma, along east, north and up.
const ORDINARY_FIX_M: [f64; 3] = [1.5, 1.5, 3.0];
/// A fix's error is slow, but for this share of its variance and for its first centimetres. Taking those for
/// white can bend nothing by more than themselves, and lets RTK count in full.
const WHITE_FIX_SHARE: f64 = 0.15;
const WHITE_FIX_M: f64 = 0.03;
/// What stamps that are 30 ms apart make of an ordinary flight's accelerations and turns.
const IMU_SHIFT_M_SQRT_S: f64 = 0.03;
const IMU_TURN_RAD_SQRT_S: f64 = 0.01;

/// A noise with one level. Most are random walks, whose variance is for each second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    OdometryHorizontal,
    OdometryVertical,
    OdometryYaw,
    Acceleration,
    ClimbAcceleration,
    RandomWalk,
    Altimeter,
    AltimeterDrift,
    Gyro,
    Accelerometer,
    /// How far an IMU strays from an odometry, beyond the noise of either: in position, and in yaw.
    ImuShift,
    ImuTurn,
}

impl Source {
    pub(crate) const ALL: [Self; 12] = [
        Self::OdometryHorizontal,
        Self::OdometryVertical,
        Self::OdometryYaw,
        Self::Acceleration,
        Self::ClimbAcceleration,
        Self::RandomWalk,
        Self::Altimeter,
        Self::AltimeterDrift,
        Self::Gyro,
        Self::Accelerometer,
        Self::ImuShift,
        Self::ImuTurn,
    ];

    /// In files and in the diagnostics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::OdometryHorizontal => "odometry_horizontal_m_sqrt_s",
            Self::OdometryVertical => "odometry_vertical_m_sqrt_s",
            Self::OdometryYaw => "odometry_yaw_rad_sqrt_s",
            Self::Acceleration => "acceleration_horizontal_m_s_sqrt_s",
            Self::ClimbAcceleration => "acceleration_vertical_m_s_sqrt_s",
            Self::RandomWalk => "random_walk_m_sqrt_s",
            Self::Altimeter => "altimeter_m",
            Self::AltimeterDrift => "altimeter_drift_m_sqrt_s",
            Self::Gyro => "gyro_rad_sqrt_s",
            Self::Accelerometer => "accelerometer_m_s_sqrt_s",
            Self::ImuShift => "imu_shift_m_sqrt_s",
            Self::ImuTurn => "imu_turn_rad_sqrt_s",
        }
    }

    /// The parameter that states it.
    pub(crate) fn key(self) -> Option<&'static str> {
        Some(match self {
            Self::OdometryHorizontal => "odometry.position_sigma",
            Self::OdometryVertical => "odometry.vertical_sigma",
            Self::OdometryYaw => "odometry.yaw_sigma",
            Self::Acceleration | Self::ClimbAcceleration => "motion.acceleration_sigma",
            Self::RandomWalk => "motion.random_walk_sigma",
            Self::Altimeter => "altimeter.sigma",
            Self::AltimeterDrift => "altimeter.drift",
            Self::Gyro => "imu.gyro_sigma",
            Self::Accelerometer => "imu.accelerometer_sigma",
            Self::ImuShift | Self::ImuTurn => return None,
        })
    }

    pub(crate) fn setting(self, config: &Config) -> Level {
        match self {
            Self::OdometryHorizontal => config.motion.odometry_sigma_m_sqrt_s,
            Self::OdometryVertical => config.motion.vertical_sigma_m_sqrt_s(),
            Self::OdometryYaw => config.motion.yaw_sigma_rad_sqrt_s,
            Self::Acceleration | Self::ClimbAcceleration => {
                config.motion.acceleration_sigma_m_s_sqrt_s
            }
            Self::RandomWalk => config.motion.random_walk_sigma_m_sqrt_s,
            Self::Altimeter => config.altimeter.sigma_m,
            Self::AltimeterDrift => config.altimeter.drift_m_sqrt_s,
            Self::Gyro => config.imu.gyro_sigma_rad_sqrt_s,
            Self::Accelerometer => config.imu.accelerometer_sigma_m_s_sqrt_s,
            Self::ImuShift => Level::default_of(IMU_SHIFT_M_SQRT_S),
            Self::ImuTurn => Level::default_of(IMU_TURN_RAD_SQRT_S),
        }
    }
}

/// The two parts of a range's error.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct RangeNoise {
    /// New in every range.
    pub white_m2: f64,
    /// Shared by ranges from nearby places.
    pub multipath_m2: f64,
}

impl RangeNoise {
    pub(crate) fn total_m2(&self) -> f64 {
        self.white_m2 + self.multipath_m2
    }

    pub(crate) fn scaled(self, factor: f64) -> Self {
        Self { white_m2: factor * self.white_m2, multipath_m2: factor * self.multipath_m2 }
    }

    pub(crate) fn at_most(self, total_m2: f64) -> Self {
        self.scaled((total_m2 / self.total_m2()).min(1.0))
    }

    /// The factor by which `REPEAT_DISCOUNT` leaves the vehicle's variance too small. In a steady
    /// filter, half of that variance comes from the ranges.
    pub(crate) fn understatement(&self) -> f64 {
        1.0 + (REPEAT_DISCOUNT - 1.0) / 2.0 * self.multipath_m2 / self.total_m2()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Noise {
    pub variances: [f64; Source::ALL.len()],
    /// Of all nodes together: the likeliest noise, and the least that the data allows.
    pub ranges: [RangeNoise; 2],
    /// The same by node, where it is known.
    pub by_node: Vec<Option<[RangeNoise; 2]>>,
    pub multipath_length_m: f64,
    /// As `ranges`, of a whole difference.
    pub differences: [RangeNoise; 2],
    /// What the variances of the fixes are multiplied by.
    pub fix_factor: f64,
}

impl Noise {
    /// As the settings have it, or else their defaults.
    pub(crate) fn new(config: &Config) -> Self {
        let white_m2 = config.range.sigma_m.value.powi(2);
        Self {
            variances: Source::ALL.map(|source| source.setting(config).value.powi(2)),
            ranges: [RangeNoise { white_m2, multipath_m2: 0.0 }, RangeNoise::default()],
            by_node: Vec::new(),
            multipath_length_m: MULTIPATH_LENGTH_M,
            differences: [RangeNoise { white_m2, multipath_m2: 0.0 }, RangeNoise::default()],
            fix_factor: 1.0,
        }
    }

    pub(crate) fn variance(&self, source: Source) -> f64 {
        self.variances[source as usize]
    }

    pub(crate) fn range(&self, node: usize, stated_m2: f64) -> RangeNoise {
        believed(self.by_node.get(node).copied().flatten().unwrap_or(self.ranges), stated_m2)
    }

    pub(crate) fn difference(&self, stated_m2: f64) -> RangeNoise {
        believed(self.differences, stated_m2)
    }

    pub(crate) fn coordinate(&self, axis: usize, stated_m2: f64) -> RangeNoise {
        let total_m2 = match stated_m2 {
            0.0 => ORDINARY_FIX_M[axis].powi(2) * self.fix_factor,
            _ => stated_m2 * self.fix_factor.max(1.0),
        };
        let white_m2 = (WHITE_FIX_SHARE * total_m2 + WHITE_FIX_M.powi(2)).min(total_m2);
        RangeNoise { white_m2, multipath_m2: total_m2 - white_m2 }
    }
}

/// A stated variance, unless it is zero, is believed until the data shows more.
fn believed([likeliest, least]: [RangeNoise; 2], stated_m2: f64) -> RangeNoise {
    if stated_m2 == 0.0 {
        return likeliest;
    }
    // A floor keeps ranges from ever counting as exact.
    let white_m2 = least.white_m2.max(stated_m2 - least.multipath_m2).max(0.01 * stated_m2);
    RangeNoise { white_m2, ..least }
}

/// Minus the logarithm of the multipath's correlation, across a move that took some time.
pub(super) fn decorrelation(noise: &Noise, moved_m: f64, duration_s: f64) -> f64 {
    moved_m / noise.multipath_length_m + duration_s / MULTIPATH_TIME_S
}

/// How much of a multipath error the next range is taken to share.
pub(crate) fn kept(decorrelation: f64) -> f64 {
    (-REPEAT_DISCOUNT * decorrelation).exp()
}

/// How many ranges share one multipath error, where each is this decorrelated from the last.
///
/// With its variance multiplied by that, a correlated error weighs in a long sum as a white one would.
pub(crate) fn sharing(decorrelation: f64) -> f64 {
    // Within 4% of coth(x / 2), and far cheaper.
    (1.0 + (2.0 / (REPEAT_DISCOUNT * decorrelation).max(1e-4)).powi(2)).sqrt()
}

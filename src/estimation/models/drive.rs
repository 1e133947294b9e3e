//! What carries the vehicle forward, and which of its states that needs.

use nalgebra::{ArrayStorage, Matrix3};

use super::alignment::heading_of;
use crate::estimation::state::{CORE_LEN, Core, CoreExt, Key};
use crate::types::config::Coasting;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Drive {
    Odometry,
    Inertial,
    /// The heading is unknown, and `Key::HeadingVector` turns what the sensor says into the map.
    Aligning(Sensor),
    Coasting(Coasting),
    /// Neither a sensor nor ranges. The last velocity would only carry the pose off.
    Blind {
        since_s: f64,
    },
}

/// What can show a heading.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sensor {
    Odometry,
    Imu,
    /// Radios that stand apart on the vehicle. It coasts, and may turn at any time.
    Tags,
}

impl Drive {
    pub(crate) const CONSTANT_VELOCITY: Self = Self::Coasting(Coasting::ConstantVelocity);

    /// Whether a sensor carries the vehicle, and its frame's heading in the map is known.
    pub(crate) fn has_attitude(self) -> bool {
        matches!(self, Self::Odometry | Self::Inertial)
    }

    pub(crate) fn uses_odometry(self) -> bool {
        matches!(self, Self::Odometry | Self::Aligning(Sensor::Odometry))
    }

    pub(crate) fn uses_imu(self) -> bool {
        matches!(self, Self::Inertial | Self::Aligning(Sensor::Imu))
    }

    /// Whether a sensor measures the motion.
    pub(crate) fn is_measured(self) -> bool {
        self.uses_odometry() || self.uses_imu()
    }

    pub(crate) fn keeps_velocity(self) -> bool {
        !self.forgotten().contains(Key::Velocity)
    }

    /// That of its frame, and its variance, from a state and the covariance of each key.
    pub(crate) fn heading(
        self,
        core: &Core,
        covariance: impl Fn(Key) -> Matrix3<f64>,
    ) -> (f64, f64) {
        match self {
            Self::Aligning(_) => heading_of(core, &covariance(Key::HeadingVector)),
            _ => (core.scalar(Key::Heading), covariance(Key::Heading).m11),
        }
    }

    pub(crate) fn forgotten(self) -> &'static Forgotten {
        use Key::{AccelerometerBias, GyroBias, HeadingVector, Tilt, Velocity};
        match self {
            Self::Inertial => &const { Forgotten::of(&[HeadingVector]) },
            Self::Aligning(Sensor::Imu) => &Forgotten::NONE,
            Self::Aligning(Sensor::Tags) => {
                &const { Forgotten::of(&[Tilt, GyroBias, AccelerometerBias]) }
            }
            Self::Aligning(Sensor::Odometry) => {
                &const { Forgotten::of(&[Velocity, Tilt, GyroBias, AccelerometerBias]) }
            }
            Self::CONSTANT_VELOCITY => &const { Forgotten::of(&Key::OF_DRIVES) },
            _ => {
                &const { Forgotten::of(&[Velocity, HeadingVector, Tilt, GyroBias, AccelerometerBias]) }
            }
        }
    }
}

/// The keys whose next value owes nothing to the last.
#[derive(Debug)]
pub(crate) struct Forgotten {
    pub keys: &'static [Key],
    /// The diagonal of F: zero for those keys, and one for all others.
    kept: Core,
}

impl Forgotten {
    pub(super) const NONE: Self = Self::of(&[]);

    const fn of(keys: &'static [Key]) -> Self {
        let (mut kept, mut rest) = ([1.0; CORE_LEN], keys);
        while let [key, others @ ..] = rest {
            let mut index = key.at();
            while index < key.at() + key.len(3) {
                kept[index] = 0.0;
                index += 1;
            }
            rest = others;
        }
        Self { keys, kept: Core::from_array_storage(ArrayStorage([kept])) }
    }

    pub(crate) fn contains(&self, key: Key) -> bool {
        self.kept.scalar(key) == 0.0
    }

    #[inline]
    pub(super) fn cleared(&self, core: &Core) -> Core {
        let (numbers, kept) = (&core.data.0[0], &self.kept.data.0[0]);
        Core::from_array_storage(ArrayStorage([std::array::from_fn(|it| numbers[it] * kept[it])]))
    }
}

/// Of each number of a key that has been forgotten.
pub(crate) fn unknown_variance(key: Key) -> f64 {
    match key {
        // Of a point anywhere on the unit circle.
        Key::HeadingVector => 0.5,
        // Of a frame that the accelerometer alone keeps level, in rad².
        Key::Tilt => 0.1 * 0.1,
        // In (rad/s)², and in (m/s²)².
        Key::GyroBias => 0.01 * 0.01,
        Key::AccelerometerBias => 0.3 * 0.3,
        _ => 1.0,
    }
}

//! The name of each quantity that can be estimated.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Key {
    /// Of the body, in the map frame, as is the velocity.
    Position,
    Velocity,
    /// The turn about z from the odometry's frame to the map. Unlike a yaw, it stays valid while
    /// the odometry is silent.
    Heading,
    AltimeterBias,
    /// The cosine and the sine of a heading that is still unknown. Every model is linear in them.
    HeadingVector,
    /// The small turn about x and y that would level the IMU's frame.
    Tilt,
    /// Along the body's axes, both.
    GyroBias,
    AccelerometerBias,
    YawRateBias,
    /// What the odometry's horizontal steps must grow by.
    OdometryScale,
    /// The ranges' scale, less one.
    RangeScale,
    RangeOffset,
    /// What that offset gains in all as the tag warms.
    WarmUp,
    /// The tags' antenna pattern: what a range gains with the cosine and the sine of twice the node's
    /// bearing from the body's x axis. A pattern of once that bearing is the same as a tag's place.
    AntennaCosine,
    AntennaSine,
    /// How long before its stamp a range was measured.
    Latency,
    /// How long before its stamp the IMU's reading was measured.
    ImuLatency,
    /// A point of the map, which is never estimated. The next three say how the map lies on the Earth: how far
    /// east and north of the fixes' datum that point is, how far up, and the turn from east to the x axis.
    Pivot,
    PivotEastNorth,
    PivotUp,
    MapYaw,
    /// How long before its stamp a GNSS fix was measured.
    FixLatency,
    /// A tag's place in the body frame. The GNSS antenna counts as one after the last.
    Tag(usize),
    /// The place of an anchor or a beacon.
    Node(usize),
    NodeOffset(usize),
    /// The present multipath error between one tag and one node, or the slow error of a fix along one axis.
    Multipath(usize),
}

/// The numbers that `Key::MOVING` and `Key::OF_DRIVES` hold. They come first in a `Core`.
pub(crate) const MOVING_LEN: usize = 18;
/// The numbers that the keys up to `Key::ImuLatency` hold, which most equations involve.
pub(crate) const CORE_LEN: usize = 27;

/// Where a key's value is kept.
pub(super) enum Home {
    Core(Range<usize>),
    Slot(usize),
}

impl Key {
    /// These change with time, and the window has them once for each keyframe.
    pub(crate) const MOVING: [Self; 4] =
        [Self::Position, Self::Velocity, Self::Heading, Self::AltimeterBias];
    /// These join them once a drive needs them.
    pub(crate) const OF_DRIVES: [Self; 4] =
        [Self::HeadingVector, Self::Tilt, Self::GyroBias, Self::AccelerometerBias];

    /// These join the constants while GNSS fixes are in use.
    pub(crate) const OF_FIXES: [Self; 4] =
        [Self::PivotEastNorth, Self::PivotUp, Self::MapYaw, Self::FixLatency];

    #[inline]
    pub(super) const fn home(self) -> Home {
        match self {
            Self::Position => Home::Core(0..3),
            Self::Velocity => Home::Core(3..6),
            Self::Heading => Home::Core(6..7),
            Self::AltimeterBias => Home::Core(7..8),
            Self::HeadingVector => Home::Core(8..10),
            Self::Tilt => Home::Core(10..12),
            Self::GyroBias => Home::Core(12..15),
            Self::AccelerometerBias => Home::Core(15..18),
            Self::YawRateBias => Home::Core(18..19),
            Self::OdometryScale => Home::Core(19..20),
            Self::RangeScale => Home::Core(20..21),
            Self::RangeOffset => Home::Core(21..22),
            Self::Latency => Home::Core(22..23),
            Self::ImuLatency => Home::Core(23..24),
            Self::WarmUp => Home::Core(24..25),
            Self::AntennaCosine => Home::Core(25..26),
            Self::AntennaSine => Home::Core(26..27),
            Self::Pivot => Home::Slot(0),
            Self::PivotEastNorth => Home::Slot(1),
            Self::PivotUp => Home::Slot(2),
            Self::MapYaw => Home::Slot(3),
            Self::FixLatency => Home::Slot(4),
            Self::Tag(index) => Home::Slot(4 * index + 5),
            Self::Node(index) => Home::Slot(4 * index + 6),
            Self::NodeOffset(index) => Home::Slot(4 * index + 7),
            Self::Multipath(index) => Home::Slot(4 * index + 8),
        }
    }

    /// Where it starts in a `Core`, if that holds it.
    #[inline]
    pub(crate) const fn at(self) -> usize {
        match self.home() {
            Home::Core(range) => range.start,
            Home::Slot(_) => panic!("this key is not in the core"),
        }
    }

    /// Its numbers in a `Core`.
    #[inline]
    pub(crate) fn indices(self) -> Range<usize> {
        self.at()..self.at() + self.len(3)
    }

    pub(crate) fn in_core(self) -> Option<usize> {
        matches!(self.home(), Home::Core(_)).then(|| self.at())
    }

    /// How many numbers it has, where this many axes are in use.
    #[inline]
    pub(crate) const fn len(self, axes: usize) -> usize {
        match self {
            Self::Position | Self::Velocity | Self::Node(_) | Self::Tag(_) => axes,
            Self::GyroBias | Self::AccelerometerBias | Self::Pivot => 3,
            Self::HeadingVector | Self::Tilt | Self::PivotEastNorth => 2,
            _ => 1,
        }
    }

    pub(crate) fn is_moving(self) -> bool {
        self.in_core().is_some_and(|index| index < MOVING_LEN)
    }

    /// The node that it belongs to.
    pub(crate) fn node(self) -> Option<usize> {
        match self {
            Self::Node(node) | Self::NodeOffset(node) => Some(node),
            _ => None,
        }
    }

    /// Whether it is a vector in the map frame.
    pub(crate) fn turns_with_map(self) -> bool {
        matches!(self, Self::Position | Self::Velocity | Self::Node(_))
    }
}

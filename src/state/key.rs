//! The name of each quantity that can be estimated.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Key {
    /// Of the body, in the map frame, as is the velocity.
    Position,
    Velocity,
    /// The turn about z from the odometry's frame to the map. Unlike a yaw, it stays valid while
    /// the odometry is silent.
    Heading,
    AltimeterBias,
    YawRateBias,
    /// What the odometry's horizontal steps must grow by.
    OdometryScale,
    /// The ranges' scale, less one.
    RangeScale,
    RangeOffset,
    /// How long before its stamp a range was measured.
    Latency,
    /// A tag's place in the body frame.
    Tag(usize),
    /// The place of an anchor or a beacon.
    Node(usize),
    NodeOffset(usize),
    /// The present multipath error between one tag and one node.
    Multipath(usize),
}

/// The numbers that the keys of `Key::MOVING` hold. They come first in a `Core`.
pub(crate) const MOVING_LEN: usize = 8;
/// The numbers that the keys without an index hold.
pub(crate) const CORE_LEN: usize = 13;

/// Where a key's value is kept.
pub(super) enum Home {
    Core(Range<usize>),
    Slot(usize),
}

impl Key {
    /// These change with time, and the window has them once for each knot.
    pub(crate) const MOVING: [Self; 4] =
        [Self::Position, Self::Velocity, Self::Heading, Self::AltimeterBias];

    #[inline]
    pub(super) const fn home(self) -> Home {
        match self {
            Self::Position => Home::Core(0..3),
            Self::Velocity => Home::Core(3..6),
            Self::Heading => Home::Core(6..7),
            Self::AltimeterBias => Home::Core(7..8),
            Self::YawRateBias => Home::Core(8..9),
            Self::OdometryScale => Home::Core(9..10),
            Self::RangeScale => Home::Core(10..11),
            Self::RangeOffset => Home::Core(11..12),
            Self::Latency => Home::Core(12..13),
            Self::Tag(index) => Home::Slot(4 * index),
            Self::Node(index) => Home::Slot(4 * index + 1),
            Self::NodeOffset(index) => Home::Slot(4 * index + 2),
            Self::Multipath(index) => Home::Slot(4 * index + 3),
        }
    }

    /// Where a key without an index starts in a `Core`.
    #[inline]
    pub(crate) const fn at(self) -> usize {
        match self.home() {
            Home::Core(range) => range.start,
            Home::Slot(_) => panic!("a key with an index is not in the core"),
        }
    }

    pub(crate) fn in_core(self) -> Option<usize> {
        matches!(self.home(), Home::Core(_)).then(|| self.at())
    }

    /// Whether it has one number for each axis in use. The others have one number.
    pub(crate) fn is_vector(self) -> bool {
        self.turns_with_map() || matches!(self, Self::Tag(_))
    }

    /// Whether it is a vector in the map frame.
    pub(crate) fn turns_with_map(self) -> bool {
        matches!(self, Self::Position | Self::Velocity | Self::Node(_))
    }
}

//! The kinds of reading that correct the estimate. Only this file tells them apart.

use super::channel::Likelihood;
use super::noise::{Noise, RangeNoise, Source};
use super::sensors::{Factor, Mounting, altitude, range};
use crate::estimator::Radio;
use crate::state::{Core, Values};

/// An obstacle only lengthens a range, so this share of the wrong ones read long.
const LONG_RANGE_SHARE: f64 = 0.85;

/// However quiet an altimeter is, a miss of a few centimetres is no fault of it.
const LEAST_ALTITUDE_M2: f64 = 0.05 * 0.05;

/// What a reading measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Observation {
    Altitude,
    /// From a tag on the vehicle to a node.
    Range {
        tag: usize,
        node: usize,
    },
    /// Between two nodes.
    Baseline {
        nodes: [usize; 2],
    },
}

/// Readings from one origin share their faults, and have one `Channel`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Origin {
    Altimeter,
    Link(usize),
}

impl Observation {
    pub(crate) fn between((from, node): (Radio, usize)) -> Self {
        match from {
            Radio::Tag(tag) => Self::Range { tag, node },
            Radio::Node(first) => Self::Baseline { nodes: [first, node] },
        }
    }

    /// What it should read, with its Jacobian.
    pub(crate) fn factor(self, core: &Core, values: &Values, mounting: Mounting) -> Factor {
        match self {
            Self::Altitude => altitude(core, mounting),
            Self::Range { tag, node } => range(core, values, (Radio::Tag(tag), node), mounting),
            Self::Baseline { nodes: [from, to] } => {
                range(core, values, (Radio::Node(from), to), mounting)
            }
        }
    }

    /// `stated_m2` is zero where the reading brings no variance.
    pub(crate) fn noise(self, noise: &Noise, stated_m2: f64) -> RangeNoise {
        match self {
            Self::Altitude => {
                RangeNoise { white_m2: noise.variance(Source::Altimeter), multipath_m2: 0.0 }
            }
            Self::Range { node, .. } | Self::Baseline { nodes: [_, node] } => {
                noise.range(node, stated_m2)
            }
        }
    }

    /// The level that its residuals teach, unless its noise is learned by link.
    pub(crate) fn level(self) -> Option<Source> {
        (self == Self::Altitude).then_some(Source::Altimeter)
    }

    pub(crate) fn likelihood(self, residual_m: f64, variance_m2: f64) -> Likelihood {
        match self {
            Self::Altitude => Likelihood::of(residual_m, variance_m2 + LEAST_ALTITUDE_M2, 0.5),
            _ => Likelihood::of(residual_m, variance_m2, LONG_RANGE_SHARE),
        }
    }

    /// `None` unless it is of the vehicle.
    pub(crate) fn origin(self) -> Option<Origin> {
        match self {
            Self::Altitude => Some(Origin::Altimeter),
            Self::Range { node, .. } => Some(Origin::Link(node)),
            Self::Baseline { .. } => None,
        }
    }

    /// The node at each end of its `Factor`, where that is one.
    pub(crate) fn ends(self) -> [Option<usize>; 2] {
        match self {
            Self::Altitude => [None; 2],
            Self::Range { node, .. } => [None, Some(node)],
            Self::Baseline { nodes } => nodes.map(Some),
        }
    }

    /// The tag and the node of a range from the vehicle.
    pub(crate) fn link(self) -> Option<(usize, usize)> {
        match self {
            Self::Range { tag, node } => Some((tag, node)),
            _ => None,
        }
    }
}

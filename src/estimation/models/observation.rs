//! The kinds of reading that correct the estimate, and all that differs between them.

use std::collections::BTreeMap;

use super::channel::{Channel, Likelihood, USUAL_RIGHT};
use super::noise::{Noise, RangeNoise, Source, decorrelation};
use super::sensors::{Factor, Mounting, altitude, coordinate, difference, range};
use crate::estimation::state::{Core, Values};
use crate::types::estimator::{Radio, Ranging};

/// An obstacle only lengthens a range, so this share of the wrong ones read long.
const LONG_RANGE_SHARE: f64 = 0.85;
/// However quiet an altimeter is, a miss of a few centimetres is no fault of it.
const LEAST_ALTITUDE_M2: f64 = 0.05 * 0.05;
/// A receiver's error changes over about this time, wherever the vehicle goes.
const WANDER_S: f64 = 100.0;

/// What a reading measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Observation {
    Altitude,
    /// From a tag on the vehicle to a node.
    Range {
        tag: usize,
        node: usize,
    },
    /// The range from a tag to the second node, less that to the first.
    Difference {
        tag: usize,
        nodes: [usize; 2],
    },
    /// Between two nodes.
    Baseline {
        nodes: [usize; 2],
    },
    /// East, north or up, of a GNSS antenna.
    Fix {
        antenna: usize,
        axis: usize,
    },
}

/// Readings from one origin share their faults, and have one `Channel`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Origin {
    Altimeter,
    Link(usize),
    /// By axis.
    Receiver(usize),
}

impl Origin {
    pub(crate) fn node(self) -> Option<usize> {
        if let Self::Link(node) = self { Some(node) } else { None }
    }
}

impl Observation {
    pub(crate) fn of(ranging: &Ranging) -> Self {
        match (ranging.ends(), ranging.reference) {
            ((Radio::Tag(tag), node), None) => Self::Range { tag, node },
            ((Radio::Tag(tag), node), Some(first)) => {
                Self::Difference { tag, nodes: [first.index, node] }
            }
            ((Radio::Node(first), node), _) => Self::Baseline { nodes: [first, node] },
        }
    }

    /// What it should read, with its Jacobian.
    pub(crate) fn factor(self, core: &Core, values: &Values, mounting: Mounting) -> Factor {
        match self {
            Self::Altitude => altitude(core, mounting),
            Self::Range { tag, node } => range(core, values, (Radio::Tag(tag), node), mounting),
            Self::Difference { tag, nodes } => difference(core, values, (tag, nodes), mounting),
            Self::Baseline { nodes: [from, to] } => {
                range(core, values, (Radio::Node(from), to), mounting)
            }
            Self::Fix { antenna, axis } => coordinate(core, values, (antenna, axis), mounting),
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
            Self::Difference { .. } => noise.difference(stated_m2),
            Self::Fix { axis, .. } => noise.coordinate(axis, stated_m2),
        }
    }

    /// Minus the logarithm of its slow error's correlation, across a move that took some time.
    pub(crate) fn decorrelation(self, noise: &Noise, moved_m: f64, duration_s: f64) -> f64 {
        if self.is_fix() {
            duration_s / WANDER_S
        } else {
            decorrelation(noise, moved_m, duration_s)
        }
    }

    /// The slow errors that it holds, each with its sign. An error is named by the observation that holds it alone.
    pub(crate) fn slow_errors(self) -> impl Iterator<Item = (Self, f64)> + Clone {
        let errors = match self {
            Self::Altitude | Self::Baseline { .. } => [None; 2],
            Self::Range { .. } | Self::Fix { .. } => [None, Some(self)],
            Self::Difference { tag, nodes } => nodes.map(|node| Some(Self::Range { tag, node })),
        };
        errors.into_iter().zip([-1.0, 1.0]).filter_map(|(error, sign)| Some((error?, sign)))
    }

    /// The level that its residuals teach, unless its noise is learned by link.
    pub(crate) fn level(self) -> Option<Source> {
        (self == Self::Altitude).then_some(Source::Altimeter)
    }

    pub(crate) fn likelihood(self, residual_m: f64, variance_m2: f64) -> Likelihood {
        match self {
            Self::Altitude => Likelihood::of(residual_m, variance_m2 + LEAST_ALTITUDE_M2, 0.5),
            Self::Range { .. } | Self::Baseline { .. } => {
                Likelihood::of(residual_m, variance_m2, LONG_RANGE_SHARE)
            }
            Self::Difference { .. } | Self::Fix { .. } => {
                Likelihood::of(residual_m, variance_m2, 0.5)
            }
        }
    }

    /// Shows a reading to the channels of its origins. Returns the probability that it was right, before it was seen.
    pub(crate) fn observe(
        self,
        channels: &mut BTreeMap<Origin, Channel>,
        time_s: f64,
        (residual_m, variance_m2): (f64, f64),
    ) -> f64 {
        if let Self::Difference { nodes, .. } = self {
            // Each node's channel allows for the other's being the one that is wrong.
            let residuals_m = [-residual_m, residual_m];
            let likelihoods =
                residuals_m.map(|it| Likelihood::of(it, variance_m2, LONG_RANGE_SHARE));
            let rights =
                nodes.map(|it| channels.entry(Origin::Link(it)).or_default().right_share());
            let observe = |own: usize| {
                let likelihood = likelihoods[own].beside(&likelihoods[1 - own], rights[1 - own]);
                channels.entry(Origin::Link(nodes[own])).or_default().observe(
                    time_s,
                    residuals_m[own],
                    &likelihood,
                )
            };
            return (0..2).map(observe).product();
        }
        self.origins().next().map_or(USUAL_RIGHT, |origin| {
            let likelihood = self.likelihood(residual_m, variance_m2);
            channels.entry(origin).or_default().observe(time_s, residual_m, &likelihood)
        })
    }

    /// None, unless it is of the vehicle.
    pub(crate) fn origins(self) -> impl Iterator<Item = Origin> {
        let own = match self {
            Self::Altitude => Some(Origin::Altimeter),
            Self::Fix { axis, .. } => Some(Origin::Receiver(axis)),
            _ => None,
        };
        own.into_iter().chain(self.heard().map(Origin::Link))
    }

    /// The nodes that it involves. One that counts positively, or that a range leads to, is the second.
    pub(crate) fn ends(self) -> [Option<usize>; 2] {
        match self {
            Self::Altitude | Self::Fix { .. } => [None; 2],
            Self::Range { node, .. } => [None, Some(node)],
            Self::Difference { nodes, .. } | Self::Baseline { nodes } => nodes.map(Some),
        }
    }

    /// The tag, if it is by a radio on the vehicle.
    pub(crate) fn tag(self) -> Option<usize> {
        match self {
            Self::Range { tag, .. } | Self::Difference { tag, .. } => Some(tag),
            _ => None,
        }
    }

    /// The nodes that the vehicle has heard in it.
    pub(crate) fn heard(self) -> impl Iterator<Item = usize> + Clone {
        self.ends().into_iter().flatten().filter(move |_| self.tag().is_some())
    }

    /// The tag and the node, if it is a whole range from the vehicle.
    pub(crate) fn link(self) -> Option<(usize, usize)> {
        match self {
            Self::Range { tag, node } => Some((tag, node)),
            _ => None,
        }
    }

    pub(crate) fn is_fix(self) -> bool {
        matches!(self, Self::Fix { .. })
    }

    pub(crate) fn is_difference(self) -> bool {
        matches!(self, Self::Difference { .. })
    }

    pub(crate) fn is_between_nodes(self) -> bool {
        matches!(self, Self::Baseline { .. })
    }

    /// Whether enough of its kind tell where the vehicle is.
    pub(crate) fn locates(self) -> bool {
        self.tag().is_some() || self.is_fix()
    }
}

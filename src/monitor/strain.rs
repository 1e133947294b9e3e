//! Whether an estimate has lately missed by more than chance and one blocked link explain.

use std::collections::BTreeMap;

use crate::math::loss::DECISIVE_COST;

/// A reading that misses by less than this many sigmas, squared, relieves its sum.
pub(super) const TOLERATED_SIGMAS2: f64 = 4.0;
/// One outlier adds this much, and is no strain.
const LONE_OUTLIER: f64 = DECISIVE_COST - TOLERATED_SIGMAS2;
const FULL: f64 = 60.0;
const FORGOTTEN_S: f64 = 10.0;

/// What a running sum listens to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Channel {
    /// The ranges to a node, against the map and against the odometry's reach.
    Link(usize),
    Reach(usize),
    Altimeter,
    /// The estimate has got round a sensor, by not following it or by finding it absurdly noisy.
    Evasion,
}

/// Page's cumulative sum.
#[derive(Clone, Copy, Debug)]
struct Sum {
    excess: f64,
    since_s: f64,
    last_s: f64,
    /// A blocked link or a moved beacon would do the same.
    is_excusable: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Strain {
    /// Only those above zero.
    sums: BTreeMap<Channel, Sum>,
}

impl Strain {
    pub(super) fn add(&mut self, channel: Channel, time_s: f64, excess: f64, is_excusable: bool) {
        if excess > 0.0 {
            let fresh = Sum { excess: 0.0, since_s: time_s, last_s: time_s, is_excusable };
            let sum = self.sums.entry(channel).or_insert(fresh);
            *sum = Sum { excess: (sum.excess + excess).min(FULL), since_s: sum.since_s, ..fresh };
        } else if let Some(sum) = self.sums.get_mut(&channel) {
            (sum.excess, sum.last_s) = (sum.excess + excess, time_s);
        }
        self.sums.retain(|_, sum| sum.excess > 0.0 && time_s - sum.last_s < FORGOTTEN_S);
    }

    /// Without the worst link that has an excuse.
    fn telling(&self) -> impl Iterator<Item = (&Channel, &Sum)> {
        let excusable = self.sums.iter().filter(|it| it.1.is_excusable);
        let excused =
            excusable.max_by(|a, b| a.1.excess.total_cmp(&b.1.excess)).and_then(|it| it.0.node());
        let is_excused = move |channel: &Channel| excused.is_some() && channel.node() == excused;
        self.sums
            .iter()
            .filter(move |(channel, sum)| sum.excess > LONE_OUTLIER && !is_excused(channel))
    }

    pub(super) fn level(&self) -> f64 {
        self.telling().map(|(_, sum)| sum.excess - LONE_OUTLIER).sum()
    }

    /// The part of `level` that says that the pose is off.
    pub(super) fn of_links(&self) -> f64 {
        let links = self.telling().filter(|it| matches!(it.0, Channel::Link(_)));
        links.map(|(_, sum)| sum.excess - LONE_OUTLIER).sum()
    }

    pub(super) fn of(&self, channel: Channel) -> f64 {
        self.sums.get(&channel).map_or(0.0, |sum| sum.excess)
    }

    /// An evasion shows late, and may have begun at any time.
    pub(super) fn since_s(&self) -> f64 {
        let since_s = |(channel, sum): (&Channel, &Sum)| {
            if *channel == Channel::Evasion { f64::MIN } else { sum.since_s }
        };
        self.telling().map(since_s).fold(f64::MAX, f64::min)
    }
}

impl Channel {
    pub(super) fn node(self) -> Option<usize> {
        match self {
            Self::Link(node) | Self::Reach(node) => Some(node),
            _ => None,
        }
    }
}

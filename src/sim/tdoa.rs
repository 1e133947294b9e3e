//! Time differences of arrival: whose signal comes next, and which earlier one it is paired with.

use super::sensor_settings::MAX_RATE_HZ;
use super::settings::{Fields, positive_up_to};
use crate::types::config::Field;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pairing {
    /// With the node that was heard before it, as in Bitcraze's TDoA2.
    Ring,
    /// With the first node of its round.
    Reference,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TdoaModel {
    pub enabled: bool,
    /// Arrivals, at all tags together.
    pub rate_hz: f64,
    pub pairing: Pairing,
}

impl Default for TdoaModel {
    fn default() -> Self {
        Self { enabled: false, rate_hz: 200.0, pairing: Pairing::Ring }
    }
}

impl TdoaModel {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        const PAIRINGS: &[(&str, Pairing)] =
            &[("ring", Pairing::Ring), ("reference", Pairing::Reference)];
        vec![
            ("tdoa.enabled", Field::flag(&mut self.enabled)),
            ("tdoa.rate", positive_up_to(&mut self.rate_hz, MAX_RATE_HZ)),
            ("tdoa.pairing", Field::choice(&mut self.pairing, PAIRINGS)),
        ]
    }
}

/// One node's signal at a tag.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    /// No two arrivals of a flight have the same.
    pub number: usize,
    pub node: usize,
    /// All that it adds to the scaled distance.
    pub error_m: f64,
    pub is_faulty: bool,
}

/// What one tag remembers between arrivals.
#[derive(Clone, Copy, Default)]
pub(super) struct Listener {
    last_node: Option<usize>,
    held: Option<Arrival>,
}

impl Listener {
    /// Every node, in the order of their next turns.
    pub(super) fn turns(&self, nodes: usize) -> impl Iterator<Item = usize> + use<> {
        let first = self.last_node.map_or(0, |node| node + 1);
        (first..nodes).chain(0..first)
    }

    /// Takes a node's turn, in which its signal may have been lost. Gives `a` and `b`.
    pub(super) fn pair(
        &mut self,
        pairing: Pairing,
        node: usize,
        arrival: Option<Arrival>,
    ) -> Option<[Arrival; 2]> {
        let begins_round = self.last_node.replace(node).is_none_or(|last| node <= last);
        let earlier = match pairing {
            Pairing::Ring => self.held.replace(arrival?),
            Pairing::Reference if begins_round => {
                self.held = arrival;
                None
            }
            Pairing::Reference => self.held,
        };
        Some([earlier.filter(|it| it.node != node)?, arrival?])
    }
}

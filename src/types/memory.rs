//! What one flight leaves for the next.

use std::collections::{BTreeMap, BTreeSet};

use nalgebra::{DMatrix, Matrix3, Vector3};

use crate::types::earth::Georeference;
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::measurement::NodeId;

/// A merged map may hold more than one estimator can load.
pub(crate) const MAX_MAP_BEACONS: usize = 10_000;
/// That of a map which does not say where it came from. It may hold any flight.
pub(crate) const UNKNOWN_REVISION: u64 = 0;

pub(crate) type FlightId = u64;

/// The content of a map file.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SavedMap {
    pub beacons: Vec<Beacon>,
    pub memory: Memory,
    pub origin: Origin,
    pub georeference: Option<Georeference>,
    /// The maps that it was fused from, each in its own frame. The first one's frame is the map's.
    /// Empty where one estimator made it.
    pub pieces: Vec<SavedMap>,
}

impl From<&[Beacon]> for SavedMap {
    fn from(beacons: &[Beacon]) -> Self {
        Self { beacons: beacons.to_vec(), ..Self::default() }
    }
}

impl SavedMap {
    /// A map that names no flight is named after its beacons.
    pub(crate) fn named_origin(&self) -> Origin {
        let mut origin = self.origin.clone();
        if origin.flights.is_empty() && !self.beacons.is_empty() {
            let mut name = Digest::default();
            let numbers = self.beacons.iter().flat_map(|beacon| &beacon.position_m);
            numbers.for_each(|number| name.add(&number.to_le_bytes()));
            origin.flights.insert(name.0, UNKNOWN_REVISION);
        }
        origin
    }

    /// `None` of a map that has only anchors.
    pub(crate) fn is_planar(&self) -> Option<bool> {
        let mut found = self.beacons.iter().filter(|it| it.state != BeaconState::Anchor).peekable();
        found.peek()?;
        Some(found.all(|it| it.position_m.z == 0.0 && it.covariance_m2.m33 == 0.0))
    }

    pub(crate) fn into_pieces(self) -> Vec<Self> {
        if self.pieces.is_empty() {
            vec![Self { origin: self.named_origin(), ..self }]
        } else {
            self.pieces
        }
    }

    /// Without the beacons that have turned out to be vehicles' tags.
    pub(crate) fn without(&self, tags: &BTreeSet<NodeId>) -> Self {
        let mut map = self.clone();
        map.beacons.retain(|it| it.state == BeaconState::Anchor || !tags.contains(&it.id));
        map.memory.shared_m.retain(|id, _| !tags.contains(id));
        map
    }
}

/// What a map was made from.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Origin {
    /// Each with its revision, which grows as the flight goes on.
    pub flights: BTreeMap<FlightId, u64>,
    /// The map is known not to be a mirror image.
    pub is_handed: bool,
}

impl Origin {
    pub(crate) fn absorb(&mut self, other: &Self) {
        for (flight, revision) in &other.flights {
            let known = self.flights.entry(*flight).or_default();
            *known = (*known).max(*revision);
        }
        self.is_handed |= other.is_handed;
    }
}

/// FNV-1a. Maps keep names that were made with it, so it must never change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Digest(pub u64);

impl Default for Digest {
    fn default() -> Self {
        Self(0xcbf2_9ce4_8422_2325)
    }
}

impl Digest {
    pub(crate) fn add(&mut self, bytes: &[u8]) {
        for byte in bytes {
            self.0 = (self.0 ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3);
        }
    }
}

/// What is left of a covariance without the causes that it shares, which have three rows.
pub(crate) fn own_covariance(covariance: &Matrix3<f64>, shared: &DMatrix<f64>) -> Matrix3<f64> {
    let left = covariance - (shared * shared.transpose()).fixed_view::<3, 3>(0, 0);
    let mut eigen = left.symmetric_part().symmetric_eigen();
    eigen.eigenvalues.apply(|variance| *variance = variance.max(0.0));
    eigen.recompose().symmetric_part()
}

/// Errors are described by a few independent causes that the quantities share, and by what is left of
/// each quantity's own covariance. That keeps a map's size in proportion to its beacons.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Memory {
    /// As `Calibration::noise`.
    pub noise: BTreeMap<String, f64>,
    pub calibration: Vec<Remembered>,
    /// By verified beacon: how far it moves along each axis for one sigma of each cause.
    pub shared_m: BTreeMap<NodeId, DMatrix<f64>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Quantity {
    RangeScale,
    RangeOffset,
    RangeLatency,
    OdometryScale,
    /// A tag's place, less the stated one.
    TagShift(NodeId),
    NodeOffset(NodeId),
}

/// A single number is in the first entry.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Remembered {
    pub quantity: Quantity,
    pub value: Vector3<f64>,
    pub covariance: Matrix3<f64>,
    /// A row for each of its numbers, and a column for each cause.
    pub shared: DMatrix<f64>,
}

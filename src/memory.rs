//! What one flight leaves for the next.

use std::collections::BTreeMap;

use nalgebra::{DMatrix, Matrix3, Vector3};

use crate::estimate::Beacon;
use crate::measurement::NodeId;

/// The content of a map file.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SavedMap {
    pub beacons: Vec<Beacon>,
    pub memory: Memory,
}

impl From<&[Beacon]> for SavedMap {
    fn from(beacons: &[Beacon]) -> Self {
        Self { beacons: beacons.to_vec(), memory: Memory::default() }
    }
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

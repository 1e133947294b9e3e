//! Where things really were. For scoring only: it never reaches an estimator.

use std::collections::BTreeMap;

use nalgebra::{UnitQuaternion, Vector3};

use crate::measurement::NodeId;

/// Either part may be empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Truth {
    /// In time order.
    pub path: Vec<TruePose>,
    /// Positions in metres, of anchors too.
    pub beacons: BTreeMap<NodeId, Vector3<f64>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TruePose {
    pub time_s: f64,
    pub position_m: Vector3<f64>,
    pub orientation: Option<UnitQuaternion<f64>>,
}

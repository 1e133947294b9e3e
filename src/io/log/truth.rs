//! Where things really were. For scoring only: it never reaches an estimator.

use std::collections::BTreeMap;

use nalgebra::{Quaternion, UnitQuaternion, Vector3};

use crate::types::measurement::NodeId;

/// A longer true path is thinned evenly. Eight hours keep more than four poses a second.
pub(super) const MAX_TRUE_POSES: usize = 1 << 18;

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

impl TruePose {
    /// Drops an orientation that is no rotation.
    pub(super) fn new(
        time_s: f64,
        position_m: Vector3<f64>,
        turn: Option<Quaternion<f64>>,
    ) -> Self {
        let turn = turn.filter(|turn| turn.norm().is_normal());
        Self { time_s, position_m, orientation: turn.map(UnitQuaternion::from_quaternion) }
    }

    /// Motion capture writes NaN while it has lost sight of the vehicle.
    pub(super) fn is_finite(&self) -> bool {
        self.time_s.is_finite() && self.position_m.norm_squared().is_finite()
    }
}

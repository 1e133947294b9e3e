//! What the method keeps for one fixed node.

use super::health::Health;
use super::noise::{Baselines, Persistence};
use crate::beacon::search::Search;
use crate::filter::loss::Multipath;
use crate::measurement::NodeId;
use crate::smoother::Landmark;

/// | `landmark` | `search` | The node is |
/// |---|---|---|
/// | none | some | quarantined: its ranges touch nothing else |
/// | unverified | some | in the filter, on one side of the flight's plane |
/// | verified | any | an anchor, or a verified beacon, whose search goes on as an audit |
/// | doubted | some, for a beacon | blocked or moved |
pub(super) struct Track {
    pub id: NodeId,
    pub landmark: Option<Landmark>,
    pub search: Option<Search>,
    pub health: Health,
    pub promoted_s: f64,
    /// The last time that a doubted node disagreed with its place.
    pub disagreed_s: f64,
    pub persistence: Persistence,
    pub baselines: Baselines,
}

impl Track {
    pub(super) fn new(id: NodeId, landmark: Option<Landmark>) -> Self {
        Self {
            id,
            landmark,
            search: None,
            health: Health::default(),
            promoted_s: 0.0,
            disagreed_s: 0.0,
            persistence: Persistence::default(),
            baselines: Baselines::default(),
        }
    }

    pub(super) fn is_anchor(&self) -> bool {
        self.landmark.is_some_and(|landmark| landmark.end.first_state.is_none())
    }

    pub(super) fn is_doubted(&self) -> bool {
        self.landmark.is_some_and(|landmark| landmark.doubted_from_s.is_finite())
    }

    /// Its place may be wrong, so it cannot speak against the vehicle.
    pub(super) fn is_doubted_beacon(&self) -> bool {
        self.is_doubted() && !self.is_anchor()
    }

    /// The landmark, if other nodes may lean on it.
    pub(super) fn trusted(&self) -> Option<Landmark> {
        self.landmark.filter(|landmark| landmark.is_verified && !self.is_doubted())
    }

    pub(super) fn multipath(&self) -> Multipath {
        self.persistence.multipath()
    }
}

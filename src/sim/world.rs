//! The places that follow from a scenario: nodes, tags, the start and the volume to fly in.

use nalgebra::Vector3;

use super::Scenario;
use super::random::{Random, Stream};
use super::settings::Pattern;
use crate::types::config::DEFAULT_TAG;
use crate::types::measurement::NodeId;

/// An anchor or a beacon, where it truly is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TrueNode {
    pub id: NodeId,
    pub position_m: Vector3<f64>,
    pub is_anchor: bool,
}

impl Scenario {
    /// Anchors first. A seed's first beacons stay where they are when `beacons.count` grows.
    pub(super) fn nodes(&self, seed: u64) -> Vec<TrueNode> {
        let mut random = Random::new(seed, Stream::Beacons);
        let beacon_box_m = self.beacon_box_m();
        let anchors = self.anchors_m().into_iter();
        let anchors = anchors.map(|(id, position_m)| TrueNode { id, position_m, is_anchor: true });
        let beacons = self.beacon_ids().into_iter().enumerate().map(|(index, id)| {
            let listed_m = self.layout.listed_beacons_m.get(&id).copied();
            let position_m = self.flatten(
                listed_m.unwrap_or_else(|| self.in_grid_m(index, random.within(&beacon_box_m))),
            );
            TrueNode { id, position_m, is_anchor: false }
        });
        anchors.chain(beacons).collect()
    }

    /// Each in the middle of a cell, row after row. The cells are as square as the area allows.
    fn in_grid_m(&self, index: usize, drawn_m: Vector3<f64>) -> Vector3<f64> {
        let (count, area_m) = (self.layout.beacon_count, self.layout.area_m);
        let columns =
            ((count as f64 * area_m.x / area_m.y).sqrt().round() as usize).clamp(1, count);
        let along = |index: usize, of: usize| (index as f64 + 0.5) / of as f64 - 0.5;
        let (x, y) =
            (along(index % columns, columns), along(index / columns, count.div_ceil(columns)));
        if self.layout.has_beacon_grid {
            Vector3::new(x * area_m.x, y * area_m.y, drawn_m.z)
        } else {
            drawn_m
        }
    }

    /// The counted anchors stand evenly round the area's edge from a corner, low and high in turn.
    pub(crate) fn anchors_m(&self) -> Vec<(NodeId, Vector3<f64>)> {
        const CORNERS: [[f64; 2]; 4] = [[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]];
        let layout = &self.layout;
        let counted = (0..layout.anchor_count).map(|index| {
            let sides = 4.0 * index as f64 / layout.anchor_count as f64;
            let corner = |side: usize| nalgebra::Vector2::from(CORNERS[side % 4]);
            let on_edge = corner(sides as usize).lerp(&corner(sides as usize + 1), sides.fract());
            let height = if layout.coplanar_anchors { 0.0 } else { (index % 2) as f64 };
            (format!("A{}", index + 1).into(), on_edge.push(height).component_mul(&layout.area_m))
        });
        let all = counted.chain(layout.listed_anchors_m.clone());
        all.map(|(id, position_m)| (id, self.flatten(position_m))).collect()
    }

    pub(super) fn beacon_ids(&self) -> Vec<NodeId> {
        let counted = (1..=self.layout.beacon_count).map(|number| format!("B{number}").into());
        counted.chain(self.layout.listed_beacons_m.keys().cloned()).collect()
    }

    /// Each radio on the vehicle, with its stated lever arm.
    pub(super) fn tags_m(&self) -> Vec<(NodeId, Vector3<f64>)> {
        if self.layout.tags_m.is_empty() {
            return vec![(DEFAULT_TAG.into(), Vector3::zeros())];
        }
        self.layout.tags_m.iter().map(|(id, arm_m)| (id.clone(), self.flatten(*arm_m))).collect()
    }

    /// As `tags_m`, with the lever arms as they truly are.
    pub(crate) fn true_tags_m(&self, seed: u64) -> Vec<(NodeId, Vector3<f64>)> {
        let mut random = Random::new(seed, Stream::TagErrors);
        let mut error_m = || self.flatten(random.normal_vector(self.layout.tag_error_sigma_m));
        self.tags_m().into_iter().map(|(id, arm_m)| (id, arm_m + error_m())).collect()
    }

    /// Unless given: above the origin, at the lowest height, or half way up for a level flight.
    pub(crate) fn start_m(&self) -> Vector3<f64> {
        let [low, high] = self.flight_box_m();
        let climbs = self.flight.pattern == Pattern::Free;
        let height_m = if climbs { low.z } else { low.z.midpoint(high.z) };
        self.flatten(self.flight.start_m.unwrap_or(Vector3::z() * height_m))
    }

    pub(super) fn flight_box_m(&self) -> [Vector3<f64>; 2] {
        self.box_m(self.flight.min_height_m, self.flight.max_height_m)
    }

    pub(super) fn beacon_box_m(&self) -> [Vector3<f64>; 2] {
        self.box_m(self.layout.beacon_min_height_m, self.layout.beacon_max_height_m)
    }

    /// The lowest and the highest corner of the area between two heights.
    fn box_m(&self, min_height_m: f64, max_height_m: Option<f64>) -> [Vector3<f64>; 2] {
        let half_m = self.layout.area_m.xy() / 2.0;
        let top_m = max_height_m.unwrap_or(self.layout.area_m.z);
        [(-half_m).push(min_height_m), half_m.push(top_m)].map(|corner| self.flatten(corner))
    }
}

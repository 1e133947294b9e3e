//! Whether the size of the anchors' survey can be right, by the triangle inequality.

use std::collections::BTreeMap;

use nalgebra::Vector3;

use crate::math::median;
use crate::types::estimator::Node;
use crate::types::notice::Notice;

/// Largest first, each in metres.
const UNITS: [(&str, f64); 4] =
    [("feet", 0.3048), ("inches", 0.0254), ("centimetres", 0.01), ("millimetres", 0.001)];
/// Two ranges may fall short of the distance between their anchors by this factor, through their errors.
const SLACK: f64 = 1.2;
/// A site spans less than this many degrees, and no anchors stand this close in metres.
const WIDEST_DEGREES: f64 = 0.02;
const MAX_ANCHORS: usize = 16;
/// Ranges further apart than this were taken at different places.
const LONGEST_GAP_S: f64 = 2.0;

#[derive(Clone, Copy)]
struct Heard {
    place_m: Vector3<f64>,
    time_s: f64,
    /// The latest two. The longer counts, so that one short outlier proves nothing.
    ranges_m: [f64; 2],
}

#[derive(Default)]
pub(super) struct SurveySize {
    /// By node.
    heard: BTreeMap<usize, Heard>,
}

impl SurveySize {
    /// Takes a range from the vehicle.
    pub(super) fn hear(&mut self, node: &Node, time_s: f64, range_m: f64) {
        let before = self.heard.get(&node.index).map(|it| it.ranges_m[0]);
        if let Some(place_m) =
            node.anchor_m.filter(|_| before.is_some() || self.heard.len() < MAX_ANCHORS)
        {
            let ranges_m = [range_m, before.unwrap_or(f64::MAX)];
            self.heard.insert(node.index, Heard { place_m, time_s, ranges_m });
        }
    }

    pub(super) fn notice(&self) -> Option<Notice> {
        let all: Vec<&Heard> = self.heard.values().collect();
        let pairs = || {
            all.iter().enumerate().flat_map(|(count, a)| all[..count].iter().map(move |b| (*a, *b)))
        };
        let is_geodetic = |it: &&Heard| (1.0..=180.0).contains(&it.place_m.xy().amax());
        if all.len() > 2
            && all.iter().all(is_geodetic)
            && pairs().all(|(a, b)| (a.place_m - b.place_m).xy().norm() < WIDEST_DEGREES)
        {
            return Some(Notice::SurveyInDegrees);
        }
        let longer_m = |it: &Heard| it.ranges_m[0].max(it.ranges_m[1]);
        let ratios: Vec<f64> = pairs()
            .filter(|(a, b)| (a.time_s - b.time_s).abs() < LONGEST_GAP_S)
            .map(|(a, b)| (a.place_m - b.place_m).norm() / (longer_m(a) + longer_m(b)))
            .collect();
        // Anchors that are swapped or misplaced spoil only some of the pairs.
        let largest = ratios
            .iter()
            .copied()
            .reduce(f64::max)
            .filter(|_| ratios.len() > 2 && median(ratios.clone()) > SLACK)?;
        let unit = UNITS.into_iter().find(|it| largest * it.1 < SLACK);
        Some(Notice::SurveyTooLarge(largest, unit.map(|it| it.0)))
    }
}

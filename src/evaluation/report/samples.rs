//! An even sample of a flight's differences and GNSS fixes, in bounded memory.

use std::collections::BTreeMap;

use crate::io::log::Thinned;
use crate::types::config::is_valid_id;
use crate::types::measurement::{Fix, NodeId, RangeDifference};

const MAX_NODES: usize = 512;
/// Of one node.
const MAX_DIFFERENCES: usize = 600;
const MAX_FIXES: usize = 2000;

pub(super) struct Samples {
    /// By each of their two nodes.
    pub differences: BTreeMap<NodeId, Thinned<RangeDifference>>,
    pub fixes: Thinned<Fix>,
}

impl Default for Samples {
    fn default() -> Self {
        Self { differences: BTreeMap::new(), fixes: Thinned::new(MAX_FIXES) }
    }
}

impl Samples {
    pub(super) fn add_difference(&mut self, difference: &RangeDifference) {
        for id in [&difference.a, &difference.b].into_iter().filter(|id| is_valid_id(id)) {
            if self.differences.len() < MAX_NODES || self.differences.contains_key(id) {
                let sample = self.differences.entry(id.clone());
                sample.or_insert_with(|| Thinned::new(MAX_DIFFERENCES)).offer(difference.clone());
            }
        }
    }
}

//! Which radio an id names. A new id must recur before it becomes a beacon.

use foldhash::HashMap;
use nalgebra::Vector3;

use super::status::{Cause, rejection};
use crate::types::config::{Config, DEFAULT_TAG, MAX_NODES};
use crate::types::estimator::{Node, Radio, Source};
use crate::types::measurement::NodeId;

const MAX_CANDIDATES: usize = 4 * MAX_NODES;
/// A candidate that is not heard for this long starts its count again.
const CANDIDATE_MEMORY_S: f64 = 30.0;

#[derive(Clone, Debug)]
pub(super) struct Nodes {
    radios: HashMap<NodeId, Radio>,
    lever_arms_m: Vec<Vector3<f64>>,
    nodes: Vec<Node>,
    confirmations: usize,
    /// How often each unconfirmed id was heard, and when last.
    candidates: HashMap<NodeId, (usize, f64)>,
}

impl Nodes {
    pub(super) fn new(config: &Config) -> Self {
        let site = &config.site;
        let mut nodes = Self {
            radios: HashMap::default(),
            lever_arms_m: Vec::new(),
            nodes: Vec::new(),
            confirmations: config.range.confirmations,
            candidates: HashMap::default(),
        };
        let default_tag = site.tags_m.is_empty().then(|| (DEFAULT_TAG.into(), Vector3::zeros()));
        for (id, lever_arm_m) in site.tags_m.clone().into_iter().chain(default_tag) {
            nodes.radios.insert(id, Radio::Tag(nodes.lever_arms_m.len()));
            nodes.lever_arms_m.push(site.flatten(lever_arm_m));
        }
        for (id, position_m) in &site.anchors_m {
            nodes.add(id, Some(site.flatten(*position_m)));
        }
        nodes
    }

    /// Registers a fixed node that the configuration or a map names. An id already in use keeps its meaning.
    pub(super) fn add(&mut self, id: &NodeId, anchor_m: Option<Vector3<f64>>) -> Radio {
        *self.radios.entry(id.clone()).or_insert_with(|| {
            self.nodes.push(Node { index: self.nodes.len(), id: id.clone(), anchor_m });
            Radio::Node(self.nodes.len() - 1)
        })
    }

    pub(super) fn known(&self, id: &NodeId) -> Option<Radio> {
        self.radios.get(id).copied()
    }

    pub(super) fn resolve(&mut self, id: &NodeId, time_s: f64) -> Result<Radio, Cause> {
        if let Some(radio) = self.known(id) {
            return Ok(radio);
        }
        if self.nodes.len() >= MAX_NODES {
            return Err(rejection::TOO_MANY_NODES);
        }
        if self.candidates.len() >= MAX_CANDIDATES {
            self.candidates.clear();
        }
        let (count, last_s) = self.candidates.entry(id.clone()).or_insert((0, time_s));
        *count = if time_s - *last_s > CANDIDATE_MEMORY_S { 1 } else { *count + 1 };
        *last_s = time_s;
        if *count < self.confirmations {
            return Err(rejection::UNCONFIRMED_ID);
        }
        self.candidates.remove(id);
        Ok(self.add(id, None))
    }

    pub(super) fn source(&self, radio: Radio) -> Source<'_> {
        match radio {
            Radio::Tag(index) => Source::Tag { index, lever_arm_m: self.lever_arms_m[index] },
            Radio::Node(index) => Source::Node(&self.nodes[index]),
        }
    }

    pub(super) fn lever_arms_m(&self) -> &[Vector3<f64>] {
        &self.lever_arms_m
    }

    pub(super) fn all(&self) -> &[Node] {
        &self.nodes
    }
}

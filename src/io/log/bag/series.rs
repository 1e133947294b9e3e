//! A topic of plain numbers for each node, since a plotter cannot sort one topic's messages by id.

use std::collections::BTreeMap;

use anyhow::Result;

use super::writer::Writer;
use crate::io::topics::{Message, topic};
use crate::types::config::{Site, is_valid_id};
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::measurement::{NodeId, Range};

const MAX_NODES: usize = 64;

pub(super) struct Series<'a> {
    site: &'a Site,
    /// Each node's part of its topics' names.
    names: BTreeMap<NodeId, String>,
}

impl<'a> Series<'a> {
    pub(super) fn new(site: &'a Site) -> Self {
        Self { site, names: BTreeMap::new() }
    }

    /// Leaves out a range that does not join the vehicle to a node.
    pub(super) fn add_range(&mut self, bag: &mut Writer, range: &Range, now_ns: i64) -> Result<()> {
        let is_tag = |id: &NodeId| self.site.tag_ids().any(|tag| tag == *id);
        let node = match (is_tag(&range.from), is_tag(&range.to)) {
            (true, false) => &range.to,
            (false, true) => &range.from,
            _ => return Ok(()),
        };
        self.send(bag, node, "range", range.range_m, now_ns)
    }

    pub(super) fn add_map(&mut self, bag: &mut Writer, map: &[Beacon], now_ns: i64) -> Result<()> {
        for it in map.iter().filter(|it| it.state != BeaconState::Anchor) {
            self.send(bag, &it.id, "hypotheses", it.hypotheses.len() as f64, now_ns)?;
            self.send(bag, &it.id, "sigma", it.covariance_m2.trace().sqrt(), now_ns)?;
        }
        Ok(())
    }

    fn send(
        &mut self,
        bag: &mut Writer,
        id: &NodeId,
        quantity: &str,
        value: f64,
        now_ns: i64,
    ) -> Result<()> {
        if self.names.len() < MAX_NODES && !self.names.contains_key(id) && is_valid_id(id) {
            // ROS allows only these in a name, and no digit at its start.
            let mut name =
                format!("id_{}", id.replace(|it: char| !it.is_ascii_alphanumeric(), "x"));
            if self.names.values().any(|taken| *taken == name) {
                name += &format!("_{}", self.names.len());
            }
            self.names.insert(id.clone(), name);
        }
        let Some(name) = self.names.get(id) else { return Ok(()) };
        let name = format!("view/{name}/{quantity}");
        bag.send(topic(&name, "std_msgs/msg/Float64"), now_ns, &Message::new().floats(&[value]))
    }
}

//! Says why a log gave no estimate.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};

use super::summary::Summary;
use crate::config::{Config, DEFAULT_TAG};
use crate::estimate::Beacon;
use crate::measurement::{NodeId, Range};

const MAX_LISTED: usize = 12;

/// Compares the ids in a log with those in the settings, which often differ in spelling.
pub(super) struct Radios {
    tags: Vec<NodeId>,
    heard_a_tag: bool,
    unheard_anchors: BTreeSet<NodeId>,
    /// The first few ids in the log.
    sample: Vec<NodeId>,
    /// The ids at one end or the other of every range so far.
    in_every_range: Option<Vec<NodeId>>,
}

impl Radios {
    pub(super) fn new(config: &Config) -> Self {
        let mut tags: Vec<NodeId> = config.site.tags_m.keys().cloned().collect();
        if tags.is_empty() {
            tags.push(DEFAULT_TAG.into());
        }
        let unheard_anchors = config.site.anchors_m.keys().cloned().collect();
        Self { tags, heard_a_tag: false, unheard_anchors, sample: Vec::new(), in_every_range: None }
    }

    pub(super) fn hear(&mut self, range: &Range) {
        if self.heard_a_tag && self.unheard_anchors.is_empty() {
            return;
        }
        let ends = [&range.from, &range.to];
        let common = self.in_every_range.get_or_insert_with(|| ends.map(NodeId::clone).into());
        common.retain(|id| ends.contains(&id));
        for id in ends {
            self.heard_a_tag |= self.tags.contains(id);
            self.unheard_anchors.remove(id);
            if self.sample.len() < MAX_LISTED && !self.sample.contains(id) {
                self.sample.push(id.clone());
            }
        }
    }

    pub(super) fn warnings(&self, map: &[Beacon]) -> Vec<String> {
        let mut warnings = Vec::new();
        if !self.unheard_anchors.is_empty() && !self.sample.is_empty() {
            let (unheard, heard) = (list(&self.unheard_anchors), list(&self.sample));
            warnings.push(format!(
                "no range names the anchors {unheard}; the log has ids such as {heard}"
            ));
        }
        let mut spellings = BTreeMap::new();
        for id in self.tags.iter().chain(map.iter().map(|beacon| &beacon.id)) {
            if let Some(twin) =
                spellings.insert(id.strip_suffix(".0").unwrap_or(id).to_lowercase(), id)
            {
                warnings.push(format!(
                    "{twin:?} and {id:?} differ only in letter case or a final .0, and were taken as two radios"
                ));
            }
        }
        warnings
    }
}

fn list<'a>(ids: impl IntoIterator<Item = &'a NodeId>) -> String {
    let shown: Vec<String> = ids.into_iter().take(MAX_LISTED).map(|id| format!("{id:?}")).collect();
    shown.join(", ")
}

pub(super) fn check_usable(summary: &Summary, radios: &Radios) -> Result<()> {
    let status = &summary.status;
    if !radios.heard_a_tag && !radios.sample.is_empty() {
        let likely = match radios.in_every_range.as_deref() {
            Some([only]) => format!("; {only:?} is in every range"),
            _ => String::new(),
        };
        bail!(
            "no range has the vehicle's radio, {}, at either end; the log has ids such as {}{likely}. \
             Name the vehicle's with --set 'tags.<id>=[0, 0, 0]'",
            list(&radios.tags),
            list(&radios.sample)
        );
    }
    let problem =
        match (["ranges", "tdoa"].iter().filter_map(|it| status.used.get(it)).sum(), summary.poses)
        {
            (0u64, _) => "no range could be used",
            (_, 0) => "no pose could be found",
            _ => return Ok(()),
        };
    let rejected = status.rejected.iter().chain(&summary.input.skipped);
    let mut causes: Vec<String> =
        rejected.map(|(reason, count)| format!("{count} {reason}")).collect();
    if !causes.is_empty() {
        causes = vec![format!("rejected: {}", causes.join(", "))];
    }
    causes.extend(status.warnings.iter().chain(&status.advice).cloned());
    if status.rejected.contains_key("before_start") {
        causes.push("the anchors never fixed the start; give `start.position`".to_owned());
    }
    bail!("{problem} ({})", causes.join("; "))
}

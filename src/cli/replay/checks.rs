//! Says why a log gave no estimate.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};

use super::summary::Summary;
use crate::io::log::Signs;
use crate::types::config::Config;
use crate::types::estimate::Beacon;
use crate::types::measurement::{Measurement, NodeId};

const MAX_LISTED: usize = 12;

/// Compares the ids in a log with those in the settings, which often differ in spelling.
#[derive(Default)]
pub(super) struct Radios {
    tags: Vec<NodeId>,
    heard_a_tag: bool,
    unheard_anchors: BTreeSet<NodeId>,
    /// The first few ids in the log.
    sample: Vec<NodeId>,
    /// The ids that could be the vehicle's in every reading so far.
    in_every_reading: Option<Vec<NodeId>>,
    has_ranges: bool,
    has_differences: bool,
    signs: Signs,
}

impl Radios {
    pub(super) fn new(config: &Config) -> Self {
        let unheard_anchors = config.site.anchors_m.keys().cloned().collect();
        Self { tags: config.site.tag_ids().collect(), unheard_anchors, ..Self::default() }
    }

    pub(super) fn hear(&mut self, measurement: &Measurement) {
        match measurement {
            Measurement::Range(range) => {
                self.has_ranges = true;
                self.signs.add(range.range_m);
                self.note(&[&range.from, &range.to], &[]);
            }
            Measurement::Difference(it) => {
                self.has_differences = true;
                self.note(&[&it.from], &[&it.a, &it.b]);
            }
            _ => {}
        }
    }

    /// What the log's readings are called.
    fn reading(&self) -> &'static str {
        match (self.has_ranges, self.has_differences) {
            (_, false) => "range",
            (false, true) => "difference",
            (true, true) => "range or difference",
        }
    }

    /// One of `ends` may be the vehicle's radio, and none of `nodes`.
    fn note(&mut self, ends: &[&NodeId], nodes: &[&NodeId]) {
        if self.heard_a_tag && self.unheard_anchors.is_empty() {
            return;
        }
        let common =
            self.in_every_reading.get_or_insert_with(|| ends.iter().copied().cloned().collect());
        common.retain(|id| ends.contains(&id));
        self.heard_a_tag |= ends.iter().any(|id| self.tags.contains(id));
        for &id in ends.iter().chain(nodes) {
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
                "no {} names the anchors {unheard}; the log has ids such as {heard}",
                self.reading()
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
    let (status, reading) = (&summary.status, radios.reading());
    if let Some(complaint) = radios.signs.complaint() {
        bail!(complaint);
    }
    if !radios.heard_a_tag && !radios.sample.is_empty() {
        let likely = match radios.in_every_reading.as_deref() {
            Some([only]) => format!("; {only:?} is in every {reading}"),
            _ => String::new(),
        };
        let place = if radios.has_ranges { "at either end" } else { "as its `from`" };
        bail!(
            "no {reading} has the vehicle's radio, {}, {place}; the log has ids such as {}{likely}. \
             Name the vehicle's with --set 'tags.<id>=[0, 0, 0]'",
            list(&radios.tags),
            list(&radios.sample)
        );
    }
    let used: u64 = ["ranges", "tdoa"].iter().filter_map(|it| status.used.get(it)).sum();
    let problem = match (used, summary.poses) {
        (0, _) => format!("no {reading} could be used"),
        (_, 0) => "no pose could be found".to_owned(),
        _ => return Ok(()),
    };
    let rejected = status.rejected.iter().chain(&summary.input.skipped);
    let mut causes: Vec<String> =
        rejected.map(|(reason, count)| format!("{count} {reason}")).collect();
    if !causes.is_empty() {
        causes = vec![format!("rejected: {}", causes.join(", "))];
    }
    if radios.has_differences && status.rejected.contains_key("unusable") {
        causes.push("only the default `method` takes differences".to_owned());
    }
    causes.extend(status.warnings.iter().chain(&status.advice).cloned());
    if status.rejected.contains_key("before_start") {
        causes.push("the anchors never fixed the start; give `start.position`".to_owned());
    }
    bail!("{problem} ({})", causes.join("; "))
}

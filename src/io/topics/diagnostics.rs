//! The estimator's state, counters and warnings, as `/diagnostics` has them.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::focus::near_and_far;
use super::{Header, Message};
use crate::pipeline::Status;
use crate::types::earth::Place;
use crate::types::estimate::Estimate;
use crate::types::integrity::{Integrity, IntegrityState};

pub(crate) const RATE_HZ: f64 = 2.0;
/// A count of past faults stops raising the level once it has stood still this long.
const COUNT_LIFE_S: f64 = 30.0;
/// The levels of `diagnostic_msgs/DiagnosticStatus`.
const OK: u8 = 0;
const WARN: u8 = 1;

pub(crate) struct Reporter {
    node_name: String,
    /// By gist: each warning that holds, and when its words last changed.
    warnings: BTreeMap<String, (String, f64)>,
    now_s: f64,
}

impl Reporter {
    pub(crate) fn new(node_name: &str) -> Self {
        Self { node_name: node_name.to_owned(), warnings: BTreeMap::new(), now_s: 0.0 }
    }

    /// Takes all the warnings that hold now, and gives those that are new.
    pub(crate) fn update<'a>(&mut self, warnings: &'a [String], now_s: f64) -> Vec<&'a String> {
        let (mut before, mut news) = (std::mem::take(&mut self.warnings), Vec::new());
        for warning in warnings {
            let earlier = before.remove(&gist(warning));
            news.extend(earlier.is_none().then_some(warning));
            let unchanged = earlier.filter(|(words, _)| words == warning);
            self.warnings.insert(gist(warning), unchanged.unwrap_or((warning.clone(), now_s)));
        }
        self.now_s = now_s;
        news
    }

    fn are_all_past(&self) -> bool {
        self.warnings.values().all(|(words, since_s)| {
            words.starts_with(|first: char| first.is_ascii_digit())
                && self.now_s - since_s > COUNT_LIFE_S
        })
    }

    /// The leaves of `more` follow the estimator's own figures.
    pub(crate) fn message(
        &self,
        stamp_ns: i64,
        status: &Status,
        estimate: &Estimate,
        integrity: &Integrity,
        more: &Value,
    ) -> Message {
        let mut values = figures(status, estimate, integrity);
        flatten("", more, &mut values);
        let state = integrity.state;
        let verdict = match (estimate.pose, status.suspects.as_slice()) {
            (None, _) => "waiting for the first pose".to_owned(),
            (_, []) => state.name().to_owned(),
            (_, suspects) => format!("{}, suspecting {}", state.name(), suspects.join(", ")),
        };
        let notes = [&verdict].into_iter().chain(&status.warnings).chain(&status.advice);
        let is_well =
            state == IntegrityState::Tracking && status.suspects.is_empty() && self.are_all_past();
        Message::stamped(Header { stamp_ns, frame: "" })
            .count(1)
            .byte(if is_well { OK } else { WARN })
            .text(&format!("{}: estimator", self.node_name))
            .text(&notes.cloned().collect::<Vec<_>>().join("; "))
            .text("ro_slam")
            .sequence(values, |message, (key, value)| message.text(&key).text(&value))
    }
}

/// A warning without its running counts.
pub(crate) fn gist(warning: &str) -> String {
    warning.replace(|letter: char| letter.is_ascii_digit(), "")
}

fn figures(status: &Status, estimate: &Estimate, integrity: &Integrity) -> Vec<(String, String)> {
    let mut states = BTreeMap::from([("anchor", 0), ("ambiguous", 0), ("verified", 0)]);
    for beacon in &estimate.beacons {
        *states.entry(beacon.state.name()).or_default() += 1;
    }
    let mut calibration = estimate.calibration.clone();
    for node in near_and_far(estimate).1 {
        calibration.node_offsets_m.remove(&node.id);
        calibration.range_sigmas_m.remove(&node.id);
    }
    let Integrity { state, horizontal_m, vertical_m, .. } = integrity;
    let bounds = json!({"state": state.name(), "horizontal": horizontal_m, "vertical": vertical_m});
    let mut values = Vec::new();
    flatten("integrity", &bounds, &mut values);
    flatten("", &json!(status), &mut values);
    flatten("beacons", &json!(states), &mut values);
    flatten("georeference", &json!(estimate.georeference.as_ref().map(Place::of)), &mut values);
    flatten("calibration", &json!(calibration), &mut values);
    values
}

/// Gives each leaf a dotted key, such as `rejected.late`.
fn flatten(key: &str, tree: &Value, values: &mut Vec<(String, String)>) {
    let child_key =
        |name: &str| if key.is_empty() { name.to_owned() } else { format!("{key}.{name}") };
    match tree {
        Value::Null => {}
        Value::Object(children) => {
            children.iter().for_each(|(name, child)| flatten(&child_key(name), child, values));
        }
        Value::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                flatten(&child_key(&index.to_string()), item, values);
            }
        }
        leaf => {
            let value = leaf.as_str().map_or_else(|| leaf.to_string(), str::to_owned);
            values.push((key.to_owned(), value));
        }
    }
}

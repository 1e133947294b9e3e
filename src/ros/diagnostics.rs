//! `/diagnostics`, and the same warnings on the console.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use r2r::builtin_interfaces::msg::Time;
use r2r::diagnostic_msgs::msg::{DiagnosticArray, DiagnosticStatus, KeyValue};
use serde_json::{Value, json};

use super::convert;
use super::devices::Devices;
use super::fleet::FleetLink;
use super::focus::near_and_far;
use super::pose_output::PoseOutput;
use super::process::Output;
use crate::io::log::Signs;
use crate::io::log::nav_sat::NO_FIX;
use crate::pipeline::{Pipeline, Status};
use crate::types::earth::Place;
use crate::types::estimate::Estimate;
use crate::types::integrity::{Integrity, IntegrityState};
use crate::types::measurement::Measurement;

pub(super) const RATE_HZ: f64 = 2.0;
/// By the wall clock, since stamps stand still when nothing arrives.
const SILENCE: Duration = Duration::from_secs(3);
/// A count of past faults stops raising the level once it has stood still this long.
const COUNT_LIFE: Duration = Duration::from_secs(30);

pub(super) struct Diagnostics {
    output: Output<DiagnosticArray>,
    node_name: String,
    started: Instant,
    last_heard: BTreeMap<&'static str, Instant>,
    overflows: u64,
    no_fixes: u64,
    signs: Signs,
    last_input_fault: Option<String>,
    /// By gist: each warning that the console has had, and when its words last changed.
    logged: BTreeMap<String, (String, Instant)>,
}

impl Diagnostics {
    pub(super) fn new(node: &mut r2r::Node) -> Result<Self> {
        Ok(Self {
            output: Output::new(node, "/diagnostics", 10)?,
            node_name: node.fully_qualified_name()?.trim_start_matches('/').to_owned(),
            started: Instant::now(),
            last_heard: BTreeMap::new(),
            overflows: 0,
            no_fixes: 0,
            signs: Signs::default(),
            last_input_fault: None,
            logged: BTreeMap::new(),
        })
    }

    pub(super) fn note_arrival(&mut self, measurement: &Measurement) {
        let input = match measurement {
            Measurement::Range(range) => {
                self.signs.add(range.range_m);
                "ranges"
            }
            Measurement::Difference(_) => "tdoa",
            // A receiver falls silent under every roof.
            Measurement::Fix(_) => return,
            Measurement::Odometry(_) => "odometry",
            Measurement::Altitude(_) | Measurement::Pressure(_) => "altitude",
            Measurement::Imu(_) => "imu",
        };
        self.last_heard.insert(input, Instant::now());
    }

    pub(super) fn note_no_fix(&mut self) {
        self.no_fixes += 1;
    }

    pub(super) fn note_overflow(&mut self) {
        self.overflows += 1;
    }

    pub(super) fn note_input_fault(&mut self, cause: &anyhow::Error) {
        self.last_input_fault = Some(format!("{cause:#}"));
    }

    pub(super) fn publish(
        &mut self,
        pipeline: &Pipeline,
        link: &FleetLink,
        poses: &PoseOutput,
        devices: &Devices,
        advice: Option<String>,
        now: &Time,
    ) {
        let mut status = pipeline.status();
        status.advice.extend(advice);
        let own_warnings: Vec<String> =
            self.warnings().into_iter().chain(poses.warnings()).collect();
        // Both clocks can see the same silence.
        status
            .warnings
            .retain(|warning| !own_warnings.iter().any(|own| gist(own) == gist(warning)));
        status.warnings.splice(0..0, own_warnings);
        devices.report(&mut status);
        if self.overflows > 0 {
            status.events.insert("input_overflow", self.overflows);
        }
        if self.no_fixes > 0 {
            *status.events.entry(NO_FIX).or_default() += self.no_fixes;
        }
        let figures = link.report(pipeline, &mut status);
        self.log(&status.warnings);
        self.output.offer(|| {
            let mut all =
                self.describe(&status, &link.fleet.estimate(pipeline), &poses.integrity());
            flatten("fleet", &json!(figures), &mut all.values);
            DiagnosticArray { header: convert::header(now, ""), status: vec![all] }
        });
    }

    fn log(&mut self, warnings: &[String]) {
        let mut before = std::mem::take(&mut self.logged);
        for warning in warnings {
            let earlier = before.remove(&gist(warning));
            if earlier.is_none() {
                tracing::warn!("{warning}");
            }
            let unchanged = earlier.filter(|(words, _)| words == warning);
            self.logged
                .insert(gist(warning), unchanged.unwrap_or((warning.clone(), Instant::now())));
        }
    }

    fn is_past(&self, warning: &str) -> bool {
        warning.starts_with(|first: char| first.is_ascii_digit())
            && self
                .logged
                .get(&gist(warning))
                .is_some_and(|(_, since)| since.elapsed() > COUNT_LIFE)
    }

    fn warnings(&self) -> Vec<String> {
        let silent = self.last_heard.iter().filter(|(_, heard)| heard.elapsed() > SILENCE);
        let mut warnings: Vec<String> = silent
            .map(|(input, heard)| {
                format!("the {input} input has been silent for {} s", heard.elapsed().as_secs())
            })
            .collect();
        let has_radio = ["ranges", "tdoa"].iter().any(|input| self.last_heard.contains_key(input));
        if !has_radio && self.started.elapsed() > SILENCE {
            warnings.push(
                "the ranges input has been silent since the start: check its topic and type".into(),
            );
        }
        if self.overflows > 0 {
            let count = self.overflows;
            warnings.push(format!(
                "{count} times the estimator fell behind its inputs, and may have lost messages"
            ));
        }
        warnings.extend(self.signs.complaint().into_iter().chain(self.last_input_fault.clone()));
        warnings
    }

    fn describe(
        &self,
        status: &Status,
        estimate: &Estimate,
        integrity: &Integrity,
    ) -> DiagnosticStatus {
        let mut states = BTreeMap::from([("anchor", 0), ("ambiguous", 0), ("verified", 0)]);
        for beacon in &estimate.beacons {
            *states.entry(beacon.state.name()).or_default() += 1;
        }
        let mut values = Vec::new();
        let Integrity { state, horizontal_m, vertical_m, .. } = integrity;
        let bounds =
            json!({"state": state.name(), "horizontal": horizontal_m, "vertical": vertical_m});
        flatten("integrity", &bounds, &mut values);
        flatten("", &json!(status), &mut values);
        flatten("beacons", &json!(states), &mut values);
        flatten("georeference", &json!(estimate.georeference.as_ref().map(Place::of)), &mut values);
        let mut calibration = estimate.calibration.clone();
        for node in near_and_far(estimate).1 {
            calibration.node_offsets_m.remove(&node.id);
            calibration.range_sigmas_m.remove(&node.id);
        }
        flatten("calibration", &json!(calibration), &mut values);

        let verdict = match (estimate.pose, status.suspects.as_slice()) {
            (None, _) => "waiting for the first pose".to_owned(),
            (_, []) => state.name().to_owned(),
            (_, suspects) => format!("{}, suspecting {}", state.name(), suspects.join(", ")),
        };
        let notes = [&verdict].into_iter().chain(&status.warnings).chain(&status.advice);
        let is_well = *state == IntegrityState::Tracking
            && status.suspects.is_empty()
            && status.warnings.iter().all(|warning| self.is_past(warning));
        DiagnosticStatus {
            level: if is_well { DiagnosticStatus::OK as u8 } else { DiagnosticStatus::WARN as u8 },
            name: format!("{}: estimator", self.node_name),
            message: notes.cloned().collect::<Vec<_>>().join("; "),
            hardware_id: "ro_slam".to_owned(),
            values,
        }
    }
}

/// A warning without its running counts.
fn gist(warning: &str) -> String {
    warning.replace(|letter: char| letter.is_ascii_digit(), "")
}

/// Gives each leaf a dotted key, such as `rejected.late`.
fn flatten(key: &str, tree: &Value, values: &mut Vec<KeyValue>) {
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
            values.push(KeyValue { key: key.to_owned(), value });
        }
    }
}

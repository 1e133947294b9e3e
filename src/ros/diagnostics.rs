//! `/diagnostics`, and the same warnings on the console.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use r2r::builtin_interfaces::msg::Time;
use serde_json::json;

use super::convert;
use super::devices::Devices;
use super::fleet::FleetLink;
use super::pose_output::PoseOutput;
use super::process::Output;
use crate::io::log::Signs;
use crate::io::log::nav_sat::NO_FIX;
use crate::io::topics;
use crate::io::topics::diagnostics::{Reporter, gist};
use crate::pipeline::Pipeline;
use crate::types::measurement::Measurement;
use crate::types::words::counted;

/// By the wall clock, since stamps stand still when nothing arrives.
const SILENCE: Duration = Duration::from_secs(3);

pub(super) struct Diagnostics {
    output: Output,
    reporter: Reporter,
    started: Instant,
    last_heard: BTreeMap<&'static str, Instant>,
    overflows: u64,
    no_fixes: u64,
    signs: Signs,
    last_input_fault: Option<String>,
}

impl Diagnostics {
    pub(super) fn new(node: &mut r2r::Node) -> Result<Self> {
        Ok(Self {
            output: Output::new(node, topics::DIAGNOSTICS, 10)?,
            reporter: Reporter::new(node.fully_qualified_name()?.trim_start_matches('/')),
            started: Instant::now(),
            last_heard: BTreeMap::new(),
            overflows: 0,
            no_fixes: 0,
            signs: Signs::default(),
            last_input_fault: None,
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
        for warning in self.reporter.update(&status.warnings, self.started.elapsed().as_secs_f64())
        {
            tracing::warn!("{warning}");
        }
        self.output.offer(|| {
            let (estimate, more) = (link.fleet.estimate(pipeline), json!({"fleet": figures}));
            self.reporter.message(
                convert::nanoseconds(now),
                &status,
                &estimate,
                &poses.integrity(),
                &more,
            )
        });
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
            let times = counted(self.overflows, "time");
            warnings.push(format!(
                "{times} the estimator fell behind its inputs, and may have lost messages"
            ));
        }
        warnings.extend(self.signs.complaint().into_iter().chain(self.last_input_fault.clone()));
        warnings
    }
}

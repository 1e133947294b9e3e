//! `plan`. The planner has a thread of its own, so that no pose waits for it.

use std::sync::mpsc::{SyncSender, sync_channel};

use anyhow::Result;
use nalgebra::{UnitQuaternion, Vector3};
use r2r::builtin_interfaces::msg::Time;
use tokio::sync::watch;

use super::convert;
use super::process::Output;
use crate::io::topics::map::{self, Waypoint};
use crate::io::topics::{self, Header, Message};
use crate::math::rotation::yaw_rotation;
use crate::site::plan::{self, Plan, Planner};
use crate::types::config::Config;
use crate::types::estimate::Estimate;

struct Snapshot {
    estimate: Estimate,
    stamp: Time,
    /// Whether the estimator has started afresh since the last one.
    is_afresh: bool,
}

pub(super) struct PlanOutput {
    snapshots: SyncSender<Snapshot>,
    latest: watch::Receiver<Option<Plan>>,
    is_afresh: bool,
    offered_s: f64,
}

impl PlanOutput {
    /// `None` without a box.
    pub(super) fn new(node: &mut r2r::Node, config: &Config) -> Result<Option<Self>> {
        let Some(mut planner) = Planner::new(config) else { return Ok(None) };
        let (output, frame) =
            (Output::new(node, topics::PATH.named("plan"), 1)?, config.node.map_frame.clone());
        let (snapshots, waiting) = sync_channel(1);
        let (plans, latest) = watch::channel(None);
        std::thread::Builder::new().name("plan_output".to_owned()).spawn(move || {
            for Snapshot { estimate, stamp, is_afresh } in waiting {
                if is_afresh {
                    planner.reset();
                }
                let plan = planner.plan(estimate);
                output.offer(|| path(convert::header(&stamp, &frame), &plan.path_m));
                if plan.is_done() && !plans.borrow().as_ref().is_some_and(Plan::is_done) {
                    tracing::info!("{plan}");
                }
                plans.send_replace(Some(plan));
            }
        })?;
        Ok(Some(Self { snapshots, latest, is_afresh: false, offered_s: f64::NEG_INFINITY }))
    }

    pub(super) fn clear(&mut self) {
        self.is_afresh = true;
    }

    /// Keeps pace with the stamps, however fast a bag or the simulator is played.
    pub(super) fn publish_if_due(&mut self, estimate: impl FnOnce() -> Estimate, time_s: f64) {
        if (time_s - self.offered_s).abs() >= plan::PERIOD_S {
            self.offered_s = time_s;
            self.publish(estimate(), convert::stamp(time_s));
        }
    }

    /// The stamp is the pose's, or `now` until there is one.
    pub(super) fn publish(&mut self, estimate: Estimate, now: Time) {
        let stamp = estimate.pose.map_or(now, |pose| convert::stamp(pose.time_s));
        // While the thread is behind, snapshots are skipped.
        let snapshot = Snapshot { estimate, stamp, is_afresh: self.is_afresh };
        self.is_afresh &= self.snapshots.try_send(snapshot).is_err();
    }

    pub(super) fn advice(&self) -> Option<String> {
        self.latest.borrow().as_ref().map(Plan::to_string)
    }
}

/// Each pose faces along the leg that leads to it, and the first along the first leg.
fn path(header: Header, path_m: &[Vector3<f64>]) -> Message {
    let facing = |index: usize| -> UnitQuaternion<f64> {
        let leg_m = path_m[index.max(1)] - path_m[index.max(1) - 1];
        yaw_rotation(leg_m.y.atan2(leg_m.x))
    };
    let poses = path_m.iter().enumerate().map(|(index, &position_m)| Waypoint {
        stamp_ns: header.stamp_ns,
        position_m,
        orientation: facing(index),
    });
    map::path(header, poses)
}

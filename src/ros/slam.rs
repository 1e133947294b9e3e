//! `slam_node`: events in, through the pipeline, to the outputs.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use r2r::std_srvs::srv::Trigger;
use tokio::time::Instant;

use super::batch::Arrival;
use super::clock::NodeClock;
use super::convert::seconds;
use super::devices::{self, Devices};
use super::diagnostics::Diagnostics;
use super::fleet::{self, FleetLink};
use super::inputs::{Event, Inputs, Request};
use super::map_output::MapOutput;
use super::parameters;
use super::plan_output::PlanOutput;
use super::pose_output::PoseOutput;
use super::process::ticker;
use crate::io::log;
use crate::io::topics::diagnostics;
use crate::pipeline::Pipeline;
use crate::types::config::Config;
use crate::types::estimate::BeaconState;
use crate::types::memory::SavedMap;
use crate::types::words::counted;

pub(super) async fn run(mut node: r2r::Node) -> Result<()> {
    let config = parameters::slam_config(&node)?;
    let clock = NodeClock::new(config.node.use_sim_time);
    let (devices, mut reports) = Devices::open(&config, &clock)?;
    let mut slam = Slam::new(&mut node, &config, clock, devices)?;
    let name = node.fully_qualified_name()?;
    let mut inputs = Inputs::start(node, &config, &slam.clock)?;
    tracing::info!("{name} is running, with {}", counted(config.site.anchors_m.len(), "anchor"));

    let mut map_ticks = ticker(config.node.map_frequency_hz);
    let mut diagnostic_ticks = ticker(diagnostics::RATE_HZ);
    let mut pose_ticks = ticker(config.timing.frequency_hz);
    let mut fleet_ticks = ticker(fleet::TICK_HZ);
    let mut autopilot_ticks = ticker(devices::TICK_HZ);
    // Polled, since setting a timer for each message would wake this thread twice as often.
    let mut quiet_ticks = ticker(20.0);
    loop {
        tokio::select! {
            event = inputs.events.recv() => {
                slam.handle(event.context("the thread that reads the inputs has failed")?);
                if !inputs.events.is_empty() {
                    tokio::task::yield_now().await;
                }
            }
            Some(report) = reports.recv() => slam.push(slam.devices.arrivals(report)),
            _ = autopilot_ticks.tick(), if slam.devices.autopilot.is_some() => slam.feed_autopilot(false),
            _ = quiet_ticks.tick(), if inputs.events.is_empty() => slam.flush_if_quiet(),
            _ = pose_ticks.tick(), if config.node.predict_to_current_time => {
                slam.poses.publish_prediction(seconds(&slam.clock.now()));
            }
            _ = fleet_ticks.tick(), if slam.link.is_on() => slam.tick_fleet(),
            _ = map_ticks.tick() => slam.publish_map(),
            _ = diagnostic_ticks.tick() => {
                let now = slam.clock.now();
                slam.poses.publish_absence(&now);
                slam.plan.iter_mut().for_each(|plan| plan.publish(slam.link.fleet.estimate(&slam.pipeline), now.clone()));
                let advice = slam.plan.as_ref().and_then(PlanOutput::advice);
                slam.diagnostics.publish(&slam.pipeline, &slam.link, &slam.poses, &slam.devices, advice, &now);
            }
        }
    }
}

struct Slam {
    pipeline: Pipeline,
    loaded_map: SavedMap,
    link: FleetLink,
    clock: NodeClock,
    devices: Devices,
    poses: PoseOutput,
    map: MapOutput,
    plan: Option<PlanOutput>,
    diagnostics: Diagnostics,
    reorder_window: Duration,
    /// When to stop waiting for late messages, unless more arrive.
    flush_at: Option<Instant>,
    map_to_save: PathBuf,
}

impl Slam {
    fn new(
        node: &mut r2r::Node,
        config: &Config,
        clock: NodeClock,
        devices: Devices,
    ) -> Result<Self> {
        let map = match config.input.map_to_load.as_str() {
            "" => Default::default(),
            path => log::map::load(Path::new(path)).context("`map.load`")?,
        };
        Ok(Self {
            pipeline: Pipeline::with_saved_map(config, &map)?,
            loaded_map: map,
            link: FleetLink::new(node, config)?,
            clock,
            devices,
            poses: PoseOutput::new(node, config)?,
            map: MapOutput::new(node, &config.node)?,
            plan: PlanOutput::new(node, config)?,
            diagnostics: Diagnostics::new(node)?,
            reorder_window: Duration::from_secs_f64(config.timing.reorder_window_s),
            flush_at: None,
            map_to_save: std::path::absolute(&config.node.map_to_save).context("`map.save`")?,
        })
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Measurements(arrivals) => {
                self.devices.note_topics(&arrivals);
                self.push(arrivals);
            }
            Event::Undecodable(cause) => {
                self.pipeline.count_undecodable();
                self.diagnostics.note_input_fault(&cause);
            }
            Event::NoFix => self.diagnostics.note_no_fix(),
            Event::Unreadable(cause) => self.diagnostics.note_input_fault(&cause),
            Event::Overflow => self.diagnostics.note_overflow(),
            Event::Remounted(config) => match self.pipeline.remount(&config, &self.loaded_map) {
                Ok(()) => self.clear_outputs(),
                Err(cause) => {
                    self.diagnostics.note_input_fault(&anyhow::Error::new(cause).context("tf"))
                }
            },
            Event::Placed(Ok((place_m, yaw_rad))) => {
                tracing::info!(
                    "starting from x {:.2}, y {:.2} and yaw {yaw_rad:.2}",
                    place_m.x,
                    place_m.y
                );
                let (place_m, yaw_rad) =
                    self.link.fleet.to_own_frame(&self.pipeline, (place_m, yaw_rad));
                self.pipeline.set_pose(place_m, yaw_rad);
                self.clear_outputs();
            }
            Event::Placed(Err(cause)) => tracing::warn!("`initialpose` was ignored, since {cause}"),
            Event::Fleet(packet) => self.link.receive(&packet, &mut self.pipeline),
            Event::Reset(request) => {
                self.pipeline.reset();
                self.clear_outputs();
                respond(request, Ok("started afresh".to_owned()));
            }
            Event::SaveMap(request) => respond(request, self.save_map()),
        }
    }

    fn tick_fleet(&mut self) {
        if self.link.tick(&self.pipeline) {
            tracing::info!("the map frame has changed, to stay the same as the fleet's");
            self.poses.note_new_frame();
            self.devices.note_new_frame();
            self.map.clear();
            self.plan.iter_mut().for_each(PlanOutput::clear);
        }
    }

    fn clear_outputs(&mut self) {
        self.poses.clear();
        self.map.clear();
        self.plan.iter_mut().for_each(PlanOutput::clear);
        self.publish_map();
    }

    fn push(&mut self, arrivals: Vec<Arrival>) {
        let new_ranges = arrivals.iter().any(|it| it.measurement.is_by_radio());
        for arrival in arrivals {
            self.diagnostics.note_arrival(&arrival.measurement);
            self.poses.note_arrival(&arrival);
            self.pipeline.push(arrival.measurement);
        }
        self.pipeline.close_stamp();
        self.feed_autopilot(new_ranges);
        self.publish_poses();
        self.flush_at = Some(Instant::now() + self.reorder_window);
    }

    fn feed_autopilot(&mut self, new_ranges: bool) {
        let Self { pipeline, link, devices, .. } = self;
        if let Some(autopilot) = &devices.autopilot {
            let pose = || pipeline.latest_pose().map(|it| link.fleet.pose(pipeline, &it));
            autopilot.offer(new_ranges, || (pose(), link.fleet.georeference(pipeline)));
        }
    }

    fn flush_if_quiet(&mut self) {
        if self.flush_at.take_if(|due| *due <= Instant::now()).is_some() {
            self.pipeline.flush();
            self.publish_poses();
        }
    }

    fn publish_poses(&mut self) {
        let mut newest_s = None;
        let poses = Vec::from_iter(self.pipeline.take_poses());
        if !poses.is_empty() {
            self.poses.georeference = self.link.fleet.georeference(&self.pipeline);
        }
        for pose in poses {
            let pose = self.link.fleet.pose(&self.pipeline, &pose);
            self.poses.publish(&pose);
            self.map.extend_path(&pose);
            newest_s = Some(pose.time_s);
        }
        if let Some((plan, time_s)) = self.plan.as_mut().zip(newest_s) {
            plan.publish_if_due(|| self.link.fleet.estimate(&self.pipeline), time_s);
        }
    }

    fn publish_map(&mut self) {
        let estimate = || {
            let mut estimate = self.link.fleet.estimate(&self.pipeline);
            if let Some(pose) = &mut estimate.pose {
                pose.integrity = self.poses.integrity();
            }
            estimate
        };
        self.map.publish(estimate, self.clock.now());
    }

    fn save_map(&self) -> Result<String> {
        let map = self.link.fleet.saved_map(&self.pipeline);
        let beacons = &map.beacons;
        let has_beacons = beacons.iter().any(|beacon| beacon.state != BeaconState::Anchor);
        // Anchors alone must not replace yesterday's map.
        let is_harmless = !beacons.is_empty() && !self.map_to_save.exists();
        anyhow::ensure!(
            has_beacons || is_harmless,
            "the map is still empty, so nothing was written"
        );
        log::map::save(&self.map_to_save, &map)?;
        Ok(format!("saved {} to {}", counted(beacons.len(), "node"), self.map_to_save.display()))
    }
}

fn respond(request: Request, outcome: Result<String>) {
    let success = outcome.is_ok();
    let message = outcome.unwrap_or_else(|error| format!("{error:#}"));
    tracing::info!("{message}");
    if let Err(error) = request.respond(Trigger::Response { success, message }) {
        tracing::warn!("a service call could not be answered: {error}");
    }
}

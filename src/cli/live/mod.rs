//! `ro_slam live`: a radio's port and an autopilot's link in, a pose out, and no ROS.

mod display;
mod sequence;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};

use super::replay::{Ending, Flight, Pipelines};
use crate::autopilot::mavlink::MavlinkLink;
use crate::autopilot::prediction::present_state;
use crate::io::device::Host;
use crate::io::log::nav_sat::NO_FIX;
use crate::io::log::{Notes, Override, Recording, Truth, load_config};
use crate::io::radio::RadioPort;
use crate::types::config::{Config, Link, NO_TOPIC};
use crate::types::integrity::IntegrityState;
use crate::types::measurement::Measurement;
use display::Display;
use sequence::Sequence;

const LOG: &str = "log";
/// The longest that the autopilot's pose and a signal wait while no input comes.
const IDLE_WAIT: Duration = Duration::from_millis(10);
const MAX_WAITING_REPORTS: usize = 16_384;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The folder for the recording, DIR/log, and at the end for all that `replay` writes
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// A ROS 2 parameter file; a later one overrides an earlier
    #[arg(long, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// Overrides one parameter, such as input.ranges.device=/dev/ttyACM0
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Override>,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let (started, is_ending) = (Instant::now(), watch_signals()?);
    let mut config = load_config(arguments.config.iter().map(PathBuf::as_path), &arguments.set)?;
    config.check()?;
    // A file that also serves the node may name topics, which must not keep the devices' sensors out.
    let input = &mut config.input;
    for topic in [&mut input.imu_topic, &mut input.pressure_topic, &mut input.gnss_topic] {
        if topic != NO_TOPIC {
            topic.clear();
        }
    }
    ensure!(
        config.autopilot.link.is_none_or(|link| link == Link::Mavlink),
        "`autopilot.output`: only mavlink works without ROS"
    );
    let pipelines = Pipelines::new(&config, false)?;

    // A companion's clock is often set in mid-flight, so it is read only once.
    let origin_s = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    let (sender, inputs) = mpsc::sync_channel(MAX_WAITING_REPORTS);
    let host = Host::new(
        move || origin_s + started.elapsed().as_secs_f64(),
        move |it| drop(sender.send(it)),
    );
    let radio = RadioPort::open(&config, host.clone())?
        .context("`input.ranges.device`: name the radio's serial port, such as /dev/ttyACM0")?;
    let autopilot = MavlinkLink::open(&config, host.clone())?;

    let (truth, log) = (Truth::default(), arguments.out.join(LOG));
    let flight = Flight::new(pipelines, &config, &truth, &arguments.out)?;
    let (recording, earlier) = Recording::start(&log, &config)?;
    if let Some(earlier) = earlier {
        let _ = writeln!(io::stdout(), "the earlier recording is now {}", earlier.display());
    }
    let display = Display::new(host.now_s())?;
    let (sequence, state) = (Sequence::default(), IntegrityState::Starting);
    let mut live =
        Live { flight, recording, radio, autopilot, sequence, display, state, fault: None };
    while !is_ending.load(Ordering::Relaxed) {
        live.step(inputs.recv_timeout(IDLE_WAIT).unwrap_or_default(), host.now_s());
    }
    inputs.try_iter().take(MAX_WAITING_REPORTS).for_each(|it| live.step(it, host.now_s()));
    let (flight, notes) = live.end(&config)?;
    Ending { log: &log, out: &arguments.out, started, read: started, smooths: false, is_live: true }
        .write(flight, notes)
}

/// A signal ends the flight in good order.
fn watch_signals() -> io::Result<Arc<AtomicBool>> {
    let is_ending = Arc::new(AtomicBool::new(false));
    #[cfg(unix)]
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register(signal, is_ending.clone())?;
    }
    Ok(is_ending)
}

struct Live<'a> {
    flight: Flight<'a>,
    recording: Recording,
    radio: RadioPort,
    autopilot: Option<MavlinkLink>,
    sequence: Sequence,
    display: Display,
    /// As it was last shown.
    state: IntegrityState,
    /// A full disk spoils the results, but must not end the flight.
    fault: Option<anyhow::Error>,
}

impl<'a> Live<'a> {
    fn step(&mut self, arrived: Vec<Measurement>, now_s: f64) {
        let placed = self.sequence.place(arrived, now_s);
        let new_ranges = placed.iter().any(Measurement::is_by_radio);
        for measurement in placed {
            if let Measurement::Range(range) = &measurement {
                self.display.hear(range);
            }
            self.recording.add(measurement.clone());
            let outcome = self.flight.push(measurement);
            self.fault = self.fault.take().or(outcome.err());
        }
        let pipeline = &mut self.flight.pipelines.causal;
        pipeline.close_stamp();
        if let Some(autopilot) = &self.autopilot {
            autopilot.offer(new_ranges, || (pipeline.latest_pose(), pipeline.georeference()));
        }
        if self.display.is_due(now_s) {
            self.show(now_s);
        }
    }

    fn show(&mut self, now_s: f64) {
        let pipeline = &self.flight.pipelines.causal;
        let (pose, status) = (pipeline.latest_pose(), pipeline.status());
        self.state = present_state(pose.as_ref(), self.state, now_s);
        let radio = self.radio.kit().map_or("no radio", |kit| kit.name()).to_owned();
        let parts = [display::describe(pose, self.state), radio];
        let parts = Vec::from_iter(
            parts.into_iter().chain(self.autopilot.as_ref().map(MavlinkLink::summary)),
        );
        let faults = self.fault.iter().map(|it| format!("{it:#}")).chain(self.recording.warning());
        let warnings = (self.radio.warnings().into_iter())
            .chain(self.autopilot.iter().flat_map(MavlinkLink::warnings))
            .chain(faults)
            .chain(status.warnings);
        let advice =
            status.advice.into_iter().chain(self.autopilot.as_ref().and_then(MavlinkLink::advice));
        let notes = warnings
            .map(|it| format!("warning: {it}"))
            .chain(advice.map(|it| format!("advice: {it}")));
        self.display.show(parts.join(" | "), notes.collect(), now_s);
    }

    fn end(mut self, config: &Config) -> Result<(Flight<'a>, Notes)> {
        let mut notes = Notes::default();
        notes.warnings.extend(self.recording.finish());
        notes.warnings.extend(self.radio.warnings());
        self.display.close();
        notes.skip("report_damaged", self.radio.damaged_reports());
        notes.skip("too_late", self.sequence.too_late);
        notes.skip(NO_FIX, self.autopilot.as_ref().map_or(0, MavlinkLink::no_fixes));
        let (radio, link) = (&config.input.radio.device, config.autopilot.address.as_ref());
        notes.read_from("ranges", radio);
        for input in ["imu", "altitude"] {
            notes.read_from(input, &link.map_or_else(|| radio.clone(), ToString::to_string));
        }
        link.inspect(|link| notes.read_from("gnss", &link.to_string()));
        self.fault.map_or_else(|| self.flight.flush(), Err)?;
        Ok((self.flight, notes))
    }
}

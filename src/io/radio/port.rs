//! The thread that reads a radio's serial port.

use std::io;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serial2::SerialPort;

use super::greeting::Greeting;
use super::{Decoder, Report, Tags};
use crate::io::device::{self, DeviceClock, Host, Shared, Worker};
use crate::types::config::{Config, Kit, NO_TOPIC, RadioSettings};

/// Tried in turn where `input.ranges.baud` is left out. Only a LinkTrack differs from the first.
const BAUDS: [u32; 4] = [115_200, 921_600, 460_800, 230_400];
/// Bytes that give no report in this time are taken to come at another speed.
const TRIAL: Duration = Duration::from_secs(2);
/// A shell's answers are shorter than this, or else they are plain text.
const MIN_GARBAGE_BYTES: usize = 32;
const SILENCE: Duration = Duration::from_secs(5);

/// Dropping it ends the thread.
pub(crate) struct RadioPort {
    health: Shared<Health>,
    _worker: Worker,
}

#[derive(Clone, Default)]
struct Health {
    kit: Option<Kit>,
    /// Why no reports come.
    fault: Option<String>,
    damaged: u64,
    other_tags: Option<String>,
}

impl RadioPort {
    /// `None` without `input.ranges.device`. Fails where the port cannot be opened now.
    pub(crate) fn open(config: &Config, host: Host) -> Result<Option<Self>> {
        let settings = &config.input.radio;
        if settings.device.is_empty() {
            return Ok(None);
        }
        let mut config = config.clone();
        // The autopilot's IMU is preferred, since its axes are the vehicle's.
        if config.autopilot.address.is_some() || !config.input.imu_topic.is_empty() {
            config.input.imu_topic = NO_TOPIC.to_owned();
        }
        let baud = settings.baud.unwrap_or(usual_baud(settings));
        let port = device::open_serial(&settings.device, baud).context("`input.ranges.device`")?;
        let health = Shared::new(Health::default());
        let mut reader = Reader {
            tags: Tags::new(&config),
            config,
            host,
            baud,
            started: Instant::now(),
            health: health.clone(),
        };
        let worker = Worker::spawn("radio", move |is_stopped| reader.run(port, is_stopped))?;
        Ok(Some(Self { health, _worker: worker }))
    }

    pub(crate) fn kit(&self) -> Option<Kit> {
        self.health.lock().kit
    }

    pub(crate) fn damaged_reports(&self) -> u64 {
        self.health.lock().damaged
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let Health { fault, damaged, other_tags, .. } = self.health.lock().clone();
        let damaged =
            (damaged > 0).then(|| format!("{damaged} of the radio's reports were damaged"));
        [fault, damaged, other_tags].into_iter().flatten().collect()
    }
}

fn usual_baud(settings: &RadioSettings) -> u32 {
    BAUDS[usize::from(settings.kit == Some(Kit::LinkTrack))]
}

struct Reader {
    config: Config,
    host: Host,
    tags: Tags,
    baud: u32,
    started: Instant,
    health: Shared<Health>,
}

/// What has come since the last report, or since the last look at it.
struct Trial {
    since: Instant,
    bytes: usize,
    unprintable: usize,
}

impl Trial {
    fn new() -> Self {
        Self { since: Instant::now(), bytes: 0, unprintable: 0 }
    }

    fn add(&mut self, bytes: &[u8]) {
        let is_text = |it: &&u8| it.is_ascii_graphic() || it.is_ascii_whitespace();
        self.bytes += bytes.len();
        self.unprintable += bytes.len() - bytes.iter().filter(is_text).count();
    }
}

impl Reader {
    fn run(&mut self, first: SerialPort, is_stopped: &dyn Fn() -> bool) {
        let device = self.config.input.radio.device.clone();
        let mut opened = Ok(first);
        while !is_stopped() {
            let fault = match opened.map(|port| self.read(port, is_stopped)) {
                Ok(Ok(())) => return,
                Ok(Err(error)) => format!("the radio's port {device} has gone ({error})"),
                Err(error) => format!("the radio is unplugged: {error:#}"),
            };
            self.health.lock().fault = Some(fault);
            std::thread::sleep(device::RETRY);
            opened = device::open_serial(&device, self.baud);
        }
    }

    /// Until the port fails.
    fn read(&mut self, mut port: SerialPort, is_stopped: &dyn Fn() -> bool) -> io::Result<()> {
        let mut decoder = Decoder::new(self.config.input.radio.kit);
        let mut greeting = Greeting::new(&self.config, self.started.elapsed().as_secs_f64());
        let (mut clock, mut trial, mut heard) =
            (DeviceClock::default(), Trial::new(), Instant::now());
        let mut buffer = [0; 4096];
        self.health.lock().fault = None;
        while !is_stopped() {
            let bytes = match port.read(&mut buffer) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(count) => &buffer[..count],
                Err(error) if device::is_passing(&error) => &[],
                Err(error) => return Err(error),
            };
            let (arrival_s, running_s) = (self.host.now_s(), self.started.elapsed().as_secs_f64());
            let reports = decoder.push(bytes);
            if reports.is_empty() {
                trial.add(bytes);
                greeting.hear(bytes);
            } else {
                (trial, heard) = (Trial::new(), Instant::now());
                greeting.note_report(decoder.kit(), running_s);
                self.deliver(reports, &mut clock, arrival_s);
                let mut health = self.health.lock();
                (health.kit, health.fault) = (decoder.kit(), None);
                health.other_tags = self.tags.warning();
            }
            self.health.lock().damaged += std::mem::take(&mut decoder.damaged);
            if trial.since.elapsed() > TRIAL {
                let trial = std::mem::replace(&mut trial, Trial::new());
                self.review(&trial, heard.elapsed(), decoder.kit().is_some(), &mut port)?;
            }
            let is_talking = trial.unprintable >= MIN_GARBAGE_BYTES;
            if let Some(keys) = greeting.poll(running_s).filter(|_| !is_talking) {
                port.write_all(keys.as_bytes()).or_else(device::unless_passing)?;
            }
        }
        Ok(())
    }

    fn deliver(&mut self, reports: Vec<Report>, clock: &mut DeviceClock, arrival_s: f64) {
        let rate_hz = self.config.input.radio.rate_hz;
        for report in reports {
            let own_s = report.clock.and_then(|tick| tick.seconds(rate_hz));
            let time_s = own_s.map_or(arrival_s, |own_s| clock.stamp(own_s, arrival_s));
            self.host.deliver(self.tags.measurements(report, time_s));
        }
    }

    /// Says why there was no report, and tries the next speed if that may be why.
    fn review(
        &mut self,
        trial: &Trial,
        silence: Duration,
        is_recognised: bool,
        port: &mut SerialPort,
    ) -> io::Result<()> {
        let settings = &self.config.input.radio;
        let (device, baud) = (&settings.device, self.baud);
        let fault = if trial.unprintable >= MIN_GARBAGE_BYTES {
            let remedy = if settings.baud.is_some() {
                "set `input.ranges.baud` to the radio's, or leave it out"
            } else {
                "others are being tried, and `input.ranges.baud` states one"
            };
            if settings.baud.is_none() && !is_recognised {
                let tried = BAUDS.iter().position(|it| *it == baud).unwrap_or(0);
                self.baud = BAUDS[(tried + 1) % BAUDS.len()];
                device::set_baud(port, self.baud)?;
            }
            format!(
                "{device} sends only garbage at {baud} baud, so that speed may be wrong: {remedy}"
            )
        } else if trial.bytes == 0
            && settings.baud.is_none()
            && !is_recognised
            && baud != usual_baud(settings)
        {
            // A radio that talks is garbage at a wrong speed, so that was only noise.
            self.baud = usual_baud(settings);
            return device::set_baud(port, self.baud);
        } else if silence < SILENCE {
            return Ok(());
        } else if trial.bytes > 0 {
            format!(
                "{device} sends no report that can be read at {baud} baud: check that the anchors \
                 are on, and `input.ranges.radio` and `input.ranges.baud`"
            )
        } else {
            format!(
                "the radio on {device} is silent: check that it is a tag, that its anchors are on, \
                 and whether it needs `input.ranges.command`"
            )
        };
        self.health.lock().fault = Some(fault);
        Ok(())
    }
}

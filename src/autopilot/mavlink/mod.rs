//! MAVLink 2 to ArduPilot or PX4, with nothing in between. See `docs/autopilots.md`.
//!
//! A thread reads the link and keeps the `Session` going. Poses leave from the estimator's own
//! thread, so that they wait for no other.

mod announcer;
mod feed;
mod landing;
mod messages;
mod origin;
mod parameters;
mod receiver;
mod sensors;
mod session;
#[cfg(test)]
mod tests;
mod transport;

use anyhow::{Context, Result, ensure};
use mavlink::error::MessageReadError;
use mavlink::{MavHeader, MavlinkReader};

use crate::io::device::{self, Host, Shared, Worker};
use crate::types::config::{Address, Config, Link};
use crate::types::earth::Georeference;
use crate::types::estimate::Pose;
use session::Session;
use transport::{Connection, Receiver};

/// The autopilots that we know how to feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Firmware {
    ArduPilot,
    Px4,
}

impl Firmware {
    fn name(self) -> &'static str {
        match self {
            Self::ArduPilot => "ArduPilot",
            Self::Px4 => "PX4",
        }
    }
}

/// Dropping it ends the thread.
pub(crate) struct MavlinkLink {
    state: Shared<State>,
    host: Host,
    _worker: Worker,
}

struct State {
    session: Session,
    connection: Option<Connection>,
    sequence: u8,
    /// Why there is no connection.
    fault: Option<String>,
}

impl MavlinkLink {
    /// `None` without `autopilot.link`. Fails where a port or a socket cannot be opened now.
    pub(crate) fn open(config: &Config, host: Host) -> Result<Option<Self>> {
        let settings = &config.autopilot;
        let is_output = settings.link == Some(Link::Mavlink);
        ensure!(
            is_output || !settings.lands_when_lost,
            "`autopilot.on_lost`: land needs `autopilot.output: mavlink`"
        );
        let Some(address) = settings.address.clone() else {
            ensure!(
                !is_output,
                "`autopilot.link`: mavlink needs one, such as serial:/dev/ttyAMA0:921600"
            );
            return Ok(None);
        };
        // A server may start after us.
        let first = match address {
            Address::TcpOut(_) => None,
            _ => Some(transport::connect(&address).context("`autopilot.link`")?),
        };
        let session = Session::new(config, &address, host.now_s());
        let state = Shared::new(State { session, connection: None, sequence: 0, fault: None });
        let reader = Reader { state: state.clone(), host: host.clone(), address };
        let worker = Worker::spawn("mavlink", move |is_stopped| reader.run(first, is_stopped))?;
        Ok(Some(Self { state, host, _worker: worker }))
    }

    /// To be called after each measurement, and every 10 ms without any. It asks for the latest pose
    /// and the map's place whenever one is due, which is at once if there are `new_ranges`.
    pub(crate) fn offer(
        &self,
        new_ranges: bool,
        latest: impl FnOnce() -> (Option<Pose>, Option<Georeference>),
    ) {
        if self.state.lock().session.take_pose_turn(new_ranges, self.host.now_s()) {
            let (pose, georeference) = latest();
            let mut state = self.state.lock();
            state.session.note_georeference(georeference);
            state.session.offer(pose, self.host.now_s());
            state.send_all();
        }
    }

    /// The next pose is in another frame, even if it lies close to the last.
    #[cfg(feature = "ros")]
    pub(crate) fn note_new_frame(&self) {
        self.state.lock().session.note_new_frame();
    }

    /// How often the autopilot's GNSS receiver has said that it has no fix.
    pub(crate) fn no_fixes(&self) -> u64 {
        self.state.lock().session.no_fixes()
    }

    /// A few words for a status line.
    pub(crate) fn summary(&self) -> String {
        self.state.lock().session.summary()
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let state = self.state.lock();
        state.fault.clone().map_or_else(|| state.session.warnings(self.host.now_s()), |it| vec![it])
    }

    pub(crate) fn advice(&self) -> Option<String> {
        self.state.lock().session.advice()
    }
}

impl State {
    /// A message that cannot go now is dropped. The reader notices a link that has failed.
    fn send_all(&mut self) {
        let (system_id, component_id) = self.session.own_ids();
        for message in self.session.take_outbox() {
            let header = MavHeader { system_id, component_id, sequence: self.sequence };
            self.sequence = self.sequence.wrapping_add(1);
            let mut frame = Vec::new();
            if let (Some(connection), Ok(_)) =
                (&self.connection, mavlink::write_v2_msg(&mut frame, header, &message))
            {
                let _ = connection.send(&frame);
            }
        }
    }
}

struct Reader {
    state: Shared<State>,
    host: Host,
    address: Address,
}

impl Reader {
    fn run(&self, mut first: Option<Connection>, is_stopped: &dyn Fn() -> bool) {
        while !is_stopped() {
            let connection = first.take().map_or_else(|| transport::connect(&self.address), Ok);
            let outcome = connection.and_then(|it| self.read(it, is_stopped));
            let mut state = self.state.lock();
            state.connection = None;
            state.session.note_disconnection();
            state.fault = outcome.err().map(|it| format!("the autopilot's link is down: {it:#}"));
            drop(state);
            std::thread::sleep(device::RETRY);
        }
    }

    /// Until the link fails.
    fn read(&self, connection: Connection, is_stopped: &dyn Fn() -> bool) -> Result<()> {
        let mut reader = MavlinkReader::new(Receiver::new(connection.clone()));
        let mut state = self.state.lock();
        (state.connection, state.fault) = (Some(connection), None);
        drop(state);
        while !is_stopped() {
            reader.get_mut().renew();
            let received = match reader.read_any_message() {
                Ok(received) => Some(received),
                Err(MessageReadError::Io(error)) if !device::is_passing(&error) => {
                    return Err(error).with_context(|| self.address.to_string());
                }
                Err(_) => None,
            };
            let now_s = self.host.now_s();
            let mut state = self.state.lock();
            let measurements = received
                .and_then(|(header, message)| state.session.receive(header, message, now_s));
            if let (Some(_), Some(connection)) = (&measurements, &mut state.connection) {
                connection.answer_to(reader.get_ref());
            }
            state.session.tick(now_s);
            state.send_all();
            drop(state);
            self.host.deliver(measurements.unwrap_or_default());
        }
        Ok(())
    }
}

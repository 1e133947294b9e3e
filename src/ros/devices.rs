//! The radio's serial port and the autopilot's MAVLink, as inputs and an output of `slam_node`.

use anyhow::Result;
use tokio::sync::mpsc;

use super::batch::Arrival;
use super::clock::NodeClock;
use super::convert::{seconds, stamp};
use crate::autopilot::mavlink::MavlinkLink;
use crate::io::device::Host;
use crate::io::log::nav_sat::NO_FIX;
use crate::io::radio::RadioPort;
use crate::pipeline::Status;
use crate::types::config::Config;
use crate::types::measurement::Measurement;

pub(super) const TICK_HZ: f64 = 100.0;
const MAX_WAITING_REPORTS: usize = 4096;

pub(super) struct Devices {
    radio: Option<RadioPort>,
    pub autopilot: Option<MavlinkLink>,
    /// Two sensors must not pass for one, so a device's is left out once a topic has brought its kind.
    has_imu_topic: bool,
    has_height_topic: bool,
    has_fix_topic: bool,
    /// Keeps the channel open where there is no device.
    _host: Host,
}

impl Devices {
    /// With the measurements of each report or message.
    pub(super) fn open(
        config: &Config,
        clock: &NodeClock,
    ) -> Result<(Self, mpsc::Receiver<Vec<Measurement>>)> {
        let (clock, (sender, reports)) = (clock.clone(), mpsc::channel(MAX_WAITING_REPORTS));
        let host =
            Host::new(move || seconds(&clock.now()), move |it| drop(sender.blocking_send(it)));
        let devices = Self {
            radio: RadioPort::open(config, host.clone())?,
            autopilot: MavlinkLink::open(config, host.clone())?,
            has_imu_topic: false,
            has_height_topic: false,
            has_fix_topic: false,
            _host: host,
        };
        Ok((devices, reports))
    }

    pub(super) fn note_topics(&mut self, arrivals: &[Arrival]) {
        for arrival in arrivals {
            match arrival.measurement {
                Measurement::Imu(_) => self.has_imu_topic = true,
                Measurement::Altitude(_) | Measurement::Pressure(_) => self.has_height_topic = true,
                Measurement::Fix(_) => self.has_fix_topic = true,
                _ => {}
            }
        }
    }

    pub(super) fn arrivals(&self, mut report: Vec<Measurement>) -> Vec<Arrival> {
        report.retain(|measurement| match measurement {
            Measurement::Imu(_) => !self.has_imu_topic,
            Measurement::Pressure(_) => !self.has_height_topic,
            Measurement::Fix(_) => !self.has_fix_topic,
            _ => true,
        });
        let arrival =
            |it: Measurement| Arrival::stamped(stamp(it.time_s()), |time_s| it.restamped(time_s));
        report.into_iter().map(arrival).collect()
    }

    pub(super) fn note_new_frame(&self) {
        self.autopilot.iter().for_each(MavlinkLink::note_new_frame);
    }

    pub(super) fn report(&self, status: &mut Status) {
        let radio = self.radio.iter().flat_map(RadioPort::warnings);
        status
            .warnings
            .splice(..0, radio.chain(self.autopilot.iter().flat_map(MavlinkLink::warnings)));
        status.advice.extend(self.autopilot.as_ref().and_then(MavlinkLink::advice));
        let damaged = self.radio.as_ref().map_or(0, RadioPort::damaged_reports);
        let no_fixes = self.autopilot.as_ref().map_or(0, MavlinkLink::no_fixes);
        status.events.extend(
            [("report_damaged", damaged), (NO_FIX, no_fixes)].into_iter().filter(|it| it.1 > 0),
        );
    }
}

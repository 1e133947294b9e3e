//! The conversation with one autopilot. It touches no socket and reads no clock.

use std::collections::BTreeMap;

use mavlink::dialects::common::{
    ATTITUDE_DATA, GPS_GLOBAL_ORIGIN_DATA, GPS_RAW_INT_DATA, HEARTBEAT_DATA, MavAutopilot, MavCmd,
    MavComponent, MavMessage, MavModeFlag, MavResult,
};
use mavlink::{MavHeader, Message, MessageData};

use super::Firmware;
use super::announcer::{Announcement, Announcer};
use super::feed::Feed;
use super::landing::Landing;
use super::messages::{self, Target};
use super::origin::Origin;
use super::parameters::Parameters;
use super::receiver::FIX_RATE_HZ;
use super::sensors::{PRESSURE_RATE_HZ, Sensors};
use crate::types::config::{Address, Config, Link};
use crate::types::earth::Georeference;
use crate::types::estimate::Pose;
use crate::types::measurement::Measurement;

const COMPONENT: u8 = MavComponent::MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY as u8;
/// Three heartbeats.
const SILENCE_S: f64 = 3.0;
const MAX_POSE_RATE_HZ: f64 = 100.0;
const ATTITUDE_RATE_HZ: f64 = 20.0;
const ORIGIN_RATE_HZ: f64 = 1.0;
/// The longest frames of an IMU reading and of a pose.
const IMU_BYTES: f64 = 75.0;
const POSE_BYTES: f64 = 129.0;
/// In beats of a second. The pilot may mend a parameter, and an autopilot that restarts quickly
/// forgets our rates without ever falling silent.
const BEATS_BETWEEN_QUESTIONS: u32 = 5;
/// By then a receiver has said where the sea's level lies, which an origin's altitude counts from.
const BEATS_BEFORE_ORIGIN: u32 = 2;

pub(super) struct Session {
    address: String,
    /// Also without an output, since it measures the bearing.
    feed: Feed,
    is_output: bool,
    has_height: bool,
    landing: Option<Landing>,
    sensors: Sensors,
    max_imu_rate_hz: f64,
    georeference: Option<Georeference>,
    /// The first autopilot that was heard. No other is ever listened to.
    target: Option<Target>,
    peer: Option<Peer>,
    started_s: f64,
    beat_s: f64,
    /// Our latest TIMESYNC.
    asked_ns: i64,
    outbox: Vec<MavMessage>,
}

/// An autopilot, for as long as it is heard.
struct Peer {
    firmware: Firmware,
    is_armed: bool,
    since_s: f64,
    heard_s: f64,
    beats: u32,
    /// When each message that we ask for last came, by its id.
    streams_s: BTreeMap<u32, f64>,
    parameters: Parameters,
    origin: Origin,
    announcer: Announcer,
}

impl Peer {
    fn misses(&self, message_id: u32, now_s: f64) -> bool {
        now_s - self.streams_s.get(&message_id).unwrap_or(&self.since_s) > SILENCE_S
    }

    /// Without one, ArduPilot has no home, and its failsafe for a lost position is off.
    fn lacks_origin(&self, now_s: f64) -> bool {
        self.firmware == Firmware::ArduPilot && self.misses(GPS_GLOBAL_ORIGIN_DATA::ID, now_s)
    }
}

impl Session {
    pub(super) fn new(config: &Config, address: &Address, now_s: f64) -> Self {
        // A stream gets half of a serial line, on which a byte takes ten bits.
        let share_bytes_s = match address {
            Address::Serial { baud, .. } => f64::from(*baud) / 20.0,
            _ => f64::INFINITY,
        };
        Self {
            address: address.to_string(),
            feed: Feed::new(config, MAX_POSE_RATE_HZ.min(share_bytes_s / POSE_BYTES)),
            is_output: config.autopilot.link == Some(Link::Mavlink),
            has_height: !config.site.is_grounded(),
            landing: config.autopilot.lands_when_lost.then(Landing::default),
            sensors: Sensors::new(config),
            max_imu_rate_hz: share_bytes_s / IMU_BYTES,
            georeference: None,
            target: None,
            peer: None,
            started_s: now_s,
            beat_s: f64::NEG_INFINITY,
            asked_ns: 0,
            outbox: Vec::new(),
        }
    }

    /// We are a component of the autopilot's system, so that a ground station shows our words as its.
    pub(super) fn own_ids(&self) -> (u32, u8) {
        (self.target.map_or(1, |(system, _)| system.into()), COMPONENT)
    }

    pub(super) fn take_outbox(&mut self) -> Vec<MavMessage> {
        std::mem::take(&mut self.outbox)
    }

    /// `None` unless the message is the autopilot's.
    pub(super) fn receive(
        &mut self,
        header: MavHeader,
        message: MavMessage,
        now_s: f64,
    ) -> Option<Vec<Measurement>> {
        let sender = (u8::try_from(header.system_id).ok()?, header.component_id);
        if self.target.is_some_and(|target| target != sender) {
            return None;
        }
        if let MavMessage::HEARTBEAT(heartbeat) = &message {
            self.recognise(sender, heartbeat, now_s);
        }
        let peer = self.peer.as_mut()?;
        peer.heard_s = now_s;
        // The dialect bounds how many ids there are.
        peer.streams_s.insert(message.message_id(), now_s);
        match &message {
            MavMessage::TIMESYNC(it) if it.tc1 == 0 => {
                self.outbox.push(messages::timesync(it.ts1, nanoseconds(now_s), sender));
            }
            MavMessage::TIMESYNC(it) if it.ts1 == self.asked_ns => {
                self.sensors.note_round_trip(it.ts1 as f64 / 1e9, it.tc1 as f64 / 1e9, now_s);
            }
            MavMessage::ATTITUDE(it) => {
                self.feed
                    .bearing
                    .note_heading(self.sensors.time_s(it.time_boot_ms, now_s), it.yaw.into());
            }
            MavMessage::GPS_GLOBAL_ORIGIN(it) => peer.origin.note(it),
            MavMessage::PARAM_VALUE(it) if self.is_output => peer.parameters.note(it),
            MavMessage::COMMAND_ACK(it)
                if it.command == MavCmd::MAV_CMD_NAV_LAND
                    && it.result == MavResult::MAV_RESULT_ACCEPTED =>
            {
                self.landing.iter_mut().for_each(Landing::note_agreement);
            }
            _ => {}
        }
        Some(self.sensors.read(peer.firmware, &message, now_s))
    }

    fn recognise(&mut self, sender: Target, heartbeat: &HEARTBEAT_DATA, now_s: f64) {
        let firmware = match heartbeat.autopilot {
            MavAutopilot::MAV_AUTOPILOT_ARDUPILOTMEGA => Firmware::ArduPilot,
            MavAutopilot::MAV_AUTOPILOT_PX4 => Firmware::Px4,
            _ => return,
        };
        self.target = Some(sender);
        self.peer.take_if(|peer| peer.firmware != firmware);
        let peer = self.peer.get_or_insert_with(|| {
            self.beat_s = f64::NEG_INFINITY;
            Peer {
                firmware,
                is_armed: false,
                since_s: now_s,
                heard_s: now_s,
                beats: 0,
                streams_s: BTreeMap::new(),
                parameters: Parameters::new(firmware, self.has_height),
                origin: Origin::default(),
                announcer: Announcer::default(),
            }
        });
        peer.is_armed = heartbeat.base_mode.contains(MavModeFlag::MAV_MODE_FLAG_SAFETY_ARMED);
    }

    pub(super) fn note_disconnection(&mut self) {
        self.peer = None;
    }

    pub(super) fn tick(&mut self, now_s: f64) {
        self.peer.take_if(|peer| now_s - peer.heard_s > SILENCE_S);
        if (0.0..1.0).contains(&(now_s - self.beat_s)) {
            return;
        }
        self.beat_s = now_s;
        self.outbox.push(messages::heartbeat());
        let streams = self.streams();
        let Some((peer, target)) = self.peer.as_mut().zip(self.target) else { return };
        self.asked_ns = nanoseconds(now_s);
        self.outbox.push(messages::timesync(self.asked_ns, 0, target));
        let asks_all = peer.beats.is_multiple_of(BEATS_BETWEEN_QUESTIONS)
            && (peer.beats == 0 || !peer.is_armed);
        for (id, rate_hz) in streams {
            // Many vehicles have no receiver.
            let is_missing = peer
                .streams_s
                .get(&id)
                .map_or(id != GPS_RAW_INT_DATA::ID, |last_s| now_s - last_s > 1.0 + 1.0 / rate_hz);
            if asks_all || is_missing {
                self.outbox.push(messages::stream_request(id, rate_hz, target));
            }
        }
        if asks_all && self.is_output {
            self.outbox
                .extend(peer.parameters.names().map(|it| messages::parameter_request(it, target)));
        }
        if peer.lacks_origin(now_s) {
            // It may have restarted without falling silent.
            peer.origin = Origin::default();
        }
        if let Some(mut ours) =
            self.georeference.filter(|_| self.is_output && peer.beats >= BEATS_BEFORE_ORIGIN)
        {
            ours.origin.altitude_m -= self.sensors.receiver.undulation_m;
            self.outbox.extend(peer.origin.beat(
                &ours,
                peer.firmware,
                self.feed.withheld.is_none(),
                target,
            ));
        }
        peer.beats += 1;
    }

    /// The messages that we ask for, and their rates in Hz.
    fn streams(&self) -> BTreeMap<u32, f64> {
        let Some(Peer { firmware, .. }) = self.peer else { return BTreeMap::new() };
        let imu_rate_hz = firmware.imu_rate_hz().min(self.max_imu_rate_hz);
        // Where one message holds both, the IMU's rate comes later and wins.
        let wanted = [
            (true, ATTITUDE_DATA::ID, ATTITUDE_RATE_HZ.min(imu_rate_hz / 2.0)),
            (self.sensors.takes_pressure, firmware.pressure_message(), PRESSURE_RATE_HZ),
            (self.sensors.takes_fixes, GPS_RAW_INT_DATA::ID, FIX_RATE_HZ.min(imu_rate_hz / 4.0)),
            (self.sensors.takes_imu, firmware.imu_message(), imu_rate_hz),
            (
                self.is_output && firmware == Firmware::ArduPilot,
                GPS_GLOBAL_ORIGIN_DATA::ID,
                ORIGIN_RATE_HZ,
            ),
        ];
        let mut streams = BTreeMap::new();
        streams.extend(wanted.into_iter().filter(|it| it.0).map(|(_, id, rate_hz)| (id, rate_hz)));
        streams
    }

    pub(super) fn take_pose_turn(&mut self, new_ranges: bool, now_s: f64) -> bool {
        self.feed.take_turn(new_ranges, now_s)
    }

    #[cfg(feature = "ros")]
    pub(super) fn note_new_frame(&mut self) {
        self.feed.note_new_frame();
    }

    /// Takes the place of the frame that the next pose is in.
    pub(super) fn note_georeference(&mut self, georeference: Option<Georeference>) {
        self.feed.bearing.note_georeference(georeference.as_ref());
        self.georeference = georeference;
    }

    pub(super) fn no_fixes(&self) -> u64 {
        self.sensors.receiver.no_fixes
    }

    pub(super) fn offer(&mut self, latest: Option<Pose>, now_s: f64) {
        let pose = self.feed.pass(latest, self.peer.as_ref().map(|peer| peer.firmware), now_s);
        let Some((peer, target)) = self.peer.as_mut().zip(self.target) else { return };
        let mut standing = Vec::new();
        if let Some(landing) = &mut self.landing {
            let repeats = landing.step(pose.is_some(), peer.is_armed, now_s);
            self.outbox.extend(repeats.map(|it| messages::land(it, peer.firmware, target)));
            standing.extend(
                landing.is_under_way().then(|| Announcement::critical("pose lost, landing")),
            );
        }
        if self.is_output {
            self.outbox.extend(pose);
            standing.extend(self.feed.announcements());
            let wrong = peer.parameters.wrong(self.sensors.receiver.has_had_fix());
            standing.extend(wrong.map(|(it, _)| {
                Announcement::warning(format!("set {} to {}", it.name, it.allowed[0]))
            }));
            standing.extend(
                peer.lacks_origin(now_s).then(|| Announcement::warning("set the EKF origin")),
            );
        } else {
            standing.extend(self.feed.announcements().take(1));
        }
        let news = peer.announcer.next(standing, peer.is_armed, now_s);
        self.outbox.extend(news.map(|it| messages::status_text(it.severity, &it.words)));
    }

    pub(super) fn summary(&self) -> String {
        let Some(peer) = &self.peer else { return "no autopilot".to_owned() };
        let stream = match self.feed.withheld {
            _ if !self.is_output => "is only listened to",
            None => "gets the pose",
            Some(_) => "gets no pose",
        };
        format!("{} {stream}", peer.firmware.name())
    }

    pub(super) fn warnings(&self, now_s: f64) -> Vec<String> {
        let Some(peer) = &self.peer else {
            let silence = format!(
                "no heartbeat of ArduPilot or PX4 comes over {}: check the wiring, and that port's \
                 protocol and speed",
                self.address
            );
            return Vec::from_iter((now_s - self.started_s > SILENCE_S).then_some(silence));
        };
        let name = peer.firmware.name();
        let mut warnings = Vec::new();
        for (id, what) in [(peer.firmware.imu_message(), "IMU"), (ATTITUDE_DATA::ID, "attitude")] {
            if self.streams().contains_key(&id) && peer.misses(id, now_s) {
                warnings.push(format!(
                    "{name} does not send its {what}: check the wire to it, and the link's speed"
                ));
            }
        }
        if self.is_output {
            warnings.extend(self.feed.warnings());
            warnings.extend(peer.parameters.wrong(self.sensors.receiver.has_had_fix()).map(
                |(rule, value)| {
                    format!(
                        "{name}'s {} is {value}: set it to {}, {}",
                        rule.name, rule.allowed[0], rule.reason
                    )
                },
            ));
            warnings.extend(peer.lacks_origin(now_s).then(|| {
                format!("{name} has no EKF origin, so it cannot hold a position: set one from the ground station")
            }));
            warnings.extend(self.georeference.and_then(|it| peer.origin.warning(&it, name)));
        }
        if self.landing.is_some_and(Landing::is_under_way) {
            warnings.push(format!("{name} was asked to land, since the pose is lost"));
        }
        warnings
    }

    pub(super) fn advice(&self) -> Option<String> {
        self.feed.bearing.measured_rad().map(|bearing_rad| {
            format!(
                "the map's x axis bears {:.1}° by the autopilot's compass: while the map stays the \
                 same, `autopilot.map_bearing: {bearing_rad:.3}` spares measuring it again",
                bearing_rad.to_degrees()
            )
        })
    }
}

fn nanoseconds(time_s: f64) -> i64 {
    (time_s * 1e9) as i64
}

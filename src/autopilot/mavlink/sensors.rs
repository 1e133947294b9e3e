//! The autopilot's IMU, barometer and GNSS receiver, on our clock and along the axes of ROS.

use mavlink::MessageData;
use mavlink::dialects::common::{
    HIGHRES_IMU_DATA, HighresImuUpdatedFlags, MavMessage, RAW_IMU_DATA, SCALED_PRESSURE_DATA,
};
use nalgebra::Vector3;

use super::Firmware;
use super::receiver::Receiver;
use crate::io::device::DeviceClock;
use crate::types::config::Config;
use crate::types::measurement::{GRAVITY_M_S2, Imu, Measurement, Pressure};

pub(super) const PRESSURE_RATE_HZ: f64 = 10.0;
/// A slower answer says more of a queue than of the link.
const MAX_ROUND_TRIP_S: f64 = 0.2;

pub(super) struct Sensors {
    /// An input whose topic is named comes from there, or is left out.
    pub takes_imu: bool,
    pub takes_pressure: bool,
    pub takes_fixes: bool,
    pub receiver: Receiver,
    clock: DeviceClock,
    /// The quickest so far. Half of it is taken to be the link's delay.
    round_trip_s: Option<f64>,
    last_pressure_s: f64,
}

impl Firmware {
    pub(super) fn imu_message(self) -> u32 {
        if self == Self::Px4 { HIGHRES_IMU_DATA::ID } else { RAW_IMU_DATA::ID }
    }

    /// PX4 leaves out whole readings where it is asked for fewer than it makes.
    pub(super) fn imu_rate_hz(self) -> f64 {
        if self == Self::Px4 { 250.0 } else { 200.0 }
    }

    /// PX4's comes with its IMU.
    pub(super) fn pressure_message(self) -> u32 {
        if self == Self::Px4 { HIGHRES_IMU_DATA::ID } else { SCALED_PRESSURE_DATA::ID }
    }
}

impl Sensors {
    pub(super) fn new(config: &Config) -> Self {
        let input = &config.input;
        Self {
            takes_imu: input.imu_topic.is_empty(),
            takes_pressure: input.pressure_topic.is_empty(),
            takes_fixes: input.gnss_topic.is_empty(),
            receiver: Receiver::default(),
            clock: DeviceClock::default(),
            round_trip_s: None,
            last_pressure_s: f64::NEG_INFINITY,
        }
    }

    /// The autopilot's clock read `own_s` between our question and its answer.
    pub(super) fn note_round_trip(&mut self, asked_s: f64, own_s: f64, now_s: f64) {
        let trip_s = now_s - asked_s;
        if (0.0..MAX_ROUND_TRIP_S).contains(&trip_s) {
            self.round_trip_s = Some(self.round_trip_s.unwrap_or(trip_s).min(trip_s));
            self.stamp(own_s, now_s);
        }
    }

    fn stamp(&mut self, own_s: f64, arrival_s: f64) -> f64 {
        self.clock.stamp(own_s, arrival_s - self.round_trip_s.unwrap_or(0.0) / 2.0)
    }

    /// Of a stamp in milliseconds, which is too coarse to set the clock by.
    pub(super) fn time_s(&self, own_ms: u32, now_s: f64) -> f64 {
        let time_s = self.clock.time_s(f64::from(own_ms) / 1e3);
        time_s.filter(|time_s| (now_s - time_s).abs() < 1.0).map_or(now_s, |it| it.min(now_s))
    }

    pub(super) fn read(
        &mut self,
        firmware: Firmware,
        message: &MavMessage,
        now_s: f64,
    ) -> Vec<Measurement> {
        let (imu, pressure) = match (firmware, message) {
            (Firmware::ArduPilot, MavMessage::RAW_IMU(it)) if it.id == 0 => {
                let rate = [it.xgyro, it.ygyro, it.zgyro].map(|it| f64::from(it) / 1e3);
                let force =
                    [it.xacc, it.yacc, it.zacc].map(|mg| f64::from(mg) * GRAVITY_M_S2 / 1e3);
                (Some(imu(self.stamp(it.time_usec as f64 / 1e6, now_s), rate, force)), None)
            }
            (Firmware::ArduPilot, MavMessage::SCALED_PRESSURE(it)) => {
                let time_s = self.time_s(it.time_boot_ms, now_s);
                (None, Some(Pressure { time_s, pressure_pa: f64::from(it.press_abs) * 1e2 }))
            }
            (Firmware::Px4, MavMessage::HIGHRES_IMU(it)) => {
                let time_s = self.stamp(it.time_usec as f64 / 1e6, now_s);
                let rate = [it.xgyro, it.ygyro, it.zgyro].map(f64::from);
                let force = [it.xacc, it.yacc, it.zacc].map(f64::from);
                let is_new = it
                    .fields_updated
                    .contains(HighresImuUpdatedFlags::HIGHRES_IMU_UPDATED_ABS_PRESSURE)
                    && (time_s - self.last_pressure_s).abs() >= 0.9 / PRESSURE_RATE_HZ;
                let pressure = Pressure { time_s, pressure_pa: it.abs_pressure.into() };
                (Some(imu(time_s, rate, force)), is_new.then_some(pressure))
            }
            (_, MavMessage::GPS_RAW_INT(it)) if self.takes_fixes => {
                // PX4 stamps it by the calendar, once it knows that.
                let own_ms = u32::try_from(it.time_usec / 1000);
                let time_s = own_ms.map_or(now_s, |own_ms| self.time_s(own_ms, now_s));
                return Vec::from_iter(self.receiver.read(it, time_s).map(Measurement::Fix));
            }
            _ => (None, None),
        };
        self.last_pressure_s = pressure.map_or(self.last_pressure_s, |it| it.time_s);
        let imu = imu.filter(|_| self.takes_imu).map(Measurement::Imu);
        imu.into_iter()
            .chain(pressure.filter(|_| self.takes_pressure).map(Measurement::Pressure))
            .collect()
    }
}

/// From a reading along forward, right and down.
fn imu(time_s: f64, rate_rad_s: [f64; 3], force_m_s2: [f64; 3]) -> Imu {
    let upright = |[forward, right, down]: [f64; 3]| Vector3::new(forward, -right, -down);
    Imu {
        time_s,
        angular_velocity_rad_s: upright(rate_rad_s),
        acceleration_m_s2: upright(force_m_s2),
    }
}

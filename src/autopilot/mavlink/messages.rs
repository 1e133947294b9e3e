//! The messages that we send. An autopilot's world is north, east, down, and its body forward, right, down.

use std::f64::consts::FRAC_PI_2;

use mavlink::dialects::common::{
    COMMAND_LONG_DATA, HEARTBEAT_DATA, MavAutopilot, MavCmd, MavMessage, MavModeFlag, MavSeverity,
    MavState, MavType, PARAM_REQUEST_READ_DATA, STATUSTEXT_DATA, TIMESYNC_DATA,
    VISION_POSITION_ESTIMATE_DATA,
};

use super::Firmware;
use super::receiver::PER_DEGREE;
use crate::autopilot::Fix;
use crate::math::rotation::{UNKNOWN_YAW_VARIANCE_RAD2, wrapped_rad};
use crate::types::earth::Geodetic;
use crate::types::estimate::Pose;

/// An autopilot's system and component.
pub(super) type Target = (u8, u8);

pub(super) fn heartbeat() -> MavMessage {
    MavMessage::HEARTBEAT(HEARTBEAT_DATA {
        custom_mode: 0,
        mavtype: MavType::MAV_TYPE_ONBOARD_CONTROLLER,
        autopilot: MavAutopilot::MAV_AUTOPILOT_INVALID,
        base_mode: MavModeFlag::empty(),
        system_status: MavState::MAV_STATE_ACTIVE,
        mavlink_version: 3,
    })
}

/// A question has no `answer_ns`.
pub(super) fn timesync(asked_ns: i64, answer_ns: i64, target: Target) -> MavMessage {
    let (target_system, target_component) = target;
    MavMessage::TIMESYNC(TIMESYNC_DATA {
        tc1: answer_ns,
        ts1: asked_ns,
        target_system,
        target_component,
    })
}

pub(super) fn parameter_request(name: &str, target: Target) -> MavMessage {
    MavMessage::PARAM_REQUEST_READ(PARAM_REQUEST_READ_DATA {
        param_index: -1,
        target_system: target.0,
        target_component: target.1,
        param_id: name.into(),
    })
}

pub(super) fn stream_request(message_id: u32, rate_hz: f64, target: Target) -> MavMessage {
    MavMessage::COMMAND_LONG(COMMAND_LONG_DATA {
        command: MavCmd::MAV_CMD_SET_MESSAGE_INTERVAL,
        param1: message_id as f32,
        param2: (1e6 / rate_hz).round() as f32,
        target_system: target.0,
        target_component: target.1,
        ..COMMAND_LONG_DATA::default()
    })
}

/// For one such message.
pub(super) fn request(message_id: u32, target: Target) -> MavMessage {
    MavMessage::COMMAND_LONG(COMMAND_LONG_DATA {
        command: MavCmd::MAV_CMD_REQUEST_MESSAGE,
        param1: message_id as f32,
        target_system: target.0,
        target_component: target.1,
        ..COMMAND_LONG_DATA::default()
    })
}

/// The altitude is above the sea.
#[expect(deprecated, reason = "the command that supersedes it dates only from 2025")]
pub(super) fn origin(place: &Geodetic, target: Target) -> MavMessage {
    MavMessage::SET_GPS_GLOBAL_ORIGIN(mavlink::dialects::common::SET_GPS_GLOBAL_ORIGIN_DATA {
        latitude: (place.latitude_deg * PER_DEGREE).round() as i32,
        longitude: (place.longitude_deg * PER_DEGREE).round() as i32,
        altitude: (place.altitude_m * 1e3).round() as i32,
        target_system: target.0,
        time_usec: 0,
    })
}

/// Where it is now.
pub(super) fn land(repeats: u8, firmware: Firmware, target: Target) -> MavMessage {
    // To PX4 a zero is a place and a heading. ArduPilot reads none of them.
    let unset = if firmware == Firmware::Px4 { f32::NAN } else { 0.0 };
    MavMessage::COMMAND_LONG(COMMAND_LONG_DATA {
        command: MavCmd::MAV_CMD_NAV_LAND,
        param4: unset,
        param5: unset,
        param6: unset,
        param7: unset,
        confirmation: repeats,
        target_system: target.0,
        target_component: target.1,
        ..COMMAND_LONG_DATA::default()
    })
}

pub(super) fn status_text(severity: MavSeverity, words: &str) -> MavMessage {
    let text = format!("ro_slam: {words}").as_str().into();
    MavMessage::STATUSTEXT(STATUSTEXT_DATA { severity, text, id: 0, chunk_seq: 0 })
}

/// Of a fix along east, north and up. Both autopilots take its frame as it is, unlike ODOMETRY's.
pub(super) fn vision_position(fix: &Fix, pose: &Pose) -> MavMessage {
    // Neither fuses an attitude that is NaN.
    let [roll, pitch, yaw] = fix.orientation.map_or([f32::NAN; 3], |ours| {
        let (roll_rad, pitch_rad, yaw_rad) = ours.euler_angles();
        [roll_rad, -pitch_rad, wrapped_rad(FRAC_PI_2 - yaw_rad)].map(|it| it as f32)
    });
    // The upper triangle, row by row, of x, y, z, roll, pitch and yaw.
    let (c, mut covariance) = (&fix.covariance_m2, [0.0; 21]);
    let yaw_rad2 = pose.yaw_variance_rad2.min(UNKNOWN_YAW_VARIANCE_RAD2);
    let tilt_rad2 = pose.tilt_variance_rad2.unwrap_or(yaw_rad2);
    let of_position = [(0, c.m22), (1, c.m12), (2, -c.m23), (6, c.m11), (7, -c.m13), (11, c.m33)];
    for (index, entry) in
        of_position.into_iter().chain([(15, tilt_rad2), (18, tilt_rad2), (20, yaw_rad2)])
    {
        covariance[index] = entry as f32;
    }
    MavMessage::VISION_POSITION_ESTIMATE(VISION_POSITION_ESTIMATE_DATA {
        usec: (fix.time_s * 1e6).round() as u64,
        x: fix.position_m.y as f32,
        y: fix.position_m.x as f32,
        z: -fix.position_m.z as f32,
        roll,
        pitch,
        yaw,
        covariance,
        reset_counter: fix.reset_counter,
    })
}

//! The session's rules. `test/live/` checks its bytes against an independent peer.

use mavlink::dialects::common::{
    COMMAND_ACK_DATA, GPS_GLOBAL_ORIGIN_DATA, HEARTBEAT_DATA, MavAutopilot, MavCmd, MavMessage,
    MavModeFlag, MavResult, VISION_POSITION_ESTIMATE_DATA,
};
use nalgebra::{Matrix3, Vector3};

use super::*;
use crate::types::earth::Geodetic;
use crate::types::integrity::{Integrity, IntegrityState};

const STEP_S: f64 = 0.05;
const PX4: MavAutopilot = MavAutopilot::MAV_AUTOPILOT_PX4;
const ARDUPILOT: MavAutopilot = MavAutopilot::MAV_AUTOPILOT_ARDUPILOTMEGA;
const LANDS: (&str, &str) = ("autopilot.on_lost", "land");

struct Bench {
    session: Session,
    autopilot: MavAutopilot,
    is_armed: bool,
    now_s: f64,
}

impl Bench {
    fn new(autopilot: MavAutopilot, settings: &[(&str, &str)]) -> Self {
        let mut config = Config::default();
        let common = [("autopilot.output", "mavlink"), ("autopilot.map_bearing", "0")];
        common.iter().chain(settings).for_each(|(key, value)| config.set(key, value).unwrap());
        let session = Session::new(&config, &Address::UdpIn(String::new()), 0.0);
        Self { session, autopilot, is_armed: true, now_s: 0.0 }
    }

    fn hear(&mut self, system_id: u32, message: MavMessage) -> bool {
        let header = MavHeader { system_id, component_id: 1, sequence: 0 };
        self.session.receive(header, message, self.now_s).is_some()
    }

    fn heartbeat(&self) -> MavMessage {
        let mut base_mode = MavModeFlag::empty();
        base_mode.set(MavModeFlag::MAV_MODE_FLAG_SAFETY_ARMED, self.is_armed);
        MavMessage::HEARTBEAT(HEARTBEAT_DATA {
            autopilot: self.autopilot,
            base_mode,
            ..Default::default()
        })
    }

    /// All that is sent while the vehicle rests at this x, or has no pose.
    fn run(&mut self, duration_s: f64, x_m: Option<f64>) -> Vec<MavMessage> {
        let position_covariance_m2 = Matrix3::identity() * 0.01;
        for _ in 0..(duration_s / STEP_S).round() as usize {
            self.now_s += STEP_S;
            let pose = x_m.map(|x_m| Pose {
                time_s: self.now_s,
                position_m: Vector3::new(x_m, 2.0, 3.0),
                position_covariance_m2,
                integrity: Integrity::of(IntegrityState::Tracking, &position_covariance_m2),
                ..Pose::default()
            });
            self.hear(7, self.heartbeat());
            self.session.tick(self.now_s);
            self.session.offer(pose, self.now_s);
        }
        self.session.take_outbox()
    }

    fn last_pose(&mut self, x_m: f64) -> VISION_POSITION_ESTIMATE_DATA {
        let pose =
            |it| if let MavMessage::VISION_POSITION_ESTIMATE(it) = it { Some(it) } else { None };
        self.run(0.2, Some(x_m)).into_iter().rev().find_map(pose).unwrap()
    }

    fn landings(&mut self, duration_s: f64, x_m: Option<f64>) -> usize {
        let is_landing = |it: &&MavMessage| matches!(it, MavMessage::COMMAND_LONG(it) if it.command == MavCmd::MAV_CMD_NAV_LAND);
        self.run(duration_s, x_m).iter().filter(is_landing).count()
    }
}

#[test]
fn a_map_that_faces_north_is_turned_and_a_jump_is_counted() {
    let mut bench = Bench::new(ARDUPILOT, &[]);
    let before = bench.last_pose(1.0);
    assert_eq!([before.x, before.y, before.z, before.yaw], [1.0, -2.0, -3.0, 0.0]);
    assert_eq!(bench.last_pose(1.2).reset_counter, before.reset_counter);
    assert_eq!(bench.last_pose(4.2).reset_counter, before.reset_counter + 1);
}

#[test]
fn only_px4_is_told_that_a_planar_map_has_no_height() {
    let variance =
        |autopilot| Bench::new(autopilot, &[("dimensions", "2")]).last_pose(0.0).covariance[11];
    assert!(variance(PX4) > 1e3 && variance(ARDUPILOT) < 0.02);
}

#[test]
fn new_ranges_never_wait_for_the_timer() {
    let mut session = Bench::new(PX4, &[]).session;
    let calls = [(false, 0.1), (true, 0.101), (true, 0.103), (false, 0.12), (false, 0.14)];
    let turns = calls.map(|(new_ranges, now_s)| session.take_pose_turn(new_ranges, now_s));
    assert_eq!(turns, [true, true, false, false, true]);
}

#[test]
fn a_second_vehicle_is_not_listened_to() {
    let mut bench = Bench::new(PX4, &[]);
    assert!(bench.hear(7, bench.heartbeat()) && !bench.hear(8, bench.heartbeat()));
    assert_eq!(bench.session.own_ids().0, 7);
}

#[test]
fn a_landing_is_asked_for_until_it_is_agreed_and_then_no_more() {
    let mut bench = Bench::new(PX4, &[LANDS]);
    assert_eq!(bench.landings(5.0, None), 0, "there was no pose to lose");
    assert_eq!(bench.landings(1.0, Some(0.0)) + bench.landings(0.7, None), 0);
    assert_eq!(bench.landings(1.0, Some(3.0)) + bench.landings(0.9, None), 0);
    assert_eq!(bench.landings(0.6, None), 2);
    let (command, result) = (MavCmd::MAV_CMD_NAV_LAND, MavResult::MAV_RESULT_ACCEPTED);
    bench.hear(
        7,
        MavMessage::COMMAND_ACK(COMMAND_ACK_DATA { command, result, ..Default::default() }),
    );
    assert_eq!(bench.landings(10.0, None), 0);
}

#[test]
fn nothing_lands_unasked_or_after_a_loss_on_the_ground() {
    let mut unasked = Bench::new(ARDUPILOT, &[]);
    assert_eq!(unasked.landings(1.0, Some(0.0)) + unasked.landings(10.0, None), 0);
    let mut grounded = Bench { is_armed: false, ..Bench::new(ARDUPILOT, &[LANDS]) };
    assert_eq!(grounded.landings(1.0, Some(0.0)) + grounded.landings(2.0, None), 0);
    grounded.is_armed = true;
    assert_eq!(grounded.landings(10.0, None), 0);
}

#[test]
fn each_change_of_state_is_told_once() {
    let mut bench = Bench::new(PX4, &[]);
    let sent = [None, Some(0.0), None, Some(0.0)].map(|x_m| bench.run(2.0, x_m)).concat();
    let words = sent.iter().filter_map(|it| match it {
        MavMessage::STATUSTEXT(it) => it.text.to_str().ok()?.strip_prefix("ro_slam: "),
        _ => None,
    });
    let told = ["starting", "tracking", "sending the pose", "lost", "tracking", "sending the pose"];
    assert_eq!(words.collect::<Vec<_>>(), told);
}

#[test]
fn an_origin_goes_only_to_an_autopilot_that_has_none_and_to_px4_only_after_poses() {
    let origins = |sent: Vec<MavMessage>| {
        sent.iter()
            .filter(|it| mavlink::Message::message_name(*it) == "SET_GPS_GLOBAL_ORIGIN")
            .count()
    };
    let place = Georeference::facing_east(Geodetic::at([47.0, 8.0, 500.0]));
    let mut ardupilot = Bench::new(ARDUPILOT, &[]);
    let rough = Georeference { covariance: nalgebra::Matrix4::identity() * 100.0, ..place };
    for (known, expected) in [(None, 0), (Some(rough), 0), (Some(place), 1)] {
        ardupilot.session.note_georeference(known);
        assert_eq!(origins(ardupilot.run(1.5, None)).min(1), expected);
    }

    let mut px4 = Bench::new(PX4, &[]);
    px4.session.note_georeference(Some(place));
    assert_eq!(origins(px4.run(10.0, None)) + origins(px4.run(2.5, Some(0.0))), 0);
    assert_eq!(origins(px4.run(2.5, Some(0.0))), 1);
    let theirs = GPS_GLOBAL_ORIGIN_DATA {
        latitude: 470_001_000,
        longitude: 80_000_000,
        ..Default::default()
    };
    px4.hear(7, MavMessage::GPS_GLOBAL_ORIGIN(theirs));
    assert_eq!(origins(px4.run(10.0, Some(0.0))), 0);
    assert!(px4.session.warnings(px4.now_s).iter().any(|it| it.contains("origin 11 m from")));
}

use std::f64::consts::FRAC_PI_2;

use nalgebra::Isometry3;
use proptest::prelude::*;

use super::*;
use crate::types::integrity::Integrity;

const STEP_S: f64 = 0.025;

fn gate(link: Link, settings: &[(&str, &str)]) -> Gate {
    let mut config = Config::default();
    config.set("anchors.a", "[0, 0, 0]").unwrap();
    settings.iter().for_each(|(key, value)| config.set(key, value).unwrap());
    Gate::new(&config, link)
}

/// At 8 m/s along x, with no heading.
fn pose(step: usize) -> Pose {
    let (time_s, velocity_m_s) = (step as f64 * STEP_S, Vector3::x() * 8.0);
    Pose {
        time_s,
        position_m: velocity_m_s * time_s,
        velocity_m_s,
        yaw_variance_rad2: 3.0,
        integrity: Integrity::of(IntegrityState::Tracking, &(Matrix3::identity() * 0.01)),
        ..Pose::default()
    }
}

fn with_odometry(yaw_variance_rad2: f64, step: usize) -> Pose {
    Pose { yaw_variance_rad2, map_from_odom: Some(Isometry3::identity()), ..pose(step) }
}

#[test]
fn only_a_usable_pose_within_the_limits_goes_out() {
    use IntegrityState::*;
    let passed = |state, horizontal_m, vertical_m| {
        let integrity = Integrity { state, horizontal_m, vertical_m, suspect: None };
        let limits = [("autopilot.max_horizontal", "1"), ("autopilot.max_vertical", "2")];
        gate(Link::Px4, &limits).pass(&Pose { integrity, ..pose(0) }).map(drop)
    };
    assert_eq!(passed(Tracking, 0.9, 1.9), Ok(()));
    assert_eq!(passed(Degraded, 0.9, 1.9), Ok(()));
    assert_eq!(passed(Starting, 0.1, 0.1), Err(Withheld::State(Starting)));
    assert_eq!(passed(Lost, 0.1, 0.1), Err(Withheld::State(Lost)));
    assert_eq!(passed(Tracking, 1.1, 0.1), Err(Withheld::Horizontal(1.1)));
    assert_eq!(passed(Tracking, 0.1, 2.1), Err(Withheld::Vertical(2.1)));
    assert!(passed(Tracking, f64::NAN, 0.1).is_err());
}

#[test]
fn a_new_frame_is_announced_even_without_a_jump() {
    let [mut px4, mut mavros] = [Link::Px4, Link::MavrosPose].map(|link| gate(link, &[]));
    for gate in [&mut px4, &mut mavros] {
        assert_eq!(gate.pass(&pose(0)).unwrap().reset_counter, 0);
        gate.note_new_frame();
    }
    assert_eq!(px4.pass(&pose(1)).unwrap().reset_counter, 1);
    assert_eq!(mavros.pass(&pose(1)), Err(Withheld::Jump));
    assert!(mavros.pass(&pose(40)).is_ok());
}

#[test]
fn a_position_that_the_autopilot_would_turn_waits_for_the_heading() {
    let any_heading = [("autopilot.map_faces_east", "false")];
    for mut gate in [gate(Link::Mavros, &[]), gate(Link::Px4, &any_heading)] {
        assert_eq!(gate.pass(&with_odometry(3.0, 0)), Err(Withheld::Heading));
        let fix = gate.pass(&with_odometry(0.01, 1)).unwrap();
        assert!(fix.is_turned && fix.orientation.is_some());
    }
}

#[test]
fn without_odometry_mavros_gets_the_position_alone_for_good() {
    let mut gate = gate(Link::Mavros, &[]);
    for pose in [pose(0), with_odometry(0.01, 1)] {
        let fix = gate.pass(&pose).unwrap();
        assert!(!fix.is_turned && fix.orientation.is_none());
    }
}

#[test]
fn px4_gets_the_heading_once_it_is_known_and_is_told_of_its_jump() {
    let mut gate = gate(Link::Px4, &[]);
    assert_eq!(gate.pass(&pose(0)).unwrap().orientation, None);
    let orientation = UnitQuaternion::new(Vector3::z() * FRAC_PI_2);
    let found = gate.pass(&Pose { orientation, ..with_odometry(0.01, 1) }).unwrap();
    assert_eq!((found.orientation, found.reset_counter), (Some(orientation), 0));
    assert_eq!(gate.pass(&with_odometry(0.01, 2)).unwrap().reset_counter, 1);
}

#[test]
fn a_pause_after_time_went_back_ends() {
    let mut gate = gate(Link::MavrosPose, &[]);
    gate.pass(&pose(1000)).unwrap();
    let first_sent = (0..100).position(|step| gate.pass(&pose(step)).is_ok()).unwrap();
    assert!((first_sent as f64 * STEP_S - PAUSE_S).abs() < 1.5 * STEP_S);
}

#[test]
fn a_planar_map_claims_no_height() {
    let fix = gate(Link::Px4, &[("dimensions", "2")]).pass(&pose(0)).unwrap();
    assert!(fix.covariance_m2.m33 > 1e3);
}

proptest! {
    #![proptest_config(crate::io::log::fuzz::seeded(200))]

    #[test]
    fn every_jump_is_announced_and_nothing_else(
        link in prop::sample::select(vec![Link::Px4, Link::MavrosPose]),
        events in prop::collection::vec((0..40, -1.0..1.0), 300),
    ) {
        let mut gate = gate(link, &[]);
        let mut offset_m = 0.0;
        let mut last: Option<(Fix, f64)> = None;
        for (step, (kind, size_m)) in events.into_iter().enumerate() {
            offset_m += if kind == 0 { size_m } else { 0.0 };
            let mut pose = pose(step);
            pose.position_m.y = offset_m;
            if kind == 1 {
                pose.integrity.state = IntegrityState::Lost;
            }
            let Ok(fix) = gate.pass(&pose) else { continue };
            let Some((before, before_m)) = last.replace((fix, offset_m)) else { continue };
            let has_jumped = (offset_m - before_m).abs() > 0.5;
            if link == Link::Px4 {
                prop_assert_eq!(fix.reset_counter != before.reset_counter, has_jumped);
            } else {
                prop_assert!(!has_jumped || fix.time_s - before.time_s >= PAUSE_S);
            }
        }
        prop_assert!(last.is_some());
    }
}

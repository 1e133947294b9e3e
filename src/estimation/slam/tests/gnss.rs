//! Flights with a satellite receiver.

use crate::evaluation::compare::fly;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::earth::Georeference;
use crate::types::estimate::Pose;
use crate::types::memory::SavedMap;

const RTK: &str = "gnss={wander: 0.01, sigma: 0.01, position: [-0.1, 0, 0.15]}";

#[test]
fn a_wandering_receiver_places_the_map_and_does_not_bend_it() {
    let [without, with] = ["gnss.enabled=false", "gnss.enabled=true"]
        .map(|it| fly("gnss", &[it, "duration=120"], 0..3));
    assert_eq!(with.figure("placed_percent"), 100.0);
    assert!(with.figure("earth_error_m") < 1.5, "{}", with.figure("earth_error_m"));
    assert!(with.figure("earth_nees") < 6.0, "{}", with.figure("earth_nees"));
    assert!(with.figure("laid_map_error_m") < 1.2 * without.figure("laid_map_error_m"));
    assert_eq!(with.figure("beyond_bounds_percent"), 0.0);
}

#[test]
fn a_receiver_that_jumps_is_named_and_hardly_moves_the_pose() {
    for kit in ["gnss.enabled=true", RTK] {
        let runs = fly("gnss", &[kit, "faults.gnss_jump.during=[50, 60]", "duration=70"], 0..1);
        assert_eq!(runs.figure("named_percent"), 100.0, "{kit}");
        assert!(runs.figure("moved_by_jump_m") < 0.3, "{kit}: {}", runs.figure("moved_by_jump_m"));
    }
}

#[test]
fn rtk_carries_the_pose_where_no_radio_is_heard() {
    let runs =
        fly("gnss", &[RTK, "anchors.count=4", "faults.blackout=[30, 90]", "duration=90"], 0..3);
    assert!(runs.figure("settled_path_ratio") < 1.5, "{}", runs.figure("settled_path_ratio"));
    assert!(runs.figure("earth_error_m") < 0.3, "{}", runs.figure("earth_error_m"));
    assert_eq!(runs.figure("beyond_bounds_percent"), 0.0);
}

#[test]
fn a_saved_place_gives_the_next_flight_its_first_pose_before_any_range() {
    let flown = |more: &[&str], seed: u64, map: &SavedMap| {
        let scenario =
            Scenario::load("gnss", &[&[RTK, "anchors.count=4", "duration=40"], more].concat())
                .unwrap();
        let mut pipeline = Pipeline::with_saved_map(&scenario.config().unwrap(), map).unwrap();
        scenario.measurements(seed).for_each(|it| pipeline.push(it));
        (Vec::<Pose>::from_iter(pipeline.take_poses()), pipeline.saved_map(), scenario.truth(seed))
    };
    let (_, map, _) = flown(&[], 0, &SavedMap::default());
    let Georeference { yaw_rad, .. } = map.georeference.unwrap();
    assert!((yaw_rad - 0.7).abs() < 0.02, "{yaw_rad}");
    let (poses, _, truth) = flown(&["faults.blackout=[0, 30]"], 0, &map);
    let outdoors = poses.iter().filter(|it| (10.0..30.0).contains(&it.time_s));
    assert!(outdoors.clone().count() > 500);
    for pose in outdoors {
        let error_m = pose.position_m
            - crate::evaluation::report::true_position_m(&truth.path, pose.time_s).unwrap();
        assert!(pose.integrity.state.is_usable() && error_m.norm() < 0.5, "{pose:?}");
    }
}

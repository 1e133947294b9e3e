//! Stretches with no ranges, gaps in every input, and a frame that must hold still through them.

use nalgebra::{Quaternion, Vector3};

use crate::evaluation::report::Score;
use crate::math::Alignment;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::config::Config;
use crate::types::estimate::{BeaconState, Pose};
use crate::types::measurement::{Measurement, Odometry, Range};

/// Loops near the origin, then 150 m east, then loops there.
fn position_m(time_s: f64) -> Vector3<f64> {
    let east_m = (time_s - 100.0).clamp(0.0, 150.0);
    Vector3::new(east_m + 5.0 * (0.2 * time_s).sin(), 5.0 - 5.0 * (0.2 * time_s).cos(), 0.0)
}

/// With exact odometry. A beacon is heard during its span of time.
fn fly_east(beacons: &[([f64; 2], [f64; 2])]) -> Pipeline {
    let mut config = Config::default();
    for (key, value) in
        [("dimensions", "2"), ("range.sigma", "0.1"), ("odometry.position_sigma", "0.05")]
    {
        config.set(key, value).unwrap();
    }
    let mut pipeline = Pipeline::new(&config).unwrap();
    for tick in 0..4000 {
        let (time_s, orientation) = (f64::from(tick) / 10.0, Quaternion::identity());
        let position_m = position_m(time_s);
        pipeline.push(Measurement::Odometry(Odometry {
            time_s,
            position_m,
            orientation,
            largest_variance: None,
        }));
        for (index, ([x_m, y_m], [from_s, to_s])) in beacons.iter().enumerate() {
            let noise_m = 0.14 * (f64::from(tick).powi(2) + index as f64).sin();
            let range_m = (Vector3::new(*x_m, *y_m, 0.0) - position_m).norm() + noise_m;
            let (from, to) = ("robot".into(), index.to_string().into());
            if (*from_s..*to_s).contains(&time_s) || (index == 0 && to_s == &100.0 && tick == 2500)
            {
                pipeline.push(Measurement::Range(Range {
                    time_s,
                    from,
                    to,
                    range_m,
                    variance_m2: 0.0,
                }));
            }
        }
    }
    pipeline
}

const FAR_BEACONS: [([f64; 2], [f64; 2]); 3] = [
    ([160.0, 0.0], [255.0, 400.0]),
    ([145.0, 14.0], [255.0, 400.0]),
    ([141.0, -6.0], [255.0, 400.0]),
];

#[test]
fn new_beacons_after_a_blind_stretch_do_not_move_the_pose() {
    let mut pipeline = fly_east(&FAR_BEACONS);
    let errors_m =
        pipeline.take_poses().map(|pose| (pose.position_m - position_m(pose.time_s)).norm());
    assert!(errors_m.fold(0.0, f64::max) < 0.5);
    assert!(pipeline.estimate().pose.unwrap().position_covariance_m2.trace() > 1.0);
}

#[test]
fn one_stray_range_after_a_blind_stretch_is_no_trap() {
    let pipeline = fly_east(&[&[([8.0, 9.0], [0.0, 100.0])], &FAR_BEACONS[..]].concat());
    let states: Vec<BeaconState> = pipeline.estimate().beacons.iter().map(|it| it.state).collect();
    assert_eq!(states, [BeaconState::Verified; 4]);
}

#[test]
fn odometry_that_goes_on_across_a_gap_in_every_input_is_used() {
    let scenario =
        Scenario::load("no_anchors", &["duration=90", "beacons.count=2", "dimensions=2"]).unwrap();
    for seed in 0..3 {
        let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
        // A range is the first to come back.
        let kept = scenario.measurements(seed).filter(|it| !(40.0..70.01).contains(&it.time_s()));
        kept.for_each(|measurement| pipeline.push(measurement));
        let poses: Vec<Pose> = pipeline.take_poses().collect();
        let path = Score::of(&poses, &[], &scenario.truth(seed), true).path.unwrap();
        assert!(path.aligned_rmse_m < 0.5, "{path:?}");
        assert!(!pipeline.status().events.contains_key("vehicle_relocated"));
    }
}

#[test]
fn once_beacons_are_verified_no_solve_moves_the_frame() {
    let scenario =
        Scenario::load("no_anchors", &["duration=150", "odometry.yaw_rate_bias=0.01"]).unwrap();
    let mut pipeline = Pipeline::new(&scenario.config().unwrap()).unwrap();
    let (mut before, mut solves, mut solves_checked) = (pipeline.estimate().beacons, None, 0);
    for measurement in scenario.measurements(1) {
        let is_late = measurement.time_s() > 40.0;
        pipeline.push(measurement);
        if !is_late {
            continue;
        }
        let (after, count) =
            (pipeline.estimate().beacons, pipeline.status().events["relinearised"]);
        if solves.replace(count).is_some_and(|earlier| earlier != count) {
            assert!(after.iter().all(|beacon| beacon.state == BeaconState::Verified));
            let mut alignment = Alignment::default();
            before
                .iter()
                .zip(&after)
                .for_each(|(old, new)| alignment.add(old.position_m, new.position_m));
            let moved = alignment.transform(Vector3::zeros()).unwrap();
            assert!(
                moved.translation.vector.norm() < 0.01 && moved.rotation.angle() < 0.001,
                "{moved}"
            );
            solves_checked += 1;
        }
        before = after;
    }
    assert!(solves_checked >= 3);
}

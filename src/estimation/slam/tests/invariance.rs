//! What must change nothing: the clock's origin, the odometry's frame, the site's frame and the ids.

use nalgebra::{Isometry3, Vector3};
use proptest::prelude::*;

use crate::math::rotation::yaw_rotation;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::types::config::Config;
use crate::types::measurement::{Measurement, NodeId};

const KINDS: [&[&str]; 4] = [
    &[],
    &["odometry.enabled=false"],
    &["anchors.count=0"],
    &["matched=true", "anchors.count=0", "odometry.yaw_sigma=0.01"],
];

struct Flight {
    config: Config,
    measurements: Vec<Measurement>,
}

impl Flight {
    fn new(kind: usize, seed: u64) -> Self {
        let imu = format!("imu.enabled={}", seed % 2 == 1);
        let overrides = [KINDS[kind], &["duration=45", "beacons.count=5", &imu]].concat();
        let scenario = Scenario::load("real_kit", &overrides).unwrap().drawn(seed);
        Self {
            config: scenario.config().unwrap(),
            measurements: scenario.measurements(seed).collect(),
        }
    }

    /// The path's end and then the nodes, in the order of their ids.
    fn places_m(self) -> Vec<Vector3<f64>> {
        let mut pipeline = Pipeline::new(&self.config).unwrap();
        self.measurements.into_iter().for_each(|measurement| pipeline.push(measurement));
        pipeline.flush();
        let estimate = pipeline.estimate();
        let nodes_m = estimate.beacons.iter().map(|beacon| beacon.position_m);
        std::iter::once(estimate.pose.unwrap().position_m).chain(nodes_m).collect()
    }
}

fn furthest_apart_m(first: &[Vector3<f64>], second: &[Vector3<f64>]) -> f64 {
    assert_eq!(first.len(), second.len());
    first.iter().zip(second).map(|(a, b)| (a - b).norm()).fold(0.0, f64::max)
}

fn frames() -> impl Strategy<Value = Isometry3<f64>> {
    (prop::array::uniform3(-3000.0..3000.0f64), -3.1..3.1f64)
        .prop_map(|(shift_m, yaw_rad)| Isometry3::from_parts(shift_m.into(), yaw_rotation(yaw_rad)))
}

proptest! {
    #![proptest_config(crate::io::log::fuzz::seeded(12))]

    #[test]
    fn the_clocks_origin_changes_nothing(kind in 0..KINDS.len(), seed in 0..100u64, origin_s in 1.0..1.8e9f64) {
        let mut moved = Flight::new(kind, seed);
        moved.measurements = moved.measurements.iter().map(|it| it.clone().restamped(it.time_s() + origin_s)).collect();
        prop_assert_eq!(moved.places_m(), Flight::new(kind, seed).places_m());
    }

    #[test]
    fn the_odometrys_frame_changes_nothing(kind in 0..KINDS.len(), seed in 0..100u64, frame in frames()) {
        let mut moved = Flight::new(kind, seed);
        for measurement in &mut moved.measurements {
            if let Measurement::Odometry(odometry) = measurement {
                odometry.position_m = frame.transform_point(&odometry.position_m.into()).coords;
                odometry.orientation = *frame.rotation * odometry.orientation;
            }
        }
        let apart_m = furthest_apart_m(&moved.places_m(), &Flight::new(kind, seed).places_m());
        prop_assert!(apart_m < 1e-3, "{apart_m} m");
    }

    #[test]
    fn a_shifted_and_turned_site_gives_the_same_map(kind in 0..KINDS.len(), seed in 0..100u64, frame in frames()) {
        let carry = |place_m: Vector3<f64>| frame.transform_point(&place_m.into()).coords;
        let mut moved = Flight::new(kind, seed);
        let site = &mut moved.config.site;
        site.anchors_m.values_mut().for_each(|anchor_m| *anchor_m = carry(*anchor_m));
        if site.anchors_m.is_empty() {
            (site.start_position_m, site.start_yaw_rad) = (Some(frame.translation.vector), Some(frame.rotation.scaled_axis().z));
        }
        let expected_m: Vec<_> = Flight::new(kind, seed).places_m().into_iter().map(carry).collect();
        let apart_m = furthest_apart_m(&moved.places_m(), &expected_m);
        prop_assert!(apart_m < 1e-3, "{apart_m} m");
    }

    #[test]
    fn the_order_within_a_stamp_changes_nothing(kind in 0..KINDS.len(), seed in 0..100u64) {
        let [mut first, mut second] = [(); 2].map(|()| Flight::new(kind, seed));
        for it in first.measurements.iter_mut().chain(&mut second.measurements) {
            if matches!(it, Measurement::Range(_)) {
                *it = it.clone().restamped((it.time_s() * 20.0).ceil() / 20.0);
            }
        }
        first.measurements.sort_by(|a, b| a.time_s().total_cmp(&b.time_s()));
        second.measurements.reverse();
        second.measurements.sort_by(|a, b| a.time_s().total_cmp(&b.time_s()));
        prop_assert_eq!(first.places_m(), second.places_m());
    }

    #[test]
    fn the_ids_change_nothing(kind in 0..KINDS.len(), seed in 0..100u64) {
        // The new names sort in the opposite order.
        let rename = |id: &NodeId| -> NodeId {
            if &**id == "robot" { id.clone() } else { id.bytes().map(|it| format!("{:03}", 255 - it)).collect::<String>().into() }
        };
        let mut moved = Flight::new(kind, seed);
        moved.config.site.anchors_m = moved.config.site.anchors_m.iter().map(|(id, it)| (rename(id), *it)).collect();
        for measurement in &mut moved.measurements {
            if let Measurement::Range(range) = measurement {
                (range.from, range.to) = (rename(&range.from), rename(&range.to));
            }
        }
        let mut places_m = moved.places_m();
        places_m[1..].reverse();
        let apart_m = furthest_apart_m(&places_m, &Flight::new(kind, seed).places_m());
        prop_assert!(apart_m < 1e-3, "{apart_m} m");
    }
}

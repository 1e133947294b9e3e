//! Every model's derivative against finite differences.

use nalgebra::{UnitQuaternion, Vector3};

use super::*;
use crate::estimation::state::{CORE_LEN, Core, Key, Values};
use crate::types::config::{Coasting, Config};
use crate::types::estimator::Radio;

const STEP: f64 = 1e-6;

fn values() -> Values {
    let mut values = Values::default();
    values.core = Core::from_fn(|index, _| {
        let size = if index < Key::GyroBias.at() { 2.0 } else { 0.05 };
        size * (1.0 + 2.3 * index as f64).sin()
    });
    values.set(Key::Tag(0), Vector3::new(0.4, -0.3, 0.2));
    for (key, count) in Key::OF_FIXES.into_iter().chain([Key::Pivot]).zip(1..) {
        values.set(key, Vector3::new(0.1, -0.2, 0.3) * f64::from(count));
    }
    for node in 0..2 {
        values.set(Key::Node(node), Vector3::new(6.0, -3.0, 2.5) * (1.0 - 1.7 * node as f64));
        values.set(Key::NodeOffset(node), Vector3::x() * 0.1);
    }
    values
}

fn assert_jacobian(model: impl Fn(&Values) -> Factor) {
    let (factor, values) = (model(&values()), values());
    let numeric = |moved: &Values| (model(moved).predicted_m - factor.predicted_m) / STEP;
    for index in 0..CORE_LEN {
        let mut moved = values.clone();
        moved.core[index] += STEP;
        assert!((numeric(&moved) - factor.jacobian.core[index]).abs() < 1e-4, "number {index}");
    }
    let keys = [Key::Tag(0), Key::Node(0), Key::Node(1), Key::NodeOffset(0), Key::NodeOffset(1)];
    for key in keys.into_iter().chain(Key::OF_FIXES) {
        let slope: Vector3<f64> =
            factor.jacobian.indexed.iter().filter(|it| it.0 == key).map(|it| it.1).sum();
        for axis in 0..key.len(3) {
            let mut moved = values.clone();
            moved.numbers_mut(key)[axis] += STEP;
            assert!((numeric(&moved) - slope[axis]).abs() < 1e-4, "{key:?}, axis {axis}");
        }
    }
}

#[test]
fn each_sensor_has_its_true_jacobian() {
    let attitude = UnitQuaternion::from_euler_angles(0.2, -0.3, 1.1);
    for drive in [
        Drive::Odometry,
        Drive::Inertial,
        Drive::Aligning(Sensor::Imu),
        Drive::Aligning(Sensor::Tags),
    ] {
        let mounting = Mounting {
            drive,
            attitude: Some(&attitude),
            time_s: 50.0,
            acceleration_m_s2: [1.5, -2.0].into(),
        };
        assert_jacobian(|values| range(&values.core, values, (Radio::Tag(0), 1), mounting));
        assert_jacobian(|values| altitude(&values.core, mounting));
        let fixes = (0..3).map(|axis| Observation::Fix { antenna: 0, axis });
        for observation in fixes.chain([Observation::Difference { tag: 0, nodes: [0, 1] }]) {
            assert_jacobian(|values| observation.factor(&values.core, values, mounting));
        }
    }
    assert_jacobian(|values| range(&values.core, values, (Radio::Node(0), 1), Mounting::UNKNOWN));
    assert_jacobian(|values| distance(values, [0, 1]));
}

fn motions() -> impl Iterator<Item = Motion> {
    let to = Reckoning {
        vehicle: Default::default(),
        time_s: 0.8,
        drifted_s: 0.8,
        odometer_m: Vector3::new(1.0, -0.6, 0.3),
        velocity_m_s: Vector3::new(1.4, -0.2, 0.5),
        attitude: UnitQuaternion::from_euler_angles(0.2, -0.3, 1.1),
        imu: ImuSums {
            travel_m: Vector3::new(1.0, -0.6, 0.3),
            velocity_m_s: Vector3::new(1.4, -0.2, 0.5),
            steered_rad: Vector3::new(0.01, -0.02, 0.03),
            ..ImuSums::default()
        },
    };
    let drives = [
        Drive::Odometry,
        Drive::Inertial,
        Drive::Coasting(Coasting::ConstantVelocity),
        Drive::Coasting(Coasting::RandomWalk),
        Drive::Blind { since_s: -3.0 },
        Drive::Aligning(Sensor::Odometry),
        Drive::Aligning(Sensor::Imu),
        Drive::Aligning(Sensor::Tags),
    ];
    let from = Reckoning::default();
    drives
        .into_iter()
        .map(move |drive| Motion::between(drive, &from, &to))
        .chain([Motion::beside_odometry(&from, &to)])
}

#[test]
fn each_motion_has_its_true_jacobian() {
    for motion in motions() {
        let core = values().core;
        let transition = motion.transition(&core);
        assert_eq!(motion.next(&core), transition.next);
        for (target, source) in
            (0..CORE_LEN).flat_map(|it| (0..CORE_LEN).map(move |other| (it, other)))
        {
            let moved = motion.transition(&(core + Core::ith(source, STEP))).next;
            let numeric = (moved - transition.next)[target] / STEP;
            let analytic = transition.pull_back(&Core::ith(target, 1.0))[source];
            assert!((numeric - analytic).abs() < 1e-4, "{motion:?}: {target} by {source}");
        }
    }
}

#[test]
fn coasting_has_the_textbook_noise() {
    let (motion, noise) = (motions().nth(2).unwrap(), Noise::new(&Config::default()));
    let position_m2 = motion.disturbance(&Core::zeros(), &noise).position_m2();
    assert!((position_m2.x - 0.49 * 0.8f64.powi(3) / 3.0).abs() < 1e-12);
}

#[test]
fn a_reading_stands_for_the_distance_that_gives_it() {
    let core = values().core;
    assert!((uncalibrate(&core, calibrate(&core, 7.0).0) - 7.0).abs() < 1e-12);
}

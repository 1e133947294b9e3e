//! What a radio and an altimeter should read.
//!
//! A radio reads `scale · ‖node − tag‖ + offsets`, where the tag is at
//! `position − latency · velocity + attitude · lever arm`.

use nalgebra::{UnitQuaternion, Vector3};

use crate::estimator::Radio;
use crate::math::rotation::{swing, turn_about_z};
use crate::state::{Core, CoreExt, Jacobian, Key, Values};

/// Closer than this, the direction between two points is noise.
pub(crate) const MIN_DISTANCE_M: f64 = 1e-6;

/// A predicted reading, and its derivative.
#[derive(Clone, Debug, Default)]
pub(crate) struct Factor {
    pub predicted_m: f64,
    pub jacobian: Jacobian,
    /// The ends of a range.
    pub ends_m: [Vector3<f64>; 2],
    /// What the model leaves out.
    pub variance_m2: f64,
}

/// The body's attitude in the odometry's frame. Without one, a tag is somewhere on a level circle.
pub(crate) type Mounting<'a> = Option<&'a UnitQuaternion<f64>>;

fn lever_m(core: &Core, values: &Values, tag: usize, mounting: Mounting) -> Vector3<f64> {
    let arm_m = values.get(Key::Tag(tag));
    match mounting {
        Some(attitude) => turn_about_z(core.scalar(Key::Heading), attitude * arm_m),
        None => Vector3::z() * arm_m.z,
    }
}

/// Where a tag was when it measured, and the variance along each axis that this leaves out.
pub(crate) fn tag_m(
    core: &Core,
    values: &Values,
    tag: usize,
    mounting: Mounting,
) -> (Vector3<f64>, f64) {
    let body_m =
        core.vector(Key::Position) - core.scalar(Key::Latency) * core.vector(Key::Velocity);
    let circle_m2 = values.get(Key::Tag(tag)).xy().norm_squared() / 2.0;
    (body_m + lever_m(core, values, tag, mounting), mounting.map_or(circle_m2, |_| 0.0))
}

/// The derivative of `direction · tag_m`.
pub(crate) fn tag_jacobian(
    core: &Core,
    values: &Values,
    tag: usize,
    mounting: Mounting,
    direction: Vector3<f64>,
) -> Jacobian {
    let mut jacobian = Jacobian::default();
    jacobian.core.set_vector(Key::Position, direction);
    jacobian.core.set_vector(Key::Velocity, -core.scalar(Key::Latency) * direction);
    jacobian.core[Key::Latency.at()] = -direction.dot(&core.vector(Key::Velocity));
    if let Some(attitude) = mounting {
        let along_odometry = turn_about_z(-core.scalar(Key::Heading), direction);
        let arm_m = attitude * values.get(Key::Tag(tag));
        jacobian.core[Key::Heading.at()] = along_odometry.dot(&swing(arm_m));
        jacobian.indexed.push((Key::Tag(tag), attitude.inverse() * along_odometry));
    }
    jacobian
}

/// The reading for a distance, and its derivatives by that distance and by the calibration.
pub(crate) fn calibrate(core: &Core, distance_m: f64) -> (f64, f64, Core) {
    let (scale, mut jacobian) = (1.0 + core.scalar(Key::RangeScale), Core::zeros());
    jacobian[Key::RangeScale.at()] = distance_m;
    jacobian[Key::RangeOffset.at()] = 1.0;
    (scale * distance_m + core.scalar(Key::RangeOffset), scale, jacobian)
}

/// The distance that a reading stands for.
pub(crate) fn uncalibrate(core: &Core, reading_m: f64) -> f64 {
    let (zero_m, scale, _) = calibrate(core, 0.0);
    ((reading_m - zero_m) / scale.max(0.1)).max(MIN_DISTANCE_M)
}

fn direction(ends_m: &[Vector3<f64>; 2]) -> (Vector3<f64>, f64) {
    let distance_m = (ends_m[1] - ends_m[0]).norm().max(MIN_DISTANCE_M);
    ((ends_m[1] - ends_m[0]) / distance_m, distance_m)
}

pub(crate) fn range(
    core: &Core,
    values: &Values,
    (from, to): (Radio, usize),
    mounting: Mounting,
) -> Factor {
    let (from_m, variance_m2) = match from {
        Radio::Tag(tag) => tag_m(core, values, tag, mounting),
        Radio::Node(node) => (values.get(Key::Node(node)), 0.0),
    };
    let ends_m = [from_m, values.get(Key::Node(to))];
    let (outward, distance_m) = direction(&ends_m);
    let (mut predicted_m, scale, by_calibration) = calibrate(core, distance_m);
    let mut jacobian = match from {
        Radio::Tag(tag) => tag_jacobian(core, values, tag, mounting, -scale * outward),
        Radio::Node(_) => Jacobian::default(),
    };
    jacobian.core += by_calibration;
    for (radio, sign) in [(from, -1.0), (Radio::Node(to), 1.0)] {
        if let Radio::Node(node) = radio {
            predicted_m += values.get(Key::NodeOffset(node)).x;
            jacobian.indexed.push((Key::Node(node), sign * scale * outward));
            jacobian.indexed.push((Key::NodeOffset(node), Vector3::x()));
        }
    }
    Factor { predicted_m, jacobian, ends_m, variance_m2 }
}

/// Between two nodes, by a tape and not a radio.
pub(crate) fn distance(values: &Values, nodes: [usize; 2]) -> Factor {
    let ends_m = nodes.map(|node| values.get(Key::Node(node)));
    let (outward, predicted_m) = direction(&ends_m);
    let mut jacobian = Jacobian::default();
    jacobian.indexed.extend([(Key::Node(nodes[0]), -outward), (Key::Node(nodes[1]), outward)]);
    Factor { predicted_m, jacobian, ends_m, variance_m2: 0.0 }
}

pub(crate) fn altitude(core: &Core) -> Factor {
    let mut factor = Factor::default();
    for index in [Key::Position.at() + 2, Key::AltimeterBias.at()] {
        factor.predicted_m += core[index];
        factor.jacobian.core[index] = 1.0;
    }
    factor
}

//! What a radio, an altimeter and a GNSS receiver should read.
//!
//! A radio reads `scale · ‖node − tag‖ + offsets + antenna pattern`, where the tag is at
//! `position − latency · velocity + attitude · lever arm`.

use nalgebra::{UnitQuaternion, Vector2, Vector3};

use super::alignment::{by_heading_vector, heading_vector};
use super::drive::Drive;
use super::motion::Reckoning;
use crate::estimation::state::{Core, CoreExt, Jacobian, Key, Values};
use crate::math::rotation::{swing, turn_about_z, yaw_rotation};
use crate::types::estimator::Radio;

/// Closer than this, the direction between two points is noise.
pub(crate) const MIN_DISTANCE_M: f64 = 1e-6;

/// A tag is half warm after this time.
const WARMING_S: f64 = 120.0;

/// A predicted reading, and its derivative.
#[derive(Clone, Debug, Default)]
pub(crate) struct Factor {
    pub predicted_m: f64,
    pub jacobian: Jacobian,
    /// The ends of a range, or of the one in a difference that counts positively.
    pub ends_m: [Vector3<f64>; 2],
    /// What the model leaves out.
    pub variance_m2: f64,
}

/// How the vehicle's state leads to its tags.
#[derive(Clone, Copy)]
pub(crate) struct Mounting<'a> {
    pub drive: Drive,
    /// Of the body, in the drive's frame. Without it, a tag is somewhere on a level circle.
    pub attitude: Option<&'a UnitQuaternion<f64>>,
    /// From the start.
    pub time_s: f64,
    /// Level, in the drive's frame, where an IMU gives it.
    pub acceleration_m_s2: Vector2<f64>,
}

impl<'a> Mounting<'a> {
    pub(crate) const UNKNOWN: Self = Self {
        drive: Drive::CONSTANT_VELOCITY,
        attitude: None,
        time_s: 0.0,
        acceleration_m_s2: Vector2::new(0.0, 0.0),
    };

    pub(crate) fn of(drive: Drive, at: &'a Reckoning) -> Self {
        let is_known = drive.has_attitude()
            || (at.vehicle.has_tag_baseline && matches!(drive, Drive::Aligning(_)));
        Self {
            drive,
            attitude: is_known.then_some(&at.attitude),
            time_s: at.time_s,
            acceleration_m_s2: at.imu.acceleration_m_s2,
        }
    }

    /// Whether the body's yaw in the map is estimated.
    pub(crate) fn gives_yaw(self) -> bool {
        self.attitude.is_some()
    }

    /// The body's move over a short time. A drone leans as it accelerates, so without the second term a
    /// late IMU would pass for a tag on a mast.
    pub(crate) fn move_m(self, core: &Core, ahead_s: f64) -> Vector3<f64> {
        ahead_s * (core.vector(Key::Velocity) + ahead_s / 2.0 * self.acceleration_m_s2(core))
    }

    fn acceleration_m_s2(self, core: &Core) -> Vector3<f64> {
        match self.drive {
            Drive::Inertial => {
                turn_about_z(core.scalar(Key::Heading), self.acceleration_m_s2.push(0.0))
            }
            _ => Vector3::zeros(),
        }
    }

    /// The share of `Key::WarmUp` that the tags' ranges have gained.
    pub(crate) fn warmth(self) -> f64 {
        self.time_s.max(0.0) / (self.time_s.max(0.0) + WARMING_S)
    }

    /// How far the state lags its stamps. A late IMU carries it late.
    pub(crate) fn lag_s(self, core: &Core) -> f64 {
        core.scalar(Key::ImuLatency) * f64::from(self.drive.uses_imu())
    }

    fn lever_m(self, core: &Core, arm_m: Vector3<f64>) -> Vector3<f64> {
        match self.attitude.map(|it| it * arm_m) {
            Some(arm_m) if self.drive.has_attitude() => {
                turn_about_z(core.scalar(Key::Heading), arm_m)
            }
            Some(arm_m) => (by_heading_vector(arm_m.xy()) * heading_vector(core)).push(arm_m.z),
            None => Vector3::z() * arm_m.z,
        }
    }
}

/// Where a tag was when it measured, and the variance along each axis that this leaves out.
pub(crate) fn tag_m(
    core: &Core,
    values: &Values,
    tag: usize,
    mounting: Mounting,
) -> (Vector3<f64>, f64) {
    let (ahead_s, arm_m) =
        (mounting.lag_s(core) - core.scalar(Key::Latency), values.get(Key::Tag(tag)));
    let body_m = core.vector(Key::Position) + mounting.move_m(core, ahead_s);
    let circle_m2 = arm_m.xy().norm_squared() / 2.0 * f64::from(mounting.attitude.is_none());
    (body_m + mounting.lever_m(core, arm_m), circle_m2)
}

/// The derivative of `direction · tag_m`.
pub(crate) fn tag_jacobian(
    core: &Core,
    values: &Values,
    tag: usize,
    mounting: Mounting,
    direction: Vector3<f64>,
) -> Jacobian {
    let (ahead_s, acceleration_m_s2) =
        (mounting.lag_s(core) - core.scalar(Key::Latency), mounting.acceleration_m_s2(core));
    let speed_m_s = direction.dot(&(core.vector(Key::Velocity) + ahead_s * acceleration_m_s2));
    let mut jacobian = Jacobian::default();
    jacobian.core.set_vector(Key::Position, direction);
    jacobian.core.set_vector(Key::Velocity, ahead_s * direction);
    jacobian.core[Key::Heading.at()] =
        direction.dot(&swing(acceleration_m_s2)) * ahead_s * ahead_s / 2.0;
    jacobian.core[Key::Latency.at()] = -speed_m_s;
    jacobian.core[Key::ImuLatency.at()] = speed_m_s * f64::from(mounting.drive.uses_imu());
    let Some(attitude) = mounting.attitude else { return jacobian };
    let arm_m = attitude * values.get(Key::Tag(tag));
    let along_drive = if mounting.drive.has_attitude() {
        let along_drive = turn_about_z(-core.scalar(Key::Heading), direction);
        jacobian.core[Key::Heading.at()] += along_drive.dot(&swing(arm_m));
        along_drive
    } else {
        let back = |level| by_heading_vector(level).tr_mul(&direction.xy());
        jacobian.core.fixed_rows_mut::<2>(Key::HeadingVector.at()).copy_from(&back(arm_m.xy()));
        back(heading_vector(core)).push(direction.z)
    };
    jacobian.indexed.push((Key::Tag(tag), attitude.inverse() * along_drive));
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

/// What the antenna's pattern adds to a range in this direction. Then its derivatives: by that direction,
/// and by the pattern's two keys.
fn antenna_m(
    core: &Core,
    mounting: Mounting,
    outward: Vector3<f64>,
) -> (f64, Vector3<f64>, [f64; 2]) {
    let Some(attitude) = mounting.attitude.filter(|_| mounting.drive.has_attitude()) else {
        return Default::default();
    };
    let body = yaw_rotation(core.scalar(Key::Heading)) * attitude;
    let [x, y, _] = body.inverse_transform_vector(&outward).into();
    let (cosine_m, sine_m) = (core.scalar(Key::AntennaCosine), core.scalar(Key::AntennaSine));
    let harmonics = [x * x - y * y, 2.0 * x * y];
    let slope_m = 2.0 * Vector3::new(cosine_m * x + sine_m * y, sine_m * x - cosine_m * y, 0.0);
    (cosine_m * harmonics[0] + sine_m * harmonics[1], body * slope_m, harmonics)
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
    let (antenna_m, by_outward_m, harmonics) = match from {
        Radio::Tag(_) => antenna_m(core, mounting, outward),
        Radio::Node(_) => Default::default(),
    };
    let by_node =
        scale * outward + (by_outward_m - outward * outward.dot(&by_outward_m)) / distance_m;
    let mut jacobian = match from {
        Radio::Tag(tag) => tag_jacobian(core, values, tag, mounting, -by_node),
        Radio::Node(_) => Jacobian::default(),
    };
    jacobian.core += by_calibration;
    let warmth = mounting.warmth() * f64::from(matches!(from, Radio::Tag(_)));
    predicted_m += warmth * core.scalar(Key::WarmUp) + antenna_m;
    jacobian.core[Key::Heading.at()] -= by_outward_m.dot(&swing(outward));
    jacobian.core[Key::AntennaCosine.at()] = harmonics[0];
    jacobian.core[Key::AntennaSine.at()] = harmonics[1];
    jacobian.core[Key::WarmUp.at()] = warmth;
    for (radio, sign) in [(from, -1.0), (Radio::Node(to), 1.0)] {
        if let Radio::Node(node) = radio {
            predicted_m += values.get(Key::NodeOffset(node)).x;
            jacobian.indexed.push((Key::Node(node), sign * by_node));
            jacobian.indexed.push((Key::NodeOffset(node), Vector3::x()));
        }
    }
    Factor { predicted_m, jacobian, ends_m, variance_m2 }
}

/// The range from a tag to the second node, less that to the first. What the tag adds to both cancels.
pub(crate) fn difference(
    core: &Core,
    values: &Values,
    (tag, nodes): (usize, [usize; 2]),
    mounting: Mounting,
) -> Factor {
    let [first, mut factor] =
        nodes.map(|node| range(core, values, (Radio::Tag(tag), node), mounting));
    factor.predicted_m -= first.predicted_m;
    factor.jacobian.core -= first.jacobian.core;
    factor.variance_m2 *= factor.jacobian.core.vector(Key::Position).norm_squared();
    for (key, slope) in first.jacobian.indexed {
        match factor.jacobian.indexed.iter_mut().find(|it| it.0 == key) {
            Some(shared) => shared.1 -= slope,
            None => factor.jacobian.indexed.push((key, -slope)),
        }
    }
    factor
}

/// A GNSS antenna is placed as a tag is, but by the receiver's own latency.
pub(crate) fn with_fix_latency(core: &Core, values: &Values) -> Core {
    let mut core = *core;
    core[Key::Latency.at()] = values.get(Key::FixLatency).x;
    core
}

/// A GNSS fix's east, north or up.
pub(crate) fn coordinate(
    core: &Core,
    values: &Values,
    (antenna, axis): (usize, usize),
    mounting: Mounting,
) -> Factor {
    let core = with_fix_latency(core, values);
    let (antenna_m, variance_m2) = tag_m(&core, values, antenna, mounting);
    let direction = turn_about_z(-values.get(Key::MapYaw).x, Vector3::ith(axis, 1.0));
    let way_m = antenna_m - values.get(Key::Pivot);
    let mut jacobian = tag_jacobian(&core, values, antenna, mounting, direction);
    let (key, by_pivot) = match axis {
        2 => (Key::PivotUp, Vector3::x()),
        _ => (Key::PivotEastNorth, Vector3::ith(axis, 1.0)),
    };
    jacobian.indexed.extend([
        (key, by_pivot),
        (Key::MapYaw, Vector3::x() * direction.dot(&swing(way_m))),
        (Key::FixLatency, Vector3::x() * std::mem::take(&mut jacobian.core[Key::Latency.at()])),
    ]);
    let predicted_m = by_pivot.dot(&values.get(key)) + direction.dot(&way_m);
    Factor { predicted_m, jacobian, ends_m: [antenna_m; 2], variance_m2 }
}

/// Between two nodes, by a tape and not a radio.
pub(crate) fn distance(values: &Values, nodes: [usize; 2]) -> Factor {
    let ends_m = nodes.map(|node| values.get(Key::Node(node)));
    let (outward, predicted_m) = direction(&ends_m);
    let mut jacobian = Jacobian::default();
    jacobian.indexed.extend([(Key::Node(nodes[0]), -outward), (Key::Node(nodes[1]), outward)]);
    Factor { predicted_m, jacobian, ends_m, variance_m2: 0.0 }
}

pub(crate) fn altitude(core: &Core, mounting: Mounting) -> Factor {
    let (mut factor, climb) = (Factor::default(), Key::Velocity.at() + 2);
    for (index, slope) in [
        (Key::Position.at() + 2, 1.0),
        (Key::AltimeterBias.at(), 1.0),
        (climb, mounting.lag_s(core)),
    ] {
        factor.predicted_m += slope * core[index];
        factor.jacobian.core[index] = slope;
    }
    factor.jacobian.core[Key::ImuLatency.at()] = core[climb] * f64::from(mounting.drive.uses_imu());
    factor
}

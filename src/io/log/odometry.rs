//! From odometry as its driver gives it to the pose of the vehicle's body, with z up.

use std::f64::consts::FRAC_1_SQRT_2;

use nalgebra::{Isometry3, Quaternion, UnitQuaternion, Vector3};

use crate::types::config::{Config, OdometryInput};
use crate::types::measurement::Odometry;

/// A twist says nothing of a longer gap, nor of a stamp that far astray.
const LONGEST_STEP_S: f64 = 5.0;
/// Less than this may be the noise of a vehicle at rest.
const TELLING_DISTANCE_M: f64 = 0.5;
/// Swaps north and east, and turns z over.
const ENU_FROM_NED: Quaternion<f64> = Quaternion::new(0.0, FRAC_1_SQRT_2, FRAC_1_SQRT_2, 0.0);
/// Half a turn about x, between forward-left-up and forward-right-down.
pub(super) const FRD_FROM_FLU: Quaternion<f64> = Quaternion::new(0.0, 1.0, 0.0, 0.0);

/// One message or row, in the driver's own axes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct OdometryReading {
    /// Of the child frame.
    pub pose: Odometry,
    pub twist: Option<Twist>,
}

/// Along the child frame's axes, as in `nav_msgs/Odometry`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Twist {
    pub linear_m_s: Vector3<f64>,
    pub angular_rad_s: Vector3<f64>,
}

/// Takes the readings of one source in the order in which they came.
#[derive(Clone, Debug)]
pub(crate) struct OdometryConverter {
    settings: OdometryInput,
    position: Watch<Vector3<f64>>,
    orientation: Watch<Quaternion<f64>>,
    /// Stands in for the pose from the first twist that moves, until the driver's own position does.
    reckoning: Option<Reckoning>,
}

/// Whether a value has ever differed from its first.
#[derive(Clone, Copy, Debug)]
struct Watch<T> {
    first: Option<T>,
    has_changed: bool,
}

#[derive(Clone, Copy, Debug)]
struct Reckoning {
    time_s: f64,
    twist: Twist,
    pose: Isometry3<f64>,
    has_gone_far: bool,
}

impl OdometryConverter {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            settings: config.input.odometry,
            position: Watch { first: None, has_changed: false },
            orientation: Watch { first: None, has_changed: false },
            reckoning: None,
        }
    }

    /// A reading that makes no sense stays that way, for the pipeline to count.
    pub(crate) fn convert(&mut self, reading: &OdometryReading) -> Odometry {
        let mut pose = self.reckon(reading).unwrap_or(reading.pose);
        let OdometryInput { is_ned, position_m, rotation } = self.settings;
        if is_ned {
            pose.position_m =
                Vector3::new(pose.position_m.y, pose.position_m.x, -pose.position_m.z);
            pose.orientation = ENU_FROM_NED * pose.orientation * FRD_FROM_FLU;
        }
        if rotation != UnitQuaternion::identity() || position_m != Vector3::zeros() {
            pose.orientation *= rotation.inverse().into_inner();
            pose.position_m -= UnitQuaternion::from_quaternion(pose.orientation) * position_m;
        }
        pose
    }

    /// What the user should know, for as long as it holds.
    pub(crate) fn warning(&self) -> Option<String> {
        let warning = "the odometry's position never changes, so its twist is integrated instead";
        self.reckoning.filter(|it| it.has_gone_far).map(|_| warning.to_owned())
    }

    fn reckon(&mut self, OdometryReading { pose, twist }: &OdometryReading) -> Option<Odometry> {
        self.position.see(Some(pose.position_m).filter(is_finite));
        self.orientation.see(pose.is_oriented().then_some(pose.orientation));
        if self.position.has_changed {
            self.reckoning = None;
            return None;
        }
        let twist = twist.filter(|it| is_finite(&it.linear_m_s) && is_finite(&it.angular_rad_s));
        let Some(twist) = twist.filter(|_| pose.time_s.is_finite()) else {
            // The driver's own position would be a jump back to the start.
            let position_m = Vector3::repeat(f64::NAN);
            return self.reckoning.map(|_| Odometry { position_m, ..*pose });
        };
        let start_m = self.position.first.unwrap_or_default();
        if self.reckoning.is_none() && twist.linear_m_s.norm() + twist.angular_rad_s.norm() > 0.0 {
            let turn = self.orientation.first.map(UnitQuaternion::from_quaternion);
            let start = Isometry3::from_parts(start_m.into(), turn.unwrap_or_default());
            let time_s = pose.time_s;
            self.reckoning = Some(Reckoning { time_s, twist, pose: start, has_gone_far: false });
        }
        // An attitude that the driver does keep up, as beside optical flow, beats integrated rates.
        let attitude = (self.orientation.has_changed && pose.is_oriented())
            .then(|| UnitQuaternion::from_quaternion(pose.orientation));
        let reckoning = self.reckoning.as_mut()?;
        reckoning.advance(pose.time_s, twist, attitude);
        let position_m = reckoning.pose.translation.vector;
        reckoning.has_gone_far |= (position_m - start_m).norm() > TELLING_DISTANCE_M;
        Some(Odometry { position_m, orientation: *reckoning.pose.rotation, ..*pose })
    }
}

impl Reckoning {
    /// By the trapezoid rule.
    fn advance(&mut self, time_s: f64, twist: Twist, attitude: Option<UnitQuaternion<f64>>) {
        let step_s = Some(time_s - self.time_s).filter(|it| it.abs() <= LONGEST_STEP_S);
        let half_s = step_s.unwrap_or(0.0) / 2.0;
        let turn = (self.twist.angular_rad_s + twist.angular_rad_s) * half_s;
        let before = self.pose.rotation;
        let after = attitude.unwrap_or(before * UnitQuaternion::from_scaled_axis(turn));
        self.pose.translation.vector +=
            (before * self.twist.linear_m_s + after * twist.linear_m_s) * half_s;
        (self.time_s, self.twist, self.pose.rotation) = (time_s, twist, after);
    }
}

impl<T: Copy + PartialEq> Watch<T> {
    fn see(&mut self, value: Option<T>) {
        if let Some(value) = value {
            self.has_changed |= *self.first.get_or_insert(value) != value;
        }
    }
}

/// Also false for a vector so long that integrating it would spoil all that follows.
fn is_finite(vector: &Vector3<f64>) -> bool {
    vector.norm() < 1e9
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn converter(settings: &[(&str, &str)]) -> OdometryConverter {
        let mut config = Config::default();
        settings.iter().for_each(|(key, value)| config.set(key, value).unwrap());
        OdometryConverter::new(&config)
    }

    fn reading(time_s: f64, pose: Isometry3<f64>, twist: Option<Twist>) -> OdometryReading {
        let (position_m, orientation) = (pose.translation.vector, *pose.rotation);
        let pose = Odometry { time_s, position_m, orientation, largest_variance: None };
        OdometryReading { pose, twist }
    }

    fn assert_near(found: Odometry, expected: Isometry3<f64>, tolerance: f64) {
        let turn = UnitQuaternion::from_quaternion(found.orientation);
        assert!((found.position_m - expected.translation.vector).norm() < tolerance, "{found:?}");
        assert!(turn.angle_to(&expected.rotation) < tolerance, "{found:?}");
    }

    #[test]
    fn north_and_nose_up_in_ned_are_y_and_nose_up() {
        let ned = Isometry3::new(Vector3::new(3.0, 1.0, -2.0), Vector3::y() * 0.2);
        let turn = UnitQuaternion::from_euler_angles(0.0, -0.2, std::f64::consts::FRAC_PI_2);
        let found = converter(&[("input.odometry.axes", "ned")]).convert(&reading(0.0, ned, None));
        assert_near(found, Isometry3::from_parts([1.0, 3.0, 2.0].into(), turn), 1e-7);
    }

    #[test]
    fn a_twist_alone_draws_its_circle_until_the_pose_moves() {
        let twist = Twist { linear_m_s: Vector3::x() * 2.0, angular_rad_s: Vector3::z() };
        let on_circle = |angle: f64| {
            Isometry3::new(
                2.0 * Vector3::new(angle.sin(), 1.0 - angle.cos(), 0.0),
                Vector3::z() * angle,
            )
        };
        let unset: fn(f64) -> Quaternion<f64> = |_| Quaternion::new(0.0, 0.0, 0.0, 0.0);
        let kept_up = |angle| *UnitQuaternion::from_euler_angles(0.0, 0.0, angle);
        for orientation in [unset, |_| Quaternion::identity(), kept_up] {
            let mut converter = converter(&[]);
            for time_s in (0..200).map(|step| f64::from(step) / 50.0) {
                let mut reading = reading(time_s, Isometry3::identity(), Some(twist));
                reading.pose.orientation = orientation(time_s);
                assert_near(converter.convert(&reading), on_circle(time_s), 1e-3);
            }
            assert!(converter.warning().unwrap().contains("twist is integrated"));
            let moved = reading(4.0, on_circle(1.0), Some(twist));
            assert_eq!((converter.convert(&moved), converter.warning()), (moved.pose, None));
        }
    }

    proptest! {
        #![proptest_config(crate::io::log::fuzz::seeded(50))]

        #[test]
        fn a_sensor_anywhere_on_the_body_gives_the_body(numbers in prop::array::uniform12(-1.5..1.5f64)) {
            let part = |at: usize| Vector3::from_column_slice(&numbers[at..at + 3]);
            let (body, rpy) = (Isometry3::new(part(0), part(3)), part(9));
            let turn = UnitQuaternion::from_euler_angles(rpy.x, rpy.y, rpy.z);
            let [position, rpy] = [part(6), rpy].map(|it| format!("{:?}", it.as_slice()));
            let mut converter = converter(&[("odometry.position", &position), ("odometry.rpy", &rpy)]);
            let sensor = body * Isometry3::from_parts(part(6).into(), turn);
            assert_near(converter.convert(&reading(0.0, sensor, None)), body, 1e-7);
        }
    }
}

//! The vehicle's states, at the head of a Gaussian, and how they move.
//!
//! The state holds no yaw but the *heading*: the turn about z from the odometry's frame to the map.
//! It stays valid through a silence of the odometry, and roll and pitch pass through untouched.

mod altimeter;
mod prediction;

use std::f64::consts::{PI, TAU};

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::Gaussian;
use super::heading_search::HeadingSearch;
use crate::config::{AltimeterSettings, Calibrate, Coasting, Config, MotionSettings};
use crate::estimate::{Calibration, Pose, Uncertain};
use crate::methods::{OdometryStep, Start};

pub(crate) const POSITION: usize = 0;
pub(crate) const VELOCITY: usize = 3;
pub(crate) const HEADING: usize = 6;
pub(crate) const ALTIMETER_BIAS: usize = 7;
/// The states before this one change with time; the rest are constants.
pub(crate) const MOVING_STATES: usize = 8;
pub(crate) const YAW_RATE_BIAS: usize = 8;
/// The range scale less one.
pub(crate) const RANGE_SCALE: usize = 9;
pub(crate) const RANGE_OFFSET: usize = 10;
/// What the odometry's horizontal steps must grow by.
pub(crate) const ODOMETRY_SCALE: usize = 11;
pub(crate) const VEHICLE_STATES: usize = 12;

pub(crate) const UNKNOWN_VELOCITY_VARIANCE_M2_S2: f64 = 1.0;
/// That of an angle spread evenly around the circle.
pub(crate) const UNKNOWN_YAW_VARIANCE_RAD2: f64 = PI * PI / 3.0;
pub(crate) const UNKNOWN_BIAS_VARIANCE_M2: f64 = 100.0;
/// A longer gap is predicted as this one, which already forgets the position.
pub(crate) const LONGEST_PREDICTION_S: f64 = 300.0;
/// Across a longer gap, the last velocity would only carry the pose off.
pub(crate) const VELOCITY_LIFE_S: f64 = 2.0;
/// Bounds the error of carrying the last odometry velocity forward.
const TYPICAL_ACCELERATION_M_S2: f64 = 1.0;

/// What carries the position forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Motion {
    Odometry,
    Coasting(Coasting),
}

#[derive(Clone, Debug)]
enum Heading {
    /// No odometry yet. Holds the start's yaw.
    Awaited(f64),
    Searching(HeadingSearch),
    Known,
}

/// A tag's place now.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Antenna {
    pub position_m: Vector3<f64>,
    /// From the state's position, along the odometry's axes.
    pub odometry_offset_m: Vector3<f64>,
    /// The derivative of `position_m` by the heading.
    pub swing_m: Vector3<f64>,
    /// Per axis, what the state does not account for.
    pub extra_variance_m2: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Vehicle {
    settings: MotionSettings,
    altimeter: AltimeterSettings,
    /// One for each axis in use.
    axes: Vector3<f64>,
    motion: Motion,
    heading: Heading,
    /// The time that the state stands for. With odometry it is the last step's.
    state_time_s: f64,
    now_s: f64,
    last_step: Option<OdometryStep>,
    odometer_m: Vector3<f64>,
    /// The position when the odometry fell silent.
    silenced_at_m: Vector3<f64>,
    /// Subtracted from altitudes, so that the bias state starts at zero.
    altitude_datum_m: Option<f64>,
    altitude_refusals: u32,
}

pub(crate) fn turn_about_z(angle_rad: f64, vector: Vector3<f64>) -> Vector3<f64> {
    let (sine, cosine) = angle_rad.sin_cos();
    Vector3::new(cosine * vector.x - sine * vector.y, sine * vector.x + cosine * vector.y, vector.z)
}

/// The derivative of a turned vector by the angle of the turn.
pub(crate) fn swing(turned: Vector3<f64>) -> Vector3<f64> {
    Vector3::new(-turned.y, turned.x, 0.0)
}

/// The same angle, between -π and π.
pub(crate) fn wrapped_rad(angle_rad: f64) -> f64 {
    (angle_rad + PI).rem_euclid(TAU) - PI
}

pub(crate) fn yaw_rotation(yaw_rad: f64) -> UnitQuaternion<f64> {
    UnitQuaternion::from_axis_angle(&Vector3::z_axis(), yaw_rad)
}

pub(crate) fn yaw_of(attitude: &UnitQuaternion<f64>) -> f64 {
    let forward = attitude * Vector3::x();
    forward.y.atan2(forward.x)
}

impl Vehicle {
    /// The model, and a Gaussian of its `VEHICLE_STATES`. A state that is not in use has no variance.
    pub(crate) fn new(config: &Config, start: &Start) -> (Self, Gaussian) {
        let vehicle = Self {
            settings: config.motion,
            altimeter: config.altimeter,
            axes: config.site.flatten(Vector3::repeat(1.0)),
            motion: Motion::Coasting(config.motion.coasting),
            heading: start
                .yaw_rad
                .map_or_else(|| Heading::Searching(HeadingSearch::default()), Heading::Awaited),
            state_time_s: start.time_s,
            now_s: start.time_s,
            last_step: None,
            odometer_m: Vector3::zeros(),
            silenced_at_m: start.position_m,
            altitude_datum_m: None,
            altitude_refusals: 0,
        };
        let mut state = Gaussian::default();
        for _ in 0..VEHICLE_STATES {
            state.push(0.0, 0.0);
        }
        vehicle.place(&mut state, start.position_m, &start.position_covariance_m2);
        let heading_variance_rad2 =
            start.yaw_rad.map_or(UNKNOWN_YAW_VARIANCE_RAD2, |_| start.yaw_variance_rad2);
        state.reset(HEADING, start.yaw_rad.unwrap_or(0.0), heading_variance_rad2);
        state.reset(ALTIMETER_BIAS, 0.0, UNKNOWN_BIAS_VARIANCE_M2);
        state.reset(YAW_RATE_BIAS, 0.0, config.motion.yaw_rate_bias_sigma_rad_s.powi(2));
        state.reset(ODOMETRY_SCALE, 0.0, config.odometry_scale_sigma().powi(2));
        match config.range.calibrate {
            Calibrate::None => {}
            Calibrate::Scale => state.reset(RANGE_SCALE, 0.0, config.range.scale_sigma.powi(2)),
            // The tag's own offset is common to all of its ranges.
            Calibrate::Offset | Calibrate::NodeOffsets => {
                state.reset(RANGE_OFFSET, 0.0, config.range.offset_sigma_m.powi(2))
            }
        }
        (vehicle, state)
    }

    pub(crate) fn motion(&self) -> Motion {
        self.motion
    }

    pub(crate) fn now_s(&self) -> f64 {
        self.now_s
    }

    pub(crate) fn state_time_s(&self) -> f64 {
        self.state_time_s
    }

    /// The sum of the odometry's steps.
    pub(crate) fn odometer_m(&self) -> Vector3<f64> {
        self.odometer_m
    }

    pub(crate) fn has_had_odometry(&self) -> bool {
        self.last_step.is_some()
    }

    pub(crate) fn knows_heading(&self) -> bool {
        matches!(self.heading, Heading::Known)
    }

    pub(crate) fn seeks_heading(&self) -> bool {
        matches!(self.heading, Heading::Searching(_))
    }

    /// Forgets the position and the velocity, and starts again from the given place.
    pub(crate) fn place(
        &self,
        state: &mut Gaussian,
        position_m: Vector3<f64>,
        covariance_m2: &Matrix3<f64>,
    ) {
        for axis in 0..3 {
            state.reset(POSITION + axis, position_m[axis], 0.0);
        }
        state.add_block_noise(POSITION, covariance_m2);
        self.restart_velocity(state, Vector3::zeros());
    }

    fn restart_velocity(&self, state: &mut Gaussian, velocity_m_s: Vector3<f64>) {
        let in_use = self.axes * f64::from(self.settings.coasting == Coasting::ConstantVelocity);
        for axis in 0..3 {
            state.reset(
                VELOCITY + axis,
                in_use[axis] * velocity_m_s[axis],
                in_use[axis] * UNKNOWN_VELOCITY_VARIANCE_M2_S2,
            );
        }
    }

    pub(crate) fn velocity_m_s(&self, state: &Gaussian) -> Vector3<f64> {
        match (self.motion, self.last_step) {
            (Motion::Odometry, Some(step)) => {
                turn_about_z(state.mean()[HEADING], step.velocity_m_s)
            }
            _ => state.point(VELOCITY),
        }
    }

    pub(crate) fn antenna(&self, state: &Gaussian, lever_arm_m: Vector3<f64>) -> Antenna {
        let (odometry_offset_m, extra_variance_m2) = match (self.motion, self.last_step) {
            (Motion::Odometry, Some(step)) => {
                let ahead_s = self.now_s - step.time_s;
                let offset_m = step.velocity_m_s * ahead_s + step.attitude * lever_arm_m;
                (
                    offset_m.component_mul(&self.axes),
                    (TYPICAL_ACCELERATION_M_S2 * ahead_s.powi(2) / 2.0).powi(2),
                )
            }
            // With no yaw, the tag is somewhere on a level circle.
            _ => (Vector3::z() * lever_arm_m.z, lever_arm_m.xy().norm_squared() / 2.0),
        };
        let offset_m = turn_about_z(state.mean()[HEADING], odometry_offset_m);
        Antenna {
            position_m: state.point(POSITION) + offset_m,
            odometry_offset_m,
            swing_m: swing(offset_m),
            extra_variance_m2,
        }
    }

    pub(crate) fn pose(&self, state: &Gaussian) -> Pose {
        let body = self.antenna(state, Vector3::zeros());
        let following = self.motion == Motion::Odometry;
        let velocity_covariance_m2_s2 = if following {
            // A step's noise, spread over the tenth of a second that the velocity is smoothed by.
            Matrix3::from_diagonal(
                &(self.axes * self.settings.odometry_sigma_m_sqrt_s.powi(2) / 0.1),
            )
        } else {
            state.block(VELOCITY, VELOCITY)
        };
        Pose {
            time_s: self.now_s,
            position_m: body.position_m,
            orientation: yaw_rotation(state.mean()[HEADING]) * self.attitude(),
            position_covariance_m2: state.block(POSITION, POSITION)
                + Matrix3::from_diagonal(&(self.axes * body.extra_variance_m2)),
            yaw_variance_rad2: if following {
                state.variance(HEADING)
            } else {
                UNKNOWN_YAW_VARIANCE_RAD2
            },
            velocity_m_s: self.velocity_m_s(state),
            velocity_covariance_m2_s2,
            map_from_odom: None,
        }
    }

    /// The body's latest attitude in the odometry's frame.
    pub(crate) fn attitude(&self) -> UnitQuaternion<f64> {
        self.last_step.map_or_else(UnitQuaternion::identity, |step| step.attitude)
    }

    pub(crate) fn calibration(&self, state: &Gaussian) -> Calibration {
        Calibration {
            range_scale: estimated(state, RANGE_SCALE, 1.0),
            range_offset_m: estimated(state, RANGE_OFFSET, 0.0),
            yaw_rate_bias_rad_s: estimated(state, YAW_RATE_BIAS, 0.0),
            odometry_scale: estimated(state, ODOMETRY_SCALE, 1.0)
                .filter(|_| self.has_had_odometry()),
            altimeter_bias_m: self
                .altitude_datum_m
                .and_then(|datum_m| estimated(state, ALTIMETER_BIAS, datum_m)),
            ..Calibration::default()
        }
    }
}

/// A state plus a constant, if the state is in use.
pub(crate) fn estimated(state: &Gaussian, index: usize, base: f64) -> Option<Uncertain> {
    let variance = state.variance(index);
    (variance > 0.0)
        .then(|| Uncertain { value: base + state.mean()[index], sigma: variance.sqrt() })
}

//! The vehicle's states, at the head of a Gaussian, and how they move.
//!
//! The state holds no yaw but the *heading*: the turn about z from the odometry's frame to the map.
//! It stays valid through a silence of the odometry, and roll and pitch pass through untouched.

use std::f64::consts::PI;

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::Gaussian;
use super::heading_search::HeadingSearch;
use crate::config::{AltimeterSettings, Calibrate, Coasting, Config, MotionSettings};
use crate::estimate::{Calibration, Pose, Uncertain};
use crate::measurement::Altitude;
use crate::methods::{OdometryStep, Outcome, Refusal, Start};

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
/// Bounds the error of carrying the last odometry velocity forward.
const TYPICAL_ACCELERATION_M_S2: f64 = 1.0;
const ALTITUDE_GATE_SIGMAS: f64 = 6.0;
/// This many refused in a row mean that the altimeter's bias has stepped.
const ALTITUDE_REFUSALS_TO_REBASE: u32 = 10;
/// Beyond this the position says nothing about the heading.
const LOCALISED_VARIANCE_M2: f64 = 4.0;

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

    /// Whether advancing to this time would give up on the odometry.
    pub(crate) fn odometry_expires_before(&self, time_s: f64) -> bool {
        self.motion == Motion::Odometry
            && self.last_step.is_some_and(|step| step.expires_s < time_s)
    }

    /// Moves the clock on. Call it before using a range.
    pub(crate) fn advance(&mut self, state: &mut Gaussian, time_s: f64) {
        if self.odometry_expires_before(time_s) {
            self.start_coasting(state);
        }
        self.now_s = self.now_s.max(time_s);
        if let Motion::Coasting(model) = self.motion {
            self.coast(state, model, (self.now_s - self.state_time_s).min(LONGEST_PREDICTION_S));
            self.state_time_s = self.now_s;
        }
    }

    pub(crate) fn odometry(&mut self, state: &mut Gaussian, step: &OdometryStep) {
        self.advance(state, step.time_s);
        self.odometer_m += step.displacement_m;
        if self.motion == Motion::Odometry {
            self.follow(state, step);
        } else if self.settle_heading(state, step) {
            self.heading = Heading::Known;
            self.motion = Motion::Odometry;
        }
        self.last_step = Some(*step);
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

    /// Stops following the odometry until its heading has been found again.
    pub(crate) fn forget_heading(&mut self, state: &mut Gaussian) {
        if self.motion == Motion::Odometry {
            self.start_coasting(state);
        }
        self.heading = Heading::Searching(HeadingSearch::default());
        state.reset(HEADING, state.mean()[HEADING], UNKNOWN_YAW_VARIANCE_RAD2);
    }

    pub(crate) fn restart_velocity(&self, state: &mut Gaussian, velocity_m_s: Vector3<f64>) {
        let in_use = self.axes * f64::from(self.settings.coasting == Coasting::ConstantVelocity);
        for axis in 0..3 {
            state.reset(
                VELOCITY + axis,
                in_use[axis] * velocity_m_s[axis],
                in_use[axis] * UNKNOWN_VELOCITY_VARIANCE_M2_S2,
            );
        }
    }

    fn start_coasting(&mut self, state: &mut Gaussian) {
        self.restart_velocity(state, self.velocity_m_s(state));
        self.silenced_at_m = state.point(POSITION);
        self.motion = Motion::Coasting(self.settings.coasting);
    }

    /// Whether the odometry can take over from here.
    fn settle_heading(&mut self, state: &mut Gaussian, step: &OdometryStep) -> bool {
        let position_m = state.point(POSITION);
        let variance_m2 = (state.variance(POSITION) + state.variance(POSITION + 1)) / 2.0;
        match &mut self.heading {
            Heading::Awaited(yaw_rad) => {
                state.mean_mut()[HEADING] = *yaw_rad - yaw_of(&step.attitude);
                true
            }
            Heading::Searching(search) => {
                if step.unseen_displacement_m.is_some() {
                    *search = HeadingSearch::default();
                }
                let localised = variance_m2 < LOCALISED_VARIANCE_M2;
                let found = localised
                    .then(|| search.observe(self.odometer_m, position_m, variance_m2))
                    .flatten();
                found
                    .inspect(|&(heading_rad, variance_rad2)| {
                        state.reset(HEADING, heading_rad, variance_rad2)
                    })
                    .is_some()
            }
            Heading::Known => {
                // An odometry that restarted during its silence claims a move that was not made.
                let restarted = step.unseen_displacement_m.is_some_and(|claimed_m| {
                    let miss_m = turn_about_z(state.mean()[HEADING], claimed_m)
                        - (position_m - self.silenced_at_m);
                    miss_m.xy().norm() > 1.0 + 6.0 * variance_m2.sqrt() + 0.1 * claimed_m.norm()
                });
                if restarted {
                    self.forget_heading(state);
                }
                !restarted
            }
        }
    }

    fn follow(&mut self, state: &mut Gaussian, step: &OdometryStep) {
        let stepped_m = turn_about_z(state.mean()[HEADING], step.displacement_m);
        let moved_m = stepped_m + state.mean()[ODOMETRY_SCALE] * stepped_m.xy().push(0.0);
        state.set_point(POSITION, state.point(POSITION) + moved_m);
        if state.variance(ODOMETRY_SCALE) > 0.0 {
            state.shear(POSITION, ODOMETRY_SCALE, stepped_m.x);
            state.shear(POSITION + 1, ODOMETRY_SCALE, stepped_m.y);
        }
        state.shear(POSITION, HEADING, -moved_m.y);
        state.shear(POSITION + 1, HEADING, moved_m.x);
        self.add_position_noise(
            state,
            self.settings.odometry_sigma_m_sqrt_s.powi(2) * step.duration_s,
        );
        self.drift(state, step.duration_s);
        self.state_time_s = step.time_s;
    }

    fn coast(&self, state: &mut Gaussian, model: Coasting, duration_s: f64) {
        if duration_s <= 0.0 {
            return;
        }
        self.drift(state, duration_s);
        if model == Coasting::RandomWalk {
            return self.add_position_noise(
                state,
                self.settings.random_walk_sigma_m_sqrt_s.powi(2) * duration_s,
            );
        }
        state.set_point(POSITION, state.point(POSITION) + state.point(VELOCITY) * duration_s);
        for axis in 0..3 {
            let velocity_variance =
                self.axes[axis] * self.settings.acceleration_sigma_m_s_sqrt_s.powi(2) * duration_s;
            state.shear(POSITION + axis, VELOCITY + axis, duration_s);
            state.add_noise(
                POSITION + axis,
                POSITION + axis,
                velocity_variance * duration_s.powi(2) / 3.0,
            );
            state.add_noise(POSITION + axis, VELOCITY + axis, velocity_variance * duration_s / 2.0);
            state.add_noise(VELOCITY + axis, VELOCITY + axis, velocity_variance);
        }
    }

    fn add_position_noise(&self, state: &mut Gaussian, variance_m2: f64) {
        state.add_block_noise(POSITION, &Matrix3::from_diagonal(&(self.axes * variance_m2)));
    }

    /// The slow wander of the heading and of the altimeter's bias.
    fn drift(&self, state: &mut Gaussian, duration_s: f64) {
        if self.knows_heading() {
            if self.settings.yaw_rate_bias_sigma_rad_s > 0.0 {
                state.mean_mut()[HEADING] -= state.mean()[YAW_RATE_BIAS] * duration_s;
                state.shear(HEADING, YAW_RATE_BIAS, -duration_s);
            }
            state.add_noise(
                HEADING,
                HEADING,
                self.settings.yaw_sigma_rad_sqrt_s.powi(2) * duration_s,
            );
        }
        state.add_noise(
            ALTIMETER_BIAS,
            ALTIMETER_BIAS,
            self.altimeter.drift_m_sqrt_s.powi(2) * duration_s,
        );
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

    /// An altitude as the bias state sees it. `None` before the first.
    pub(crate) fn above_datum_m(&self, altitude: &Altitude) -> Option<f64> {
        self.altitude_datum_m.map(|datum_m| altitude.altitude_m - datum_m)
    }

    pub(crate) fn altitude(&mut self, state: &mut Gaussian, altitude: &Altitude) -> Outcome {
        self.advance(state, altitude.time_s);
        let body = self.antenna(state, Vector3::zeros());
        let predicted_m = body.position_m.z + state.mean()[ALTIMETER_BIAS];
        let datum_m = *self.altitude_datum_m.get_or_insert(altitude.altitude_m - predicted_m);
        let innovation_m = altitude.altitude_m - datum_m - predicted_m;
        let row = [(POSITION + 2, 1.0), (ALTIMETER_BIAS, 1.0)];
        let noise_m2 = self.altimeter.sigma_m.powi(2) + body.extra_variance_m2;
        if innovation_m.powi(2)
            > ALTITUDE_GATE_SIGMAS.powi(2) * (state.variance_of(&row) + noise_m2)
        {
            self.altitude_refusals += 1;
            if self.altitude_refusals >= ALTITUDE_REFUSALS_TO_REBASE {
                self.altitude_datum_m = Some(datum_m + innovation_m);
                self.altitude_refusals = 0;
            }
            return Err(Refusal::Outlier);
        }
        self.altitude_refusals = 0;
        state.update(&row, innovation_m, noise_m2);
        Ok(())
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

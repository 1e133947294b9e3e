//! Adds up an IMU's readings, in a frame that is kept level and that never jumps.

use nalgebra::{UnitQuaternion, Vector2, Vector3};

use crate::estimation::models::{ImuSums, Source};
use crate::math::rotation::{yaw_of, yaw_rotation};
use crate::types::measurement::{GRAVITY_M_S2, Imu};

/// With no reading for the first of these, the IMU has a gap, and after the second it is silent.
const SLOWEST_PERIOD_S: f64 = 0.08;
const SILENT_S: f64 = 0.5;
/// The frame is levelled over about these times: by the accelerometer, or by the filter's tilt.
const BY_GRAVITY_S: f64 = 5.0;
const BY_FILTER_S: f64 = 1.0;
/// A run's first moments go to finding the vertical.
const LEVELLING_S: f64 = 1.0;
/// Across a gap, a held reading is off by about this much: in rad/s, and in m/s².
const HELD: Vector2<f64> = Vector2::new(0.3, 1.5);
/// The vibration is measured over the first of these, and the side that is up over the second.
const VIBRATION_S: f64 = 0.3;
const UP_S: f64 = 2.0;

#[derive(Clone, Debug)]
pub(crate) struct Strapdown {
    /// Of the IMU itself.
    sums: ImuSums,
    attitude: UnitQuaternion<f64>,
    time_s: f64,
    /// It stands until the next one.
    reading: Imu,
    /// How it differs from the one before: the gyro's, and the accelerometer's.
    change: [Vector3<f64>; 2],
    /// The squares of their noise densities, from second differences, in which the motion cancels.
    vibration: Vector2<f64>,
    /// The mean specific force, along the body's axes.
    up_m_s2: Vector3<f64>,
    since_s: f64,
    position_m: Vector3<f64>,
    /// No vehicle starts on its back, so an IMU that seems to was mounted z-down.
    pub is_inverted: bool,
    /// From the body's x axis to the IMU's, about z.
    pub quarter_turns: u8,
}

impl Strapdown {
    pub(super) fn new(first: &Imu, position_m: Vector3<f64>) -> Self {
        let mut strapdown = Self {
            sums: ImuSums::default(),
            quarter_turns: 0,
            attitude: UnitQuaternion::identity(),
            time_s: first.time_s,
            reading: Imu { time_s: f64::MIN, ..*first },
            change: Default::default(),
            vibration: Vector2::zeros(),
            up_m_s2: Vector3::z() * GRAVITY_M_S2,
            since_s: first.time_s,
            position_m,
            is_inverted: first.acceleration_m_s2.z < -GRAVITY_M_S2 / 2.0,
        };
        strapdown.take(first);
        strapdown
    }

    pub(super) fn is_alive(&self, time_s: f64) -> bool {
        time_s - self.reading.time_s <= SILENT_S
    }

    /// Since when the sums have been level and unbroken.
    pub(super) fn sound_since_s(&self) -> f64 {
        self.since_s + LEVELLING_S
    }

    pub(super) fn rate_rad_s(&self) -> Vector3<f64> {
        self.reading.angular_velocity_rad_s
    }

    /// The noise density that the readings show of themselves. Zero for another sensor's noise.
    pub(crate) fn vibration(&self, source: Source) -> f64 {
        match source {
            Source::Gyro => self.vibration.x.sqrt(),
            Source::Accelerometer => self.vibration.y.sqrt(),
            _ => 0.0,
        }
    }

    /// The angle from the body's z axis to the vertical, over the last seconds.
    pub(crate) fn lean_rad(&self) -> f64 {
        self.up_m_s2.angle(&Vector3::z())
    }

    /// Call `advance` first.
    pub(super) fn take(&mut self, reading: &Imu) {
        let is_new_run = !self.is_alive(reading.time_s);
        let flip =
            if self.is_inverted { Vector3::new(1.0, -1.0, -1.0) } else { Vector3::repeat(1.0) };
        let in_body = |it: Vector3<f64>| {
            (0..self.quarter_turns)
                .fold(it.component_mul(&flip), |it, _| Vector3::new(-it.y, it.x, it.z))
        };
        let before = self.reading;
        self.reading = Imu {
            time_s: reading.time_s,
            angular_velocity_rad_s: in_body(reading.angular_velocity_rad_s),
            acceleration_m_s2: in_body(reading.acceleration_m_s2),
        };
        if is_new_run {
            self.since_s = reading.time_s;

            self.attitude =
                UnitQuaternion::rotation_between(&self.reading.acceleration_m_s2, &Vector3::z())
                    .unwrap_or_default();
        } else {
            self.note_change(&before);
        }
    }

    fn note_change(&mut self, before: &Imu) {
        let Imu { time_s, angular_velocity_rad_s, acceleration_m_s2 } = self.reading;
        let step_s = (time_s - before.time_s).min(SLOWEST_PERIOD_S);
        let change = [
            angular_velocity_rad_s - before.angular_velocity_rad_s,
            acceleration_m_s2 - before.acceleration_m_s2,
        ];
        let earlier = std::mem::replace(&mut self.change, change);
        // A second difference has six times a reading's variance, on each of three axes.
        let squares = Vector2::from_fn(|it, _| (change[it] - earlier[it]).norm_squared() / 18.0);
        self.vibration = self.vibration.lerp(&(squares * step_s), step_s / VIBRATION_S);
        self.up_m_s2 = self.up_m_s2.lerp(&acceleration_m_s2, step_s / UP_S);
    }

    /// `tilt_rad` is what the filter makes of the frame's tilt, while it follows the IMU.
    pub(super) fn advance(&mut self, time_s: f64, tilt_rad: Option<Vector2<f64>>) {
        let (step_s, is_alive) = (time_s - self.time_s, self.is_alive(time_s));
        self.time_s = self.time_s.max(time_s);
        let sums = &mut self.sums;
        if step_s <= 0.0 || !is_alive {
            return;
        }
        let held_s2 =
            |time_s: f64| (time_s - self.reading.time_s - SLOWEST_PERIOD_S).max(0.0).powi(2);
        sums.shaken += HELD.component_mul(&HELD) * (held_s2(time_s) - held_s2(time_s - step_s))
            + self.vibration * step_s;
        let half_turn = UnitQuaternion::new(self.reading.angular_velocity_rad_s * step_s / 2.0);
        let force_m_s2 = self.attitude * half_turn * self.reading.acceleration_m_s2;
        let gained_m_s = (force_m_s2 - Vector3::z() * GRAVITY_M_S2) * step_s;
        sums.travel_m += (sums.velocity_m_s + gained_m_s / 2.0) * step_s;
        sums.velocity_m_s += gained_m_s;
        sums.acceleration_m_s2 =
            sums.acceleration_m_s2.lerp(&force_m_s2.xy(), (step_s / SLOWEST_PERIOD_S).min(1.0));

        let by_gravity = || {
            let memory_s = (time_s - self.since_s).clamp(step_s, BY_GRAVITY_S);
            force_m_s2.cross(&Vector3::z()).xy() / GRAVITY_M_S2 / memory_s
        };
        let levelling_rad = tilt_rad.map_or_else(by_gravity, |it| it / BY_FILTER_S) * step_s;
        sums.steered_rad += levelling_rad.push(0.0);
        self.attitude =
            UnitQuaternion::new(levelling_rad.push(0.0)) * self.attitude * half_turn * half_turn;
        self.attitude.renormalize_fast();
    }

    /// Turns the frame, so that the body has this attitude's yaw.
    pub(super) fn steer(&mut self, attitude: &UnitQuaternion<f64>) {
        let turn_rad = yaw_of(&(attitude / self.attitude));
        self.sums.steered_rad.z += turn_rad;
        self.attitude = yaw_rotation(turn_rad) * self.attitude;
    }

    pub(super) fn attitude(&self) -> UnitQuaternion<f64> {
        self.attitude
    }

    /// Takes the mounting that an odometry has shown. Other axes than before begin a new run.
    pub(super) fn remount(&mut self, quarter_turns: u8) {
        self.sums.has_body_axes = quarter_turns == 0;
        if quarter_turns > 0 {
            self.quarter_turns = (self.quarter_turns + quarter_turns) % 4;
            self.reading.time_s = f64::MIN;
        }
    }

    /// Of the body's origin.
    pub(super) fn sums(&self) -> ImuSums {
        let Self { sums, attitude, position_m, time_s, .. } = self;
        let is_sound = self.is_alive(*time_s) && self.sound_since_s() <= *time_s;
        ImuSums {
            since_s: is_sound.then(|| self.sound_since_s()),
            travel_m: sums.travel_m - attitude * position_m,
            velocity_m_s: sums.velocity_m_s - attitude * self.rate_rad_s().cross(position_m),
            ..*sums
        }
    }
}

//! An IMU: the true path's derivatives, with noise, biases that walk, vibration, latency and gaps.

use std::f64::consts::{SQRT_2, TAU};

use nalgebra::{UnitQuaternion, Vector3};

use super::Scenario;
use super::flight::{DYNAMICS_STEP_S, Flight};
use super::random::{Random, Stream};
use super::sensor_settings::{ImuModel, InertialErrors};
use super::settings::Interval;
use super::simulator::{Reading, TruePose};
use crate::types::measurement::{GRAVITY_M_S2, Imu, Measurement};

const LONGEST_SMOOTHING_S: f64 = 0.1;
const ROTOR_RATE_HZ: f64 = 87.0;
/// The rotors' speed varies, so no rate of sampling turns their vibration into a bias.
const ROTOR_PHASE_SIGMA_RAD_SQRT_S: f64 = 10.0;

pub(super) struct ImuSensor {
    model: ImuModel,
    /// The same flight as the simulator's. Central differences need it a little ahead.
    pub flight: Flight,
    smoothing_s: f64,
    gyro: Triad,
    accelerometer: Triad,
    random: Random,
    /// Until then the vehicle stands on the ground with its rotors off.
    take_off_s: f64,
    stop_s: Interval,
    gap_draws: Random,
    /// Of the present gap, or else of the next.
    gap_start_s: f64,
    /// What the latest reading was off by, along the body's axes: the gyro, and the accelerometer.
    pub errors: [Vector3<f64>; 2],
}

/// Three axes of one kind. The bias in `errors` is the present one.
struct Triad {
    errors: InertialErrors,
    phases_rad: Vector3<f64>,
}

impl Triad {
    fn new(errors: InertialErrors) -> Self {
        Self { errors, phases_rad: Vector3::zeros() }
    }

    fn next_error(&mut self, period_s: f64, is_flying: bool, random: &mut Random) -> Vector3<f64> {
        let InertialErrors { noise_density, bias, drift_density, vibration } = &mut self.errors;
        *bias += random.normal_vector(*drift_density * period_s.sqrt());
        self.phases_rad += random
            .normal_vector(ROTOR_PHASE_SIGMA_RAD_SQRT_S * period_s.sqrt())
            .add_scalar(TAU * ROTOR_RATE_HZ * period_s);
        let shaking = self.phases_rad.map(f64::sin) * SQRT_2 * *vibration * f64::from(is_flying);
        *bias + shaking + random.normal_vector(*noise_density / period_s.sqrt())
    }
}

impl ImuSensor {
    pub(super) fn new(scenario: &Scenario, seed: u64) -> Self {
        let model = scenario.imu;
        // Over the sampling period, as a real one filters. Whole steps hide the path's corners.
        let steps = (model.rate_hz.recip().min(LONGEST_SMOOTHING_S) / DYNAMICS_STEP_S).round();
        let smoothing_s = steps.max(1.0) * DYNAMICS_STEP_S;
        let mut gap_draws = Random::new(seed, Stream::ImuGaps);
        Self {
            model,
            flight: Flight::new(scenario, seed, 2.0 * smoothing_s + DYNAMICS_STEP_S),
            smoothing_s,
            gyro: Triad::new(model.gyro),
            accelerometer: Triad::new(model.accelerometer),
            random: Random::new(seed, Stream::Imu),
            take_off_s: if scenario.start_m().z <= 0.0 { scenario.flight.hover_s } else { 0.0 },
            stop_s: scenario.faults.imu_stop_s,
            gap_start_s: gap_draws.exponential(model.gap_spacing_s),
            gap_draws,
            errors: Default::default(),
        }
    }

    pub(super) fn read(&mut self, truth: &TruePose) -> Option<Reading> {
        let (time_s, period_s) = (truth.time_s, self.model.rate_hz.recip());
        let measured_s = time_s - self.model.latency_s;
        let is_flying = measured_s >= self.take_off_s;
        let exact = self.exact_at(measured_s);
        let errors = [&mut self.gyro, &mut self.accelerometer]
            .map(|it| it.next_error(period_s, is_flying, &mut self.random));
        self.errors = errors.map(|it| self.body_from_imu() * it);
        let [angular_velocity_rad_s, acceleration_m_s2] = [0, 1].map(|it| exact[it] + errors[it]);
        let imu = Imu { time_s, angular_velocity_rad_s, acceleration_m_s2 };
        let reading = Reading { measurement: Measurement::Imu(imu), truth: *truth, faulty: false };
        (!self.is_in_gap(time_s) && !self.stop_s.contains(time_s)).then_some(reading)
    }

    /// The angular velocity and the specific force, along the IMU's axes.
    fn exact_at(&mut self, time_s: f64) -> [Vector3<f64>; 2] {
        let span_s = self.smoothing_s;
        self.flight.fly_to(time_s + span_s);
        let [before, early, now, late, after] =
            [-1.0, -0.5, 0.0, 0.5, 1.0].map(|spans| self.flight.pose_at(time_s + spans * span_s));
        let place_m = |pose: TruePose| pose.position_m + pose.orientation * self.model.position_m;
        let in_map_m_s2 = (place_m(after) - 2.0 * place_m(now) + place_m(before)) / span_s.powi(2);
        let force_m_s2 = now.orientation.inverse() * (in_map_m_s2 + Vector3::z() * GRAVITY_M_S2);
        let rates_rad_s = (early.orientation.inverse() * late.orientation).scaled_axis() / span_s;
        [rates_rad_s, force_m_s2].map(|in_body| self.body_from_imu().inverse() * in_body)
    }

    fn body_from_imu(&self) -> UnitQuaternion<f64> {
        let rpy_rad = self.model.rpy_rad;
        UnitQuaternion::from_euler_angles(rpy_rad.x, rpy_rad.y, rpy_rad.z)
    }

    fn is_in_gap(&mut self, time_s: f64) -> bool {
        if time_s >= self.gap_start_s + self.model.gap_duration_s {
            self.gap_start_s = time_s + self.gap_draws.exponential(self.model.gap_spacing_s);
        }
        time_s >= self.gap_start_s
    }
}

//! The hector quadrotor: a rigid body with quadratic drag, under a cascade of controllers.

use std::f64::consts::FRAC_PI_4;

use nalgebra::{Matrix3, Quaternion, UnitQuaternion, Vector3};

use super::route::Setpoint;
use crate::types::measurement::GRAVITY_M_S2;

const MASS_KG: f64 = 1.477;
const INERTIA_KG_M2: Vector3<f64> = Vector3::new(0.011_52, 0.011_52, 0.021_8);
const DRAG_KG_M: Vector3<f64> = Vector3::new(0.12, 0.12, 0.10);
const ROTATIONAL_DRAG_KG_M2: Vector3<f64> = Vector3::new(0.074_2, 0.074_2, 0.050_6);

const POSITION_P: f64 = 2.0;
const VELOCITY_P: Vector3<f64> = Vector3::new(2.0, 2.0, 5.0);
const VELOCITY_I: f64 = 1.0;
const ATTITUDE_P: f64 = 100.0;
const ATTITUDE_D: f64 = 20.0;
const YAW_RATE_P: f64 = 5.0;
const YAW_RATE_D: f64 = 0.5;
const MAX_TILT_RAD: f64 = FRAC_PI_4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Quadrotor {
    pub position_m: Vector3<f64>,
    pub velocity_m_s: Vector3<f64>,
    pub orientation: UnitQuaternion<f64>,
    /// In the body frame.
    angular_velocity_rad_s: Vector3<f64>,
    velocity_error_integral_m: Vector3<f64>,
}

impl Quadrotor {
    pub(super) fn hovering(position_m: Vector3<f64>, yaw_rad: f64) -> Self {
        Self {
            position_m,
            velocity_m_s: Vector3::zeros(),
            orientation: UnitQuaternion::from_euler_angles(0.0, 0.0, yaw_rad),
            angular_velocity_rad_s: Vector3::zeros(),
            velocity_error_integral_m: Vector3::zeros(),
        }
    }

    /// One semi-implicit Euler step. `freedom` projects onto the directions that it may move in.
    pub(super) fn step(&mut self, setpoint: &Setpoint, freedom: &Matrix3<f64>, step_s: f64) {
        let to_world = self.orientation.to_rotation_matrix().into_inner();
        let wanted_m_s2 = to_world.tr_mul(&self.wanted_specific_force(setpoint, step_s));
        let thrust_n = Vector3::z() * MASS_KG * wanted_m_s2.z.max(0.0);
        let torque_n_m = self.torque(&wanted_m_s2, setpoint.yaw_rate_rad_s);

        let airflow_m_s = to_world.tr_mul(&self.velocity_m_s);
        let drag_n = DRAG_KG_M.component_mul(&airflow_m_s) * airflow_m_s.norm();
        let acceleration = to_world * (thrust_n - drag_n) / MASS_KG - Vector3::z() * GRAVITY_M_S2;
        self.velocity_m_s += freedom * acceleration * step_s;
        self.position_m += self.velocity_m_s * step_s;

        let spin = self.angular_velocity_rad_s;
        let drag_n_m = ROTATIONAL_DRAG_KG_M2.component_mul(&spin) * spin.norm();
        let gyroscopic_n_m = spin.cross(&INERTIA_KG_M2.component_mul(&spin));
        let net_n_m = torque_n_m - drag_n_m - gyroscopic_n_m;
        self.angular_velocity_rad_s += net_n_m.component_div(&INERTIA_KG_M2) * step_s;
        let turn = Quaternion::from_parts(1.0, self.angular_velocity_rad_s * step_s / 2.0);
        self.orientation = UnitQuaternion::new_normalize(self.orientation.into_inner() * turn);
    }

    /// The position and velocity loops: thrust per mass in the world frame, within the tilt limit.
    fn wanted_specific_force(&mut self, setpoint: &Setpoint, step_s: f64) -> Vector3<f64> {
        let wanted_m_s =
            setpoint.velocity_m_s + POSITION_P * (setpoint.position_m - self.position_m);
        let error_m_s = wanted_m_s - self.velocity_m_s;
        self.velocity_error_integral_m += error_m_s * step_s;
        let wanted_m_s2 = setpoint.acceleration_m_s2
            + VELOCITY_P.component_mul(&error_m_s)
            + VELOCITY_I * self.velocity_error_integral_m;
        // The rotors only push, and must keep pushing for the attitude to be steerable.
        let lift_m_s2 = (wanted_m_s2.z + GRAVITY_M_S2).max(0.2 * GRAVITY_M_S2);
        wanted_m_s2.xy().cap_magnitude(lift_m_s2 * MAX_TILT_RAD.tan()).push(lift_m_s2)
    }

    /// The attitude and yaw-rate loops, which turn the body's z towards `wanted`.
    fn torque(&self, wanted: &Vector3<f64>, yaw_rate_rad_s: f64) -> Vector3<f64> {
        let spin = self.angular_velocity_rad_s;
        let tilt_error_rad = Vector3::z().cross(&wanted.normalize());
        let tilting = ATTITUDE_P * tilt_error_rad.xy() - ATTITUDE_D * spin.xy();
        // The D term acts on the very acceleration that it commands, so solve for that.
        let yawing = YAW_RATE_P * (yaw_rate_rad_s - spin.z) / (1.0 + YAW_RATE_D);
        INERTIA_KG_M2.component_mul(&tilting.push(yawing))
    }
}

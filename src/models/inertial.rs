//! The motion that an IMU measured between two reckonings, corrected for tilt and for both biases.
//!
//! The body's attitude is `Rz(heading) · Exp(tilt) · reckoned attitude`. The reckoning is kept level,
//! so the tilt stays small enough to be treated to first order.

use nalgebra::{Matrix3, UnitQuaternion, Vector2, Vector3};

use super::motion::{Reckoning, SparseEntry, Transition};
use crate::math::rotation::{swing, yaw_rotation};
use crate::measurement::GRAVITY_M_S2;
use crate::state::{Core, CoreExt, Key};

/// In one transition.
const LINKS: usize = 66;

/// The preintegrated readings, along the reckoning's axes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Preintegrated {
    /// The specific force, integrated twice and once.
    forces: [Vector3<f64>; 2],
    /// A bias is small, so it is turned by the attitude half-way.
    attitude: Matrix3<f64>,
    levelled_rad: Vector2<f64>,
}

/// What a constant acceleration is multiplied by, for the position and for the velocity.
fn spans(duration_s: f64) -> [f64; 2] {
    [duration_s.powi(2) / 2.0, duration_s]
}

impl Preintegrated {
    pub(super) fn between(from: &Reckoning, to: &Reckoning) -> Self {
        let duration_s = to.time_s - from.time_s;
        let [fall_m, fall_m_s] = spans(duration_s).map(|span| Vector3::z() * GRAVITY_M_S2 * span);
        let sum = from.attitude.into_inner() * from.attitude.dot(&to.attitude).signum()
            + to.attitude.into_inner();
        let half_way = UnitQuaternion::new_normalize(sum);
        Self {
            forces: [
                to.odometer_m - from.odometer_m - from.velocity_m_s * duration_s + fall_m,
                to.velocity_m_s - from.velocity_m_s + fall_m_s,
            ],
            attitude: half_way.to_rotation_matrix().into_inner(),
            levelled_rad: to.levelled_rad - from.levelled_rad,
        }
    }

    /// What the height and the rate of climb gain, which needs no heading. Adds their slopes to `links`.
    pub(super) fn climb(
        &self,
        core: &Core,
        duration_s: f64,
        links: &mut impl Extend<SparseEntry>,
    ) -> [f64; 2] {
        let (up, bias) = (self.attitude.row(2).transpose(), Key::AccelerometerBias);
        [(0, Key::Position), (1, Key::Velocity)].map(|(index, key)| {
            let (span, target) = (spans(duration_s)[index], key.at() + 2);
            links.extend((0..3).map(|it| SparseEntry {
                target,
                source: bias.at() + it,
                slope: -up[it] * span,
            }));
            self.forces[index].z - (GRAVITY_M_S2 + up.dot(&core.vector(bias))) * span
        })
    }

    pub(super) fn transition(&self, core: &Core, duration_s: f64) -> Transition {
        let (tilt, heading) = (Key::Tilt.at(), Key::Heading.at());
        let turn = yaw_rotation(core[heading]).to_rotation_matrix().into_inner();
        let by_gyro_bias = -self.attitude * duration_s;
        let drift_rad = by_gyro_bias * core.vector(Key::GyroBias) - self.levelled_rad.push(0.0);
        let (mut next, mut links) = (*core, Vec::with_capacity(LINKS));
        let mut link = |target, source, slope| links.push(SparseEntry { target, source, slope });
        for axis in 0..3 {
            link(Key::Position.at() + axis, Key::Velocity.at() + axis, duration_s);
        }
        // The drift grows steadily, so a third of it acts on the position and half on the velocity.
        for (index, (key, share)) in
            [(Key::Position, 1.0 / 3.0), (Key::Velocity, 0.5)].into_iter().enumerate()
        {
            let span = spans(duration_s)[index];
            let force =
                self.forces[index] - self.attitude * core.vector(Key::AccelerometerBias) * span;
            let lean_rad = Vector3::new(core[tilt], core[tilt + 1], 0.0) + share * drift_rad;
            let lean = turn * (Matrix3::identity() + lean_rad.cross_matrix());
            let by_lean = -turn * force.cross_matrix();
            let by_biases = [
                (Key::GyroBias, by_lean * by_gyro_bias * share),
                (Key::AccelerometerBias, -lean * self.attitude * span),
            ];
            let by_heading = swing(lean * force);
            for axis in 0..3 {
                let target = key.at() + axis;
                link(target, heading, by_heading[axis]);
                (0..2).for_each(|about| link(target, tilt + about, by_lean[(axis, about)]));
                for (bias, jacobian) in &by_biases {
                    (0..3).for_each(|own| link(target, bias.at() + own, jacobian[(axis, own)]));
                }
            }
            let carried = core.vector(Key::Velocity) * duration_s * f64::from(key == Key::Position);
            let gained = lean * force - Vector3::z() * GRAVITY_M_S2 * span;
            next.set_vector(key, core.vector(key) + carried + gained);
        }
        for (axis, target) in [tilt, tilt + 1, heading].into_iter().enumerate() {
            next[target] += drift_rad[axis];
            (0..3)
                .for_each(|own| link(target, Key::GyroBias.at() + own, by_gyro_bias[(axis, own)]));
        }
        Transition {
            next,
            few_links: Default::default(),
            many_links: links,
            forgets_velocity: false,
        }
    }
}

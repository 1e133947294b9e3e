//! The motion that an IMU measured between two reckonings, corrected for tilt and for both biases.
//!
//! The body's attitude is `Rz(heading) · Exp(tilt) · reckoned attitude`. The reckoning is kept level,
//! so the tilt stays small enough to be treated to first order.

use nalgebra::{Matrix2, Matrix3, UnitQuaternion, Vector2, Vector3};

use super::alignment::by_heading_vector;
use super::drive::{Drive, Forgotten};
use super::motion::{Reckoning, Transition, link};
use crate::estimation::state::{Core, CoreExt, Key};
use crate::math::rotation::{swing, yaw_rotation};
use crate::types::measurement::GRAVITY_M_S2;

/// In one transition.
const LINKS: usize = 69;
/// The tilt drifts steadily, so these shares of its drift act on the position and on the velocity.
const DRIFT_SHARES: [(Key, f64); 2] = [(Key::Position, 1.0 / 3.0), (Key::Velocity, 0.5)];

/// An IMU's readings, added up since its first.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ImuSums {
    /// Since when they have been sound, if they are.
    pub since_s: Option<f64>,
    /// An odometry has shown that the IMU's axes are the body's.
    pub has_body_axes: bool,
    pub travel_m: Vector3<f64>,
    pub velocity_m_s: Vector3<f64>,
    /// The latest, and level.
    pub acceleration_m_s2: Vector2<f64>,
    /// Of the turns that have kept the frame level, and its yaw with the odometry's.
    pub steered_rad: Vector3<f64>,
    /// The variance that vibration and gaps have left: of the attitude, and of the velocity.
    pub shaken: Vector2<f64>,
}

impl ImuSums {
    /// Whether an odometry's step since an earlier moment may be fused with them.
    pub(crate) fn are_fusable_since(&self, earlier: &Self) -> bool {
        earlier.has_body_axes && earlier.since_s.is_some() && self.since_s == earlier.since_s
    }

    /// For the mean of several moments.
    pub(crate) fn move_towards(&mut self, later: &Self, share: f64) {
        self.travel_m = self.travel_m.lerp(&later.travel_m, share);
        self.velocity_m_s = self.velocity_m_s.lerp(&later.velocity_m_s, share);
        self.steered_rad = self.steered_rad.lerp(&later.steered_rad, share);
        self.shaken = self.shaken.lerp(&later.shaken, share);
    }
}

/// The preintegrated readings, along the reckoning's axes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Preintegrated {
    /// The specific force, integrated twice and once.
    forces: [Vector3<f64>; 2],
    /// A bias is small, so it is turned by the attitude half-way.
    attitude: Matrix3<f64>,
    steered_rad: Vector3<f64>,
    is_grounded: bool,
}

/// What a constant acceleration is multiplied by, for the position and for the velocity.
fn spans(duration_s: f64) -> [f64; 2] {
    [duration_s.powi(2) / 2.0, duration_s]
}

#[inline]
fn add_block(
    add: &mut impl FnMut(usize, usize, f64),
    target: usize,
    source: usize,
    block: &Matrix2<f64>,
) {
    (0..4).for_each(|it| add(target + it % 2, source + it / 2, block[it]));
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
                to.imu.travel_m - from.imu.travel_m - from.imu.velocity_m_s * duration_s + fall_m,
                to.imu.velocity_m_s - from.imu.velocity_m_s + fall_m_s,
            ],
            attitude: half_way.to_rotation_matrix().into_inner(),
            steered_rad: to.imu.steered_rad - from.imu.steered_rad,
            is_grounded: from.vehicle.is_grounded,
        }
    }

    /// Without `has_links`, only the next state is of use.
    pub(super) fn transition(
        &self,
        drive: Drive,
        (core, duration_s): (&Core, f64),
        has_links: bool,
    ) -> Transition {
        let mut transition = if drive.has_attitude() {
            self.aligned(core, duration_s, has_links)
        } else {
            self.aligning(core, duration_s, has_links)
        };
        for fixed in [Key::Position, Key::Velocity]
            .map(|it| it.at() + 2)
            .into_iter()
            .filter(|_| self.is_grounded)
        {
            transition.next[fixed] = core[fixed];
            transition.many_links.retain(|it| it.target != fixed);
        }
        transition
    }

    /// While the heading is unknown. The tilt and the level part of each bias then count as if they had
    /// been turned by it already, which leaves the model linear.
    fn aligning(&self, core: &Core, duration_s: f64, has_links: bool) -> Transition {
        let [vector, tilt, gyro, accelerometer] = Key::OF_DRIVES.map(Key::at);
        let (mut next, mut links) = (*core, Vec::with_capacity(LINKS * usize::from(has_links)));
        let mut add = |target: usize, source: usize, slope: f64| {
            next[target] += slope * core[source];
            if has_links {
                links.push(link(target, source, slope));
            }
        };
        // Only the body's yaw commutes with the heading.
        let level = Vector2::new(
            self.attitude.m11 + self.attitude.m22,
            self.attitude.m21 - self.attitude.m12,
        );
        let yaw = by_heading_vector(level.try_normalize(1e-9).unwrap_or(Vector2::x()));
        let by_gyro = -yaw * duration_s;
        let by_levelling = -by_heading_vector(self.steered_rad.xy());
        for (index, (key, share)) in DRIFT_SHARES.into_iter().enumerate() {
            let (span, force) = (spans(duration_s)[index], self.forces[index]);
            let by_lean = Matrix2::new(0.0, force.z, -force.z, 0.0);
            let by_vector = by_heading_vector(force.xy()) + by_lean * by_levelling * share;
            let blocks = [
                (vector, by_vector),
                (tilt, by_lean),
                (gyro, by_lean * by_gyro * share),
                (accelerometer, -yaw * span),
            ];
            blocks.iter().for_each(|(source, block)| add_block(&mut add, key.at(), *source, block));
            add(key.at() + 2, accelerometer + 2, -span);
        }
        (0..3)
            .for_each(|axis| add(Key::Position.at() + axis, Key::Velocity.at() + axis, duration_s));
        add_block(&mut add, tilt, vector, &by_levelling);
        add_block(&mut add, tilt, gyro, &by_gyro);
        for ((key, _), (force, span)) in
            DRIFT_SHARES.iter().zip(self.forces.iter().zip(spans(duration_s)))
        {
            next[key.at() + 2] += force.z - GRAVITY_M_S2 * span;
        }
        Transition {
            next,
            few_links: Default::default(),
            many_links: links,
            forgotten: &Forgotten::NONE,
        }
    }

    fn aligned(&self, core: &Core, duration_s: f64, has_links: bool) -> Transition {
        let (tilt, heading) = (Key::Tilt.at(), Key::Heading.at());
        let turn = yaw_rotation(core[heading]).to_rotation_matrix().into_inner();
        let by_gyro_bias = -self.attitude * duration_s;
        let drift_rad = by_gyro_bias * core.vector(Key::GyroBias) - self.steered_rad;
        let forgotten = Drive::Inertial.forgotten();
        let (mut next, mut links) =
            (forgotten.cleared(core), Vec::with_capacity(LINKS * usize::from(has_links)));
        let mut link = |target, source, slope| {
            if has_links {
                links.push(link(target, source, slope))
            }
        };
        for axis in 0..3 {
            link(Key::Position.at() + axis, Key::Velocity.at() + axis, duration_s);
        }
        for (index, (key, share)) in DRIFT_SHARES.into_iter().enumerate() {
            let span = spans(duration_s)[index];
            let force =
                self.forces[index] - self.attitude * core.vector(Key::AccelerometerBias) * span;
            let lean_rad = Vector3::new(core[tilt], core[tilt + 1], 0.0) + share * drift_rad;
            let lean = turn * (Matrix3::identity() + lean_rad.cross_matrix());
            let carried = core.vector(Key::Velocity) * duration_s * f64::from(key == Key::Position);
            let gained = lean * force - Vector3::z() * GRAVITY_M_S2 * span;
            next.set_vector(key, core.vector(key) + carried + gained);
            if !has_links {
                continue;
            }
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
        }
        for (axis, target) in [tilt, tilt + 1, heading].into_iter().enumerate() {
            next[target] += drift_rad[axis];
            (0..3)
                .for_each(|own| link(target, Key::GyroBias.at() + own, by_gyro_bias[(axis, own)]));
        }

        Transition { next, few_links: Default::default(), many_links: links, forgotten }
    }
}

//! Tests an IMU and an odometry against each other, which needs no ranges.
//!
//! A small filter follows the IMU in the odometry's frame, and learns its tilt and its biases there. It
//! predicts each stretch of the odometry, and is then corrected by it. There is one such filter for each
//! quarter turn by which the IMU may be mounted.

use std::f64::consts::FRAC_PI_2;

use nalgebra::{Matrix3, Vector3};

use super::Ekf;
use crate::estimation::models::{Motion, Noise, Reckoning, Source};
use crate::estimation::state::{Key, Values};
use crate::math::loss::{DECISIVE_COST, RESIDUAL_SIGMAS, robust_cost, robust_weight};
use crate::types::config::Site;

const STRETCH_S: f64 = 0.5;
/// A lie that grows slowly shows only in a run of innovations, so they are summed, and the sum fades.
const KEPT_SHARE: f64 = 0.8;
const UNKNOWN_M2_S2: f64 = 100.0;
/// What two working sensors may differ by, since nobody calibrates one against the other: in their
/// stamps, in their places, in their headings, and by the odometry's jitter.
const SKEW_S: f64 = 0.15;
const APART_M: f64 = 0.15;
const TURNED_RAD: f64 = 0.1;
const JITTER_M: f64 = 0.03;
/// The prior against each mounting but the stated one, and the lead that settles which is right.
const REMOUNTED_COST: f64 = 6.0;
const SETTLING_COST: f64 = 8.0;

#[derive(Clone, Debug)]
struct Mounting {
    quarter_turns: u8,
    ekf: Ekf,
    /// Of the innovations along each axis, in sigmas.
    sums: Vector3<f64>,
    /// Twice the negative logarithm of its probability, beyond the likeliest one's.
    cost: f64,
}

impl Mounting {
    fn new(quarter_turns: u8, is_grounded: bool) -> Self {
        let site = Site { planar: is_grounded, ..Site::default() };
        let mut ekf = Ekf::new(&site, Values::default(), false);
        [Key::Tilt, Key::GyroBias, Key::AccelerometerBias]
            .into_iter()
            .for_each(|it| ekf.add_moving(it));
        ekf.widen(Key::Velocity, &(Matrix3::identity() * UNKNOWN_M2_S2));
        let cost = REMOUNTED_COST * f64::from(quarter_turns > 0);
        Self { quarter_turns, ekf, sums: Vector3::zeros(), cost }
    }

    fn follow(&mut self, [from, to]: [&Reckoning; 2], noise: &Noise) {
        let (ekf, heading_rad) = (&mut self.ekf, FRAC_PI_2 * f64::from(self.quarter_turns));
        ekf.reset(
            Key::Heading,
            Vector3::x() * heading_rad,
            &(Matrix3::identity() * TURNED_RAD.powi(2)),
        );
        ekf.reset(Key::Position, Vector3::zeros(), &Matrix3::zeros());
        let (motion, core) = (Motion::beside_odometry(from, to), ekf.values.core);
        ekf.predict(&motion.transition(&core), &motion.disturbance(&core, noise));

        let slack_m2 = JITTER_M.powi(2)
            + (SKEW_S * (to.velocity_m_s - from.velocity_m_s)).norm_squared()
            + (APART_M * to.attitude.angle_to(&from.attitude)).powi(2);
        let moved_m = to.odometer_m - from.odometer_m;
        let sources =
            [Source::OdometryHorizontal, Source::OdometryHorizontal, Source::OdometryVertical];
        for (axis, source) in sources.into_iter().enumerate().take(ekf.layout.len_of(Key::Position))
        {
            let (row, noise_m2) =
                ([(axis, 1.0)], noise.variance(source) * motion.duration_s() + slack_m2);
            let residual_m = moved_m[axis] - ekf.values.get(Key::Position)[axis];
            let sigmas = residual_m / (ekf.gaussian.variance_of(&row) + noise_m2).sqrt();
            ekf.update(&row, residual_m, noise_m2 / robust_weight(sigmas * sigmas));
            // One glitch, such as a loop closure in the odometry, must not be able to convict either.
            let sigmas = sigmas.clamp(-RESIDUAL_SIGMAS, RESIDUAL_SIGMAS);
            self.sums[axis] = KEPT_SHARE * self.sums[axis] + sigmas;
            self.cost += sigmas * sigmas;
        }
    }

    fn disagreement_cost(&self) -> f64 {
        let sigmas2 = self.sums.norm_squared() * (1.0 - KEPT_SHARE * KEPT_SHARE);
        robust_cost((sigmas2 - RESIDUAL_SIGMAS.powi(2)).max(0.0))
    }
}

#[derive(Clone, Debug)]
pub(super) struct CrossCheck {
    /// The likeliest first.
    mountings: [Mounting; 4],
    /// At the start of the present stretch.
    from: Reckoning,
}

impl CrossCheck {
    pub(super) fn new(from: Reckoning) -> Self {
        Self { mountings: [0, 1, 2, 3].map(|it| Mounting::new(it, from.vehicle.is_grounded)), from }
    }

    /// Takes the reckoning at one of the odometry's steps. Returns what it costs to believe both
    /// sensors, which is zero unless a stretch has ended on which they disagree.
    pub(super) fn step(&mut self, to: Reckoning, latency_s: f64, noise: &Noise) -> f64 {
        if to.time_s - self.from.time_s < STRETCH_S {
            return 0.0;
        }
        let from = std::mem::replace(&mut self.from, to);
        for mounting in &mut self.mountings {
            mounting.ekf.values.core[Key::ImuLatency.at()] = latency_s;
            mounting.follow([&from, &to], noise);
        }
        self.mountings.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let least_cost = self.mountings[0].cost;
        self.mountings
            .iter_mut()
            .for_each(|it| it.cost = (it.cost - least_cost).min(DECISIVE_COST));
        self.mountings[0].disagreement_cost()
    }

    /// The quarter turns from the body's x axis to the IMU's, once a manoeuvre has shown them.
    pub(super) fn quarter_turns(&self) -> Option<u8> {
        let [best, next, ..] = &self.mountings;
        (next.cost > SETTLING_COST && best.disagreement_cost() == 0.0).then_some(best.quarter_turns)
    }
}

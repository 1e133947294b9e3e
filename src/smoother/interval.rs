//! The path between two knots, and how far the second is from where the motion model puts it.

use nalgebra::{SMatrix, SVector, Vector3};

use super::history::{Knot, Place};
use super::{KnotState, MIN_VARIANCE};
use crate::config::{AltimeterSettings, Coasting, MotionSettings};
use crate::filter::vehicle::{
    ALTIMETER_BIAS, HEADING, LONGEST_PREDICTION_S, MOVING_STATES, Motion, ODOMETRY_SCALE, POSITION,
    UNKNOWN_VELOCITY_VARIANCE_M2_S2, VELOCITY, VELOCITY_LIFE_S, YAW_RATE_BIAS, swing,
};

/// The index of the second knot's first state in a `PairRow`.
pub(super) const NEXT: usize = MOVING_STATES;
/// A Jacobian row over both knots.
pub(super) type PairRow = SVector<f64, { 2 * MOVING_STATES }>;

const UNKNOWN_POSITION_VARIANCE_M2: f64 = 1e4;
/// Constant velocity needs some time to pass for its noise to have an inverse.
const MIN_DURATION_S: f64 = 0.01;

pub(super) struct Interval<'a> {
    knots: [&'a Knot; 2],
    states: [&'a KnotState; 2],
    duration_s: f64,
    /// As the filter saw it, so that no solve gains by changing it.
    pub speed_m_s: f64,
    /// Midway, which is exact to second order for a heading that drifts.
    pub heading_rad: f64,
    rotation: nalgebra::Rotation3<f64>,
    /// By the odometry, along its axes.
    travel_m: Vector3<f64>,
}

/// A place's position, and its derivatives.
pub(super) struct Located {
    pub position_m: Vector3<f64>,
    pub swing_m: Vector3<f64>,
    /// How far through the interval, from 0 to 1.
    pub share: f64,
    /// Of the position and the velocity of each knot.
    weights: [(usize, f64); 4],
}

impl Located {
    /// Adds the derivative of a function of the vehicle's moving state `index`, as the filter numbers them.
    pub(super) fn spread(&self, index: usize, slope: f64, row: &mut PairRow) {
        let (first, second) = match index {
            HEADING => (0.5, 0.5),
            ALTIMETER_BIAS => (1.0 - self.share, self.share),
            axis => {
                return self
                    .weights
                    .iter()
                    .for_each(|&(first, weight)| row[first + axis] += weight * slope);
            }
        };
        row[index] += first * slope;
        row[NEXT + index] += second * slope;
    }
}

/// Eight independent residuals in sigmas, with their derivatives.
#[derive(Default)]
pub(super) struct Link {
    pub residuals: KnotState,
    pub by_knots: SMatrix<f64, MOVING_STATES, { 2 * MOVING_STATES }>,
    pub by_yaw_rate_bias: KnotState,
    pub by_odometry_scale: KnotState,
}

impl Link {
    fn set(&mut self, row: usize, residual: f64, variance: f64, terms: &[(usize, f64)]) -> f64 {
        let scale = variance.max(MIN_VARIANCE).sqrt().recip();
        self.residuals[row] = scale * residual;
        terms.iter().for_each(|&(index, slope)| self.by_knots[(row, index)] += scale * slope);
        scale
    }
}

impl<'a> Interval<'a> {
    pub(super) fn new(knots: [&'a Knot; 2], states: [&'a KnotState; 2]) -> Self {
        let heading_rad = (states[0][HEADING] + states[1][HEADING]) / 2.0;
        let is_followed = knots[0].motion == Motion::Odometry;
        let duration_s = knots[1].time_s - knots[0].time_s;
        let moved_m = (knots[1].filtered - knots[0].filtered).fixed_rows::<3>(POSITION).norm();
        Self {
            knots,
            states,
            duration_s,
            speed_m_s: moved_m / duration_s.max(MIN_DURATION_S),
            heading_rad,
            rotation: nalgebra::Rotation3::from_axis_angle(&Vector3::z_axis(), heading_rad),
            travel_m: if is_followed {
                knots[1].odometer_m - knots[0].odometer_m
            } else {
                Vector3::zeros()
            },
        }
    }

    /// No input came for so long that the filter dropped its velocity. The margin is a knot's usual spacing.
    fn is_gap(&self) -> bool {
        self.duration_s > VELOCITY_LIFE_S + 1.0
    }

    fn state(&self, index: usize) -> f64 {
        self.states[index / NEXT][index % NEXT]
    }

    /// The odometry's drift is spread evenly; at constant velocity the likeliest path is a cubic.
    pub(super) fn locate(&self, place: &Place) -> Located {
        let share = ((place.time_s - self.knots[0].time_s) / self.duration_s.max(MIN_VARIANCE))
            .clamp(0.0, 1.0);
        let rest = 1.0 - share;
        let (far, velocities_s) = if self.knots[0].motion
            == Motion::Coasting(Coasting::ConstantVelocity)
            && !self.is_gap()
        {
            let bulge_s = share * rest * self.duration_s;
            (share * share * (3.0 - 2.0 * share), [rest * bulge_s, -share * bulge_s])
        } else {
            (share, [0.0; 2])
        };
        let weights = [
            (POSITION, 1.0 - far),
            (VELOCITY, velocities_s[0]),
            (NEXT + POSITION, far),
            (NEXT + VELOCITY, velocities_s[1]),
        ];
        let offset_m = self.rotation * (place.offset_m - share * self.travel_m);
        let base_m = Vector3::from_fn(|axis, _| {
            weights.iter().map(|&(first, weight)| weight * self.state(first + axis)).sum()
        });
        Located { position_m: base_m + offset_m, swing_m: swing(offset_m), share, weights }
    }

    /// The mean variance of the real path about `locate`'s, per axis.
    pub(super) fn roughness_m2(&self, motion: &MotionSettings) -> f64 {
        let duration_s = self.duration_s.clamp(0.0, LONGEST_PREDICTION_S);
        match self.knots[0].motion {
            Motion::Odometry => motion.odometry_sigma_m_sqrt_s.powi(2) * duration_s / 6.0,
            Motion::Coasting(Coasting::RandomWalk) => {
                motion.random_walk_sigma_m_sqrt_s.powi(2) * duration_s / 6.0
            }
            Motion::Coasting(Coasting::ConstantVelocity) => {
                motion.acceleration_sigma_m_s_sqrt_s.powi(2) * duration_s.powi(3) / 420.0
            }
        }
    }

    pub(super) fn altimeter_bias_m(&self, share: f64) -> f64 {
        (1.0 - share) * self.state(ALTIMETER_BIAS) + share * self.state(NEXT + ALTIMETER_BIAS)
    }

    pub(super) fn link(
        &self,
        constants: &[f64],
        motion: &MotionSettings,
        altimeter: &AltimeterSettings,
    ) -> Link {
        let end = self.knots[1];
        let duration_s = self.duration_s.clamp(0.0, LONGEST_PREDICTION_S);
        let change = |index| self.state(NEXT + index) - self.state(index);
        let difference = |index| [(NEXT + index, 1.0), (index, -1.0)];
        let mut link = Link::default();
        let restart = |link: &mut Link, index, variance| {
            link.set(
                index,
                self.state(NEXT + index) - end.filtered[index],
                variance,
                &[(NEXT + index, 1.0)],
            );
        };

        let level_m = (self.rotation * self.travel_m).xy().push(0.0);
        let travel_m = self.rotation * self.travel_m + constants[ODOMETRY_SCALE] * level_m;
        for axis in 0..3 {
            let (position, velocity) = (POSITION + axis, VELOCITY + axis);
            let [to, from] = difference(position);
            match self.knots[0].motion {
                _ if end.restart.position => {
                    restart(&mut link, position, UNKNOWN_POSITION_VARIANCE_M2)
                }
                Motion::Odometry => {
                    let turn = -swing(travel_m)[axis] / 2.0;
                    let variance_m2 = motion.odometry_sigma_m_sqrt_s.powi(2) * duration_s;
                    let scale = link.set(
                        position,
                        change(position) - travel_m[axis],
                        variance_m2,
                        &[to, from, (HEADING, turn), (NEXT + HEADING, turn)],
                    );
                    link.by_odometry_scale[position] = -scale * level_m[axis];
                }
                Motion::Coasting(Coasting::RandomWalk) => {
                    link.set(
                        position,
                        change(position),
                        motion.random_walk_sigma_m_sqrt_s.powi(2) * duration_s,
                        &[to, from],
                    );
                }
                Motion::Coasting(Coasting::ConstantVelocity) if self.is_gap() => {
                    let speed_m2_s2 = self.knots[0].filtered[velocity].powi(2)
                        + motion.acceleration_sigma_m_s_sqrt_s.powi(2) * duration_s / 3.0;
                    link.set(
                        position,
                        change(position),
                        speed_m2_s2 * duration_s.powi(2),
                        &[to, from],
                    );
                }
                Motion::Coasting(Coasting::ConstantVelocity) => {
                    // Taken against the mean velocity, the position's noise is independent of the velocity's.
                    let noisy_s = duration_s.max(MIN_DURATION_S);
                    let variance_m2_s2 = motion.acceleration_sigma_m_s_sqrt_s.powi(2) * noisy_s;
                    let half_s = duration_s / 2.0;
                    let miss_m = change(position)
                        - half_s * (self.state(velocity) + self.state(NEXT + velocity));
                    link.set(
                        position,
                        miss_m,
                        variance_m2_s2 * noisy_s.powi(2) / 12.0,
                        &[to, from, (velocity, -half_s), (NEXT + velocity, -half_s)],
                    );
                    link.set(velocity, change(velocity), variance_m2_s2, &difference(velocity));
                    continue;
                }
            }
            restart(&mut link, velocity, UNKNOWN_VELOCITY_VARIANCE_M2_S2);
        }

        if end.restart.heading {
            restart(&mut link, HEADING, end.filtered_heading_variance_rad2);
        } else {
            let variance_rad2 = motion.yaw_sigma_rad_sqrt_s.powi(2) * duration_s;
            let scale = link.set(
                HEADING,
                change(HEADING) + constants[YAW_RATE_BIAS] * duration_s,
                variance_rad2,
                &difference(HEADING),
            );
            link.by_yaw_rate_bias[HEADING] = scale * duration_s;
        }
        link.set(
            ALTIMETER_BIAS,
            change(ALTIMETER_BIAS),
            altimeter.drift_m_sqrt_s.powi(2) * duration_s,
            &difference(ALTIMETER_BIAS),
        );
        link
    }
}

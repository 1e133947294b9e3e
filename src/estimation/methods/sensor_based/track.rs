//! One landmark as the vehicle sees it: a linear time-varying Kalman filter on its place p and its
//! range r (eq. 3), with nothing linearised.
//!
//! The axes are the odometry's and not the body's. That is the paper's Lyapunov transformation
//! (eq. 5): the same filter, with no rotation at each step.

use nalgebra::{Matrix3, Vector3};

use crate::estimation::methods::parts::Leg;
use crate::estimation::methods::parts::Point;
use crate::math::Gaussian;
use crate::types::config::Config;
use crate::types::estimator::{Outcome, Refusal};

const RANGE: usize = 3;
const GATE_SIGMAS: f64 = 4.0;
/// After this many outliers in a row, it is the filter that is wrong.
const MAX_OUTLIERS: u32 = 5;
/// Travel within this many sigmas of the odometry's noise would teach the filter only that noise.
const LEAST_TRAVEL_SIGMAS: f64 = 4.0;

/// The process noise, from the odometry's.
#[derive(Clone, Copy, Debug)]
pub(super) struct Drift {
    position_m2_s: f64,
    yaw_rad2_s: f64,
    /// While there is no odometry.
    blind_m2_s: f64,
    /// One for each axis in use.
    axes: Vector3<f64>,
}

impl Drift {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            position_m2_s: config.motion.odometry_sigma_m_sqrt_s.value.powi(2),
            yaw_rad2_s: config.motion.yaw_sigma_rad_sqrt_s.value.powi(2),
            blind_m2_s: config.motion.random_walk_sigma_m_sqrt_s.value.powi(2),
            axes: config.site.flatten(Vector3::repeat(1.0)),
        }
    }

    /// Per axis. Unseen travel keeps its direction, so it grows faster than a walk.
    fn travel_m2(&self, leg: &Leg) -> f64 {
        self.position_m2_s * leg.duration_s + self.blind_m2_s * leg.blind_s * (1.0 + leg.blind_s)
    }

    /// The measured range bounds how far a turn moves the landmark, so the estimate stays out of it.
    fn covariance_m2(&self, leg: &Leg, range_m: f64) -> Matrix3<f64> {
        let turn_m2 = self.yaw_rad2_s * leg.duration_s * range_m.powi(2) / 2.0;
        Matrix3::from_diagonal(
            &(self.axes * self.travel_m2(leg) + Vector3::new(turn_m2, turn_m2, 0.0)),
        )
    }
}

/// A range, and the travel of the tag that took it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    pub travel: Leg,
    pub range_m: f64,
    pub variance_m2: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Track {
    /// As of `last`.
    state: Gaussian,
    last: Sighting,
    outliers: u32,
}

impl Track {
    /// Any guess will do: the landmark is no further from it than its length plus the range.
    pub(super) fn new(guess_m: Vector3<f64>, sighting: Sighting, drift: &Drift) -> Self {
        let mut state = Gaussian::default();
        let variance_m2 = (guess_m.norm() + sighting.range_m).powi(2) + sighting.variance_m2;
        for (guess_m, in_use) in guess_m.iter().zip(&drift.axes) {
            state.push(in_use * guess_m, in_use * variance_m2);
        }
        state.push(sighting.range_m, sighting.variance_m2);
        Self { state, last: sighting, outliers: 0 }
    }

    pub(super) fn update(&mut self, sighting: Sighting, drift: &Drift) -> Outcome {
        let leg = sighting.travel.since(&self.last.travel);
        let noise_m2 = drift.position_m2_s * leg.duration_s;
        if leg.displacement_m.norm_squared() < LEAST_TRAVEL_SIGMAS.powi(2) * noise_m2 {
            return Err(Refusal::Unusable);
        }
        let mut state = self.predicted(&leg, sighting.range_m, drift);
        let innovation_m = sighting.range_m - state.mean()[RANGE];
        if innovation_m.powi(2)
            <= GATE_SIGMAS.powi(2) * (state.variance(RANGE) + sighting.variance_m2)
        {
            state.update(&[(RANGE, 1.0)], innovation_m, sighting.variance_m2);
            *self = Self { state, last: sighting, outliers: 0 };
            return Ok(());
        }
        self.outliers += 1;
        if self.outliers == MAX_OUTLIERS {
            *self = Self::new(state.point(0).cap_magnitude(sighting.range_m), sighting, drift);
        }
        Err(Refusal::Outlier)
    }

    /// ṗ = −v and ṙ = −vᵀp / r, integrated exactly over a displacement d, however long the landmark
    /// was out of sight: r² changes by |d|² − 2 dᵀp, which the two readings turn into a change of r.
    fn predicted(&self, leg: &Leg, range_m: f64, drift: &Drift) -> Gaussian {
        let (mut state, moved_m) = (self.state.clone(), leg.displacement_m);
        let jacobian = -2.0 * moved_m / (self.last.range_m + range_m).max(f64::EPSILON);
        let place_m = state.point(0);
        state.mean_mut()[RANGE] += jacobian.dot(&(place_m - moved_m / 2.0));
        state.shear(&[0, 1, 2].map(|axis| (RANGE, axis, jacobian[axis])));
        state.add_noise(RANGE, RANGE, drift.travel_m2(leg));
        state.set_point(0, place_m - moved_m);
        state.add_block_noise(0, &drift.covariance_m2(leg, range_m));
        state
    }

    /// The place after further travel, in open loop.
    pub(super) fn place(&self, travel: &Leg, drift: &Drift) -> Point {
        let leg = travel.since(&self.last.travel);
        let mut covariance_m2 =
            self.state.block(0, 0) + drift.covariance_m2(&leg, self.last.range_m);
        // Nothing ties r to |p|. Where they disagree, p is further off than the filter thinks.
        let (place_m, range_m) = (self.state.point(0), self.state.mean()[RANGE]);
        if (place_m.norm() - range_m).powi(2)
            > GATE_SIGMAS.powi(2) * (covariance_m2.trace() + self.last.variance_m2)
        {
            let missing_m2 = (range_m.powi(2) - place_m.norm_squared()).abs();
            covariance_m2 += Matrix3::from_diagonal(&(drift.axes * missing_m2));
        }
        Point { mean_m: place_m - leg.displacement_m, covariance_m2 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exact_ranges_give_the_exact_place_from_any_guess_and_across_gaps() {
        let mut config = Config::default();
        config.motion.odometry_sigma_m_sqrt_s.value = 0.0;
        config.motion.yaw_sigma_rad_sqrt_s.value = 0.0;
        let (drift, beacon_m) = (Drift::new(&config), Vector3::new(6.0, -4.0, 2.0));
        let sighting = |time_s: f64| {
            let displacement_m =
                Vector3::new(0.3, 0.5, 0.8).map(|rate: f64| 3.0 * (rate * time_s).sin());
            let travel = Leg { displacement_m, duration_s: time_s, blind_s: 0.0 };
            Sighting { travel, range_m: (beacon_m - displacement_m).norm(), variance_m2: 1e-4 }
        };
        for guess_m in [Vector3::zeros(), -beacon_m, Vector3::repeat(1000.0)] {
            let mut track = Track::new(guess_m, sighting(0.0), &drift);
            for time_s in [0.1, 0.2, 3.0, 3.5, 11.0, 12.0, 40.0, 41.0] {
                track.update(sighting(time_s), &drift).unwrap();
            }
            assert!((track.place(&Leg::default(), &drift).mean_m - beacon_m).norm() < 1e-3);
        }
    }
}

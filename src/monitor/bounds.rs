//! Bounds on the position's error by solution separation, as receivers in aviation find theirs.
//!
//! Each of a bank of small filters estimates the pose's error from its misses. None believes the
//! odometry or the IMU, and each does without one link or the altimeter. Whichever input lies, one
//! of them has not heard it, so the widest of their bounds holds.

use nalgebra::{Matrix3, Vector3};

use super::strain::Channel;
use crate::integrity::{BOUND_SIGMAS, sigmas_m};
use crate::math::loss::MISS_SIGMAS;
use crate::slam::Miss;

/// How fast a lie is taken to carry the pose off unseen.
const STRAYING_M_SQRT_S: f64 = 0.15;
const UNCHECKED_M2: f64 = 100.0;
/// Fewer than without a fault, since a fault is rare in itself.
const FAULT_SIGMAS: f64 = 2.5;
/// A filter is dropped when what it leaves out has not been heard for this long.
const EARSHOT_S: f64 = 10.0;

#[derive(Clone, Copy, Debug)]
struct Opinion {
    error_m: Vector3<f64>,
    covariance_m2: Matrix3<f64>,
}

impl Opinion {
    fn hear(&mut self, miss: &Miss, grown_m2: &Matrix3<f64>) {
        self.covariance_m2 += grown_m2;
        let shared_m2 = self.covariance_m2 * miss.direction;
        let variance_m2 = miss.direction.dot(&shared_m2) + miss.noise_m2;
        // Clipped and not gated, so that an outlier moves it little and a true error is followed.
        let most_m = MISS_SIGMAS * variance_m2.sqrt();
        let surprise_m = (miss.miss_m - miss.direction.dot(&self.error_m)).clamp(-most_m, most_m);
        self.error_m += shared_m2 * (surprise_m / variance_m2);
        self.covariance_m2 -= shared_m2 * (shared_m2.transpose() / variance_m2);
    }
}

#[derive(Clone, Debug)]
pub(super) struct Bounds {
    /// One along each axis in use.
    axes: Matrix3<f64>,
    time_s: f64,
    of_all: Opinion,
    /// What each leaves out, and when that was last heard.
    of_others: Vec<(Channel, f64, Opinion)>,
}

impl Bounds {
    pub(super) fn new(time_s: f64, axes: Vector3<f64>) -> Self {
        let axes = Matrix3::from_diagonal(&axes);
        let of_all = Opinion { error_m: Vector3::zeros(), covariance_m2: axes * UNCHECKED_M2 };
        Self { axes, time_s, of_all, of_others: Vec::new() }
    }

    fn grown_m2(&self, time_s: f64) -> Matrix3<f64> {
        self.axes * STRAYING_M_SQRT_S.powi(2) * (time_s - self.time_s).max(0.0)
    }

    pub(super) fn hear(&mut self, channel: Channel, time_s: f64, miss: &Miss) {
        let grown_m2 = self.grown_m2(time_s);
        self.time_s = time_s;
        self.of_others.retain(|(_, heard_s, _)| time_s - heard_s < EARSHOT_S);
        if self.of_others.iter().all(|it| it.0 != channel) {
            self.of_others.push((channel, time_s, self.of_all));
        }
        self.of_all.hear(miss, &grown_m2);
        for (left_out, heard_s, opinion) in &mut self.of_others {
            if *left_out == channel {
                *heard_s = time_s;
                opinion.covariance_m2 += grown_m2;
            } else {
                opinion.hear(miss, &grown_m2);
            }
        }
    }

    /// Whether more is heard than the position needs, so that a good fit is evidence.
    pub(super) fn is_redundant(&self) -> bool {
        self.of_others.len() as f64 > self.axes.trace()
    }

    /// How well the ranges alone have fixed the position, horizontally.
    pub(super) fn checked_to_m(&self) -> f64 {
        sigmas_m(&self.of_all.covariance_m2)[0]
    }

    /// Horizontal and vertical, for a pose with this covariance.
    pub(super) fn of(&self, time_s: f64, covariance_m2: &Matrix3<f64>) -> [f64; 2] {
        let (honest_m, grown_m2) = (sigmas_m(covariance_m2), self.grown_m2(time_s));
        let opinions = self.of_others.iter().map(|it| &it.2).chain([&self.of_all]);
        opinions.fold([0.0; 2], |widest_m, Opinion { error_m, covariance_m2 }| {
            let (apart_m, own_m) =
                ([error_m.xy().norm(), error_m.z.abs()], sigmas_m(&(covariance_m2 + grown_m2)));
            [0, 1].map(|it| {
                let noise_m2 =
                    (BOUND_SIGMAS * honest_m[it]).powi(2) + (FAULT_SIGMAS * own_m[it]).powi(2);
                widest_m[it].max(apart_m[it] + noise_m2.sqrt())
            })
        })
    }
}

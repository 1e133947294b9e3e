//! Bounds on one hypothesis's error by solution separation, as receivers in aviation find theirs.
//!
//! A lie does harm before it shows enough for a hypothesis to be spawned. So two small filters estimate
//! the pose's error from its innovations. Neither believes the odometry or the IMU, and one does
//! without the altimeter. Whichever of them lies, one filter has not heard it.

use nalgebra::{Matrix3, Matrix4, Vector3};

use crate::estimation::slam::{Innovation, sigmas2_apart};
use crate::math::loss::{DECISIVE_COST, RESIDUAL_SIGMAS};
use crate::types::integrity::{BOUND_SIGMAS, sigmas_m};

/// How fast a lie is taken to carry the pose off unseen. An error that shows may double in the second time.
const STRAYING_M_SQRT_S: f64 = 0.15;
const ONWARD_S: f64 = 1.0;
/// Ranges have slow errors, which no fit reveals and no averaging shrinks: each link its own, and all one
/// in common. An odometry averages them over its path. Without one they are the second pair, and the
/// estimate of the ranges' offset leans towards whatever makes the path smoother.
const NOMINAL_BIASES_M: [[f64; 2]; 2] = [[0.06, 0.1], [0.1, 0.4]];
/// Poor geometry magnifies them up to this.
const MOST_BIASED_M: f64 = 0.7;
/// The geometry is that of the readings within about this time.
const GEOMETRY_S: f64 = 3.0;
const UNCHECKED_M2: f64 = 100.0;
/// Fewer than without a fault, since a fault is rare in itself.
const FAULT_SIGMAS: f64 = 2.5;

#[derive(Clone, Copy, Debug)]
struct ErrorFilter {
    error_m: Vector3<f64>,
    covariance_m2: Matrix3<f64>,
}

impl ErrorFilter {
    /// The covariance after this long without a reading. A lie that has moved the pose tends to go on.
    fn grown_m2(&self, walk_m2_s: &Matrix3<f64>, elapsed_s: f64) -> Matrix3<f64> {
        let onward_m2_s = self.error_m * self.error_m.transpose() / ONWARD_S;
        self.covariance_m2 + (walk_m2_s + onward_m2_s) * elapsed_s.max(0.0)
    }

    fn update(&mut self, innovation: &Innovation, weight: f64) {
        let Innovation { direction, residual_m, .. } = *innovation;
        let shared_m2 = self.covariance_m2 * direction;
        let variance_m2 = direction.dot(&shared_m2) + innovation.shared_noise_m2();
        // Clipped and not gated, so that an outlier moves it little and a true error is followed.
        let most_m = RESIDUAL_SIGMAS * variance_m2.sqrt();
        let surprise_m = (residual_m - direction.dot(&self.error_m)).clamp(-most_m, most_m);
        self.error_m += shared_m2 * (weight * surprise_m / variance_m2);
        self.covariance_m2 -= shared_m2 * (shared_m2.transpose() * weight / variance_m2);
    }
}

#[derive(Clone, Debug)]
pub(super) struct Bounds {
    /// One along each axis in use.
    axes: Matrix3<f64>,
    time_s: f64,
    ranged_s: f64,
    /// Of all readings, and of the ranges alone. Where there are none, the fixes take their place.
    filters: [ErrorFilter; 2],
    /// The share of the latest ranges that seemed wrong.
    wrong_share: f64,
    /// The information of one reading from each heard origin, on the position and on a common error.
    geometry: Matrix4<f64>,
    site_scale: f64,
    /// While coasting, the altimeter alone may have caused it.
    pub climb_m_s: f64,
}

impl Bounds {
    pub(super) fn new(time_s: f64, axes: Vector3<f64>) -> Self {
        let axes = Matrix3::from_diagonal(&axes);
        let filter = ErrorFilter { error_m: Vector3::zeros(), covariance_m2: axes * UNCHECKED_M2 };
        Self {
            axes,
            time_s,
            ranged_s: f64::MIN,
            filters: [filter; 2],
            wrong_share: 0.0,
            geometry: Matrix4::zeros(),
            site_scale: 1.0,
            climb_m_s: 0.0,
        }
    }

    fn walk_m2_s(&self) -> Matrix3<f64> {
        let mut walk_m2_s = self.axes * (self.site_scale * STRAYING_M_SQRT_S).powi(2);
        walk_m2_s.m33 += self.climb_m_s.powi(2) * ONWARD_S;
        walk_m2_s
    }

    /// `share` is the part of an independent reading that it counts as.
    pub(super) fn update(
        &mut self,
        time_s: f64,
        (innovation, share): (&Innovation, f64),
        site_scale: f64,
    ) {
        let (walk_m2_s, elapsed_s) = (self.walk_m2_s(), time_s - self.time_s);
        self.geometry *= GEOMETRY_S / (GEOMETRY_S + elapsed_s.clamp(0.0, 1.0));
        let observation = innovation.observation;
        observation.tag().inspect(|_| self.ranged_s = time_s);
        let is_range = observation.tag().is_some()
            || (observation.is_fix() && time_s - self.ranged_s > GEOMETRY_S);
        let row = innovation.direction.push(f64::from(observation.link().is_some()));
        self.geometry += row * row.transpose() * share / GEOMETRY_S;
        (self.time_s, self.site_scale) = (time_s, site_scale);
        self.filters
            .iter_mut()
            .for_each(|it| it.covariance_m2 = it.grown_m2(&walk_m2_s, elapsed_s));
        if is_range {
            self.wrong_share += 0.2 * (1.0 - innovation.right - self.wrong_share);
        }
        // Where most ranges seem wrong, it may be the pose that is.
        let weight = innovation.right.max((2.0 * self.wrong_share - 0.5).clamp(0.0, 1.0));
        let heeding = if is_range { 2 } else { 1 };
        self.filters[..heeding].iter_mut().for_each(|it| it.update(innovation, weight));
    }

    /// For a pose that has been found anew. The errors so far were another's.
    pub(super) fn forget_errors(&mut self) {
        self.filters.iter_mut().for_each(|it| it.error_m = Vector3::zeros());
    }

    /// How clearly the readings put the pose elsewhere, in sigmas squared.
    pub(super) fn separation_sigmas2(&self) -> f64 {
        let ErrorFilter { error_m, covariance_m2 } = self.filters[1];
        sigmas2_apart((error_m, covariance_m2), Default::default())
    }

    /// How far off they put it, if they do so decisively.
    pub(super) fn evident_error_m(&self) -> Option<f64> {
        (self.separation_sigmas2() > DECISIVE_COST).then(|| self.filters[1].error_m.norm())
    }

    /// How well the readings alone have fixed the position, horizontally.
    pub(super) fn checked_to_m(&self) -> f64 {
        sigmas_m(&self.filters[0].covariance_m2)[0]
    }

    /// A bound on the slow error that all ranges share.
    pub(super) fn common_bias_m(has_odometry: bool) -> f64 {
        FAULT_SIGMAS * NOMINAL_BIASES_M[usize::from(!has_odometry)][1]
    }

    /// What the ranges' slow errors add to the position's covariance.
    pub(super) fn nominal_bias_m2(&self, has_odometry: bool) -> Matrix3<f64> {
        let [own_m, common_m] = NOMINAL_BIASES_M[usize::from(!has_odometry)];
        let priors = Vector3::repeat(MOST_BIASED_M).push(common_m).map(|it| it.powi(-2));
        let all_m2 = (self.geometry / own_m.powi(2) + Matrix4::from_diagonal(&priors))
            .try_inverse()
            .unwrap_or_default();
        self.axes * all_m2.fixed_view::<3, 3>(0, 0) * self.axes * self.site_scale.powi(2)
    }

    /// Horizontal and vertical, for a pose with this covariance.
    pub(super) fn of(&self, time_s: f64, covariance_m2: &Matrix3<f64>) -> [f64; 2] {
        let honest_m = sigmas_m(covariance_m2);
        self.filters.iter().fold([0.0; 2], |widest_m, filter| {
            let apart_m = [filter.error_m.xy().norm(), filter.error_m.z.abs()];
            let own_m = sigmas_m(&filter.grown_m2(&self.walk_m2_s(), time_s - self.time_s));
            [0, 1].map(|it| {
                let noise_m = (BOUND_SIGMAS * honest_m[it]).hypot(FAULT_SIGMAS * own_m[it]);
                widest_m[it].max(apart_m[it] + noise_m)
            })
        })
    }
}

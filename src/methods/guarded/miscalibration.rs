//! Notices a sensor error that the settings say is absent, which would leave the map confidently wrong.

use nalgebra::{Matrix3, Vector3};

use super::Guarded;
use crate::filter::Gaussian;
use crate::filter::vehicle::{RANGE_OFFSET, RANGE_SCALE, YAW_RATE_BIAS};
use crate::smoother::Release;

const YAW_RATE_BIAS_SIGMA_RAD_S: f64 = 0.01;
const SIGNIFICANT_SIGMAS: f64 = 5.0;
/// A solve takes multipath for more evidence than it is.
const SIGNIFICANT_SIGMAS_IN_MULTIPATH: f64 = 8.0;
/// A long flight proves even errors that move the beacons by less than this.
const MATERIAL_SHIFT_M: f64 = 0.05;
/// The shift is only a linear guess, so this share of its variance is added across it.
const ACROSS_SHARE: f64 = 0.1;

pub(super) struct Miscalibration {
    release: Release,
    /// The mean over the beacons of their squared shifts.
    mean_shift_m2: f64,
    /// The solve before found it too.
    is_confirmed: bool,
}

impl Miscalibration {
    pub(super) fn beacon_covariance_m2(&self, first_state: usize) -> Matrix3<f64> {
        match self.release.shifts.get(first_state..first_state + 3) {
            Some(shift_m) => {
                let shift_m = Vector3::from_column_slice(shift_m);
                shift_m * shift_m.transpose()
                    + Matrix3::identity() * ACROSS_SHARE * shift_m.norm_squared()
            }
            None => self.typical_covariance_m2(),
        }
    }

    /// For the vehicle, and for beacons that were placed since the solve.
    pub(super) fn typical_covariance_m2(&self) -> Matrix3<f64> {
        Matrix3::identity() * self.mean_shift_m2 / 2.0
    }

    pub(super) fn advice(&self) -> String {
        let value = self.release.value;
        let side = if value > 0.0 { "long" } else { "short" };
        match self.release.index {
            RANGE_SCALE => format!(
                "the ranges seem to read {:.1}% {side}, or the odometry's scale is off: set `range.calibrate` to `scale`",
                100.0 * value.abs()
            ),
            RANGE_OFFSET => format!(
                "the ranges seem to read {:.2} m {side}: set `range.calibrate` to `offset`",
                value.abs()
            ),
            _ => format!(
                "the odometry's yaw seems to drift by {value:.4} rad/s: set `odometry.yaw_rate_bias_sigma` to {YAW_RATE_BIAS_SIGMA_RAD_S}"
            ),
        }
    }
}

impl Guarded {
    pub(super) fn confirmed_miscalibration(&self) -> Option<&Miscalibration> {
        self.miscalibration.as_ref().filter(|found| found.is_confirmed)
    }

    /// Asks a solution what it would make of each calibration state that the filter holds at zero.
    pub(super) fn look_for_miscalibration(&mut self, solution: &Gaussian) {
        let range = &self.config.range;
        let priors = [
            (RANGE_SCALE, range.scale_sigma),
            (RANGE_OFFSET, range.offset_sigma_m),
            (YAW_RATE_BIAS, YAW_RATE_BIAS_SIGMA_RAD_S),
        ];
        let is_white = self.persistent_variance_m2() == 0.0;
        let needed = if is_white { SIGNIFICANT_SIGMAS } else { SIGNIFICANT_SIGMAS_IN_MULTIPATH };
        let likeliest = priors
            .into_iter()
            .filter(|&(index, _)| self.state.variance(index) == 0.0)
            .map(|(index, sigma)| Release::of(solution, index, sigma))
            .filter(|release| release.sigmas > needed)
            .max_by(|a, b| a.sigmas.total_cmp(&b.sigmas));
        let before = self.miscalibration.take();
        let Some(release) = likeliest else { return };

        let firsts = || self.tracks.values().filter_map(|track| track.landmark?.end.first_state);
        let shifts_m = firsts().filter_map(|first| release.shifts.get(first..first + 3)).flatten();
        let mean_shift_m2 =
            shifts_m.map(|shift_m| shift_m * shift_m).sum::<f64>() / firsts().count().max(1) as f64;
        if mean_shift_m2.sqrt() > MATERIAL_SHIFT_M {
            let is_confirmed = before
                .is_some_and(|before| before.is_confirmed || before.release.index == release.index);
            self.miscalibration = Some(Miscalibration { release, mean_shift_m2, is_confirmed });
        }
    }
}

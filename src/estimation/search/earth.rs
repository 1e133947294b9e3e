//! Lays a path onto its GNSS fixes, by a shift and a turn about z.

use std::f64::consts::{FRAC_PI_2, PI};

use nalgebra::{Matrix4, Vector3, Vector4};

use crate::estimation::models::RangeNoise;
use crate::math::descent::{Problem, descend_into};
use crate::math::loss::{CHI_SQUARE_MEDIAN, robust_cost, robust_weight};
use crate::math::median;
use crate::math::rotation::{swing, turn_about_z, wrapped_rad};
use crate::types::earth::EnuFrame;

const MIN_SAMPLES: usize = 4;
/// A flight holds few independent errors of a receiver, so their variance is taken for this many times what shows.
const CAUTION: f64 = 1.5;
/// No receiver is better than this share of the variance that an ordinary one has.
const LEAST_FACTOR: f64 = 1e-3;

/// One number of a fix, and where the path then had the antenna.
pub(crate) struct FixSample {
    pub axis: usize,
    pub place_m: Vector3<f64>,
    pub value_m: f64,
    pub noise: RangeNoise,
    /// The whole of that noise, before anything was learned.
    pub nominal_m2: f64,
    pub path_m2: f64,
    /// How many samples share its slow error.
    pub sharing: f64,
}

impl FixSample {
    fn variance_m2(&self) -> f64 {
        self.noise.total_m2() + self.path_m2
    }

    /// The part of an independent sample that it counts as.
    fn share(&self) -> f64 {
        self.variance_m2()
            / (self.variance_m2() + (self.sharing - 1.0) * self.noise.multipath_m2 + self.path_m2)
    }
}

/// Its unknowns are the pivot's east, north and up, and the yaw.
pub(crate) struct PathOnEarth {
    samples: Vec<FixSample>,
    pub pivot_m: Vector3<f64>,
    /// The least variance of any sample, along each axis.
    pub best_m2: Vector3<f64>,
}

impl PathOnEarth {
    /// `None` until each axis has a few samples.
    pub(crate) fn new(samples: Vec<FixSample>) -> Option<Self> {
        let along = |axis: usize| samples.iter().filter(move |it| it.axis == axis);
        (0..3).all(|axis| along(axis).count() >= MIN_SAMPLES).then_some(())?;
        let best_m2 = Vector3::from_fn(|axis, _| {
            along(axis).map(|it| it.noise.total_m2()).fold(f64::MAX, f64::min)
        });
        let weight = |it: &FixSample| it.share() / it.variance_m2();
        let pivot_m = along(0).map(|it| it.place_m * weight(it)).sum::<Vector3<f64>>()
            / along(0).map(weight).sum::<f64>();
        Some(Self { samples, pivot_m, best_m2 })
    }

    /// Predicted less measured, and its Jacobian.
    fn residual(&self, sample: &FixSample, point: &Vector4<f64>) -> (f64, Vector4<f64>) {
        let way_m = turn_about_z(point.w, sample.place_m - self.pivot_m);
        let jacobian = Vector3::ith(sample.axis, 1.0).push(swing(way_m)[sample.axis]);
        (point[sample.axis] + way_m[sample.axis] - sample.value_m, jacobian)
    }

    /// A frame at the pivot, and the factor by which the fixes exceed their nominal variances.
    pub(crate) fn fit(&self) -> (EnuFrame, f64) {
        let mut fits = Vec::new();
        for yaw_rad in (0..4).map(|it| f64::from(it) * FRAC_PI_2) {
            let turned = Vector4::w() * yaw_rad;
            let shift_m = Vector3::from_fn(|axis, _| {
                let along = self.samples.iter().filter(|it| it.axis == axis);
                -median(along.map(|it| self.residual(it, &turned).0).collect())
            });
            descend_into(self, &mut fits, shift_m.push(yaw_rad));
        }
        let (point, mut covariance) = (fits[0].point, fits[0].covariance);
        // The shift absorbs a slow error that lasts as long as the flight, and so hides it.
        let independent = self.samples.iter().map(|it| it.sharing.recip()).sum::<f64>() / 3.0;
        let shown_share = (independent / (independent + 1.5)).max(0.1);
        let excess = |it: &FixSample| {
            (self.residual(it, &point).0.powi(2) / CHI_SQUARE_MEDIAN - it.path_m2)
                / (shown_share * it.nominal_m2)
        };
        let shown = CAUTION * median(self.samples.iter().map(excess).collect()).max(0.0);
        // The first seconds say little of a receiver, even of one that rests.
        let factor = shown.max(LEAST_FACTOR + (1.0 - shown_share / 0.3).max(0.0));
        let misfits =
            self.samples.iter().map(|it| self.residual(it, &point).0.powi(2) / it.variance_m2());
        covariance *= (median(misfits.collect()) / CHI_SQUARE_MEDIAN).max(1.0);
        (EnuFrame { origin_m: point.xyz(), yaw_rad: point.w, covariance }, factor)
    }
}

impl Problem<4> for PathOnEarth {
    const LEAST_GAIN: f64 = 1e-6;

    fn cost(&self, point: &Vector4<f64>) -> f64 {
        let cost = |it: &FixSample| {
            it.share() * robust_cost(self.residual(it, point).0.powi(2) / it.variance_m2())
        };
        self.samples.iter().map(cost).sum()
    }

    fn linearise(&self, point: &Vector4<f64>) -> (Matrix4<f64>, Vector4<f64>) {
        let mut information = Matrix4::from_diagonal(&Vector3::repeat(1e-9).push(PI.powi(-2)));
        let mut gradient = Vector4::zeros();
        for sample in &self.samples {
            let ((residual_m, jacobian), variance_m2) =
                (self.residual(sample, point), sample.variance_m2());
            let weighted =
                jacobian * sample.share() * robust_weight(residual_m.powi(2) / variance_m2)
                    / variance_m2;
            information += weighted * jacobian.transpose();
            gradient += weighted * residual_m;
        }
        (information, gradient)
    }

    fn reach(&self, step: &Vector4<f64>) -> f64 {
        step.w.abs()
    }

    fn difference(&self, to: &Vector4<f64>, from: &Vector4<f64>) -> Vector4<f64> {
        (to - from).xyz().push(wrapped_rad(to.w - from.w))
    }
}

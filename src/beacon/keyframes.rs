//! A bounded, well-spread sample of the ranges to one beacon.

use nalgebra::Vector3;

use super::multilaterate::Sphere;
use crate::smoother::{History, Place};

const FIRST_SPACING_M: f64 = 0.15;
const MAX_KEYFRAMES: usize = 300;
/// Thinning stops widening the spacing here, so that new motion always gets in.
const MAX_SPACING_M: f64 = 5.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Keyframe {
    pub time_s: f64,
    pub partner_m: Vector3<f64>,
    /// Per axis.
    pub partner_variance_m2: Vector3<f64>,
    /// For a partner on the vehicle.
    pub place: Option<Place>,
    /// As the radio read it.
    pub range_m: f64,
    pub variance_m2: f64,
}

/// What the filter knows that the keyframes' use depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Context {
    pub time_s: f64,
    pub position_m: Vector3<f64>,
    pub position_variance_m2: Vector3<f64>,
    /// With odometry, how fast earlier positions grow uncertain relative to the present one.
    pub drift: Option<Drift>,
    pub range_scale: f64,
    pub range_offset_m: f64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Drift {
    pub position_m2_s: f64,
    pub yaw_rad2_s: f64,
    pub yaw_rate_rad2_s2: f64,
}

impl Context {
    pub(crate) fn distance_m(&self, range_m: f64) -> f64 {
        ((range_m - self.range_offset_m) / self.range_scale).max(0.01)
    }
}

impl Keyframe {
    /// Per axis, the partner's uncertainty that distorts the keyframes' shape. An error that they all
    /// share only moves the answer, along with the vehicle.
    pub(crate) fn distortion_m2(&self, context: &Context) -> Vector3<f64> {
        let (Some(drift), Some(_)) = (context.drift, self.place) else {
            return self.partner_variance_m2;
        };
        let age_s = context.time_s - self.time_s;
        let turn_rad2 = (drift.yaw_rad2_s * age_s + drift.yaw_rate_rad2_s2 * age_s.powi(2)) / 3.0;
        let swing_m2 = turn_rad2 * (context.position_m - self.partner_m).xy().norm_squared() / 2.0;
        let drifted_m2 =
            Vector3::new(swing_m2, swing_m2, 0.0).add_scalar(drift.position_m2_s * age_s);
        drifted_m2.inf(&self.partner_variance_m2.sup(&context.position_variance_m2))
    }

    pub(crate) fn sphere(&self, context: &Context) -> Sphere {
        Sphere {
            centre_m: self.partner_m,
            radius_m: context.distance_m(self.range_m),
            variance_m2: self.variance_m2 + self.distortion_m2(context).mean(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Keyframes {
    /// Oldest first.
    frames: Vec<Keyframe>,
    spacing_m: f64,
    last_vehicle_m: Option<Vector3<f64>>,
}

impl Keyframes {
    pub(crate) fn new() -> Self {
        Self { frames: Vec::new(), spacing_m: FIRST_SPACING_M, last_vehicle_m: None }
    }

    pub(crate) fn all(&self) -> &[Keyframe] {
        &self.frames
    }

    /// Keeps the range unless the vehicle has barely moved since the last. Returns whether it did.
    pub(crate) fn offer(&mut self, frame: Keyframe) -> bool {
        if frame.place.is_some() {
            if self
                .last_vehicle_m
                .is_some_and(|last_m| (frame.partner_m - last_m).norm() < self.spacing_m)
            {
                return false;
            }
            self.last_vehicle_m = Some(frame.partner_m);
        }
        if self.frames.len() >= MAX_KEYFRAMES {
            self.frames = self.frames.iter().copied().step_by(2).collect();
            self.spacing_m = (2.0 * self.spacing_m).min(MAX_SPACING_M);
        }
        self.frames.push(frame);
        true
    }

    pub(crate) fn forget_before(&mut self, time_s: f64) {
        self.frames.retain(|frame| frame.time_s >= time_s);
        self.spacing_m = FIRST_SPACING_M;
    }

    /// Moves the keyframes onto the corrected path.
    pub(crate) fn follow(&mut self, history: &History) {
        for frame in &mut self.frames {
            if let Some((position_m, _)) = frame.place.and_then(|place| history.locate(&place)) {
                frame.partner_m = position_m;
            }
        }
    }
}

//! Tests the odometry against ranges to nodes that need have no place yet.
//!
//! A range changes by no more than its tag has moved.

use std::collections::BTreeMap;

use nalgebra::Vector3;

use super::journal::KeptRange;
use crate::estimator::{OdometryStep, Radio};
use crate::math::median;

/// Ranges are compared across a move of about this length, or across this time.
const STRIDE_M: f64 = 1.0;
const LONGEST_S: f64 = 10.0;
/// What a radio's lateness and scale may add, and an odometry's drift.
const SLACK_M: f64 = 0.2;
const SLACK_SHARE: f64 = 0.01;
/// An odometry whose heading is still unknown after this far does not fit the path.
const HEADING_WITHIN_M: f64 = 15.0;

#[derive(Clone, Copy, Debug)]
struct Mark {
    time_s: f64,
    range_m: f64,
    tag_m: Vector3<f64>,
}

#[derive(Clone, Debug, Default)]
struct Link {
    /// Newest first.
    latest: Vec<Mark>,
    reference: Option<Mark>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Reach {
    last: Option<OdometryStep>,
    odometer_m: Vector3<f64>,
    /// The horizontal travel since the heading was last known, and where it was last counted.
    unheeded_m: f64,
    counted_m: Vector3<f64>,
    links: BTreeMap<(Radio, usize), Link>,
}

impl Reach {
    /// `is_unheeded` while the path is known, and the odometry's heading on it is not.
    pub(super) fn odometry(&mut self, step: &OdometryStep, is_unheeded: bool) {
        if step.duration_s == 0.0 {
            self.links.clear();
        }
        self.last = Some(*step);
        self.odometer_m += step.displacement_m;
        let moved_m = (self.odometer_m - self.counted_m).xy().norm();
        if moved_m > STRIDE_M {
            self.unheeded_m = (self.unheeded_m + moved_m) * f64::from(is_unheeded);
            self.counted_m = self.odometer_m;
        }
    }

    pub(super) fn is_unheeded(&self) -> bool {
        self.unheeded_m > HEADING_WITHIN_M
    }

    /// By how many sigmas the range has changed more than the odometry allows.
    pub(super) fn excess_sigmas(
        &mut self,
        range: &KeptRange,
        arm_m: Vector3<f64>,
        noise_m2: f64,
    ) -> f64 {
        let KeptRange { time_s, range_m, .. } = *range;
        let Some(step) = self.last.filter(|step| time_s <= step.expires_s) else { return 0.0 };
        let body_m = self.odometer_m + step.velocity_m_s * (time_s - step.time_s);
        let link = self.links.entry(range.ends).or_default();
        link.latest.truncate(2);
        link.latest.insert(0, Mark { time_s, range_m, tag_m: body_m + step.attitude * arm_m });
        if link.latest.len() < 3 {
            return 0.0;
        }
        // The middle one of three is no lone outlier.
        let middle_m = median(link.latest.iter().map(|it| it.range_m).collect());
        let mark = *link.latest.iter().find(|it| it.range_m == middle_m).unwrap_or(&link.latest[0]);
        let reference = *link.reference.get_or_insert(mark);
        let moved_m = (mark.tag_m - reference.tag_m).norm();
        if moved_m > STRIDE_M || mark.time_s - reference.time_s > LONGEST_S {
            link.reference = Some(mark);
        }
        let allowed_m = moved_m + SLACK_M + SLACK_SHARE * range_m;
        ((mark.range_m - reference.range_m).abs() - allowed_m).max(0.0) / (2.0 * noise_m2).sqrt()
    }
}

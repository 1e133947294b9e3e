//! Tests the odometry against ranges to nodes that need have no place yet.
//!
//! A range changes by no more than its tag has moved, and a difference by no more than twice that.

use std::collections::BTreeMap;

use nalgebra::Vector3;

use crate::estimation::models::Observation;
use crate::math::loss::{RESIDUAL_SIGMAS, robust_cost};
use crate::types::estimator::{OdometryStep, Ranging, Source};

/// Ranges are compared across a move of about this length, or across this time.
const STRIDE_M: f64 = 1.0;
const LONGEST_S: f64 = 10.0;
/// What a radio's lateness and multipath may add, and the share that its scale may.
const SLACK_M: f64 = 0.2;
const SLACK_SHARE: f64 = 0.01;
/// Ranges that scatter faster than this are in a burst.
const FAST_M_S: f64 = 3.0;

#[derive(Clone, Copy, Debug)]
struct Sample {
    time_s: f64,
    range_m: f64,
    tag_m: Vector3<f64>,
}

#[derive(Clone, Debug, Default)]
struct History {
    /// Newest first.
    latest: Vec<Sample>,
    reference: Option<Sample>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct OdometryConsistency {
    last: Option<OdometryStep>,
    odometer_m: Vector3<f64>,
    links: BTreeMap<Observation, History>,
    /// The share of the latest ranges that changed by too much.
    violated_share: f64,
}

impl OdometryConsistency {
    pub(super) fn odometry(&mut self, step: &OdometryStep) {
        if step.duration_s == 0.0 {
            self.links.clear();
        }
        self.last = Some(*step);
        self.odometer_m += step.displacement_m;
    }

    /// Whether more links contradict the odometry than bursts explain.
    pub(super) fn is_violated(&self) -> bool {
        self.violated_share > 0.5
    }

    /// What this range costs a hypothesis that believes the odometry.
    pub(super) fn cost(&mut self, ranging: &Ranging, noise_m2: f64) -> f64 {
        let excess_m =
            self.excess_m(ranging, RESIDUAL_SIGMAS * (2.0 * noise_m2).sqrt()).unwrap_or(0.0);
        let sigmas2 = excess_m.powi(2) / (2.0 * noise_m2);
        self.violated_share += 0.03 * (f64::from(sigmas2 > 1.0) - self.violated_share);
        robust_cost(sigmas2.min(RESIDUAL_SIGMAS.powi(2))) * f64::from(self.is_violated())
    }

    /// By how much the range has changed more than the odometry allows.
    fn excess_m(&mut self, ranging: &Ranging, noise_m: f64) -> Option<f64> {
        let Ranging { time_s, range_m, from: Source::Tag { lever_arm_m, .. }, .. } = *ranging
        else {
            return None;
        };
        let step = self.last.filter(|step| time_s <= step.expires_s)?;
        let body_m = self.odometer_m + step.velocity_m_s * (time_s - step.time_s);
        let link = self.links.entry(Observation::of(ranging)).or_default();
        link.latest.truncate(2);
        link.latest
            .insert(0, Sample { time_s, range_m, tag_m: body_m + step.attitude * lever_arm_m });
        let mut three = <[Sample; 3]>::try_from(&link.latest[..]).ok()?;
        // The middle one of three is no lone outlier.
        three.sort_by(|a, b| a.range_m.total_cmp(&b.range_m));
        let span_s = link.latest[0].time_s - link.latest[2].time_s;
        if three[2].range_m - three[0].range_m > noise_m + FAST_M_S * span_s {
            return None;
        }
        let (sample, reference) = (three[1], *link.reference.get_or_insert(three[1]));
        let moved_m = (sample.tag_m - reference.tag_m).norm();
        if moved_m > STRIDE_M || sample.time_s - reference.time_s > LONGEST_S {
            link.reference = Some(sample);
        }
        Some(
            ((sample.range_m - reference.range_m).abs()
                - moved_m * (1.0 + f64::from(ranging.reference.is_some()))
                - SLACK_M
                - SLACK_SHARE * range_m.abs())
            .max(0.0),
        )
    }
}

//! The latest stretch of unbroken odometry with its ranges to known nodes, and the pose that it proves.

use std::collections::{BTreeMap, VecDeque};

use nalgebra::{Matrix3, Vector3};

use crate::beacon::locator::{DISAGREEING_SIGMAS2, disagree};
use crate::beacon::multilaterate::{Agreement, Sphere, Spread, inlier_share};
use crate::beacon::registration::{CalibrationPrior, Placement, Registration, Sight};
use crate::config::Config;
use crate::methods::OdometryStep;

const MIN_RANGES: usize = 16;
const MAX_RANGES: usize = 160;
/// Between a node's ranges, for each node heard: a full stretch is then 8 m long.
const SPACING_PER_NODE_M: f64 = 0.05;
/// A search waits for this long, and for this much travel.
const SEARCH_PERIOD_S: f64 = 1.0;
const SEARCH_SPACING_M: f64 = 0.5;
/// Ranges from places this close share their errors.
const SHARED_ERROR_M: f64 = 1.0;
const RIVAL_COST: f64 = 12.0;
const FOUND_SIGMA_RAD: f64 = 0.1;
const SAME_HEADING_RAD: f64 = 0.3;
const MIN_INLIER_SHARE: f64 = 0.7;
const MAX_NOISE_FACTOR: f64 = 16.0;

#[derive(Clone, Copy, Debug)]
struct Kept {
    time_s: f64,
    /// In the odometry's frame.
    antenna_m: Vector3<f64>,
    sphere: Sphere,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Stretch {
    last_step: Option<OdometryStep>,
    odometer_m: Vector3<f64>,
    kept: VecDeque<Kept>,
    /// By node, the odometer at its last kept range.
    ranged_at_m: BTreeMap<usize, Vector3<f64>>,
    last_search: Option<(f64, Vector3<f64>)>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Proof {
    pub placement: Placement,
    pub position_covariance_m2: Matrix3<f64>,
    pub heading_variance_rad2: f64,
    /// Another position with this heading fits too, as across a plane of anchors.
    pub has_rival: bool,
}

impl Proof {
    /// Whether a position, with a covariance of its own, is a different one.
    pub(super) fn excludes(&self, position_m: Vector3<f64>, covariance_m2: Matrix3<f64>) -> bool {
        let miss_m = position_m - self.placement.position_m();
        disagree(miss_m, self.position_covariance_m2 + covariance_m2)
    }

    pub(super) fn excludes_heading(&self, heading_rad: f64, variance_rad2: f64) -> bool {
        self.placement.turn_rad(heading_rad).powi(2)
            > DISAGREEING_SIGMAS2 * (self.heading_variance_rad2 + variance_rad2)
    }
}

impl Stretch {
    pub(super) fn follow(&mut self, step: &OdometryStep) {
        if step.unseen_displacement_m.is_some() {
            *self = Self::default();
        }
        self.odometer_m += step.displacement_m;
        self.last_step = Some(*step);
    }

    /// Whether it kept the range.
    pub(super) fn offer(
        &mut self,
        time_s: f64,
        node: usize,
        lever_arm_m: Vector3<f64>,
        sphere: Sphere,
    ) -> bool {
        let Some(step) = self.last_step.filter(|step| time_s <= step.expires_s) else {
            return false;
        };
        let spacing_m = SPACING_PER_NODE_M * self.ranged_at_m.len() as f64;
        let is_near = |last_m: &Vector3<f64>| (self.odometer_m - last_m).norm() < spacing_m;
        if self.ranged_at_m.get(&node).is_some_and(is_near) {
            return false;
        }
        self.ranged_at_m.insert(node, self.odometer_m);
        let antenna_m = self.odometer_m
            + step.velocity_m_s * (time_s - step.time_s)
            + step.attitude * lever_arm_m;
        if self.kept.len() == MAX_RANGES {
            self.kept.pop_front();
        }
        self.kept.push_back(Kept { time_s, antenna_m, sphere });
        true
    }

    /// The pose at the last step, once only one heading fits. Of rival positions it takes the
    /// nearest to `hint_m`.
    pub(super) fn search(
        &mut self,
        config: &Config,
        calibration: CalibrationPrior,
        hint_m: Vector3<f64>,
    ) -> Option<Proof> {
        let time_s = self.last_step?.time_s;
        let is_early = self.last_search.is_some_and(|(last_s, last_m)| {
            time_s - last_s < SEARCH_PERIOD_S
                || (self.odometer_m - last_m).norm() < SEARCH_SPACING_M
        });
        if is_early || self.kept.len() < MIN_RANGES {
            return None;
        }
        self.last_search = Some((time_s, self.odometer_m));
        let sights: Vec<Sight> =
            self.kept.iter().map(|kept| self.sight(kept, time_s, config)).collect();
        let registration =
            Registration { sights: &sights, calibration, planar: config.site.planar };
        let mut placements = registration.placements();
        let best = *placements.first()?;
        let sigmas2 = registration.sigmas2(&best);
        let agreement = Agreement::of(&sigmas2);
        let noise_factor = agreement.noise_factor;
        let widening = noise_factor * self.ranges_per_error();
        placements.retain(|placement| placement.cost < best.cost + RIVAL_COST * widening);

        // The newest ranges must fit on their own, in case the odometry has slipped since the rest.
        let newest_share = inlier_share(&sigmas2[sigmas2.len() - MIN_RANGES..], noise_factor);
        let is_found = noise_factor <= MAX_NOISE_FACTOR
            && agreement.inlier_share.min(newest_share) >= MIN_INLIER_SHARE
            && widening * best.heading_variance_rad2() < FOUND_SIGMA_RAD.powi(2)
            && placements.iter().all(|rival| best.turn_rad(rival.heading_rad()) < SAME_HEADING_RAD);
        if !is_found {
            return None;
        }
        let proof = |placement: Placement| Proof {
            placement,
            position_covariance_m2: widening * placement.position_covariance_m2(),
            heading_variance_rad2: widening * placement.heading_variance_rad2(),
            has_rival: false,
        };
        let is_rival =
            |other: &&Placement| proof(best).excludes(other.position_m(), Matrix3::zeros());
        let rivals = || placements.iter().filter(is_rival);
        let from_hint_m = |placement: &Placement| (placement.position_m() - hint_m).norm();
        let nearest =
            rivals().chain([&best]).min_by(|a, b| from_hint_m(a).total_cmp(&from_hint_m(b)))?;
        Some(Proof { has_rival: rivals().next().is_some(), ..proof(*nearest) })
    }

    /// A kept range as seen from now, with the odometry's drift since then as noise.
    fn sight(&self, kept: &Kept, time_s: f64, config: &Config) -> Sight {
        let (offset_m, age_s) = (
            config.site.flatten(kept.antenna_m - self.odometer_m),
            (time_s - kept.time_s).max(0.0),
        );
        let motion = &config.motion;
        let twist_rad2 = motion.yaw_sigma_rad_sqrt_s.powi(2) * age_s / 3.0
            + (motion.yaw_rate_bias_sigma_rad_s * age_s / 2.0).powi(2);
        let variance_m2 = kept.sphere.variance_m2
            + motion.odometry_sigma_m_sqrt_s.powi(2) * age_s
            + (twist_rad2 + config.odometry_scale_sigma().powi(2)) * offset_m.xy().norm_squared();
        Sight { offset_m, sphere: Sphere { variance_m2, ..kept.sphere } }
    }

    /// How many of the kept ranges share one error; at least one.
    fn ranges_per_error(&self) -> f64 {
        let spread = Spread::of(self.kept.iter().map(|kept| kept.antenna_m), false);
        let places =
            (12.0_f64.sqrt() * spread.sigmas_m.iter().sum::<f64>() / SHARED_ERROR_M).max(1.0);
        (self.kept.len() as f64 / (self.ranged_at_m.len() as f64 * places)).max(1.0)
    }
}

//! Which places the keyframes still allow for a beacon, and whether that settles it.

use nalgebra::{Matrix3, Vector3};

use super::keyframes::{Context, Keyframe};
use super::multilaterate::{Fit, Multilateration, Sphere, Spread};
use crate::config::Site;
use crate::estimate::Hypothesis;

pub(crate) const MIN_KEYFRAMES: usize = 15;
const MIN_INLIER_SHARE: f64 = 0.7;
/// Noise this many times the stated variance means that no one place explains the ranges.
const MAX_NOISE_FACTOR: f64 = 16.0;
/// A rival must cost this much more to be ruled out: odds of e⁸ to one.
const RIVAL_COST: f64 = 16.0;
/// A path must leave its plane by this many of its own variances, or its errors decide the side.
const DISTORTION_MARGIN: f64 = 3.0;
/// The widest that a place may be known for a linear filter to take it: the larger of these.
const TIGHT_M: f64 = 0.7;
const TIGHT_SHARE: f64 = 0.05;
/// The newest keyframes, of which half must agree for the fit to be of the present.
const RECENT: usize = 20;
/// A flight counts as level after this long within 8° of it. Beacons that join on the wrong side of a
/// plane that is soon left would bend the path to suit themselves.
const LEVEL_S: f64 = 20.0;
const LEVEL_COSINE: f64 = 0.99;
/// A path is a line until it is wider than this many variances of its distortion.
const LINE_MARGIN: f64 = 9.0;
/// Until a beacon is verified, its mirror image stays within this many sigmas.
const MIRROR_SIGMAS: f64 = 3.0;
const MIN_SHOWN_WEIGHT: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    /// Anywhere on a shell, a ring or an arc.
    Open,
    /// Known but for its side of the flight's plane, on which the ranges so far do not depend.
    Mirrored,
    Settled,
}

#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub standing: Standing,
    /// Best first. Covariances are scaled to the noise that was found.
    pub fits: Vec<Fit>,
    /// For each fit, its extra cost as a share of what would rule it out.
    doubts: Vec<f64>,
    pub spread: Spread,
    pub distance_m: f64,
    /// The keyframes' mean variance of distortion.
    pub distortion_m2: f64,
    /// How the best place moves with the range scale and with the range offset.
    pub by_calibration: [Vector3<f64>; 2],
    /// The newest ranges fit another place than the older ones.
    pub is_stale: bool,
    pub noise_factor: f64,
}

/// The variance of what one residual shares with the next.
fn persistent_variance_m2(spheres: &[Sphere], point_m: Vector3<f64>, noise_factor: f64) -> f64 {
    let clipped = |sphere: &Sphere| {
        let limit_m = 2.0 * (noise_factor * sphere.variance_m2).sqrt();
        sphere.miss(point_m).1.clamp(-limit_m, limit_m)
    };
    let misses_m: Vec<f64> = spheres.iter().map(clipped).collect();
    let count = misses_m.len() as f64;
    let own_m2 = misses_m.iter().map(|miss| miss * miss).sum::<f64>() / count;
    let shared_m2 = misses_m.windows(2).map(|pair| pair[0] * pair[1]).sum::<f64>() / count;
    (shared_m2 - 2.0 * own_m2 / count.sqrt()).max(0.0)
}

fn largest_sigma_m(covariance_m2: &Matrix3<f64>) -> f64 {
    covariance_m2.symmetric_eigenvalues().max().max(0.0).sqrt()
}

fn within_heights(fit: &Fit, site: &Site) -> bool {
    let slack_m = 3.0 * fit.covariance_m2[(2, 2)].sqrt();
    let height_m = fit.position_m.z;
    site.planar
        || (site.beacon_min_height_m.is_none_or(|min_m| height_m + slack_m >= min_m)
            && site.beacon_max_height_m.is_none_or(|max_m| height_m - slack_m <= max_m))
}

impl Verdict {
    pub(crate) fn reach(
        frames: &[Keyframe],
        seeds_m: impl IntoIterator<Item = Vector3<f64>>,
        context: &Context,
        site: &Site,
    ) -> Self {
        let spheres: Vec<Sphere> = frames.iter().map(|frame| frame.sphere(context)).collect();
        let distortions_m2: Vec<Vector3<f64>> =
            frames.iter().map(|frame| frame.distortion_m2(context)).collect();
        let problem = Multilateration::new(&spheres, site.planar);
        let count = spheres.len() as f64;
        let distortion_m2 = distortions_m2.iter().map(Vector3::mean).sum::<f64>() / count;
        let mut fits = problem.minima(seeds_m);
        // Beside a flat path the mirror image is a rival even where the path's errors leave it no minimum.
        if fits.len() == 1 && problem.spread.sigmas_m[0].powi(2) < DISTORTION_MARGIN * distortion_m2
        {
            let position_m = problem.spread.mirror(fits[0].position_m);
            fits.push(Fit {
                position_m,
                cost: problem.cost(position_m).max(fits[0].cost),
                ..fits[0]
            });
        }
        let noise_factor = problem.agreement(fits[0].position_m).noise_factor;
        fits.iter_mut().for_each(|fit| fit.covariance_m2 *= noise_factor);
        if fits.iter().any(|fit| within_heights(fit, site)) {
            fits.retain(|fit| within_heights(fit, site));
        }
        let best = fits[0];

        // Errors of the path, and range errors that persist, can favour a wrong place however many keyframes there are.
        let persistent_m2 = persistent_variance_m2(&spheres, best.position_m, noise_factor);
        let is_level = !site.planar
            && problem.spread.axes[0].z.abs() > LEVEL_COSINE
            && context.time_s - frames[0].time_s >= LEVEL_S;
        // On a level flight the beacon is in the filter already, and the path leans towards its side.
        let distortion_margin = DISTORTION_MARGIN * if is_level { 2.0 } else { 1.0 };
        let margin = |rival: &Fit| {
            let bias = |(sphere, distortion_m2): (&Sphere, &Vector3<f64>)| {
                let turn = sphere.miss(best.position_m).0 - sphere.miss(rival.position_m).0;
                (distortion_margin * turn.component_mul(&turn).dot(distortion_m2) + persistent_m2)
                    / sphere.variance_m2
            };
            RIVAL_COST * noise_factor + spheres.iter().zip(&distortions_m2).map(bias).sum::<f64>()
        };
        let rivals = fits[1..].iter().map(|fit| (*fit, (fit.cost - best.cost) / margin(fit)));
        let (fits, doubts) =
            std::iter::once((best, 0.0)).chain(rivals.filter(|(_, doubt)| *doubt < 1.0)).unzip();

        let mut pulls = [Vector3::zeros(); 2];
        for sphere in &spheres {
            let (direction, _) = sphere.miss(best.position_m);
            pulls[0] += direction * sphere.radius_m / sphere.variance_m2;
            pulls[1] += direction / sphere.variance_m2;
        }
        let recent = &spheres[spheres.len().saturating_sub(RECENT)..];
        let misfits =
            recent.iter().filter(|sphere| !sphere.admits(best.position_m, noise_factor)).count();
        let mut verdict = Self {
            standing: Standing::Open,
            fits,
            doubts,
            spread: problem.spread,
            distance_m: problem.median_radius_m,
            distortion_m2,
            by_calibration: pulls.map(|pull| -best.covariance_m2 * pull / noise_factor),
            is_stale: spheres.len() >= 2 * RECENT
                && (2 * misfits >= RECENT || noise_factor > MAX_NOISE_FACTOR),
            noise_factor,
        };
        let agrees = problem.agreement(best.position_m).inlier_share >= MIN_INLIER_SHARE
            && noise_factor <= MAX_NOISE_FACTOR;
        if agrees && 2 * misfits < recent.len() {
            verdict.standing = verdict.judge(is_level);
        }
        verdict
    }

    fn judge(&self, is_level: bool) -> Standing {
        let tight_m = TIGHT_M.max(TIGHT_SHARE * self.distance_m);
        // A hover's jitter is no baseline.
        let has_baseline = self.spread.sigmas_m[1].powi(2) > DISTORTION_MARGIN * self.distortion_m2;
        let normal = self.spread.axes[0];
        let onto_plane = Matrix3::identity() - normal * normal.transpose();
        let best = self.best();
        let is_beside_best = |fit: &Fit| {
            largest_sigma_m(&(onto_plane * fit.covariance_m2 * onto_plane)) <= tight_m
                && (onto_plane * (fit.position_m - best.position_m)).norm() <= 2.0 * tight_m
        };
        if !has_baseline {
            Standing::Open
        } else if self.fits.len() == 1 && largest_sigma_m(&best.covariance_m2) <= tight_m {
            Standing::Settled
        } else if is_level && self.fits.iter().all(is_beside_best) {
            Standing::Mirrored
        } else {
            Standing::Open
        }
    }

    /// Whether a point is on the wrong side of the flight's plane from the one place that fits.
    pub(crate) fn contradicts(&self, point_m: Vector3<f64>) -> bool {
        let best_m = self.best().position_m;
        let is_across = (self.spread.mirror(best_m) - point_m).norm() < (best_m - point_m).norm();
        self.standing == Standing::Settled && is_across && !self.allows(point_m, 1.0)
    }

    /// Whether a point belongs to a fit that costs less than `extra_cost` more than the best.
    pub(crate) fn allows(&self, point_m: Vector3<f64>, extra_cost: f64) -> bool {
        let reach_m = |fit: &Fit| {
            4.0 * (largest_sigma_m(&fit.covariance_m2).powi(2) + self.distortion_m2).sqrt()
        };
        let apart_m = |fit: &Fit| (fit.position_m - point_m).norm();
        let nearest = self
            .fits
            .iter()
            .min_by(|a, b| apart_m(a).total_cmp(&apart_m(b)))
            .unwrap_or(self.best());
        nearest.cost - self.best().cost < extra_cost * self.noise_factor
            && apart_m(nearest) < reach_m(nearest)
    }

    pub(crate) fn best(&self) -> &Fit {
        &self.fits[0]
    }

    pub(crate) fn hypotheses(&self) -> Vec<Hypothesis> {
        let weights =
            self.doubts.iter().map(|doubt| (-doubt * RIVAL_COST / 2.0).exp().max(MIN_SHOWN_WEIGHT));
        let total: f64 = weights.clone().sum();
        self.fits
            .iter()
            .zip(weights)
            .map(|(fit, weight)| Hypothesis { position_m: fit.position_m, weight: weight / total })
            .collect()
    }

    /// A covariance about `position_m` that covers every place still allowed.
    pub(crate) fn cover_m2(&self, position_m: Vector3<f64>, site: &Site) -> Matrix3<f64> {
        let reach = |fit: &Fit| {
            fit.covariance_m2
                + (fit.position_m - position_m) * (fit.position_m - position_m).transpose()
        };
        let cover_m2 = self.fits.iter().map(reach).sum::<Matrix3<f64>>() * 2.0
            / (self.fits.len() as f64).max(2.0);
        // A wide cloud bends round its sphere, out of its own ellipsoid.
        let sag_m = (largest_sigma_m(&self.best().covariance_m2).powi(2) / self.distance_m)
            .min(self.distance_m);
        let blur_m2 = Matrix3::from_diagonal(
            &site.flatten(Vector3::repeat(sag_m.powi(2) + self.distortion_m2)),
        );
        // Drift can bend a path enough to hide the rest of its ring or the other side of its plane.
        let along = self.spread.axes[2];
        let across =
            Matrix3::from_diagonal(&site.flatten(Vector3::repeat(1.0))) - along * along.transpose();
        let is_line = self.spread.sigmas_m[1].powi(2) < LINE_MARGIN * self.distortion_m2;
        let ring_m2 = across
            * (across * (position_m - self.spread.centroid_m)).norm_squared()
            * f64::from(is_line);
        let to_mirror_m = self.spread.mirror(position_m) - position_m;
        cover_m2 + blur_m2 + ring_m2 + to_mirror_m * to_mirror_m.transpose() / MIRROR_SIGMAS.powi(2)
    }
}

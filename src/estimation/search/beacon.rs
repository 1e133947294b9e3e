//! Which places its ranges still allow for a beacon, with the path taken as known.

use multiversion::multiversion;
use nalgebra::{Matrix3, Vector3};

use super::spheres::{Multilateration, Sphere, agree, noise_factor};
use crate::math::descent::{Fit, Problem};
use crate::math::loss::{DECISIVE_COST, RESIDUAL_SIGMAS};
use crate::math::{Spread, largest_sigma};
use crate::types::config::Site;
use crate::types::estimate::{Beacon, Hypothesis};
use crate::types::notice::Obstacle;

/// A path must leave its plane by this many of its own variances, or its errors decide the side.
const DISTORTION_MARGIN: f64 = 3.0;
/// The newest sightings, which must agree for the fit to be of the present.
const RECENT: usize = 20;
/// A path thinner than this along an axis has not moved along it.
const THIN_M: f64 = 0.3;
/// A beacon is placed once its sigma is under this share of its distance.
const PLACEABLE_SHARE: f64 = 0.15;
/// No radio's noise is more than this share of its distances.
const NOISE_SHARE: f64 = 0.02;
const MIN_SHOWN_WEIGHT: f64 = 0.02;

/// The largest sigma with which a place at this distance is of use, and can be linearised about.
pub(crate) fn tight_m(distance_m: f64) -> f64 {
    (0.05 * distance_m).max(0.7)
}

/// A range to the beacon.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sighting {
    pub sphere: Sphere,
    /// Along each axis, the variance of the centre's place among the other centres.
    pub distortion_m2: Vector3<f64>,
    /// The part of the sphere's variance that ranges from nearby places share.
    pub multipath_m2: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    /// Best first. Costs and covariances are scaled to the noise that was found.
    pub fits: Vec<Fit<3>>,
    /// For each fit, its extra cost as a share of what would rule it out.
    doubts: Vec<f64>,
    spread: Spread,
    pub distance_m: f64,
    /// The sightings' mean.
    pub distortion_m2: f64,
    /// Most ranges fit the best place, and so do the newest.
    pub agrees: bool,
    /// The older ranges are not of the present place. New ones that only read long may just be blocked.
    pub is_stale: bool,
    pub noise_factor: f64,
    /// The part of the best place's covariance that comes from multipath.
    pub multipath_m2: Matrix3<f64>,
    planar: bool,
}

fn within_heights(fit: &Fit<3>, site: &Site) -> bool {
    let slack_m = RESIDUAL_SIGMAS * fit.covariance.m33.sqrt();
    site.planar
        || (site.beacon_min_height_m.is_none_or(|min_m| fit.point.z + slack_m >= min_m)
            && site.beacon_max_height_m.is_none_or(|max_m| fit.point.z - slack_m <= max_m))
}

/// Ranges from one place share their multipath, whenever they were taken.
fn shares(sightings: &[Sighting], length_m: f64) -> Vec<f64> {
    let places: Vec<Vector3<f64>> =
        sightings.iter().map(|it| it.sphere.centre_m / length_m).collect();
    let axes = [0, 1, 2].map(|axis| places.iter().map(|it| it[axis]).collect::<Vec<f64>>());
    let share = |(own, others): (&Sighting, f64)| {
        own.sphere.variance_m2 / (own.sphere.variance_m2 + others * own.multipath_m2)
    };
    sightings.iter().zip(neighbours(&axes)).map(share).collect()
}

/// How many others are near each point, by a bell with the integral of exp(-distance) along a line.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
fn neighbours([x, y, z]: &[Vec<f64>; 3]) -> Vec<f64> {
    let mut counts = vec![0.0; x.len()];
    for own in 0..x.len() {
        for (((count, other_x), other_y), other_z) in counts.iter_mut().zip(x).zip(y).zip(z) {
            let apart2 = (other_x - x[own]).powi(2)
                + (other_y - y[own]).powi(2)
                + (other_z - z[own]).powi(2);
            *count += (1.0 + 0.62 * apart2).powi(2).recip();
        }
        counts[own] -= 1.0;
    }
    counts
}

/// What multipath adds to a fit's covariance: the part that revisits do not average out, and the shift
/// by an error that is the same from every place, which no residual shows.
fn multipath_m2(
    sightings: &[Sighting],
    shares: &[f64],
    fit: &Fit<3>,
    noise_factor: f64,
) -> Matrix3<f64> {
    let pull = |(it, share): (&Sighting, &f64)| {
        it.sphere.residual(fit.point).0 * *share * it.multipath_m2.sqrt() / it.sphere.variance_m2
    };
    let shift_m = fit.covariance / noise_factor
        * sightings.iter().zip(shares).map(pull).sum::<Vector3<f64>>();
    fit.covariance * (1.0 - shares.iter().sum::<f64>() / shares.len() as f64)
        + shift_m * shift_m.transpose()
}

impl Verdict {
    /// `sightings` are oldest first.
    pub(crate) fn reach(
        sightings: &[Sighting],
        seeds_m: impl IntoIterator<Item = Vector3<f64>>,
        (site, multipath_length_m): (&Site, f64),
    ) -> Self {
        let spheres: Vec<Sphere> = sightings.iter().map(|sighting| sighting.sphere).collect();
        let mean = |of: fn(&Sighting) -> f64| {
            sightings.iter().map(of).sum::<f64>() / sightings.len() as f64
        };
        let distortion_m2 = mean(|it| it.distortion_m2.max());
        let shares = shares(sightings, multipath_length_m);
        let problem = Multilateration::with_shares(&spheres, &shares, site.planar);
        let mut fits = problem.minima(seeds_m);
        // Beside a flat path the mirror image is an alternative even where the path's errors leave it no minimum.
        if fits.len() == 1 && problem.spread.sigmas_m[0].powi(2) < DISTORTION_MARGIN * distortion_m2
        {
            let point = problem.spread.mirror(fits[0].point);
            fits.push(Fit { point, cost: problem.cost(&point).max(fits[0].cost), ..fits[0] });
        }
        let sigmas2: Vec<f64> = spheres.iter().map(|it| it.sigmas2(fits[0].point)).collect();
        let noise_factor = noise_factor(&sigmas2);
        for fit in &mut fits {
            (fit.cost, fit.covariance) = (fit.cost / noise_factor, fit.covariance * noise_factor);
        }
        if fits.iter().any(|fit| within_heights(fit, site)) {
            fits.retain(|fit| within_heights(fit, site));
        }

        // The path's errors can favour a wrong place, however many sightings there are.
        let best = fits[0];
        let doubt = |alternative: &Fit<3>| {
            let bias = |(it, share): (&Sighting, &f64)| {
                let turn =
                    it.sphere.residual(best.point).0 - it.sphere.residual(alternative.point).0;
                share * turn.component_mul(&turn).dot(&it.distortion_m2) / it.sphere.variance_m2
            };
            let by_path = DISTORTION_MARGIN * sightings.iter().zip(&shares).map(bias).sum::<f64>()
                / noise_factor;
            (alternative.cost - best.cost) / (DECISIVE_COST + by_path)
        };
        let (fits, doubts) =
            fits.iter().map(|fit| (*fit, doubt(fit))).filter(|(_, doubt)| *doubt < 1.0).unzip();
        let recent = spheres.iter().zip(&sigmas2).rev().take(RECENT);
        let if_short = recent
            .map(|(sphere, sigmas2)| sigmas2 * f64::from(sphere.residual(best.point).1 > 0.0));
        let reads_short = !agree(&if_short.collect::<Vec<_>>(), noise_factor);
        let is_current = agree(&sigmas2[sigmas2.len().saturating_sub(RECENT)..], noise_factor);
        // A radio may be far noisier than it is taken for, but not beside its distances.
        let sigma_m = (noise_factor * mean(|it| it.sphere.variance_m2)).sqrt();
        let is_one_place =
            noise_factor < DECISIVE_COST || sigma_m < NOISE_SHARE * problem.median_radius_m;
        Self {
            fits,
            doubts,
            spread: problem.spread,
            distance_m: problem.median_radius_m,
            distortion_m2,
            agrees: is_current && is_one_place && agree(&sigmas2, noise_factor),
            is_stale: sigmas2.len() >= 2 * RECENT
                && (reads_short || !is_one_place || !agree(&sigmas2, noise_factor)),
            noise_factor,
            multipath_m2: multipath_m2(sightings, &shares, &best, noise_factor),
            planar: site.planar,
        }
    }

    pub(crate) fn best(&self) -> &Fit<3> {
        &self.fits[0]
    }

    /// Whether the places that are left are points, and not a shell or a ring. Their distance from the
    /// path's plane may still be loose.
    pub(crate) fn is_placeable(&self) -> bool {
        // A hover's jitter is no baseline.
        let has_baseline = self.spread.sigmas_m[1].powi(2) > DISTORTION_MARGIN * self.distortion_m2;
        let normal = self.spread.axes[0] * f64::from(!self.planar);
        let onto_plane = Matrix3::identity() - normal * normal.transpose();
        let sigma_m = largest_sigma(&(onto_plane * self.best().covariance * onto_plane));
        self.agrees
            && has_baseline
            && sigma_m <= tight_m(self.distance_m).max(PLACEABLE_SHARE * self.distance_m)
    }

    /// Rules out the places that an earlier flight did, unless that is all of them.
    pub(crate) fn keep_within(&mut self, earlier: &Beacon) {
        let is_within = |fit: &Fit<3>| {
            let (residual_m, floor_m2) =
                (fit.point - earlier.position_m, Matrix3::identity() * (self.distortion_m2 + 1e-6));
            let information = (earlier.covariance_m2 + fit.covariance + floor_m2).try_inverse();
            information.is_some_and(|information| {
                residual_m.dot(&(information * residual_m)) < DECISIVE_COST
            })
        };
        let kept: (Vec<_>, Vec<_>) = self
            .fits
            .iter()
            .copied()
            .zip(self.doubts.iter().copied())
            .filter(|it| is_within(&it.0))
            .unzip();
        if !kept.0.is_empty() {
            (self.fits, self.doubts) = kept;
        }
    }

    /// Puts the likeliest place first, where each has a cost beside its ranges'. It rules nothing out.
    pub(crate) fn favour(&mut self, cost: impl Fn(Vector3<f64>) -> f64) {
        let mut ranked: Vec<(Fit<3>, f64)> =
            self.fits.iter().copied().zip(self.doubts.iter().copied()).collect();
        ranked.iter_mut().for_each(|(fit, _)| fit.cost += cost(fit.point));
        ranked.sort_by(|a, b| a.0.cost.total_cmp(&b.0.cost));
        (self.fits, self.doubts) = ranked.into_iter().unzip();
    }

    /// The fit that a point belongs to, if any does.
    pub(crate) fn fit_at(&self, point_m: Vector3<f64>) -> Option<usize> {
        let apart_m2 = |index: &usize| (self.fits[*index].point - point_m).norm_squared();
        let nearest = (0..self.fits.len()).min_by(|a, b| apart_m2(a).total_cmp(&apart_m2(b)))?;
        let variance_m2 = self.fits[nearest].covariance.trace() + self.distortion_m2;
        let mirror_m2 = (self.spread.mirror(self.fits[nearest].point) - point_m).norm_squared();
        // Further off, it still belongs to a fit on its own side that a solve can reach.
        let is_near = apart_m2(&nearest) < mirror_m2.min(tight_m(self.distance_m).powi(2));
        (is_near || apart_m2(&nearest) < DECISIVE_COST * variance_m2).then_some(nearest)
    }

    /// Whether a point is on the other side of the path's plane from the best place.
    pub(crate) fn is_across(&self, point_m: Vector3<f64>) -> bool {
        self.spread.height_m(point_m) * self.spread.height_m(self.best().point) < 0.0
    }

    pub(crate) fn hypotheses(&self) -> impl Iterator<Item = Hypothesis> {
        let weight = |doubt: &f64| (-doubt * DECISIVE_COST / 2.0).exp().max(MIN_SHOWN_WEIGHT);
        let total: f64 = self.doubts.iter().map(weight).sum();
        (self.fits.iter().zip(&self.doubts)).map(move |(fit, doubt)| Hypothesis {
            position_m: fit.point,
            weight: weight(doubt) / total,
        })
    }

    /// A covariance about `position_m` that covers every place still allowed.
    pub(crate) fn cover_m2(&self, position_m: Vector3<f64>) -> Matrix3<f64> {
        let outer = |offset_m: Vector3<f64>| offset_m * offset_m.transpose();
        let reaches_m2 = self.fits.iter().map(|fit| fit.covariance + outer(fit.point - position_m));
        let cover_m2 = reaches_m2.sum::<Matrix3<f64>>() * 2.0 / (self.fits.len() as f64).max(2.0);
        // No place is further off than across the sphere.
        let cover_m2 = cover_m2 * ((2.0 * self.distance_m).powi(2) / cover_m2.trace()).min(1.0);
        let in_use = Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, f64::from(!self.planar)));
        // A wide cloud bends round its sphere, out of its own ellipsoid.
        let sag_m =
            (largest_sigma(&self.best().covariance).powi(2) / self.distance_m).min(self.distance_m);
        // Drift can bend a path enough to hide the rest of its ring or the other side of its plane.
        let across = in_use - outer(self.spread.axes[2]);
        let is_line =
            self.spread.sigmas_m[1].powi(2) < RESIDUAL_SIGMAS.powi(2) * self.distortion_m2;
        let ring_m2 = (across * (position_m - self.spread.centroid_m)).norm_squared();
        cover_m2
            + in_use * (sag_m.powi(2) + self.distortion_m2)
            + across * ring_m2 * f64::from(is_line)
            + outer((self.spread.mirror(position_m) - position_m) / RESIDUAL_SIGMAS)
    }

    /// What the flight lacks.
    pub(crate) fn obstacle(&self) -> Obstacle {
        let sigmas_m = self.spread.sigmas_m;
        if sigmas_m[2] < THIN_M {
            Obstacle::Hover
        } else if sigmas_m[usize::from(!self.planar)] < THIN_M.max(0.1 * sigmas_m[2]) {
            Obstacle::StraightFlight
        } else if !self.planar && self.spread.axes[0].z.abs() > 0.7 {
            Obstacle::LevelFlight
        } else {
            Obstacle::NarrowFlight
        }
    }
}

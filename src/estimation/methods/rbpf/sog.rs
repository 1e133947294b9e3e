//! One beacon, given one path, as a sum of Gaussians (§III).

use std::f64::consts::{PI, TAU};

use nalgebra::{Matrix3, Vector3};

use crate::estimation::methods::parts::Point;
use crate::estimation::mixture::Bearing;
use crate::estimation::search::Sphere;
use crate::types::config::RangeNoise;
use crate::types::estimate::Hypothesis;

/// The paper's K: a mode's tangential sigma over the spacing.
const WIDTH_FACTOR: f64 = 0.4;
/// A mode goes when it has less than this share of the heaviest's weight.
const NEGLIGIBLE_SHARE: f64 = 1e-9;
/// A mode this near the heaviest, in its sigmas, has met it. New modes start 2.5 sigmas apart, so
/// the second figure waits until the heaviest is narrower than a range's noise.
const SAME_PLACE_SIGMAS: [f64; 2] = [1.0, 6.0];

/// Student's t: few enough degrees of freedom to shrug off an outlier, and enough to let the modes
/// of a wrong first range be drawn to the beacon.
const FREEDOM: f64 = 15.0;
const STUDENT_PEAK: f64 = 0.392_35;
/// Keeps the weights normal numbers through an outlier.
const LEAST_DENSITY: f64 = 1e-200;

/// The density of a range's innovation, and the factor on its variance in the EKF update.
#[inline]
pub(super) fn density(noise: RangeNoise, innovation_m: f64, variance_m2: f64) -> (f64, f64) {
    let sigmas2 = innovation_m.powi(2) / variance_m2;
    let (height, widening) = match noise {
        RangeNoise::Gaussian => ((-sigmas2 / 2.0).exp() / TAU.sqrt(), 1.0),
        RangeNoise::Student => (
            STUDENT_PEAK * (FREEDOM / (FREEDOM + sigmas2)).powi((FREEDOM as i32 + 1) / 2),
            ((FREEDOM + sigmas2) / (FREEDOM + 1.0)).max(1.0),
        ),
    };
    ((height + LEAST_DENSITY) / variance_m2.sqrt(), widening)
}

#[derive(Clone, Copy, Debug)]
struct Mode {
    place: Point,
    weight: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Sog {
    modes: Vec<Mode>,
}

/// Azimuths and elevations a given angle apart, over a band of the sphere.
///
/// A ring has fewer modes the nearer it is to a pole, so that equal weights are equally probable.
fn directions_rad([low_rad, high_rad]: [f64; 2], step_rad: f64) -> impl Iterator<Item = [f64; 2]> {
    let rings = ((high_rad - low_rad) / step_rad).round().max(1.0);
    (0..rings as usize).flat_map(move |ring| {
        let elevation_rad = low_rad + (ring as f64 + 0.5) * (high_rad - low_rad) / rings;
        // Eq. 7. An even count keeps mirror images equally well covered.
        let count = 2.0 * (PI * elevation_rad.cos() / step_rad).ceil().max(1.0);
        (0..count as usize).map(move |mode| [TAU * mode as f64 / count, elevation_rad])
    })
}

impl Sog {
    /// Eqs. 7 to 9, about the origin. The spacing widens where it would take too many modes.
    pub(super) fn shell(
        range: Sphere,
        band_rad: [f64; 2],
        spacing_m: f64,
        max_modes: usize,
        axes: Vector3<f64>,
    ) -> Self {
        let mut step_rad = (spacing_m / range.radius_m).clamp(TAU / max_modes as f64, PI / 4.0);
        while directions_rad(band_rad, step_rad).nth(max_modes).is_some() {
            step_rad *= 1.05;
        }
        let across_m2 = (WIDTH_FACTOR * range.radius_m * step_rad).powi(2);
        let weight = 1.0 / directions_rad(band_rad, step_rad).count() as f64;
        let mode = |angles_rad| {
            let outward = Bearing::new(&[0.0, 0.0, 0.0, 1.0], angles_rad).position_m;
            let covariance_m2 = Matrix3::from_diagonal(&(axes * across_m2))
                + (range.variance_m2 - across_m2) * outward * outward.transpose();
            Mode { place: Point { mean_m: range.radius_m * outward, covariance_m2 }, weight }
        };
        Self { modes: directions_rad(band_rad, step_rad).map(mode).collect() }
    }

    pub(super) fn single(place: Point) -> Self {
        Self { modes: vec![Mode { place, weight: 1.0 }] }
    }

    pub(super) fn moved_to(&self, centre_m: Vector3<f64>) -> Self {
        let mut moved = self.clone();
        moved.modes.iter_mut().for_each(|mode| mode.place.mean_m += centre_m);
        moved
    }

    pub(super) fn len(&self) -> usize {
        self.modes.len()
    }

    /// An EKF update of each mode (eqs. 10 and 11). Returns the range's likelihood (eq. 12).
    pub(super) fn update(&mut self, range: Sphere, noise: RangeNoise) -> f64 {
        let mut likelihood = 0.0;
        for mode in &mut self.modes {
            mode.weight *= mode
                .place
                .update(range, |residual_m, variance_m2| density(noise, residual_m, variance_m2));
            likelihood += mode.weight;
        }
        self.modes.iter_mut().for_each(|mode| mode.weight /= likelihood);
        if self.modes.len() > 1 {
            self.reduce(range.variance_m2);
        }
        likelihood
    }

    /// Drops negligible modes, and lets the heaviest take over those that have converged on it.
    fn reduce(&mut self, variance_m2: f64) {
        let heaviest = (0..self.len()).fold(0, |best, index| {
            if self.modes[index].weight > self.modes[best].weight { index } else { best }
        });
        let mut best = self.modes.swap_remove(heaviest);
        let (least_weight, sigmas2) = (NEGLIGIBLE_SHARE * best.weight, best.place.mahalanobis2());
        let is_narrow = best.place.covariance_m2.trace() < variance_m2;
        let reach2 = SAME_PLACE_SIGMAS[usize::from(is_narrow)].powi(2);
        self.modes.retain(|mode| {
            let has_met = sigmas2(mode.place.mean_m) < reach2;
            best.weight += if has_met { mode.weight } else { 0.0 };
            !has_met && mode.weight > least_weight
        });
        self.modes.push(best);
        if self.modes.len() < self.modes.capacity() / 4 {
            self.modes.shrink_to_fit();
        }
    }

    /// `reduce` leaves it last.
    pub(super) fn heaviest(&self) -> Point {
        self.modes[self.len() - 1].place
    }

    pub(super) fn hypotheses(&self) -> Vec<Hypothesis> {
        let hypothesis =
            |mode: &Mode| Hypothesis { position_m: mode.place.mean_m, weight: mode.weight };
        self.modes.iter().map(hypothesis).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(centre_m: Vector3<f64>, radius_m: f64) -> Sphere {
        Sphere { centre_m, radius_m, variance_m2: 0.01 }
    }

    #[test]
    fn a_shell_keeps_to_its_band_and_its_cap() {
        let axes = Vector3::repeat(1.0);
        let dome = Sog::shell(range(Vector3::zeros(), 250.0), [0.0, PI / 2.0], 0.5, 300, axes);
        assert!((250..=300).contains(&dome.len()));
        assert!(dome.hypotheses().iter().all(|mode| mode.position_m.z > 0.0));
        assert!(
            Sog::shell(range(Vector3::zeros(), 1.0), [-PI / 2.0, PI / 2.0], 0.1, 8, axes).len()
                <= 8
        );
    }

    #[test]
    fn both_densities_integrate_to_one() {
        for noise in [RangeNoise::Gaussian, RangeNoise::Student] {
            let heights = (-5000..5000).map(|step| density(noise, 0.01 * f64::from(step), 2.0).0);
            assert!((0.01 * heights.sum::<f64>() - 1.0).abs() < 1e-4);
        }
    }

    /// Fig. 3.
    #[test]
    fn a_straight_path_leaves_two_mirrored_modes_until_it_turns() {
        let beacon_m = Vector3::new(3.0, 4.0, 0.0);
        let from = |x_m: f64, y_m| {
            let centre_m = Vector3::new(x_m, y_m, 0.0);
            range(centre_m, (beacon_m - centre_m).norm())
        };
        let mut sog = Sog::shell(from(0.0, 0.0), [0.0; 2], 0.5, 500, Vector3::new(1.0, 1.0, 0.0));
        (1..80).for_each(|step| {
            _ = sog.update(from(0.1 * f64::from(step), 0.0), RangeNoise::Gaussian)
        });
        let upper = sog.hypotheses().into_iter().filter(|mode| mode.position_m.y > 0.0);
        assert!((upper.map(|mode| mode.weight).sum::<f64>() - 0.5).abs() < 0.05);
        (1..80).for_each(|step| {
            _ = sog.update(from(8.0, 0.1 * f64::from(step)), RangeNoise::Gaussian)
        });
        assert!(sog.hypotheses().iter().all(|mode| (mode.position_m - beacon_m).norm() < 0.2));
    }
}

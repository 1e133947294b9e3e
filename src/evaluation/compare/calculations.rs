//! The papers' figures that take a calculation and no flight. See `docs/papers.md`.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use crate::estimation::mixture::{AZIMUTH_FACTOR, Arc, ELEVATION_FACTOR, Layout};
use crate::math::rotation::wrapped_rad;
use crate::types::config::Parameterization;

/// Steps of the quadrature to each mode.
const STEPS_PER_MODE: usize = 100;

/// The named calculation as CSV, if there is one.
pub(crate) fn calculation(name: &str) -> Option<String> {
    match name {
        "papers/fabresse_table1" => Some(states_table()),
        "papers/fabresse_kl" => Some(factors_table()),
        _ => None,
    }
}

/// Table 1, with N as near to M, and to 2M, as powers of two allow.
fn states_table() -> String {
    let layout = |hypotheses: usize, elevations: usize| Layout {
        azimuth: Arc::circle(hypotheses / elevations, AZIMUTH_FACTOR),
        elevation: Arc::between([-FRAC_PI_2, FRAC_PI_2], elevations, ELEVATION_FACTOR),
    };
    let line = |hypotheses: usize| {
        let [square, wide] =
            [hypotheses, hypotheses / 2].map(|it| layout(hypotheses, 1 << (it.ilog2() / 2)));
        format!(
            "{hypotheses},{},{},{},{}\n",
            square.states(Parameterization::Cartesian),
            square.states(Parameterization::Spherical),
            square.states(Parameterization::Reduced),
            wide.states(Parameterization::Reduced),
        )
    };
    let lines = [4, 32, 64, 512, 1024].map(line).concat();
    format!("hypotheses,cartesian,spherical,reduced,reduced_with_half_the_elevations\n{lines}")
}

/// The Kullback-Leibler divergence from the uniform density on ±`half_rad` to a mixture's.
fn divergence(arc: Arc, half_rad: f64, wraps: bool) -> f64 {
    let steps = STEPS_PER_MODE * arc.count;
    let surprise = |step: usize| {
        let angle_rad = half_rad * (2.0 * (step as f64 + 0.5) / steps as f64 - 1.0);
        let height = |mode_rad: f64| {
            let residual_rad = angle_rad - mode_rad;
            let residual_rad = if wraps { wrapped_rad(residual_rad) } else { residual_rad };
            (-0.5 * (residual_rad / arc.sigma_rad).powi(2)).exp()
        };
        let density = arc.angles_rad().map(height).sum::<f64>()
            / (arc.count as f64 * arc.sigma_rad * TAU.sqrt());
        -(2.0 * half_rad * density).ln()
    };
    (0..steps).map(surprise).sum::<f64>() / steps as f64
}

/// The factor from 1 to 4, in hundredths, with the least divergence.
fn best_factor(divergence: impl Fn(f64) -> f64) -> f64 {
    let tried = (100..=400).map(|step| f64::from(step) / 100.0).map(|it| (it, divergence(it)));
    tried.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(f64::NAN, |(factor, _)| factor)
}

/// Fig. 6: k_θ and k_φ for several numbers of modes.
fn factors_table() -> String {
    let line = |modes: usize| {
        let azimuth = |wraps| move |factor| divergence(Arc::circle(modes, factor), PI, wraps);
        let elevation = |factor| {
            divergence(Arc::between([-FRAC_PI_2, FRAC_PI_2], modes, factor), FRAC_PI_2, false)
        };
        format!(
            "{modes},{:.2},{:.2},{:.1e},{:.1e}\n",
            best_factor(azimuth(false)),
            best_factor(elevation),
            azimuth(true)(AZIMUTH_FACTOR),
            elevation(ELEVATION_FACTOR),
        )
    };
    let lines = [4, 8, 16, 32].map(line).concat();
    format!(
        "modes,best_k_azimuth,best_k_elevation,wrapped_azimuth_kl_at_published,elevation_kl_at_published\n{lines}"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_row_of_table_1_is_the_published_one() {
        assert!(calculation("papers/fabresse_table1").unwrap().contains("\n1024,3072,2052,68,"));
    }

    #[test]
    fn the_divergence_of_one_mode_matches_its_closed_form() {
        let arc = Arc::between([-1.0, 1.0], 1, 2.5);
        let expected =
            (arc.sigma_rad * TAU.sqrt() / 2.0).ln() + 1.0 / (6.0 * arc.sigma_rad.powi(2));
        assert!((divergence(arc, 1.0, false) - expected).abs() < 1e-4);
    }
}

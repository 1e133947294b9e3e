use std::f64::consts::TAU;

use nalgebra::{Matrix3, Vector3};
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64;

use super::*;
use crate::math::Gaussian;
use crate::math::median;
use crate::types::config::{Config, Weighing};

const LIKELIHOOD: Likelihood = Likelihood { range_m: 7.0, variance_m2: 1.5, robust: true };

/// A shell with uneven weights, behind one state that is not its own.
fn uneven_shell(centre_m: [f64; 3], radius_m: f64, weighing: Weighing) -> (Gaussian, Shell) {
    let mut state = Gaussian::default();
    for mean in [0.0, centre_m[0], centre_m[1], centre_m[2], radius_m] {
        state.push(mean, 0.1);
    }
    let layout = Layout::new(0.0, radius_m, 0.5, &Config::default());
    let mut shell = Shell::new(&mut state, &layout, weighing);
    let mut random = Pcg64::seed_from_u64(1);
    shell.reweigh(&(0..shell.count()).map(|_| random.random()).collect::<Vec<f64>>());
    (state, shell)
}

fn plain_likelihood(from_m: Vector3<f64>, to_m: Vector3<f64>) -> f64 {
    let residual_m = (from_m - to_m).norm() - LIKELIHOOD.range_m;
    0.9 * (-residual_m * residual_m / 3.0).exp() / (TAU * 1.5).sqrt() + 0.01
}

fn plain_pair_likelihoods(shell: &Shell, partner: &Shell) -> Vec<f64> {
    let partners = partner.hypotheses();
    let total = |place_m| {
        partners
            .iter()
            .map(|other| other.weight * plain_likelihood(place_m, other.position_m))
            .sum()
    };
    shell.hypotheses().iter().map(|place| total(place.position_m)).collect()
}

#[test]
fn jacobians_match_finite_differences() {
    let (state, shell) = uneven_shell([1.0, -2.0, 0.5], 5.0, Weighing::TotalProbability);
    let direction = Vector3::new(0.3, -0.5, 0.8);
    for pick in [[None, None], [Some(3), None], [None, Some(1)], [Some(7), Some(4)]] {
        let (bearing, mut row) = (shell.bearing(&state, pick), Vec::new());
        shell.push_terms(pick, &bearing, direction, &mut row);
        for index in 0..state.len() {
            let mut moved = state.clone();
            moved.mean_mut()[index] += 1e-7;
            let step_m = shell.bearing(&moved, pick).position_m - bearing.position_m;
            let analytic: f64 = row.iter().filter(|term| term.0 == index).map(|term| term.1).sum();
            assert!((direction.dot(&step_m) / 1e-7 - analytic).abs() < 1e-5, "{pick:?}, {index}");
        }
    }
}

#[test]
fn the_grid_matches_plain_sums_for_every_weighing() {
    let partner_m = Vector3::new(4.0, 1.0, -1.0);
    for weighing in [Weighing::TotalProbability, Weighing::MostLikely, Weighing::FullHypotheses] {
        let (_, mut shell) = uneven_shell([1.0, -2.0, 0.5], 5.0, weighing);
        let (before, [n, m]) = (shell.hypotheses(), shell.mode_counts());
        let seen: Vec<f64> =
            before.iter().map(|place| plain_likelihood(place.position_m, partner_m)).collect();
        let marginal = |cells: Vec<usize>| match weighing {
            Weighing::MostLikely => {
                cells.iter().map(|&cell| before[cell].weight).sum::<f64>()
                    * cells.iter().map(|&cell| seen[cell]).fold(0.0, f64::max)
            }
            _ => cells.iter().map(|&cell| before[cell].weight * seen[cell]).sum(),
        };
        let mut expected: Vec<f64> = (0..n * m)
            .map(|cell| match weighing {
                Weighing::FullHypotheses => before[cell].weight * seen[cell],
                _ => {
                    marginal((0..m).map(|row| row * n + cell % n).collect())
                        * marginal((0..n).map(|column| cell / n * n + column).collect())
                }
            })
            .collect();
        normalise(&mut expected);

        let mut scores = Scores::default();
        scores.against_point(&shell, partner_m, LIKELIHOOD);
        if weighing != Weighing::FullHypotheses {
            let moment = |power| -> f64 {
                let term = |place_m: Vector3<f64>| (place_m - partner_m).norm().powi(power);
                before.iter().map(|place| place.weight * term(place.position_m)).sum()
            };
            assert!((shell.spread_m2(&scores) - (moment(2) - moment(1).powi(2))).abs() < 1e-9);
        }
        shell.reweigh(&scores.likelihoods);
        for (place, weight) in shell.hypotheses().iter().zip(expected) {
            assert!((place.weight / weight - 1.0).abs() < 1e-7, "{weighing:?}");
        }
    }
}

#[test]
fn a_range_between_mixtures_is_exact_below_the_cap_and_close_above_it() {
    for (radius_m, tolerance) in [(5.0, 1e-8), (12.0, 0.15)] {
        let (_, shell) = uneven_shell([0.0; 3], radius_m, Weighing::TotalProbability);
        let (_, partner) = uneven_shell([9.0, 3.0, 1.0], radius_m, Weighing::TotalProbability);
        let mut scores = Scores::default();
        scores.against_mixture(&shell, &partner, LIKELIHOOD);
        let exact = plain_pair_likelihoods(&shell, &partner);
        let error: f64 = exact.iter().zip(&scores.likelihoods).map(|(a, b)| (a - b).abs()).sum();
        assert!(error / exact.iter().sum::<f64>() < tolerance, "{radius_m} m: {error}");
    }
}

/// The error of the heaviest hypothesis after a weaving flight with 5% outliers.
fn flight_error_m(seed: u64, config: &Config) -> f64 {
    let mut random = Pcg64::seed_from_u64(seed);
    let extent_m = config.site.flatten(Vector3::new(15.0, 15.0, 5.0));
    let beacon_m = extent_m.map(|half_m| half_m * random.random_range(-1.0..1.0));
    let place_m = |time_s: f64| {
        Vector3::new(0.11, 0.17, 0.29)
            .map(|rate: f64| (rate * time_s).sin())
            .component_mul(&extent_m)
    };
    let mut mixture =
        Quarantined::new((place_m(0.0), Matrix3::zeros()), (beacon_m.norm(), 0.25), 0.0, config);
    for step in 1..600 {
        let robot_m = place_m(0.1 * f64::from(step));
        let outlier_m = if step % 20 == 0 { 10.0 } else { 0.0 };
        let noise_m = 0.5 * random.sample::<f64, _>(StandardNormal) + outlier_m;
        mixture.update(robot_m, (beacon_m - robot_m).norm() + noise_m, 0.25);
    }
    let total: f64 = mixture.hypotheses().iter().map(|place| place.weight).sum();
    assert!((total - 1.0).abs() < 1e-9);
    assert!(!config.site.planar || mixture.modes_m(1).next().unwrap().z == 0.0);
    (mixture.modes_m(1).next().unwrap() - beacon_m).norm()
}

#[test]
fn a_quarantined_mixture_usually_finds_its_beacon() {
    for planar in [false, true] {
        let mut config = Config::default();
        config.site.planar = planar;
        let errors_m: Vec<f64> = (0..60).map(|seed| flight_error_m(seed, &config)).collect();
        assert!(median(errors_m.clone()) < 0.5, "{errors_m:.2?}");
    }
}

#[test]
fn a_range_between_two_mixtures_favours_their_facing_sides() {
    let at = |x_m| {
        Quarantined::new(
            (Vector3::x() * x_m, Matrix3::zeros()),
            (8.0, 0.04),
            0.0,
            &Config::default(),
        )
    };
    let (mut left, mut right) = (at(-10.0), at(10.0));
    for _ in 0..3 {
        Quarantined::update_pair(&mut left, &mut right, 4.5, 0.04);
    }
    assert!(left.modes_m(1).next().unwrap().x > -4.0 && right.modes_m(1).next().unwrap().x < 4.0);
}

//! Hypotheses that each have states of their own: the Cartesian and spherical parameterizations
//! (eqs. 2 and 3).

use nalgebra::{Matrix3, Vector3};

use super::layout::{Layout, SPHERE_STATES};
use super::modes::{heaviest, merge_states, normalise, unwrap_about};
use super::scores::Places;
use super::shell::Bearing;
use crate::math::{Gaussian, Term};
use crate::types::estimate::Hypothesis;

#[derive(Clone, Debug)]
pub(crate) struct Listed {
    /// The index of its first state.
    pub first: usize,
    is_spherical: bool,
    weights: Vec<f64>,
    /// As of the last `refresh`.
    places_m: Vec<Vector3<f64>>,
}

fn grid_rad(layout: &Layout) -> impl Iterator<Item = [f64; 2]> {
    let azimuths_rad = layout.azimuth.angles_rad();
    let row = move |elevation_rad| {
        azimuths_rad.clone().map(move |azimuth_rad| [azimuth_rad, elevation_rad])
    };
    layout.elevation.angles_rad().flat_map(row)
}

impl Listed {
    /// The last `count` points of a Gaussian, equally likely.
    pub(crate) fn points(state: &Gaussian, count: usize) -> Self {
        Self::new(state, state.len() - 3 * count, false, count)
    }

    /// Appends pairs of angles to a Gaussian that ends in the centre and the radius.
    pub(super) fn spherical(state: &mut Gaussian, layout: &Layout) -> Self {
        let first = state.len() - SPHERE_STATES;
        for [azimuth_rad, elevation_rad] in grid_rad(layout) {
            state.push(azimuth_rad, layout.azimuth.sigma_rad.powi(2));
            state.push(elevation_rad, layout.elevation.sigma_rad.powi(2));
        }
        Self::new(state, first, true, grid_rad(layout).count())
    }

    /// Puts points in the place of the centre and the radius that a Gaussian ends in.
    pub(super) fn cartesian(state: &mut Gaussian, layout: &Layout) -> Self {
        let first = state.len() - SPHERE_STATES;
        for angles_rad in grid_rad(layout) {
            let bearing = Bearing::new(&state.mean()[first..], angles_rad);
            for axis in 0..3 {
                let row: Vec<Term> = bearing.sphere_terms(first, Vector3::ith(axis, 1.0)).collect();
                state.push_dependent(bearing.position_m[axis], &row, 0.0);
            }
            let widths = bearing.turns_m.iter().zip([layout.azimuth, layout.elevation]);
            let width_m2: Matrix3<f64> = widths
                .map(|(turn_m, arc)| arc.sigma_rad.powi(2) * turn_m * turn_m.transpose())
                .sum();
            state.add_block_noise(state.len() - 3, &width_m2);
        }
        state.remove(first..first + SPHERE_STATES);
        Self::points(state, grid_rad(layout).count())
    }

    fn new(state: &Gaussian, first: usize, is_spherical: bool, count: usize) -> Self {
        let weights = vec![1.0 / count as f64; count];
        let mut listed = Self { first, is_spherical, weights, places_m: Vec::new() };
        listed.refresh(state);
        listed
    }

    fn width(&self) -> usize {
        if self.is_spherical { 2 } else { 3 }
    }

    fn first_of(&self, hypothesis: usize) -> usize {
        self.first + usize::from(self.is_spherical) * SPHERE_STATES + hypothesis * self.width()
    }

    /// One hypothesis with all the weight, or else each with its own.
    fn shares(&self, pick: Option<usize>) -> impl Iterator<Item = (usize, f64)> {
        let picked = pick.map_or(0..self.count(), |hypothesis| hypothesis..hypothesis + 1);
        picked
            .map(move |it| (self.first_of(it), if pick.is_some() { 1.0 } else { self.weights[it] }))
    }

    /// The states of the pick, or their weighted means.
    fn coordinates(&self, state: &Gaussian, pick: Option<usize>) -> Vector3<f64> {
        let mut mean = Vector3::zeros();
        for (first, share) in self.shares(pick) {
            (0..self.width()).for_each(|axis| mean[axis] += share * state.mean()[first + axis]);
        }
        mean
    }

    fn bearing(&self, state: &Gaussian, pick: Option<usize>) -> Option<Bearing> {
        let angles_rad = || self.coordinates(state, pick).xy().into();
        self.is_spherical.then(|| Bearing::new(&state.mean()[self.first..], angles_rad()))
    }

    /// Of one hypothesis, or of the mixture's mean.
    pub(super) fn position_m(&self, state: &Gaussian, pick: Option<usize>) -> Vector3<f64> {
        let bearing = self.bearing(state, pick);
        bearing.map_or_else(|| self.coordinates(state, pick), |bearing| bearing.position_m)
    }

    /// Appends the derivative of `direction · position` to a row.
    pub(super) fn push_terms(
        &self,
        state: &Gaussian,
        pick: Option<usize>,
        direction: Vector3<f64>,
        row: &mut Vec<Term>,
    ) {
        let mut jacobian = direction;
        if let Some(bearing) = self.bearing(state, pick) {
            row.extend(bearing.sphere_terms(self.first, direction));
            [jacobian.x, jacobian.y] = bearing.turns_m.map(|turn_m| direction.dot(&turn_m));
        }
        for (first, share) in self.shares(pick) {
            row.extend((0..self.width()).map(|axis| (first + axis, share * jacobian[axis])));
        }
    }

    pub(super) fn refresh(&mut self, state: &Gaussian) {
        self.places_m = (0..self.count()).map(|it| self.position_m(state, Some(it))).collect();
    }

    pub(super) fn heaviest(&self) -> usize {
        heaviest(&self.weights)
    }

    pub(super) fn reweigh(&mut self, likelihoods: &[f64]) {
        self.weights.iter_mut().zip(likelihoods).for_each(|(weight, seen)| *weight *= seen);
        normalise(&mut self.weights);
    }

    /// Prunes hypotheses lighter than `least_weight`, and merges those within `reach_m`.
    pub(crate) fn reduce(&mut self, state: &mut Gaussian, least_weight: f64, reach_m: f64) {
        let (width, end) = (self.width(), self.first_of(self.count()));
        if self.is_spherical {
            let middle_rad = state.mean()[self.first_of(self.heaviest())];
            unwrap_about(middle_rad, state.mean_mut()[self.first_of(0)..end].iter_mut().step_by(2));
        }
        // Survivors move to the front, so that the covariance is compacted only once.
        let mut kept = 0;
        for index in 0..self.count() {
            let (weight, place_m) = (self.weights[index], self.places_m[index]);
            if weight < least_weight {
                continue;
            }
            let is_near =
                |other_m: &Vector3<f64>| (other_m - place_m).norm_squared() < reach_m.powi(2);
            if let Some(near) = self.places_m[..kept].iter().position(is_near) {
                let firsts = [near, index].map(|it| self.first_of(it));
                merge_states(state, firsts, width, [self.weights[near], weight]);
                self.weights[near] += weight;
                continue;
            }
            for (to, from) in (self.first_of(kept)..).zip(self.first_of(index)..).take(width) {
                if to != from {
                    state.replace(to, state.mean()[from], &[(from, 1.0)], 0.0);
                }
            }
            (self.weights[kept], self.places_m[kept]) = (weight, place_m);
            kept += 1;
        }
        if kept < self.count() {
            state.remove(self.first_of(kept)..end);
            self.weights.truncate(kept);
            normalise(&mut self.weights);
        }
    }
}

impl Places for Listed {
    fn count(&self) -> usize {
        self.weights.len()
    }

    fn hypothesis(&self, index: usize) -> Hypothesis {
        Hypothesis { position_m: self.places_m[index], weight: self.weights[index] }
    }
}

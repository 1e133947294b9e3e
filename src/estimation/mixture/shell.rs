//! The reduced spherical parameterization (eq. 4): a centre, a radius, N azimuths and M elevations.

use std::ops::Range;

use nalgebra::{DMatrix, Vector3};

use super::kernels::{grid_distances, grid_marginals, grid_variance};
use super::layout::{Layout, SPHERE_STATES};
use super::modes::{
    MERGE_DISTANCE_M, Modes, close_pair, heaviest, merge_states, normalise, unwrap_about,
};
use super::scores::{Places, Scores};
use crate::math::{Gaussian, Term};
use crate::types::config::Weighing;
use crate::types::estimate::Hypothesis;

const RADIUS: usize = 3;
const AZIMUTH: usize = 0;
const ELEVATION: usize = 1;

/// A point given by a centre, a radius and two angles (eq. 19).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bearing {
    pub position_m: Vector3<f64>,
    /// The position's derivatives by the radius, and by the azimuth and the elevation.
    outward: Vector3<f64>,
    pub turns_m: [Vector3<f64>; 2],
}

impl Bearing {
    /// `sphere` holds the centre and the radius.
    pub(crate) fn new(sphere: &[f64], [azimuth_rad, elevation_rad]: [f64; 2]) -> Self {
        let ((sine, cosine), (rise, level)) = (azimuth_rad.sin_cos(), elevation_rad.sin_cos());
        let outward = Vector3::new(cosine * level, sine * level, rise);
        let radius_m = sphere[RADIUS];
        Self {
            position_m: Vector3::from_column_slice(&sphere[..RADIUS]) + radius_m * outward,
            outward,
            turns_m: [
                radius_m * Vector3::new(-sine * level, cosine * level, 0.0),
                radius_m * Vector3::new(-cosine * rise, -sine * rise, level),
            ],
        }
    }

    /// The derivative of `direction · position` by the centre and the radius, which begin at `first`.
    pub(crate) fn sphere_terms(
        &self,
        first: usize,
        direction: Vector3<f64>,
    ) -> impl Iterator<Item = Term> {
        (first..).zip([direction.x, direction.y, direction.z, direction.dot(&self.outward)])
    }
}

/// The mode that an equation takes of each angle. `None` takes the mixture's mean.
pub(crate) type Pick = [Option<usize>; 2];

/// The weights of one beacon whose states lie in a Gaussian. Hypothesis `m·N + n` pairs
/// elevation m with azimuth n.
#[derive(Clone, Debug)]
pub(crate) struct Shell {
    /// The index of its first state.
    pub first: usize,
    angles: [Modes; 2],
    weighing: Weighing,
    /// With FHU only: a row for each azimuth and a column for each elevation.
    joint_weights: Option<DMatrix<f64>>,
    // As of the last `refresh`.
    centre_m: Vector3<f64>,
    radius_m: f64,
}

impl Shell {
    /// Appends the angles to a Gaussian that ends in the centre and the radius.
    pub(crate) fn new(state: &mut Gaussian, layout: &Layout, weighing: Weighing) -> Self {
        let first = state.len() - SPHERE_STATES;
        let angles = [layout.azimuth, layout.elevation].map(|arc| {
            for angle_rad in arc.angles_rad() {
                state.push(angle_rad, arc.sigma_rad.powi(2));
            }
            Modes::uniform(arc.count)
        });
        let [rows, columns] = angles.each_ref().map(Modes::len);
        let joint_weights = (weighing == Weighing::FullHypotheses)
            .then(|| DMatrix::repeat(rows, columns, 1.0 / (rows * columns) as f64));
        let mut shell = Self {
            first,
            angles,
            weighing,
            joint_weights,
            centre_m: Vector3::zeros(),
            radius_m: 0.0,
        };
        shell.refresh(state);
        shell
    }

    /// N and M.
    pub(crate) fn mode_counts(&self) -> [usize; 2] {
        self.angles.each_ref().map(Modes::len)
    }

    fn states_of(&self, angle: usize) -> Range<usize> {
        let start = self.first + SPHERE_STATES + angle * self.angles[AZIMUTH].len();
        start..start + self.angles[angle].len()
    }

    /// Brings the places up to date with the Gaussian, at one sine and cosine a mode.
    pub(crate) fn refresh(&mut self, state: &Gaussian) {
        self.centre_m = state.point(self.first);
        self.radius_m = state.mean()[self.first + RADIUS];
        for angle in [AZIMUTH, ELEVATION] {
            let states = self.states_of(angle);
            self.angles[angle].refresh(&state.mean()[states]);
        }
    }

    pub(crate) fn bearing(&self, state: &Gaussian, pick: Pick) -> Bearing {
        let angles_rad = [AZIMUTH, ELEVATION].map(|angle| {
            let modes_rad = &state.mean()[self.states_of(angle)];
            pick[angle]
                .map_or_else(|| self.angles[angle].mean_rad(modes_rad), |mode| modes_rad[mode])
        });
        Bearing::new(&state.mean()[self.first..], angles_rad)
    }

    /// Appends the derivative of `direction · position` to a row, for a bearing of this pick.
    pub(crate) fn push_terms(
        &self,
        pick: Pick,
        bearing: &Bearing,
        direction: Vector3<f64>,
        row: &mut Vec<Term>,
    ) {
        row.extend(bearing.sphere_terms(self.first, direction));
        for angle in [AZIMUTH, ELEVATION] {
            let (first, slope) =
                (self.states_of(angle).start, direction.dot(&bearing.turns_m[angle]));
            match pick[angle] {
                Some(mode) => row.push((first + mode, slope)),
                None => row.extend(self.angles[angle].mean_terms(first, slope)),
            }
        }
    }

    /// The two angles' modes of a hypothesis.
    pub(crate) fn pick(&self, hypothesis: usize) -> Pick {
        let azimuths = self.angles[AZIMUTH].len();
        [Some(hypothesis % azimuths), Some(hypothesis / azimuths)]
    }

    /// The index of the heaviest hypothesis.
    pub(crate) fn heaviest(&self) -> usize {
        let [azimuth, elevation] = &self.angles;
        self.joint_weights.as_ref().map_or_else(
            || heaviest(&elevation.weights) * azimuth.len() + heaviest(&azimuth.weights),
            |weights| heaviest(weights.as_slice()),
        )
    }

    /// The variance of the distances just scored, the angles taken as independent.
    pub(super) fn spread_m2(&self, scores: &Scores) -> f64 {
        let [azimuth, elevation] = &self.angles;
        grid_variance(&scores.distances_m, &azimuth.weights, &elevation.weights)
    }

    /// The variance that a typical mode's own width adds to its distance from a point.
    pub(super) fn blur_m2(&self, state: &Gaussian, partner_m: Vector3<f64>, range_m: f64) -> f64 {
        let width_rad2 = |angle: usize| -> f64 {
            let modes = self.states_of(angle).zip(&self.angles[angle].weights);
            modes.map(|(index, weight)| weight * state.variance(index)).sum()
        };
        let parallax2 = ((partner_m - self.centre_m).norm_squared() / range_m.powi(2)).min(1.0);
        parallax2 * self.radius_m.powi(2) * (width_rad2(AZIMUTH) + width_rad2(ELEVATION))
    }

    /// Updates the weights from each hypothesis's likelihood.
    pub(crate) fn reweigh(&mut self, likelihoods: &[f64]) {
        let [azimuth, elevation] = &mut self.angles;
        if let Some(weights) = &mut self.joint_weights {
            weights.iter_mut().zip(likelihoods).for_each(|(weight, seen)| *weight *= seen);
            normalise(weights.as_mut_slice());
            azimuth.weights.copy_from_slice(weights.column_sum().as_slice());
            elevation.weights.copy_from_slice(weights.row_sum().as_slice());
            return;
        }
        if self.weighing == Weighing::MostLikely {
            azimuth.evidence.fill(0.0);
            for (row, best) in likelihoods.chunks_exact(azimuth.len()).zip(&mut elevation.evidence)
            {
                *best = row[heaviest(row)];
                azimuth
                    .evidence
                    .iter_mut()
                    .zip(row)
                    .for_each(|(best, seen)| *best = best.max(*seen));
            }
        } else {
            let (columns, rows) = (&mut azimuth.evidence, &mut elevation.evidence);
            grid_marginals(likelihoods, &azimuth.weights, &elevation.weights, columns, rows);
        }
        self.angles.iter_mut().for_each(Modes::take_evidence);
    }

    /// Prunes and merges modes. Later states of the Gaussian move down; a `refresh` is due.
    pub(crate) fn reduce(&mut self, state: &mut Gaussian) {
        self.unwrap_azimuths(state);
        let reach_rad = MERGE_DISTANCE_M / state.mean()[self.first + RADIUS].abs();
        for angle in [AZIMUTH, ELEVATION] {
            while let Some(modes) = self.angles[angle].negligible() {
                self.remove(state, angle, modes);
            }
            while let Some(pair) = close_pair(&state.mean()[self.states_of(angle)], reach_rad) {
                self.merge(state, angle, pair);
            }
        }
    }

    fn unwrap_azimuths(&self, state: &mut Gaussian) {
        let azimuths_rad = &mut state.mean_mut()[self.states_of(AZIMUTH)];
        let heaviest_rad = azimuths_rad[heaviest(&self.angles[AZIMUTH].weights)];
        unwrap_about(heaviest_rad, azimuths_rad.iter_mut());
    }

    fn merge(&mut self, state: &mut Gaussian, angle: usize, pair @ [kept, gone]: [usize; 2]) {
        let first = self.states_of(angle).start;
        let weights = &mut self.angles[angle].weights;
        merge_states(state, pair.map(|mode| first + mode), 1, pair.map(|mode| weights[mode]));
        weights[kept] += weights[gone];
        match &mut self.joint_weights {
            Some(joint) if angle == AZIMUTH => {
                joint.set_row(kept, &(joint.row(kept) + joint.row(gone)))
            }
            Some(joint) => joint.set_column(kept, &(joint.column(kept) + joint.column(gone))),
            None => {}
        }
        self.remove(state, angle, gone..gone + 1);
    }

    fn remove(&mut self, state: &mut Gaussian, angle: usize, modes: Range<usize>) {
        let first = self.states_of(angle).start;
        state.remove(first + modes.start..first + modes.end);
        self.joint_weights = self.joint_weights.take().map(|joint| match angle {
            AZIMUTH => joint.remove_rows(modes.start, modes.len()),
            _ => joint.remove_columns(modes.start, modes.len()),
        });
        self.angles[angle].remove(modes);
    }
}

impl Places for Shell {
    fn count(&self) -> usize {
        self.mode_counts().iter().product()
    }

    fn hypothesis(&self, index: usize) -> Hypothesis {
        let [azimuth, elevation] = &self.angles;
        let (n, m) = (index % azimuth.len(), index / azimuth.len());
        let level = elevation.cosines[m];
        let outward =
            Vector3::new(azimuth.cosines[n] * level, azimuth.sines[n] * level, elevation.sines[m]);
        let weight = match &self.joint_weights {
            Some(weights) => weights[index],
            None => azimuth.weights[n] * elevation.weights[m],
        };
        Hypothesis { position_m: self.centre_m + self.radius_m * outward, weight }
    }

    fn distances(&self, partner_m: Vector3<f64>, distances_m: &mut [f64]) {
        let [azimuths, elevations] =
            self.angles.each_ref().map(|modes| (&modes.cosines[..], &modes.sines[..]));
        let offset_m = (self.centre_m - partner_m).into();
        grid_distances(distances_m, offset_m, self.radius_m, azimuths, elevations);
    }
}

//! Which poses the latest readings allow for the vehicle, with the map taken as known.
//!
//! The stretch of path behind the vehicle is rigid: the odometry gives its shape, or it is straight.

use std::f64::consts::TAU;

use nalgebra::{SMatrix, UnitQuaternion, Vector3};

use super::spheres::{Multilateration, Sphere, noise_factor};
use crate::estimation::models::{self, Drive, Factor, Motion, Mounting, Observation};
use crate::estimation::state::{CORE_LEN, Core, CoreExt, Key, Values};
use crate::math::Spread;
use crate::math::descent::{Fit, Problem, descend_into};
use crate::math::loss::{DECISIVE_COST, robust_cost, robust_weight};
use crate::math::rotation::wrapped_rad;

const HEADINGS: u32 = 8;
/// Of the rough fits, this many are refined.
const REFINED: usize = 6;
/// The longest steps over which the linearisation holds.
const LINEAR_M: f64 = 3.0;
const LINEAR_RAD: f64 = 0.5;

pub(crate) type Candidate = Fit<CORE_LEN>;

/// A reading from the stretch.
pub(crate) struct Clue {
    /// From now back to the reading.
    pub motion: Motion,
    pub attitude: Option<UnitQuaternion<f64>>,
    pub time_s: f64,
    pub observation: Observation,
    pub value_m: f64,
    pub variance_m2: f64,
}

pub(crate) struct Stretch {
    pub clues: Vec<Clue>,
    /// The map, and the prior's mean.
    pub values: Values,
    /// The prior's inverse variances.
    pub weights: Core,
    pub planar: bool,
    /// The vehicle's z is the prior's.
    pub is_grounded: bool,
}

impl Stretch {
    /// The reading at a present state, with its slopes by that state.
    fn factor(&self, clue: &Clue, core: &Core) -> Factor {
        let back = clue.motion.transition(core);
        let mounting = Mounting {
            drive: Drive::Odometry,
            attitude: clue.attitude.as_ref(),
            time_s: clue.time_s,
            ..Mounting::UNKNOWN
        };
        let mut factor = clue.observation.factor(&back.next, &self.values, mounting);
        factor.jacobian.core = back.pull_back(&factor.jacobian.core);
        factor
    }

    fn sigmas2(&self, clue: &Clue, core: &Core) -> f64 {
        (self.factor(clue, core).predicted_m - clue.value_m).powi(2) / clue.variance_m2
    }

    /// With the heading held, the position is a multilateration.
    fn rough_fits(&self, heading_rad: f64) -> Vec<(f64, Core)> {
        let mut core = self.values.core;
        core[Key::Heading.at()] = heading_rad;
        let position_m = core.vector(Key::Position);
        let sphere = |clue: &Clue| {
            let [tag_m, node_m] = self.factor(clue, &core).ends_m;
            let radius_m = models::uncalibrate(&core, clue.value_m);
            Sphere {
                centre_m: node_m - (tag_m - position_m),
                radius_m,
                variance_m2: clue.variance_m2,
            }
        };
        let whole = self.ranges().filter(|it| it.observation.link().is_some());
        let spheres: Vec<Sphere> = whole.map(sphere).collect();
        let placed = |place_m: Vector3<f64>| {
            let mut placed = core;
            let height_m = if self.is_grounded { position_m.z } else { place_m.z };
            placed.set_vector(Key::Position, place_m.xy().push(height_m));
            placed[Key::AltimeterBias.at()] += position_m.z - height_m;
            placed
        };
        let mut fits = Vec::new();
        if !spheres.is_empty() {
            let problem = Multilateration::new(&spheres, self.planar);
            fits.extend(
                problem
                    .minima([problem.spread.centroid_m])
                    .into_iter()
                    .map(|it| (it.cost, placed(it.point))),
            );
        }
        if self.clues.iter().any(|it| it.observation.is_difference() || it.observation.is_fix()) {
            let others = self.other_seeds_m(&core).into_iter().map(placed);
            let all = fits.drain(..).map(|it| it.1).chain(others);
            return all.map(|it| (self.cost(&it), it)).collect();
        }
        fits
    }

    /// Differences and fixes make no spheres. These are the latest fix, and places in and round the nodes' cloud.
    fn other_seeds_m(&self, core: &Core) -> Vec<Vector3<f64>> {
        let step_m = |axis| {
            let (_, clue) = self.fixes().find(|it| it.0 == axis)?;
            let factor = self.factor(clue, core);
            Some(factor.jacobian.core.vector(Key::Position) * (clue.value_m - factor.predicted_m))
        };
        let fixed_m = step_m(0)
            .map(|_| core.vector(Key::Position) + (0..3).filter_map(step_m).sum::<Vector3<f64>>());
        let (nodes, mut seeds_m) = (self.nodes(), Vec::from_iter(fixed_m));
        if !nodes.is_empty() {
            let cloud =
                Spread::of(nodes.iter().map(|it| self.values.get(Key::Node(*it))), self.planar);
            let ways_m = cloud.axes.map(|it| it * cloud.sigmas_m[2]);
            seeds_m.extend([cloud.centroid_m].into_iter().chain(
                ways_m.iter().flat_map(|it| [cloud.centroid_m + it, cloud.centroid_m - it]),
            ));
        }
        seeds_m
    }

    /// The poses that are not ruled out, best first, with costs that count from the best.
    /// `first_heading_rad` starts a search round the compass. `None` keeps the prior's heading.
    pub(crate) fn search(&self, first_heading_rad: Option<f64>) -> Vec<Candidate> {
        let mut rough: Vec<(f64, Core)> = match first_heading_rad {
            Some(first_rad) => (0..HEADINGS)
                .flat_map(|turn| {
                    self.rough_fits(first_rad + TAU * f64::from(turn) / f64::from(HEADINGS))
                })
                .collect(),
            None => self.rough_fits(self.values.core.scalar(Key::Heading)),
        };
        rough.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut candidates = Vec::new();
        for (_, seed) in rough.into_iter().take(REFINED) {
            descend_into(self, &mut candidates, seed);
        }
        descend_into(self, &mut candidates, self.values.core);

        let best = candidates[0];
        let sigmas2: Vec<f64> = self.ranges().map(|it| self.sigmas2(it, &best.point)).collect();
        let noise_factor = noise_factor(&sigmas2);
        for candidate in &mut candidates {
            candidate.cost = (candidate.cost - best.cost) / noise_factor;
            candidate.covariance *= noise_factor;
        }
        candidates.retain(|candidate| candidate.cost < 2.0 * DECISIVE_COST);
        candidates
    }

    /// The clues by radio, differences too.
    pub(crate) fn ranges(&self) -> impl Iterator<Item = &Clue> {
        self.clues.iter().filter(|clue| clue.observation.tag().is_some())
    }

    pub(crate) fn has_whole_range(&self) -> bool {
        self.clues.iter().any(|clue| clue.observation.link().is_some())
    }

    /// Each with its axis, newest first.
    pub(crate) fn fixes(&self) -> impl Iterator<Item = (usize, &Clue)> {
        self.clues.iter().filter_map(|clue| match clue.observation {
            Observation::Fix { axis, .. } => Some((axis, clue)),
            _ => None,
        })
    }

    pub(crate) fn nodes(&self) -> Vec<usize> {
        let mut nodes: Vec<usize> =
            self.clues.iter().flat_map(|it| it.observation.heard()).collect();
        nodes.sort_unstable();
        nodes.dedup();
        nodes
    }
}

impl Problem<CORE_LEN> for Stretch {
    /// The whole flight starts from this fit, so it must not depend on its seed.
    const LEAST_GAIN: f64 = 1e-10;

    fn cost(&self, core: &Core) -> f64 {
        let strayed = self.difference(core, &self.values.core);
        strayed.dot(&strayed.component_mul(&self.weights))
            + self.clues.iter().map(|clue| robust_cost(self.sigmas2(clue, core))).sum::<f64>()
    }

    fn linearise(&self, core: &Core) -> (SMatrix<f64, CORE_LEN, CORE_LEN>, Core) {
        let mut information = SMatrix::from_diagonal(&self.weights);
        let mut gradient = self.difference(core, &self.values.core).component_mul(&self.weights);
        for clue in &self.clues {
            let Factor { predicted_m, jacobian, .. } = self.factor(clue, core);
            let residual_m = predicted_m - clue.value_m;
            let weighted = jacobian.core * robust_weight(residual_m.powi(2) / clue.variance_m2)
                / clue.variance_m2;
            for (index, slope) in jacobian.core.iter().enumerate().filter(|it| *it.1 != 0.0) {
                information.column_mut(index).axpy(*slope, &weighted, 1.0);
            }
            gradient += weighted * residual_m;
        }
        (information, gradient)
    }

    fn reach(&self, step: &Core) -> f64 {
        let moved_m: Vector3<f64> = step.vector(Key::Position);
        (moved_m.norm() / LINEAR_M).max(step.scalar(Key::Heading).abs() / LINEAR_RAD)
    }

    fn difference(&self, to: &Core, from: &Core) -> Core {
        let mut apart = to - from;
        apart[Key::Heading.at()] = wrapped_rad(apart.scalar(Key::Heading));
        apart
    }
}

//! A beacon whose states lie in a joint Gaussian, in any parameterization.

use nalgebra::{Matrix3, Vector3};

use super::modes::{MERGE_DISTANCE_M, PRUNE_WEIGHT};
use super::{Layout, Listed, Pick, Places, Shell, summarise};
use crate::math::{Gaussian, Term};
use crate::types::config::{MixtureSettings, Parameterization};
use crate::types::estimate::Beacon;
use crate::types::measurement::NodeId;

/// A `Listed` reads only the first entry of a pick, as the index of a hypothesis.
#[derive(Clone, Debug)]
pub(crate) enum Landmark {
    Reduced(Box<Shell>),
    Listed(Listed),
}

impl Landmark {
    /// Spreads hypotheses over the sphere whose centre and radius a Gaussian ends in.
    pub(crate) fn new(state: &mut Gaussian, layout: &Layout, settings: &MixtureSettings) -> Self {
        match settings.parameterization {
            Parameterization::Reduced => {
                Self::Reduced(Box::new(Shell::new(state, layout, settings.weighing())))
            }
            Parameterization::Spherical => Self::Listed(Listed::spherical(state, layout)),
            Parameterization::Cartesian => Self::Listed(Listed::cartesian(state, layout)),
        }
    }

    /// The index of its first state, to lower when earlier states go.
    pub(crate) fn first_mut(&mut self) -> &mut usize {
        match self {
            Self::Reduced(shell) => &mut shell.first,
            Self::Listed(listed) => &mut listed.first,
        }
    }

    /// As of the last `refresh`.
    pub(crate) fn places(&self) -> &dyn Places {
        match self {
            Self::Reduced(shell) => &**shell,
            Self::Listed(listed) => listed,
        }
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.places().count() == 1
    }

    pub(crate) fn refresh(&mut self, state: &Gaussian) {
        match self {
            Self::Reduced(shell) => shell.refresh(state),
            Self::Listed(listed) => listed.refresh(state),
        }
    }

    pub(crate) fn pick(&self, hypothesis: usize) -> Pick {
        match self {
            Self::Reduced(shell) => shell.pick(hypothesis),
            Self::Listed(_) => [Some(hypothesis), None],
        }
    }

    pub(crate) fn position_m(&self, state: &Gaussian, pick: Pick) -> Vector3<f64> {
        match self {
            Self::Reduced(shell) => shell.bearing(state, pick).position_m,
            Self::Listed(listed) => listed.position_m(state, pick[0]),
        }
    }

    /// Appends the derivative of `direction · position` to a row.
    pub(crate) fn push_terms(
        &self,
        state: &Gaussian,
        pick: Pick,
        direction: Vector3<f64>,
        row: &mut Vec<Term>,
    ) {
        match self {
            Self::Reduced(shell) => {
                shell.push_terms(pick, &shell.bearing(state, pick), direction, row)
            }
            Self::Listed(listed) => listed.push_terms(state, pick[0], direction, row),
        }
    }

    pub(crate) fn reweigh(&mut self, likelihoods: &[f64]) {
        match self {
            Self::Reduced(shell) => shell.reweigh(likelihoods),
            Self::Listed(listed) => listed.reweigh(likelihoods),
        }
    }

    /// Prunes and merges by the rules of §3.4. Needs a `refresh` before it.
    pub(crate) fn reduce(&mut self, state: &mut Gaussian) {
        match self {
            Self::Reduced(shell) => shell.reduce(state),
            Self::Listed(listed) => {
                listed.reduce(state, PRUNE_WEIGHT / listed.count() as f64, MERGE_DISTANCE_M)
            }
        }
    }

    pub(crate) fn beacon(&self, id: NodeId, state: &Gaussian) -> Beacon {
        let best = self.pick(match self {
            Self::Reduced(shell) => shell.heaviest(),
            Self::Listed(listed) => listed.heaviest(),
        });
        let rows = [0, 1, 2].map(|axis| {
            let mut row = Vec::new();
            self.push_terms(state, best, Vector3::ith(axis, 1.0), &mut row);
            row
        });
        let covariance_m2 = Matrix3::from_fn(|first, second| {
            let (first, second) = (&rows[first.min(second)], &rows[first.max(second)]);
            let pairs = first.iter().flat_map(|left| second.iter().map(move |right| (left, right)));
            pairs.map(|(left, right)| left.1 * right.1 * state.covariance(left.0, right.0)).sum()
        });
        let mut fresh = self.clone();
        fresh.refresh(state);
        summarise(id, self.position_m(state, best), covariance_m2, fresh.places().hypotheses())
    }
}

//! The sparse system of a wide window: its summaries and its equations between nodes, in an order that
//! sweeps across the site.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use nalgebra::{DMatrix, Matrix3, Vector3};

use super::equations::{self, Equation};
use super::forward::{READING_WORK, Terms};
use super::store::Window;
use super::summary::{LEAST_INFORMATION, Summary, Unknown};
use crate::estimation::models::Priors;
use crate::estimation::state::{Key, Values};
use crate::math::{Assembly, Frontal, Graph, Term, dense};

/// The front may cross the site in this many directions, or follow the flight.
const DIRECTIONS: usize = 8;

#[derive(Clone)]
enum Factor {
    /// With its submap, if that is still in the window.
    Summary(Arc<Summary>, Option<usize>),
    Equation(Equation),
}

#[derive(Clone)]
pub(super) struct System {
    pub frontal: Frontal,
    factors: Vec<Factor>,
    variables: HashMap<Unknown, usize>,
    /// By variable: what it is, its length, and whether it has had its prior.
    unknowns: Vec<(Unknown, usize, bool)>,
    kept: usize,
    priors: Arc<(Priors, Values)>,
}

impl System {
    /// The kept unknowns get their priors from the sweep of the open submap, unless that submap is given here,
    /// with any other that has no summary.
    pub(super) fn new(
        window: &Window,
        (terms, priors): (&Terms, &Arc<(Priors, Values)>),
        kept: impl Iterator<Item = (Unknown, usize)>,
        open: Option<Vec<Arc<Summary>>>,
    ) -> Self {
        let mut unknowns: Vec<_> =
            kept.map(|(unknown, len)| (unknown, len, open.is_none())).collect();
        let mut variables: HashMap<Unknown, usize> =
            unknowns.iter().enumerate().map(|(variable, it)| (it.0, variable)).collect();
        let past = window.past.iter().cloned().map(|it| Factor::Summary(it, None));
        let submaps = window.submaps.iter().enumerate();
        let submaps = submaps
            .filter_map(|(submap, it)| Some(Factor::Summary(it.summary.clone()?, Some(submap))));
        let open = open.into_iter().flatten().map(|it| Factor::Summary(it, None));
        let between_nodes =
            equations::of_pairs(window, terms).chain(equations::of_site(window, terms, &priors.1));
        let factors: Vec<Factor> =
            past.chain(submaps).chain(open).chain(between_nodes.map(Factor::Equation)).collect();

        let mut graph = Graph { kept: unknowns.len(), ..Graph::default() };
        let mut variable = |(unknown, len): (Unknown, usize)| {
            let is_estimated = match unknown {
                Unknown::Constant(Key::Node(node)) => {
                    terms.weights.placement(node).is_none_or(|it| !it.is_anchor)
                }
                Unknown::Constant(key) => priors.0.of(key).is_some(),
                _ => true,
            };
            let add = || {
                unknowns.push((unknown, len, false));
                unknowns.len() - 1
            };
            is_estimated.then(|| *variables.entry(unknown).or_insert_with(add))
        };
        let involved = |factor: &Factor| match factor {
            Factor::Summary(it, _) => it
                .members
                .iter()
                .filter_map(|it| variable((it.unknown, it.indices.len())))
                .collect(),
            Factor::Equation(it) => {
                let sized = |key: Key| (Unknown::Constant(key), terms.layout.len_of(key));
                it.jacobian.iter().filter_map(|it| variable(sized(it.0))).collect()
            }
        };
        graph.factors = factors.iter().map(involved).collect();
        graph.sizes = unknowns.iter().map(|it| it.1).collect();
        let (order, kept) = (best_order(&graph, &factors), graph.kept);
        Self {
            frontal: Frontal::new(graph, order),
            factors,
            variables,
            unknowns,
            kept,
            priors: priors.clone(),
        }
    }

    pub(super) fn planning_work(&self) -> usize {
        READING_WORK * (self.factors.len() + self.unknowns.len())
    }

    pub(super) fn start_of(&self, unknown: Unknown) -> Option<usize> {
        Some(self.frontal.start_of(*self.variables.get(&unknown)?))
    }

    pub(super) fn submap_of(&self, factor: usize) -> Option<usize> {
        match self.factors[factor] {
            Factor::Summary(_, submap) => submap,
            Factor::Equation(_) => None,
        }
    }

    /// Makes one front, and returns the work that took. `None` where its unknowns are not determined.
    pub(super) fn eliminate(&mut self, window: &Window) -> Option<usize> {
        let Self { frontal, factors, variables, unknowns, priors, .. } = self;
        let mut row: Vec<Term> = Vec::new();
        frontal.eliminate(|factor, assembly| {
            // An unknown's prior comes with its first factor.
            let mut start_of = |unknown: Unknown, assembly: &mut Assembly| {
                let variable = *variables.get(&unknown)?;
                let (start, (_, len, has_prior)) =
                    (assembly.start_of(variable), &mut unknowns[variable]);
                if !std::mem::replace(has_prior, true) {
                    let (weight, strayed) = prior_of(unknown, window, priors);
                    for axis in 0..*len {
                        assembly.add_equation(
                            &[(start + axis, 1.0)],
                            -strayed.get(axis).unwrap_or(&0.0),
                            weight,
                        );
                    }
                }
                Some(start..start + *len)
            };
            match &factors[factor] {
                Factor::Summary(summary, _) => {
                    let pairs = |it: &super::summary::Member| {
                        Some(it.indices.clone().zip(start_of(it.unknown, assembly)?))
                    };
                    let pairs: Vec<(usize, usize)> =
                        summary.members.iter().filter_map(pairs).flatten().collect();
                    assembly.add_information(&summary.at(|it| window.value(it)), pairs.into_iter());
                    4 * summary.len().pow(2)
                }
                Factor::Equation(equation) => {
                    row.clear();
                    for (key, slope) in &equation.jacobian {
                        let indices =
                            start_of(Unknown::Constant(*key), assembly).unwrap_or_default();
                        row.extend(indices.zip(slope.iter().copied()));
                    }
                    assembly.add_equation(&row, equation.residual, equation.weight);
                    READING_WORK / 2
                }
            }
        })
    }

    /// Each unknown that is not kept, and its indices in the solution.
    pub(super) fn eliminated(&self) -> impl Iterator<Item = (Unknown, Range<usize>)> {
        self.unknowns.iter().enumerate().skip(self.kept).map(|(variable, (unknown, len, _))| {
            let start = self.frontal.start_of(variable);
            (*unknown, start..start + len)
        })
    }

    /// The nodes whose first unknown is among these. All of theirs are then in the same front.
    pub(super) fn nodes_among(&self, indices: Range<usize>) -> impl Iterator<Item = usize> {
        self.eliminated().filter(move |it| indices.contains(&it.1.start)).filter_map(
            |(unknown, own)| {
                let node = unknown.key()?.node()?;
                let starts = [Key::Node(node), Key::NodeOffset(node)]
                    .map(|it| self.start_of(Unknown::Constant(it)));
                starts.into_iter().flatten().all(|start| start >= own.start).then_some(node)
            },
        )
    }

    /// Between two constants of the front that the way back has reached.
    pub(super) fn covariance(&self, first: Key, second: Key) -> Matrix3<f64> {
        let [rows, columns] = [first, second].map(|key| {
            let variable = self.variables.get(&Unknown::Constant(key));
            variable.map_or((0, 0), |it| (self.frontal.start_of(*it), self.unknowns[*it].1))
        });
        Matrix3::from_fn(|row, column| match row < rows.1 && column < columns.1 {
            true => self.frontal.covariance(rows.0 + row, columns.0 + column),
            false => 0.0,
        })
    }

    /// A square root of the kept unknowns' covariance.
    pub(super) fn kept_causes(&self) -> Option<DMatrix<f64>> {
        let mut information = self.frontal.kept_information();
        let len: usize = self.unknowns[..self.kept].iter().map(|it| it.1).sum();
        (1..=len).for_each(|index| information.add_entry(index, index, LEAST_INFORMATION));
        let covariance = information.solve(&(1..=len).collect::<Vec<_>>(), &[])?.covariance;
        dense::cholesky(DMatrix::from_vec(len, len, covariance))
    }
}

/// Its weight, and how far the unknown is from its mean.
fn prior_of(
    unknown: Unknown,
    window: &Window,
    (priors, nominal): &(Priors, Values),
) -> (f64, Vector3<f64>) {
    match (unknown, unknown.key().and_then(|key| Some((key, priors.of(key)?)))) {
        (Unknown::Causes, _) => (1.0, Vector3::zeros()),
        (_, Some((key, prior))) => {
            (prior.variance().recip(), window.values.get(key) - nominal.get(key))
        }
        _ => (LEAST_INFORMATION, Vector3::zeros()),
    }
}

/// The order of the factors that keeps the front narrowest.
fn best_order(graph: &Graph, factors: &[Factor]) -> Vec<usize> {
    let middle_m = |factor: &Factor| match factor {
        Factor::Summary(summary, _) => summary.middle_m(),
        Factor::Equation(equation) => equation.middle_m,
    };
    let middles_m: Vec<Option<Vector3<f64>>> = factors.iter().map(middle_m).collect();
    let mut orders = vec![(0..factors.len()).collect::<Vec<usize>>()];
    for index in 0..DIRECTIONS / 2 {
        let (sine, cosine) = (TAU * index as f64 / DIRECTIONS as f64).sin_cos();
        let along = |middle_m: &Option<Vector3<f64>>| {
            middle_m.map_or(f64::MAX, |it| it.x * cosine + it.y * sine)
        };
        let mut ranked: Vec<(f64, usize)> = middles_m.iter().map(along).zip(0..).collect();
        ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        orders.push(ranked.iter().map(|it| it.1).collect());
        orders.push(ranked.iter().rev().map(|it| it.1).collect());
    }
    orders.into_iter().min_by_key(|order| graph.work(order)).unwrap_or_default()
}

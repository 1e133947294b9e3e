//! How well each hypothesis explains a range, to a point or to another mixture (§3.3).

use nalgebra::Vector3;

use super::kernels::{Likelihood, add_likelihoods};
use crate::types::estimate::Hypothesis;

/// The most pairs of hypotheses that one beacon scores for a range to another mixture.
const MAX_PAIRS: usize = 32_768;
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;

/// Weighted places of one beacon, at least one.
pub(crate) trait Places {
    fn count(&self) -> usize;
    fn hypothesis(&self, index: usize) -> Hypothesis;

    /// Fills in the distance from a point to each place.
    fn distances(&self, partner_m: Vector3<f64>, distances_m: &mut [f64]) {
        for (index, distance_m) in distances_m.iter_mut().enumerate() {
            *distance_m = (self.hypothesis(index).position_m - partner_m).norm();
        }
    }

    fn hypotheses(&self) -> Vec<Hypothesis> {
        (0..self.count()).map(|index| self.hypothesis(index)).collect()
    }

    /// The mean squared distance of the places from their mean.
    fn scatter_m2(&self) -> f64 {
        let (mut mean_m, mut square_m2) = (Vector3::zeros(), 0.0);
        let origin_m = self.hypothesis(0).position_m;
        for place in (0..self.count()).map(|index| self.hypothesis(index)) {
            mean_m += place.weight * (place.position_m - origin_m);
            square_m2 += place.weight * (place.position_m - origin_m).norm_squared();
        }
        (square_m2 - mean_m.norm_squared()).max(0.0)
    }
}

/// A value for each hypothesis, in buffers that are kept to save allocations.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scores {
    /// To the last partner scored.
    pub distances_m: Vec<f64>,
    pub likelihoods: Vec<f64>,
}

impl Scores {
    pub(crate) fn against_point(
        &mut self,
        places: &(impl Places + ?Sized),
        partner_m: Vector3<f64>,
        likelihood: Likelihood,
    ) {
        self.clear(places.count());
        self.add(places, Hypothesis { position_m: partner_m, weight: 1.0 }, likelihood);
    }

    /// Total probability over the partner's hypotheses (eqs. 26 to 29).
    ///
    /// Past `MAX_PAIRS`, a stratified sample stands for the partner, each member blurred over its share.
    pub(crate) fn against_mixture(
        &mut self,
        places: &(impl Places + ?Sized),
        partner: &(impl Places + ?Sized),
        likelihood: Likelihood,
    ) {
        self.clear(places.count());
        let partners = (0..partner.count()).map(|index| partner.hypothesis(index));
        let strata = (MAX_PAIRS / places.count()).max(1);
        if partner.count() <= strata {
            return partners.for_each(|partner| self.add(places, partner, likelihood));
        }
        let share = 1.0 / strata as f64;
        let variance_m2 = likelihood.variance_m2 + share * partner.scatter_m2();
        // An irrational jitter keeps the sample out of step with the rows of a grid.
        let quantile = |stratum: f64| share * (stratum + (0.5 + stratum * GOLDEN_RATIO).fract());
        let (mut passed, mut stratum) = (0.0, 0.0);
        for partner in partners {
            passed += partner.weight;
            let first_stratum = stratum;
            while quantile(stratum) < passed {
                stratum += 1.0;
            }
            if stratum > first_stratum {
                let member = Hypothesis { weight: share * (stratum - first_stratum), ..partner };
                self.add(places, member, Likelihood { variance_m2, ..likelihood });
            }
        }
    }

    fn clear(&mut self, count: usize) {
        self.distances_m.resize(count, 0.0);
        self.likelihoods.clear();
        self.likelihoods.resize(count, 0.0);
    }

    fn add(
        &mut self,
        places: &(impl Places + ?Sized),
        partner: Hypothesis,
        likelihood: Likelihood,
    ) {
        places.distances(partner.position_m, &mut self.distances_m);
        add_likelihoods(&mut self.likelihoods, &self.distances_m, partner.weight, likelihood);
    }
}

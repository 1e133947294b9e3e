//! One linearisation of the stored measurements.

use nalgebra::DVector;

use super::elimination::{Conditional, Front};
use super::history::{History, Origin, Reading, Sighting};
use super::interval::{Interval, PairRow};
use super::{KnotState, Problem};
use crate::filter::Term;
use crate::filter::range_model::{End, reading_m};
use crate::filter::vehicle::{ALTIMETER_BIAS, MOVING_STATES, POSITION};

/// One pass over the knots, oldest first.
pub(super) struct Sweep {
    pub front: Front,
    pub conditionals: Vec<Conditional>,
    pub cost: f64,
}

/// A knot and the constants, indexed as the filter's state.
pub(super) fn joined(knot: &KnotState, constants: &DVector<f64>) -> DVector<f64> {
    let mut point = constants.clone();
    point.fixed_rows_mut::<MOVING_STATES>(0).copy_from(knot);
    point
}

impl Sweep {
    pub(super) fn new(history: &History, first_knot: &KnotState, constants: &DVector<f64>) -> Self {
        let (front, cost) = Front::new(&history.prior, &joined(first_knot, constants));
        Self { front, conditionals: Vec::with_capacity(history.knots.len()), cost }
    }

    pub(super) fn add_height(&mut self, interval: &Interval, height: &Reading, roughness_m2: f64) {
        let located = interval.locate(&height.place);
        let residual_m =
            located.position_m.z + interval.altimeter_bias_m(located.share) - height.value_m;
        let mut by_knots = PairRow::zeros();
        located.spread(POSITION + 2, 1.0, &mut by_knots);
        located.spread(ALTIMETER_BIAS, 1.0, &mut by_knots);
        // The path between knots is smoother than the real one, which a good altimeter would notice.
        let weight = (height.variance_m2 / height.count + roughness_m2).recip();
        self.cost += weight * residual_m.powi(2);
        self.front.add(&by_knots, &[], residual_m, weight);
    }

    pub(super) fn add_range(
        &mut self,
        interval: &Interval,
        sighting: &Sighting,
        problem: &Problem,
        constants: &[f64],
        row: &mut Vec<Term>,
    ) -> Option<()> {
        let reading = &sighting.reading;
        let landmark = |node: usize| {
            problem
                .landmarks
                .get(node)
                .copied()
                .flatten()
                .filter(|landmark| reading.place.time_s < landmark.doubted_from_s)
        };
        let to = landmark(sighting.to)?;
        let located = interval.locate(&reading.place);
        let from = match sighting.from {
            Origin::Tag(_) => End {
                first_state: Some(POSITION),
                swing_m: located.swing_m,
                ..End::fixed(located.position_m)
            },
            Origin::Node(node) => {
                landmark(node).filter(|from| from.is_verified && to.is_verified)?.end_at(constants)
            }
        };
        let residual_m = reading_m(constants, &from, &to.end_at(constants), row) - reading.value_m;
        let (cost, weight) =
            to.multipath.loss(-residual_m, reading.variance_m2, interval.speed_m_s);
        self.cost += reading.count * cost;
        if weight > 0.0 {
            let mut by_knots = PairRow::zeros();
            row.iter()
                .filter(|(index, _)| *index < MOVING_STATES)
                .for_each(|&(index, slope)| located.spread(index, slope, &mut by_knots));
            row.retain(|(index, _)| *index >= MOVING_STATES);
            self.front.add(&by_knots, row, residual_m, reading.count * weight);
        }
        Some(())
    }
}

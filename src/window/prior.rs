//! What is known from before the window's first knot.

use super::interval::Order;
use crate::math::{Gaussian, Information};
use crate::state::{Key, Layout, Values};

/// Stands for an exactly known number.
const LEAST_VARIANCE: f64 = 1e-10;

/// Information about the first knot and the constants, in a sweep's order. It leaves out the
/// calibration's own priors, which every solve adds afresh.
#[derive(Clone, Debug)]
pub(crate) struct Prior {
    pub(super) layout: Layout,
    /// Where it was linearised.
    pub(super) values: Values,
    pub(super) information: Information,
}

impl Prior {
    /// The information of a Gaussian over a layout. `None` unless it is a covariance.
    pub(crate) fn of(layout: &Layout, values: &Values, gaussian: &Gaussian) -> Option<Self> {
        let (size, order) = (layout.len(), Order::of(layout));
        let pairs = || (0..size).flat_map(|row| (0..=row).map(move |column| (row, column)));
        let mut covariance = Information::zeros(size);
        for (row, column) in pairs() {
            let floor = if row == column { LEAST_VARIANCE } else { 0.0 };
            covariance.add_entry(1 + row, 1 + column, gaussian.covariance(row, column) + floor);
        }
        let inverse = covariance.solve(&(1..=size).collect::<Vec<_>>(), &[])?.covariance;
        let mut information = Information::zeros(order.unknowns());
        for (row, column) in pairs() {
            let [first, second] = [row, column].map(|place| order.index(place, order.earlier));
            information.add_entry(first, second, inverse[row * size + column]);
        }
        Some(Self { layout: layout.clone(), values: values.clone(), information })
    }

    /// Keeps what a key said of the others, and drops what is known of the key itself.
    pub(crate) fn forget(&mut self, key: Key) {
        let order = Order::of(&self.layout);
        for place in self.layout.range(key).into_iter().flatten() {
            self.information.forget(order.index(place, order.earlier));
        }
    }

    /// Adds itself to a sweep that is linearised at other values.
    pub(super) fn add_to(&self, system: &mut Information, layout: &Layout, values: &Values) {
        let (own, order) = (Order::of(&self.layout), Order::of(layout));
        // For each unknown: its index here, its index there, and how far it has moved.
        let mut unknowns = Vec::new();
        for (key, places) in self.layout.keys() {
            let moved = values.get(*key) - self.values.get(*key);
            let pairs = places.clone().zip(layout.range(*key).unwrap_or_default());
            unknowns.extend(pairs.zip(&moved).map(|((here, there), moved)| {
                (own.index(here, own.earlier), order.index(there, order.earlier), *moved)
            }));
        }
        for (count, &(here, there, _)) in unknowns.iter().enumerate() {
            let pulled: f64 =
                unknowns.iter().map(|it| self.information.get(here, it.0) * it.2).sum();
            system.add_entry(there, 0, self.information.get(here, 0) - pulled);
            for &(other_here, other_there, _) in &unknowns[..=count] {
                system.add_entry(there, other_there, self.information.get(here, other_here));
            }
        }
    }
}

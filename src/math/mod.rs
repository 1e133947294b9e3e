//! Numerical tools that know nothing of radios or vehicles.

mod alignment;
mod causes;
pub(crate) mod dense;
pub(crate) mod descent;
mod frontal;
mod gaussian;
mod information;
pub(crate) mod lanes;
pub(crate) mod loss;
pub(crate) mod rotation;
mod spread;

pub(crate) use alignment::Alignment;
pub(crate) use causes::shared_causes;
pub(crate) use frontal::{Assembly, Frontal, Graph};
pub(crate) use gaussian::{Gaussian, Term, quadratic_form};
pub(crate) use information::{Information, Marginal, Pivots};
pub(crate) use spread::{Spread, are_mirrored, largest_sigma, median};

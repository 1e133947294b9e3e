//! The Gaussian state and its motion and sensor models: the only code that edits a covariance.

mod gaussian;
pub(crate) mod heading_search;
pub(crate) mod loss;
mod point;
pub(crate) mod range_model;
pub(crate) mod vehicle;

pub(crate) use gaussian::{Gaussian, Term};
pub(crate) use point::Point;
pub(crate) use vehicle::Vehicle;

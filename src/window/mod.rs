//! The flight so far, as knots and raw readings, and Gauss-Newton over it.
//!
//! A solve sweeps forwards through the knots and eliminates each in turn. What is left is the belief
//! about the newest knot and the constants. It then goes backwards, and corrects the path.

mod backward;
mod forward;
mod interval;
mod prior;
mod review;
mod store;
mod weights;

pub(crate) use backward::Backward;
pub(crate) use forward::{Forward, Solution};
pub(crate) use prior::Prior;
pub(crate) use review::{RangeTally, Review, Tally};
pub(crate) use store::{Knot, Reading, Uncertainty, Window};
pub(crate) use weights::{Placement, Tie, Variances, Weights};

//! The flight so far, as knots and raw readings, and Gauss-Newton over it.
//!
//! A solve sweeps forwards through the knots and eliminates each in turn. What is left is the belief
//! about the newest knot and the constants. It then goes backwards, and corrects the path.
//!
//! On a wide site, only the newest leg is swept like that. `Outskirts` solves the rest in sparse form.

mod backward;
mod budget;
mod equations;
mod forward;
mod interval;
mod legs;
mod outskirts;
mod past;
mod review;
mod shelf;
mod store;
mod summary;
mod system;
mod weights;

pub(crate) use backward::Backward;
pub(crate) use budget::Budget;
pub(crate) use forward::{Forward, LOOSE_SHARE, Solution, Terms};
pub(crate) use outskirts::{Covariances, Outskirts, Reduced};
pub(crate) use review::{RangeTally, Review, Tally};
pub(crate) use shelf::Shelf;
pub(crate) use store::{Knot, Reading, Uncertainty, Window};
pub(crate) use summary::{Summary, Unknown};
pub(crate) use weights::{Placement, Pull, Tie, Variances, Weights};

//! The flight so far, as keyframes and raw readings, and Gauss-Newton over it.
//!
//! A solve sweeps forwards through the keyframes and eliminates each in turn. What is left is the smoother
//! about the newest keyframe and the constants. It then goes backwards, and corrects the path.
//!
//! On a wide site, only the newest submap is swept like that. `GlobalSolve` solves the rest in sparse form.

mod backward;
mod budget;
mod equations;
mod forward;
mod global_solve;
mod interval;
mod past;
mod review;
mod shelf;
mod store;
mod submaps;
mod summary;
mod system;
mod weights;

pub(crate) use backward::Backward;
pub(crate) use budget::Budget;
pub(crate) use forward::{Forward, LOOSE_SHARE, Solution, Terms};
pub(crate) use global_solve::{Covariances, GlobalSolve, Reduced};
pub(crate) use review::{RangeTally, Review, Tally};
pub(crate) use shelf::Shelf;
pub(crate) use store::{Keyframe, Reading, Uncertainty, Window};
pub(crate) use summary::{Summary, Unknown};
pub(crate) use weights::{Placement, Pull, Tie, Variances, Weights};

//! What the papers' methods share.

mod course;
mod guided;
mod joint;
mod point;
mod unsupported;

pub(super) use course::{Course, Leg};
pub(super) use guided::{Guided, Method};
pub(super) use joint::{Joint, Side};
pub(super) use point::Point;
pub(super) use unsupported::{Feature, unsupported};

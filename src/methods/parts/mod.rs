//! What the papers' methods share.

mod course;
mod joint;
mod unsupported;

pub(super) use course::{Course, Leg};
pub(super) use joint::{Joint, Side};
pub(super) use unsupported::{Feature, unsupported};

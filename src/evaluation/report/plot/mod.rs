//! Self-contained HTML pages of SVG charts. All text is escaped here.

mod axis;
mod chart;
mod document;
mod strips;

pub(crate) use axis::Axis;
pub(crate) use chart::{Chart, Ink, Point, Size};
pub(crate) use document::{Document, rounded};
pub(crate) use strips::Strips;

//! Self-contained HTML pages of SVG charts, with no scripts. All text is escaped here.

mod axis;
mod chart;
mod document;

pub(crate) use axis::Axis;
pub(crate) use chart::{Chart, Ink, Point, Size};
pub(crate) use document::{Document, rounded};

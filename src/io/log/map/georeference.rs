//! The part of `map.yaml` that says where the map lies on the Earth.

use std::fmt::Write;

use anyhow::{Result, anyhow};
use nalgebra::Matrix4;
use serde::Deserialize;

use super::list;
use crate::types::earth::{Geodetic, Georeference};
use crate::types::yaml;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct GeoreferenceEntry {
    origin: [f64; 3],
    yaw: f64,
    /// A place that is typed in without one counts as stated.
    #[serde(default)]
    covariance: [f64; 16],
}

pub(super) fn write(text: &mut String, it: &Georeference) -> std::fmt::Result {
    writeln!(text, "georeference:")?;
    writeln!(text, "  origin: {}", list(&it.origin.numbers()))?;
    writeln!(text, "  yaw: {}", yaml::float(it.yaw_rad))?;
    writeln!(text, "  covariance: {}", list(it.covariance.transpose().as_slice()))
}

pub(super) fn read(entry: GeoreferenceEntry) -> Result<Georeference> {
    let (origin, covariance) =
        (Geodetic::at(entry.origin), Matrix4::from_row_slice(&entry.covariance));
    let checked = Georeference { origin, yaw_rad: entry.yaw, covariance }.checked();
    checked.map_err(|cause| anyhow!("georeference: {cause}"))
}

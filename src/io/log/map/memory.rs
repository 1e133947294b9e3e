//! The parts of `map.yaml` that version 2 added: the noise, the calibration and the shared errors.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result, bail, ensure};
use nalgebra::{DMatrix, Matrix3, Vector3};
use serde::Deserialize;

use super::{MAX_COORDINATE_M, list};
use crate::types::config::is_valid_id;
use crate::types::memory::{Memory, Quantity, Remembered};
use crate::types::yaml;

const MAX_CAUSES: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CalibrationEntry {
    name: String,
    id: Option<String>,
    value: Vec<f64>,
    covariance: Vec<f64>,
    #[serde(default)]
    shared: Vec<Vec<f64>>,
}

pub(super) fn write(text: &mut String, memory: &Memory) -> std::fmt::Result {
    for (index, (key, sigma)) in memory.noise.iter().enumerate() {
        writeln!(
            text,
            "{}  {key}: {}",
            if index == 0 { "noise:\n" } else { "" },
            yaml::float(*sigma)
        )?;
    }
    for (index, Remembered { quantity, value, covariance, shared }) in
        memory.calibration.iter().enumerate()
    {
        let (name, id) = match quantity {
            Quantity::RangeScale => ("range_scale_error", None),
            Quantity::RangeOffset => ("range_offset", None),
            Quantity::RangeLatency => ("range_latency", None),
            Quantity::OdometryScale => ("odometry_scale_error", None),
            Quantity::TagShift(id) => ("tag_shift", Some(id)),
            Quantity::NodeOffset(id) => ("node_offset", Some(id)),
        };
        writeln!(text, "{}  - name: {name}", if index == 0 { "calibration:\n" } else { "" })?;
        id.iter().try_for_each(|id| writeln!(text, "    id: {}", yaml::quoted(id)))?;
        let size = shared.nrows();
        writeln!(text, "    value: {}", list(&value.as_slice()[..size]))?;
        writeln!(
            text,
            "    covariance: {}",
            list(covariance.view((0, 0), (size, size)).into_owned().as_slice())
        )?;
        write_shared(text, shared)?;
    }
    Ok(())
}

pub(super) fn write_shared(text: &mut String, shared: &DMatrix<f64>) -> std::fmt::Result {
    writeln!(text, "    shared:")?;
    shared
        .row_iter()
        .try_for_each(|row| writeln!(text, "      - {}", list(row.into_owned().as_slice())))
}

fn are_sane(numbers: &[f64]) -> bool {
    numbers.iter().all(|number| number.abs() <= MAX_COORDINATE_M)
}

/// Rows that are left out, or that end early, are zero.
pub(super) fn shared(rows: &[Vec<f64>], size: usize) -> Result<DMatrix<f64>> {
    let causes = rows.iter().map(Vec::len).max().unwrap_or(0);
    ensure!(
        rows.len() <= size && causes <= MAX_CAUSES,
        "`shared` has at most {size} rows of {MAX_CAUSES} numbers"
    );
    ensure!(rows.iter().all(|row| are_sane(row)), "`shared` must hold finite numbers");
    Ok(DMatrix::from_fn(size, causes, |row, column| {
        rows.get(row).and_then(|it| it.get(column)).copied().unwrap_or(0.0)
    }))
}

pub(super) fn read(
    noise: BTreeMap<String, f64>,
    calibration: &[CalibrationEntry],
) -> Result<Memory> {
    if let Some((key, _)) =
        noise.iter().find(|(_, sigma)| !(0.0..=MAX_COORDINATE_M).contains(*sigma))
    {
        bail!("noise `{key}` must be finite and not negative");
    }
    let entries = calibration
        .iter()
        .map(|it| it.remembered().with_context(|| format!("calibration `{}`", it.name)));
    Ok(Memory { noise, calibration: entries.collect::<Result<_>>()?, ..Memory::default() })
}

impl CalibrationEntry {
    fn remembered(&self) -> Result<Remembered> {
        let id = || {
            self.id
                .as_deref()
                .filter(|id| is_valid_id(id))
                .map(Into::into)
                .context("it needs a valid `id`")
        };
        let (quantity, sizes) = match self.name.as_str() {
            "range_scale_error" => (Quantity::RangeScale, 1..=1),
            "range_offset" => (Quantity::RangeOffset, 1..=1),
            "range_latency" => (Quantity::RangeLatency, 1..=1),
            "odometry_scale_error" => (Quantity::OdometryScale, 1..=1),
            "tag_shift" => (Quantity::TagShift(id()?), 2..=3),
            "node_offset" => (Quantity::NodeOffset(id()?), 1..=1),
            _ => bail!("no such quantity is known"),
        };
        let size = self.value.len();
        ensure!(
            sizes.contains(&size) && are_sane(&self.value),
            "`value` must hold {} finite numbers",
            sizes.end()
        );
        ensure!(
            self.covariance.len() == size * size,
            "`covariance` must hold {} numbers",
            size * size
        );
        let entry = |row: usize, column: usize| {
            if row.max(column) < size { self.covariance[row * size + column] } else { 0.0 }
        };
        let rows: [f64; 9] = std::array::from_fn(|index| entry(index / 3, index % 3));
        let covariance: Matrix3<f64> = super::covariance(&rows)?;
        let value = Vector3::from_fn(|axis, _| self.value.get(axis).copied().unwrap_or(0.0));
        Ok(Remembered { quantity, value, covariance, shared: shared(&self.shared, size)? })
    }
}

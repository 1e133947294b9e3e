//! The path and the map as files: `trajectory.tum`, `integrity.csv`, `beacons.csv`, `map.yaml` and
//! `map.geojson`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::geojson::{self, Stretches};
use super::{Draft, Finished, map};
use crate::types::estimate::{Beacon, Pose};
use crate::types::memory::SavedMap;

const BEACON_COLUMNS: [&str; 12] =
    ["id", "x", "y", "z", "cxx", "cxy", "cxz", "cyy", "cyz", "czz", "state", "hypotheses"];
/// These follow once the map has a place on the Earth.
const GEODETIC_COLUMNS: [&str; 3] = ["latitude", "longitude", "altitude"];

/// Takes the poses as they come, and the map at the end.
pub(crate) struct Results {
    folder: PathBuf,
    trajectory: Draft,
    /// A smoothed pose has none.
    integrity: Option<Draft>,
    path: Stretches,
    line: Vec<u8>,
}

impl Results {
    pub(crate) fn create(folder: &Path) -> Result<Self> {
        let header = "time,state,horizontal,vertical\n";
        let integrity = Some(Draft::holding(&folder.join("integrity.csv"), header)?);
        Ok(Self { integrity, ..Self::smoothed(folder)? })
    }

    pub(crate) fn smoothed(folder: &Path) -> Result<Self> {
        let trajectory = Draft::create(&folder.join("trajectory.tum"))?;
        Ok(Self {
            folder: folder.to_owned(),
            trajectory,
            integrity: None,
            path: Stretches::default(),
            line: Vec::new(),
        })
    }

    pub(crate) fn add_pose(&mut self, pose: &Pose) -> Result<()> {
        self.line.clear();
        push_decimal::<1_000_000>(&mut self.line, pose.time_s);
        pose.position_m.iter().for_each(|it| push_decimal::<1_000_000>(&mut self.line, *it));
        let rotation = pose.orientation.coords;
        rotation.iter().for_each(|it| push_decimal::<1_000_000_000>(&mut self.line, *it));
        self.line.pop();
        self.line.push(b'\n');
        self.trajectory.write_all(&self.line)?;
        self.path
            .add(pose.position_m, self.integrity.is_none() || pose.integrity.state.is_usable());
        self.add_integrity(pose)
    }

    fn add_integrity(&mut self, Pose { time_s, integrity, .. }: &Pose) -> Result<()> {
        let Some(file) = &mut self.integrity else { return Ok(()) };
        self.line.clear();
        push_decimal::<1_000_000>(&mut self.line, *time_s);
        self.line.extend(integrity.state.name().bytes().chain([b' ']));
        push_decimal::<10_000>(&mut self.line, integrity.horizontal_m);
        push_decimal::<10_000>(&mut self.line, integrity.vertical_m);
        self.line.pop();
        self.line.iter_mut().filter(|byte| **byte == b' ').for_each(|byte| *byte = b',');
        self.line.push(b'\n');
        Ok(file.write_all(&self.line)?)
    }

    /// The files, none of them published yet.
    pub(crate) fn finish(self, map: &SavedMap) -> Result<Vec<Finished>> {
        let map = draft_with_path(&self.folder, map, &self.path)?.map(Ok);
        [self.trajectory].into_iter().chain(self.integrity).map(Draft::finish).chain(map).collect()
    }
}

/// `beacons.csv`, `map.yaml` and, if it lies on the Earth, `map.geojson`. None is published yet.
pub(crate) fn draft_map(folder: &Path, map: &SavedMap) -> Result<[Finished; 3]> {
    draft_with_path(folder, map, &Stretches::default())
}

fn draft_with_path(folder: &Path, map: &SavedMap, path: &Stretches) -> Result<[Finished; 3]> {
    let on_earth = folder.join("map.geojson");
    let text = map::to_readable_text(map)?;
    Ok([
        Draft::holding(&folder.join("beacons.csv"), beacon_table(map)?)?.finish()?,
        Draft::holding(&folder.join("map.yaml"), text)?.finish()?,
        match &map.georeference {
            Some(it) => {
                Draft::holding(&on_earth, geojson::text(it, &map.beacons, path))?.finish()?
            }
            None => Finished::absent(on_earth),
        },
    ])
}

/// With every digit, so that a nearly singular covariance stays positive definite.
fn beacon_table(SavedMap { beacons, georeference, .. }: &SavedMap) -> Result<Vec<u8>> {
    let mut table = csv::WriterBuilder::new().has_headers(false).from_writer(Vec::new());
    table.write_record(
        BEACON_COLUMNS.iter().chain(georeference.iter().flat_map(|_| &GEODETIC_COLUMNS)),
    )?;
    for Beacon { id, state, position_m, covariance_m2: c, hypotheses } in beacons {
        let upper = [c.m11, c.m12, c.m13, c.m22, c.m23, c.m33];
        table.serialize((
            as_text(id),
            position_m.as_slice(),
            upper,
            state.name(),
            hypotheses.len(),
            Vec::from_iter(georeference.iter().flat_map(|it| it.geodetic(*position_m).numbers())),
        ))?;
    }
    Ok(table.into_inner()?)
}

/// A CSV cell that a spreadsheet shows, and does not run as a formula.
pub(crate) fn as_text(cell: &str) -> String {
    let is_formula = cell.starts_with(['=', '+', '-', '@']) && cell.parse::<f64>().is_err();
    format!("{}{cell}", if is_formula { "'" } else { "" })
}

/// Appends a number to the nearest 1/`PARTS`, and a space. `format!` is several times slower.
fn push_decimal<const PARTS: u64>(line: &mut Vec<u8>, number: f64) {
    if !(-1e15..1e15).contains(&number) {
        return line.extend(format!("{number:e} ").bytes());
    }
    let whole = number.abs() as u64;
    let parts = ((number.abs() - whole as f64) * PARTS as f64 + 0.5) as u64;
    if number < 0.0 && whole + parts > 0 {
        line.push(b'-');
    }
    let mut digits = itoa::Buffer::new();
    line.extend_from_slice(digits.format(whole + parts / PARTS).as_bytes());
    line.push(b'.');
    // The leading one keeps the zeros after the point.
    line.extend_from_slice(&digits.format(PARTS + parts % PARTS).as_bytes()[1..]);
    line.push(b' ');
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn written(number: f64) -> String {
        let mut line = Vec::new();
        push_decimal::<1_000_000>(&mut line, number);
        String::from_utf8(line).unwrap()
    }

    #[test]
    fn decimals_carry_and_keep_their_zeros() {
        assert_eq!(written(-0.999_999_9), "-1.000000 ");
        assert_eq!(written(-1e-9), "0.000000 ");
        assert_eq!(written(1_700_000_000.000_25), "1700000000.000250 ");
        assert_eq!(written(f64::NAN), "NaN ");
    }

    proptest! {
        #![proptest_config(crate::io::log::fuzz::seeded(1000))]

        #[test]
        fn decimals_read_back_to_half_a_step(number in -1e4..1e4f64) {
            let read: f64 = written(number).trim().parse().unwrap();
            prop_assert!((read - number).abs() <= 0.500_01e-6);
        }
    }
}

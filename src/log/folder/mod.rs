//! A log as a folder of CSV files.

mod cell;
mod header;
mod restart;
mod rows;
mod stream;
mod table;
#[cfg(test)]
mod tests;
mod units;
mod writer;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use nalgebra::Vector3;

use super::truth::MAX_TRUE_POSES;
use super::{Notes, Thinned, TruePose, Truth};
use crate::config::{InputSettings, MAX_NODES, NO_TOPIC};
use crate::measurement::{Altitude, Imu, Measurement, NodeId, Odometry, Range};
use header::Columns;
use stream::Stream;
use table::Table;
pub(super) use writer::write_folder;

pub(super) const RANGES_FILE: &str = "ranges.csv";
const ODOMETRY_FILE: &str = "odometry.csv";
const IMU_FILE: &str = "imu.csv";
const ALTITUDE_FILE: &str = "altitude.csv";
const TRUTH_PATH_FILE: &str = "truth_path.csv";
const TRUTH_BEACONS_FILE: &str = "truth_beacons.csv";
pub(super) const CONFIG_FILE: &str = "config.yaml";

const POSE_COLUMNS: &[&str] = &["time", "x", "y", "z", "qx", "qy", "qz", "qw"];
const IMU_COLUMNS: &[&str] = &["time", "wx", "wy", "wz", "ax", "ay", "az"];

/// The measurement files of a log folder, checked and ready to play.
pub(super) struct Folder {
    ranges: Stream<Range>,
    odometry: Stream<Odometry>,
    altitude: Stream<Altitude>,
    imu: Stream<Imu>,
}

impl Folder {
    pub(super) fn open(
        ranges_file: &Path,
        settings: &InputSettings,
        notes: &mut Notes,
    ) -> Result<Self> {
        let folder = ranges_file.parent().unwrap_or(Path::new(""));
        warn_of_near_misses(folder, notes);
        let odometry_file =
            find(folder, ODOMETRY_FILE).filter(|_| settings.odometry_topic != NO_TOPIC);
        let altitude_file =
            find(folder, ALTITUDE_FILE).filter(|_| settings.altitude_topic != NO_TOPIC);
        let imu_file = find(folder, IMU_FILE).filter(|_| settings.imu_topic != NO_TOPIC);
        let units_per_metre = settings.ranges.units_per_metre.unwrap_or(1.0);
        let ranges = Stream::open(Some(ranges_file), units_per_metre, notes)?;
        ensure!(ranges.count() > 0, "{}: there are no ranges in it", ranges_file.display());
        let odometry = Stream::open(odometry_file.as_deref(), 1.0, notes)?;
        let altitude = Stream::open(altitude_file.as_deref(), 1.0, notes)?;
        let imu = Stream::open(imu_file.as_deref(), 1.0, notes)?;
        let (first_s, last_s) = ranges.span_s;
        for (input, file, (start_s, end_s)) in [
            ("ranges", Some(ranges_file), ranges.span_s),
            ("odometry", odometry_file.as_deref(), odometry.span_s),
            ("altitude", altitude_file.as_deref(), altitude.span_s),
            ("imu", imu_file.as_deref(), imu.span_s),
        ] {
            let Some(file) = file.map(|file| file.display().to_string()) else { continue };
            notes.read_from(input, &file);
            if start_s > end_s {
                notes.warn(format!("{file} has no rows with a time"));
            } else if start_s > last_s || end_s < first_s {
                notes.warn(format!(
                    "{file} runs from {start_s} to {end_s} s, but the ranges from {first_s} to \
                     {last_s} s: the files must share one clock"
                ));
            }
        }
        Ok(Self { ranges, odometry, altitude, imu })
    }

    pub(super) fn count(&self) -> usize {
        self.ranges.count() + self.odometry.count() + self.altitude.count() + self.imu.count()
    }

    /// Merges the files. At equal stamps the vehicle moves first and measures after.
    pub(super) fn play(mut self, mut take: impl FnMut(Measurement) -> Result<()>) -> Result<()> {
        let mut next_of = |file| {
            anyhow::Ok(match file {
                0 => self.odometry.next_row()?.map(Measurement::Odometry),
                1 => self.imu.next_row()?.map(Measurement::Imu),
                2 => self.altitude.next_row()?.map(Measurement::Altitude),
                _ => self.ranges.next_row()?.map(Measurement::Range),
            })
        };
        let mut heads = [next_of(0)?, next_of(1)?, next_of(2)?, next_of(3)?];
        loop {
            let stamps =
                (0..heads.len()).filter_map(|file| Some((file, heads[file].as_ref()?.time_s())));
            let Some((file, _)) = stamps.min_by(|a, b| a.1.total_cmp(&b.1)) else { return Ok(()) };
            std::mem::replace(&mut heads[file], next_of(file)?).map_or(Ok(()), &mut take)?;
        }
    }
}

fn warn_of_near_misses(folder: &Path, notes: &mut Notes) {
    let misses = [
        ("odom.csv", ODOMETRY_FILE),
        ("alt.csv", ALTITUDE_FILE),
        ("config.yml", CONFIG_FILE),
        ("config.yaml.txt", CONFIG_FILE),
    ];
    for (miss, name) in misses {
        if let (Some(file), None) = (find(folder, miss), find(folder, name)) {
            notes.warn(format!("{} is not read; name it {name}", file.display()));
        }
    }
}

/// The folder's file of this name, in any letter case.
pub(super) fn find(folder: &Path, name: &str) -> Option<PathBuf> {
    let exact = folder.join(name);
    if exact.symlink_metadata().is_ok() {
        return Some(exact);
    }
    let names = folder.join(".").read_dir().ok()?.flatten().map(|entry| entry.file_name());
    names.filter(|found| found.eq_ignore_ascii_case(name)).min().map(|found| folder.join(found))
}

pub(super) fn read_truth(folder: &Path, notes: &mut Notes) -> Result<Truth> {
    let mut poses = Stream::<TruePose>::open(find(folder, TRUTH_PATH_FILE).as_deref(), 1.0, notes)?;
    let mut path = Thinned::new(MAX_TRUE_POSES);
    while let Some(pose) = poses.next_row()? {
        if pose.is_finite() {
            path.offer(pose);
        } else {
            notes.skip("truth_not_finite", 1);
        }
    }
    let beacons = find(folder, TRUTH_BEACONS_FILE).map(|file| read_beacons(&file, notes));
    Ok(Truth { path: path.into_vec(), beacons: beacons.transpose()?.unwrap_or_default() })
}

fn read_beacons(file: &Path, notes: &mut Notes) -> Result<BTreeMap<NodeId, Vector3<f64>>> {
    const COLUMNS: Columns = Columns { names: &["id", "x", "y", "z"], required: 4 };
    let mut beacons = BTreeMap::new();
    let Some(mut table) = Table::open(file, COLUMNS)? else { return Ok(beacons) };
    let per_metre = table.per_metre(1..4, 1.0)?;
    while let Some((id, position_m)) = table.next_row(|table| {
        let (id, position_m) = (table.id(0), rows::position(table, &per_metre)?);
        ensure!(
            beacons.get(&id).is_none_or(|known| *known == position_m),
            "`{id}` is listed twice"
        );
        ensure!(beacons.len() < MAX_NODES, "more than the limit of {MAX_NODES} beacons");
        Ok((id, position_m))
    })? {
        if position_m.norm_squared().is_finite() {
            beacons.insert(id, position_m);
        } else {
            notes.skip("truth_not_finite", 1);
        }
    }
    notes.absorb(table.notes);
    Ok(beacons)
}

//! Writes a log folder.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use nalgebra::{Quaternion, Vector3};

use super::{
    ALTITUDE_COLUMNS, ALTITUDE_FILE, CONFIG_FILE, DIFFERENCE_COLUMNS, DIFFERENCES_FILE,
    FIX_COLUMNS, FIXES_FILE, IMU_COLUMNS, IMU_FILE, ODOMETRY_FILE, POSE_COLUMNS, RANGE_COLUMNS,
    RANGES_FILE, TRUTH_BEACONS_FILE, TRUTH_PATH_FILE,
};
use crate::io::log::Truth;
use crate::io::log::atomic::{Draft, Finished, remove_stale};
use crate::types::measurement::Measurement;

/// The files of measurements, and their columns.
pub(super) const TABLES: [(&str, &[&str]); 6] = [
    (RANGES_FILE, RANGE_COLUMNS),
    (ODOMETRY_FILE, POSE_COLUMNS),
    (ALTITUDE_FILE, ALTITUDE_COLUMNS),
    (IMU_FILE, IMU_COLUMNS),
    (DIFFERENCES_FILE, DIFFERENCE_COLUMNS),
    (FIXES_FILE, FIX_COLUMNS),
];

/// Its place in `TABLES`.
pub(super) fn table_of(measurement: &Measurement) -> usize {
    match measurement {
        Measurement::Range(_) => 0,
        Measurement::Odometry(_) => 1,
        Measurement::Altitude(_) | Measurement::Pressure(_) => 2,
        Measurement::Imu(_) => 3,
        Measurement::Difference(_) => 4,
        Measurement::Fix(_) => 5,
    }
}

pub(super) fn write_row(
    table: &mut csv::Writer<impl Write>,
    measurement: &Measurement,
) -> csv::Result<()> {
    match measurement {
        Measurement::Range(it) => {
            table.serialize((it.time_s, &it.from, &it.to, it.range_m, it.variance_m2))
        }
        Measurement::Odometry(it) => {
            table.serialize((it.time_s, it.position_m.as_slice(), it.orientation.coords.as_slice()))
        }
        Measurement::Difference(it) => {
            table.serialize((it.time_s, &it.from, &it.a, &it.b, it.difference_m, it.variance_m2))
        }
        Measurement::Fix(it) => {
            table.serialize((it.time_s, it.position, it.horizontal_sigma_m, it.vertical_sigma_m))
        }
        Measurement::Altitude(it) => table.serialize((it.time_s, it.altitude_m)),
        Measurement::Pressure(it) => table.serialize((it.time_s, it.altitude_m())),
        Measurement::Imu(it) => table.serialize((
            it.time_s,
            it.angular_velocity_rad_s.as_slice(),
            it.acceleration_m_s2.as_slice(),
        )),
    }
}

/// Writes every digit, so that a replay sees exactly these measurements. Pressures become
/// altitudes. A file that would have no rows is left out, and an earlier one of its name removed.
pub(in crate::io::log) fn write_folder(
    folder: &Path,
    measurements: impl IntoIterator<Item = Measurement>,
    truth: &Truth,
    config_yaml: &str,
) -> Result<()> {
    let tables = TABLES.map(|(name, columns)| Table::new(folder, name, columns));
    let mut tables = tables.into_iter().collect::<Result<Vec<_>>>()?;
    for measurement in measurements {
        let table = &mut tables[table_of(&measurement)];
        table.has_rows = true;
        write_row(&mut table.writer, &measurement)?;
    }
    let mut files = vec![Draft::holding(&folder.join(CONFIG_FILE), config_yaml)?.finish()?];
    let mut unused = Vec::new();
    let has_differences = tables.iter().any(|it| it.name == DIFFERENCES_FILE && it.has_rows);
    for table in tables.into_iter().chain(truth_tables(folder, truth)?) {
        if table.has_rows || (table.name == RANGES_FILE && !has_differences) {
            files.push(table.finish()?);
        } else {
            unused.push(table.name);
        }
    }
    files.into_iter().try_for_each(Finished::publish)?;
    unused.into_iter().try_for_each(|name| remove_stale(&folder.join(name)))
}

fn truth_tables(folder: &Path, truth: &Truth) -> Result<[Table; 2]> {
    let oriented = truth.path.iter().all(|pose| pose.orientation.is_some());
    let columns = if oriented { POSE_COLUMNS } else { &POSE_COLUMNS[..4] };
    let mut path = Table::new(folder, TRUTH_PATH_FILE, columns)?;
    for pose in &truth.path {
        match pose.orientation.filter(|_| oriented) {
            Some(orientation) => path.pose(pose.time_s, &pose.position_m, &orientation),
            None => path.row((pose.time_s, pose.position_m.as_slice())),
        }?;
    }
    let mut beacons = Table::new(folder, TRUTH_BEACONS_FILE, &["id", "x", "y", "z"])?;
    for (id, position_m) in &truth.beacons {
        beacons.row((id, position_m.as_slice()))?;
    }
    Ok([path, beacons])
}

struct Table {
    name: &'static str,
    writer: csv::Writer<Draft>,
    has_rows: bool,
}

impl Table {
    fn new(folder: &Path, name: &'static str, columns: &[&str]) -> Result<Self> {
        let draft = Draft::create(&folder.join(name))?;
        let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(draft);
        writer.write_record(columns)?;
        Ok(Self { name, writer, has_rows: false })
    }

    fn row(&mut self, cells: impl serde::Serialize) -> Result<()> {
        self.has_rows = true;
        Ok(self.writer.serialize(cells)?)
    }

    fn pose(&mut self, time_s: f64, at_m: &Vector3<f64>, turn: &Quaternion<f64>) -> Result<()> {
        self.row((time_s, at_m.as_slice(), turn.coords.as_slice()))
    }

    fn finish(self) -> Result<Finished> {
        self.writer.into_inner().map_err(csv::IntoInnerError::into_error)?.finish()
    }
}

//! Writes a log folder.

use std::path::Path;

use anyhow::Result;
use nalgebra::{Quaternion, Vector3};

use super::{
    ALTITUDE_FILE, CONFIG_FILE, IMU_COLUMNS, IMU_FILE, ODOMETRY_FILE, POSE_COLUMNS, RANGES_FILE,
    TRUTH_BEACONS_FILE, TRUTH_PATH_FILE,
};
use crate::log::Truth;
use crate::log::atomic::{Draft, Finished, remove_stale};
use crate::measurement::Measurement;

/// Writes every digit, so that a replay sees exactly these measurements. Pressures become
/// altitudes. A file that would have no rows is left out, and an earlier one of its name removed.
pub(in crate::log) fn write_folder(
    folder: &Path,
    measurements: impl IntoIterator<Item = Measurement>,
    truth: &Truth,
    config_yaml: &str,
) -> Result<()> {
    let mut ranges = Table::new(folder, RANGES_FILE, &["time", "from", "to", "range", "variance"])?;
    let mut odometry = Table::new(folder, ODOMETRY_FILE, POSE_COLUMNS)?;
    let mut altitude = Table::new(folder, ALTITUDE_FILE, &["time", "altitude"])?;
    let mut imu = Table::new(folder, IMU_FILE, IMU_COLUMNS)?;
    for measurement in measurements {
        match measurement {
            Measurement::Range(it) => {
                ranges.row((it.time_s, &it.from, &it.to, it.range_m, it.variance_m2))
            }
            Measurement::Odometry(it) => odometry.pose(it.time_s, &it.position_m, &it.orientation),
            Measurement::Altitude(it) => altitude.row((it.time_s, it.altitude_m)),
            Measurement::Pressure(it) => altitude.row((it.time_s, it.altitude_m())),
            Measurement::Imu(it) => imu.row((
                it.time_s,
                it.angular_velocity_rad_s.as_slice(),
                it.acceleration_m_s2.as_slice(),
            )),
        }?;
    }
    let mut files = vec![Draft::holding(&folder.join(CONFIG_FILE), config_yaml)?.finish()?];
    let mut unused = Vec::new();
    let [path, beacons] = truth_tables(folder, truth)?;
    for table in [ranges, odometry, altitude, imu, path, beacons] {
        if table.has_rows || table.name == RANGES_FILE {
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

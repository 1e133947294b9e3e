//! A log as tables: a folder of them, or a single one.

mod advice;
mod cell;
mod clock;
mod files;
mod header;
mod kind;
mod label;
mod pattern;
mod radio;
mod ranges;
mod recording;
mod records;
mod restart;
mod rows;
mod stream;
mod table;
#[cfg(test)]
mod tests;
mod trial;
mod units;
mod writer;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, anyhow};
use nalgebra::Vector3;

use super::odometry::{OdometryConverter, OdometryReading};
use super::sort::Stamped;
use super::truth::MAX_TRUE_POSES;
use super::{Notes, Thinned, Truth};
use crate::types::config::{Config, MAX_NODES};
use crate::types::measurement::{Altitude, Fix, Imu, Measurement, NodeId, Range, RangeDifference};
pub(super) use cell::{date_s, time_of_day_s};
pub(super) use files::{Place, find, is_table};
use header::Header;
use radio::Radio;
pub(super) use recording::LOADED_MAP_FILE;
pub(crate) use recording::Recording;
use stream::Stream;
use table::Table;
pub(super) use units::PRESENT_S;
use units::TimeHint;
pub(super) use writer::write_folder;

const RANGES_FILE: &str = "ranges.csv";
const ODOMETRY_FILE: &str = "odometry.csv";
const DIFFERENCES_FILE: &str = "tdoa.csv";
const FIXES_FILE: &str = "gnss.csv";
const IMU_FILE: &str = "imu.csv";
const ALTITUDE_FILE: &str = "altitude.csv";
const TRUTH_PATH_FILE: &str = "truth_path.csv";
const TRUTH_BEACONS_FILE: &str = "truth_beacons.csv";
/// A log folder has one of these, or both.
pub(super) const RADIO_FILES: [&str; 2] = [RANGES_FILE, DIFFERENCES_FILE];
pub(super) const CONFIG_FILE: &str = "config.yaml";

const RANGE_COLUMNS: &[&str] = &["time", "from", "to", "range", "variance"];
const DIFFERENCE_COLUMNS: &[&str] = &["time", "from", "a", "b", "difference", "variance"];
const FIX_COLUMNS: &[&str] =
    &["time", "latitude", "longitude", "altitude", "horizontal_sigma", "vertical_sigma"];
const ALTITUDE_COLUMNS: &[&str] = &["time", "altitude"];
const POSE_COLUMNS: &[&str] = &["time", "x", "y", "z", "qx", "qy", "qz", "qw"];
const IMU_COLUMNS: &[&str] = &["time", "wx", "wy", "wz", "ax", "ay", "az"];

/// The measurement files of a log, checked and ready to play.
pub(super) struct Folder {
    ranges: Vec<Stream<Range>>,
    odometry: Stream<OdometryReading>,
    altitude: Stream<Altitude>,
    imu: Stream<Imu>,
    differences: Stream<RangeDifference>,
    fixes: Stream<Fix>,
    converter: OdometryConverter,
    /// The earliest and the latest range, or difference if there is none.
    pub span_s: (f64, f64),
}

impl Folder {
    pub(super) fn open(place: &Place, config: &Config, notes: &mut Notes) -> Result<Self> {
        let (input, on_arrival) = (&config.input, config.input.on_arrival);
        let Radio { ranges, differences, differences_file, span_s: (first_s, last_s) } =
            Radio::open(place, config, notes)?;
        let hint = TimeHint::BesideRanges(Some((first_s, last_s)));
        let files = [
            place.file(&input.odometry_topic, ODOMETRY_FILE),
            place.file(&input.altitude_topic, ALTITUDE_FILE),
            place.file(&input.imu_topic, IMU_FILE),
            place.file(&input.gnss_topic, FIXES_FILE),
            differences_file,
        ];
        let files = files.each_ref().map(Option::as_deref);
        place.warn_of_near_misses(&files.into_iter().flatten().collect::<Vec<_>>(), notes);

        let map = |it: &Header| rows::odometry(it, on_arrival.odometry, config.site.planar);
        let odometry = Stream::open(files[0], &map, hint, notes)?;
        let altitude =
            Stream::open(files[1], &|it| rows::altitude(it, on_arrival.altitude), hint, notes)?;
        let imu = Stream::open(files[2], &|it| rows::imu(it, on_arrival.imu), hint, notes)?;
        let fixes = Stream::open(files[3], &|it| rows::fixes(it, on_arrival.gnss), hint, notes)?;
        let spans_s = [
            ("odometry", odometry.span_s),
            ("altitude", altitude.span_s),
            ("imu", imu.span_s),
            ("gnss", fixes.span_s),
            ("tdoa", differences.span_s),
        ];
        for (file, (input, (start_s, end_s))) in files.into_iter().zip(spans_s) {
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
        let converter = OdometryConverter::new(config);
        Ok(Self {
            ranges,
            odometry,
            altitude,
            imu,
            differences,
            fixes,
            converter,
            span_s: (first_s, last_s),
        })
    }

    pub(super) fn count(&self) -> usize {
        let ranges: usize = self.ranges.iter().map(Stream::count).sum();
        ranges
            + self.odometry.count()
            + self.altitude.count()
            + self.imu.count()
            + self.differences.count()
            + self.fixes.count()
    }

    /// Merges the files. At equal stamps the vehicle moves first and measures after.
    /// Gives the odometry's warning, if it has one.
    pub(super) fn play(
        mut self,
        mut take: impl FnMut(Measurement) -> Result<()>,
    ) -> Result<Option<String>> {
        let files = 5 + self.ranges.len();
        let mut next_of = |file| {
            anyhow::Ok(match file {
                0 => (self.odometry.next_row()?)
                    .map(|reading| Measurement::Odometry(self.converter.convert(&reading))),
                1 => self.imu.next_row()?.map(Measurement::Imu),
                2 => self.altitude.next_row()?.map(Measurement::Altitude),
                3 => self.fixes.next_row()?.map(Measurement::Fix),
                4 => self.differences.next_row()?.map(Measurement::Difference),
                _ => self.ranges[file - 5].next_row()?.map(Measurement::Range),
            })
        };
        let mut heads = (0..files).map(&mut next_of).collect::<Result<Vec<_>>>()?;
        loop {
            let waiting = (0..files).filter_map(|file| Some((file, heads[file].as_ref()?)));
            let first = waiting.min_by(|(_, a), (_, b)| {
                a.time_s().total_cmp(&b.time_s()).then_with(|| match (a, b) {
                    (Measurement::Range(a), Measurement::Range(b)) => a.break_tie(b),
                    _ => std::cmp::Ordering::Equal,
                })
            });
            let Some((file, _)) = first else { return Ok(self.converter.warning()) };
            std::mem::replace(&mut heads[file], next_of(file)?).map_or(Ok(()), &mut take)?;
        }
    }
}

/// `span_s` is that of the ranges, where it is known.
pub(super) fn read_truth(
    place: &Place,
    config: &Config,
    span_s: Option<(f64, f64)>,
    notes: &mut Notes,
) -> Result<Truth> {
    let (input, planar) = (&config.input, config.site.planar);
    let file = place.file(&input.truth_topic, TRUTH_PATH_FILE);
    let map = |header: &Header| rows::true_path(header, input.on_arrival.truth, planar);
    let mut poses = Stream::open(file.as_deref(), &map, TimeHint::BesideRanges(span_s), notes)?;
    let mut path = Thinned::new(MAX_TRUE_POSES);
    while let Some(pose) = poses.next_row()? {
        if pose.is_finite() {
            path.offer(pose);
        } else {
            notes.skip("truth_not_finite", 1);
        }
    }
    let beacons = place.file("", TRUTH_BEACONS_FILE).map(|file| read_beacons(&file, planar, notes));
    Ok(Truth { path: path.into_vec(), beacons: beacons.transpose()?.unwrap_or_default() })
}

fn read_beacons(
    file: &Path,
    planar: bool,
    notes: &mut Notes,
) -> Result<BTreeMap<NodeId, Vector3<f64>>> {
    let mut beacons = BTreeMap::new();
    let Some(mut table) = Table::open(file, &|header| rows::true_beacons(header, planar))? else {
        return Ok(beacons);
    };
    while let Some((id, position_m)) = table.next()? {
        if beacons.get(&id).is_some_and(|known| *known != position_m) {
            return Err(table.located(anyhow!("`{id}` is listed twice")));
        } else if beacons.len() >= MAX_NODES {
            return Err(table.located(anyhow!("more than the limit of {MAX_NODES} beacons")));
        } else if position_m.norm_squared().is_finite() {
            beacons.insert(id, position_m);
        } else {
            notes.skip("truth_not_finite", 1);
        }
    }
    table.finish(notes)?;
    Ok(beacons)
}

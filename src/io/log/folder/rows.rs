//! What the rows of each file mean, where a row is one reading with columns of fixed names.

use std::cmp::Ordering;

use anyhow::{Context, Result, bail};
use nalgebra::{Quaternion, UnitQuaternion, Vector3};

use super::clock::Clock;
use super::header::Header;
use super::label::{self, Label};
use super::table::{Cells, Mapping};
use super::{DIFFERENCE_COLUMNS, FIX_COLUMNS, IMU_COLUMNS, POSE_COLUMNS, units};
use crate::io::log::TruePose;
use crate::io::log::nav_sat::{NO_FIX, NavSat};
use crate::io::log::odometry::{OdometryReading, Twist};
use crate::io::log::sort::Stamped;
use crate::types::earth::Geodetic;
use crate::types::measurement::{Altitude, Fix, Imu, NodeId, Odometry, Range, RangeDifference};

pub(super) trait Row: Stamped + Sized {
    fn time_mut(&mut self) -> &mut f64;

    /// Whether two rows are of one sensor, so that a file in order has their stamps rising.
    fn is_of_same_sensor(&self, _other: &Self) -> bool {
        true
    }
}

macro_rules! timed_by {
    ($row:ty, $($field:ident).+) => {
        impl Stamped for $row {
            fn stamp(&self) -> f64 {
                self.$($field).+
            }
        }

        impl Row for $row {
            fn time_mut(&mut self) -> &mut f64 {
                &mut self.$($field).+
            }
        }
    };
}

timed_by!(OdometryReading, pose.time_s);
timed_by!(Altitude, time_s);
timed_by!(Imu, time_s);
timed_by!(Fix, time_s);
timed_by!(TruePose, time_s);

impl Stamped for Range {
    fn stamp(&self) -> f64 {
        self.time_s
    }

    /// So that the order of a file's rows has no bearing on the result.
    fn break_tie(&self, other: &Self) -> Ordering {
        self.order_within_stamp(other)
    }
}

impl Row for Range {
    fn is_of_same_sensor(&self, other: &Self) -> bool {
        self.to == other.to && self.from == other.from
    }

    fn time_mut(&mut self) -> &mut f64 {
        &mut self.time_s
    }
}

impl Stamped for RangeDifference {
    fn stamp(&self) -> f64 {
        self.time_s
    }

    fn break_tie(&self, other: &Self) -> Ordering {
        self.order_within_stamp(other)
    }
}

impl Row for RangeDifference {
    fn is_of_same_sensor(&self, other: &Self) -> bool {
        (&self.from, &self.a, &self.b) == (&other.from, &other.a, &other.b)
    }

    fn time_mut(&mut self) -> &mut f64 {
        &mut self.time_s
    }
}

/// Four turns. A yaw beyond this is more often in degrees than unwrapped.
const WIDEST_YAW_RAD: f64 = 25.0;
const POSITION: [&str; 3] = ["x", "y", "z"];
const QUATERNION: [&str; 4] = ["qx", "qy", "qz", "qw"];
const ANGLES: [&str; 3] = ["roll", "pitch", "yaw"];
const VELOCITY: [&str; 3] = ["vx", "vy", "vz"];
const RATES: [&str; 3] = ["wx", "wy", "wz"];

/// `planar` is whether the estimate has no height, so that a table needs none.
pub(super) fn odometry(
    header: &Header,
    on_arrival: bool,
    planar: bool,
) -> Result<Mapping<OdometryReading>> {
    let mut columns = Columns::timed(header, on_arrival)?;
    let (position, turn) = (columns.find(POSITION)?, Turn::find(&mut columns)?);
    let (velocity, rates) = (columns.find(VELOCITY)?, columns.find(RATES)?);
    let is_twist = position.0[0].is_none() && velocity.0[0].is_some();
    if is_twist {
        columns.require(&[&["time", "vx", "wz"]])?;
    } else {
        let level = ["time", "x", "y", "qx", "qy", "qz", "qw"];
        columns.require(&[POSE_COLUMNS, &level, &["time", "x", "y", "yaw"]])?;
    }
    if !is_twist && position.0[2].is_none() && !planar {
        columns.warn_of_no_height();
    }
    let has_twist = velocity.0[0].is_some();
    Ok(columns.mapping(move |cells, time_s| {
        let (position_m, orientation) = (position.read(cells)?.into(), turn.read(cells)?);
        let mut twist = || {
            let linear_m_s = velocity.read(cells)?.into();
            anyhow::Ok(Twist { linear_m_s, angular_rad_s: rates.read(cells)?.into() })
        };
        let pose = Odometry { time_s, position_m, orientation, largest_variance: None };
        // Beside a pose the twist is only a fallback, and may hold anything.
        let twist =
            if is_twist { Some(twist()?) } else { has_twist.then(twist).and_then(Result::ok) };
        Ok(OdometryReading { pose, twist })
    }))
}

pub(super) fn altitude(header: &Header, on_arrival: bool) -> Result<Mapping<Altitude>> {
    let mut columns = Columns::timed(header, on_arrival)?;
    let height = columns.find(["altitude"])?;
    columns.require(&[&["time", "altitude"]])?;
    Ok(columns
        .mapping(move |cells, time_s| Ok(Altitude { time_s, altitude_m: height.read(cells)?[0] })))
}

pub(super) fn imu(header: &Header, on_arrival: bool) -> Result<Mapping<Imu>> {
    let mut columns = Columns::timed(header, on_arrival)?;
    let (rates, force) = (columns.find(RATES)?, columns.find(["ax", "ay", "az"])?);
    columns.require(&[IMU_COLUMNS])?;
    Ok(columns.mapping(move |cells, time_s| {
        let angular_velocity_rad_s = rates.read(cells)?.into();
        Ok(Imu { time_s, angular_velocity_rad_s, acceleration_m_s2: force.read(cells)?.into() })
    }))
}

/// `robot` is the tag where the table names none.
pub(super) fn differences(
    header: &Header,
    on_arrival: bool,
    robot: Option<NodeId>,
) -> Result<Mapping<RangeDifference>> {
    let mut columns = Columns::timed(header, on_arrival)?;
    let Numbers([from, a, b]) = columns.find(["from", "a", "b"])?;
    let (Numbers([difference]), variance) =
        (columns.find(["difference"])?, columns.find(["variance"])?);
    let forms = [&DIFFERENCE_COLUMNS[..5], &["time", "a", "b", "difference"]];
    columns.require(&forms[..1 + usize::from(robot.is_some())])?;
    let [a, b, (difference, per_metre)] = [a, b, difference].map(Option::unwrap_or_default);
    Ok(columns.mapping(move |cells, time_s| {
        let from = from.map(|(column, _)| cells.id(column)).or(robot.clone()).unwrap_or_default();
        Ok(RangeDifference {
            time_s,
            from,
            a: cells.id(a.0),
            b: cells.id(b.0),
            difference_m: cells.length_m(difference, per_metre)?,
            variance_m2: variance.read_optional(cells)?[0] / per_metre.powi(2),
        })
    }))
}

pub(super) fn fixes(header: &Header, on_arrival: bool) -> Result<Mapping<Fix>> {
    const VARIANCES: [&str; 3] =
        ["position_covariance.0", "position_covariance.4", "position_covariance.8"];
    let mut columns = Columns::timed(header, on_arrival)?;
    let level = columns.find(["latitude", "longitude"])?;
    // Beside a height above the ellipsoid, a plain altitude is above the sea.
    let height = match columns.find(["ellipsoid_height"])? {
        Numbers([None]) => columns.find(["altitude"])?,
        found => found,
    };
    let sigmas = columns.find(["horizontal_sigma", "vertical_sigma"])?;
    let codes = columns.find(["status.status", "position_covariance_type"])?;
    let variances = columns.find(VARIANCES)?;
    columns
        .require(&[&FIX_COLUMNS[..4], &["time", "latitude", "longitude", "ellipsoid_height"]])?;
    Ok(columns.sparse_mapping(move |cells, time_s| {
        let ([latitude_deg, longitude_deg], [altitude_m]) =
            (level.read(cells)?, height.read(cells)?);
        let position = Geodetic { latitude_deg, longitude_deg, altitude_m };
        let ([status, covariance_type], variances_m2) =
            (codes.read_optional(cells)?, variances.read_optional(cells)?);
        let fix = NavSat { status, position, variances_m2, covariance_type }.fix(time_s);
        let fix = fix.filter(|_| !(latitude_deg.is_nan() && longitude_deg.is_nan()));
        cells.notes.skip(NO_FIX, fix.is_none().into());
        let [horizontal_m, vertical_m] = sigmas.read_optional(cells)?;
        Ok(fix.map(|fix| Fix {
            horizontal_sigma_m: fix.horizontal_sigma_m.max(horizontal_m),
            vertical_sigma_m: fix.vertical_sigma_m.max(vertical_m),
            ..fix
        }))
    }))
}

pub(super) fn true_path(
    header: &Header,
    on_arrival: bool,
    planar: bool,
) -> Result<Mapping<TruePose>> {
    let mut columns = Columns::timed(header, on_arrival)?;
    let (position, turn) = (columns.find(POSITION)?, Turn::find(&mut columns)?);
    columns.require(&[&POSE_COLUMNS[..4], &POSE_COLUMNS[..3]])?;
    if position.0[2].is_none() && !planar {
        columns.warn_of_no_height();
    }
    Ok(columns.mapping(move |cells, time_s| {
        let orientation = if turn.is_filled(cells) { Some(turn.read(cells)?) } else { None };
        Ok(TruePose::new(time_s, position.read(cells)?.into(), orientation))
    }))
}

pub(super) fn true_beacons(
    header: &Header,
    planar: bool,
) -> Result<Mapping<(NodeId, Vector3<f64>)>> {
    let mut columns = Columns::new(header, &header.labels, None);
    let (Numbers([id]), position) = (columns.find(["id"])?, columns.find(POSITION)?);
    columns.require(&[&["id", "x", "y", "z"], &["id", "x", "y"]])?;
    if position.0[2].is_none() && !planar {
        columns.warn_of_no_height();
    }
    let id = id.map_or(0, |(column, _)| column);
    Ok(columns.mapping(move |cells, _| Ok((cells.id(id), position.read(cells)?.into()))))
}

/// Columns, each with how many of its units make ours. One that is absent reads zero.
#[derive(Clone, Copy)]
struct Numbers<const N: usize>([Option<(usize, f64)>; N]);

impl<const N: usize> Numbers<N> {
    fn read(&self, cells: &mut Cells) -> Result<[f64; N]> {
        let mut numbers = [0.0; N];
        for (number, place) in numbers.iter_mut().zip(self.0) {
            if let Some((column, per_unit)) = place {
                *number = cells.number(column)? / per_unit;
            }
        }
        Ok(numbers)
    }

    /// A missing value reads zero too.
    fn read_optional(&self, cells: &mut Cells) -> Result<[f64; N]> {
        Ok(self.read(cells)?.map(|number| if number.is_nan() { 0.0 } else { number }))
    }
}

#[derive(Clone, Copy)]
enum Turn {
    Quaternion(Numbers<4>),
    Angles(Numbers<3>),
}

impl Turn {
    fn find(columns: &mut Columns<'_>) -> Result<Self> {
        let quaternion = columns.find(QUATERNION)?;
        if quaternion.0[3].is_some() {
            return Ok(Self::Quaternion(quaternion));
        }
        Ok(Self::Angles(columns.find(ANGLES)?))
    }

    fn is_filled(&self, cells: &Cells) -> bool {
        let (Self::Quaternion(Numbers([.., last])) | Self::Angles(Numbers([.., last]))) = self;
        last.is_some_and(|(column, _)| cells.is_filled(column))
    }

    fn read(&self, cells: &mut Cells) -> Result<Quaternion<f64>> {
        Ok(match self {
            Self::Quaternion(parts) => parts.read(cells)?.into(),
            Self::Angles(angles) => {
                let [roll, pitch, yaw] = angles.read(cells)?;
                if yaw.abs() > WIDEST_YAW_RAD {
                    cells.warnings.insert(
                        "has a yaw of over four turns; if it is in degrees, name it `yaw_deg`",
                    );
                }
                *UnitQuaternion::from_euler_angles(roll, pitch, yaw)
            }
        })
    }
}

/// The columns that have been found so far.
struct Columns<'a> {
    header: &'a Header,
    labels: Vec<Label>,
    clock: Option<Clock>,
    found: Vec<(&'static str, usize)>,
    min_width: usize,
    warnings: Vec<String>,
}

impl<'a> Columns<'a> {
    fn new(header: &'a Header, labels: &[Label], clock: Option<Clock>) -> Self {
        let found = clock.iter().flat_map(|it| it.columns()).map(|at| ("time", at)).collect();
        Self { header, labels: labels.to_vec(), clock, found, min_width: 0, warnings: Vec::new() }
    }

    /// Eight numbers between spaces, with no header, are a pose in the TUM format.
    fn timed(header: &'a Header, on_arrival: bool) -> Result<Self> {
        if !header.is_written && header.delimiter == b' ' && header.labels.len() == 8 {
            let labels: Vec<Label> = POSE_COLUMNS.iter().map(|name| Label::new(name)).collect();
            return Ok(Self::new(header, &labels, Some(Clock { column: 0, nanoseconds: None })));
        }
        Ok(Self::new(header, &header.labels, Clock::find(header, on_arrival)?))
    }

    fn find<const N: usize>(&mut self, names: [&'static str; N]) -> Result<Numbers<N>> {
        let mut places = [None; N];
        for (place, name) in places.iter_mut().zip(names) {
            let Some(column) = label::find(&self.labels, &label::spellings(name))? else {
                continue;
            };
            let Label { text, unit, .. } = &self.labels[column];
            let per_unit = match name {
                "x" | "y" | "z" | "altitude" | "ellipsoid_height" | "difference"
                | "horizontal_sigma" | "vertical_sigma" => {
                    units::per_metre(unit).map(|it| it.unwrap_or(1.0))
                }
                "roll" | "pitch" | "yaw" => units::per_radian(unit),
                "latitude" | "longitude" => units::per_degree(unit),
                _ => Ok(1.0),
            };
            *place = Some((column, per_unit.with_context(|| format!("column `{text}`"))?));
            self.found.push((name, column));
        }
        Ok(Numbers(places))
    }

    /// One of these sets of columns must be all there.
    fn require(&mut self, forms: &[&[&str]]) -> Result<()> {
        let is_found = |name: &str| self.found.iter().any(|(found, _)| *found == name);
        let Some(form) = forms.iter().find(|form| form.iter().all(|name| is_found(name))) else {
            let missing: Vec<&str> = forms[0].iter().copied().filter(|it| !is_found(it)).collect();
            let forms: Vec<String> = forms.iter().map(|form| form.join(",")).collect();
            bail!("{}. Give it the header `{}`", self.header.lacks(&missing), forms.join("` or `"));
        };
        let needed = self.found.iter().filter(|(name, _)| form.contains(name));
        self.min_width = needed.map(|(_, column)| column + 1).max().unwrap_or(0);
        Ok(())
    }

    fn warn_of_no_height(&mut self) {
        let warning =
            "has no column `z`, so z is taken as 0; for a flat map, set `dimensions` to 2";
        self.warnings.push(warning.to_owned());
    }

    fn mapping<T>(self, read: impl Fn(&mut Cells, f64) -> Result<T> + 'static) -> Mapping<T> {
        self.sparse_mapping(move |cells, time| read(cells, time).map(Some))
    }

    /// Where a row may hold no reading.
    fn sparse_mapping<T>(
        self,
        read: impl Fn(&mut Cells, f64) -> Result<Option<T>> + 'static,
    ) -> Mapping<T> {
        let Self { header, clock, found, min_width, warnings, .. } = self;
        let values: Vec<usize> =
            found.iter().filter(|(name, _)| *name != "time").map(|(_, at)| *at).collect();
        let parse = move |cells: &mut Cells, time, rows: &mut Vec<T>| {
            // In an export of several topics, a row with none of our cells is another topic's.
            if values.iter().any(|&column| cells.is_filled(column)) {
                rows.extend(read(cells, time)?);
            }
            Ok(())
        };
        let taken = if header.is_written {
            label::renamed(&header.labels, found)
        } else {
            vec![format!("it has no header, and is read as `{}`", POSE_COLUMNS.join(" "))]
        };
        Mapping {
            clock,
            min_width,
            labels: None,
            kind: None,
            taken,
            warnings,
            parse: Box::new(parse),
        }
    }
}

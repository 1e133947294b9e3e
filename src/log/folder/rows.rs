//! What the rows of each file mean.

use std::cmp::Ordering;

use anyhow::Result;
use nalgebra::{Quaternion, Vector3};

use super::header::Columns;
use super::table::Table;
use super::{IMU_COLUMNS, POSE_COLUMNS};
use crate::log::TruePose;
use crate::log::sort::Stamped;
use crate::measurement::{Altitude, Imu, Odometry, Range};

/// A row whose first column is `time`.
pub(super) trait Row: Stamped + Sized {
    const COLUMNS: Columns;
    /// The columns that hold lengths.
    const LENGTHS: std::ops::Range<usize>;

    /// Leaves the time in the file's own ticks. `per_metre` goes with `LENGTHS`.
    fn parse(table: &mut Table, per_metre: &[f64]) -> Result<Self>;

    fn time_mut(&mut self) -> &mut f64;

    /// Whether two rows are of one sensor, so that a file in order has their stamps rising.
    fn is_of_same_sensor(&self, _other: &Self) -> bool {
        true
    }
}

impl Stamped for Range {
    fn stamp(&self) -> f64 {
        self.time_s
    }

    /// So that the order of a file's rows has no bearing on the result.
    fn break_tie(&self, other: &Self) -> Ordering {
        let by_ends = (&self.from, &self.to).cmp(&(&other.from, &other.to));
        by_ends.then(self.range_m.total_cmp(&other.range_m))
    }
}

impl Row for Range {
    const COLUMNS: Columns =
        Columns { names: &["time", "from", "to", "range", "variance"], required: 4 };
    const LENGTHS: std::ops::Range<usize> = 3..4;

    fn parse(table: &mut Table, per_metre: &[f64]) -> Result<Self> {
        let (time_s, from, to) = (table.time(0)?, table.id(1), table.id(2));
        let range_m = table.number(3)? / per_metre[0];
        let variance = if table.is_filled(4) { table.number(4)? } else { 0.0 };
        Ok(Self { time_s, from, to, range_m, variance_m2: variance / per_metre[0].powi(2) })
    }

    fn is_of_same_sensor(&self, other: &Self) -> bool {
        self.to == other.to && self.from == other.from
    }

    fn time_mut(&mut self) -> &mut f64 {
        &mut self.time_s
    }
}

impl Stamped for Odometry {
    fn stamp(&self) -> f64 {
        self.time_s
    }
}

impl Row for Odometry {
    const COLUMNS: Columns = Columns { names: POSE_COLUMNS, required: POSE_COLUMNS.len() };
    const LENGTHS: std::ops::Range<usize> = 1..4;

    fn parse(table: &mut Table, per_metre: &[f64]) -> Result<Self> {
        let (time_s, position_m) = (table.time(0)?, position(table, per_metre)?);
        Ok(Self { time_s, position_m, orientation: quaternion(table)?, largest_variance: None })
    }

    fn time_mut(&mut self) -> &mut f64 {
        &mut self.time_s
    }
}

impl Stamped for Altitude {
    fn stamp(&self) -> f64 {
        self.time_s
    }
}

impl Row for Altitude {
    const COLUMNS: Columns = Columns { names: &["time", "altitude"], required: 2 };
    const LENGTHS: std::ops::Range<usize> = 1..2;

    fn parse(table: &mut Table, per_metre: &[f64]) -> Result<Self> {
        Ok(Self { time_s: table.time(0)?, altitude_m: table.number(1)? / per_metre[0] })
    }

    fn time_mut(&mut self) -> &mut f64 {
        &mut self.time_s
    }
}

impl Stamped for Imu {
    fn stamp(&self) -> f64 {
        self.time_s
    }
}

impl Row for Imu {
    const COLUMNS: Columns = Columns { names: IMU_COLUMNS, required: IMU_COLUMNS.len() };
    const LENGTHS: std::ops::Range<usize> = 0..0;

    fn parse(table: &mut Table, _: &[f64]) -> Result<Self> {
        Ok(Self {
            time_s: table.time(0)?,
            angular_velocity_rad_s: vector(table, 1)?,
            acceleration_m_s2: vector(table, 4)?,
        })
    }

    fn time_mut(&mut self) -> &mut f64 {
        &mut self.time_s
    }
}

impl Stamped for TruePose {
    fn stamp(&self) -> f64 {
        self.time_s
    }
}

impl Row for TruePose {
    const COLUMNS: Columns = Columns { names: POSE_COLUMNS, required: 4 };
    const LENGTHS: std::ops::Range<usize> = 1..4;

    fn parse(table: &mut Table, per_metre: &[f64]) -> Result<Self> {
        let (time_s, position_m) = (table.time(0)?, position(table, per_metre)?);
        let orientation = if table.is_filled(7) { Some(quaternion(table)?) } else { None };
        Ok(Self::new(time_s, position_m, orientation))
    }

    fn time_mut(&mut self) -> &mut f64 {
        &mut self.time_s
    }
}

/// From the second, third and fourth of the table's columns.
pub(super) fn position(table: &mut Table, per_metre: &[f64]) -> Result<Vector3<f64>> {
    Ok(vector(table, 1)?.component_div(&Vector3::from_column_slice(per_metre)))
}

fn vector(table: &mut Table, first: usize) -> Result<Vector3<f64>> {
    Ok(Vector3::new(table.number(first)?, table.number(first + 1)?, table.number(first + 2)?))
}

fn quaternion(table: &mut Table) -> Result<Quaternion<f64>> {
    Ok([table.number(4)?, table.number(5)?, table.number(6)?, table.number(7)?].into())
}

//! One file's rows, in time order and in seconds.

use std::path::Path;

use anyhow::Result;

use super::restart::Restarts;
use super::rows::Row;
use super::table::Table;
use crate::log::Notes;
use crate::log::sort::{Sorter, Survey};

pub(super) struct Stream<T> {
    sorter: Sorter<T>,
    /// Open where the file is too long to hold, and is being read a second time.
    table: Option<Table>,
    per_metre: Vec<f64>,
    ticks_per_second: f64,
    /// The earliest and the latest stamp. Inverted where there is none.
    pub span_s: (f64, f64),
}

impl<T: Row> Stream<T> {
    /// Checks the whole file. One that is absent or empty has no rows.
    pub(super) fn open(
        path: Option<&Path>,
        units_per_metre: f64,
        notes: &mut Notes,
    ) -> Result<Self> {
        let open = || path.map_or(Ok(None), |path| Table::open(path, T::COLUMNS));
        let (mut survey, mut per_metre, mut ticks_per_second) = (Survey::new(), Vec::new(), 1.0);
        let (mut earliest, mut latest) = (f64::INFINITY, f64::NEG_INFINITY);
        if let Some(mut table) = open()? {
            per_metre = table.per_metre(T::LENGTHS, units_per_metre)?;
            let mut restarts = Restarts::default();
            while let Some(row) = table.next_row(|table| T::parse(table, &per_metre))? {
                (earliest, latest) = (earliest.min(row.stamp()), latest.max(row.stamp()));
                if survey.first_block().first().is_none_or(|first| row.is_of_same_sensor(first)) {
                    restarts.add(row.stamp());
                }
                survey.add(row);
            }
            ticks_per_second =
                table.ticks_per_second(0, survey.first_block().iter().map(T::stamp))?;
            if let Some((path, (from_s, to_s))) = path.zip(restarts.repeated_s(ticks_per_second)) {
                notes.warn(format!(
                    "{} goes through the times from {from_s:.1} to {to_s:.1} s twice: if its clock \
                     restarted, split it into one log for each flight",
                    path.display()
                ));
            }
            notes.absorb(table.notes);
        }
        let sorter = survey.into_sorter();
        let table = if sorter.is_hungry() { open()? } else { None };
        let span_s = (earliest / ticks_per_second, latest / ticks_per_second);
        Ok(Self { sorter, table, per_metre, ticks_per_second, span_s })
    }

    pub(super) fn count(&self) -> usize {
        self.sorter.count()
    }

    pub(super) fn next_row(&mut self) -> Result<Option<T>> {
        loop {
            if let Some(mut row) = self.sorter.pop() {
                *row.time_mut() /= self.ticks_per_second;
                return Ok(Some(row));
            }
            let Some(table) = self.table.as_mut().filter(|_| self.sorter.is_hungry()) else {
                return Ok(None);
            };
            match table.next_row(|table| T::parse(table, &self.per_metre))? {
                Some(row) => self.sorter.feed(row),
                None => self.sorter.finish(),
            }
        }
    }
}

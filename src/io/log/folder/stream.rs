//! One file's rows, in time order and in seconds.

use std::path::Path;

use anyhow::{Context, Result};

use super::restart::Restarts;
use super::rows::Row;
use super::table::{Mapper, Table};
use super::units::{self, TimeHint};
use crate::io::log::Notes;
use crate::io::log::sort::{Sorter, Survey};

pub(super) struct Stream<T> {
    sorter: Sorter<T>,
    /// Open where the file is too long to hold, and is being read a second time.
    table: Option<Table<T>>,
    ticks_per_second: f64,
    /// The earliest and the latest stamp. Inverted where there is none.
    pub span_s: (f64, f64),
}

impl<T: Row> Stream<T> {
    /// Checks the whole file. One that is absent or empty has no rows.
    pub(super) fn open(
        path: Option<&Path>,
        map: &Mapper<'_, T>,
        hint: TimeHint,
        notes: &mut Notes,
    ) -> Result<Self> {
        let open = || path.map_or(Ok(None), |path| Table::open(path, map));
        let (mut survey, mut ticks_per_second) = (Survey::new(), 1.0);
        let (mut earliest, mut latest) = (f64::INFINITY, f64::NEG_INFINITY);
        if let Some(mut table) = open()? {
            let mut restarts = Restarts::default();
            while let Some(row) = table.next()? {
                (earliest, latest) = (earliest.min(row.stamp()), latest.max(row.stamp()));
                if survey.first_block().first().is_none_or(|first| row.is_of_same_sensor(first)) {
                    restarts.add(row.stamp());
                }
                survey.add(row);
            }
            table.finish(notes)?;
            ticks_per_second = settle_ticks(&table, survey.first_block(), hint, notes)?;
            if let Some((from_s, to_s)) = restarts.repeated_s(ticks_per_second) {
                notes.warn(format!(
                    "{} goes through the times from {from_s:.1} to {to_s:.1} s twice: if its clock \
                     restarted, split it into one log for each flight",
                    table.path.display()
                ));
            }
        }
        let sorter = survey.into_sorter();
        let table = if sorter.is_hungry() { open()? } else { None };
        let span_s = (earliest / ticks_per_second, latest / ticks_per_second);
        Ok(Self { sorter, table, ticks_per_second, span_s })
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
            match table.next()? {
                Some(row) => self.sorter.feed(row),
                None => self.sorter.finish(),
            }
        }
    }
}

/// By the label's unit, or else by the stamps.
fn settle_ticks<T: Row>(
    table: &Table<T>,
    rows: &[T],
    hint: TimeHint,
    notes: &mut Notes,
) -> Result<f64> {
    let (Some(clock), header) = (table.mapping.clock, &table.cells.header) else { return Ok(1.0) };
    let (path, name) = (table.path.display(), &header.labels[clock.column].text);
    let place = || format!("{path}: line {}: column `{name}`", header.line);
    let stated = units::per_second(clock.unit(&header.labels)).with_context(place)?;
    if let Some(ticks) = stated.or(hint.stated()) {
        return Ok(ticks);
    }
    let guess = units::infer_ticks(rows.iter().map(T::stamp), hint).with_context(place)?;
    if let Some(doubt) = guess.doubt {
        notes.warn(format!("{}: {doubt}", place()));
    } else if guess.per_second != 1.0 {
        notes.take(format!("{path}: times in {}", guess.unit));
    }
    Ok(guess.per_second)
}

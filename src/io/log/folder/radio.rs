//! The tables of the radio, whose clock the others must share: its ranges, its differences, or both.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};

use super::header::Header;
use super::ranges::{RangeColumns, Unmapped};
use super::stream::Stream;
use super::units::TimeHint;
use super::{DIFFERENCES_FILE, Place, advice, rows};
use crate::io::log::{Notes, driver};
use crate::types::config::Config;
use crate::types::measurement::{Range, RangeDifference};

pub(super) struct Radio {
    pub ranges: Vec<Stream<Range>>,
    pub differences: Stream<RangeDifference>,
    pub differences_file: Option<PathBuf>,
    /// That of the ranges, or of the differences if there are none.
    pub span_s: (f64, f64),
}

impl Radio {
    pub(super) fn open(place: &Place, config: &Config, notes: &mut Notes) -> Result<Self> {
        let (input, mut columns) = (&config.input, RangeColumns::new(config)?);
        let lone = place.single.clone().filter(|it| columns.finds_differences_in(it));
        let file = lone.or_else(|| place.file(&input.tdoa_topic, DIFFERENCES_FILE));
        let (range_files, name) = match &file {
            Some(file) if !place.has_ranges_beside(file, &columns) => (Vec::new(), file.clone()),
            _ => place.range_files(&columns)?,
        };
        let hint = TimeHint::OfRanges(columns.settings.ticks_per_second);
        let mut ranges = Vec::new();
        for file in range_files {
            (columns.from, columns.to) = (file.from, file.to);
            let opened = Stream::open(Some(&file.path), &|it| columns.map(it), hint, notes);
            ranges.push(opened.map_err(|error| match error.downcast_ref::<Unmapped>() {
                Some(it) => {
                    anyhow!("{error:#}. {}", advice::for_ranges(&file.path, it, &columns, config))
                }
                None => error,
            })?);
        }
        let heard = ranges.iter().filter(|it| it.count() > 0).map(|it| it.span_s);
        let span_s = heard.reduce(|all, one| (all.0.min(one.0), all.1.max(one.1)));

        let map = |it: &Header| rows::differences(it, input.on_arrival.tdoa, driver::robot(config));
        let hint = if span_s.is_some() { TimeHint::BesideRanges(span_s) } else { hint };
        let differences = Stream::open(file.as_deref(), &map, hint, notes)?;
        let (name, what) =
            (name.display(), if ranges.is_empty() { "differences" } else { "ranges" });
        ensure!(span_s.is_some() || differences.count() > 0, "{name}: there are no {what} in it");
        if span_s.is_some() {
            notes.read_from("ranges", &name.to_string());
        }
        let span_s = span_s.unwrap_or(differences.span_s);
        Ok(Self { ranges, differences, differences_file: file, span_s })
    }
}

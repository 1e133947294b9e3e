//! Each radio's ranges, held against the path and the map.

use super::residuals::{Residual, Spread};
use crate::evaluation::report::Record;
use crate::evaluation::report::radios::{Radio, is_fault, length_s};
use crate::evaluation::report::solution::Solution;

/// A radio is named in the verdict once this many of its ranges were wrong,
const LEAST_WRONG: u64 = 15;
/// and they were this share of them all, or came in one burst.
const WRONG_SHARE: f64 = 0.1;
/// In a burst, at least this share of every bin is wrong.
pub(super) const BURST_SHARE: f64 = 0.3;

pub(super) struct Link<'a> {
    pub name: &'a str,
    pub radio: &'a Radio,
    pub residuals: Vec<Residual>,

    pub spread: Option<Spread>,
    pub dropouts_s: Vec<[f64; 2]>,
    pub wrong: u64,
    /// When the burst with the most wrong ranges began, if there was one.
    pub burst_s: Option<f64>,
}

impl<'a> Link<'a> {
    pub(super) fn new(name: &'a str, radio: &'a Radio, record: &Record, live: &Solution) -> Self {
        let residuals: Vec<Residual> =
            radio.samples.iter().filter_map(|sample| Residual::of(sample, record, live)).collect();
        let bins = record.radios.bins(radio);
        let bursts = bins.split(|bin| bin.wrong_share < BURST_SHARE).filter_map(|burst| {
            Some((burst.iter().map(|bin| bin.wrong).sum::<u64>(), burst.first()?.span_s[0]))
        });
        let burst = bursts.max_by_key(|(wrong, _)| *wrong);
        let faults = radio.rejected.iter().filter(|(reason, _)| is_fault(reason));
        Self {
            name,
            radio,
            spread: Spread::of(&residuals),
            residuals,
            dropouts_s: radio.dropouts_s(record.radios.span_s.unwrap_or_default()),
            wrong: faults.map(|(_, count)| count).sum(),
            burst_s: burst.filter(|(wrong, _)| *wrong >= LEAST_WRONG).map(|(_, from_s)| from_s),
        }
    }

    pub(super) fn wrong_share(&self) -> f64 {
        self.wrong as f64 / self.radio.received.max(self.wrong).max(1) as f64
    }

    pub(super) fn is_often_wrong(&self) -> bool {
        self.burst_s.is_some() || (self.wrong >= LEAST_WRONG && self.wrong_share() > WRONG_SHARE)
    }

    /// As a radio on a large site is, which is mostly out of reach.
    pub(super) fn is_mostly_silent(&self, flight_s: f64) -> bool {
        2.0 * self.dropouts_s.iter().map(length_s).sum::<f64>() > flight_s
    }

    /// Its length, and when it began.
    pub(super) fn longest_dropout_s(&self) -> Option<(f64, f64)> {
        let dropouts_s =
            self.dropouts_s.iter().map(|[from_s, until_s]| (until_s - from_s, *from_s));
        dropouts_s.max_by(|a, b| a.0.total_cmp(&b.0))
    }

    /// Ranks the radios where there are too many to show.
    pub(super) fn concern(&self) -> f64 {
        let bias_m = self.spread.map_or(0.0, |spread| spread.median_m.abs().min(1.0));
        let wrong_share = self.wrong as f64 / (self.radio.received + LEAST_WRONG) as f64;
        f64::from(self.is_often_wrong()) + wrong_share + bias_m
    }
}

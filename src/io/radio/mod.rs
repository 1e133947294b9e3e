//! What UWB radios print on their serial ports. See `docs/radios.md`.
//!
//! Each radio has one parser, which serves a port and a capture alike. No text format has a
//! checksum, so a parser refuses a whole report for one field that is out of shape.

mod decoder;
mod dw1000;
mod dwm1001;
mod dwm3001;
mod greeting;
mod linktrack;
mod mauwb;
mod port;
mod tags;
#[cfg(test)]
mod tests;
mod text;
mod trek1000;

use nalgebra::Vector3;

pub(crate) use decoder::Decoder;
pub(crate) use port::RadioPort;
pub(crate) use tags::Tags;

use crate::types::config::Kit;
use crate::types::measurement::NodeId;

/// One round of ranging.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Report {
    /// What stood before it on its line, such as a logger's stamp.
    pub prefix: String,
    pub clock: Option<Tick>,
    pub distances: Vec<Distance>,
    /// The angular velocity in rad/s, and the specific force in m/s².
    pub inertial: Option<[Vector3<f64>; 2]>,
}

/// When a report was made, by the radio.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Tick {
    Milliseconds(u32),
    /// With the seconds between two rounds, if the radio has announced them.
    Round(u32, Option<f64>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Distance {
    /// The tag's number, where the radio prints one.
    pub tag: Option<u32>,
    pub node: NodeId,
    pub range_m: f64,
}

/// What a parser makes of a line.
enum Line {
    /// It holds no report of this radio, or only the start of one.
    Other,
    Damaged,
    Report(Report),
}

impl Line {
    /// `report` is what could be read of the text after `prefix`.
    fn of(prefix: &str, report: Option<Report>) -> Self {
        report.map_or(Self::Damaged, |it| Self::Report(Report { prefix: prefix.to_owned(), ..it }))
    }
}

impl Tick {
    /// `rate_hz` is the rate of rounds that the user has stated.
    pub(crate) fn seconds(self, rate_hz: Option<f64>) -> Option<f64> {
        match self {
            Self::Milliseconds(count) => Some(f64::from(count) / 1e3),
            Self::Round(count, period_s) => {
                Some(f64::from(count) * period_s.or(rate_hz.map(f64::recip))?)
            }
        }
    }
}

impl Kit {
    /// The name on its box.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Dwm1001 => "DWM1001",
            Self::Dwm3001 => "DWM3001CDK",
            Self::LinkTrack => "LinkTrack",
            Self::MaUwb => "MaUWB",
            Self::Trek1000 => "TREK1000",
            Self::Dw1000 => "DW1000",
        }
    }

    /// Reports a second, as it leaves the factory.
    pub(crate) fn usual_rate_hz(self) -> f64 {
        if self == Self::Dwm3001 { 5.0 } else { 10.0 }
    }
}

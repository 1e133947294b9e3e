//! Finds reports in a stream of bytes, and recognises the radio by them.

use super::linktrack::{self, Start};
use super::{Line, Report, dw1000, dwm1001, dwm3001, mauwb, trek1000};
use crate::types::config::Kit;

const MAX_LINE_BYTES: usize = 2048;
/// After this many reports in a row from one radio, no other is listened for.
const REPORTS_TO_SETTLE: usize = 3;
const TEXT_KITS: [Kit; 5] = [Kit::Dwm1001, Kit::Dwm3001, Kit::MaUwb, Kit::Trek1000, Kit::Dw1000];

#[derive(Default)]
pub(crate) struct Decoder {
    /// The only radio that is listened for: stated, or settled on.
    only: Option<Kit>,
    /// The radio of the latest reports, and how many came in a row.
    heard: Option<(Kit, usize)>,
    line: Vec<u8>,
    /// From the first byte that may begin a binary frame.
    frame: Vec<u8>,
    dwm3001: dwm3001::Parser,
    /// Reports that were recognised as such, but could not be read.
    pub damaged: u64,
}

impl Decoder {
    pub(crate) fn new(stated: Option<Kit>) -> Self {
        Self { only: stated, ..Self::default() }
    }

    pub(crate) fn kit(&self) -> Option<Kit> {
        self.heard.map(|(kit, _)| kit)
    }

    /// The reports that these bytes complete. How the stream is cut into calls changes nothing.
    pub(crate) fn push(&mut self, bytes: &[u8]) -> Vec<Report> {
        let mut reports = Vec::new();
        for &byte in bytes {
            if self.only != Some(Kit::LinkTrack) {
                reports.extend(self.extend_line(byte));
            }
            if self.listens_for(Kit::LinkTrack) {
                self.extend_frame(byte, &mut reports);
            }
        }
        reports
    }

    fn listens_for(&self, kit: Kit) -> bool {
        self.only.is_none_or(|only| only == kit)
    }

    fn extend_line(&mut self, byte: u8) -> Option<Report> {
        if byte != b'\r' && byte != b'\n' {
            // A report may follow any amount of garbage, so it is the start that is dropped.
            if self.line.len() >= MAX_LINE_BYTES {
                self.line.drain(..MAX_LINE_BYTES / 2);
            }
            self.line.push(byte);
            return None;
        }
        let line = String::from_utf8_lossy(&self.line).into_owned();
        self.line.clear();
        for kit in TEXT_KITS {
            match self.parse(kit, &line) {
                Line::Other => {}
                Line::Damaged => self.damaged += 1,
                Line::Report(report) => return Some(self.heard_from(kit, report)),
            }
        }
        None
    }

    fn parse(&mut self, kit: Kit, line: &str) -> Line {
        match kit {
            _ if line.is_empty() || !self.listens_for(kit) => Line::Other,
            Kit::Dwm1001 => dwm1001::parse(line),
            Kit::Dwm3001 => self.dwm3001.parse(line),
            Kit::MaUwb => mauwb::parse(line),
            Kit::Trek1000 => trek1000::parse(line),
            Kit::Dw1000 => dw1000::parse(line),
            Kit::LinkTrack => Line::Other,
        }
    }

    fn extend_frame(&mut self, byte: u8, reports: &mut Vec<Report>) {
        self.frame.push(byte);
        // The header occurs within data too, so a failure moves on by one byte only.
        while !self.frame.is_empty() {
            let spent = match linktrack::parse(&self.frame) {
                Start::TooShortToTell => return,
                Start::NoFrame => 1,
                Start::WrongSum => {
                    self.damaged += u64::from(self.kit() == Some(Kit::LinkTrack));
                    1
                }
                Start::Frame(report, length) => {
                    reports.push(self.heard_from(Kit::LinkTrack, report));
                    length
                }
            };
            let next = self.frame[spent..].iter().position(|it| *it == linktrack::HEADER);
            self.frame.drain(..next.map_or(self.frame.len(), |next| spent + next));
        }
    }

    fn heard_from(&mut self, kit: Kit, report: Report) -> Report {
        let count = 1 + self.heard.filter(|it| it.0 == kit).map_or(0, |(_, count)| count);
        self.heard = Some((kit, count.min(REPORTS_TO_SETTLE)));
        if count >= REPORTS_TO_SETTLE {
            self.only = Some(kit);
        }
        report
    }
}

//! Qorvo's DWM3001CDK with the CLI firmware: notifications of several lines, or the older JSON.

use serde::Deserialize;

use super::text::{field, hex, split_before};
use super::{Distance, Line, Report, Tick};

const OPENING: &str = "SESSION_INFO_NTF:";
const MAX_NOTIFICATION_BYTES: usize = 8192;

#[derive(Default)]
pub(super) struct Parser {
    /// The prefix and the text so far of a notification that is not closed yet.
    open: Option<(String, String)>,
    period_s: Option<f64>,
}

impl Parser {
    pub(super) fn parse(&mut self, line: &str) -> Line {
        if let Some(period) = field(line, "RANGING_DURATION [ms]:", &[',']) {
            self.period_s = period.parse::<u16>().ok().map(|ms| f64::from(ms.max(1)) / 1e3);
        }
        if let Some((prefix, rest)) = split_before(line, "{\"Block\"") {
            return Line::of(prefix, self.json(rest));
        }
        let mut was_cut = false;
        if let Some((prefix, rest)) = split_before(line, OPENING) {
            was_cut = self.open.replace((prefix.to_owned(), rest.to_owned())).is_some();
        } else if let Some((_, text)) = &mut self.open {
            text.extend([" ", line]);
        }
        let is_over =
            |it: &mut (String, String)| it.1.contains('}') || it.1.len() > MAX_NOTIFICATION_BYTES;
        match self.open.take_if(is_over) {
            Some((prefix, text)) => Line::of(&prefix, self.notification(&text)),
            None if was_cut => Line::Damaged,
            None => Line::Other,
        }
    }

    /// `SESSION_INFO_NTF: {…, block_index=7, n_measurements=1`
    /// ` [mac_address=0x0001, status="SUCCESS", distance[cm]=210]}`
    fn notification(&self, text: &str) -> Option<Report> {
        let mut items = text.split_once('}')?.0.split("[mac_address=");
        let head = items.next()?;
        let round = field(head, "block_index=", &[','])?.parse().ok()?;
        let count: usize = field(head, "n_measurements=", &[' ', ','])?.parse().ok()?;
        if items.clone().count() != count {
            return None;
        }
        let mut distances = Vec::new();
        for item in items {
            let (address, rest) = item.split_once(',')?;
            if field(rest, "status=\"", &['"'])? == "SUCCESS" {
                let range_cm = field(rest, "distance[cm]=", &[',', ']'])?.parse().ok()?;
                distances.push(distance(address, range_cm)?);
            }
        }
        Some(self.report(round, distances))
    }

    /// `{"Block":7, "results":[{"Addr":"0x0001","Status":"Ok","D_cm":61}]}`
    fn json(&self, text: &str) -> Option<Report> {
        #[derive(Deserialize)]
        struct Block {
            #[serde(rename = "Block")]
            round: u32,
            results: Vec<Outcome>,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Outcome {
            addr: String,
            status: String,
            #[serde(rename = "D_cm")]
            range_cm: Option<i32>,
        }
        let block: Block = serde_json::from_str(text).ok()?;
        let good = block.results.iter().filter(|it| it.status == "Ok");
        let distances = good.map(|it| distance(&it.addr, it.range_cm?)).collect::<Option<_>>()?;
        Some(self.report(block.round, distances))
    }

    fn report(&self, round: u32, distances: Vec<Distance>) -> Report {
        Report { clock: Some(Tick::Round(round, self.period_s)), distances, ..Report::default() }
    }
}

fn distance(address: &str, range_cm: i32) -> Option<Distance> {
    number_of(address)?;
    Some(Distance { tag: None, node: address.into(), range_m: f64::from(range_cm) / 1e2 })
}

/// Of an address such as `0x0001`.
pub(super) fn number_of(address: &str) -> Option<u32> {
    hex(address.strip_prefix("0x")?, 4..=4)
}

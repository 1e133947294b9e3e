//! The line of the DW1000 library's Arduino examples, which users often edit.

use super::text::{hex, split_before, two_decimals};
use super::{Distance, Line, Report};

pub(super) fn parse(line: &str) -> Line {
    match split_before(line, "from:").filter(|(_, rest)| rest.contains("Range:")) {
        Some((prefix, rest)) => Line::of(prefix, report(rest)),
        None => Line::Other,
    }
}

/// `from: D325  Range: 2.94 m  RX power: -84.57 dBm`
fn report(text: &str) -> Option<Report> {
    let (id, rest) = text.strip_prefix("from:")?.split_once("Range:")?;
    let id = id.trim();
    hex(id.strip_prefix("0x").unwrap_or(id), 1..=4)?;
    let range_m = match rest.split_whitespace().collect::<Vec<_>>()[..] {
        [metres, "m", ..] => two_decimals(metres)?,
        [centimetres, "cm", ..] => f64::from(centimetres.parse::<i32>().ok()?) / 1e2,
        // Without a unit, only a range that is printed in both can be believed.
        [centimetres, metres, ..] => {
            let in_cm = f64::from(centimetres.parse::<i32>().ok()?);
            two_decimals(metres).filter(|metres| (metres * 1e2 - in_cm).abs() < 1.5)?
        }
        _ => return None,
    };
    let distances = vec![Distance { tag: None, node: id.into(), range_m }];
    Some(Report { distances, ..Report::default() })
}

//! Makerfabs' MaUWB. Its firmware versions differ in their fields, so those are read by name.

use serde::Deserialize;

use super::text::{field, hex, split_before};
use super::{Distance, Line, Report, Tick};

const OPENING: &str = "AT+RANGE=";
const SLOTS: usize = 8;

pub(super) fn parse(line: &str) -> Line {
    if let Some((prefix, rest)) = split_before(line, OPENING) {
        Line::of(prefix, from_module(&rest[OPENING.len()..]))
    } else if let Some((prefix, rest)) = split_before(line, "{\"id\":") {
        Line::of(prefix, from_sketch(rest))
    } else {
        Line::Other
    }
}

/// `tid:7,mask:03,seq:128,range:(997,1321,0,0,0,0,0,0),ancid:(0,1,-1,-1,-1,-1,-1,-1)`
fn from_module(text: &str) -> Option<Report> {
    if text.matches("range:(").count() != 1 || !text.trim_end().ends_with(')') {
        return None;
    }
    let list = |name| -> Option<[i32; SLOTS]> {
        let numbers = field(text, name, &[')'])?.split(',').map(|it| it.trim().parse().ok());
        numbers.collect::<Option<Vec<i32>>>()?.try_into().ok()
    };
    let tag = field(text, "tid:", &[','])?.parse().ok()?;
    let mask = hex(field(text, "mask:", &[','])?, 1..=2)?;
    let ids = if text.contains("ancid") { Some(list("ancid:(")?) } else { None };
    let timer_ms = field(text, "timer:", &[',']).and_then(|it| it.parse().ok());
    let distances = distances(tag, mask, list("range:(")?, ids);
    Some(Report { clock: timer_ms.map(Tick::Milliseconds), distances, ..Report::default() })
}

/// The vendor's sketch for the ESP32 rewrites each line as `{"id":7,"range":[997,1321,0,…]}`.
fn from_sketch(text: &str) -> Option<Report> {
    #[derive(Deserialize)]
    struct Rewritten {
        id: u32,
        range: [i32; SLOTS],
    }
    let Rewritten { id, range } = serde_json::from_str(text).ok()?;
    Some(Report { distances: distances(id, u32::MAX, range, None), ..Report::default() })
}

fn distances(
    tag: u32,
    mask: u32,
    ranges_cm: [i32; SLOTS],
    ids: Option<[i32; SLOTS]>,
) -> Vec<Distance> {
    let heard = (0..SLOTS).filter(|&slot| mask >> slot & 1 == 1 && ranges_cm[slot] != 0);
    let named = heard.map(|slot| (ids.map_or(slot as i32, |ids| ids[slot]), ranges_cm[slot]));
    named
        .filter(|(id, _)| *id >= 0)
        .map(|(id, range_cm)| Distance {
            tag: Some(tag),
            node: id.to_string().into(),
            range_m: f64::from(range_cm) / 1e2,
        })
        .collect()
}

//! Decawave's TREK1000 and its clones. Only `mc` lines are read, since `mr` repeats the same round.

use super::text::hex;
use super::{Distance, Line, Report, Tick};

const ABSENT: u32 = u32::MAX;

pub(super) fn parse(line: &str) -> Line {
    let opens =
        |at: &usize| line[*at..].split(' ').nth(1).is_some_and(|it| hex(it, 2..=2).is_some());
    match line.match_indices("mc ").map(|(at, _)| at).find(opens) {
        Some(at) => Line::of(&line[..at], report(&line[at..])),
        None => Line::Other,
    }
}

/// `mc 07 000004ec 000008ee 0000087e 00000000 6cc0 0a 00a0642b t0:0`. Clones have up to eight ranges.
fn report(text: &str) -> Option<Report> {
    let words: Vec<&str> = text.split_whitespace().collect();
    let mask = hex(words.get(1)?, 2..=2)?;
    let ranges_mm: Vec<u32> = words[2..].iter().map_while(|it| hex(it, 8..=8)).collect();
    let [count, sequence, time, ends, ..] = words[2 + ranges_mm.len()..] else { return None };
    hex(count, 4..=4).and(hex(sequence, 2..=2)).filter(|_| (4..=8).contains(&ranges_mm.len()))?;
    let time_ms = if time == "0" { None } else { Some(hex(time, 8..=8)?) };
    let (tag, anchor) = ends.strip_prefix(['t', 'a'])?.split_once(':')?;
    let tag = anchor.parse::<u8>().and(tag.parse()).ok()?;
    let distances = (ranges_mm.into_iter().enumerate())
        .filter(|&(slot, range_mm)| mask >> slot & 1 == 1 && range_mm != ABSENT)
        .map(|(slot, range_mm)| Distance {
            tag: Some(tag),
            node: slot.to_string().into(),
            range_m: f64::from(range_mm.cast_signed()) / 1e3,
        })
        .collect();
    Some(Report { clock: time_ms.map(Tick::Milliseconds), distances, ..Report::default() })
}

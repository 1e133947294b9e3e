//! Qorvo's DWM1001 with PANS, after the shell command `les` or `lec`.

use super::text::{hex, split_before, two_decimals};
use super::{Distance, Line, Report};

const ID_DIGITS: usize = 4;
const MAX_ANCHORS: usize = 4;

pub(super) fn parse(line: &str) -> Line {
    if let Some((prefix, rest)) = split_before(line, "DIST,").filter(|it| it.1.contains(",AN")) {
        return Line::of(prefix, lec(rest.trim_end()));
    }
    let starts = line.match_indices('[').filter_map(|(at, _)| at.checked_sub(ID_DIGITS));
    let opens_item = |start: &usize| {
        line.get(*start..).and_then(|rest| item(rest.split_whitespace().next()?)).is_some()
    };
    match starts.into_iter().find(opens_item) {
        Some(start) => Line::of(&line[..start], les(&line[start..])),
        None => Line::Other,
    }
}

/// `1151[5.00,8.00,2.25]=6.48 0CA8[0.00,8.00,2.25]=6.51 le_us=2576 est[2.57,1.98,1.68,100]`
fn les(text: &str) -> Option<Report> {
    let items = text.split_whitespace().take_while(|word| !word.starts_with("le_us="));
    report(items.map(item).collect::<Option<_>>()?)
}

fn item(word: &str) -> Option<Distance> {
    let (id, rest) = word.split_once('[')?;
    let (place, range) = rest.split_once("]=")?;
    distance(id, &place.split(',').collect::<Vec<_>>(), range)
}

/// `DIST,1,AN0,1151,5.00,8.00,2.25,6.44,POS,2.55,2.01,1.71,98`
fn lec(text: &str) -> Option<Report> {
    const GROUP_FIELDS: usize = 6;
    let fields: Vec<&str> = text.split(',').skip(1).take_while(|it| *it != "POS").collect();
    let (count, groups) = fields.split_first()?;
    if usize::from(count.parse::<u8>().ok()?) * GROUP_FIELDS != groups.len() {
        return None;
    }
    let distances = groups.chunks(GROUP_FIELDS).enumerate().map(|(index, group)| {
        distance(group[1], &group[2..5], group[5]).filter(|_| group[0] == format!("AN{index}"))
    });
    report(distances.collect::<Option<_>>()?)
}

/// The anchor's place is only checked for its shape, since it is often left at zero.
fn distance(id: &str, place: &[&str], range: &str) -> Option<Distance> {
    hex(id, ID_DIGITS..=ID_DIGITS)?;
    let is_place = place.len() == 3 && place.iter().all(|it| two_decimals(it).is_some());
    is_place.then_some(Distance { tag: None, node: id.into(), range_m: two_decimals(range)? })
}

/// Two rounds that ran into one line show by their length, or by an anchor that comes twice.
fn report(distances: Vec<Distance>) -> Option<Report> {
    let is_repeat = |(index, it): (usize, &Distance)| {
        distances[..index].iter().any(|earlier| earlier.node == it.node)
    };
    let is_one_round =
        distances.len() <= MAX_ANCHORS && !distances.iter().enumerate().any(is_repeat);
    is_one_round.then_some(Report { distances, ..Report::default() })
}

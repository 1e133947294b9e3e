//! `report.html`: one flight on one page.

mod appendix;
mod beacons;
mod differences;
mod earth;
mod links;
mod map;
mod radios;
mod residuals;
mod scene;
mod suspects;
#[cfg(test)]
mod tests;
mod timeline;
mod times;
mod verdict;
mod words;

use links::Link;
use times::Times;

use super::plot::{Document, Ink};
use super::solution::Solution;
use super::{IntegrityScore, Record};
use crate::io::log::Notes;
use crate::pipeline::Status;
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::integrity::IntegrityState;

/// A record, and what several sections make of it.
struct Page<'a> {
    record: &'a Record<'a>,
    status: &'a Status,
    live: Solution<'a>,
    smoothed: Option<Solution<'a>>,
    integrity: IntegrityScore,
    times: Times,
    /// The live map, in natural order.
    nodes: Vec<&'a Beacon>,
    /// In natural order.
    links: Vec<Link<'a>>,
    /// The ranges from the vehicle, all together.
    all_links: Link<'a>,
}

impl Record<'_> {
    pub(crate) fn html(&self, title: &str, status: &Status, input: &Notes) -> String {
        let page = Page::new(self, status);
        let mut document = Document::with_scripts(title);
        page.verdict(&mut document, input);
        page.states(&mut document);
        document.contents();
        page.beacons(&mut document);
        page.suspects(&mut document);
        page.scene(&mut document);
        page.timeline(&mut document);
        page.map(&mut document);
        page.earth(&mut document);
        if page.has_ranges() {
            page.radios(&mut document);
        }
        page.differences(&mut document);
        page.appendix(&mut document, input);
        document.finish()
    }
}

impl<'a> Page<'a> {
    fn new(record: &'a Record<'a>, status: &'a Status) -> Self {
        let live = Solution::live(record, status);
        let mut nodes: Vec<&Beacon> = live.map.iter().collect();
        nodes.sort_by_cached_key(|node| words::natural(&node.id));
        let link = |name, radio| Link::new(name, radio, record, &live);
        let mut links: Vec<Link> =
            record.radios.by_id.iter().map(|(id, it)| link(id, it)).collect();
        links.sort_by_cached_key(|link| words::natural(link.name));
        Self {
            record,
            status,
            smoothed: Solution::smoothed(record, status),
            integrity: IntegrityScore::of(&live),
            times: Times::new(record.radios.span_s.unwrap_or_default()),
            nodes,
            links,
            all_links: link("all radios", &record.radios.all),
            live,
        }
    }

    /// How many of an input came, and the share of them that was used.
    fn used(&self, input: &str) -> (u64, f64) {
        let [received, used] =
            [&self.status.received, &self.status.used].map(|it| it.get(input).map_or(0, |it| *it));
        (received, used as f64 / received.max(1) as f64)
    }

    /// False where the radio gave only differences.
    fn has_ranges(&self) -> bool {
        self.used("ranges").0 > 0 || self.used("tdoa").0 == 0
    }

    /// Horizontal, and vertical unless the flight is planar.
    fn directions(&self) -> usize {
        if self.record.config.site.planar { 1 } else { 2 }
    }
}

fn ink(state: BeaconState) -> Ink {
    match state {
        BeaconState::Anchor => Ink::Anchor,
        BeaconState::Ambiguous => Ink::Ambiguous,
        BeaconState::Verified => Ink::Verified,
    }
}

fn state_ink(state: IntegrityState) -> Ink {
    match state {
        IntegrityState::Starting => Ink::Truth,
        IntegrityState::Tracking => Ink::Verified,
        IntegrityState::Degraded => Ink::Ambiguous,
        IntegrityState::Lost => Ink::Fault,
    }
}

/// The `most` items that most deserve a look, in the order that they came in.
fn worst<T>(items: &[T], most: usize, concern: impl Fn(&T) -> f64) -> Vec<&T> {
    let mut ranked: Vec<(f64, usize)> = items.iter().map(concern).zip(0..).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    ranked.truncate(most);
    ranked.sort_by_key(|(_, index)| *index);
    ranked.into_iter().map(|(_, index)| &items[index]).collect()
}

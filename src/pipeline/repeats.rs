//! A range that only repeats its link's last one is no new measurement.
//!
//! A live radio's noise changes the last digits. How often they stay the same by chance follows from
//! the smallest step and the jitter that the radios have shown.

use foldhash::HashMap;

use crate::types::config::MAX_NODES;
use crate::types::integrity::Suspect;
use crate::types::measurement::{NodeId, Range};
use crate::types::notice::Notice;

/// A run of repeats that is less likely than this is stale.
const CHANCE: f64 = 1e-3;
const JITTER_GAIN: f64 = 0.05;
/// Many drivers publish faster than they range. A link is frozen once it has been stale this long.
const FROZEN_S: f64 = 1.5;
/// What noise and a brisk flight add to a range.
const NEAR_M: f64 = 1.0;
const NEAR_M_S: f64 = 3.0;
const MAX_LINKS: usize = 20 * MAX_NODES;

#[derive(Clone, Copy, Debug)]
struct LastRange {
    range_m: f64,
    change_m: Option<f64>,
    changed_s: f64,
    heard_s: f64,
    repeats: i32,
    is_frozen: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Freshness {
    Fresh,
    /// It may be chance, but it proves no new radio.
    Doubtful,
    Stale,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Repeats {
    links: HashMap<(NodeId, NodeId), LastRange>,
    smallest_step_m: Option<f64>,
    /// The mean size of a second difference, which a steady motion adds nothing to.
    jitter_m: f64,
    has_changed: bool,
    changed_s: f64,
    frozen_s: Option<f64>,
    /// How often every link has frozen at once.
    outages: u64,
}

impl Repeats {
    pub(super) fn judge(&mut self, range: &Range) -> Freshness {
        let (time_s, range_m) = (range.time_s, range.range_m);
        if self.links.len() >= MAX_LINKS {
            self.links.clear();
        }
        let fresh = LastRange {
            range_m,
            change_m: None,
            changed_s: time_s,
            heard_s: time_s,
            repeats: 0,
            is_frozen: false,
        };
        let link = self
            .links
            .entry((range.from.clone(), range.to.clone()))
            .or_insert(LastRange { repeats: -1, ..fresh });
        let change_m = range_m - link.range_m;
        if change_m != 0.0 || link.repeats < 0 {
            let change_m = (link.repeats >= 0).then_some(change_m);
            if let Some((change_m, before_m)) = change_m.zip(link.change_m) {
                self.smallest_step_m =
                    Some(change_m.abs().min(self.smallest_step_m.unwrap_or(f64::MAX)));
                self.jitter_m +=
                    JITTER_GAIN * ((change_m - before_m).abs().min(1.0) - self.jitter_m);
            }
            self.has_changed |= change_m.is_some();
            (*link, self.changed_s) = (LastRange { change_m, ..fresh }, time_s);
            return Freshness::Fresh;
        }
        // The same message twice is the pre-filter's to count.
        if std::mem::replace(&mut link.heard_s, time_s) == time_s {
            return Freshness::Fresh;
        }
        link.repeats = link.repeats.saturating_add(1);
        let chance =
            self.smallest_step_m.map_or(1.0, |step_m| (4.0 * step_m / self.jitter_m).min(1.0));
        if chance.powi(link.repeats) >= CHANCE {
            return if self.has_changed { Freshness::Doubtful } else { Freshness::Fresh };
        }
        link.is_frozen = time_s - link.changed_s > FROZEN_S;
        if link.is_frozen {
            let was_out = self.frozen_s.is_some_and(|it| it - self.changed_s > FROZEN_S);
            self.frozen_s = Some(time_s);
            self.outages += u64::from(!was_out && self.is_all_frozen(time_s));
        }
        Freshness::Stale
    }

    /// Whether most of these ranges lie near their links' last ones. `gap_s` has passed since `now_s`.
    pub(super) fn are_continued_by(
        &self,
        now_s: f64,
        ranges: impl Iterator<Item = (f64, Range)>,
    ) -> bool {
        let vote = |(gap_s, range): (f64, Range)| {
            let link = self.links.get(&(range.from.clone(), range.to.clone()))?;
            let reach_m = NEAR_M + NEAR_M_S * (gap_s + (now_s - link.heard_s).max(0.0));
            Some(if (range.range_m - link.range_m).abs() < reach_m { 1 } else { -3 })
        };
        ranges.filter_map(vote).sum::<i64>() > 0
    }

    pub(super) fn is_any_frozen(&self, now_s: f64) -> bool {
        self.frozen_s.is_some_and(|it| now_s - it < FROZEN_S)
    }

    pub(super) fn is_all_frozen(&self, now_s: f64) -> bool {
        self.is_any_frozen(now_s) && self.frozen_s.is_some_and(|it| it - self.changed_s > FROZEN_S)
    }

    /// `is_tag` tells which end of a link not to name.
    pub(super) fn notices(&self, now_s: f64, is_tag: impl Fn(&NodeId) -> bool) -> Vec<Notice> {
        let frozen = self
            .links
            .iter()
            .filter(|(_, link)| link.is_frozen && now_s - link.heard_s < 2.0 * FROZEN_S);
        let mut ids: Vec<NodeId> =
            frozen.map(|((from, to), _)| if is_tag(to) { from } else { to }.clone()).collect();
        ids.sort_unstable();
        ids.dedup();
        if self.is_all_frozen(now_s) {
            return vec![Notice::Lying(Suspect::Ranges)];
        }
        let past = (self.outages > 0).then_some(Notice::Lied(Suspect::Ranges, self.outages));
        (!ids.is_empty()).then_some(Notice::Frozen(ids)).into_iter().chain(past).collect()
    }
}

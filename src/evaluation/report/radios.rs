//! What became of each radio's ranges, in bounded memory.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::types::config::{Config, DEFAULT_TAG, Site, is_valid_id};

use crate::types::measurement::{NodeId, Range};

/// Room for the largest map, and as many garbled ids.
const MAX_RADIOS: usize = 10_000;
/// Of one radio, and of all together. Beyond them, half are dropped and the sampling slows to match.
const MAX_SAMPLES: usize = 600;
const MAX_TOTAL_SAMPLES: usize = 160_000;
/// Of `Radios::all`.
const MAX_JOINT_SAMPLES: usize = 2400;
/// When the flight outgrows this many bins, each becomes twice as long.
const MAX_BINS: f64 = 512.0;
const SHORTEST_BIN_S: f64 = 1.0;
/// A radio keeps this many of its longest silences.
const MAX_SILENCES: usize = 32;
/// A dropout is a silence longer than this, and than so many of the radio's usual intervals.
const SHORTEST_DROPOUT_S: f64 = 2.0;
const DROPOUT_INTERVALS: f64 = 15.0;
/// Stands for the pipeline's several reasons to refuse a range by its value alone.
const IMPOSSIBLE: &str = "impossible_value";

/// Whether a rejection means that the range was wrong, and not just early or needless.
pub(super) fn is_fault(reason: &str) -> bool {
    !["before_start", "unconfirmed_id", "between_anchors", "inter_node_rate"].contains(&reason)
}

#[derive(Clone, Debug)]
pub(super) struct Sample {
    pub range: Range,
    pub is_wrong: bool,

    /// It is kept while this starts with as many zero bits as the radio has had halvings.
    lot: u64,
}

#[derive(Clone, Copy, Debug)]
struct Bin {
    index: u32,
    ranges: u32,
    wrong: u32,
}

/// A stretch of time in which a radio was heard.
pub(super) struct Heard {
    pub span_s: [f64; 2],
    pub wrong: u64,
    pub wrong_share: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Radio {
    pub received: u64,
    pub used: u64,
    /// By reason. A range with a bad stamp has no place in time, and is only `received`.
    pub rejected: BTreeMap<&'static str, u64>,
    pub samples: Vec<Sample>,
    /// The first and the latest range's times.
    pub heard_s: Option<[f64; 2]>,
    /// The longest first.
    silences_s: Vec<[f64; 2]>,
    /// They count only towards when it was heard.
    differences: usize,
    /// Only those with a range.
    bins: Vec<Bin>,
    lot: u64,
    halvings: u32,
}

pub(super) fn length_s([from_s, until_s]: &[f64; 2]) -> f64 {
    until_s - from_s
}

impl Radio {
    pub(super) fn used_share(&self) -> f64 {
        self.used as f64 / self.received.max(self.used).max(1) as f64
    }

    /// In time order, with those before the first range and after the last.
    pub(super) fn dropouts_s(&self, [start_s, end_s]: [f64; 2]) -> Vec<[f64; 2]> {
        let [first_s, last_s] = self.heard_s.unwrap_or([end_s; 2]);
        // The usual interval is the mean of all but the longest.
        let ranges = self.bins.iter().map(|bin| bin.ranges as usize).sum::<usize>();
        let ranges = (ranges + self.differences).max(1);
        let longest_s = &self.silences_s[..self.silences_s.len().min(ranges / 4)];
        let busy_s = last_s - first_s - longest_s.iter().map(length_s).sum::<f64>();
        let usual_s = busy_s / (ranges - longest_s.len()) as f64;
        let shortest_s = SHORTEST_DROPOUT_S.max(DROPOUT_INTERVALS * usual_s);
        let mut all_s = [&[[start_s, first_s], [last_s, end_s]], &self.silences_s[..]].concat();
        all_s.retain(|silence_s| length_s(silence_s) > shortest_s);
        all_s.sort_by(|a, b| a[0].total_cmp(&b[0]));
        all_s
    }

    fn add(&mut self, range: &Range, rejection: Option<&'static str>, bin: u32, room: usize) {
        match rejection {
            Some(reason) => *self.rejected.entry(reason).or_default() += 1,
            None => self.used += 1,
        }
        let is_wrong = rejection.is_some_and(is_fault);
        if self.bins.last().is_none_or(|last| last.index < bin) {
            self.bins.push(Bin { index: bin, ranges: 0, wrong: 0 });
        }
        if let Some(last) = self.bins.last_mut() {
            last.ranges = last.ranges.saturating_add(1);
            last.wrong = last.wrong.saturating_add(is_wrong.into());
        }
        self.hear(range.time_s);

        // Steps of the golden ratio: any fixed stride could fall in with the radios' polling order.
        self.lot = self.lot.wrapping_add(0x9E37_79B9_7F4A_7C15);
        if self.lot.leading_zeros() >= self.halvings {
            self.samples.push(Sample { range: range.clone(), is_wrong, lot: self.lot });
            self.fit_in(room);
        }
    }

    fn hear(&mut self, time_s: f64) {
        let [_, last_s] = self.heard_s.get_or_insert([time_s; 2]);
        let silence_s = [std::mem::replace(last_s, last_s.max(time_s)), time_s];

        if length_s(&silence_s) > SHORTEST_DROPOUT_S {
            self.silences_s.push(silence_s);
            self.silences_s.sort_by(|a, b| length_s(b).total_cmp(&length_s(a)));
            self.silences_s.truncate(MAX_SILENCES);
        }
    }

    fn fit_in(&mut self, room: usize) {
        while self.samples.len() > room {
            self.halvings += 1;
            self.samples.retain(|sample| sample.lot.leading_zeros() >= self.halvings);
            self.samples.shrink_to(room + 1);
        }
    }

    fn join_bins(&mut self) {
        self.bins.iter_mut().for_each(|bin| bin.index /= 2);
        self.bins.dedup_by(|bin, kept| {
            let is_same = bin.index == kept.index;
            if is_same {
                kept.ranges = kept.ranges.saturating_add(bin.ranges);
                kept.wrong = kept.wrong.saturating_add(bin.wrong);
            }
            is_same
        });
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Radios {
    /// Only ranges from the vehicle count here. A tag is listed where the vehicle has several.
    pub by_id: HashMap<NodeId, Radio>,
    /// Every range from the vehicle.
    pub all: Radio,
    /// The ranges between two fixed radios.
    pub between_nodes: Radio,
    /// The first and the latest time that the pipeline believed.
    pub span_s: Option<[f64; 2]>,
    doublings: i32,
}

pub(super) fn is_tag(site: &Site, id: &str) -> bool {
    site.tags_m.contains_key(id) || (site.tags_m.is_empty() && id == DEFAULT_TAG)
}

impl Radios {
    /// Takes a range before the pipeline does.
    pub(super) fn receive(&mut self, range: &Range, config: &Config) {
        if !(is_valid_id(&range.from) && is_valid_id(&range.to)) {
            return;
        }
        let known = self.by_id.len();
        self.for_each_end(range, &config.site, |radio, _| radio.received += 1);
        if self.by_id.len() > known && self.by_id.len().is_power_of_two() {
            let room = self.room();
            self.by_id.values_mut().for_each(|radio| radio.fit_in(room));
        }
        // The pipeline refuses such a range before it judges the stamp, so that is not believed.
        let is_possible = (config.range.min_m..=config.range.max_m).contains(&range.range_m);
        if let (false, Some([_, now_s])) = (is_possible && range.range_m > 0.0, self.span_s) {
            let blank = Range { time_s: now_s, range_m: f64::NAN, ..range.clone() };
            self.add(&blank, Some(IMPOSSIBLE), &config.site);
        }
    }

    /// Its stamp has not been judged, so the latest time that has been stands in for it.
    pub(super) fn receive_difference(&mut self) {
        if let Some([_, now_s]) = self.span_s {
            self.all.differences += 1;
            self.all.hear(now_s);
        }
    }

    /// Takes a range that the pipeline has used, or rejected for a reason.
    pub(super) fn add(&mut self, range: &Range, rejection: Option<&'static str>, site: &Site) {
        let start_s = self.advance(range.time_s);
        let bin = ((range.time_s - start_s) / self.bin_s()) as u32;
        self.for_each_end(range, site, |radio, room| radio.add(range, rejection, bin, room));
    }

    /// Returns the time of the start.
    pub(super) fn advance(&mut self, time_s: f64) -> f64 {
        let [start_s, now_s] = self.span_s.unwrap_or([time_s; 2]);
        self.span_s = Some([start_s, now_s.max(time_s)]);
        while time_s - start_s > MAX_BINS * self.bin_s() {
            self.doublings += 1;
            let all = self.by_id.values_mut().chain([&mut self.all, &mut self.between_nodes]);
            all.for_each(Radio::join_bins);
        }
        start_s
    }

    pub(super) fn bins(&self, radio: &Radio) -> Vec<Heard> {
        let [start_s, end_s] = self.span_s.unwrap_or_default();
        let edge_s = |index: u32| end_s.min(start_s + f64::from(index) * self.bin_s());
        let heard = |bin: &Bin| Heard {
            span_s: [bin.index, bin.index + 1].map(edge_s),
            wrong: bin.wrong.into(),
            wrong_share: f64::from(bin.wrong) / f64::from(bin.ranges),
        };
        radio.bins.iter().map(heard).collect()
    }

    fn bin_s(&self) -> f64 {
        SHORTEST_BIN_S * 2_f64.powi(self.doublings)
    }

    /// For one radio's samples.
    fn room(&self) -> usize {
        (MAX_TOTAL_SAMPLES / self.by_id.len().max(1)).min(MAX_SAMPLES)
    }

    /// Gives each radio that a range counts for, with its room for samples.
    fn for_each_end(&mut self, range: &Range, site: &Site, mut act: impl FnMut(&mut Radio, usize)) {
        let room = self.room();
        let ends = [&range.from, &range.to].map(|id| (id, is_tag(site, id)));
        if ends.iter().all(|(_, is_tag)| !is_tag) {
            return act(&mut self.between_nodes, MAX_SAMPLES);
        }
        act(&mut self.all, MAX_JOINT_SAMPLES);
        for (id, _) in ends.into_iter().filter(|(_, is_tag)| !is_tag || site.tags_m.len() > 1) {
            if let Some(radio) = self.by_id.get_mut(id) {
                act(radio, room);
            } else if self.by_id.len() < MAX_RADIOS {
                act(self.by_id.entry(id.clone()).or_default(), room);
            }
        }
    }
}

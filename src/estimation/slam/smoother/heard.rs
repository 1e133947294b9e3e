//! The stored ranges or differences of the nodes that a first map is made of.

use std::collections::BTreeMap;

use super::series::{Series, despiked, medians_of_three, unblocked, value_at};
use crate::estimation::search::pseudoranges_m;

const MAX_BEACONS: usize = 12;

/// What the vehicle's radio has heard of the beacons of a survey.
pub(super) enum Heard {
    /// By beacon.
    Ranges(Vec<Series>),
    /// By pair of beacons, those that were heard most first.
    Differences(Vec<([usize; 2], Series)>),
}

impl Heard {
    /// With the node of each beacon. Differences are used only where too few nodes have given ranges.
    pub(super) fn of(
        mut links: BTreeMap<[Option<usize>; 2], Series>,
    ) -> Option<(Self, Vec<usize>)> {
        let has_ranges = links.keys().filter(|it| it[0].is_none()).nth(2).is_some();
        links.retain(|ends, _| ends[0].is_none() == has_ranges);
        let mut counts = BTreeMap::<usize, usize>::new();
        for (ends, series) in &mut links {
            series.sort_by(|a, b| a.0.total_cmp(&b.0));
            ends.iter()
                .flatten()
                .for_each(|node| *counts.entry(*node).or_default() += series.len());
        }
        // One node may be in every difference.
        let mut counts = Vec::from_iter(counts);
        counts.sort_by_key(|it| std::cmp::Reverse(it.1));
        let most = counts.get(usize::from(!has_ranges))?.1;
        let mut nodes = Vec::from_iter(
            counts.iter().filter(|it| 3 * it.1 >= most).take(MAX_BEACONS).map(|it| it.0),
        );
        nodes.sort_unstable();
        if has_ranges {
            let series = nodes.iter().map(|node| unblocked(despiked(&links[&[None, Some(*node)]])));
            return Some((Self::Ranges(series.collect()), nodes));
        }
        let beacon = |node: Option<usize>| nodes.binary_search(&node?).ok();
        let pair = |(ends, series): (&[Option<usize>; 2], &Series)| {
            Some(([beacon(ends[0])?, beacon(ends[1])?], medians_of_three(series)))
        };
        let mut pairs = Vec::from_iter(links.iter().filter_map(pair));
        pairs.sort_by_key(|it| std::cmp::Reverse(it.1.len()));
        Some((Self::Differences(pairs), nodes))
    }

    pub(super) fn ranges_m(&self, beacons: usize, time_s: f64) -> Vec<Option<f64>> {
        match self {
            Self::Ranges(series) => series.iter().map(|it| value_at(it, time_s)).collect(),
            Self::Differences(pairs) => {
                let known =
                    pairs.iter().filter_map(|(ends, it)| Some((*ends, value_at(it, time_s)?)));
                pseudoranges_m(beacons, &known.collect::<Vec<_>>())
            }
        }
    }
}

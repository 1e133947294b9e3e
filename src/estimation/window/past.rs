//! The summaries of retired submaps, which are merged and thinned so that they grow with the site alone.

use std::sync::Arc;

use foldhash::HashMap;

use super::store::Window;
use super::summary::{Summary, Unknown};
use crate::estimation::state::Key;

/// Successive submaps of the past become one where they have this few nodes in all, or the same ones.
const FEW_NODES: usize = 12;
/// The past keeps this many submaps, and one more for each of its nodes.
const SPARE_SUBMAPS: usize = 64;
const SUBMAPS_PER_NODE: f64 = 0.25;
/// A submap is folded into another only if each of its nodes is in this many.
const LEAST_TRUSTED: usize = 4;

fn is_separator(unknown: Unknown) -> bool {
    matches!(unknown, Unknown::Separator(..))
}

fn overlap(first: &[usize], second: &[usize]) -> usize {
    first.iter().filter(|it| second.binary_search(it).is_ok()).count()
}

/// Whether some of a submap's nodes and separators are joined to each other through it alone.
fn is_bridge(past: &[Arc<Summary>], submap: usize) -> bool {
    let places = |summary: &Summary| -> Vec<Unknown> {
        let place = |unknown: Unknown| match unknown.key()? {
            Key::Position => Some(unknown),
            key => Some(Unknown::Constant(Key::Node(key.node()?))),
        };
        summary.members.iter().filter_map(|it| place(it.unknown)).collect()
    };
    let mut summaries: HashMap<Unknown, Vec<&Summary>> = HashMap::default();
    for (_, summary) in past.iter().enumerate().filter(|it| it.0 != submap) {
        places(summary).into_iter().for_each(|it| summaries.entry(it).or_default().push(summary));
    }
    let own = places(&past[submap]);
    let mut reached: Vec<Unknown> =
        own.iter().copied().find(|it| summaries.contains_key(it)).into_iter().collect();
    while let Some(place) = reached.pop() {
        reached.extend(summaries.remove(&place).into_iter().flatten().flat_map(places));
    }
    own.iter().any(|it| summaries.contains_key(it))
}

impl Window {
    pub(super) fn add_to_past(&mut self, summary: Arc<Summary>) {
        let shared = self.first_separator - 1;
        let is_shared =
            |it: Unknown| matches!(it, Unknown::Separator(number, _) if number == shared);
        let is_alike = |last: &mut Arc<Summary>| {
            let (had, has) = (last.nodes(), summary.nodes());
            let together = had.len() + has.len() - overlap(&had, &has);
            last.has(Unknown::Separator(shared, Key::Position))
                && together <= FEW_NODES.max(had.len()).max(has.len())
        };
        let summary = match self.past.pop_if(is_alike) {
            Some(last) => {
                let joined = last.joined(&summary, |it| self.value(it));
                self.past_separators.remove(&shared);
                Arc::new(joined.without(is_shared))
            }
            None => summary,
        };
        self.past.push(summary);
        if let Some((least, host)) = self.spare_submap() {
            self.fold_submap(least, host);
        }
    }

    /// Where the vehicle keeps coming back: the submap that is needed least, and the one that is most like it.
    fn spare_submap(&self) -> Option<(usize, usize)> {
        let is_submap =
            |it: &usize| self.past[*it].members.iter().any(|it| is_separator(it.unknown));
        let submaps: Vec<usize> = (0..self.past.len()).filter(is_submap).collect();
        let nodes: Vec<Vec<usize>> = self.past.iter().map(|it| it.nodes()).collect();
        let mut trusted: HashMap<usize, usize> = HashMap::default();
        for node in submaps.iter().flat_map(|submap| &nodes[*submap]) {
            *trusted.entry(*node).or_default() += 1;
        }
        if submaps.len() <= SPARE_SUBMAPS + (SUBMAPS_PER_NODE * trusted.len() as f64) as usize {
            return None;
        }
        let support = |submap: &usize| nodes[*submap].iter().map(|node| trusted[node]).min();
        // The oldest tie the map's frame to the start, and the newest leads on to the window.
        let mut spare: Vec<usize> = submaps[LEAST_TRUSTED..submaps.len() - 1].to_vec();
        spare.retain(|it| support(it) >= Some(LEAST_TRUSTED));
        spare.sort_by_cached_key(support);
        let least = spare.into_iter().rev().find(|it| !is_bridge(&self.past, *it))?;
        let others = submaps.into_iter().filter(|it| *it != least);
        Some((least, others.max_by_key(|it| overlap(&nodes[*it], &nodes[least]))?))
    }

    /// The submap gives up its separators. That loses a little information, and invents none.
    fn fold_submap(&mut self, submap: usize, host: usize) {
        let guest = self.past[submap].without(|it| is_separator(it) || !self.past[host].has(it));
        self.past[host] = Arc::new(self.past[host].joined(&guest, |it| self.value(it)));
        for member in &self.past.remove(submap).members {
            if let Unknown::Separator(number, Key::Position) = member.unknown
                && !self.past.iter().any(|it| it.has(member.unknown))
            {
                self.past_separators.remove(&number);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::Vector3;

    use super::*;
    use crate::math::Information;

    #[test]
    fn only_the_submap_that_alone_leads_on_to_other_nodes_is_a_bridge() {
        let heard: [&[usize]; 6] = [&[0, 1], &[0, 1], &[0, 1], &[], &[2, 3], &[2, 3]];
        let submap = |(number, nodes): (usize, &[usize])| {
            let ends = [number, number + 1].map(|it| Unknown::Separator(it, Key::Position));
            let all = nodes.iter().map(|it| Unknown::Constant(Key::Node(*it))).chain(ends);
            let information = Information::zeros(3 * (nodes.len() + 2));
            Arc::new(Summary::fixed(all.map(|it| (it, 3, Vector3::zeros())), information))
        };
        let past: Vec<_> = heard.into_iter().enumerate().map(submap).collect();
        let bridges: Vec<usize> = (0..past.len()).filter(|it| is_bridge(&past, *it)).collect();
        assert_eq!(bridges, [2, 3, 4]);
    }
}

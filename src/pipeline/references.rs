//! Refers a difference to a given node, where its own first node has no known place.
//!
//! Radios pair each node with the next, or all with one. If only some are surveyed, no pair need have two
//! of those, and then nothing would give a first pose. A sum of successive differences holds the same
//! information, and does.

use foldhash::{HashMap, HashSet};

/// Differences that are further apart than this are not added up.
const FRESH_S: f64 = 0.12;

/// The distance to the second node less that to the first, and the stamp of the oldest term in that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Difference {
    pub nodes: [usize; 2],
    pub value_m: f64,
    pub time_s: f64,
}

impl Difference {
    pub(super) fn reversed(self) -> Self {
        Self { nodes: [self.nodes[1], self.nodes[0]], value_m: -self.value_m, ..self }
    }
}

#[derive(Clone, Debug)]
pub(super) struct References {
    given: HashSet<usize>,
    /// By tag and node: the latest difference from a given node to it.
    latest: HashMap<(usize, usize), Difference>,
}

impl References {
    pub(super) fn new(given: impl Iterator<Item = usize>) -> Self {
        Self { given: given.collect(), latest: HashMap::default() }
    }

    pub(super) fn refer(&mut self, tag: usize, own: Difference) -> Difference {
        let is_fresh =
            |it: &&Difference| own.time_s - it.time_s < FRESH_S && it.nodes[0] != own.nodes[1];
        let referred =
            self.latest.get(&(tag, own.nodes[0])).filter(is_fresh).map_or(own, |it| Difference {
                nodes: [it.nodes[0], own.nodes[1]],
                value_m: it.value_m + own.value_m,
                time_s: it.time_s,
            });
        for way in [referred, referred.reversed()] {
            if way.nodes.map(|it| self.given.contains(&it)) == [true, false] {
                self.latest.insert((tag, way.nodes[1]), way);
            }
        }
        referred
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn referred(pairs: &[[usize; 2]], step_s: f64) -> Vec<[usize; 2]> {
        let (mut references, distance_m) =
            (References::new([0, 3].into_iter()), |node: usize| (node * node) as f64);
        let refer = |(nodes, count): (&[usize; 2], u32)| {
            let value_m = distance_m(nodes[1]) - distance_m(nodes[0]);
            let own = Difference { nodes: *nodes, value_m, time_s: step_s * f64::from(count) };
            let found = references.refer(0, own);
            assert_eq!(found.value_m, distance_m(found.nodes[1]) - distance_m(found.nodes[0]));
            found.nodes
        };
        pairs.iter().zip(0..).map(refer).collect()
    }

    #[test]
    fn rings_and_stars_come_to_pair_given_nodes_unless_they_are_slow() {
        let ring = [[0, 1], [1, 2], [2, 3], [3, 4], [4, 0]];
        assert_eq!(referred(&ring, 0.01), [[0, 1], [0, 2], [0, 3], [3, 4], [3, 0]]);
        assert_eq!(referred(&ring, 0.2), ring);
        let star = [[1, 0], [1, 2], [1, 3], [1, 0]];
        assert_eq!(referred(&star, 0.01), [[1, 0], [0, 2], [0, 3], [1, 0]]);
    }
}

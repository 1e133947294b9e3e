//! Which pieces to keep, and how to weigh those that have flights in common.

use std::collections::BTreeMap;

use crate::types::memory::{Origin, UNKNOWN_REVISION};

/// A set of pieces is the bits of one number.
pub(crate) const MAX_PIECES: usize = u64::BITS as usize;

/// Whether `later` holds all that `earlier` does.
pub(crate) fn supersedes(later: &Origin, earlier: &Origin) -> bool {
    earlier.flights.iter().all(|(flight, revision)| later.flights.get(flight) >= Some(revision))
}

/// Those that no other supersedes. Of equals, the first stays.
pub(crate) fn union(origins: &[&Origin]) -> Vec<usize> {
    let replaces = |other: usize, index: usize| {
        supersedes(origins[other], origins[index])
            && (other < index || !supersedes(origins[index], origins[other]))
    };
    let all = 0..origins.len();
    all.clone().filter(|index| !all.clone().any(|other| replaces(other, *index))).collect()
}

/// For each flight, the set of pieces that may hold it.
///
/// Two flights that loaded the same map both hold what it did, and that cannot be taken out of them.
/// So they share one vote, as in covariance intersection.
#[derive(Clone)]
pub(super) struct Kinship(Vec<u64>);

impl Kinship {
    pub(super) fn of<'a>(origins: impl Iterator<Item = &'a Origin>) -> Self {
        let (mut holders, mut unknown) = (BTreeMap::<_, u64>::new(), 0);
        for (piece, origin) in origins.enumerate() {
            for (flight, revision) in &origin.flights {
                *holders.entry(flight).or_default() |= 1 << piece;
                unknown |= u64::from(*revision == UNKNOWN_REVISION) << piece;
            }
        }
        let mut sets: Vec<u64> = holders.into_values().map(|set| set | unknown).collect();
        sets.sort_unstable();
        sets.dedup();
        Self(sets)
    }

    /// The weight of a piece among `voters`, such that no flight's weights sum to more than one.
    pub(super) fn weight(&self, piece: usize, voters: impl Iterator<Item = usize>) -> f64 {
        let voters = voters.fold(1u64 << piece, |set, voter| set | 1 << voter);
        let own = self.0.iter().filter(|set| *set >> piece & 1 == 1);
        f64::from(own.map(|set| (set & voters).count_ones()).max().unwrap_or(1)).recip()
    }
}

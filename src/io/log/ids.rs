//! Shares the few ids of a log among its many ranges.

use crate::types::config::MAX_ID_BYTES;
use crate::types::measurement::NodeId;

const SLOTS: usize = 1024;

/// A cache with one id to a slot, so that corrupt ids cannot make it grow.
#[derive(Clone, Debug)]
pub(super) struct Ids(Vec<Option<NodeId>>);

impl Default for Ids {
    fn default() -> Self {
        Self(vec![None; SLOTS])
    }
}

impl Ids {
    pub(super) fn share(&mut self, id: &str) -> NodeId {
        if id.len() > MAX_ID_BYTES {
            // Still over the limit, so that the pipeline counts it, but of bounded size.
            return id.chars().take(MAX_ID_BYTES + 1).collect::<String>().into();
        }
        self.known(id.as_bytes())
            .unwrap_or_else(|| self.0[slot(id.as_bytes())].insert(id.into()).clone())
    }

    /// Spares the checks on bytes that have passed them before.
    pub(super) fn known(&self, id: &[u8]) -> Option<NodeId> {
        self.0[slot(id)].as_ref().filter(|known| known.as_bytes() == id).cloned()
    }
}

fn slot(id: &[u8]) -> usize {
    id.iter().fold(0usize, |hash, &byte| hash.wrapping_mul(31) ^ usize::from(byte)) % SLOTS
}

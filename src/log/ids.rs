//! Shares the few ids of a log among its many ranges.

use crate::config::MAX_ID_BYTES;
use crate::measurement::NodeId;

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
        let hash = id.bytes().fold(0usize, |hash, byte| hash.wrapping_mul(31) ^ usize::from(byte));
        match &mut self.0[hash % SLOTS] {
            Some(known) if **known == *id => known.clone(),
            slot => slot.insert(id.into()).clone(),
        }
    }
}

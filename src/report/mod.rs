//! Scoring against the truth, the limit that scores are held against, and plots.

mod limit;
mod path_fit;
mod recorder;
mod score;
#[cfg(test)]
mod tests;

pub(crate) use limit::limit;
pub(crate) use recorder::{Record, Recorder};
pub(crate) use score::{BeaconScore, Score, mean};

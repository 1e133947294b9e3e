//! Scoring against the truth, the limit that scores are held against, and plots.

mod laid;
mod limit;
mod moments;
mod page;
mod path_fit;
pub(crate) mod plot;
mod recorder;
mod score;
#[cfg(test)]
mod tests;

pub(crate) use laid::{Freedom, Laid};
pub(crate) use limit::limit;
pub(crate) use recorder::{Record, Recorder};
pub(crate) use score::{BeaconScore, Score, mean};

//! Scoring against the truth, the limit that scores are held against, and plots.

mod earth_score;
mod history;
mod integrity;
mod laid;
mod limit;
mod moments;
mod page;
mod path_fit;
pub(crate) mod plot;
mod radios;
mod recorder;
mod samples;
mod score;
mod solution;
#[cfg(test)]
mod tests;
mod track;

pub(crate) use earth_score::EarthScore;
pub(crate) use integrity::{IntegrityScore, SmoothedErrors};
pub(crate) use laid::{Freedom, Laid, Laying};
pub(crate) use limit::limit;
pub(crate) use path_fit::true_position_m;
pub(crate) use recorder::{Record, Recorder};
pub(crate) use score::{BeaconScore, Score, mean, nees, rms};

//! A beacon as a mixture of places on the sphere of its first range (Fabresse et al., §3).

mod kernels;
mod layout;
mod modes;
mod quarantined;
mod scores;
mod shell;
mod summary;
#[cfg(test)]
mod tests;

pub(crate) use kernels::Likelihood;
pub(crate) use layout::{AZIMUTH_FACTOR, Arc, ELEVATION_FACTOR, Layout};
pub(crate) use modes::{MERGE_DISTANCE_M, PRUNE_WEIGHT, heaviest, merge_state, normalise};
pub(crate) use quarantined::Quarantined;
pub(crate) use scores::{Places, Scores};
pub(crate) use shell::{Bearing, Pick, Shell};
pub(crate) use summary::{covering_covariance_m2, summarise};

//! A beacon as a mixture of places on the sphere of its first range (Fabresse et al., §3).

mod cloud;
mod kernels;
mod landmark;
mod layout;
mod listed;
mod modes;
mod quarantined;
mod scores;
mod shell;
mod summary;
#[cfg(test)]
mod tests;

pub(crate) use cloud::{Cloud, systematic_draws};
pub(crate) use kernels::Likelihood;
pub(crate) use landmark::Landmark;
pub(crate) use layout::{AZIMUTH_FACTOR, Arc, ELEVATION_FACTOR, Layout, elevation_limits_rad};
pub(crate) use listed::Listed;
pub(crate) use modes::{heaviest, normalise};
pub(crate) use quarantined::Quarantined;
pub(crate) use scores::{Places, Scores};
pub(crate) use shell::{Bearing, Pick, Shell};
pub(crate) use summary::summarise;

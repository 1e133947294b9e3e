//! The plain types that every other part shares.

pub(crate) mod config;
pub(crate) mod earth;
pub(crate) mod estimate;
pub(crate) mod estimator;
pub(crate) mod integrity;
pub(crate) mod measurement;
pub(crate) mod memory;
pub(crate) mod notice;
pub(crate) mod words;
pub(crate) mod yaml;

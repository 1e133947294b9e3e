//! The estimators, behind one trait. See `docs/methods.md`.

mod composite;
mod estimator;
pub(crate) mod guarded;
mod mixture;
mod parts;
mod rbpf;
mod sensor_based;
#[cfg(test)]
mod tests;

pub(crate) use estimator::*;

use crate::config::ConfigError;

pub(crate) type Builder = fn(&Setup) -> Result<Box<dyn Estimator>, ConfigError>;

/// Every value of the `method` key.
const METHODS: &[(&str, Builder)] = &[
    ("guarded_mixture", guarded::build),
    ("mixture", mixture::build),
    ("composite", composite::build),
    ("rbpf", rbpf::build),
    ("sensor_based", sensor_based::build),
];

/// The configured method, or the reason why it refuses its settings.
pub(crate) fn build(setup: &Setup) -> Result<Box<dyn Estimator>, ConfigError> {
    let name = &setup.config.methods.name;
    let (_, builder) = METHODS.iter().find(|(known, _)| known == name).ok_or_else(|| {
        let names: Vec<&str> = METHODS.iter().map(|(known, _)| *known).collect();
        ConfigError::bad_value(
            "method",
            format!("expected one of {}, found {name:?}", names.join(", ")),
        )
    })?;
    builder(setup)
}

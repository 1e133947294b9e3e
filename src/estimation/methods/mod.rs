//! The estimators, behind one trait. See `docs/methods.md`.

mod composite;
mod mixture;
mod parts;
mod rbpf;
mod sensor_based;
#[cfg(test)]
mod tests;

use self::parts::Guided;
use crate::types::config::ConfigError;
use crate::types::estimator::{Estimator, Setup};

pub(crate) type Builder = fn(&Setup) -> Result<Box<dyn Estimator>, ConfigError>;

/// Every value of the `method` key.
const METHODS: &[(&str, Builder)] = &[
    ("guarded_mixture", crate::estimation::bank::build),
    ("mixture", |setup| Guided::build(mixture::build, setup)),
    ("composite", |setup| Guided::build(composite::build, setup)),
    ("rbpf", |setup| Guided::build(rbpf::build, setup)),
    ("sensor_based", |setup| Guided::build(sensor_based::build, setup)),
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
    if setup.config.site.vehicle_height_m.is_some() && name != METHODS[0].0 {
        let cause = format!("method `{name}` has no model for it: use `{}`", METHODS[0].0);
        return Err(ConfigError::bad_value("motion.height", cause));
    }
    builder(setup)
}

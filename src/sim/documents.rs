//! Finds the YAML of a scenario or a study, and reads it as dotted keys and their values.

use std::path::Path;

use anyhow::{Context, anyhow, bail};

use super::Scenario;
use crate::io::log;
use crate::types::config::{ConfigError, Value};
use crate::types::yaml;

/// The text of the built-in document of that name, or else of the file at that path.
pub(crate) fn built_in_or_file(
    kind: &str,
    built_in: &[(&str, &str)],
    name_or_file: &str,
) -> anyhow::Result<String> {
    if let Some((_, text)) = built_in.iter().find(|(name, _)| *name == name_or_file) {
        return Ok((*text).to_owned());
    }
    let path = Path::new(name_or_file);
    if !path.exists() {
        let names: Vec<&str> = built_in.iter().map(|(name, _)| *name).collect();
        bail!("{name_or_file}: no such file, and no such built-in {kind} ({})", names.join(", "));
    }
    log::read_text(path)
}

/// The settings that `KEY=VALUE` stands for: several, where the value is a mapping.
pub(crate) fn assignment_settings(assignment: &str) -> anyhow::Result<Vec<(String, Value)>> {
    let log::Override { key, value } =
        assignment.parse().map_err(|cause| anyhow!("`{assignment}`: {cause}"))?;
    flat_settings(&key, &value).with_context(|| format!("`{assignment}`"))
}

/// The values of a YAML text, under dotted keys that start with `prefix`.
pub(crate) fn flat_settings(prefix: &str, text: &str) -> anyhow::Result<Vec<(String, Value)>> {
    let mut settings = Vec::new();
    walk_settings(prefix, text, |key, value| {
        settings.push((key.to_owned(), value));
        Ok(())
    })?;
    Ok(settings)
}

/// An error starts with its line.
pub(super) fn walk_settings(
    prefix: &str,
    text: &str,
    mut take: impl FnMut(&str, Value) -> Result<(), ConfigError>,
) -> anyhow::Result<()> {
    let outcome = yaml::walk(text, |keys, value| {
        let parts = [prefix].into_iter().chain(keys.iter().map(String::as_str));
        let key = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(".");
        match value {
            Some(_) if key.is_empty() => Err("expected `key: value`".to_owned()),
            Some(value) => take(&key, value).map_err(|error| error.to_string()),
            // A section may be empty, as when all its keys are commented out.
            None if key.is_empty() || Scenario::is_section(&key) => Ok(()),
            None => Err(format!("`{key}`: expected a number, text, a flag or a plain list")),
        }
    });
    outcome.map_err(anyhow::Error::msg)
}

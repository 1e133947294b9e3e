//! A parameter file and `--set` flags, put together.

use std::path::Path;

use anyhow::{Context, Result};

use super::read_text;
use crate::types::config::Config;

/// One `--set KEY=VALUE`. clap parses it as it is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Override {
    pub key: String,
    pub value: String,
}

impl std::str::FromStr for Override {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
        // ROS users write `key:=value` from habit.
        let key = key.strip_suffix(':').unwrap_or(key);
        Ok(Self { key: key.trim().to_owned(), value: value.trim().to_owned() })
    }
}

/// The defaults, then the files, then the overrides, each in their order.
pub(crate) fn load_config<'a>(
    files: impl IntoIterator<Item = &'a Path>,
    overrides: &[Override],
) -> Result<Config> {
    let mut config = Config::default();
    for path in files {
        config.apply_yaml(&read_text(path)?).with_context(|| path.display().to_string())?;
    }
    with_overrides(config, overrides)
}

pub(super) fn with_overrides(mut config: Config, overrides: &[Override]) -> Result<Config> {
    for Override { key, value } in overrides {
        config.set(key, value).context("--set")?;
    }
    Ok(config)
}

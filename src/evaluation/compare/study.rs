//! A study as it is written: cases, settings and sweeps.

use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Deserializer, de::Error};

use crate::sim::{Scenario, built_in_or_file, flat_settings};
use crate::types::config::Value;
use crate::types::yaml;

macro_rules! built_in {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../config/studies/", $name, ".yaml")))),*]
    };
}

/// The files of `config/studies/`, by their paths there.
pub(super) const BUILT_IN: &[(&str, &str)] = built_in![
    "accuracy",
    "recovery",
    "guards",
    "cost",
    "wide",
    "real_kit",
    "scatter",
    "integrity",
    "tdoa",
    "gnss",
    "papers/blanco_maps",
    "papers/blanco_noise",
    "papers/fabresse_corrections",
    "papers/fabresse_inter_node",
    "papers/fabresse_scale",
    "papers/fabresse_weights",
    "papers/geneve_plaza1",
    "papers/lourenco",
    "papers/lourenco_large",
    "papers/methods",
    "papers/methods_recorded",
];

/// Dotted keys and their values, in the order written.
pub(crate) type Assignments = Vec<(String, Value)>;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Study {
    pub description: String,
    pub seeds: Option<u64>,
    /// None means the `field` scenario.
    pub cases: Vec<Case>,
    /// None means the case's own parameters.
    pub settings: Vec<Setting>,
    /// Applies to every case. Each key holds a list.
    #[serde(deserialize_with = "assignments")]
    pub sweep: Assignments,
    /// Applies to every case, after the case's own.
    #[serde(deserialize_with = "assignments")]
    pub set: Assignments,
}

/// What is flown: a scenario, or a recorded log.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Case {
    pub name: Option<String>,
    pub scenario: Option<String>,
    pub log: Option<PathBuf>,
    #[serde(deserialize_with = "assignments")]
    pub set: Assignments,
    #[serde(deserialize_with = "assignments")]
    pub sweep: Assignments,
    /// In place of the study's.
    pub settings: Vec<Setting>,
}

/// How it is estimated.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Setting {
    pub name: Option<String>,
    #[serde(deserialize_with = "assignments")]
    pub parameters: Assignments,
}

fn assignments<'de, D: Deserializer<'de>>(input: D) -> Result<Assignments, D::Error> {
    let text = yaml::to_string(&yaml::Value::deserialize(input)?).map_err(D::Error::custom)?;
    flat_settings("", &text).map_err(|error| D::Error::custom(format!("within it, {error}")))
}

impl Study {
    /// Paths in a file start from its folder, except that those of logs start from `logs_in`.
    pub(crate) fn load(name_or_file: &str, logs_in: Option<&Path>) -> anyhow::Result<Self> {
        let text = built_in_or_file("study", BUILT_IN, name_or_file)?;
        let mut study: Self = yaml::from_str(&text).with_context(|| name_or_file.to_owned())?;
        let is_built_in = BUILT_IN.iter().any(|(name, _)| *name == name_or_file);
        let folder =
            Path::new(name_or_file).parent().filter(|_| !is_built_in).unwrap_or(Path::new(""));
        for case in &mut study.cases {
            if let Some(log) = &mut case.log {
                *log = logs_in.unwrap_or(folder).join(&log);
            }
            if let Some(file) = case.scenario.as_mut().filter(|name| !Scenario::is_built_in(name)) {
                *file = folder.join(&file).display().to_string();
            }
        }
        Ok(study)
    }
}

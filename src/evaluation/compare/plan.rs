//! A study with its sweeps multiplied out and every setting checked, before anything is flown.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::study::{Assignments, Case, Setting, Study};
use crate::io::log::Source;
use crate::sim::Scenario;
use crate::types::config::{Config, Value};

/// Cases times settings times swept values.
const MAX_ROWS: usize = 1000;

pub(crate) struct Plan {
    pub(super) worlds: Vec<World>,
    /// The lines of the table.
    pub(super) rows: Vec<Row>,
}

/// A source of measurements. The rows that share one see the same flights and the same limit.
#[derive(PartialEq)]
pub(super) enum World {
    Simulated(Box<Scenario>),
    Recorded(PathBuf),
}

pub(super) struct Row {
    pub case: String,
    pub setting: String,
    /// One value of each swept key.
    pub swept: Assignments,
    pub world: usize,
    /// Applied over the world's own, which a random kit draws anew for each seed.
    pub parameters: Assignments,
}

impl World {
    /// The parameters that come with one flight.
    pub(super) fn config(&self, seed: u64) -> Result<Config> {
        match self {
            Self::Simulated(scenario) => Ok(scenario.drawn(seed).config()?),
            Self::Recorded(log) => Source::find(log)?.config(&[], &[]),
        }
    }
}

impl Row {
    pub(super) fn config(&self, of_world: &Config) -> Result<Config> {
        let mut config = of_world.clone();
        for (key, value) in &self.parameters {
            config.set_value(key, value)?;
        }
        Ok(config)
    }

    /// The case, the swept values and the setting.
    pub(super) fn labels(&self) -> [String; 3] {
        [self.case.clone(), describe(&self.swept), self.setting.clone()]
    }
}

impl Plan {
    /// `only` keeps the cases whose names contain any of its texts.
    pub(crate) fn new(study: &Study, only: &[String]) -> Result<Self> {
        let mut plan = Self { worlds: Vec::new(), rows: Vec::new() };
        let cases = or_default(&study.cases);
        for case in &cases {
            let name = case_name(case);
            if only.is_empty() || only.iter().any(|part| name.contains(part)) {
                plan.add_case(study, case).with_context(|| format!("case `{name}`"))?;
            }
        }
        let names: Vec<String> = cases.iter().map(case_name).collect();
        ensure!(!plan.rows.is_empty(), "--only matches none of the cases: {}", names.join("; "));
        Ok(plan)
    }

    fn add_case(&mut self, study: &Study, case: &Case) -> Result<()> {
        let settings = if case.settings.is_empty() { &study.settings } else { &case.settings };
        for swept in combinations(&[&case.sweep[..], &study.sweep].concat())? {
            let is_simulated = case.log.is_none();
            let (own_keys, own_parameters) =
                split(&[&case.set[..], &study.set].concat(), is_simulated);
            let (swept_keys, swept_parameters) = split(&swept, is_simulated);
            let world = self.add_world(case, &[own_keys, swept_keys].concat())?;
            let of_world = self.worlds[world].config(0)?;
            for setting in or_default(settings) {
                let parameters = [&own_parameters[..], &setting.parameters, &swept_parameters];
                let row = Row {
                    case: case_name(case),
                    setting: setting_name(&setting),
                    swept: swept.clone(),
                    world,
                    parameters: parameters.concat(),
                };
                let checked =
                    row.config(&of_world).and_then(|config| super::run::pipeline(&config));
                checked.with_context(|| format!("setting `{}`", row.setting))?;
                ensure!(self.rows.len() < MAX_ROWS, "more than the limit of {MAX_ROWS} rows");
                self.rows.push(row);
            }
        }
        Ok(())
    }

    /// Returns the world's index.
    fn add_world(&mut self, case: &Case, scenario_keys: &Assignments) -> Result<usize> {
        let world = match (&case.scenario, &case.log) {
            (Some(_), Some(_)) => bail!("has both `scenario` and `log`"),
            (name, None) => {
                let scenario =
                    Scenario::load_with(name.as_deref().unwrap_or("field"), scenario_keys)?;
                World::Simulated(Box::new(scenario))
            }
            (None, Some(log)) => World::Recorded(log.clone()),
        };
        let known = self.worlds.iter().position(|known| *known == world);
        let index = known.unwrap_or(self.worlds.len());
        if known.is_none() {
            self.worlds.push(world);
        }
        Ok(index)
    }
}

/// Scenario keys, and estimator parameters. A key that could be either is the scenario's.
fn split(assignments: &[(String, Value)], is_simulated: bool) -> (Assignments, Assignments) {
    let (mut scenario_keys, mut parameters) = (Vec::new(), Vec::new());
    for (key, value) in assignments.iter().cloned() {
        if let Some(parameter) = key.strip_prefix("parameters.") {
            parameters.push((parameter.to_owned(), value));
        } else if !is_simulated || Scenario::is_parameter_only(&key, &value) {
            parameters.push((key, value));
        } else {
            scenario_keys.push((key, value));
        }
    }
    (scenario_keys, parameters)
}

/// Every way to take one value from each key's list.
fn combinations(sweep: &[(String, Value)]) -> Result<Vec<Assignments>> {
    let mut all = vec![Vec::new()];
    for (key, values) in sweep {
        let values = match values {
            Value::List(values) if !values.is_empty() => values,
            other => bail!("sweep of `{key}`: expected a list of values, found {other}"),
        };
        ensure!(all.len() * values.len() <= MAX_ROWS, "more than the limit of {MAX_ROWS} rows");
        let extend = |earlier: Assignments| {
            values.iter().map(move |value| [&earlier[..], &[(key.clone(), value.clone())]].concat())
        };
        all = all.into_iter().flat_map(extend).collect();
    }
    Ok(all)
}

fn or_default<T: Clone + Default>(items: &[T]) -> Vec<T> {
    if items.is_empty() { vec![T::default()] } else { items.to_vec() }
}

fn case_name(case: &Case) -> String {
    let source = case.log.clone().or_else(|| case.scenario.as_ref().map(PathBuf::from));
    let stem = source.and_then(|path| Some(path.file_stem()?.to_string_lossy().into_owned()));
    case.name.clone().or(stem).unwrap_or_else(|| "field".to_owned())
}

fn setting_name(setting: &Setting) -> String {
    match &setting.name {
        Some(name) => name.clone(),
        None if setting.parameters.is_empty() => "default".to_owned(),
        None => describe(&setting.parameters),
    }
}

pub(super) fn describe(assignments: &[(String, Value)]) -> String {
    let words = assignments.iter().map(|(key, value)| {
        let key = key.strip_prefix("parameters.").unwrap_or(key);
        format!("{key}={}", value.text().unwrap_or_else(|_| value.to_string()))
    });
    words.collect::<Vec<_>>().join(" ")
}

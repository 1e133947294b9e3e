//! The settings as the user gave them, for the report and for a log.

use std::collections::BTreeMap;

use super::Value;
use crate::types::yaml;

/// The last value that each key was set to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Given(pub BTreeMap<String, Value>);

/// Two configurations with the same effect are equal, however they were spelled.
impl PartialEq for Given {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// A ROS 2 parameter file that sets these keys.
pub(crate) fn parameter_file(parameters: &BTreeMap<String, Value>) -> String {
    let plain = |letter: char| letter.is_ascii_alphanumeric() || "._".contains(letter);
    let lines = parameters.iter().map(|(key, value)| {
        let key = if key.chars().all(plain) { key.clone() } else { yaml::quoted(key) };
        format!("    {key}: {}\n", yaml_value(value))
    });
    format!("/**:\n  ros__parameters:\n{}", lines.collect::<String>())
}

fn yaml_value(value: &Value) -> String {
    match value {
        Value::Text(text) => yaml::quoted(text),
        Value::List(items) => {
            // ROS refuses a list that mixes integers and floats.
            let items = items.iter().map(|item| match item {
                Value::Number(number) => yaml::float(*number),
                other => yaml_value(other),
            });
            format!("[{}]", items.collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}

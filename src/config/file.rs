//! ROS 2 parameter files and `KEY=VALUE` overrides.

use super::{Config, ConfigError, Value};
use crate::yaml;

impl Config {
    /// Reads a ROS 2 parameter file.
    pub fn from_yaml(text: &str) -> Result<Self, ConfigError> {
        let document: yaml::Value =
            yaml::from_str(text).map_err(|error| ConfigError::Malformed(error.to_string()))?;
        let mut config = Self::default();
        for node in ["/**", "slam_node", "/slam_node"] {
            if let Some(parameters) =
                document.get(node).and_then(|node| node.get("ros__parameters"))
            {
                config.set_tree("", parameters)?;
            }
        }
        Ok(config)
    }

    /// Sets one key from YAML text, as `--set KEY=VALUE` does.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), ConfigError> {
        let tree = yaml::from_str(value)
            .map_err(|error| ConfigError::bad_value(key, error.to_string()))?;
        self.set_tree(key, &tree)
    }

    fn set_tree(&mut self, key: &str, tree: &yaml::Value) -> Result<(), ConfigError> {
        let refused = |cause| ConfigError::bad_value(key, cause);
        let Some(children) = tree.as_mapping() else {
            return self.set_value(key, &leaf(tree).map_err(refused)?);
        };
        for (name, child) in children {
            let name = leaf(name).and_then(|name| name.text()).map_err(refused)?;
            self.set_tree(&if key.is_empty() { name } else { format!("{key}.{name}") }, child)?;
        }
        Ok(())
    }
}

fn leaf(tree: &yaml::Value) -> Result<Value, String> {
    match tree {
        yaml::Value::Bool(flag) => Ok(Value::Flag(*flag)),
        yaml::Value::Number(number) => Ok(Value::Number(number.as_f64().unwrap_or(f64::NAN))),
        yaml::Value::String(text) => Ok(Value::Text(text.clone())),
        yaml::Value::Sequence(items) => {
            items.iter().map(leaf).collect::<Result<_, _>>().map(Value::List)
        }
        _ => Err("expected a number, text, a flag or a list".to_owned()),
    }
}

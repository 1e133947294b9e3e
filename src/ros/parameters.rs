//! ROS parameters as settings.

use std::collections::BTreeMap;
use std::sync::PoisonError;

use anyhow::{Result, ensure};
use r2r::ParameterValue;

use super::arguments;
use crate::types::config::{Config, ConfigError, Value};

pub(super) const USE_SIM_TIME: &str = "use_sim_time";
/// ROS itself gives these to any node.
const FOREIGN_PREFIXES: [&str; 2] = ["qos_overrides.", "start_type_description_service"];

/// The parameters that the node was started with, as flat keys.
pub(super) fn given(node: &r2r::Node) -> Result<BTreeMap<String, Value>> {
    let mut given = BTreeMap::new();
    for (key, parameter) in node.params.lock().unwrap_or_else(PoisonError::into_inner).iter() {
        let value = value(&parameter.value);
        given
            .insert(key.clone(), value.ok_or_else(|| ConfigError::bad_value(key, "has no value"))?);
    }
    given.extend(arguments::missed_parameters(&node.fully_qualified_name()?)?);
    given.retain(|key, _| !FOREIGN_PREFIXES.iter().any(|prefix| key.starts_with(prefix)));
    Ok(given)
}

fn value(parameter: &ParameterValue) -> Option<Value> {
    fn list<T: Clone>(items: &[T], item: impl Fn(T) -> Value) -> Value {
        Value::List(items.iter().cloned().map(item).collect())
    }
    Some(match parameter {
        ParameterValue::NotSet => return None,
        ParameterValue::Bool(flag) => Value::Flag(*flag),
        ParameterValue::Integer(number) => integer(*number),
        ParameterValue::Double(number) => Value::Number(*number),
        ParameterValue::String(text) => Value::Text(text.clone()),
        ParameterValue::BoolArray(flags) => list(flags, Value::Flag),
        ParameterValue::ByteArray(bytes) => list(bytes, |byte| integer(byte.into())),
        ParameterValue::IntegerArray(numbers) => list(numbers, integer),
        ParameterValue::DoubleArray(numbers) => list(numbers, Value::Number),
        ParameterValue::StringArray(texts) => list(texts, Value::Text),
    })
}

/// An integer too long for a float can only be an id, and keeps its digits.
fn integer(number: i64) -> Value {
    if number.unsigned_abs() < 1 << f64::MANTISSA_DIGITS {
        Value::Number(number as f64)
    } else {
        Value::Text(number.to_string())
    }
}

pub(super) fn slam_config(node: &r2r::Node) -> Result<Config> {
    let mut config = Config::default();
    for (key, value) in given(node)? {
        tracing::debug!("`{key}` is {value}");
        config.set_parsed(&key, Some(value))?;
    }
    let (map, odom, body) =
        (&config.node.map_frame, &config.node.odom_frame, &config.node.base_link_frame);
    ensure!(!map.is_empty() && !body.is_empty(), "`map_frame` and `base_link_frame` need names");
    ensure!(
        map != odom && map != body && odom != body,
        "`map_frame`, `odom_frame` and `base_link_frame` must differ"
    );
    Ok(config)
}

//! ROS parameters as settings, and the services that show them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};
use futures::FutureExt;
use futures::future::BoxFuture;
use r2r::indexmap::IndexMap;
use r2r::{Parameter, ParameterValue};

use super::arguments;
use crate::config::{Config, ConfigError, Value};

pub(super) const USE_SIM_TIME: &str = "use_sim_time";
/// ROS itself gives these to any node.
const FOREIGN_PREFIXES: [&str; 2] = ["qos_overrides.", "start_type_description_service"];

/// The parameters that the node was started with, as flat keys.
pub(super) fn given(node: &r2r::Node) -> Result<Vec<(String, Value)>> {
    let mut given = Vec::new();
    let delivered = delivered(node);
    for (key, parameter) in delivered.iter() {
        let value = value(&parameter.value);
        given
            .push((key.clone(), value.ok_or_else(|| ConfigError::bad_value(key, "has no value"))?));
    }
    given.extend(arguments::missed_parameters(&node.fully_qualified_name()?)?);
    given.retain(|(key, _)| !FOREIGN_PREFIXES.iter().any(|prefix| key.starts_with(prefix)));
    Ok(given)
}

fn delivered(node: &r2r::Node) -> MutexGuard<'_, IndexMap<String, Parameter>> {
    node.params.lock().unwrap_or_else(PoisonError::into_inner)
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
        config.set_value(&key, &value)?;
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

/// Answers `ros2 param`.
pub(super) struct ParameterServices(BoxFuture<'static, ()>);

impl ParameterServices {
    pub(super) fn new(node: &mut r2r::Node, use_sim_time: bool) -> Result<Self> {
        // Hidden for a moment, or r2r would subscribe to `/clock` beside `NodeClock`.
        delivered(node).shift_remove(USE_SIM_TIME);
        let (services, _) = node.make_derived_parameter_handler(Arc::new(Mutex::new(ReadOnly)))?;
        let flag = Parameter::new(ParameterValue::Bool(use_sim_time));
        delivered(node).insert(USE_SIM_TIME.to_owned(), flag);
        Ok(Self(services.boxed()))
    }

    /// To be called after each spin.
    pub(super) fn answer(&mut self) {
        (&mut self.0).now_or_never();
    }
}

/// Refuses changes, which r2r would otherwise accept to no effect.
struct ReadOnly;

impl r2r::RosParams for ReadOnly {
    fn register_parameters(
        &mut self,
        _prefix: &str,
        _parameter: Option<Parameter>,
        _all: &mut IndexMap<String, Parameter>,
    ) -> r2r::Result<()> {
        Ok(())
    }

    /// On an error, r2r answers with the value that the node was started with.
    fn get_parameter(&mut self, name: &str) -> r2r::Result<ParameterValue> {
        Err(r2r::Error::InvalidParameterName { name: name.to_owned() })
    }

    fn set_parameter(&mut self, name: &str, value: &ParameterValue) -> r2r::Result<()> {
        self.check_parameter(name, value)
    }

    fn check_parameter(&self, name: &str, _value: &ParameterValue) -> r2r::Result<()> {
        let msg = "parameters are read only at the start".to_owned();
        Err(r2r::Error::ParameterValueConv { name: name.to_owned(), msg })
    }
}

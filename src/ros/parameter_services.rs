//! The services behind `ros2 param`, and `/parameter_events`. r2r's own cannot say that a
//! parameter is read-only.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use futures::stream::{BoxStream, StreamExt};
use r2r::rcl_interfaces::msg::{
    ListParametersResult, Parameter, ParameterDescriptor, ParameterEvent, ParameterType,
    ParameterValue, SetParametersResult,
};
use r2r::rcl_interfaces::srv::{
    DescribeParameters, GetParameterTypes, GetParameters, ListParameters, SetParameters,
    SetParametersAtomically,
};

use super::clock::NodeClock;
use super::process::{TypedOutput, ready};
use crate::types::config::{Declared, Value};

pub(super) struct ParameterServices {
    declared: Arc<[Declared]>,
    /// Each answers a request when it is polled.
    services: Vec<BoxStream<'static, ()>>,
}

impl ParameterServices {
    pub(super) fn new(node: &mut r2r::Node, declared: Vec<Declared>) -> Result<Self> {
        announce(node, &declared)?;
        let mut this = Self { declared: declared.into(), services: Vec::new() };
        this.serve::<ListParameters::Service>(node, "list_parameters", |all, request| {
            ListParameters::Response { result: list(all, &request.prefixes, request.depth) }
        })?;
        this.serve::<GetParameters::Service>(node, "get_parameters", |all, request| {
            let values = request.names.iter().map(|name| value(all, name));
            GetParameters::Response { values: values.collect() }
        })?;
        this.serve::<GetParameterTypes::Service>(node, "get_parameter_types", |all, request| {
            let types = request.names.iter().map(|name| value(all, name).type_);
            GetParameterTypes::Response { types: types.collect() }
        })?;
        this.serve::<DescribeParameters::Service>(node, "describe_parameters", |all, request| {
            let descriptors = request.names.iter().map(|name| descriptor(all, name));
            DescribeParameters::Response { descriptors: descriptors.collect() }
        })?;
        this.serve::<SetParameters::Service>(node, "set_parameters", |all, request| {
            let results = request.parameters.iter().map(|change| refusal(all, change));
            SetParameters::Response { results: results.collect() }
        })?;
        let atomically = "set_parameters_atomically";
        this.serve::<SetParametersAtomically::Service>(node, atomically, |all, request| {
            let nothing_to_do = SetParametersResult { successful: true, reason: String::new() };
            let result = request.parameters.first().map_or(nothing_to_do, |it| refusal(all, it));
            SetParametersAtomically::Response { result }
        })?;
        Ok(this)
    }

    fn serve<S: r2r::WrappedServiceTypeSupport + 'static>(
        &mut self,
        node: &mut r2r::Node,
        name: &str,
        answer: fn(&[Declared], &S::Request) -> S::Response,
    ) -> Result<()>
    where
        r2r::ServiceRequest<S>: Send,
    {
        let qos = r2r::QosProfile::services_default();
        let declared = self.declared.clone();
        let answers = node.create_service::<S>(&format!("~/{name}"), qos)?.map(move |request| {
            let response = answer(&declared, &request.message);
            if let Err(error) = request.respond(response) {
                tracing::warn!("a service call could not be answered: {error}");
            }
        });
        self.services.push(answers.boxed());
        Ok(())
    }

    /// To be called after each spin.
    pub(super) fn answer(&mut self) {
        for service in &mut self.services {
            ready(service);
        }
    }
}

/// No parameter ever changes, so this is the only event. It is kept for late subscribers.
fn announce(node: &mut r2r::Node, all: &[Declared]) -> Result<()> {
    let parameter = |it: &Declared| Parameter { name: it.key.clone(), value: value(all, &it.key) };
    let event = ParameterEvent {
        stamp: NodeClock::new(false).now(),
        node: node.fully_qualified_name()?,
        new_parameters: all.iter().map(parameter).collect(),
        ..ParameterEvent::default()
    };
    let qos = r2r::QosProfile::default().keep_last(1).transient_local();
    TypedOutput::new(node, "/parameter_events", qos)?.send(&event);
    Ok(())
}

/// A depth of zero means any.
fn list(all: &[Declared], prefixes: &[String], depth: u64) -> ListParametersResult {
    let is_shallow = |rest: &str| depth == 0 || (rest.matches('.').count() as u64) < depth;
    let is_under = |key: &str, prefix: &String| match key.strip_prefix(prefix.as_str()) {
        Some("") => true,
        rest => rest.and_then(|rest| rest.strip_prefix('.')).is_some_and(is_shallow),
    };
    let keys = all.iter().map(|parameter| parameter.key.as_str()).filter(|key| match prefixes {
        [] => is_shallow(key),
        _ => prefixes.iter().any(|prefix| is_under(key, prefix)),
    });
    let groups: BTreeSet<_> =
        keys.clone().filter_map(|key| Some(key.rsplit_once('.')?.0)).collect();
    ListParametersResult {
        names: keys.map(str::to_owned).collect(),
        prefixes: groups.into_iter().map(str::to_owned).collect(),
    }
}

fn find<'a>(all: &'a [Declared], name: &str) -> Option<&'a Declared> {
    all.iter().find(|parameter| parameter.key == name)
}

fn value(all: &[Declared], name: &str) -> ParameterValue {
    let mut message = ParameterValue::default();
    let Some(parameter) = find(all, name) else { return message };
    message.type_ = match &parameter.value {
        Value::Flag(flag) => {
            message.bool_value = *flag;
            ParameterType::PARAMETER_BOOL as u8
        }
        Value::Number(number) if parameter.is_whole => {
            message.integer_value = *number as i64;
            ParameterType::PARAMETER_INTEGER as u8
        }
        Value::Number(number) => {
            message.double_value = *number;
            ParameterType::PARAMETER_DOUBLE as u8
        }
        // Ids, which stay text even where they look like numbers.
        Value::List(items) if items.iter().any(|item| matches!(item, Value::Text(_))) => {
            message.string_array_value = items.iter().flat_map(Value::text).collect();
            ParameterType::PARAMETER_STRING_ARRAY as u8
        }
        Value::List(items) if items.iter().all(|item| item.number().is_ok()) => {
            message.double_array_value = items.iter().flat_map(Value::number).collect();
            ParameterType::PARAMETER_DOUBLE_ARRAY as u8
        }
        other => {
            message.string_value = other.text().unwrap_or_else(|_| other.to_string());
            ParameterType::PARAMETER_STRING as u8
        }
    };
    message
}

fn descriptor(all: &[Declared], name: &str) -> ParameterDescriptor {
    ParameterDescriptor {
        name: name.to_owned(),
        type_: value(all, name).type_,
        description: find(all, name).map_or("", |parameter| parameter.description).to_owned(),
        read_only: true,
        ..ParameterDescriptor::default()
    }
}

fn refusal(all: &[Declared], change: &Parameter) -> SetParametersResult {
    let name = &change.name;
    let nearest = all.iter().min_by_key(|known| strsim::damerau_levenshtein(name, &known.key));
    let mut reason = "parameters are read only at the start: change the parameter file, and start \
                      the node again"
        .to_owned();
    if let Some(nearest) = nearest.filter(|nearest| nearest.key != *name) {
        reason = format!("there is no `{name}`, and the nearest is `{}`; {reason}", nearest.key);
    }
    SetParametersResult { successful: false, reason }
}

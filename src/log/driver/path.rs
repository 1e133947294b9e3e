//! A path to a field of a message, such as `nodes[].dis`.

use anyhow::{Result, anyhow};
use serde_json::Value;

const MAX_STEPS: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::log) struct FieldPath {
    text: String,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::log) enum Step {
    Field(String),
    /// `[]`
    Each,
    /// `[2]`
    At(usize),
}

impl FieldPath {
    pub(in crate::log) fn parse(text: &str) -> Result<Self, String> {
        let refusal = || {
            format!("expected a field such as distance, nodes[].dis or dis_arr[], found {text:?}")
        };
        let mut steps = Vec::new();
        for part in text.split('.') {
            let (name, index) = part.split_once('[').map_or((part, None), |(a, b)| (a, Some(b)));
            if name.is_empty() || !name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_') {
                return Err(refusal());
            }
            steps.push(Step::Field(name.to_owned()));
            match index.map(|index| index.strip_suffix(']').ok_or_else(refusal)).transpose()? {
                None => {}
                Some("") => steps.push(Step::Each),
                Some(index) => steps.push(Step::At(index.parse().map_err(|_| refusal())?)),
            }
        }
        if steps.len() > MAX_STEPS {
            return Err(format!("nested deeper than the limit of {MAX_STEPS} levels"));
        }
        Ok(Self { text: text.to_owned(), steps })
    }

    /// How many `[]` it has.
    pub(super) fn arrays(&self) -> usize {
        self.steps.iter().filter(|step| **step == Step::Each).count()
    }

    /// The value whose `[]` take these indices in turn, or the first array that they do not reach.
    pub(in crate::log) fn get<'a>(
        &self,
        message: &'a Value,
        indices: &[usize],
    ) -> Result<&'a Value> {
        let (mut value, mut indices) = (message, indices.iter());
        for step in &self.steps {
            let next = match step {
                Step::Field(name) => value.get(name),
                Step::At(index) => value.get(index),
                Step::Each => match indices.next() {
                    Some(index) => value.get(index),
                    None => break,
                },
            };
            value = next.ok_or_else(|| anyhow!("the message has no `{self}`"))?;
        }
        Ok(value)
    }

    /// JSON has no NaN or infinity, and gives null in their place. A flag counts as 0 or 1.
    pub(in crate::log) fn number(&self, message: &Value, indices: &[usize]) -> Result<f64> {
        match self.get(message, indices)? {
            Value::Null => Ok(f64::NAN),
            Value::Bool(flag) => Ok(f64::from(*flag)),
            other => other.as_f64().ok_or_else(|| anyhow!("`{self}` is not a number")),
        }
    }
}

impl std::fmt::Display for FieldPath {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.text)
    }
}

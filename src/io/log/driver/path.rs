//! A path to a field of a message, such as `nodes[].dis`.

use anyhow::{Result, anyhow};
use serde_json::Value;

const MAX_STEPS: usize = 32;

pub(super) type Indices = arrayvec::ArrayVec<usize, MAX_STEPS>;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::io::log) struct FieldPath {
    text: String,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::io::log) enum Step {
    Field(String),
    /// `[]` or `[1:5]`
    Each(Slice),
    /// `[2]`
    At(usize),
}

/// The items of an array from `start`, up to but not including `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::io::log) struct Slice {
    start: Option<usize>,
    end: Option<usize>,
}

impl Slice {
    /// Of the text between the brackets.
    pub(in crate::io::log) fn parse(text: &str) -> Option<Self> {
        if text.is_empty() {
            return Some(Self::default());
        }
        let (start, end) = text.split_once(':')?;
        let bound = |text: &str| (!text.is_empty()).then(|| text.parse()).transpose().ok();
        let (start, end) = (bound(start)?.unwrap_or(0), bound(end)?);
        end.is_none_or(|end| start < end).then_some(Self { start: Some(start), end })
    }

    pub(in crate::io::log) fn within(self, length: usize) -> std::ops::Range<usize> {
        self.start.unwrap_or(0)..self.end.map_or(length, |end| end.min(length))
    }

    /// The item that goes with `index` of `leading`. Two slices run side by side, and `[]` follows.
    pub(in crate::io::log) fn beside(self, leading: Self, index: usize) -> usize {
        self.start.map_or(index, |start| start.saturating_add(index - leading.start.unwrap_or(0)))
    }
}

impl FieldPath {
    pub(in crate::io::log) fn parse(text: &str) -> Result<Self, String> {
        let refusal = || {
            format!(
                "expected a field such as distance, nodes[].dis or dis_arr[0:4], found {text:?}"
            )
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
                Some(index) => {
                    let each = || Slice::parse(index).map(Step::Each);
                    steps.push(index.parse().map(Step::At).ok().or_else(each).ok_or_else(refusal)?);
                }
            }
        }
        if steps.len() > MAX_STEPS {
            return Err(format!("nested deeper than the limit of {MAX_STEPS} levels"));
        }
        Ok(Self { text: text.to_owned(), steps })
    }

    /// How many `[]` it has.
    pub(super) fn arrays(&self) -> usize {
        self.slices().count()
    }

    pub(super) fn slices(&self) -> impl Iterator<Item = Slice> {
        self.steps
            .iter()
            .filter_map(|step| if let Step::Each(it) = step { Some(*it) } else { None })
    }

    /// This path's indices that go with those of `leading`.
    pub(super) fn beside(&self, leading: &Self, indices: &[usize]) -> Indices {
        let slices = self.slices().zip(leading.slices()).zip(indices);
        slices.map(|((own, leading), index)| own.beside(leading, *index)).collect()
    }

    /// The value whose `[]` take these indices in turn, or the first array that they do not reach.
    pub(in crate::io::log) fn get<'a>(
        &self,
        message: &'a Value,
        indices: &[usize],
    ) -> Result<&'a Value> {
        let (mut value, mut indices) = (message, indices.iter());
        for step in &self.steps {
            let next = match step {
                Step::Field(name) => value.get(name),
                Step::At(index) => value.get(index),
                Step::Each(_) => match indices.next() {
                    Some(index) => value.get(index),
                    None => break,
                },
            };
            value = next.ok_or_else(|| anyhow!("the message has no `{self}`"))?;
        }
        Ok(value)
    }

    /// JSON has no NaN or infinity, and gives null in their place. A flag counts as 0 or 1.
    pub(in crate::io::log) fn number(&self, message: &Value, indices: &[usize]) -> Result<f64> {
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

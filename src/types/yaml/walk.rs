//! Goes through a document value by value, within limits, keeping track of lines.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer};

use crate::types::config::Value;

/// The parser's time grows with the square of the depth, so deeper text never reaches it.
const MAX_NESTING: usize = 64;
/// Counted with aliases expanded.
const MAX_VALUES: usize = 2_000_000;

/// Calls `visit` with the keys that lead to each value, in the order written. Keys stay exactly as
/// they were written, even `007` or `0x1A`. The value is `None` where it is empty, or is a list
/// that no parameter could hold. An error starts with its line.
pub(crate) fn walk(
    text: &str,
    mut visit: impl FnMut(&[String], Option<Value>) -> Result<(), String>,
) -> Result<(), String> {
    check_nesting(text)?;
    let mut walk = Walk { visit: &mut visit, keys: Vec::new(), lists: 0, values: 0, refusal: None };
    let Err(error) = (&mut walk).deserialize(serde_yaml::Deserializer::from_str(text)) else {
        return Ok(());
    };
    Err(match (walk.refusal, error.location()) {
        (Some(refusal), Some(place)) => format!("line {}: {refusal}", place.line()),
        (Some(refusal), None) => refusal,
        (None, _) => format!("not valid YAML: {error}"),
    })
}

pub(super) fn check_nesting(text: &str) -> Result<(), String> {
    let mut depth = 0usize;
    for (number, line) in (1..).zip(text.lines()) {
        for byte in line.bytes() {
            match byte {
                b'[' | b'{' if depth == MAX_NESTING => {
                    return Err(format!("line {number}: {}", too_deep()));
                }
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
    }
    Ok(())
}

fn too_deep() -> String {
    format!("nested deeper than the limit of {MAX_NESTING} levels")
}

type Visit<'a> = dyn FnMut(&[String], Option<Value>) -> Result<(), String> + 'a;

struct Walk<'a> {
    visit: &'a mut Visit<'a>,
    keys: Vec<String>,
    /// How many lists enclose the present value.
    lists: usize,
    values: usize,
    /// Kept aside, since the parser rewords the errors that pass through it.
    refusal: Option<String>,
}

impl Walk<'_> {
    fn refuse<E: de::Error>(&mut self, cause: String) -> E {
        E::custom(self.refusal.insert(cause))
    }

    /// Hands a value to the list that encloses it, or else to the visitor.
    fn found<E: de::Error>(&mut self, value: Option<Value>) -> Result<Option<Value>, E> {
        if self.lists > 0 {
            return Ok(value);
        }
        (self.visit)(&self.keys, value).map(|()| None).map_err(|cause| self.refuse(cause))
    }
}

impl<'de> DeserializeSeed<'de> for &mut Walk<'_> {
    type Value = Option<Value>;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        self.values += 1;
        if self.values > MAX_VALUES {
            return Err(self.refuse(format!("more than the limit of {MAX_VALUES} values")));
        }
        if self.keys.len() + self.lists > MAX_NESTING {
            return Err(self.refuse(too_deep()));
        }
        parser.deserialize_any(self)
    }
}

impl<'de> de::Visitor<'de> for &mut Walk<'_> {
    type Value = Option<Value>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a value with no tag")
    }

    fn visit_bool<E: de::Error>(self, flag: bool) -> Result<Self::Value, E> {
        self.found(Some(Value::Flag(flag)))
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Self::Value, E> {
        self.found(Some(Value::Number(number)))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Self::Value, E> {
        self.visit_f64(number as f64)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self::Value, E> {
        self.visit_f64(number as f64)
    }

    fn visit_i128<E: de::Error>(self, number: i128) -> Result<Self::Value, E> {
        self.visit_f64(number as f64)
    }

    fn visit_u128<E: de::Error>(self, number: u128) -> Result<Self::Value, E> {
        self.visit_f64(number as f64)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        self.found(Some(Value::Text(text.to_owned())))
    }

    fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
        self.found(None)
    }

    fn visit_none<E: de::Error>(self) -> Result<Self::Value, E> {
        self.found(None)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut items = Vec::new();
        self.lists += 1;
        while let Some(item) = list.next_element_seed(&mut *self)? {
            items.push(item);
        }
        self.lists -= 1;
        self.found(items.into_iter().collect::<Option<_>>().map(Value::List))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let values_before = self.values;
        while let Some(key) = map.next_key::<String>()? {
            self.keys.push(key);
            map.next_value_seed(&mut *self)?;
            self.keys.pop();
        }
        if self.values == values_before { self.found(None) } else { Ok(None) }
    }
}

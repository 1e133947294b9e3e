//! The only module that names the YAML crate, which is archived upstream.

mod walk;

use serde::Serialize;
use serde::de::{DeserializeOwned, Error as _};
pub(crate) use serde_yaml::{Error, Value};
pub(crate) use walk::walk;

const MAX_MESSAGE_CHARACTERS: usize = 400;

pub(crate) fn from_str<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    walk::check_nesting(text).map_err(Error::custom)?;
    if text.contains('*') {
        // Aliases can make a short text stand for a huge document; `walk` counts them.
        walk(text, |_, _| Ok(())).map_err(Error::custom)?;
    }
    // A message quotes the value at fault, which is the whole of a file that is no YAML.
    serde_yaml::from_str(text).map_err(|error| {
        let message = error.to_string();
        match message.char_indices().nth(MAX_MESSAGE_CHARACTERS) {
            Some((end, _)) => Error::custom(format!("{}...", &message[..end])),
            None => error,
        }
    })
}

pub(crate) fn to_string<T: Serialize>(value: &T) -> Result<String, Error> {
    serde_yaml::to_string(value)
}

/// Text that every YAML reader takes as text, whatever it holds.
pub(crate) fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|character| match character {
        '"' | '\\' => format!("\\{character}"),
        // Line separators and non-characters may not stand in a scalar, and brackets count as depth.
        '['
        | '{'
        | '\0'..='\x1f'
        | '\x7f'..='\u{9f}'
        | '\u{2028}'
        | '\u{2029}'
        | '\u{feff}'
        | '\u{fffe}'
        | '\u{ffff}' => format!("\\u{:04x}", u32::from(character)),
        _ => character.to_string(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

/// Every digit of a number, in a form that YAML 1.1 readers such as PyYAML also take as a float.
pub(crate) fn float(number: f64) -> String {
    let text = format!("{number:?}");
    match text.split_once('e') {
        Some((digits, exponent)) => {
            let point = if digits.contains('.') { "" } else { ".0" };
            let sign = if exponent.starts_with('-') { "" } else { "+" };
            format!("{digits}{point}e{sign}{exponent}")
        }
        None if number.is_finite() => text,
        None => ".nan".to_owned(),
    }
}

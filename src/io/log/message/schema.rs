//! The layout of a message type, from its `.msg` text.

use anyhow::{Context, Result, bail, ensure};

use super::Encoding;
use super::library::{Library, full_name};

const MAX_NESTING: usize = 32;
const MAX_TYPES: usize = 256;

/// A type and all that it uses, each after those it holds.
#[derive(Clone, Debug)]
pub(in crate::io::log) struct Schema {
    pub(super) types: Vec<Type>,
    pub(super) encoding: Encoding,
}

#[derive(Clone, Debug)]
pub(super) struct Type {
    pub name: String,
    pub fields: Vec<Field>,
    text: String,
    /// One for a type that holds no others.
    height: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Field {
    pub name: String,
    pub kind: Kind,
    pub count: Count,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Bool,
    /// Of so many bytes.
    Signed(usize),
    Unsigned(usize),
    Float(usize),
    Text,
    WideText,
    /// An index into `Schema::types`.
    Nested(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Count {
    One,
    Fixed(usize),
    /// The message gives the length.
    Sequence,
}

impl Schema {
    pub(in crate::io::log) fn new(
        name: &str,
        library: &Library,
        encoding: Encoding,
    ) -> Result<Self> {
        let mut schema = Self { types: Vec::new(), encoding };
        schema.add(name, library, 1)?;
        Ok(schema)
    }

    pub(super) fn root(&self) -> usize {
        self.types.len() - 1
    }

    /// The definitions end to end, as a bag stores them.
    pub(in crate::io::log) fn text(&self) -> String {
        let mut text = self.types[self.root()].text.clone();
        for used in self.types[..self.root()].iter().rev() {
            let (rule, name) = ("=".repeat(80), used.name.replace("/msg/", "/"));
            text += &format!("{rule}\nMSG: {name}\n{}", used.text);
        }
        text
    }

    fn add(&mut self, name: &str, library: &Library, depth: usize) -> Result<usize> {
        let known = self.types.iter().position(|known| known.name == name);
        ensure!(
            depth + known.map_or(1, |index| self.types[index].height) - 1 <= MAX_NESTING,
            "{name} holds itself, or is nested deeper than the limit of {MAX_NESTING} levels"
        );
        if let Some(index) = known {
            return Ok(index);
        }
        let (text, mut fields, mut height) = (library.text_of(name)?, Vec::new(), 1);
        for line in text.lines() {
            let declared =
                declaration(line).with_context(|| format!("the definition of {name}"))?;
            let Some((type_name, count, field)) = declared else { continue };
            let kind = match primitive(type_name, self.encoding) {
                Some(kind) => kind,
                None => {
                    let index = self.add(&resolve(type_name, name), library, depth + 1)?;
                    height = height.max(self.types[index].height + 1);
                    Kind::Nested(index)
                }
            };
            fields.push(Field { name: field.to_owned(), kind, count });
        }
        ensure!(self.types.len() < MAX_TYPES, "more than the limit of {MAX_TYPES} nested types");
        self.types.push(Type { name: name.to_owned(), fields, text, height });
        Ok(self.root())
    }
}

/// A field's type, count and name. `None` for a comment or a constant.
fn declaration(line: &str) -> Result<Option<(&str, Count, &str)>> {
    let line = line.split('#').next().unwrap_or_default().trim();
    if line.is_empty() {
        return Ok(None);
    }
    let malformed = || format!("cannot read {:?}", line.chars().take(60).collect::<String>());
    let (type_name, rest) = line.split_once(char::is_whitespace).with_context(malformed)?;
    let rest = rest.trim_start();
    let (name, rest) = rest.split_at(rest.find([' ', '\t', '=']).unwrap_or(rest.len()));
    if rest.trim_start().starts_with('=') {
        return Ok(None);
    }
    let Some((type_name, bound)) = type_name.split_once('[') else {
        return Ok(Some((type_name, Count::One, name)));
    };
    let count = match bound.strip_suffix(']') {
        Some(bound) if bound.is_empty() || bound.starts_with("<=") => Count::Sequence,
        Some(bound) => Count::Fixed(bound.parse().ok().with_context(malformed)?),
        None => bail!(malformed()),
    };
    Ok(Some((type_name, count, name)))
}

fn primitive(type_name: &str, encoding: Encoding) -> Option<Kind> {
    Some(match type_name.split("<=").next()? {
        "bool" => Kind::Bool,
        "byte" if encoding == Encoding::Ros1 => Kind::Signed(1),
        "int8" => Kind::Signed(1),
        "int16" => Kind::Signed(2),
        "int32" => Kind::Signed(4),
        "int64" => Kind::Signed(8),
        "uint8" | "byte" | "char" => Kind::Unsigned(1),
        "uint16" => Kind::Unsigned(2),
        "uint32" => Kind::Unsigned(4),
        "uint64" => Kind::Unsigned(8),
        "float32" => Kind::Float(4),
        "float64" => Kind::Float(8),
        "string" => Kind::Text,
        "wstring" => Kind::WideText,
        _ => return None,
    })
}

/// The full name of a type that `user` mentions.
fn resolve(type_name: &str, user: &str) -> String {
    match type_name {
        "time" => "builtin_interfaces/msg/Time".to_owned(),
        "duration" => "builtin_interfaces/msg/Duration".to_owned(),
        "Header" => "std_msgs/msg/Header".to_owned(),
        name if name.contains('/') => full_name(name),
        name => format!("{}/msg/{name}", user.split('/').next().unwrap_or_default()),
    }
}

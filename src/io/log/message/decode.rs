//! Picks wanted fields out of a serialised message, and steps over the rest.

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value};

use super::schema::{Count, Field, Kind, Schema};
use crate::io::log::driver::{FieldPath, Step};

/// In the wanted fields of one message.
const MAX_VALUES: usize = 1 << 17;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::io::log) enum Encoding {
    Ros1,
    /// ROS 2's plain CDR, in either byte order.
    Cdr,
}

/// Gives the same JSON as the live node gets, cut down to the wanted fields.
#[derive(Clone, Debug)]
pub(in crate::io::log) struct Decoder {
    schema: Schema,
    wanted: Wanted,
}

/// By the index of a field. It ends with the last one that is wanted.
#[derive(Clone, Debug, Default)]
struct Wanted(Vec<Option<Wanted>>);

impl Decoder {
    pub(in crate::io::log) fn new(schema: Schema) -> Self {
        Self { schema, wanted: Wanted::default() }
    }

    /// Fails, and wants nothing more, unless the path leads to a number, or to text where allowed.
    pub(in crate::io::log) fn want(&mut self, path: &FieldPath, may_be_text: bool) -> Result<()> {
        let indices = self.locate(path, may_be_text).with_context(|| format!("`{path}`"))?;
        let mut wanted = &mut self.wanted;
        for index in indices {
            wanted.0.resize(wanted.0.len().max(index + 1), None);
            wanted = wanted.0[index].get_or_insert_default();
        }
        Ok(())
    }

    fn locate(&self, path: &FieldPath, may_be_text: bool) -> Result<Vec<usize>> {
        let (mut kind, mut indices) = (Kind::Nested(self.schema.root()), Vec::new());
        let mut steps = path.steps.iter().peekable();
        while let Some(Step::Field(name)) = steps.next() {
            let Kind::Nested(holder) = kind else { bail!("nothing can follow a number or text") };
            let fields = &self.schema.types[holder].fields;
            let index = fields.iter().position(|field| field.name == *name);
            let index =
                index.with_context(|| format!("no field `{name}`; {}", self.list(holder)))?;
            let is_indexed = steps.next_if(|step| !matches!(step, Step::Field(_))).is_some();
            match (fields[index].count == Count::One, is_indexed) {
                (true, true) => bail!("`{name}` is not an array"),
                (false, false) => bail!("`{name}` is an array; write `{name}[]`"),
                _ => indices.push(index),
            }
            kind = fields[index].kind;
        }
        match kind {
            Kind::Nested(holder) => bail!("not a single value; {}", self.list(holder)),
            Kind::WideText => bail!("wide strings are not read"),
            Kind::Text if !may_be_text => bail!("text, not a number"),
            _ => Ok(indices),
        }
    }

    fn list(&self, holder: usize) -> String {
        let holder = &self.schema.types[holder];
        let named = |field: &Field| {
            format!("{}{}", field.name, if field.count == Count::One { "" } else { "[]" })
        };
        // Drivers keep their ranges in arrays of structures, so those are opened.
        let paths = holder.fields.iter().flat_map(|field| match field.kind {
            Kind::Nested(item) if field.count != Count::One => {
                let inner = self.schema.types[item].fields.iter();
                inner.map(|inner| format!("{}.{}", named(field), named(inner))).collect()
            }
            _ => vec![named(field)],
        });
        let shown = paths.take(50);
        format!("{} has {}", holder.name, shown.collect::<Vec<_>>().join(", "))
    }

    /// The type's own fields, in words.
    pub(in crate::io::log) fn describe(&self) -> String {
        self.list(self.schema.root())
    }

    pub(in crate::io::log) fn decode(&self, bytes: &[u8]) -> Result<Value> {
        let (bytes, is_big_endian) = match (self.schema.encoding, bytes) {
            (Encoding::Ros1, _) => (bytes, false),
            (Encoding::Cdr, [0, order @ (0 | 1), _, _, body @ ..]) => (body, *order == 0),
            (Encoding::Cdr, _) => bail!("the message is not plain CDR"),
        };
        let mut cursor = Cursor {
            schema: &self.schema,
            bytes,
            at: 0,
            is_big_endian,
            // Empty types take no bytes, so the message's length alone does not bound the work.
            steps_left: 1024 + 16 * bytes.len(),
            values_left: MAX_VALUES,
        };
        cursor.wanted_fields(self.schema.root(), &self.wanted)
    }
}

struct Cursor<'a> {
    schema: &'a Schema,
    bytes: &'a [u8],
    at: usize,
    is_big_endian: bool,
    steps_left: usize,
    values_left: usize,
}

impl<'a> Cursor<'a> {
    /// Stops after the last of them.
    fn wanted_fields(&mut self, holder: usize, wanted: &Wanted) -> Result<Value> {
        let mut object = Map::new();
        for (field, wanted) in self.schema.types[holder].fields.iter().zip(&wanted.0) {
            match wanted {
                Some(wanted) => drop(object.insert(field.name.clone(), self.read(field, wanted)?)),
                None => self.skip(field)?,
            }
        }
        Ok(object.into())
    }

    fn read(&mut self, field: &Field, wanted: &Wanted) -> Result<Value> {
        if field.count == Count::One {
            return self.read_one(field.kind, wanted);
        }
        (0..self.length(field.count)?).map(|_| self.read_one(field.kind, wanted)).collect()
    }

    fn read_one(&mut self, kind: Kind, wanted: &Wanted) -> Result<Value> {
        ensure!(self.values_left > 0, "the message has more than the limit of {MAX_VALUES} values");
        self.values_left -= 1;
        Ok(match kind {
            Kind::Bool => (self.bits(1)? != 0).into(),
            Kind::Unsigned(size) => self.bits(size)?.into(),
            Kind::Signed(size) => {
                let spare = 64 - 8 * size;
                ((self.bits(size)? << spare).cast_signed() >> spare).into()
            }
            Kind::Float(4) => f64::from(f32::from_bits(self.bits(4)? as u32)).into(),
            Kind::Float(_) => f64::from_bits(self.bits(8)?).into(),
            Kind::Text | Kind::WideText => {
                String::from_utf8_lossy(self.text(kind)?).trim_end_matches('\0').into()
            }
            Kind::Nested(holder) => {
                let object = self.wanted_fields(holder, wanted)?;
                let rest = &self.schema.types[holder].fields[wanted.0.len()..];
                rest.iter().try_for_each(|field| self.skip(field))?;
                object
            }
        })
    }

    fn skip(&mut self, field: &Field) -> Result<()> {
        self.step()?;
        let length = self.length(field.count)?;
        match field.kind {
            _ if length == 0 => Ok(()),
            Kind::Bool => self.take(1, length).map(drop),
            Kind::Signed(size) | Kind::Unsigned(size) | Kind::Float(size) => {
                self.take(size, length).map(drop)
            }
            Kind::Text | Kind::WideText => {
                (0..length).try_for_each(|_| self.text(field.kind).map(drop))
            }
            Kind::Nested(holder) => (0..length).try_for_each(|_| self.skip_whole(holder)),
        }
    }

    fn skip_whole(&mut self, holder: usize) -> Result<()> {
        self.step()?;
        let fields = &self.schema.types[holder].fields;
        if fields.is_empty() && self.schema.encoding == Encoding::Cdr {
            // IDL has no empty structs, so ROS 2 adds a byte.
            self.take(1, 1)?;
        }
        fields.iter().try_for_each(|field| self.skip(field))
    }

    fn step(&mut self) -> Result<()> {
        let left = self.steps_left.checked_sub(1);
        self.steps_left = left.context("the message has far more fields than bytes")?;
        Ok(())
    }

    fn length(&mut self, count: Count) -> Result<usize> {
        Ok(match count {
            Count::One => 1,
            Count::Fixed(length) => length,
            Count::Sequence => self.bits(4)? as usize,
        })
    }

    fn text(&mut self, kind: Kind) -> Result<&'a [u8]> {
        let length = self.length(Count::Sequence)?;
        self.take(if kind == Kind::WideText { 4 } else { 1 }, length)
    }

    fn bits(&mut self, size: usize) -> Result<u64> {
        let (bytes, push) = (self.take(size, 1)?.iter(), |bits, &byte| bits << 8 | u64::from(byte));
        Ok(if self.is_big_endian { bytes.fold(0, push) } else { bytes.rfold(0, push) })
    }

    /// `count` items of `size` bytes, which CDR aligns to their size.
    fn take(&mut self, size: usize, count: usize) -> Result<&'a [u8]> {
        let is_aligned = self.schema.encoding == Encoding::Cdr;
        let start = if is_aligned { self.at.next_multiple_of(size) } else { self.at };
        let end = start.saturating_add(size.saturating_mul(count));
        let bytes =
            self.bytes.get(start..end).context("the message is shorter than its definition")?;
        self.at = end;
        Ok(bytes)
    }
}

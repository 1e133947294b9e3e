//! Turns the messages of one topic into ranges.

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::condition::{Condition, Test};
use super::path::FieldPath;
use super::topic::Fit;
use crate::io::log::ids::Ids;
use crate::types::config::{ConfigError, NO_TOPIC, RangeInput};
use crate::types::measurement::{NodeId, Range};

const MAX_RANGES_PER_MESSAGE: usize = 4096;
pub(in crate::io::log) const STAMP_FIELDS: [&str; 2] = ["header.stamp.sec", "header.stamp.nanosec"];

#[derive(Clone, Debug)]
pub(crate) struct RangeReader {
    range: FieldPath,
    from: End,
    to: End,
    variance: Option<FieldPath>,
    valid: Option<(FieldPath, Test)>,
    /// With its ticks in a second.
    time: Option<(FieldPath, f64)>,
    units_per_metre: f64,
    stamps_on_arrival: bool,
    ids: Ids,
}

#[derive(Clone, Debug)]
enum End {
    Fixed(NodeId),
    Field(FieldPath),
    ArrayIndex,
}

/// The paths that the settings give.
pub(super) struct Fields([Option<FieldPath>; 6]);

impl Fields {
    pub(super) fn parse(settings: &RangeInput) -> Result<Self, ConfigError> {
        let RangeInput { range, from, to, variance, valid, time, .. } = settings;
        let named: [(&str, &str); 6] = [
            ("range", range),
            ("from", from),
            ("to", to),
            ("variance", variance),
            ("valid", Condition::parse(valid).field),
            ("time", time),
        ];
        let mut paths: [Option<FieldPath>; 6] = Default::default();
        for (index, (key, text)) in named.into_iter().enumerate().filter(|(_, it)| !it.1.is_empty())
        {
            let path = FieldPath::parse(text).map_err(|cause| refused(key, cause))?;
            if paths[0].as_ref().is_some_and(|range| path.arrays() > range.arrays()) {
                return Err(refused(key, "it has more [] than `input.ranges.range`"));
            }
            paths[index] = Some(path);
        }
        Ok(Self(paths))
    }
}

fn refused(key: &str, cause: impl Into<String>) -> ConfigError {
    ConfigError::bad_value(&format!("input.ranges.{key}"), cause)
}

impl RangeReader {
    pub(super) fn new(
        settings: &RangeInput,
        topic: Fit<'_>,
        robot: Option<NodeId>,
    ) -> Result<Self, ConfigError> {
        let Fields([range, from, to, variance, valid, time]) = Fields::parse(settings)?;
        let range =
            range.ok_or_else(|| refused("range", "set it to the field with the distance"))?;
        let end = |in_topic: Option<&str>, path: Option<FieldPath>| {
            in_topic.map(|id| End::Fixed(id.into())).or(path.map(End::Field))
        };
        let from = end(topic.from, from.filter(|_| settings.from != NO_TOPIC))
            .or(robot.map(End::Fixed))
            .ok_or_else(|| {
                refused(
                    "from",
                    "there are several `tags`, so set it to the field with the tag's id",
                )
            })?;
        let to = end(topic.to, to).or((range.arrays() > 0).then_some(End::ArrayIndex));
        let to = to.ok_or_else(|| {
            refused("to", "set it to the field with the other radio's id, or put {to} in the topic")
        })?;
        Ok(Self {
            range,
            from,
            to,
            variance,
            valid: valid.map(|path| (path, Condition::parse(&settings.valid).test)),
            time: time.map(|path| (path, settings.ticks_per_second.unwrap_or(1.0))),
            units_per_metre: settings.units_per_metre.unwrap_or(1.0),
            stamps_on_arrival: settings.stamps_on_arrival,
            ids: Ids::default(),
        })
    }

    /// The fields that it reads, but for the header's. The second of each pair says if text will do.
    pub(in crate::io::log) fn fields(&self) -> impl Iterator<Item = (&FieldPath, bool)> {
        let ids = [&self.from, &self.to].into_iter().filter_map(|end| match end {
            End::Field(path) => Some((path, true)),
            _ => None,
        });
        let numbers = std::iter::once(&self.range).chain(&self.variance);
        let numbers = numbers.chain(self.valid.iter().map(|it| &it.0));
        let numbers = numbers.chain(self.time.iter().map(|it| &it.0));
        numbers.map(|path| (path, false)).chain(ids)
    }

    /// The ranges in one message. With no header to go by, they are stamped `arrival_s`.
    pub(crate) fn read(&mut self, message: &Value, arrival_s: f64) -> Result<Vec<Range>> {
        let stamp_s = header_stamp_s(message).filter(|_| !self.stamps_on_arrival);
        let mut ranges = Vec::new();
        self.gather(message, stamp_s.unwrap_or(arrival_s), &mut Vec::new(), &mut ranges)?;
        Ok(ranges)
    }

    /// Goes through every choice of `indices`, one for each `[]` of the range's path.
    fn gather(
        &mut self,
        message: &Value,
        time_s: f64,
        indices: &mut Vec<usize>,
        ranges: &mut Vec<Range>,
    ) -> Result<()> {
        if indices.len() == self.range.arrays() {
            ensure!(
                ranges.len() < MAX_RANGES_PER_MESSAGE,
                "the message has more than the limit of {MAX_RANGES_PER_MESSAGE} ranges"
            );
            ranges.extend(self.range_at(message, time_s, indices)?);
            return Ok(());
        }
        let array = self.range.get(message, indices)?.as_array();
        let length = array.with_context(|| format!("`{}` is not an array", self.range))?.len();
        let slice = self.range.slices().nth(indices.len()).unwrap_or_default();
        for index in slice.within(length) {
            indices.push(index);
            self.gather(message, time_s, indices, ranges)?;
            indices.pop();
        }
        Ok(())
    }

    /// `None` where the driver marks it as not valid.
    fn range_at(
        &mut self,
        message: &Value,
        time_s: f64,
        indices: &[usize],
    ) -> Result<Option<Range>> {
        let number = |path: &FieldPath| path.number(message, &path.beside(&self.range, indices));
        if let Some((path, test)) = &self.valid
            && !test.passes(number(path)?)
        {
            return Ok(None);
        }
        let time_s = match self.time.as_ref().filter(|_| !self.stamps_on_arrival) {
            Some((path, ticks_per_second)) => number(path)? / ticks_per_second,
            None => time_s,
        };
        let variance = self.variance.as_ref().map_or(Ok(0.0), number)?;
        Ok(Some(Range {
            time_s,
            range_m: self.range.number(message, indices)? / self.units_per_metre,
            variance_m2: variance / self.units_per_metre.powi(2),
            from: self.from.id(message, &self.range, indices, &mut self.ids)?,
            to: self.to.id(message, &self.range, indices, &mut self.ids)?,
        }))
    }
}

impl End {
    fn id(
        &self,
        message: &Value,
        range: &FieldPath,
        indices: &[usize],
        ids: &mut Ids,
    ) -> Result<NodeId> {
        let path = match self {
            Self::Fixed(id) => return Ok(id.clone()),
            Self::ArrayIndex => return Ok(ids.share(&indices[indices.len() - 1].to_string())),
            Self::Field(path) => path,
        };
        match path.get(message, &path.beside(range, indices))? {
            Value::String(text) => Ok(ids.share(text)),
            // A driver that packs everything into floats means 3 by 3.0.
            Value::Number(number) => Ok(ids.share(number.to_string().trim_end_matches(".0"))),
            _ => bail!("`{path}` is neither a number nor text"),
        }
    }
}

/// `None` for a message with no header.
pub(in crate::io::log) fn header_stamp_s(message: &Value) -> Option<f64> {
    let stamp = message.get("header")?.get("stamp")?;
    Some(stamp.get("sec")?.as_f64()? + stamp.get("nanosec")?.as_f64()? / 1e9)
}

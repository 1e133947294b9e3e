//! `input.ranges.*`: ranges out of any driver's own messages, from a bag or live.

mod condition;
mod path;
mod reader;
#[cfg(test)]
mod tests;
mod topic;

pub(super) use condition::{Condition, Test};
pub(super) use path::{FieldPath, Slice, Step};
pub(crate) use reader::RangeReader;
pub(super) use reader::{STAMP_FIELDS, header_stamp_s};
pub(super) use topic::TopicPattern;

use super::tdoa::{DIFFERENCE_TYPE, names_a_difference};
use crate::types::config::{Config, ConfigError, DEFAULT_TAG, RangeInput};
use crate::types::measurement::NodeId;

/// The files of `config/drivers`, by the names that `input.ranges.driver` takes.
const SHIPPED: [(&str, &str); 6] = [
    ("mrpt_beacon", include_str!("../../../../config/drivers/mrpt_beacon.yaml")),
    ("nooploop_nodeframe2", include_str!("../../../../config/drivers/nooploop_nodeframe2.yaml")),
    ("nooploop_nodeframe3", include_str!("../../../../config/drivers/nooploop_nodeframe3.yaml")),
    ("nooploop_tagframe0", include_str!("../../../../config/drivers/nooploop_tagframe0.yaml")),
    ("p2p_range", include_str!("../../../../config/drivers/p2p_range.yaml")),
    ("sensor_msgs_range", include_str!("../../../../config/drivers/sensor_msgs_range.yaml")),
];
pub(crate) const OWN_TYPE: &str = "ro_slam/msg/Range";
/// Usually a sonar or a lidar, so never taken for a radio by its type alone.
const GENERIC_TYPE: &str = "sensor_msgs/msg/Range";

/// Decides which topics carry ranges, and makes a reader for each.
#[derive(Clone, Debug)]
pub(crate) struct Driver {
    settings: RangeInput,
    topic: Option<TopicPattern>,
    /// The settings of the types that need none from the user.
    known: Vec<RangeInput>,
    robot: Option<NodeId>,
}

impl Driver {
    pub(crate) fn new(config: &Config) -> Result<Self, ConfigError> {
        let mut known = Vec::new();
        for (_, text) in SHIPPED {
            known.push(Config::from_yaml(text)?.input.ranges);
        }
        let settings = settings(config)?;
        known.push(own_settings());
        reader::Fields::parse(&settings)?;
        let topic = (!settings.topic.is_empty()).then(|| TopicPattern::parse(&settings.topic));
        let topic =
            topic.transpose().map_err(|it| ConfigError::bad_value("input.ranges.topic", it))?;
        Ok(Self { settings, topic, known, robot: robot(config) })
    }

    /// `input.ranges.topic`, with a shipped driver's filled in.
    pub(crate) fn topic(&self) -> Option<&str> {
        self.topic.as_ref().map(TopicPattern::as_str)
    }

    /// `input.ranges.type`, with a shipped driver's filled in.
    pub(crate) fn message_type(&self) -> Option<&str> {
        Some(self.settings.message_type.as_str()).filter(|name| !name.is_empty())
    }

    /// Whether only the fields of a topic's messages can tell that it carries ranges.
    pub(super) fn goes_by_fields(&self) -> bool {
        self.topic.is_none() && self.message_type().is_none() && !self.settings.range.is_empty()
    }

    /// If the topic is one to read, the absolute `input.ranges.topic` that names it and its kin.
    pub(crate) fn family(&self, topic: &str, message_type: &str) -> Option<String> {
        if let Some(pattern) = &self.topic {
            return Some(format!("{}{}", pattern.fit(topic)?.namespace, pattern.as_str()));
        }
        let fits = match self.message_type() {
            Some(wanted) => is_same_type(wanted, message_type),
            None if self.goes_by_fields() => true,
            None => message_type != GENERIC_TYPE && self.known(message_type).is_some(),
        };
        fits.then(|| topic.to_owned())
    }

    /// `topic` is a full name, with its leading slash.
    pub(crate) fn reader(
        &self,
        topic: &str,
        message_type: &str,
    ) -> Result<RangeReader, ConfigError> {
        let mut settings = self.settings.clone();
        let fit = self.topic.as_ref().and_then(|pattern| pattern.fit(topic)).unwrap_or_default();
        // Whoever names the range's field describes the whole message.
        if let Some(known) = self.known(message_type).filter(|_| settings.range.is_empty()) {
            fill_in(&mut settings, known);
        }
        if message_type == DIFFERENCE_TYPE || names_a_difference(&settings.range) {
            let cause = format!(
                "names differences of ranges (TDoA), which cannot be read as ranges: they are read \
                 from {DIFFERENCE_TYPE}, on the topic `input.tdoa.topic`"
            );
            return Err(ConfigError::bad_value("input.ranges", cause));
        }
        RangeReader::new(&settings, fit, self.robot.clone())
    }

    fn known(&self, message_type: &str) -> Option<&RangeInput> {
        self.known.iter().find(|known| is_same_type(&known.message_type, message_type))
    }
}

/// `input.ranges.*`, with a shipped driver's filled in.
pub(super) fn settings(config: &Config) -> Result<RangeInput, ConfigError> {
    let mut settings = config.input.ranges.clone();
    if !settings.driver.is_empty() {
        let Some((_, text)) = SHIPPED.iter().find(|(name, _)| *name == settings.driver) else {
            let cause = format!("expected one of {}", SHIPPED.map(|(name, _)| name).join(", "));
            return Err(ConfigError::bad_value("input.ranges.driver", cause));
        };
        fill_in(&mut settings, &Config::from_yaml(text)?.input.ranges);
    }
    Ok(settings)
}

/// The vehicle's radio, unless it has several and none is `DEFAULT_TAG`.
pub(super) fn robot(config: &Config) -> Option<NodeId> {
    let tags = &config.site.tags_m;
    match tags.keys().collect::<Vec<_>>()[..] {
        [only] => Some(only.clone()),
        _ => (tags.is_empty() || tags.contains_key(DEFAULT_TAG)).then(|| DEFAULT_TAG.into()),
    }
}

/// Ports of a driver to ROS 2 often rename its package, but `Range` alone says too little.
fn is_same_type(first: &str, second: &str) -> bool {
    let name = first.rsplit('/').next();
    first == second || (name == second.rsplit('/').next() && name != Some("Range"))
}

fn own_settings() -> RangeInput {
    RangeInput {
        message_type: OWN_TYPE.to_owned(),
        range: "range".to_owned(),
        from: "from_id".to_owned(),
        to: "to_id".to_owned(),
        variance: "variance".to_owned(),
        ..RangeInput::default()
    }
}

fn fill_in(settings: &mut RangeInput, shipped: &RangeInput) {
    for (setting, fallback) in [
        (&mut settings.topic, &shipped.topic),
        (&mut settings.message_type, &shipped.message_type),
        (&mut settings.range, &shipped.range),
        (&mut settings.from, &shipped.from),
        (&mut settings.to, &shipped.to),
        (&mut settings.variance, &shipped.variance),
        (&mut settings.valid, &shipped.valid),
    ] {
        if setting.is_empty() {
            setting.clone_from(fallback);
        }
    }
    settings.units_per_metre = settings.units_per_metre.or(shipped.units_per_metre);
}

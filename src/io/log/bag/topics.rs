//! The topics of a bag, each with the role that its type or the settings suggest.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

use super::container::Channel;
use crate::io::log::driver::{Driver, TopicPattern};
use crate::io::log::folder::is_table;
use crate::io::log::message::{Decoder, Encoding, Library, Schema, full_name};
use crate::io::log::message::{Role, Translator};
use crate::types::config::{Config, ConfigError, NO_TOPIC, OnArrival};

const MAX_TOPICS: usize = 16_384;
const MAX_NAME_BYTES: usize = 1024;

pub(super) struct Topic {
    pub name: String,
    pub message_type: String,
    pub messages: u64,
    pub candidate: Option<Candidate>,
}

/// A topic that will be read, unless another competes for its role.
pub(super) struct Candidate {
    pub role: Role,
    /// The setting that names it. The topics of one driver's pairs share theirs.
    pub family: String,
    pub translator: Result<Translator>,
    pub undecodable: u64,
    pub no_fixes: u64,
    pub first_failure: Option<anyhow::Error>,
    /// Whether any of its stamps was other than zero.
    pub is_stamped: bool,
}

pub(super) struct Topics {
    pub all: Vec<Topic>,
    /// The roles, but for ranges, whose topic is set.
    pub set: Vec<(Role, TopicPattern)>,
    pub driver: Driver,
    on_arrival: OnArrival,
    library: Library,
    by_name_and_type: HashMap<(String, String), usize>,
}

impl Topics {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let input = &config.input;
        let mut set = Vec::new();
        for (role, topic) in [
            (Role::TruePath, &input.truth_topic),
            (Role::Differences, &input.tdoa_topic),
            (Role::Fixes, &input.gnss_topic),
            (Role::Odometry, &input.odometry_topic),
            (Role::Imu, &input.imu_topic),
            (Role::Pressure, &input.pressure_topic),
            (Role::Altitude, &input.altitude_topic),
        ] {
            let key = format!("input.{}.topic", role.name());
            let pattern =
                TopicPattern::parse(topic).map_err(|it| ConfigError::bad_value(&key, it))?;
            // The true path may be a table in the bag's folder.
            let is_table = role == Role::TruePath && is_table(topic.as_ref());
            set.extend((!topic.is_empty() && !is_table).then_some((role, pattern)));
        }
        let sourced = std::env::var_os("AMENT_PREFIX_PATH").unwrap_or_default();
        let sourced = std::env::split_paths(&sourced).filter(|prefix| prefix.is_absolute());
        let given = (!input.definitions.is_empty()).then(|| PathBuf::from(&input.definitions));
        let library =
            Library::new(given.into_iter().chain(sourced.map(|it| it.join("share"))).collect());
        let driver = Driver::new(config)?;
        let on_arrival = input.on_arrival;
        Ok(Self {
            all: Vec::new(),
            set,
            driver,
            on_arrival,
            library,
            by_name_and_type: HashMap::new(),
        })
    }

    /// A topic keeps its index across the parts of a bag, and across passes.
    pub(super) fn declare(&mut self, channel: &Channel<'_>) -> Result<usize> {
        ensure!(
            channel.topic.len().max(channel.message_type.len()) <= MAX_NAME_BYTES,
            "the name of a topic or a type is longer than the limit of {MAX_NAME_BYTES} bytes"
        );
        let name = format!("/{}", channel.topic.trim_start_matches('/'));
        let key = (name, full_name(channel.message_type));
        if let Some(&index) = self.by_name_and_type.get(&key) {
            return Ok(index);
        }
        ensure!(self.all.len() < MAX_TOPICS, "more than the limit of {MAX_TOPICS} topics");
        let (name, message_type) = key.clone();
        let candidate = self.candidate(&name, &message_type, channel);
        self.by_name_and_type.insert(key, self.all.len());
        self.all.push(Topic { name, message_type, messages: 0, candidate });
        Ok(self.all.len() - 1)
    }

    fn candidate(
        &self,
        name: &str,
        message_type: &str,
        channel: &Channel<'_>,
    ) -> Option<Candidate> {
        let candidate = |role, family, translator| {
            let (undecodable, no_fixes, first_failure, is_stamped) = Default::default();
            Some(Candidate {
                role,
                family,
                translator,
                undecodable,
                no_fixes,
                first_failure,
                is_stamped,
            })
        };
        let decoder = || self.decoder(message_type, channel);
        if let Some(family) = self.driver.family(name, message_type) {
            let translator = decoder().and_then(|decoder| {
                let reader = self.driver.reader(name, message_type);
                let reader =
                    reader.map_err(|cause| anyhow::anyhow!("{cause}; {}", decoder.describe()))?;
                Translator::for_ranges(decoder, reader)
            });
            if translator.is_ok() || !self.driver.goes_by_fields() {
                return candidate(Role::Ranges, family, translator);
            }
        }
        let mut named = self.set.iter().filter(|(_, pattern)| pattern.as_str() != NO_TOPIC);
        let named = named.find(|(_, pattern)| pattern.fit(name).is_some()).map(|(role, _)| *role);
        let role = named.or(Role::by_type(name, message_type).filter(|role| !self.is_set(*role)))?;
        let on_arrival = role.is_among(self.on_arrival);
        candidate(
            role,
            name.to_owned(),
            decoder().and_then(|it| Translator::new(it, role, on_arrival)),
        )
    }

    pub(super) fn is_set(&self, role: Role) -> bool {
        self.set.iter().any(|(set, _)| *set == role)
    }

    fn decoder(&self, message_type: &str, channel: &Channel<'_>) -> Result<Decoder> {
        let encoding = match channel.encoding {
            "cdr" => Encoding::Cdr,
            "ros1" => Encoding::Ros1,
            other => {
                bail!("its messages are encoded as {other:.40?}, and only cdr and ros1 are read")
            }
        };
        let library = self.library.with(message_type, channel.definition)?;
        Ok(Decoder::new(Schema::new(message_type, &library, encoding)?))
    }
}

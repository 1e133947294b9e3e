//! Ranges from a driver's own messages. Their topics and types are found in the graph as they appear.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::StreamExt;
use r2r::QosProfile;
use r2r::builtin_interfaces::msg::Time;
use serde::Deserialize;

use super::arguments;
use super::batch::Arrival;
use super::clock::NodeClock;
use super::convert::seconds;
use super::inputs::Decoded;
use crate::io::log::driver::{Driver, RangeReader};
use crate::types::config::{Config, RangeInput};
use crate::types::measurement::Measurement;

const SEARCH_PERIOD: Duration = Duration::from_millis(200);
const MAX_TOPICS: usize = 1000;

pub(super) struct DriverTopics {
    driver: Driver,
    /// The node's own, with a slash at the end.
    namespace: String,
    qos: QosProfile,
    clock: NodeClock,
    seen: BTreeSet<String>,
    next_search: Instant,
}

impl DriverTopics {
    /// `None` where no key describes a driver, so that ranges come as `ro_slam/Range`.
    pub(super) fn new(
        node: &r2r::Node,
        config: &Config,
        qos: &QosProfile,
        clock: &NodeClock,
    ) -> Result<Option<Self>> {
        let stamps_on_arrival = config.input.ranges.stamps_on_arrival;
        if config.input.ranges == (RangeInput { stamps_on_arrival, ..RangeInput::default() }) {
            return Ok(None);
        }
        let mut driver = Driver::new(config)?;
        let namespace = format!("{}/", node.namespace()?.trim_end_matches('/'));
        let remapped = [driver.topic().unwrap_or("ranges"), "ranges"]
            .into_iter()
            .find_map(|name| arguments::remapping(name, &namespace));
        if remapped.is_some() || driver.topic().or(driver.message_type()).is_none() {
            let mut config = config.clone();
            config.input.ranges.topic = remapped.unwrap_or_else(|| "ranges".to_owned());
            driver = Driver::new(&config)?;
        }
        Ok(Some(Self {
            driver,
            namespace,
            qos: qos.clone(),
            clock: clock.clone(),
            seen: BTreeSet::new(),
            next_search: Instant::now(),
        }))
    }

    /// Subscribes to each topic that has appeared, or says why it cannot.
    pub(super) fn search(&mut self, node: &mut r2r::Node) -> Vec<Result<(String, Decoded)>> {
        if Instant::now() < self.next_search || self.seen.len() > MAX_TOPICS {
            return Vec::new();
        }
        self.next_search = Instant::now() + SEARCH_PERIOD;
        let mut found = Vec::new();
        for (topic, types) in node.get_topic_names_and_types().unwrap_or_default() {
            let Some(message_type) = types.first() else { continue };
            if self.is_wanted(&topic, message_type) && self.seen.insert(topic.clone()) {
                let messages =
                    self.subscribe(node, &topic, message_type).map(|it| (topic.clone(), it));
                found.push(messages.with_context(|| format!("cannot read ranges from {topic}")));
            }
        }
        found
    }

    /// A name that is not absolute is in the node's namespace, so that each vehicle hears its own.
    fn is_wanted(&self, topic: &str, message_type: &str) -> bool {
        self.driver.family(topic, message_type).is_some_and(|family| match self.driver.topic() {
            Some(pattern) => {
                family == pattern || family.strip_prefix(&self.namespace) == Some(pattern)
            }
            None => topic.starts_with(&self.namespace),
        })
    }

    fn subscribe(&self, node: &mut r2r::Node, topic: &str, message_type: &str) -> Result<Decoded> {
        ensure!(
            self.seen.len() <= MAX_TOPICS,
            "there are more than the limit of {MAX_TOPICS} topics"
        );
        let mut reader = self.driver.reader(topic, message_type)?;
        let package = message_type.split('/').next().unwrap_or_default();
        let messages = node.subscribe_untyped(topic, message_type, self.qos.clone());
        let messages = messages.with_context(|| {
            format!("to subscribe to {message_type}, build with RO_SLAM_DRIVERS={package}")
        })?;
        tracing::info!("reading ranges from {topic} ({message_type})");
        let (clock, topic) = (self.clock.clone(), topic.to_owned());
        let decoded = messages.map(move |message| {
            decode(&mut reader, &message?, clock.now()).with_context(|| format!("on {topic}"))
        });
        Ok(decoded.boxed())
    }
}

fn decode(
    reader: &mut RangeReader,
    message: &serde_json::Value,
    now: Time,
) -> Result<Vec<Arrival>> {
    let own_stamp = Time::deserialize(&message["header"]["stamp"]).ok();
    let ranges = reader.read(message, seconds(&now))?.into_iter();
    let arrivals = ranges.map(|range| Arrival {
        stamp: own_stamp
            .as_ref()
            .filter(|own| seconds(own) == range.time_s)
            .unwrap_or(&now)
            .clone(),
        measurement: Measurement::Range(range),
        frame: message["header"]["frame_id"].as_str().unwrap_or_default().to_owned(),
        twist: None,
        body_rates_rad_s: None,
    });
    Ok(arrivals.collect())
}

//! `fleet.topic`. The pieces are fused on a thread of their own, so that no pose waits for it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Instant;

use anyhow::{Context, Result};
use futures::stream::{self, BoxStream, StreamExt};
use r2r::QosProfile;
use r2r::ro_slam::msg::FleetPacket;

use super::process::TypedOutput;
use crate::pipeline::{Pipeline, Status};
use crate::site::fleet::{Common, Fleet, SURVEY_PERIOD_S, Survey};
use crate::types::config::Config;

pub(super) const TICK_HZ: f64 = 10.0;
/// Gathering the own piece may take at most this share of the estimator's thread.
const SURVEY_SHARE: f64 = 0.05;

/// Best effort, since the exchange asks again for what it lacks, and DDS would flood a poor link.
fn qos() -> QosProfile {
    QosProfile::default().keep_last(256).best_effort()
}

pub(super) fn subscribe(
    node: &mut r2r::Node,
    config: &Config,
) -> Result<BoxStream<'static, FleetPacket>> {
    Ok(match config.fleet.topic.as_str() {
        "" => stream::pending().boxed(),
        topic => node.subscribe(topic, qos()).context("`fleet.topic`")?.boxed(),
    })
}

/// Without a `fleet.topic` it stays alone, and leaves the pipeline's output as it is.
pub(super) struct FleetLink {
    pub fleet: Fleet,
    wiring: Option<Wiring>,
    started: Instant,
    /// `None` while a survey is being fused.
    survey_due_s: Option<f64>,
    survey_period_s: f64,
}

struct Wiring {
    output: TypedOutput<FleetPacket>,
    surveys: Sender<Survey>,
    fused: Receiver<Common>,
}

impl Wiring {
    fn new(node: &mut r2r::Node, topic: &str) -> Result<Self> {
        let output = TypedOutput::new(node, topic, qos()).context("`fleet.topic`")?;
        let ((surveys, waiting), (results, fused)) = (channel::<Survey>(), channel());
        std::thread::Builder::new().name("fleet".to_owned()).spawn(move || {
            waiting.iter().for_each(|survey| _ = results.send(survey.fuse()));
        })?;
        Ok(Self { output, surveys, fused })
    }
}

impl FleetLink {
    pub(super) fn new(node: &mut r2r::Node, config: &Config) -> Result<Self> {
        let (name, topic) = (node.fully_qualified_name()?, &config.fleet.topic);
        Ok(Self {
            fleet: Fleet::new(&name, RandomState::new().hash_one(&name), config),
            wiring: (!topic.is_empty()).then(|| Wiring::new(node, topic)).transpose()?,
            started: Instant::now(),
            survey_due_s: Some(0.0),
            survey_period_s: SURVEY_PERIOD_S,
        })
    }

    pub(super) fn is_on(&self) -> bool {
        self.wiring.is_some()
    }

    fn now_s(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    pub(super) fn receive(&mut self, packet: &FleetPacket, pipeline: &mut Pipeline) {
        self.fleet.receive(&packet.vehicle, &packet.data, self.now_s(), pipeline);
    }

    /// Returns whether the published frame has become another.
    pub(super) fn tick(&mut self, pipeline: &Pipeline) -> bool {
        let now_s = self.now_s();
        let Some(Wiring { output, surveys, fused }) = &self.wiring else { return false };
        if self.survey_due_s.take_if(|due_s| *due_s <= now_s).is_some() {
            _ = surveys.send(self.fleet.survey(pipeline, now_s));
            self.survey_period_s = SURVEY_PERIOD_S.max((self.now_s() - now_s) / SURVEY_SHARE);
        }
        for data in self.fleet.poll(now_s) {
            output.send(&FleetPacket { vehicle: self.fleet.name().to_owned(), data });
        }
        let Ok(common) = fused.try_recv() else { return false };
        self.survey_due_s = Some(now_s + self.survey_period_s);
        self.fleet.adopt(common)
    }

    pub(super) fn report(
        &self,
        pipeline: &Pipeline,
        status: &mut Status,
    ) -> BTreeMap<&'static str, String> {
        if self.is_on() {
            self.fleet.report(pipeline, self.now_s(), status)
        } else {
            BTreeMap::new()
        }
    }
}

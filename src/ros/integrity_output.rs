//! `integrity`: a message for each pose, and a heartbeat while there are none.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::process::Output;
use crate::io::topics::{self, Header, pose};
use crate::types::integrity::{Integrity, IntegrityState};

/// By the wall clock, since stamps stand still when nothing arrives.
const LEAST_LIFE_S: f64 = 1.0;

pub(super) struct IntegrityOutput {
    output: Output,
    /// How long a pose's integrity stands if no other follows.
    life: Duration,
    latest: Option<(Integrity, Instant)>,
}

impl IntegrityOutput {
    pub(super) fn new(node: &mut r2r::Node, depth: usize, frequency_hz: f64) -> Result<Self> {
        Ok(Self {
            output: Output::new(node, topics::INTEGRITY, depth)?,
            life: Duration::from_secs_f64((2.0 / frequency_hz).clamp(LEAST_LIFE_S, 3600.0)),
            latest: None,
        })
    }

    pub(super) fn publish(&mut self, header: Header, integrity: Integrity) {
        self.latest = Some((integrity, Instant::now()));
        self.output.offer(|| pose::integrity(header, &integrity));
    }

    /// Says that there is no pose, unless there is one.
    pub(super) fn publish_absence(&self, header: Header) {
        if self.fresh().is_none() {
            self.output.offer(|| pose::integrity(header, &self.present()));
        }
    }

    pub(super) fn clear(&mut self) {
        self.latest = None;
    }

    pub(super) fn present(&self) -> Integrity {
        let has_started = self.latest.is_some_and(|(it, _)| it.state != IntegrityState::Starting);
        self.fresh().unwrap_or(Integrity {
            state: if has_started { IntegrityState::Lost } else { IntegrityState::Starting },
            horizontal_m: f64::INFINITY,
            vertical_m: f64::INFINITY,
            ..Integrity::default()
        })
    }

    fn fresh(&self) -> Option<Integrity> {
        self.latest.filter(|(_, sent)| sent.elapsed() <= self.life).map(|(integrity, _)| integrity)
    }
}

//! What a radio's port and an autopilot's link share: a thread, a clock and a serial port.

mod clock;
mod serial;
mod worker;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use clock::DeviceClock;
pub(crate) use serial::{open_serial, set_baud};
pub(crate) use worker::{Shared, Worker};

use crate::types::measurement::Measurement;

/// The longest that a read waits, and so that a thread takes to notice its end.
pub(crate) const READ_TIMEOUT: Duration = Duration::from_millis(50);
/// A jammed link must not hold up the estimator.
pub(crate) const WRITE_TIMEOUT: Duration = Duration::from_millis(5);
/// Between two attempts to reach a device that has gone.
pub(crate) const RETRY: Duration = Duration::from_millis(200);

/// The program that a device's thread works for.
#[derive(Clone)]
pub(crate) struct Host {
    now_s: Arc<dyn Fn() -> f64 + Send + Sync>,
    deliver: Arc<dyn Fn(Vec<Measurement>) + Send + Sync>,
}

impl Host {
    /// `deliver` gets the measurements of one report or message, which share their stamp.
    pub(crate) fn new(
        now_s: impl Fn() -> f64 + Send + Sync + 'static,
        deliver: impl Fn(Vec<Measurement>) + Send + Sync + 'static,
    ) -> Self {
        Self { now_s: Arc::new(now_s), deliver: Arc::new(deliver) }
    }

    /// By the clock that measurements are stamped by.
    pub(crate) fn now_s(&self) -> f64 {
        (self.now_s)()
    }

    pub(crate) fn deliver(&self, measurements: Vec<Measurement>) {
        if !measurements.is_empty() {
            (self.deliver)(measurements);
        }
    }
}

/// Whether a read or a write only found nothing to do in its time.
pub(crate) fn is_passing(error: &io::Error) -> bool {
    use io::ErrorKind::{Interrupted, TimedOut, WouldBlock};
    matches!(error.kind(), TimedOut | WouldBlock | Interrupted)
}

pub(crate) fn unless_passing(error: io::Error) -> io::Result<()> {
    if is_passing(&error) { Ok(()) } else { Err(error) }
}

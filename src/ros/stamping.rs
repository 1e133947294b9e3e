//! Which time a topic's messages go by: their own stamps, or their arrival.

use std::time::{Duration, Instant};

use r2r::builtin_interfaces::msg::Time;

use super::batch::Arrival;
use super::convert::seconds;

/// A simulated clock starts at zero too, so zeros must last this long to count as missing stamps.
const TRIAL: Duration = Duration::from_millis(200);
const MAX_HELD: usize = 4096;

pub(super) enum Stamping {
    /// Every stamp so far was zero. Each message is held with the time of its arrival.
    Untried {
        held: Vec<(Arrival, Time)>,
        since: Option<Instant>,
    },
    /// The driver stamps its messages, so a zero is a fault.
    Header,
    /// The driver leaves its stamps at zero.
    ArrivalWhileZero,
    Arrival,
}

impl Stamping {
    pub(super) fn new(on_arrival: bool) -> Self {
        if on_arrival { Self::Arrival } else { Self::Untried { held: Vec::new(), since: None } }
    }

    /// Adds the arrival to `queue`, now or once it is known what its stamp means.
    pub(super) fn take(&mut self, arrival: Arrival, now: &Time, queue: &mut Vec<Arrival>) {
        let is_zero = arrival.measurement.time_s() == 0.0;
        match self {
            Self::Untried { held, since } if is_zero => {
                since.get_or_insert_with(Instant::now);
                held.push((arrival, now.clone()));
            }
            Self::Untried { held, .. } => {
                queue.extend(held.drain(..).map(|(early, _)| early).chain([arrival]));
                *self = Self::Header;
            }
            Self::ArrivalWhileZero if is_zero => queue.push(restamped(arrival, now.clone())),
            Self::Arrival => queue.push(restamped(arrival, now.clone())),
            Self::Header | Self::ArrivalWhileZero => queue.push(arrival),
        }
    }

    /// Returns true once, when the driver turns out to leave its stamps at zero.
    pub(super) fn end_trial(&mut self, queue: &mut Vec<Arrival>) -> bool {
        let Self::Untried { held, since: Some(since) } = self else { return false };
        let is_over = (since.elapsed() >= TRIAL && held.len() > 1) || held.len() >= MAX_HELD;
        if is_over {
            queue.extend(held.drain(..).map(|(arrival, time)| restamped(arrival, time)));
            *self = Self::ArrivalWhileZero;
        }
        is_over
    }
}

fn restamped(arrival: Arrival, stamp: Time) -> Arrival {
    Arrival { measurement: arrival.measurement.restamped(seconds(&stamp)), stamp, ..arrival }
}

//! The node's time: the system's, or that of `/clock` with `use_sim_time`.
//!
//! r2r has such a clock, but silently leaves it out of any build that reuses cached bindings.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use anyhow::Result;
use futures::stream::{self, BoxStream, StreamExt};
use r2r::builtin_interfaces::msg::Time;
use r2r::rosgraph_msgs::msg::Clock;

#[derive(Clone)]
pub(super) struct NodeClock {
    /// Zero, which to ROS means no time, until `/clock` gives one.
    simulated: Option<Arc<Mutex<Time>>>,
}

impl NodeClock {
    pub(super) fn new(use_sim_time: bool) -> Self {
        Self { simulated: use_sim_time.then(Arc::default) }
    }

    /// A stream that sets the clock whenever it is polled.
    pub(super) fn follow(&self, node: &mut r2r::Node) -> Result<BoxStream<'static, ()>> {
        let Some(time) = self.simulated.clone() else { return Ok(stream::pending().boxed()) };
        let qos = r2r::QosProfile::default().keep_last(1).best_effort();
        let set =
            move |tick: Clock| *time.lock().unwrap_or_else(PoisonError::into_inner) = tick.clock;
        Ok(node.subscribe("/clock", qos)?.map(set).boxed())
    }

    pub(super) fn now(&self) -> Time {
        match &self.simulated {
            Some(time) => time.lock().unwrap_or_else(PoisonError::into_inner).clone(),
            None => {
                r2r::Clock::to_builtin_time(&SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
            }
        }
    }
}

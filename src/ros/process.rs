//! What both nodes need of their process: logging, signals, timers and an exit status.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures::{FutureExt, Stream, StreamExt};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Interval, MissedTickBehavior};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::arguments;
use super::log_level::LogLevel;
use super::rosout::Rosout;
use crate::io::topics::{Message, Topic};

/// Runs a node until it ends, or until SIGINT or SIGTERM, which are no failure.
pub(super) fn run(name: &str, body: impl AsyncFnOnce(r2r::Node) -> Result<()>) -> ExitCode {
    let logger = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(tracing::Level::DEBUG);
    let (rosout, level) = (Rosout::default(), LogLevel::new());
    logger
        .with_target(false)
        .without_time()
        .finish()
        .with(rosout.clone())
        .with(level.filter())
        .init();
    let until_signalled = async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut node = create_node(name)?;
        level.name_logger(node.logger());
        rosout.attach(&mut node)?;
        tokio::select! {
            outcome = body(node) => outcome,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(until_signalled)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn create_node(name: &str) -> Result<r2r::Node> {
    // r2r panics, with rcl's message, on arguments or a parameter file that rcl cannot read.
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let context = std::panic::catch_unwind(r2r::Context::create);
    std::panic::set_hook(hook);
    let context = context.map_err(|panic| {
        arguments::restart_without_ros_files();
        let cause = panic.downcast_ref::<String>().map_or("", String::as_str);
        anyhow!("ROS could not start: {cause}")
    })?;
    r2r::Node::create(context?, name, "").context("the node could not be created")
}

/// A wall-clock timer that does not catch up on ticks it missed.
pub(super) fn ticker(rate_hz: f64) -> Interval {
    let period = Duration::from_secs_f64(rate_hz.recip().clamp(1e-3, 3600.0));
    let mut ticker = tokio::time::interval(period);
    ticker.set_missed_tick_behavior(MissedTickBehavior::Skip);
    ticker
}

/// The stream's next item, if it has one now.
///
/// r2r drops what does not fit a channel of ten, and a spin adds at most one message to each.
/// Asking after every spin therefore loses nothing.
pub(super) fn ready<T>(stream: &mut (impl Stream<Item = T> + Unpin + ?Sized)) -> Option<T> {
    stream.next().now_or_never().flatten()
}

/// A reliable publisher of the messages that `io::topics` encodes.
#[derive(Clone)]
pub(super) struct Output(r2r::PublisherUntyped);

impl Output {
    pub(super) fn new(node: &mut r2r::Node, topic: Topic, depth: usize) -> Result<Self> {
        Self::with_qos(node, topic, r2r::QosProfile::default().keep_last(depth))
    }

    /// Late subscribers get the last message.
    pub(super) fn latched(node: &mut r2r::Node, topic: Topic) -> Result<Self> {
        Self::with_qos(node, topic, r2r::QosProfile::default().keep_last(1).transient_local())
    }

    fn with_qos(node: &mut r2r::Node, topic: Topic, qos: r2r::QosProfile) -> Result<Self> {
        let publisher = node.create_publisher_untyped(topic.name, topic.message_type, qos);
        Ok(Self(publisher.with_context(|| cannot_publish(topic.name))?))
    }

    pub(super) fn listeners(&self) -> usize {
        self.0.get_inter_process_subscription_count().unwrap_or(0)
    }

    pub(super) fn send(&self, message: &Message) {
        note_failure(self.0.publish_raw(message.bytes()));
    }

    /// Builds the message only if someone listens.
    pub(super) fn offer(&self, build: impl FnOnce() -> Message) {
        if self.listeners() > 0 {
            self.send(&build());
        }
    }
}

/// A publisher of one of r2r's own types, for what never goes into a bag.
pub(super) struct TypedOutput<T: r2r::WrappedTypesupport>(r2r::Publisher<T>);

impl<T: r2r::WrappedTypesupport + 'static> TypedOutput<T> {
    pub(super) fn new(node: &mut r2r::Node, topic: &str, qos: r2r::QosProfile) -> Result<Self> {
        Ok(Self(node.create_publisher(topic, qos).with_context(|| cannot_publish(topic))?))
    }

    pub(super) fn send(&self, message: &T) {
        note_failure(self.0.publish(message));
    }
}

fn cannot_publish(topic: &str) -> String {
    format!("cannot publish on `{topic}`")
}

/// A message that fails must not end a flight.
fn note_failure(outcome: r2r::Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!("a message was not published: {error}");
    }
}

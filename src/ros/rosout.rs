//! Copies the log to `/rosout`, which r2r leaves out.

use std::fmt::{Debug, Write};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use anyhow::Result;
use r2r::rcl_interfaces::msg::Log;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use super::clock::NodeClock;

/// A name, and the topic that it writes to.
type Logger = (String, Mutex<r2r::Publisher<Log>>);

/// It has no logger until the node exists.
#[derive(Clone, Default)]
pub(super) struct Rosout(Arc<OnceLock<Logger>>);

impl Rosout {
    pub(super) fn attach(&self, node: &mut r2r::Node) -> Result<()> {
        if std::env::args().any(|argument| argument == "--disable-rosout-logs") {
            return Ok(());
        }
        // As ROS's own: a late subscriber gets the last ten seconds.
        let qos = r2r::QosProfile::default().keep_last(1000).transient_local();
        let output = node.create_publisher("/rosout", qos.lifespan(Duration::from_secs(10)))?;
        let name = node.fully_qualified_name()?.trim_start_matches('/').replace('/', ".");
        self.0.get_or_init(|| (name, Mutex::new(output)));
        Ok(())
    }
}

impl<S: Subscriber> Layer<S> for Rosout {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let source = event.metadata();
        let level = match *source.level() {
            Level::ERROR => Log::ERROR as u8,
            Level::WARN => Log::WARN as u8,
            Level::INFO => Log::INFO as u8,
            _ => Log::DEBUG as u8,
        };
        let mut words = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| {
            // Writing to a string cannot fail.
            let _ = write!(words, "{value:?}");
        });
        if let Some((name, output)) = self.0.get() {
            // To log a failure here would only repeat it.
            let _ = output.lock().unwrap_or_else(PoisonError::into_inner).publish(&Log {
                stamp: NodeClock::new(false).now(),
                level,
                name: name.clone(),
                msg: words.replace('\0', " "),
                file: source.file().unwrap_or_default().to_owned(),
                function: String::new(),
                line: source.line().unwrap_or_default(),
            });
        }
    }
}

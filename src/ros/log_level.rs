//! `--log-level`, which rcl applies only to its own log.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tracing::{Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{LevelFilter, dynamic_filter_fn};

use super::arguments;

/// ROS's names. A fatal error ends the process, and is printed whatever the level.
const LEVELS: [(&str, LevelFilter); 5] = [
    ("debug", LevelFilter::DEBUG),
    ("info", LevelFilter::INFO),
    ("warn", LevelFilter::WARN),
    ("error", LevelFilter::ERROR),
    ("fatal", LevelFilter::OFF),
];
const DEFAULT: usize = 1;

/// An index into `LEVELS`.
pub(super) struct LogLevel(Arc<AtomicUsize>);

impl LogLevel {
    pub(super) fn new() -> Self {
        let level = Self(Arc::default());
        level.name_logger("");
        level
    }

    /// The name is known only once rcl has applied its remappings.
    pub(super) fn name_logger(&self, logger: &str) {
        self.0.store(chosen(&arguments::values_of("--log-level"), logger), Ordering::Relaxed);
    }

    pub(super) fn filter<S: Subscriber>(&self) -> impl Layer<S> + use<S> {
        let index = self.0.clone();
        let passes = move |level: Level| level <= LEVELS[index.load(Ordering::Relaxed)].1;
        dynamic_filter_fn(move |source, _| passes(*source.level()))
    }
}

/// Of the rules `LEVEL` and `LOGGER:=LEVEL`, that for the nearest ancestor wins, and then the last.
fn chosen(rules: &[String], logger: &str) -> usize {
    let fitting = rules.iter().filter_map(|rule| {
        let (name, level) = rule.split_once(":=").unwrap_or(("", rule));
        let index = LEVELS.iter().position(|(known, _)| known.eq_ignore_ascii_case(level))?;
        let rest = logger.strip_prefix(name)?;
        (name.is_empty() || rest.is_empty() || rest.starts_with('.')).then_some((name.len(), index))
    });
    fitting.max_by_key(|(nearness, _)| *nearness).map_or(DEFAULT, |(_, index)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_rule_wins_and_then_the_last() {
        for (rules, level) in [
            ("", "info"),
            ("debug WARN", "warn"),
            ("uav.slam_node:=debug uav:=error fatal", "debug"),
            ("uav:=error fatal", "error"),
            ("ua:=debug rcl:=debug", "info"),
        ] {
            let rules = Vec::from_iter(rules.split_whitespace().map(str::to_owned));
            assert_eq!(LEVELS[chosen(&rules, "uav.slam_node")].0, level, "{rules:?}");
        }
    }
}

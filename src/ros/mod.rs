//! The two nodes. See `docs/ros.md`.
//!
//! `slam_node` has three threads, so that neither DDS nor drawing ever waits for the estimator:
//!
//! ```text
//! inputs: spin, decode, sort -> slam: Pipeline, poses, diagnostics -> map_output: markers, path
//! ```

mod arguments;
mod attitudes;
mod batch;
mod clock;
mod convert;
mod diagnostics;
mod driver;
mod inputs;
mod map_output;
mod markers;
mod parameters;
mod pose_output;
mod process;
mod sim;
mod sim_output;
mod sim_score;
mod slam;

use std::process::ExitCode;

/// Runs the estimator on live topics, until a signal ends it.
pub fn slam_node() -> ExitCode {
    process::run("slam_node", slam::run)
}

/// Publishes a simulated flight, and ends with it.
pub fn sim_node() -> ExitCode {
    process::run("sim_node", sim::run)
}

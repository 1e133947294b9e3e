//! The two nodes. See `docs/ros.md`.
//!
//! `slam_node` has three threads, so that neither DDS nor drawing ever waits for the estimator:
//!
//! ```text
//! inputs: spin, decode, sort -> slam: Pipeline, poses, diagnostics -> map_output: markers, path
//! ```
//!
//! The planner, the fusion of a fleet's maps, a radio's port and a MAVLink link each have one more, where they are in use.

mod arguments;
mod autopilot_output;
mod batch;
mod clock;
mod convert;
mod decode;
mod devices;
mod diagnostics;
mod driver;
mod fleet;
mod inputs;
mod integrity_output;
mod log_level;
mod map_output;
mod mounting;
mod parameter_services;
mod parameters;
mod plan_output;
mod pose_output;
mod process;
#[cfg(has_px4_msgs)]
mod px4;
mod rosout;
mod sim;
mod sim_fixes;
mod sim_output;
mod sim_plans;
mod sim_score;
mod slam;
mod stamping;

use std::process::ExitCode;

/// Runs the estimator on live topics, until a signal ends it.
pub fn slam_node() -> ExitCode {
    process::run("slam_node", slam::run)
}

/// Publishes a simulated flight, and ends with it.
pub fn sim_node() -> ExitCode {
    process::run("sim_node", sim::run)
}

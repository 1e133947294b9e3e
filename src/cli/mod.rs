//! The `ro_slam` program.

mod compare;
pub(crate) mod fleet;
mod fly;
mod live;
mod merge;
mod progress;
mod replay;
mod series;
mod simulate;
mod survey;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Range-only SLAM without ROS: a vehicle's path and a map of radio beacons, from distances alone.
#[derive(Parser)]
#[command(name = "ro_slam", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Estimate the path and the map from a log or a bag
    Replay(replay::Arguments),
    /// Estimate from a radio on a serial port, and feed an autopilot over MAVLink
    Live(live::Arguments),
    /// Join the maps of several flights into one
    Merge(merge::Arguments),
    /// Fly a simulated quadrotor and write its log, with the truth and matching parameters
    Simulate(simulate::Arguments),
    /// Run scenarios against settings over many seeds, with the limit beside them
    Compare(compare::Arguments),
    /// Fly simulated flights on the estimate, through a stand-in autopilot
    Fly(fly::Arguments),
    /// Measure how far simulated surveys fly, with the planner and without
    Survey(survey::Arguments),
    /// Map simulated sites with a fleet, and compare that with one vehicle
    Fleet(fleet::Arguments),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        // To `live`, a signal is the usual end.
        if !matches!(self, Self::Live(_)) {
            crate::io::log::remove_drafts_on_interrupt()?;
        }
        match self {
            Self::Live(arguments) => live::run(&arguments),
            Self::Replay(arguments) => replay::run(&arguments),
            Self::Merge(arguments) => merge::run(&arguments),
            Self::Fleet(arguments) => fleet::run(&arguments),
            Self::Simulate(arguments) => simulate::run(&arguments),
            Self::Compare(arguments) => compare::run(&arguments),
            Self::Fly(arguments) => fly::run(&arguments),
            Self::Survey(arguments) => survey::run(&arguments),
        }
    }
}

/// Runs the program on the process's arguments.
pub fn main() -> ExitCode {
    match Arguments::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

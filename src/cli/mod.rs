//! The `ro_slam` program.

mod compare;
pub(crate) mod fleet;
mod fly;
mod help;
mod live;
mod merge;
mod progress;
mod replay;
mod series;
mod simulate;
mod survey;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// Range-only SLAM: a vehicle's path and a map of radio beacons, from distances
#[derive(Parser)]
#[command(name = "ro_slam", version, max_term_width = 100)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Estimate the path and the map from a log or a bag
    Replay(replay::Arguments),
    /// Estimate from a radio on a serial port, and feed an autopilot
    Live(live::Arguments),
    /// Join the maps of several flights into one
    Merge(merge::Arguments),
    /// Write the log of a simulated flight, with its truth and parameters
    Simulate(simulate::Arguments),
    /// Measure what settings do, over many simulated flights or a log
    Compare(compare::Arguments),
    /// Let a simulated autopilot fly on the estimate
    Fly(fly::Arguments),
    /// Measure how far mapping flights go, with the planner and without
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
    let matches = help::with_examples(Arguments::command()).get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    match arguments.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

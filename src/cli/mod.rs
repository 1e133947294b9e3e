//! The `ro_slam` program.

mod progress;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Range-only SLAM on files: a vehicle's path and a map of radio beacons, from distances alone.
#[derive(Parser)]
#[command(name = "ro_slam", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {}
    }
}

/// Runs the program on the process's arguments.
pub fn main() -> ExitCode {
    match Arguments::try_parse().map_or_else(|usage| usage.exit(), |parsed| parsed.command.run()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

//! `ro_slam fly`.

use std::io::Write;

use rayon::prelude::*;

use super::progress;
use super::series::Series;
use crate::evaluation::compare::closed_loop;
use crate::sim::{Outcome, Phase};
use crate::types::words::counted;

/// A flight that ends this near its last waypoint has arrived.
const ARRIVED_M: f64 = 0.5;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    series: Series,
    /// How many flights, each with a seed of its own
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    flights: u32,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let (scenario, seeds) = arguments.series.load(arguments.flights)?;
    let progress = progress::logged(progress::bar("flying", seeds.len() as u64));
    let flights = seeds.par_iter().with_max_len(1);
    let flown = flights.map(|&seed| closed_loop::fly(&scenario, seed).inspect(|_| progress.inc(1)));
    let outcomes: Vec<Outcome> = flown.collect::<Result<_, _>>()?;
    drop(progress);

    let mut out = std::io::stdout().lock();
    for (seed, outcome) in seeds.iter().zip(&outcomes) {
        writeln!(out, "seed {seed}: {outcome}")?;
    }
    let count =
        |is_counted: fn(&Outcome) -> bool| outcomes.iter().filter(|it| is_counted(it)).count();
    writeln!(
        out,
        "\nOf {}, {} ended within {ARRIVED_M} m of the last waypoint, {} ended holding or \
         landed, {} never took off, and {} flew away. \
         The farthest strayed {:.2} m on the estimate, and drifted {:.2} m without it.",
        counted(outcomes.len(), "flight"),
        count(|it| it.phase == Phase::Flying && it.from_waypoint_m <= ARRIVED_M),
        count(|it| !matches!(it.phase, Phase::Waiting | Phase::Flying)),
        count(|it| it.phase == Phase::Waiting),
        count(Outcome::has_flown_away),
        outcomes.iter().map(|it| it.strayed_m).fold(0.0, f64::max),
        outcomes.iter().map(|it| it.drifted_m).fold(0.0, f64::max),
    )?;
    Ok(())
}

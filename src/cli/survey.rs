//! `ro_slam survey`.

use std::io::Write;

use rayon::prelude::*;

use super::progress;
use super::series::Series;
use crate::evaluation::compare::survey::{self, Strategy, Survey};
use crate::evaluation::report::{self, rms};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    series: Series,
    /// How many sites, each with a seed of its own
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    sites: u32,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let (scenario, seeds) = arguments.series.load(arguments.sites)?;
    let progress =
        progress::logged(progress::bar("mapping", (Strategy::ALL.len() * seeds.len()) as u64));
    let mut surveys: Vec<Vec<Survey>> = Vec::new();
    for strategy in Strategy::ALL {
        let fly = |&seed| survey::fly(&scenario, seed, strategy).inspect(|_| progress.inc(1));
        surveys.push(seeds.par_iter().with_max_len(1).map(fly).collect::<Result<_, _>>()?);
    }
    drop(progress);

    let mut out = std::io::stdout().lock();
    let mut row = |name: &str, cell: &dyn Fn(usize) -> String| {
        let cells: String =
            (0..surveys.len()).map(|column| format!("{:>19}", cell(column))).collect();
        writeln!(out, "{name:22}{cells}")
    };
    row("metres flown", &|column| Strategy::ALL[column].name().to_owned())?;
    for (site, seed) in seeds.iter().enumerate() {
        row(&format!("seed {seed}"), &|column| {
            let Survey { is_finished, flown_m, .. } = surveys[column][site];
            format!("{}{flown_m:.0}", if is_finished { "" } else { "over " })
        })?;
    }
    let flown_m = |column: usize| surveys[column].iter().map(|it| it.flown_m);
    let finished = |column: usize| surveys[column].iter().filter(|it| it.is_finished);
    row("mean", &|column| format!("{:.0}", mean(flown_m(column))))?;
    let typical_m = |column: usize| mean(flown_m(column).map(f64::ln)).exp();
    row("geometric mean", &|column| format!("{:.0}", typical_m(column)))?;
    row("sites finished", &|column| finished(column).count().to_string())?;
    row("their true error, RMS", &|column| {
        let error_m = rms(finished(column).flat_map(|it| it.errors_m.iter().copied()));
        error_m.map_or("none".to_owned(), |it| format!("{it:.3}"))
    })?;
    row("within 3 plan.sigma", &|column| {
        let errors =
            finished(column).flat_map(|it| it.errors_m.iter().map(|error_m| error_m / it.sigma_m));
        let share = mean(errors.map(|it| f64::from(it <= 3.0)));
        if share.is_nan() { "none".to_owned() } else { format!("{:.1}%", 100.0 * share) }
    })?;

    let percent = |of: &dyn Fn(usize) -> f64| 100.0 * of(0) / of(1).min(of(2));
    writeln!(
        out,
        "\nThe plan needs {:.0}% of the better baseline's distance by the mean, and {:.0}% by the \
         geometric mean. A flight that did not finish counts with the distance that it flew.",
        percent(&|column| mean(flown_m(column))),
        percent(&typical_m),
    )?;
    Ok(())
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    report::mean(values).unwrap_or(f64::NAN)
}

//! `ro_slam fleet`: measures merging and the fleet on simulated sites.

pub(crate) mod crew;
mod halves;

use std::collections::BTreeMap;
use std::fmt;
use std::io::Write;

use anyhow::Result;
use nalgebra::Vector3;

use super::progress;
use crate::evaluation::report::{Freedom, mean, nees, rms};
use crate::sim::Scenario;
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::measurement::NodeId;

const STEPS_PER_SITE: u64 = 1000;

/// Is told the share of a site's work that is done.
type Progress<'a> = &'a dyn Fn(f64);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A built-in scenario, as for `simulate`, or a YAML file
    #[arg(long, value_name = "NAME_OR_FILE", default_value = "fleet")]
    scenario: String,
    /// How many sites, each with a seed of its own
    #[arg(long, value_name = "N", default_value_t = 3)]
    sites: u32,
    /// The first site's seed
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u32,
    /// Changes a key of the scenario, such as `vehicles=4`
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The share of the fleet's messages that are lost
    #[arg(long, value_name = "SHARE", default_value_t = 0.2)]
    loss: f64,
    /// Instead, cut one vehicle's flight in two, and merge the maps of the halves
    #[arg(long)]
    halves: bool,
}

impl Arguments {
    fn scenario(&self, more: &[String]) -> Result<Scenario> {
        Scenario::load(&self.scenario, &[&self.set, more].concat())
    }
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    anyhow::ensure!((0.0..1.0).contains(&arguments.loss), "--loss must be from 0 to below 1");
    let lone = arguments.scenario(&["vehicles=1".to_owned(), "vehicle=1".to_owned()])?;
    let vehicles = (1..=arguments.scenario(&[])?.crew.size.max(1))
        .map(|vehicle| arguments.scenario(&[format!("vehicle={vehicle}")]));
    let vehicles = vehicles.collect::<Result<Vec<_>>>()?;
    let progress =
        progress::logged(progress::bar("flying", STEPS_PER_SITE * u64::from(arguments.sites)));
    for (site, seed) in (0..arguments.sites.into()).zip(arguments.seed.into()..) {
        let show = |share: f64| {
            progress.set_position(STEPS_PER_SITE * site + (share * STEPS_PER_SITE as f64) as u64)
        };
        let outcome = match arguments.halves {
            true => halves::compare(&lone, seed, &show)?,
            false => crew::compare(&lone, &vehicles, seed, arguments.loss, &show)?,
        };
        progress.suspend(|| writeln!(std::io::stdout(), "seed {seed}\n{outcome}"))?;
    }
    Ok(())
}

pub(crate) type Places = BTreeMap<NodeId, Vector3<f64>>;

/// Of a map's verified beacons.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Errors {
    pub verified: usize,
    /// After the best shift and yaw.
    pub rmse_m: f64,
    /// As the map stands, so against the truth in the map's own frame.
    pub nees: f64,
}

impl Errors {
    pub(crate) fn of(beacons: &[Beacon], truth_m: &Places) -> Self {
        let verified = beacons.iter().filter(|beacon| beacon.state == BeaconState::Verified);
        let known: Vec<_> = verified.filter_map(|it| Some((it, *truth_m.get(&it.id)?))).collect();
        let laying = Freedom::Level.fit(known.iter().map(|(it, true_m)| [it.position_m, *true_m]));
        let errors_m = known
            .iter()
            .filter_map(|(it, true_m)| Some((laying?.onto_truth(it.position_m) - true_m).norm()));
        let nees = known.iter().map(|(it, true_m)| nees(it.position_m - true_m, &it.covariance_m2));
        Self {
            verified: known.len(),
            rmse_m: rms(errors_m).unwrap_or(f64::NAN),
            nees: mean(nees).unwrap_or(f64::NAN),
        }
    }
}

impl fmt::Display for Errors {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { verified, rmse_m, nees } = self;
        write!(out, "{verified} verified, RMSE {rmse_m:.3} m, NEES {nees:.1}")
    }
}

/// The true beacons, in the frame that a vehicle's estimator has.
pub(crate) fn truth_m(scenario: &Scenario, seed: u64) -> Places {
    let (start_m, yaw_rad) = match scenario.matched || !scenario.anchors_m().is_empty() {
        true => (Vector3::zeros(), 0.0),
        false => (scenario.start_m(), scenario.flight.start_yaw_rad),
    };
    let own_m = |place_m| crate::math::rotation::turn_about_z(-yaw_rad, place_m - start_m);
    let simulator = crate::sim::Simulator::new(scenario, seed);
    simulator.beacons_m().map(|(id, place_m)| (id, own_m(place_m))).collect()
}

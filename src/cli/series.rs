//! The flags of a command that flies one scenario with successive seeds.

use crate::sim::Scenario;

#[derive(clap::Args)]
pub(super) struct Series {
    /// A built-in scenario, as for `simulate`, or a YAML file
    #[arg(long, value_name = "NAME_OR_FILE", default_value = "real_kit")]
    scenario: String,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u32,
    /// Changes a key of the scenario, such as `flight.speed=3` or `parameters.plan.sigma=0.3`
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Series {
    pub(super) fn load(&self, count: u32) -> anyhow::Result<(Scenario, Vec<u64>)> {
        let seeds = (self.seed.into()..).take(count as usize).collect();
        Ok((Scenario::load(&self.scenario, &self.set)?, seeds))
    }
}

//! A flight that is steered by the estimate: simulator, pipeline, gate and stand-in autopilot.

use crate::autopilot::Gate;
use crate::pipeline::Pipeline;
use crate::sim::{Event, Outcome, Phase, Scenario, Simulator};
use crate::types::config::{ConfigError, Link};

/// Over PX4's own bridge, unless the scenario's parameters name another way.
pub(crate) fn fly(scenario: &Scenario, seed: u64) -> Result<Outcome, ConfigError> {
    let scenario = scenario.drawn(seed);
    let config = scenario.config()?;
    let mut pipeline = Pipeline::new(&config)?;
    let mut gate = Gate::new(&config, config.autopilot.link.unwrap_or(Link::Px4));
    let mut simulator = Simulator::closed_loop(&scenario, seed);
    let has_landed = |outcome: Outcome| outcome.phase == Phase::Landed;
    while let Some(event) =
        simulator.next().filter(|_| !simulator.outcome().is_some_and(has_landed))
    {
        let Event::Reading(reading) = event else { continue };
        pipeline.push(reading.measurement);
        for fix in pipeline.take_poses().filter_map(|pose| gate.pass(&pose).ok()) {
            simulator.send(fix);
        }
    }
    Ok(simulator.outcome().expect("the loop is closed"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flown(seed: u64, settings: &[&str]) -> Outcome {
        let common = ["duration=45", "flight.speed=3", "beacons.count=0", "area=[20, 20, 6]"];
        fly(&Scenario::load("real_kit", &[&common, settings].concat()).unwrap(), seed).unwrap()
    }

    #[test]
    fn a_flight_on_the_estimate_ends_at_its_last_waypoint() {
        let no_odometry = ["odometry.enabled=false", "imu.enabled=true"];
        let through_mavros = ["parameters.autopilot.output=mavros", "matched=true"];
        for (seed, settings) in [(0, &[][..]), (1, &no_odometry), (2, &through_mavros)] {
            let outcome = flown(seed, &[settings, &["range.sigma=0.1"]].concat());
            assert!(outcome.phase == Phase::Flying && outcome.from_waypoint_m < 0.5, "{outcome}");
        }
    }

    #[test]
    fn with_the_radio_cut_or_frozen_the_vehicle_lands_and_does_not_fly_away() {
        for fault in
            ["faults.blackout=[15, 45]", "faults.lie={kind: frozen_ranges, during: [15, 45]}"]
        {
            let outcome = flown(3, &[fault, "odometry.enabled=false"]);
            assert!(
                outcome.phase == Phase::Landed && !outcome.has_flown_away(),
                "{fault}: {outcome}"
            );
        }
    }

    #[test]
    fn with_no_radio_at_all_the_vehicle_stays_on_the_ground() {
        assert_eq!(flown(4, &["faults.blackout=[0, 50]"]).phase, Phase::Waiting);
    }
}

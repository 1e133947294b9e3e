//! The merged maps of a flight's two halves, against one solve of the whole.

use std::ops::Range;

use anyhow::{Context, Result};

use super::{Errors, Progress, truth_m};
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::site::merge::merge;
use crate::types::estimate::BeaconState;
use crate::types::memory::SavedMap;

fn solved(scenario: &Scenario, seed: u64, span_s: Range<f64>, show: Progress) -> Result<SavedMap> {
    let mut pipeline = Pipeline::for_smoothing(&scenario.config()?, &SavedMap::default())?;
    let measurements = scenario.measurements(seed).filter(|it| span_s.contains(&it.time_s()));
    for measurement in measurements {
        show(measurement.time_s() / scenario.duration_s);
        pipeline.push(measurement);
    }
    Ok(pipeline.smooth().context("a flight could not be solved")?.map)
}

pub(super) fn compare(scenario: &Scenario, seed: u64, show: Progress) -> Result<String> {
    let (middle_s, truth_m) = (scenario.duration_s / 2.0, truth_m(scenario, seed));
    let half = |span_s| solved(scenario, seed, span_s, &|share| show(share / 2.0));
    let halves = [half(0.0..middle_s)?, half(middle_s..f64::MAX)?];
    let [first, second] = halves.each_ref().map(|it| Errors::of(&it.beacons, &truth_m).verified);
    let mut whole =
        solved(scenario, seed, 0.0..f64::MAX, &|share| show(share.midpoint(1.0)))?.beacons;
    let mut merged = match merge(&halves) {
        Ok(merged) => merged.map.beacons,
        Err(error) => return Ok(format!("  the second half was refused: {error}")),
    };
    let all = format!(
        "  halves     {first} and {second} verified, of {}\n  merged     {}\n  one solve  {}",
        truth_m.len(),
        Errors::of(&merged, &truth_m),
        Errors::of(&whole, &truth_m)
    );
    merged.retain(|it| it.state == BeaconState::Verified);
    whole.retain(|it| it.state == BeaconState::Verified && merged.iter().any(|m| m.id == it.id));
    merged.retain(|it| whole.iter().any(|other| other.id == it.id));
    let ratio = Errors::of(&merged, &truth_m).rmse_m / Errors::of(&whole, &truth_m).rmse_m;
    Ok(format!(
        "{all}\n  On the beacons that both verified, merging has {ratio:.2} times the error."
    ))
}

//! Simulated vehicles that talk over a poor link, against one vehicle alone.

use std::iter::Peekable;

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{Errors, Progress, truth_m};
use crate::pipeline::Pipeline;
use crate::sim::Scenario;
use crate::site::fleet::{Fleet, SURVEY_PERIOD_S};
use crate::types::estimate::Estimate;
use crate::types::measurement::Measurement;
use crate::types::words::counted;

const TICKS_PER_S: u64 = 10;
/// Packets overtake each other, since each takes up to this long.
const MAX_DELAY_S: f64 = 0.4;
const REPEATED_SHARE: f64 = 0.05;

pub(crate) struct Vehicle {
    pub pipeline: Pipeline,
    pub fleet: Fleet,
    /// Whether its packets get through, either way.
    pub is_linked: bool,
    pub frame_changes: usize,
    measurements: Peekable<Box<dyn Iterator<Item = Measurement>>>,
}

impl Vehicle {
    /// It is switched on at `start_s`, in mid-flight.
    pub(crate) fn new(scenario: &Scenario, seed: u64, start_s: f64) -> Result<Self> {
        let (config, number) = (scenario.config()?, scenario.crew.vehicle);
        let session = number as u64 ^ start_s.to_bits();
        let measurements = scenario.measurements(seed).filter(move |it| it.time_s() >= start_s);
        Ok(Self {
            pipeline: Pipeline::new(&config)?,
            fleet: Fleet::new(&format!("drone{number}"), session, &config),
            is_linked: true,
            frame_changes: 0,
            measurements: (Box::new(measurements) as Box<dyn Iterator<Item = _>>).peekable(),
        })
    }

    pub(crate) fn estimate(&self) -> Estimate {
        self.fleet.estimate(&self.pipeline)
    }
}

struct Delivery {
    due_s: f64,
    from: String,
    to: String,
    bytes: Vec<u8>,
}

pub(crate) struct Crew {
    pub vehicles: Vec<Vehicle>,
    loss: f64,
    random: Pcg64Mcg,
    in_transit: Vec<Delivery>,
    ticks: u64,
}

impl Crew {
    pub(crate) fn new(scenarios: &[Scenario], seed: u64, loss: f64) -> Result<Self> {
        let vehicles = scenarios.iter().map(|it| Vehicle::new(it, seed, 0.0));
        let (vehicles, random) = (vehicles.collect::<Result<_>>()?, Pcg64Mcg::seed_from_u64(seed));
        Ok(Self { vehicles, loss, random, in_transit: Vec::new(), ticks: 0 })
    }

    fn now_s(&self) -> f64 {
        self.ticks as f64 / TICKS_PER_S as f64
    }

    pub(crate) fn fly_until(&mut self, end_s: f64) {
        while self.now_s() < end_s {
            self.ticks += 1;
            (0..self.vehicles.len()).for_each(|index| self.tick(index));
        }
    }

    fn tick(&mut self, index: usize) {
        let (now_s, has_company) = (self.now_s(), self.vehicles.len() > 1);
        let Vehicle { pipeline, fleet, measurements, frame_changes, .. } =
            &mut self.vehicles[index];
        while let Some(measurement) = measurements.next_if(|it| it.time_s() <= now_s) {
            pipeline.push(measurement);
        }
        pipeline.take_poses().for_each(drop);
        let name = fleet.name().to_owned();
        for packet in self.in_transit.extract_if(.., |it| it.to == name && it.due_s <= now_s) {
            fleet.receive(&packet.from, &packet.bytes, now_s, pipeline);
        }
        if has_company && self.ticks.is_multiple_of(SURVEY_PERIOD_S as u64 * TICKS_PER_S) {
            let common = fleet.survey(pipeline, now_s).fuse();
            *frame_changes += usize::from(fleet.adopt(common));
        }
        for bytes in fleet.poll(now_s) {
            let is_linked = self.vehicles[index].is_linked;
            for peer in self.vehicles.iter().filter(|peer| is_linked && peer.is_linked) {
                let copies = usize::from(!self.random.random_bool(self.loss))
                    * (1 + usize::from(self.random.random_bool(REPEATED_SHARE)));
                for _ in 0..copies {
                    self.in_transit.push(Delivery {
                        due_s: now_s + self.random.random_range(0.0..MAX_DELAY_S),
                        from: name.clone(),
                        to: peer.fleet.name().to_owned(),
                        bytes: bytes.clone(),
                    });
                }
            }
        }
    }
}

/// Flies until every vehicle has verified every beacon, to within `rmse_m`. Gives the time, unless the
/// flight ended first, and the worst map.
fn fly(
    crew: &mut Crew,
    first: &Scenario,
    seed: u64,
    rmse_m: f64,
    show: Progress,
) -> (Option<f64>, Errors) {
    let truth_m = truth_m(first, seed);
    loop {
        let all = crew.vehicles.iter().map(|it| Errors::of(&it.estimate().beacons, &truth_m));
        let worst = all.reduce(|a, b| Errors {
            verified: a.verified.min(b.verified),
            rmse_m: a.rmse_m.max(b.rmse_m),
            nees: a.nees.max(b.nees),
        });
        let worst = worst.expect("a crew has a vehicle");
        let is_done = worst.verified == truth_m.len() && worst.rmse_m <= rmse_m;
        if is_done || crew.now_s() >= first.duration_s {
            return (is_done.then_some(crew.now_s()), worst);
        }
        crew.fly_until(crew.now_s().round() + 1.0);
        show((crew.now_s() / first.duration_s).min(1.0));
    }
}

pub(super) fn compare(
    lone: &Scenario,
    all: &[Scenario],
    seed: u64,
    loss: f64,
    show: Progress,
) -> Result<String> {
    let mut alone = Crew::new(std::slice::from_ref(lone), seed, loss)?;
    let (alone_s, errors) = fly(&mut alone, lone, seed, f64::INFINITY, &|share| show(share / 2.0));
    let Some(alone_s) = alone_s else {
        return Ok(format!("  one vehicle did not finish, so raise `duration`: {errors}"));
    };
    let mut crew = Crew::new(all, seed, loss)?;
    let show = |share: f64| show(share.midpoint(1.0));
    let (first_s, first) = fly(&mut crew, &all[0], seed, f64::INFINITY, &show);
    let (crew_s, worst) = fly(&mut crew, &all[0], seed, errors.rmse_m, &show);
    let [first_time, time] = [first_s, crew_s].map(|time_s| match time_s {
        Some(time_s) => format!("{time_s:.0} s, or {:.0}%", 100.0 * time_s / alone_s),
        None => "never".to_owned(),
    });
    let sent = crew.vehicles.iter().map(|it| it.fleet.sent_bytes()).max().unwrap_or(0);
    let changes = crew.vehicles.iter().map(|it| it.frame_changes).max().unwrap_or(0);
    Ok(format!(
        "  one vehicle        {alone_s:.0} s: RMSE {:.3} m\n  \
         the fleet          {first_time}: RMSE {:.3} m\n  \
         to the same error  {time}: RMSE {:.3} m\n  \
         A vehicle sent at most {:.1} kB/s, and changed its frame at most {}.",
        errors.rmse_m,
        first.rmse_m,
        worst.rmse_m,
        sent as f64 / crew.now_s() / 1e3,
        counted(changes, "time"),
    ))
}

//! Flies a plan: every row on every seed, and the limit once for each world and seed.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use rayon::prelude::*;

use super::integrity_statistics::{Conduct, IntegrityStatistics};
use super::plan::{Plan, Row, World};
use super::stopwatch::Stopwatch;
use crate::evaluation::report::{self, EarthScore, Freedom, Recorder, Score};
use crate::io::log::{self, Log, Source, Truth};
use crate::pipeline::{Pipeline, Status};
use crate::sim::{GnssModel, Scenario};
use crate::types::config::Config;
use crate::types::estimate::{Calibration, Estimate};
use crate::types::integrity::Suspect;
use crate::types::measurement::Measurement;

/// A wrong survey may fit the ranges exactly, until the vehicle has flown for about this long.
const WRONG_SURVEY_UNSEEN_S: f64 = 15.0;

/// One estimator on one flight.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    /// `None` for a recorded log.
    pub seed: Option<u64>,
    pub score: Score,
    /// `None` for a recorded log.
    pub limit: Option<Score>,
    /// What this estimator could not know of the frame. The limit is allowed the same.
    pub freedom: Freedom,
    pub conduct: Conduct,
    /// The input that the simulator made lie.
    pub culprit: Option<Suspect>,
    /// The same estimator on the same flight, without the readings of the sensor that lies.
    pub unspoiled: Option<Box<Run>>,
    /// The furthest that a jump of the GNSS receiver has moved a pose.
    pub moved_by_jump_m: Option<f64>,
    pub status: Status,
    pub calibration: Calibration,
    /// Processor time inside the pipeline.
    pub total_s: f64,
    pub worst_push_s: f64,
}

/// A row of the table, and its runs in the order of their seeds.
pub(crate) struct Outcome<'a> {
    pub(super) row: &'a Row,
    pub(super) runs: Vec<Run>,
}

impl Outcome<'_> {
    pub(super) fn is_recorded(&self) -> bool {
        self.runs.iter().any(|run| run.seed.is_none())
    }

    /// Whether it has an IMU, or has neither anchors nor odometry.
    pub(super) fn starts_slowly(&self) -> bool {
        self.runs.iter().any(|Run { status, freedom, .. }| {
            status.received["imu"] > 0
                || (*freedom != Freedom::None && status.used["odometry"] == 0)
        })
    }

    /// Differences and fixes count, since they are often metres wrong with no fault at all.
    pub(super) fn has_liars(&self) -> bool {
        self.runs.iter().any(|run| {
            run.unspoiled.is_some()
                || run.culprit == Some(Suspect::Survey)
                || ["tdoa", "gnss"].iter().any(|input| run.status.received.contains_key(input))
        })
    }

    /// What `replay` would have said of a recorded log, each after the name of its case.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        let recorded = self.runs.iter().filter(|run| run.seed.is_none());
        let warnings = recorded.flat_map(|run| &run.status.warnings);
        warnings.map(|warning| format!("{}: {warning}", self.row.labels()[0]))
    }
}

impl Plan {
    /// How many runs `run_all` makes.
    pub(crate) fn run_count(&self, seeds: &Range<u64>) -> u64 {
        self.rows.iter().map(|row| self.worlds[row.world].flights(seeds).count() as u64).sum()
    }
}

impl World {
    fn flights(&self, seeds: &Range<u64>) -> impl Iterator<Item = u64> {
        seeds.clone().take(if matches!(self, Self::Recorded(_)) { 1 } else { usize::MAX })
    }

    /// Runs each row on the same flight.
    fn fly(&self, seed: u64, rows: &[&Row], on_run: &(dyn Fn() + Sync)) -> Result<Vec<Run>> {
        let config = self.config(seed)?;
        let run_each = |run: &(dyn Fn(&Config) -> Result<Run> + Sync)| {
            rows.par_iter().map(|row| run(&row.config(&config)?).inspect(|_| on_run())).collect()
        };
        match self {
            Self::Simulated(scenario) => {
                let scenario = scenario.drawn(seed);
                let truth = scenario.truth(seed);
                let limit = report::limit(&scenario, seed, &truth)?;
                run_each(&|config| {
                    let fly = |scenario: &Scenario, left_out: &dyn Fn(&Measurement) -> bool| {
                        let mut trial = Trial::new(config, &truth)?;
                        trial.clock_step_s = scenario.faults.lie.clock_step_s();
                        trial.integrity_statistics.judged_from_s = (scenario.culprit()
                            == Some(Suspect::Survey))
                        .then_some(scenario.flight.hover_s + WRONG_SURVEY_UNSEEN_S);
                        scenario
                            .measurements(seed)
                            .filter(|it| !left_out(it))
                            .for_each(|it| trial.push(it));
                        anyhow::Ok(trial.finish(Some(&scenario.gnss)))
                    };
                    let lie = scenario.faults.lie;
                    let unspoiled =
                        lie.is_of_a_sensor().then(|| fly(&scenario, &|it| lie.spoils(it)));
                    let sound = scenario.without_gnss_jump().map(|it| fly(&it, &|_| false));
                    let (run, poses) = fly(&scenario, &|_| false)?;
                    Ok(Run {
                        seed: Some(seed),
                        limit: Some(limit.clone()),
                        culprit: scenario.culprit(),
                        unspoiled: unspoiled.transpose()?.map(|(run, _)| Box::new(run)),
                        moved_by_jump_m: sound
                            .transpose()?
                            .and_then(|it| poses.furthest_from_m(&it.1)),
                        ..run
                    })
                })
            }
            Self::Recorded(path) => run_each(&|config| replay(path, config)),
        }
    }
}

/// Uses the current rayon pool. Apart from the timings, the result does not depend on its size.
pub(crate) fn run_all<'a>(
    plan: &'a Plan,
    seeds: &Range<u64>,
    on_run: &(dyn Fn() + Sync),
) -> Result<Vec<Outcome<'a>>> {
    let mut outcomes: Vec<Outcome> =
        plan.rows.iter().map(|row| Outcome { row, runs: Vec::new() }).collect();
    let flights: Vec<(usize, u64)> = (plan.worlds.iter().enumerate())
        .flat_map(|(index, world)| world.flights(seeds).map(move |seed| (index, seed)))
        .collect();
    let flown = flights.par_iter().with_max_len(1).map(|&(world, seed)| {
        let rows = plan.rows.iter().filter(|row| row.world == world);
        plan.worlds[world].fly(seed, &rows.collect::<Vec<_>>(), on_run)
    });
    for ((world, _), runs) in flights.iter().zip(flown.collect::<Result<Vec<_>>>()?) {
        let sharing = outcomes.iter_mut().filter(|outcome| outcome.row.world == *world);
        sharing.zip(runs).for_each(|(outcome, run)| outcome.runs.push(run));
    }
    Ok(outcomes)
}

/// A pipeline that is being timed and scored.
struct Trial<'a> {
    config: &'a Config,
    pipeline: Pipeline,
    recorder: Recorder<'a>,
    stopwatch: Stopwatch,
    truth: &'a Truth,
    integrity_statistics: IntegrityStatistics,
    /// How far the stamps will step back, which the truth's do not, and the latest pose's true time.
    clock_step_s: f64,
    latest_s: f64,
}

impl<'a> Trial<'a> {
    fn new(config: &'a Config, truth: &'a Truth) -> Result<Self> {
        let (pipeline, recorder) = (pipeline(config)?, Recorder::new(config, truth));
        Ok(Self {
            config,
            pipeline,
            recorder,
            stopwatch: Stopwatch::new(),
            truth,
            integrity_statistics: IntegrityStatistics::default(),
            clock_step_s: 0.0,
            latest_s: f64::MIN,
        })
    }

    fn push(&mut self, measurement: Measurement) {
        self.recorder.measurement(&measurement);
        self.step(|pipeline| pipeline.push(measurement));
    }

    fn step(&mut self, work: impl FnOnce(&mut Pipeline)) {
        self.stopwatch.time(|| work(&mut self.pipeline));
        for mut pose in self.pipeline.take_poses() {
            pose.time_s += self.clock_step_s * f64::from(pose.time_s < self.latest_s);
            self.latest_s = pose.time_s;
            self.recorder.pose(&pose);
            self.integrity_statistics.pose(&pose, self.truth);
        }
        self.recorder.map(|| {
            let estimate = self.pipeline.estimate();
            self.integrity_statistics.map(&estimate, self.truth);
            estimate
        });
    }

    /// `site` says where a simulated one lies on the Earth.
    fn finish(mut self, site: Option<&GnssModel>) -> (Run, IntegrityStatistics) {
        self.step(Pipeline::flush);
        let Self { config, pipeline, recorder, stopwatch, integrity_statistics, truth, .. } = self;
        let [total_s, worst_push_s] =
            [stopwatch.total, stopwatch.longest].map(|it| it.as_secs_f64());
        let record = recorder.finish(pipeline.estimate());
        let Estimate { beacons, georeference, calibration, .. } = record.estimate;
        let on_earth = site.and_then(|it| EarthScore::of(&beacons, georeference, truth, it));
        let score = Score { on_earth, ..record.score };
        let status = pipeline.status();
        let freedom = freedom(config, &status);
        let run = Run {
            seed: None,
            score,
            limit: None,
            freedom,
            conduct: integrity_statistics.conduct(freedom, config.site.planar),
            culprit: None,
            unspoiled: None,
            moved_by_jump_m: None,
            status,
            calibration,
            total_s,
            worst_push_s,
        };
        (run, integrity_statistics)
    }
}

fn freedom(config: &Config, status: &Status) -> Freedom {
    let is_fixed = !config.site.anchors_m.is_empty() || !config.input.map_to_load.is_empty();
    if is_fixed { Freedom::None } else { Freedom::of_sensors(status, config.site.is_grounded()) }
}

pub(super) fn pipeline(config: &Config) -> Result<Pipeline> {
    let map = match config.input.map_to_load.as_str() {
        "" => Default::default(),
        file => log::map::load(Path::new(file)).context("`map.load`")?,
    };
    Ok(Pipeline::with_saved_map(config, &map)?)
}

fn replay(path: &Path, config: &Config) -> Result<Run> {
    let Log { measurements, truth, notes, config } = Source::find(path)?.open(config)?;
    let mut trial = Trial::new(&config, &truth)?;
    let warning = measurements.play(|measurement| {
        trial.push(measurement);
        Ok(())
    })?;
    let (mut run, _) = trial.finish(None);
    run.status.warnings.splice(..0, notes.warnings.into_iter().chain(warning));
    Ok(run)
}

/// For tests: flies a scenario on some seeds. `overrides` are those of `compare --set`.
#[cfg(test)]
pub(crate) fn fly(scenario: &str, overrides: &[&str], seeds: Range<u64>) -> super::columns::Runs {
    let set = overrides.iter().flat_map(|text| crate::sim::assignment_settings(text).unwrap());
    let case = super::Case { scenario: Some(scenario.to_owned()), ..Default::default() };
    let study = super::Study { cases: vec![case], set: set.collect(), ..Default::default() };
    let plan = Plan::new(&study, &[]).unwrap();
    super::columns::Runs(run_all(&plan, &seeds, &|| ()).unwrap().remove(0).runs)
}

//! Feeds a log to the pipeline, and keeps what comes out.

use std::path::Path;

use anyhow::{Context, Result};

use super::checks::Radios;
use crate::cli::progress;
use crate::evaluation::report::{Recorder, Score};
use crate::io::log::results::Results;
use crate::io::log::{Finished, Measurements, ResultBag, Truth, map};
use crate::pipeline::{Pipeline, Smoothed};
use crate::types::config::{Config, MethodSettings};
use crate::types::estimate::Pose;
use crate::types::measurement::Measurement;

/// Measurements between two updates of the progress bar.
const PROGRESS_STEP: u64 = 1024;
/// A reset leaves a step back in the poses' stamps, or a gap longer than this.
const JUMP_S: f64 = 10.0;

pub(in crate::cli) struct Pipelines {
    pub causal: Pipeline,
    /// The smoother starts from the default method, which runs here if another was asked for.
    for_smoothing: Option<Pipeline>,
}

impl Pipelines {
    pub(in crate::cli) fn new(config: &Config, will_smooth: bool) -> Result<Self> {
        let map = match config.input.map_to_load.as_str() {
            "" => Default::default(),
            path => map::load(Path::new(path)).context("`map.load`")?,
        };
        let for_smoothing =
            will_smooth.then(|| Pipeline::for_smoothing(config, &map)).transpose()?;
        Ok(match for_smoothing {
            Some(causal) if config.methods.name == MethodSettings::default().name => {
                Self { causal, for_smoothing: None }
            }
            _ => Self { causal: Pipeline::with_saved_map(config, &map)?, for_smoothing },
        })
    }

    pub(super) fn smooth(&mut self) -> Result<Smoothed> {
        let _spinner = progress::spinner("smoothing");
        let smoothed = self.for_smoothing.as_mut().unwrap_or(&mut self.causal).smooth();
        smoothed.context("the whole log could not be solved; replay it without --smooth")
    }
}

/// Describes the pipeline's latest timeline: what came before a reset is dropped.
pub(in crate::cli) struct Flight<'a> {
    pub pipelines: Pipelines,
    pub results: Results,
    pub recorder: Recorder<'a>,
    /// It goes on through a reset, as `slam_node`'s topics do.
    pub(super) bag: Option<ResultBag<'a>>,
    pub(super) radios: Radios,
    pub pose_count: usize,
    /// The first and the latest pose's stamps.
    span_s: Option<(f64, f64)>,
    /// Between the latest two poses.
    pose_step_s: f64,
    /// How far the clock has stepped back with no reset. The recorder's time runs on through that.
    set_back_s: f64,
    resets: u64,
    new_poses: Vec<Pose>,
    pub config: &'a Config,
    pub truth: &'a Truth,
    out: &'a Path,
}

impl<'a> Flight<'a> {
    pub(in crate::cli) fn new(
        pipelines: Pipelines,
        config: &'a Config,
        truth: &'a Truth,
        out: &'a Path,
    ) -> Result<Self> {
        Ok(Self {
            pipelines,
            results: Results::create(out)?,
            recorder: Recorder::new(config, truth),
            bag: None,
            radios: Radios::new(config),
            pose_count: 0,
            span_s: None,
            pose_step_s: 0.0,
            set_back_s: 0.0,
            resets: 0,
            new_poses: Vec::new(),
            config,
            truth,
            out,
        })
    }

    /// Gives the reader's last warning, if it has one.
    pub(super) fn fly(&mut self, measurements: Measurements) -> Result<Option<String>> {
        let bar = progress::bar("replaying", measurements.count() as u64);
        let mut count = 0;
        let warning = measurements.play(|measurement| {
            count += 1;
            if count % PROGRESS_STEP == 0 {
                bar.set_position(count);
            }
            self.push(measurement)
        })?;
        self.flush().map(|()| warning)
    }

    pub(in crate::cli) fn flush(&mut self) -> Result<()> {
        self.pipelines.causal.flush();
        self.keep_new_poses()
    }

    pub(in crate::cli) fn push(&mut self, measurement: Measurement) -> Result<()> {
        self.radios.hear(&measurement);
        if let Some(bag) = &mut self.bag {
            bag.add_input(&measurement)?;
        }
        if let Some(pipeline) = &mut self.pipelines.for_smoothing {
            pipeline.push(measurement.clone());
            pipeline.take_poses().for_each(drop);
        }
        self.recorder
            .measurement(&measurement.clone().restamped(measurement.time_s() + self.set_back_s));
        self.pipelines.causal.push(measurement);
        self.keep_new_poses()
    }

    fn keep_new_poses(&mut self) -> Result<()> {
        let mut poses = std::mem::take(&mut self.new_poses);
        poses.extend(self.pipelines.causal.take_poses());
        let earlier_set_back_s = self.set_back_s;
        for pose in poses.drain(..) {
            if self.is_after_reset(pose.time_s) {
                self.results = Results::create(self.out)?;
                self.recorder = Recorder::new(self.config, self.truth);
                (self.pose_count, self.span_s, self.set_back_s) = (0, None, 0.0);
            }
            match self.span_s.map(|(_, last_s)| pose.time_s - last_s) {
                Some(step_s @ ..0.0) => self.set_back_s += self.pose_step_s - step_s,
                step_s => self.pose_step_s = step_s.unwrap_or(0.0),
            }
            self.results.add_pose(&pose)?;
            if let Some(bag) = &mut self.bag {
                bag.add_pose(&pose, &self.pipelines.causal)?;
            }
            self.recorder.pose(&Pose { time_s: pose.time_s + self.set_back_s, ..pose });
            self.pose_count += 1;
            self.span_s.get_or_insert((pose.time_s, pose.time_s)).1 = pose.time_s;
        }
        self.new_poses = poses;
        let pipeline = &mut self.pipelines.causal;
        let latest_s = self.span_s.map_or(0.0, |(_, last_s)| last_s);
        let half_step_s = (self.set_back_s - earlier_set_back_s) / 2.0;
        for (mut range, rejection) in pipeline.take_range_fates() {
            let is_from_before_step = half_step_s > 0.0 && range.time_s > latest_s + half_step_s;
            range.time_s += if is_from_before_step { earlier_set_back_s } else { self.set_back_s };
            self.recorder.range_fate(&range, rejection);
        }
        self.recorder.map(|| pipeline.estimate());
        self.recorder.suspects(|| pipeline.status().suspects);
        Ok(())
    }

    /// Drafts its files and records it. Gives those, its score, and how many poses it has.
    pub(super) fn keep_smoothed(
        &mut self,
        smoothed: &Smoothed,
        folder: &Path,
    ) -> Result<(Vec<Finished>, Score, usize)> {
        let Pipelines { causal, for_smoothing } = &self.pipelines;
        let (poses, beacons) = (
            || for_smoothing.as_ref().unwrap_or(causal).smoothed_poses(),
            &smoothed.estimate.beacons,
        );
        let mut results = Results::smoothed(folder)?;
        let count =
            poses().try_fold(0, |count, pose| results.add_pose(&pose).map(|()| count + 1))?;
        let score = Score::of_stream(poses(), beacons, self.truth, self.config.site.planar);
        // They are all stamped by the latest clock.
        self.recorder.smoothed(
            poses().map(|pose| Pose { time_s: pose.time_s + self.set_back_s, ..pose }),
            beacons,
        );
        Ok((results.finish(&smoothed.map)?, score, count))
    }

    /// The status is dear to build, so it is asked only where time has jumped.
    fn is_after_reset(&mut self, time_s: f64) -> bool {
        if self.span_s.is_some_and(|(_, last_s)| last_s < time_s && time_s < last_s + JUMP_S) {
            return false;
        }
        let resets = self.pipelines.causal.status().resets;
        std::mem::replace(&mut self.resets, resets) != resets
    }

    pub(super) fn duration_s(&self) -> f64 {
        self.span_s.map_or(0.0, |(first_s, last_s)| last_s - first_s)
    }
}

//! The default method: Fabresse et al.'s mixtures, kept out of the filter until least squares has
//! verified them, and a filter that is relinearised from its own history. See `docs/method.md`.

mod guessed_start;
mod health;
mod miscalibration;
mod noise;
mod output;
mod promotion;
mod ranging;
mod recovery;
mod relinearise;
mod reorientation;
mod smoothing;
mod stretch;
#[cfg(test)]
mod tests;
mod track;

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Vector3};

use super::{Estimator, KnownDistance, Node, OdometryStep, Outcome, Ranging, Setup, Source};
use crate::config::{Calibrate, Config, ConfigError};
use crate::estimate::{Beacon, Calibration, Pose};
use crate::filter::range_model::End;
use crate::filter::{Gaussian, Term, Vehicle};
use crate::measurement::Altitude;
use crate::smoother::{History, Landmark};
use miscalibration::Miscalibration;
use noise::Loudness;
use recovery::Recovery;
use relinearise::Schedule;
use reorientation::Reorientation;
use smoothing::Trail;
use track::Track;

struct Guarded {
    config: Config,
    vehicle: Vehicle,
    /// The vehicle, the calibration and the landmarks.
    state: Gaussian,
    /// By node index.
    tracks: BTreeMap<usize, Track>,
    known_distances: Vec<KnownDistance>,
    history: History,
    schedule: Schedule,
    recovery: Recovery,
    /// While the heading is sought, or not yet proven.
    reorientation: Option<Reorientation>,
    loudness: Loudness,
    miscalibration: Option<Miscalibration>,
    /// Kept only for smoothing.
    trail: Option<Trail>,
    events: BTreeMap<&'static str, u64>,
    /// A Jacobian row, kept to save an allocation per range.
    row: Vec<Term>,
}

pub(crate) fn build(setup: &Setup) -> Result<Box<dyn Estimator>, ConfigError> {
    Ok(Box::new(Guarded::new(setup)))
}

/// The same method, keeping the whole flight for `smooth`.
pub(crate) fn build_for_smoothing(setup: &Setup) -> Result<Box<dyn Estimator>, ConfigError> {
    Ok(Box::new(Guarded { trail: Some(Trail::default()), ..Guarded::new(setup) }))
}

impl Guarded {
    fn new(setup: &Setup) -> Self {
        let (vehicle, mut state) = Vehicle::new(setup.config, &setup.start);
        let axes = setup.config.site.flatten(Vector3::repeat(1.0));
        let mut tracks = BTreeMap::new();
        for (node, beacon) in setup.map {
            let first = state.len();
            for coordinate_m in &beacon.position_m {
                state.push(*coordinate_m, 0.0);
            }
            state.add_block_noise(
                first,
                &beacon.covariance_m2.component_mul(&(axes * axes.transpose())),
            );
            let end = End {
                offset_state: push_node_offset(&mut state, setup.config),
                ..End::estimated(state.mean(), first)
            };
            tracks.insert(node.index, Track::new(node.id.clone(), Some(Landmark::verified(end))));
        }
        let mut guarded = Self {
            config: setup.config.clone(),
            history: History::new(&vehicle, &state),
            schedule: Schedule::new(setup.start.time_s),
            recovery: Recovery::new(setup.config, setup.start.time_s),
            vehicle,
            state,
            tracks,
            known_distances: setup.known_distances.to_vec(),
            loudness: Loudness::new(),
            miscalibration: None,
            trail: None,
            events: BTreeMap::new(),
            row: Vec::new(),
            reorientation: None,
        };
        guarded.seek_first_heading(setup);
        guarded
    }

    /// Makes sure that a node has a track.
    fn meet(&mut self, node: &Node) {
        if !self.tracks.contains_key(&node.index) {
            let anchor = node.anchor_m.map(|position_m| {
                Landmark::verified(End {
                    offset_state: self.add_node_offset(),
                    ..End::fixed(position_m)
                })
            });
            self.tracks.insert(node.index, Track::new(node.id.clone(), anchor));
        }
    }

    fn add_node_offset(&mut self) -> Option<usize> {
        let index = push_node_offset(&mut self.state, &self.config)?;
        self.schedule.abandon_solve();
        self.history.restart_constant(index, 0.0, self.state.variance(index));
        Some(index)
    }

    fn count(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    /// One for each axis in use.
    fn axes(&self) -> Vector3<f64> {
        self.config.site.flatten(Vector3::repeat(1.0))
    }

    /// Removes z from a covariance where the problem is planar.
    fn in_use(&self, covariance_m2: Matrix3<f64>) -> Matrix3<f64> {
        covariance_m2.component_mul(&(self.axes() * self.axes().transpose()))
    }

    /// Brings the vehicle and the history to a measurement's time.
    fn advance(&mut self, time_s: f64) {
        self.end_expired_odometry(time_s);
        self.watch_coasting(time_s);
        self.vehicle.advance(&mut self.state, time_s);
        self.keep_history();
    }
}

fn push_node_offset(state: &mut Gaussian, config: &Config) -> Option<usize> {
    (config.range.calibrate == Calibrate::NodeOffsets)
        .then(|| state.push(0.0, config.range.node_offset_sigma_m.powi(2)))
}

impl Estimator for Guarded {
    fn odometry(&mut self, step: &OdometryStep) {
        self.end_expired_odometry(step.time_s);
        self.vehicle.odometry(&mut self.state, step);
        self.reorient(step);
        self.keep_history();
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        self.advance(altitude.time_s);
        self.vehicle.altitude(&mut self.state, altitude)?;
        let body = self.vehicle.antenna(&self.state, Vector3::zeros());
        if let Some(height_m) = self.vehicle.above_datum_m(altitude) {
            let variance_m2 = self.config.altimeter.sigma_m.powi(2) + body.extra_variance_m2;
            self.history.add_height(
                self.history.place(&self.vehicle, &body),
                height_m,
                variance_m2,
            );
        }
        Ok(())
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        self.keep_upper_side();
        self.advance(ranging.time_s);
        self.meet(ranging.to);
        match ranging.from {
            Source::Tag { index, lever_arm_m } => {
                self.keep_for_heading(lever_arm_m, ranging);
                self.range_from_vehicle(index, lever_arm_m, ranging)
            }
            Source::Node(from) => {
                self.meet(from);
                self.range_between_nodes([from.index, ranging.to.index], ranging)
            }
        }
    }

    fn pose(&self) -> Pose {
        self.honest_pose()
    }

    fn beacons(&self) -> Vec<Beacon> {
        self.honest_beacons()
    }

    fn calibration(&self) -> Calibration {
        self.full_calibration()
    }

    fn advice(&self) -> Vec<String> {
        self.pilot_advice()
    }

    fn events(&self) -> Vec<(&'static str, u64)> {
        self.events.clone().into_iter().collect()
    }

    fn smooth(&mut self) -> Option<Vec<Pose>> {
        self.smoothed_path()
    }
}

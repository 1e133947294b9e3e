//! Finds an unknown heading, and checks the pose, by laying the odometry among the known nodes.
//!
//! The filter coasts meanwhile. Among few nodes, or slow ones, that can take it to a mirror image.

use std::collections::BTreeMap;

use nalgebra::{Vector2, Vector3};

use super::Guarded;
use super::guessed_start::GuessedStart;
use super::stretch::{Proof, Stretch};
use crate::beacon::multilaterate::Sphere;
use crate::beacon::registration::CalibrationPrior;
use crate::estimate::Beacon;
use crate::filter::vehicle::{HEADING, POSITION, RANGE_OFFSET, RANGE_SCALE, yaw_of};
use crate::methods::{Node, OdometryStep, Ranging, Setup, Start};

/// Once the filter has a heading of its own, it is checked for no more ranges than this.
const CHECKED_RANGES: usize = 1000;
/// Odometry that comes after a longer silence finds a run that is too good to throw away.
const LONGEST_SILENCE_S: f64 = 10.0;
const VAGUE_M2: f64 = 4.0;

pub(super) struct Reorientation {
    stretch: Stretch,
    /// The beacons' places and variances, and the calibration, before a lost filter could spoil them.
    pub beacons: BTreeMap<usize, (Vector3<f64>, f64)>,
    calibration: CalibrationPrior,
    checked_ranges: usize,
    pub has_proof: bool,
    /// The last odometry's time and the loaded map, while the run may still start afresh.
    fresh_start: Option<(f64, Vec<(Node, Beacon)>)>,
    pub guessed_start: Option<GuessedStart>,
}

impl Guarded {
    pub(super) fn seek_first_heading(&mut self, setup: &Setup) {
        self.seek_heading();
        let site = &setup.config.site;
        if let Some(search) = &mut self.reorientation {
            search.fresh_start = Some((setup.start.time_s, setup.map.to_vec()));
            search.guessed_start = site
                .start_position_m
                .is_none()
                .then(|| GuessedStart::new(site.planar, setup.start.assumed_above));
        }
    }

    /// Begins a search if the heading is unknown.
    fn seek_heading(&mut self) {
        if self.reorientation.is_some()
            || !self.vehicle.seeks_heading()
            || !self.config.guards.recover
        {
            return;
        }
        let beacons = self.tracks.iter().filter_map(|(node, track)| {
            let first = track.trusted()?.end.first_state?;
            let variance_m2 = self.state.block(first, first).trace() / self.axes().sum();
            Some((*node, (self.state.point(first), variance_m2)))
        });
        let states = Vector2::new(RANGE_SCALE, RANGE_OFFSET);
        self.reorientation = Some(Reorientation {
            stretch: Stretch::default(),
            beacons: beacons.collect(),
            calibration: CalibrationPrior {
                mean: states.map(|index| self.state.mean()[index]),
                sigma: states.map(|index| self.state.variance(index).sqrt()),
            },
            checked_ranges: 0,
            has_proof: false,
            fresh_start: None,
            guessed_start: None,
        });
    }

    pub(super) fn keep_for_heading(&mut self, lever_arm_m: Vector3<f64>, ranging: &Ranging) {
        let Some(search) = &mut self.reorientation else { return };
        let anchor = ranging.to.anchor_m.map(|position_m| (position_m, 0.0));
        let place = anchor.or_else(|| search.beacons.get(&ranging.to.index).copied());
        let Some((centre_m, place_m2)) = place else { return };
        let sphere = Sphere {
            centre_m,
            radius_m: ranging.range_m,
            variance_m2: ranging.variance_m2 + place_m2,
        };
        if let Some(guess) = &mut search.guessed_start {
            guess.observe(ranging.to.index, sphere.for_body(lever_arm_m));
        }
        let is_kept = search.stretch.offer(ranging.time_s, ranging.to.index, lever_arm_m, sphere);
        search.checked_ranges += usize::from(is_kept && self.vehicle.knows_heading());
        if search.checked_ranges > CHECKED_RANGES {
            self.reorientation = None;
        }
    }

    pub(super) fn reorient(&mut self, step: &OdometryStep) {
        self.seek_heading();
        let Some(search) = &mut self.reorientation else { return };
        search.fresh_start.take_if(|(last_s, _)| {
            step.time_s - std::mem::replace(last_s, step.time_s) > LONGEST_SILENCE_S
        });
        search.stretch.follow(step);
        let position_m = self.state.point(POSITION);
        if let Some(guess) = &mut search.guessed_start {
            guess.follow(step, position_m);
        }
        let hint_m = search
            .guessed_start
            .as_ref()
            .map_or(position_m, |guess| guess.on_assumed_side(position_m));
        let Some(proof) = search.stretch.search(&self.config, search.calibration, hint_m) else {
            return;
        };
        let can_start_afresh = search.fresh_start.is_some();
        let is_first_proof = !std::mem::replace(&mut search.has_proof, true);
        let was_ambiguous = search.guessed_start.as_ref().is_some_and(|guess| guess.was_ambiguous);
        let knew_heading = self.vehicle.knows_heading();
        let is_wrong = proof.excludes(position_m, self.state.block(POSITION, POSITION))
            || (knew_heading
                && proof
                    .excludes_heading(self.state.mean()[HEADING], self.state.variance(HEADING)));
        if can_start_afresh
            && (is_wrong || (is_first_proof && (was_ambiguous || self.has_strayed())))
        {
            self.start_afresh_at(&proof, step);
        } else if is_wrong || !knew_heading {
            self.resume_at(&proof, is_wrong);
        }
        if !proof.has_rival {
            self.reorientation = None;
        }
    }

    /// Whether the filter has been lost, or has coasted too vaguely to calibrate by.
    fn has_strayed(&self) -> bool {
        let signs = ["vehicle_relocated", "vehicle_inflated", "node_doubted"];
        signs.iter().any(|sign| self.events.contains_key(sign))
            || self.state.block(POSITION, POSITION).trace() > VAGUE_M2
    }

    fn resume_at(&mut self, proof: &Proof, was_wrong: bool) {
        if was_wrong {
            self.relocate(proof.placement.position_m(), &proof.position_covariance_m2, true);
        }
        let heading_rad = proof.placement.heading_rad();
        self.vehicle.adopt_heading(&mut self.state, heading_rad, proof.heading_variance_rad2);
    }

    fn start_afresh_at(&mut self, proof: &Proof, step: &OdometryStep) {
        let mut old = self.start_afresh(Start {
            time_s: step.time_s,
            position_m: proof.placement.position_m(),
            position_covariance_m2: proof.position_covariance_m2,
            yaw_rad: Some(proof.placement.heading_rad() + yaw_of(&step.attitude)),
            yaw_variance_rad2: proof.heading_variance_rad2,
            assumed_above: None,
        });
        self.vehicle.odometry(&mut self.state, step);
        self.inherit_trail(&mut old);
    }

    /// Drops all that was learnt from a wrong pose, which may have bent the map and the calibration.
    /// Returns the run that was given up.
    pub(super) fn start_afresh(&mut self, start: Start) -> Self {
        let reorientation = self.reorientation.take();
        let fresh_start = reorientation.as_ref().and_then(|search| search.fresh_start.as_ref());
        let fresh = Self::new(&Setup {
            config: &self.config,
            start,
            map: fresh_start.map_or(&[], |(_, map)| map),
            known_distances: &self.known_distances,
        });
        self.count("started_afresh");
        let events = self.events.clone();
        std::mem::replace(self, Self { events, reorientation, ..fresh })
    }
}

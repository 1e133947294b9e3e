//! The stored readings, as the searches and the smoother see them.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Vector3};

use super::Smoother;
use crate::estimation::ekf::Navigator;
use crate::estimation::models::{self, Drive, Motion, Mounting, Observation, Reckoning};
use crate::estimation::search::{Clue, Sighting, Sphere};
use crate::estimation::slam::standing::WORST_MULTIPATH_M;
use crate::estimation::state::{Core, CoreExt, Key};
use crate::estimation::window::Reading;
use crate::math::loss::DECISIVE_COST;
use crate::types::estimate::Pose;

/// A stretch has at most this many clues, and ends where the path has drifted by this much.
const MAX_CLUES: usize = 80;
const MAX_DRIFT_M: f64 = 1.5;
/// Each link gives its latest few readings, and then one for each of these distances.
const LATEST_CLUES: usize = 3;
const CLUE_SPACING_M: f64 = 1.0;
const MAX_SCANNED: usize = 4000;
/// Only placed beacons can show a yaw-rate bias, so allowing for one must not keep them all unplaced.
const MOST_BEND_RAD: f64 = 0.15;

impl Smoother {
    /// Where a link's other end is from a node, for telling how far apart its readings are.
    pub(in crate::estimation::slam) fn vehicle_m(&self) -> Vector3<f64> {
        self.navigator.state_now().vector(Key::Position)
    }

    /// The variance by which the path from then until now may be bent, along each axis.
    fn drift_m2(&self, then: &Reckoning, drive: Drive) -> Vector3<f64> {
        let (now, core) = (self.navigator.reckoning(), &self.ekf().values.core);
        let disturbance = Motion::between(drive, &now, then).disturbance(core, self.noise());
        let turn_rad2 = disturbance.variances[Key::Heading.at()]
            + self.ekf().covariance(Key::YawRateBias).m11 * (now.time_s - then.time_s).powi(2);
        let swing_m2 = turn_rad2 * (now.odometer_m - then.odometer_m).xy().norm_squared() / 6.0;
        let own_m2 = Vector3::from_column_slice(&disturbance.variances[..3]);
        match drive {
            Drive::Odometry => own_m2 + Vector3::new(swing_m2, swing_m2, 0.0),
            _ => disturbance.position_m2(),
        }
    }

    /// The same, by a yaw-rate bias that the flight has yet to show or to rule out. Such a bias makes an arc
    /// of a straight path, which would seem to tell left from right.
    fn bend_m2(&self, then: &Reckoning) -> Vector3<f64> {
        let now = self.navigator.reckoning();
        let turn_rad2 = self.unproven_bias_rad2_s2() * (now.drifted_s - then.drifted_s).powi(2);
        let chord_m2 = (now.odometer_m - then.odometer_m).xy().norm_squared();
        let bend_m2 = turn_rad2.min(MOST_BEND_RAD.powi(2)) * chord_m2 / 6.0;
        // A bend that is lost in the ranges' noise misleads no more than that noise does.
        Vector3::new(1.0, 1.0, 0.0) * (bend_m2 - self.noise().ranges[0].total_m2()).max(0.0)
    }

    /// A stored range as a sphere about its other end, unless that end is in doubt itself.
    pub(in crate::estimation::slam) fn sighting(
        &self,
        (node, number): (usize, usize),
        struck_until_s: f64,
    ) -> Option<(Sighting, f64)> {
        let reading = self
            .window
            .reading(number)
            .filter(|it| !it.is_struck || it.at.time_s >= struck_until_s)?;
        let (values, noise) = (&self.window.values, self.noise());
        let range = match reading.observation {
            Observation::Difference { .. } => noise.difference(reading.stated_m2),
            _ => noise.range(node, reading.stated_m2),
        };
        // A link with over twice the others' variance is obstructed, and that does not average out.
        let excess_m2 = range.white_m2 - 2.0 * noise.ranges[0].white_m2.max(reading.stated_m2);
        let multipath_m2 = range.multipath_m2 + excess_m2.clamp(0.0, WORST_MULTIPATH_M.powi(2));
        let mut variance_m2 = range.white_m2 / reading.count + range.multipath_m2 + reading.late_m2;
        let mut range_m = reading.value_m - values.get(Key::NodeOffset(node)).x;
        let (centre_m, distortion_m2) = match reading.observation {
            Observation::Altitude | Observation::Fix { .. } => return None,
            Observation::Range { tag, .. } | Observation::Difference { tag, .. } => {
                let (core, drive, uncertainty) = self.window.state_at(&reading.at);
                let mounting = Mounting::of(drive, &reading.at);
                let (tag_m, circle_m2) = models::tag_m(&core, values, tag, mounting);
                variance_m2 += circle_m2;
                range_m -= mounting.warmth() * core.scalar(Key::WarmUp);
                if let Observation::Difference { nodes, .. } = reading.observation {
                    // The other node's range is predicted, which makes this one whole.
                    let (partner, sign) =
                        if nodes[1] == node { (nodes[0], 1.0) } else { (nodes[1], -1.0) };
                    variance_m2 += self
                        .weights
                        .placement(partner)?
                        .ambiguity_m2(tag_m, &uncertainty.position_m2);
                    let other =
                        Observation::Range { tag, node: partner }.factor(&core, values, mounting);
                    range_m += other.predicted_m + (sign - 1.0) * reading.value_m;
                }
                let mut distortion_m2 = by_axis(&uncertainty.position_m2);
                // An error that all the centres share only moves the answer, along with the vehicle.
                if self
                    .navigator
                    .odometry_since_s()
                    .is_some_and(|since_s| since_s <= reading.at.time_s)
                {
                    let now_m2 = by_axis(&self.window.last_keyframe().uncertainty.position_m2);
                    distortion_m2 = distortion_m2
                        .sup(&now_m2)
                        .inf(&self.drift_m2(&reading.at, Drive::Odometry))
                        + self.bend_m2(&reading.at);
                }
                // An IMU tilts a tag out of a planar problem.
                (
                    tag_m.xy().push(tag_m.z * f64::from(!self.ekf().layout.is_planar())),
                    distortion_m2,
                )
            }
            Observation::Baseline { nodes: [first, to] } => {
                let partner = if first == node { to } else { first };
                self.weights.placement(partner).filter(|it| it.is_settled)?;
                range_m -= values.get(Key::NodeOffset(partner)).x;
                let (partner_m, distortion_m2) = self.node_m(partner);
                // On a wide site, most of a partner's error is shared by all around it.
                let local_m2 = self.local_m2(partner);
                (partner_m, local_m2.map_or(distortion_m2, |it| by_axis(&it).inf(&distortion_m2)))
            }
        };
        let radius_m = models::uncalibrate(&values.core, range_m);
        let sphere = Sphere { centre_m, radius_m, variance_m2: variance_m2 + distortion_m2.max() };
        Some((Sighting { sphere, distortion_m2, multipath_m2 }, reading.at.time_s))
    }

    pub(in crate::estimation::slam) fn has_dropped(&self, number: usize) -> bool {
        number < self.window.numbers().start
    }

    /// A placed node as the window has it, and its variance along each axis.
    pub(in crate::estimation::slam) fn node_m(&self, node: usize) -> (Vector3<f64>, Vector3<f64>) {
        (self.window.values.get(Key::Node(node)), by_axis(&self.covariance(Key::Node(node))))
    }

    /// What it counts against a place that the vehicle came within reach of it, and did not hear the node.
    pub(in crate::estimation::slam) fn silence_cost(
        &self,
        node: usize,
        place_m: Vector3<f64>,
        reach_m: f64,
    ) -> f64 {
        DECISIVE_COST * self.window.silent_passes(node, place_m, reach_m).min(2) as f64
    }

    /// The latest readings of the nodes that `is_known` picks, and the time of the oldest.
    pub(in crate::estimation::slam) fn clues(
        &self,
        drive: Drive,
        since_s: f64,
        is_known: impl Fn(usize) -> bool,
    ) -> (Vec<Clue>, f64) {
        let (now, ekf) = (self.navigator.reckoning(), self.ekf());
        let readings =
            self.window.numbers().rev().take(MAX_SCANNED).filter_map(|it| self.window.reading(it));
        let is_useful = |reading: &&Reading| {
            !reading.is_between_nodes()
                && self.weights.can_use(reading)
                && reading.observation.heard().all(|it| self.holds(it) && is_known(it))
        };
        let (mut clues, mut oldest_s) = (Vec::new(), now.time_s);
        // By source: how many clues it has given, and from where the last was.
        let mut taken: BTreeMap<_, (usize, Vector3<f64>)> = BTreeMap::new();
        for reading in readings.take_while(|it| it.at.time_s >= since_s).filter(is_useful) {
            let (count, last_m) = taken
                .entry((reading.observation.origins().next(), reading.observation.ends()))
                .or_default();
            let has_moved = drive == Drive::Odometry
                && (reading.at.odometer_m - *last_m).norm() > CLUE_SPACING_M;
            if *count >= LATEST_CLUES && !has_moved {
                continue;
            }
            let drift_m2 = self.drift_m2(&reading.at, drive);
            if clues.len() >= MAX_CLUES || (drift_m2.max() > MAX_DRIFT_M.powi(2) && *count > 0) {
                continue;
            }
            (*count, *last_m, oldest_s) = (*count + 1, reading.at.odometer_m, reading.at.time_s);
            let motion = Motion::between(drive, &now, &reading.at);
            let factor =
                reading.factor(&motion.transition(&ekf.values.core).next, &ekf.values, drive);
            let variances =
                self.weights.variances((reading, &factor), self.noise(), &Matrix3::zeros());
            let map_m2: f64 =
                reading.observation.heard().map(|node| self.relative_variance_m2(node)).sum();
            clues.push(Clue {
                motion,
                attitude: (drive == Drive::Odometry).then_some(reading.at.attitude),
                time_s: reading.at.time_s,
                observation: reading.observation,
                value_m: reading.value_m,
                variance_m2: variances.shared_m2(LATEST_CLUES as f64) + drift_m2.max() + map_m2,
            });
        }
        (clues, oldest_s)
    }

    /// What a node's own uncertainty adds to a range. An error that all nodes near it share adds nothing.
    fn relative_variance_m2(&self, node: usize) -> f64 {
        let (whole_m2, local_m2) = (self.covariance(Key::Node(node)), self.local_m2(node));
        whole_m2.trace().min(local_m2.unwrap_or(whole_m2).trace()) / 3.0
            + self.covariance(Key::NodeOffset(node)).trace()
    }

    /// The prior of a search for the vehicle: the filter's calibration, and little else.
    pub(in crate::estimation::slam) fn search_weights(&self, keeps: &[Key]) -> Core {
        const FIXED: f64 = 1e12;
        let (layout, mut weights) = (&self.ekf().layout, Core::repeat(FIXED));
        let vague = [
            (Key::Position, 1e-4),
            (Key::Velocity, 0.25),
            (Key::Heading, 0.01),
            (Key::AltimeterBias, 0.01),
        ];
        for (key, places) in layout.keys() {
            let Some(first) = key.in_core() else { continue };
            let open = vague.iter().find(|it| it.0 == *key && !keeps.contains(key));
            for (index, place) in (first..).zip(places.clone()) {
                weights[index] =
                    open.map_or(self.ekf().gaussian.variance(place).recip().min(FIXED), |it| it.1);
            }
        }
        weights
    }

    /// The path from the window, with its own covariances. Empty unless the whole flight was kept.
    pub(in crate::estimation::slam) fn smoothed_poses(&self) -> impl Iterator<Item = Pose> {
        let pose = |at: &Reckoning| {
            let (core, drive, uncertainty) = self.window.state_at(at);
            let mut pose = Navigator::pose_of(&core, at, drive);
            pose.position_covariance_m2 = uncertainty.position_m2;
            pose.velocity_covariance_m2_s2 = uncertainty.velocity_m2_s2;
            if Mounting::of(drive, at).gives_yaw() {
                pose.yaw_variance_rad2 = uncertainty.heading_rad2;
            }
            if drive.uses_odometry() {
                pose.velocity_covariance_m2_s2 =
                    self.navigator.odometry_velocity_covariance_m2_s2();
            }
            pose
        };
        self.trail
            .iter()
            .flat_map(|(trail, _)| trail.numbers().filter_map(|it| trail.get(it)))
            .map(pose)
    }
}

/// The variances along x, y and z, with x and y alike so that a turn of the map changes nothing.
fn by_axis(covariance_m2: &Matrix3<f64>) -> Vector3<f64> {
    let level_m2 = covariance_m2.m11.midpoint(covariance_m2.m22);
    Vector3::new(level_m2, level_m2, covariance_m2.m33)
}

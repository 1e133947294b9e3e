//! Compares what `slam_node` publishes with the simulator's truth, in constant memory.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::stream::{BoxStream, StreamExt};
use nalgebra::Vector3;
use r2r::geometry_msgs::msg::PoseWithCovarianceStamped;
use r2r::ro_slam::msg::{Beacon, BeaconArray};

use super::convert::{from_point, seconds};
use super::process::ready;
use crate::evaluation::report::{Freedom, Laying, mean};
use crate::io::topics::map::state_code;
use crate::sim::{Scenario, TrueNode, TruePose};
use crate::types::estimate::BeaconState;

/// A minute's worth.
const MAX_TRUE_POSES: usize = 1200;
/// A true pose stands for this long on either side of its stamp.
const TRUTH_REACH_S: f64 = 0.1;
/// A map whose origin has moved this far is in a new frame.
const NEW_FRAME_M: f64 = 1.0;

pub(super) struct Score {
    poses: BoxStream<'static, PoseWithCovarianceStamped>,
    maps: BoxStream<'static, BeaconArray>,
    truth: VecDeque<TruePose>,
    /// The newest pose's stamp, and when it came.
    newest: Option<(f64, Instant)>,
    scored_poses: u64,
    squared_errors_m2: f64,
    /// Those two as of the last map, where a fleet may change the frame before the next.
    checkpoint: Option<(u64, f64)>,
    map: BeaconArray,
    freedom: Freedom,
    /// From the map frame to the truth's. Where that is free, there is none until beacons are verified.
    laying: Option<Laying>,
}

impl Score {
    pub(super) fn new(node: &mut r2r::Node, scenario: &Scenario) -> Result<Self> {
        let freedom = Freedom::of(scenario);
        let qos = r2r::QosProfile::default();
        Ok(Self {
            poses: node.subscribe("pose", qos.clone().keep_last(1000))?.boxed(),
            maps: node.subscribe("beacons", qos.keep_last(1))?.boxed(),
            truth: VecDeque::new(),
            newest: None,
            scored_poses: 0,
            squared_errors_m2: 0.0,
            checkpoint: (scenario.crew.size > 0).then_some((0, 0.0)),
            map: BeaconArray::default(),
            freedom,
            laying: (freedom == Freedom::None).then(Laying::default),
        })
    }

    pub(super) fn add_truth(&mut self, pose: TruePose) {
        if self.truth.len() >= MAX_TRUE_POSES {
            self.truth.pop_front();
        }
        self.truth.push_back(pose);
    }

    /// To be called after each spin. Returns whether there was a pose, so that more may wait.
    pub(super) fn take_messages(&mut self, nodes: &[TrueNode]) -> bool {
        if let Some(map) = ready(&mut self.maps) {
            self.map = map;
            let verified = self.mapped(nodes).filter(|(beacon, _)| is_verified(beacon));
            let pairs_m = verified.map(|(beacon, true_m)| [from_point(&beacon.position), true_m]);
            let laying = self.freedom.fit(pairs_m).or(self.laying);
            let before = std::mem::replace(&mut self.laying, laying);
            if let Some((checkpoint, (old, new))) = self.checkpoint.as_mut().zip(before.zip(laying))
            {
                if (old.shift_m - new.shift_m).norm() > NEW_FRAME_M {
                    (self.scored_poses, self.squared_errors_m2) = *checkpoint;
                }
                *checkpoint = (self.scored_poses, self.squared_errors_m2);
            }
        }
        let Some(pose) = ready(&mut self.poses) else { return false };
        let time_s = seconds(&pose.header.stamp);
        self.newest = Some((time_s, Instant::now()));
        let before = self.truth.partition_point(|truth| truth.time_s <= time_s).checked_sub(1);
        if let Some(truth) = before.map(|index| self.truth[index])
            && time_s - truth.time_s <= TRUTH_REACH_S
            && self.laying.is_some()
            && (self.checkpoint.is_none() || time_s > seconds(&self.map.header.stamp))
        {
            let true_m = truth.position_m + truth.velocity_m_s * (time_s - truth.time_s);
            self.squared_errors_m2 +=
                (self.laid_m(from_point(&pose.pose.pose.position)) - true_m).norm_squared();
            self.scored_poses += 1;
        }
        true
    }

    /// Whether an estimator is still at work, and has not reached this time.
    pub(super) fn is_behind(&self, time_s: f64, patience: Duration) -> bool {
        self.newest.is_some_and(|(newest_s, heard)| newest_s < time_s && heard.elapsed() < patience)
    }

    pub(super) fn has_map_of(&self, time_s: f64) -> bool {
        (seconds(&self.map.header.stamp) - time_s).abs() <= TRUTH_REACH_S
    }

    /// Empty until an estimator has answered.
    pub(super) fn progress(&self, nodes: &[TrueNode]) -> String {
        let Some(path_m) = self.path_rmse_m() else { return String::new() };
        let verified = self.errors_m(nodes).filter(|(beacon, _)| is_verified(beacon)).count();
        let beacons = nodes.iter().filter(|node| !node.is_anchor).count();
        format!(": {verified} of {beacons} beacons verified, path RMSE {path_m:.2} m")
    }

    pub(super) fn report(&self, nodes: &[TrueNode]) -> String {
        let Some(path_m) = self.path_rmse_m() else {
            let lack = if self.newest.is_some() && self.laying.is_none() {
                "Too few beacons were verified to score it"
            } else {
                "No estimate came back on `pose`"
            };
            return format!("The flight is over. {lack}.\n");
        };
        let mut lines =
            vec![String::new(), "beacon     state      error (m)  sigma (m)".to_owned()];
        let mut errors_m = Vec::new();
        for (beacon, error_m) in self.errors_m(nodes) {
            let state =
                if is_verified(beacon) { BeaconState::Verified } else { BeaconState::Ambiguous };
            let sigma_m = beacon.covariance.iter().step_by(4).sum::<f64>().sqrt();
            lines.push(format!(
                "{:10} {:10} {error_m:9.3}  {sigma_m:9.3}",
                beacon.id,
                state.name()
            ));
            errors_m.push(error_m);
        }
        lines.push(format!("\nPath error: RMSE {path_m:.3} m, over {} poses", self.scored_poses));
        if let Some(mean_m) = mean(errors_m.iter().copied()) {
            let worst_m = errors_m.iter().copied().fold(0.0, f64::max);
            let (found, all) =
                (errors_m.len(), nodes.iter().filter(|node| !node.is_anchor).count());
            lines.push(format!(
                "Map error: mean {mean_m:.3} m, worst {worst_m:.3} m, over {found} of {all} beacons"
            ));
        }
        lines.join("\n") + "\n"
    }

    fn path_rmse_m(&self) -> Option<f64> {
        (self.scored_poses > 0).then(|| (self.squared_errors_m2 / self.scored_poses as f64).sqrt())
    }

    /// The true nodes as the estimate would have them, once its map is laid onto the true one.
    pub(super) fn in_map_frame(&self, nodes: &[TrueNode]) -> Option<Vec<TrueNode>> {
        let laying = self.laying?;
        let carried = |node: &TrueNode| TrueNode {
            position_m: laying.in_map_frame(node.position_m),
            ..node.clone()
        };
        Some(nodes.iter().map(carried).collect())
    }

    pub(super) fn laid_m(&self, place_m: Vector3<f64>) -> Vector3<f64> {
        self.laying.unwrap_or_default().onto_truth(place_m)
    }

    fn errors_m<'a>(&'a self, nodes: &'a [TrueNode]) -> impl Iterator<Item = (&'a Beacon, f64)> {
        self.mapped(nodes)
            .map(|(it, true_m)| (it, (self.laid_m(from_point(&it.position)) - true_m).norm()))
    }

    /// Each beacon of the map, with its true place.
    fn mapped<'a>(
        &'a self,
        nodes: &'a [TrueNode],
    ) -> impl Iterator<Item = (&'a Beacon, Vector3<f64>)> {
        nodes.iter().filter(|node| !node.is_anchor).filter_map(|node| {
            let beacon = self.map.beacons.iter().find(|beacon| *beacon.id == *node.id)?;
            Some((beacon, node.position_m))
        })
    }
}

fn is_verified(beacon: &Beacon) -> bool {
    beacon.state == state_code(BeaconState::Verified)
}

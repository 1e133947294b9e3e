//! The map as the user sees it.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Vector3};

use super::{Life, Map, Track};
use crate::estimation::slam::smoother::Smoother;
use crate::estimation::state::Key;
use crate::math::Spread;
use crate::types::estimate::{Beacon, BeaconState, Hypothesis};
use crate::types::measurement::NodeId;
use crate::types::notice::{Notice, Obstacle};

/// Beacons stand among each other, which counts where the ranges say little.
fn pull_m(crowd: &Spread, place_m: Vector3<f64>, covariance_m2: &Matrix3<f64>) -> Vector3<f64> {
    let along = |axis: usize| {
        crowd.axes[axis] * crowd.axes[axis].transpose() * crowd.sigmas_m[axis].powi(2).max(1.0)
    };
    let weights = (covariance_m2 + (0..3).map(along).sum::<Matrix3<f64>>()).try_inverse();
    covariance_m2 * weights.unwrap_or_default() * (crowd.centroid_m - place_m)
}

impl Map {
    /// With its node, every beacon that has a place or a shell. Alternatives widen its covariance.
    pub(in crate::estimation::slam) fn beacons(
        &self,
        smoother: &Smoother,
    ) -> impl Iterator<Item = (usize, Beacon)> {
        let crowd = self.crowd(smoother);
        let beacon = move |(node, track): (usize, &Track)| {
            Some((node, self.beacon(node, track, crowd, smoother)?))
        };
        self.tracks.iter().enumerate().filter_map(beacon)
    }

    fn beacon(
        &self,
        node: usize,
        track: &Track,
        crowd: Option<Spread>,
        smoother: &Smoother,
    ) -> Option<Beacon> {
        let (blocked, ekf) = (self.search_before_blocking(node, smoother), smoother.ekf());
        let initialiser = blocked.or(track.initialiser.as_ref()).filter(|_| !track.is_anchor)?;
        if let Some(hint) = initialiser.hint.as_ref().filter(|_| initialiser.verdict.is_none()) {
            return Some(hint.clone());
        }
        let (position_m, covariance_m2) = match smoother.holds(node) {
            true => (ekf.values.get(Key::Node(node)), smoother.covariance(Key::Node(node))),
            // Those of a first map have had no search of their own.
            false => {
                let placed_m = (track.life != Life::Sought).then(|| smoother.node_m(node).0);
                (initialiser.best_m().or(placed_m)?, ekf.covariance(Key::Position))
            }
        };
        let mut beacon =
            Beacon::at(track.id.clone(), BeaconState::Verified, position_m, covariance_m2);
        if track.life == Life::Verified || blocked.is_some() {
            if !self.is_precise(node, smoother) {
                beacon.state = BeaconState::Ambiguous;
            }
            // The filter takes the multipath at a place for new at each visit.
            beacon.covariance_m2 +=
                initialiser.verdict.iter().map(|it| it.multipath_m2).sum::<Matrix3<f64>>();
        } else {
            beacon.state = BeaconState::Ambiguous;
            if smoother.holds(node)
                && let Some((crowd, verdict)) = crowd.zip(initialiser.verdict.as_ref())
            {
                beacon.position_m += pull_m(
                    &crowd,
                    position_m,
                    &(smoother.local_m2(node).unwrap_or(covariance_m2) + verdict.best().covariance),
                );
            }
            beacon.covariance_m2 += initialiser.cover_m2(
                beacon.position_m,
                &Matrix3::from_diagonal(&self.config.site.flatten(Vector3::repeat(1.0))),
            );
            let found = initialiser.hypotheses();
            if matches!(track.life, Life::Doubted { .. }) || found.is_empty() {
                beacon.hypotheses.extend(found);
            } else {
                beacon.hypotheses = found;
            }
            let total: f64 = beacon.hypotheses.iter().map(|it| it.weight).sum();
            beacon.hypotheses.iter_mut().for_each(|it: &mut Hypothesis| it.weight /= total);
        }
        Some(beacon)
    }

    pub(in crate::estimation::slam) fn tag_ids(&self) -> impl Iterator<Item = NodeId> {
        self.config.site.tag_ids()
    }

    pub(in crate::estimation::slam) fn id(&self, node: usize) -> NodeId {
        self.tracks[node].id.clone()
    }

    pub(in crate::estimation::slam) fn ids(&self) -> impl Iterator<Item = (usize, &NodeId)> {
        self.tracks.iter().map(|track| &track.id).enumerate()
    }

    /// What keeps each node from being verified.
    pub(in crate::estimation::slam) fn notices(
        &self,
        smoother: &Smoother,
    ) -> impl Iterator<Item = Notice> {
        let mut ids: BTreeMap<Obstacle, Vec<NodeId>> = BTreeMap::new();
        for (node, track) in self.tracks.iter().enumerate() {
            let obstacle = match (track.life, &track.initialiser) {
                (Life::Doubted { .. }, _) => Obstacle::Disagreement,
                (Life::Verified, _) if self.is_precise(node, smoother) => continue,
                (_, Some(initialiser)) if initialiser.sighting_count() > 0 => {
                    initialiser.verdict.as_ref().map_or(Obstacle::FewRanges, |it| it.obstacle())
                }
                _ => continue,
            };
            ids.entry(obstacle).or_default().push(track.id.clone());
        }
        let moved =
            Vec::from_iter(self.tracks.iter().filter(|it| it.has_moved).map(|it| it.id.clone()));
        let moved = (!moved.is_empty()).then_some(Notice::Moved(moved));
        ids.into_iter().map(|(obstacle, ids)| Notice::Nodes(obstacle, ids)).chain(moved)
    }
}

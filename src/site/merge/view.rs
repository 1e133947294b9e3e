//! The solved pieces as one map.

use std::collections::BTreeMap;

use nalgebra::{DMatrix, Matrix3, Vector3};

use super::joint::{Joint, Linear, Link, add_product};
use super::{causes, modes};
use crate::types::estimate::{Beacon, BeaconState, Hypothesis};
use crate::types::measurement::NodeId;
use crate::types::memory::{Quantity, Remembered, SavedMap, own_covariance};

const MAX_CAUSES: usize = 48;

impl Joint<'_> {
    /// With the beacons that were moved, and how far in metres.
    pub(super) fn view(&self) -> (SavedMap, Vec<(NodeId, f64)>) {
        let means: Vec<Linear> =
            self.links.values().map(|link| Linear::mean(&self.linears(link))).collect();
        let kept = self.strongest_causes(&means);
        let (mut map, mut moved) = (SavedMap::default(), Vec::new());
        let (mut beacons, anchors) = (self.unlinked(), self.anchors());
        for ((id, link), mean) in self.links.iter().zip(&means) {
            let covariance_m2 = mean.own_m2 + self.spread_m2(&mean.jacobian);
            let mut beacon =
                Beacon::at(id.clone(), BeaconState::Verified, mean.place_m, covariance_m2);
            if !link.disputed.is_empty() {
                moved.push((id.clone(), self.add_alternatives(&mut beacon, link)));
            } else if !anchors.contains_key(id) {
                map.memory.shared_m.insert(id.clone(), shared(&mean.jacobian, &kept));
            }
            beacons.insert(id.clone(), beacon);
        }
        beacons.extend(anchors);
        map.beacons = beacons.into_values().collect();
        map.memory.noise = self.pieces[0].memory.noise.clone();
        map.memory.calibration = self.calibration(&kept);
        self.members.keys().for_each(|piece| map.origin.absorb(&self.pieces[*piece].origin));
        if self.members.keys().any(|piece| self.pieces[*piece].is_planar() == Some(true)) {
            flatten(&mut map);
        }
        (map, moved)
    }

    fn strongest_causes(&self, means: &[Linear]) -> DMatrix<f64> {
        let mut importance = DMatrix::zeros(self.covariance.nrows(), self.covariance.ncols());
        for Linear { jacobian, .. } in means {
            for (row, left) in jacobian {
                for (column, right) in jacobian {
                    add_product(&mut importance, (*row, *column), left, right);
                }
            }
        }
        causes::strongest(&self.covariance, &importance, MAX_CAUSES)
    }

    /// Those of another survey are only as sure as its frame, so they count as verified.
    fn anchors(&self) -> BTreeMap<NodeId, Beacon> {
        let fixed = self.members.iter().rev().filter(|(_, member)| member.is_fixed);
        let beacons = fixed.flat_map(|(piece, _)| &self.pieces[*piece].beacons);
        let anchors = beacons.filter(|beacon| beacon.state == BeaconState::Anchor);
        anchors.map(|anchor| (anchor.id.clone(), anchor.clone())).collect()
    }

    /// The beacons that no piece has verified alone.
    fn unlinked(&self) -> BTreeMap<NodeId, Beacon> {
        let mut seen = BTreeMap::<NodeId, Vec<(usize, Beacon)>>::new();
        for &piece in self.members.keys() {
            let Some(frame) = self.frame(piece) else { continue };
            let beacons = self.pieces[piece].beacons.iter();
            for beacon in beacons.filter(|it| !self.links.contains_key(&it.id)) {
                seen.entry(beacon.id.clone()).or_default().push((piece, frame.beacon(beacon)));
            }
        }
        let joined = |(id, all): (NodeId, Vec<(usize, Beacon)>)| {
            let weight = |piece| self.kinship.weight(piece, all.iter().map(|it| it.0));
            let weighed: Vec<_> = all.iter().map(|it| (it.1.clone(), weight(it.0))).collect();
            let settled = modes::settled(&weighed).map(|mode| {
                Beacon::at(id.clone(), BeaconState::Verified, mode.place_m, mode.covariance_m2)
            });
            let narrowest = (all.into_iter().map(|it| it.1))
                .min_by(|a, b| a.covariance_m2.trace().total_cmp(&b.covariance_m2.trace()));
            Some((id, settled.or(narrowest)?))
        };
        seen.into_iter().filter_map(joined).collect()
    }

    /// Nothing tells which place is the newer, so all stay. Returns the distance to the farthest.
    fn add_alternatives(&self, beacon: &mut Beacon, link: &Link) -> f64 {
        let mut farthest_m = 0.0f64;
        for alternative in link.disputed.iter().map(|it| self.linear(it, 1.0)) {
            let apart_m = alternative.place_m - beacon.position_m;
            beacon.covariance_m2 += apart_m * apart_m.transpose()
                + alternative.own_m2
                + self.spread_m2(&alternative.jacobian);
            beacon.hypotheses.push(Hypothesis { position_m: alternative.place_m, weight: 1.0 });
            farthest_m = farthest_m.max(apart_m.norm());
        }
        let weight = (beacon.hypotheses.len() as f64).recip();
        beacon.hypotheses.iter_mut().for_each(|it| it.weight = weight);
        beacon.state = BeaconState::Ambiguous;
        farthest_m
    }

    /// The first piece's vehicle, and each beacon's offset from the first piece that has one.
    fn calibration(&self, kept: &DMatrix<f64>) -> Vec<Remembered> {
        let mut all: Vec<Remembered> = Vec::new();
        for (piece, member) in &self.members {
            for old in &self.pieces[*piece].memory.calibration {
                let is_wanted = *piece == 0 || matches!(old.quantity, Quantity::NodeOffset(_));
                if !is_wanted || all.iter().any(|it| it.quantity == old.quantity) {
                    continue;
                }
                let slope = old.shared.clone().resize(3, member.causes.len(), 0.0);
                let value = old.value + (&slope * &member.causes).fixed_rows::<3>(0);
                let own = own_covariance(&old.covariance, &slope);
                let jacobian = [(member.start, slope)];
                all.push(Remembered {
                    quantity: old.quantity.clone(),
                    value,
                    covariance: own + self.spread_m2(&jacobian),
                    shared: shared(&jacobian, kept).resize_vertically(old.shared.nrows(), 0.0),
                });
            }
        }
        all
    }
}

fn shared(jacobian: &[(usize, DMatrix<f64>)], kept: &DMatrix<f64>) -> DMatrix<f64> {
    let parts = jacobian.iter().map(|(start, slope)| slope * kept.rows(*start, slope.ncols()));
    parts.fold(DMatrix::zeros(3, kept.ncols()), |sum, part| sum + part)
}

fn flatten(map: &mut SavedMap) {
    let level = Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, 0.0));
    for beacon in &mut map.beacons {
        beacon.position_m.z = 0.0;
        beacon.covariance_m2 = level * beacon.covariance_m2 * level;
        beacon.hypotheses.iter_mut().for_each(|it| it.position_m.z = 0.0);
    }
    map.memory.shared_m.values_mut().for_each(|shared_m| shared_m.row_mut(2).fill(0.0));
}

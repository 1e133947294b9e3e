//! How each beacon's place came to be known, in bounded memory.

use nalgebra::Vector3;

use crate::types::estimate::{Beacon, BeaconState};

/// The beacons share room for this many points, of sightings and of their hypotheses.
const MAX_TOTAL_POINTS: usize = 30_000;
const LEAST_ROOM: usize = 18;
/// A sighting takes the room of this many hypotheses.
const SIGHTING_POINTS: usize = 2;
const MAX_HYPOTHESES: usize = 160;
/// One sighting's hypotheses take at most this part of a beacon's room.
const LEAST_SIGHTINGS: usize = 3;
/// A smaller `Sighting::change` is not worth a sighting.
const LEAST_CHANGE: f64 = 0.05;

/// One beacon at one look at the map.
#[derive(Clone, Debug)]
pub(super) struct Sighting {
    pub time_s: f64,
    pub state: BeaconState,
    pub position_m: Vector3<f64>,
    /// The root of the covariance's trace.
    pub sigma_m: f64,
    /// Some of them, where there is more than one.
    pub hypotheses_m: Vec<Vector3<f64>>,
    pub hypothesis_count: usize,
}

impl Sighting {
    /// About 1 for a move by a sigma, or for a threefold change of the sigma or of the hypotheses.
    fn change(&self, from: &Self) -> f64 {
        const OF_STATE: f64 = 100.0;
        let [sigma_m, earlier_m] = [self.sigma_m, from.sigma_m].map(|it| it.max(1e-3));
        let count_ratio = self.hypothesis_count.max(1) as f64 / from.hypothesis_count.max(1) as f64;
        (self.position_m - from.position_m).norm() / sigma_m.max(earlier_m)
            + (sigma_m / earlier_m).ln().abs()
            + count_ratio.ln().abs()
            + if self.state == from.state { 0.0 } else { OF_STATE }
    }
}

#[derive(Clone, Debug)]
pub(super) struct History {
    /// The last look at which it was still absent.
    appeared_s: f64,
    pub verified_since_s: Option<f64>,
    /// The last look at which it was in the map.
    pub seen_s: f64,
    /// Each stands until the next.
    pub sightings: Vec<Sighting>,
}

impl History {
    pub(super) fn new(appeared_s: f64) -> Self {
        Self { appeared_s, verified_since_s: None, seen_s: appeared_s, sightings: Vec::new() }
    }

    pub(super) fn time_to_verified_s(&self) -> Option<f64> {
        self.verified_since_s.map(|since_s| since_s - self.appeared_s)
    }

    /// `sharers` is the number of beacons that have a history.
    pub(super) fn add(&mut self, time_s: f64, beacon: &Beacon, sharers: usize) {
        self.seen_s = time_s;
        self.verified_since_s = (beacon.state == BeaconState::Verified)
            .then_some(self.verified_since_s.unwrap_or(time_s));
        let sighting = Sighting {
            time_s,
            state: beacon.state,
            position_m: beacon.position_m,
            sigma_m: beacon.covariance_m2.trace().sqrt(),
            hypotheses_m: drawn_hypotheses_m(beacon, MAX_HYPOTHESES),
            hypothesis_count: beacon.hypotheses.len(),
        };
        if self.sightings.last().is_none_or(|last| sighting.change(last) > LEAST_CHANGE) {
            self.sightings.push(sighting);
        }
        self.fit_in((MAX_TOTAL_POINTS / sharers).max(LEAST_ROOM));
    }

    /// Drops the sightings that tell least, but never the first or the last.
    fn fit_in(&mut self, room: usize) {
        let most = room / LEAST_SIGHTINGS - SIGHTING_POINTS;
        for sighting in self.sightings.iter_mut().filter(|it| it.hypotheses_m.len() > most) {
            let stride = sighting.hypotheses_m.len().div_ceil(most);
            sighting.hypotheses_m = sighting.hypotheses_m.iter().step_by(stride).copied().collect();
        }
        let points = |sighting: &Sighting| SIGHTING_POINTS + sighting.hypotheses_m.len();
        while self.sightings.iter().map(points).sum::<usize>() > room {
            let change = |index: &usize| self.sightings[*index].change(&self.sightings[index - 1]);
            let inner = 1..self.sightings.len() - 1;
            let Some(dullest) = inner.min_by(|a, b| change(a).total_cmp(&change(b))) else { break };
            self.sightings.remove(dullest);
        }
    }
}

/// At most `most` of a beacon's hypotheses, drawn by weight, and none where it has only one.
pub(super) fn drawn_hypotheses_m(beacon: &Beacon, most: usize) -> Vec<Vector3<f64>> {
    let all = if beacon.hypotheses.len() > 1 { &beacon.hypotheses[..] } else { &[] };
    let mut passed: f64 = 0.5;
    let drawn = all.iter().filter(|hypothesis| {
        let before = passed.floor();
        passed += hypothesis.weight * most as f64;
        all.len() <= most || passed.floor() > before
    });
    drawn.take(most).map(|hypothesis| hypothesis.position_m).collect()
}

//! Paths of straight legs, and the search for the best one of a given length.

use nalgebra::Vector3;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// A path's length, in steps.
const STOPS: f64 = 16.0;
/// How many paths one search rehearses. The next search goes on from the best.
const TRIALS: usize = 200;

type Path = Vec<Vector3<f64>>;

/// The places along a path that are whole steps from its start.
pub(super) fn stops_m(path_m: &[Vector3<f64>], step_m: f64) -> impl Iterator<Item = Vector3<f64>> {
    let steps = (length_m(path_m) / step_m).round() as usize;
    (1..=steps).map(move |step| split(path_m, step as f64 * step_m).1)
}

/// The waypoints that are left after this distance.
pub(super) fn beyond(path_m: &[Vector3<f64>], flown_m: f64) -> &[Vector3<f64>] {
    &path_m[split(path_m, flown_m).0..]
}

pub(super) fn length_m(path_m: &[Vector3<f64>]) -> f64 {
    path_m.windows(2).map(|leg| (leg[1] - leg[0]).norm()).sum()
}

/// How many waypoints are behind after this distance, and the place there.
fn split(path_m: &[Vector3<f64>], mut distance_m: f64) -> (usize, Vector3<f64>) {
    for (index, leg) in path_m.windows(2).enumerate() {
        let leg_m = (leg[1] - leg[0]).norm();
        if distance_m < leg_m {
            return (index + 1, leg[0].lerp(&leg[1], distance_m / leg_m));
        }
        distance_m -= leg_m;
    }
    (path_m.len(), path_m.last().copied().unwrap_or_default())
}

/// Changes one waypoint at a time, by seeded draws, and keeps each change that helps.
pub(super) struct Search {
    box_m: [Vector3<f64>; 2],
    random: Pcg64Mcg,
}

impl Search {
    pub(super) fn new(box_m: [Vector3<f64>; 2]) -> Self {
        Self { box_m, random: Pcg64Mcg::seed_from_u64(0) }
    }

    /// Starts from the waypoints in hand. `sights_m` are places that may be worth a visit.
    pub(super) fn best(
        &mut self,
        (start_m, onward_m): (Vector3<f64>, &[Vector3<f64>]),
        sights_m: &[Vector3<f64>],
        step_m: f64,
        cost: impl Fn(&[Vector3<f64>]) -> f64,
    ) -> Path {
        let length_m = STOPS * step_m;
        let in_hand_m = [&[self.inside_m(start_m)], onward_m].concat();
        let mut best_m = self.fitted(in_hand_m, sights_m, length_m);
        let mut least = cost(&best_m);
        for _ in 0..TRIALS {
            let changed_m = self.changed(best_m.clone(), sights_m, length_m);
            let trial_m = self.fitted(changed_m, sights_m, length_m);
            let trial = cost(&trial_m);
            if trial < least {
                (best_m, least) = (trial_m, trial);
            }
        }
        best_m
    }

    fn changed(&mut self, mut path_m: Path, sights_m: &[Vector3<f64>], length_m: f64) -> Path {
        let index = self.random.random_range(1..path_m.len());
        let drawn_m = self.waypoint_m(path_m[index - 1], sights_m, length_m);
        match self.random.random_range(0..6) {
            0 => _ = path_m.remove(index),
            1 => path_m.insert(index, drawn_m),
            2 => path_m[index] = drawn_m,
            3 => _ = path_m.splice(index.., [drawn_m]),
            _ => path_m[index] = self.around_m(path_m[index], length_m / 6.0),
        }
        path_m
    }

    /// Lengthens or cuts a path to this length.
    fn fitted(&mut self, mut path_m: Path, sights_m: &[Vector3<f64>], length_m: f64) -> Path {
        while self::length_m(&path_m) < length_m {
            path_m.push(self.waypoint_m(path_m[path_m.len() - 1], sights_m, length_m));
        }
        let (behind, end_m) = split(&path_m, length_m);
        path_m.truncate(behind);
        path_m.push(self.inside_m(end_m));
        path_m
    }

    /// Anywhere within reach, or over or under a sight.
    fn waypoint_m(
        &mut self,
        from_m: Vector3<f64>,
        sights_m: &[Vector3<f64>],
        reach_m: f64,
    ) -> Vector3<f64> {
        let anywhere_m = self.around_m(from_m, reach_m / 2.0);
        let sight_m = sights_m.get(self.random.random_range(0..=2 * sights_m.len()));
        self.inside_m(sight_m.map_or(anywhere_m, |sight_m| sight_m.xy().push(anywhere_m.z)))
    }

    /// Draws that leave the box land on its faces, which give the widest baselines.
    fn around_m(&mut self, place_m: Vector3<f64>, reach_m: f64) -> Vector3<f64> {
        let way = Vector3::from_fn(|_, _| self.random.random_range(-1.0..1.0));
        self.inside_m(place_m + way * reach_m)
    }

    fn inside_m(&self, place_m: Vector3<f64>) -> Vector3<f64> {
        place_m.sup(&self.box_m[0]).inf(&self.box_m[1])
    }
}

//! How the beacons lie in the frame of an IMU or an odometry, from its path and their ranges alone.
//!
//! Half of a squared range is `|p|²/2 − b·p + |b|²/2`. The first term is the same for every beacon `b`,
//! so the rest is linear in the path `p`. Third differences remove the last term and the sensor's drift,
//! and a regression then gives each `b`, but for one shift that all share. It needs no first guess, so
//! it seeds the fits of a first map, and guides them.

use std::f64::consts::TAU;

use nalgebra::{DMatrix, DVector, Matrix3, Vector3};

use super::initial_map::Epoch;
use crate::math::loss::{DECISIVE_COST, RESIDUAL_SIGMAS, robust_weight};
use crate::math::median;
use crate::math::rotation::turn_about_z;

/// Brisk moves show over the first, and gentle ones over the second.
const STRIDES_S: [f64; 2] = [1.0, 2.0];
/// Differences overlap, and share the sensor's errors. So this many strides hold one independent one.
const SHARING_STRIDES: f64 = 2.0;
const ITERATIONS: usize = 6;
/// The sensor's slow errors leave a place this uncertain, as a share of a typical range. They turn
/// nothing, so the second applies to laying a map into the sensor's frame.
const LEAST_SIGMA_SHARES: [f64; 2] = [0.3, 0.1];
const LEAST_NOISE_M: f64 = 0.1;
const TURNS: u32 = 72;

/// Over one span of three strides.
struct Difference {
    stride: usize,
    /// The part of an independent one that it counts as.
    share: f64,
    path_m: Vector3<f64>,
    terms: Vec<RangeTerm>,
}

struct RangeTerm {
    beacon: usize,
    range_m: f64,
    half_square_m2: f64,
    weight: f64,
    residual_m: f64,
}

#[derive(Clone)]
pub(crate) struct SensedLayout {
    /// About their mean.
    pub beacons_m: Vec<Vector3<f64>>,
    /// Of all their coordinates. It says nothing of a shift.
    pub(super) information: DMatrix<f64>,
    /// The same, for finding a fit's turn.
    evidence: DMatrix<f64>,
}

/// Four marks about a stride apart, each with its weight in their third difference. At even spacing,
/// the weights are −1, 3, −3 and 1.
fn third_difference(
    time_s: impl Fn(usize) -> Option<f64>,
    first: usize,
    stride_s: f64,
) -> Option<[(usize, f64); 4]> {
    let mut picked = [(first, time_s(first)?); 4];
    let mut later = (first..).map_while(|index| Some((index, time_s(index)?)));
    for count in 1..4 {
        picked[count] = later.find(|it| it.1 - picked[count - 1].1 >= 0.9 * stride_s)?;
    }
    Some(picked.map(|(index, own_s)| {
        let gaps = picked.iter().filter(|it| it.0 != index).map(|it| (own_s - it.1) / stride_s);
        (index, 6.0 / gaps.product::<f64>())
    }))
}

fn differences(marks: &[(Epoch, Vector3<f64>)], stride: usize) -> impl Iterator<Item = Difference> {
    let time_s = |index: usize| Some(marks.get(index)?.0.time_s);
    (0..marks.len()).filter_map(move |first| {
        // The mean of those that begin within one stride, in which the ranges' noise averages out.
        let until_s = time_s(first)? + 0.9 * STRIDES_S[stride];
        let firsts = (first..).take_while(|it| time_s(*it).is_some_and(|it| it < until_s));
        let each = firsts
            .map(|it| third_difference(time_s, it, STRIDES_S[stride]))
            .collect::<Option<Vec<_>>>()?;
        let picked = || {
            each.iter()
                .flatten()
                .map(|(index, weight)| (&marks[*index], weight / each.len() as f64))
        };
        let term = |beacon: usize| {
            let mut term = RangeTerm {
                beacon,
                range_m: 0.0,
                half_square_m2: 0.0,
                weight: 1.0,
                residual_m: 0.0,
            };
            for ((epoch, _), weight) in picked() {
                let range_m = epoch.ranges_m[beacon]?;
                term.range_m += range_m.max(1.0) / (4 * each.len()) as f64;
                term.half_square_m2 += weight * range_m * range_m / 2.0;
            }
            Some(term)
        };
        let terms: Vec<RangeTerm> = (0..marks[first].0.ranges_m.len()).filter_map(term).collect();
        let path_m: Vector3<f64> = picked().map(|((_, place_m), weight)| place_m * weight).sum();
        // A move that no range has seen is a fault of the sensor, and would outweigh all the rest.
        let seen_m =
            terms.iter().map(|it| it.half_square_m2.abs() / it.range_m).fold(0.3, f64::max);
        let share = (time_s(first + 1)? - time_s(first)?) / (SHARING_STRIDES * STRIDES_S[stride]);
        (terms.len() > 2 && path_m.norm() < RESIDUAL_SIGMAS * seen_m).then_some(Difference {
            stride,
            share,
            path_m,
            terms,
        })
    })
}

impl Difference {
    /// Finds the term that all beacons share, and what is then left of each.
    fn update_residuals(&mut self, beacons_m: &[Vector3<f64>]) {
        let left_m2 = |it: &RangeTerm| it.half_square_m2 + beacons_m[it.beacon].dot(&self.path_m);
        let total: f64 = self.terms.iter().map(|it| it.weight).sum();
        let shared_m2 = self.terms.iter().map(|it| it.weight * left_m2(it)).sum::<f64>() / total;
        self.terms.iter_mut().for_each(|it| it.residual_m = (left_m2(it) - shared_m2) / it.range_m);
    }
}

impl SensedLayout {
    /// `marks` hold the sensor's place at each epoch, oldest first. `None` unless its path explains more
    /// of the ranges than chance would.
    pub(crate) fn of(marks: &[(Epoch, Vector3<f64>)], typical_m: f64) -> Option<Self> {
        let count = marks.first()?.0.ranges_m.len();
        let mut all: Vec<Difference> = (0..2).flat_map(|it| differences(marks, it)).collect();
        let (mut beacons_m, mut normals) = (vec![Vector3::zeros(); count], Vec::new());
        for _ in 0..ITERATIONS {
            all.iter_mut().for_each(|it| it.update_residuals(&beacons_m));
            let noises_m2 = [0, 1].map(|stride| {
                let terms = all.iter().filter(|it| it.stride == stride).flat_map(|it| &it.terms);
                let sigma_m = 1.5 * median(terms.map(|it| it.residual_m.abs()).collect());
                sigma_m.max(LEAST_NOISE_M).powi(2)
            });
            let mut pulls = vec![Vector3::zeros(); count];
            normals = vec![Matrix3::zeros(); count];
            for Difference { stride, share, path_m, terms } in &mut all {
                for term in terms {
                    let noise_m2 = noises_m2[*stride];
                    term.weight = robust_weight(term.residual_m.powi(2) / noise_m2)
                        / (noise_m2 * term.range_m.powi(2));
                    normals[term.beacon] += *path_m * path_m.transpose() * *share * term.weight;
                    pulls[term.beacon] -=
                        *path_m * *share * term.weight * term.residual_m * term.range_m;
                }
            }
            let prior = (RESIDUAL_SIGMAS * typical_m).powi(-2);
            for ((place_m, normal), pull) in beacons_m.iter_mut().zip(&normals).zip(pulls) {
                *place_m += (normal + Matrix3::identity() * prior).try_inverse()?
                    * (pull - *place_m * prior);
            }
        }
        let mean_m = beacons_m.iter().sum::<Vector3<f64>>() / count as f64;
        beacons_m.iter_mut().for_each(|it| *it -= mean_m);
        let information = |least_share: f64| {
            let mut own = DMatrix::zeros(3 * count, 3 * count);
            for (beacon, normal) in normals.iter().enumerate() {
                let floor = Matrix3::identity() + normal * (least_share * typical_m).powi(2);
                own.fixed_view_mut::<3, 3>(3 * beacon, 3 * beacon)
                    .copy_from(&(normal * floor.try_inverse()?));
            }
            let centring = DMatrix::from_fn(3 * count, 3 * count, |row, column| {
                f64::from(row == column) - f64::from(row % 3 == column % 3) / count as f64
            });
            Some(&centring * own * &centring)
        };
        let layout = Self {
            beacons_m,
            information: information(LEAST_SIGMA_SHARES[0])?,
            evidence: information(LEAST_SIGMA_SHARES[1])?,
        };
        let by_chance = 3.0 * count as f64 + DECISIVE_COST;
        (layout.weighed(&vec![Vector3::zeros(); count], &layout.evidence) > by_chance)
            .then_some(layout)
    }

    /// From these places to the sensed ones.
    pub(super) fn residuals_m(&self, beacons_m: &[Vector3<f64>]) -> DVector<f64> {
        DVector::from_fn(3 * beacons_m.len(), |it, _| {
            (self.beacons_m[it / 3] - beacons_m[it / 3])[it % 3]
        })
    }

    /// In a fit.
    pub(super) fn cost(&self, beacons_m: &[Vector3<f64>]) -> f64 {
        self.weighed(beacons_m, &self.information)
    }

    fn weighed(&self, beacons_m: &[Vector3<f64>], information: &DMatrix<f64>) -> f64 {
        let residuals_m = self.residuals_m(beacons_m);
        residuals_m.dot(&(information * &residuals_m))
    }

    /// The least cost of these places with their coordinates multiplied by `signs`, and the turn that gives it.
    pub(crate) fn best_turn(&self, beacons_m: &[Vector3<f64>], signs: Vector3<f64>) -> (f64, f64) {
        let tried = (0..TURNS).map(|it| TAU * f64::from(it) / f64::from(TURNS)).map(|turn_rad| {
            let turned =
                beacons_m.iter().map(|it| turn_about_z(turn_rad, it.component_mul(&signs)));
            (self.weighed(&turned.collect::<Vec<_>>(), &self.evidence), turn_rad)
        });
        tried.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEACONS_M: [[f64; 3]; 5] =
        [[5., 1., 2.], [-4., 4., -1.], [-3., -5., 3.], [2., -6., 0.], [1., 6., 1.]];

    /// Of a small flight. `sensed_m` gives the sensor's place from the true one and the time.
    fn layout(sensed_m: impl Fn(Vector3<f64>, f64) -> Vector3<f64>) -> Option<SensedLayout> {
        let mark = |tick: u32| {
            let time_s = f64::from(tick) / 2.0;
            let place_m = Vector3::new(time_s.sin(), (1.4 * time_s).cos(), (0.8 * time_s).sin());
            let ranges_m = BEACONS_M.map(|it| Some((Vector3::from(it) - place_m).norm())).to_vec();
            (Epoch { time_s, ranges_m, ..Epoch::default() }, sensed_m(place_m, time_s))
        };
        SensedLayout::of(&(0..60).map(mark).collect::<Vec<_>>(), 6.0)
    }

    #[test]
    fn it_finds_the_beacons_through_a_turn_and_a_bias() {
        let found =
            layout(|place_m, time_s| turn_about_z(2.0, place_m).add_scalar(0.3 * time_s * time_s))
                .unwrap();
        let true_m = BEACONS_M.map(Vector3::from);
        let error_m =
            turn_about_z(2.0, true_m[0] - true_m[1]) - (found.beacons_m[0] - found.beacons_m[1]);
        assert!(error_m.norm() < 0.05, "{error_m}");
        assert!((found.best_turn(&true_m, Vector3::repeat(1.0)).1 - 2.0).abs() < 0.05);
    }

    #[test]
    fn a_sensor_that_is_stuck_or_has_a_path_of_its_own_gives_none() {
        assert!(layout(|_, _| Vector3::zeros()).is_none());
        assert!(
            layout(|_, time_s| Vector3::new((2.3 * time_s).sin(), (2.7 * time_s).cos(), 0.0))
                .is_none()
        );
    }
}

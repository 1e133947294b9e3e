//! How an IMU's frame lies in the map, from a path that both have seen.
//!
//! Third differences of the two paths are compared. They hold nothing of the IMU's unknown start
//! velocity, and little of its tilt and its biases.

use std::f64::consts::SQRT_2;

use nalgebra::{Complex, ComplexField, UnitComplex, Vector3};

use crate::math::loss::{DECISIVE_COST, RESIDUAL_SIGMAS};

/// About the time between the points of one difference. Climbs are gentle and heights noisy, so they
/// may show only over the longer ones.
const STRIDES_S: [f64; 3] = [1.0, 2.0, 4.0];
const UPRIGHT_SIGMAS: f64 = 2.0;
const HANDED_SIGMAS: f64 = 2.5;
/// One moment: its time, the place in the map, and the IMU's twice-summed acceleration.
pub(crate) type Mark = (f64, [Vector3<f64>; 2]);

#[derive(Debug)]
pub(crate) struct Bearing {
    pub heading_rad: f64,
    pub variance_rad2: f64,
    /// The two paths are more alike than chance would make them.
    pub agrees: bool,
    /// Whether the map is a mirror image, sideways and in height. `None` where the path cannot tell.
    pub is_mirrored: Option<bool>,
    pub is_upside_down: Option<bool>,
    /// By how many sigmas the two paths turn the same way, and climb the same way.
    pub handed_sigmas: f64,
    pub upright_sigmas: f64,
}

/// Four marks about a stride apart, each with its weight in their third difference. At even spacing,
/// the weights are −1, 3, −3 and 1.
pub(super) fn third_difference(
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

/// The third differences of both paths, over one stride.
struct Differences {
    pairs: Vec<[Vector3<f64>; 2]>,
    /// Neighbours overlap, so this many count as independent.
    count: f64,
}

impl Differences {
    fn of(marks: &[Mark], stride_s: f64) -> Self {
        let pairs = (0..marks.len()).filter_map(|first| {
            let picked = third_difference(|it| Some(marks.get(it)?.0), first, stride_s)?;
            Some([0, 1].map(|path| picked.iter().map(|it| marks[it.0].1[path] * it.1).sum()))
        });
        let span_s = marks.first().zip(marks.last()).map_or(0.0, |(first, last)| last.0 - first.0);
        let mut pairs: Vec<[Vector3<f64>; 2]> = pairs.collect();
        // A spell in which the sensor lied would otherwise outweigh all the rest.
        let mean_square =
            pairs.iter().map(|it| it[0].norm_squared()).sum::<f64>() / pairs.len() as f64;
        pairs
            .iter_mut()
            .for_each(|it| it[1] = it[1].cap_magnitude(RESIDUAL_SIGMAS * mean_square.sqrt()));
        Self { pairs, count: (span_s / stride_s - 3.0).max(0.0) }
    }

    fn level(&self) -> impl Iterator<Item = [Complex<f64>; 2]> {
        self.pairs.iter().map(|pair| pair.map(|it| Complex::new(it.x, it.y)))
    }

    /// Its argument is the turn from the IMU's frame to the map.
    fn straight(&self) -> Complex<f64> {
        self.level().map(|[map, imu]| map * imu.conj()).sum()
    }

    /// By how many sigmas one part of the two is alike, or if negative, opposite.
    fn likeness_sigmas(&self, parts: impl Iterator<Item = [f64; 2]>) -> f64 {
        let sums: Vector3<f64> = parts.map(|[a, b]| Vector3::new(a * b, a * a, b * b)).sum();
        let left = (1.0 - sums.x.powi(2) / (sums.y * sums.z).max(1e-24)).max(1e-3);
        (-self.count * left.ln()).sqrt().copysign(sums.x)
    }

    fn upright_sigmas(&self) -> f64 {
        self.likeness_sigmas(self.pairs.iter().map(|[map, imu]| [map.z, imu.z]))
    }

    /// A mirror image fits just as well along the line of most motion, so only the motion across
    /// that line tells.
    fn handed_sigmas(&self) -> f64 {
        let turn_rad = self.straight().argument();
        let mirror_rad = self.level().map(|[map, imu]| map * imu).sum::<Complex<f64>>().argument();
        let [onto_map_line, onto_imu_line] =
            [turn_rad, -turn_rad].map(|it| UnitComplex::new(-mirror_rad.midpoint(it)).into_inner());
        let across =
            |[map, imu]: [Complex<f64>; 2]| [(map * onto_map_line).im, (imu * onto_imu_line).im];
        self.likeness_sigmas(self.level().map(across))
    }
}

/// `marks` are oldest first. `None` while there are too few.
pub(crate) fn bearing(marks: &[Mark]) -> Option<Bearing> {
    let by_stride = STRIDES_S.map(|it| Differences::of(marks, it));
    let [short, long, _] = &by_stride;
    if short.count < 3.0 || short.pairs.is_empty() {
        return None;
    }
    let (straight, count) = (short.straight(), short.count);
    let size = |path: usize| short.level().map(|it| it[path].norm_sqr()).sum::<f64>();
    let left = (1.0 - straight.norm_sqr() / (size(0) * size(1)).max(1e-12)).max(1e-3);
    // The short stride answers early, and the long one keeps noisy ranges from giving a false answer.
    let handed = (short.handed_sigmas() + long.handed_sigmas()) / SQRT_2;
    let uprights = by_stride.iter().map(Differences::upright_sigmas);
    let upright = uprights.max_by(|a, b| a.abs().total_cmp(&b.abs()))?;
    Some(Bearing {
        heading_rad: straight.argument(),
        variance_rad2: left / (1.0 - left).max(1e-9) / (2.0 * count),
        agrees: -2.0 * count * left.ln() > DECISIVE_COST,
        is_mirrored: (handed.abs() > HANDED_SIGMAS).then_some(handed < 0.0),
        handed_sigmas: handed,
        upright_sigmas: upright,
        is_upside_down: (upright.abs() > UPRIGHT_SIGMAS).then_some(upright < 0.0),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::rotation::turn_about_z;

    #[test]
    fn it_finds_the_turn_and_the_mirror_through_a_bias() {
        for side in [1.0, -1.0] {
            let mark = |tick: u32| {
                let time_s = f64::from(tick) / 2.0;
                let place_m =
                    Vector3::new(time_s.sin(), (1.4 * time_s).cos(), (0.8 * time_s).sin());
                let summed_m = turn_about_z(-2.0, place_m) + Vector3::repeat(0.3 * time_s.powi(2));
                (time_s, [place_m.component_mul(&Vector3::new(1.0, side, side)), summed_m])
            };
            let found = bearing(&(0..60).map(mark).collect::<Vec<_>>()).unwrap();
            assert_eq!([found.is_mirrored, found.is_upside_down], [Some(side < 0.0); 2]);
            assert!(side < 0.0 || (found.heading_rad - 2.0).abs() < 1e-6, "{found:?}");
        }
    }
}

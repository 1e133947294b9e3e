//! Left and right, from tags that do not stand in one line.
//!
//! The tag that is nearest to a beacon reads shortest. So the tags show the order in which the beacons
//! stand round the vehicle, which a mirror image reverses.

use nalgebra::{Complex, ComplexField, Matrix2, Vector2, Vector3};

use super::{InitialMap, Survey};
use crate::math::Spread;

/// Tags that stand closer than this to one line, in the mean square, are taken to be in it.
const LEAST_WIDTH_M: f64 = 0.05;
/// Each tag's ranges have slow errors, so this many epochs count as one.
const SHARING_EPOCHS: f64 = 4.0;

pub(crate) fn tell_handedness(tags_m: &[Vector3<f64>]) -> bool {
    tags_m.len() > 2
        && Spread::of(tags_m.iter().map(|it| it.xy().push(0.0)), true).sigmas_m[0] > LEAST_WIDTH_M
}

/// The level part of the unit vector towards a beacon, along the body's axes.
#[derive(Clone, Copy)]
pub(crate) struct Bearing {
    direction: Complex<f64>,
    /// Over a range's variance, this is the information on each of its numbers.
    baseline_m2: f64,
}

impl Bearing {
    /// From each tag's place and its range.
    pub(crate) fn of(heard: &[(Vector2<f64>, f64)]) -> Option<Self> {
        let middle_m = heard.iter().map(|it| it.0).sum::<Vector2<f64>>() / heard.len() as f64;
        let arms = || heard.iter().map(|(place_m, range_m)| (place_m - middle_m, range_m));
        let normal_m2: Matrix2<f64> = arms().map(|it| it.0 * it.0.transpose()).sum();
        let inverse = normal_m2
            .try_inverse()
            .filter(|it| heard.len() > 2 && it.trace() < LEAST_WIDTH_M.powi(-2))?;
        let direction = -inverse * arms().map(|it| it.0 * *it.1).sum::<Vector2<f64>>();
        let direction = direction.cap_magnitude(1.0);
        Some(Self {
            direction: Complex::new(direction.x, direction.y),
            baseline_m2: 2.0 / inverse.trace(),
        })
    }
}

impl Survey {
    /// What a fit's mirror image costs more, with the vehicle turned as suits each at every epoch.
    pub(crate) fn mirror_cost_by_tags(&self, fit: &InitialMap) -> f64 {
        let of_epoch = |(bearings, place_m): (&Vec<Option<Bearing>>, &Vector3<f64>)| {
            let pairs = bearings.iter().zip(&fit.beacons_m).filter_map(|(bearing, beacon_m)| {
                let (bearing, way) = (bearing.as_ref()?, (beacon_m - place_m).try_normalize(0.0)?);
                Some((bearing.direction * bearing.baseline_m2, Complex::new(way.x, way.y)))
            });
            let straight: Complex<f64> = pairs.clone().map(|(seen, way)| way * seen.conj()).sum();
            straight.modulus() - pairs.map(|(seen, way)| way * seen).sum::<Complex<f64>>().modulus()
        };
        2.0 * self.bearings.iter().zip(&fit.path_m).map(of_epoch).sum::<f64>()
            / (SHARING_EPOCHS * self.range_sigma_m.powi(2))
    }
}

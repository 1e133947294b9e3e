//! The merged map's place on the Earth, from those of its pieces.

use nalgebra::Matrix4;

use super::GATE;
use super::pieces::Kinship;
use super::placement::Frame;
use crate::math::rotation::wrapped_rad;
use crate::types::earth::{EnuFrame, Georeference};
use crate::types::memory::SavedMap;

/// Lets two places be compared along an axis on which neither has a variance.
const LEAST_VARIANCE: f64 = 1e-12;

/// Of the pieces that have a frame in it. A stated place holds as it is.
pub(super) fn georeference(
    pieces: &[&SavedMap],
    kinship: &Kinship,
    frame: impl Fn(usize) -> Option<Frame>,
) -> Option<Georeference> {
    let carried =
        |piece: usize| Some((piece, frame(piece)?.georeference(&pieces[piece].georeference?)?));
    let mut all: Vec<(usize, Georeference)> = (0..pieces.len()).filter_map(carried).collect();
    all.sort_by(|a, b| a.1.covariance.trace().total_cmp(&b.1.covariance.trace()));
    let &(_, surest) = all.first()?;
    if surest.is_stated() || all.len() == 1 {
        return Some(surest);
    }
    let weighed = all.iter().map(|(piece, own)| {
        let (frame, voters) = (own.seen_from(&surest.origin), all.iter().map(|it| it.0));
        EnuFrame { covariance: frame.covariance / kinship.weight(*piece, voters), ..frame }
    });
    Some(weighed.reduce(combined)?.on_earth(&surest.origin))
}

/// Where the two contradict each other, the surer one stays, with a covariance that covers its alternative.
fn combined(surer: EnuFrame, other: EnuFrame) -> EnuFrame {
    // There the other's position owes nothing to its yaw, however poorly that is known.
    let pivot_m = other.pivot_m();
    let [mut own, other] = [surer, other].map(|it| it.moved(pivot_m, 0.0));
    let apart = (other.origin_m - own.origin_m).push(wrapped_rad(other.yaw_rad - own.yaw_rad));
    let sum = own.covariance + other.covariance + Matrix4::identity() * LEAST_VARIANCE;
    match sum.cholesky().filter(|sum| apart.dot(&sum.solve(&apart)) <= GATE) {
        Some(sum) => {
            let gain = sum.solve(&own.covariance).transpose();
            let step = gain * apart;
            (own.origin_m, own.yaw_rad) = (own.origin_m + step.xyz(), own.yaw_rad + step.w);
            own.covariance = (gain * other.covariance).symmetric_part();
        }
        None => own.covariance += apart * apart.transpose(),
    }
    own.moved(-pivot_m, 0.0)
}

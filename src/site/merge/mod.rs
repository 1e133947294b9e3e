//! The one way to join maps, for `ro_slam merge` and for a fleet. See `docs/survey.md`.
//!
//! A piece is what one estimator believed, with the flights that it had heard of. Joining maps is the
//! union of their pieces, and the fused map is a function of that set.

mod causes;
mod earth;
mod joint;
mod modes;
mod pieces;
mod placement;
mod register;
#[cfg(test)]
pub(crate) mod tests;
mod view;

pub(crate) use causes::with_fewer_causes;
use joint::Joint;
pub(crate) use pieces::{MAX_PIECES, supersedes, union};
pub(crate) use placement::Frame;

use crate::types::measurement::NodeId;
use crate::types::memory::SavedMap;

/// Two beacons fix a shift and a yaw, and the third checks them.
const MIN_COMMON: usize = 3;
/// A miss of more squared sigmas than this happens by chance to one beacon in 60,000.
const GATE: f64 = 25.0;
/// Real radios have errors that no flight can see. Maps may differ by this much more, as a sigma.
const SLACK_M: f64 = 0.1;

/// Of all pieces together, since the work grows with the cube of this. The weaker count as each beacon's own error.
const MAX_CAUSES: usize = 400;

/// Why a piece was left out.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("it shares too few mapped beacons with the rest: {0}, where {MIN_COMMON} are needed")]
    TooFew(usize),
    #[error(
        "it fits the rest in more than one way, since the {0} beacons that they share stand too \
         close together, in a line, or are still ambiguous"
    )]
    Unclear(usize),
    #[error(
        "only {agreeing} of the {common} beacons that it shares with the rest agree, so it is of \
         another site, or faulty"
    )]
    Disagrees { agreeing: usize, common: usize },
    #[error("one map has two dimensions and the other three")]
    Dimensions,
}

pub(crate) struct Fusion {
    /// Of the pieces that fit, and with those pieces.
    pub map: SavedMap,
    /// By piece: how its own frame lies in the map's.
    pub fits: Vec<Result<Frame, Refusal>>,
    /// The piece whose frame the map has.
    pub root: usize,
    /// The beacons that pieces have verified in different places, and how far apart in metres.
    pub moved: Vec<(NodeId, f64)>,
}

impl Fusion {
    /// Whether a piece that knows left from right has shown the root to be a mirror image.
    pub(crate) fn is_root_mirrored(&self) -> bool {
        self.fits[self.root].is_ok_and(|frame| frame.placement.is_mirrored)
    }
}

/// Fuses the first piece, whose calibration is kept, with all that agree with it. The frame is that
/// of the one among them with the lowest `rank`. There must be 1 to `MAX_PIECES`.
pub(crate) fn fuse<K: Ord>(pieces: &[&SavedMap], rank: impl Fn(usize) -> K) -> Fusion {
    let (whole, most) = (pieces, MAX_CAUSES / pieces.len());
    let fewer: Vec<Option<SavedMap>> = pieces
        .iter()
        .map(|it| (causes::count(it) > most).then(|| with_fewer_causes(it, most)))
        .collect();
    let pieces = &Vec::from_iter(
        fewer.iter().zip(whole).map(|(fewer, whole)| fewer.as_ref().unwrap_or(whole)),
    )[..];
    let mut joint = Joint::new(pieces);
    let mut refusals = vec![Refusal::TooFew(0); pieces.len()];
    let mut view = whole[0].clone();
    loop {
        let mut waiting: Vec<usize> = (0..pieces.len()).filter(|it| !joint.holds(*it)).collect();
        waiting.sort_by_cached_key(|it| std::cmp::Reverse(register::overlap(pieces[*it], &view)));
        let mut admit = |piece: usize| {
            joint.admitting(piece, &view).inspect_err(|refusal| refusals[piece] = *refusal).ok()
        };
        let Some(grown) = waiting.iter().find_map(|piece| admit(*piece)) else { break };
        joint = grown;
        if waiting.len() > 1 {
            view = joint.view().0;
        }
    }
    let mut held: Vec<usize> = (0..pieces.len()).filter(|it| joint.holds(*it)).collect();
    held.sort_by_key(|piece| rank(*piece));
    let (mut map, mut moved) = (view, Vec::new());
    if held.len() > 1 {
        joint.allow_for_disagreement();
        joint.take_frame_of(held[0]);
        (map, moved) = joint.view();
        map.georeference = earth::georeference(whole, &joint.kinship, |piece| joint.frame(piece));
        map.pieces = held.iter().map(|piece| whole[*piece].clone()).collect();
    }
    let fits = (0..pieces.len()).map(|piece| joint.frame(piece).ok_or(refusals[piece]));
    Fusion { map, fits: fits.collect(), root: held[0], moved }
}

pub(crate) struct Merged {
    pub map: SavedMap,
    pub moved: Vec<(NodeId, f64)>,
    /// The first map had left and right swapped, so its y axis was reversed.
    pub is_first_mirrored: bool,
    /// The maps that held nothing but what the others do.
    pub redundant: Vec<usize>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum MergeError {
    #[error("{refusal}")]
    Refused { map: usize, refusal: Refusal },
    #[error("the maps hold {0} separate flights, and the limit is {MAX_PIECES}")]
    TooMany(usize),
}

/// All of one or more maps, in the first one's frame.
pub(crate) fn merge(maps: &[SavedMap]) -> Result<Merged, MergeError> {
    let (sources, all): (Vec<usize>, Vec<SavedMap>) = (maps.iter().enumerate())
        .flat_map(|(index, map)| map.clone().into_pieces().into_iter().map(move |it| (index, it)))
        .unzip();
    let mut kept = union(&all.iter().map(|piece| &piece.origin).collect::<Vec<_>>());
    if kept.len() > MAX_PIECES {
        return Err(MergeError::TooMany(kept.len()));
    }
    let redundant = (1..maps.len()).filter(|map| kept.iter().all(|it| sources[*it] != *map));
    let redundant = redundant.collect();
    if kept.iter().all(|piece| sources[*piece] == 0) {
        let map = maps[0].clone();
        return Ok(Merged { map, moved: Vec::new(), is_first_mirrored: false, redundant });
    }
    // The first piece holds the frame. One that supersedes it takes that over.
    kept.sort_by_key(|piece| !supersedes(&all[*piece].origin, &all[0].origin));
    let mut pieces: Vec<&SavedMap> = kept.iter().map(|piece| &all[*piece]).collect();
    let heir = (kept[0] != 0).then(|| fuse(&[&maps[0], pieces[0]], |it| it));
    let laid = heir.as_ref().and_then(|it| Some(it.fits[1].ok()?.placement.map(pieces[0])));
    pieces[0] = laid.as_ref().unwrap_or(pieces[0]);

    let fusion = fuse(&pieces, |piece| piece);
    let refused = kept.iter().zip(&fusion.fits).find_map(|(piece, fit)| Some((*piece, fit.err()?)));
    if let Some((piece, refusal)) = refused {
        return Err(MergeError::Refused { map: sources[piece], refusal });
    }
    let is_first_mirrored =
        fusion.is_root_mirrored() || heir.is_some_and(|it| it.is_root_mirrored());
    Ok(Merged { map: fusion.map, moved: fusion.moved, is_first_mirrored, redundant })
}

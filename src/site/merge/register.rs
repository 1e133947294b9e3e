//! Finds how a piece lies on a map, by the beacons that agree.

use std::collections::{BTreeMap, BTreeSet};

use nalgebra::{DMatrix, Matrix3, Vector3};

use super::modes::{Mode, is_firm, sigmas2};
use super::placement::Placement;
use super::{GATE, MIN_COMMON, Refusal, SLACK_M, causes};
use crate::math::loss::DECISIVE_COST;
use crate::math::rotation::{bearing_rad, wrapped_rad};
use crate::types::estimate::Beacon;
use crate::types::measurement::NodeId;
use crate::types::memory::SavedMap;

/// Pairs of beacons that a search starts from.
const STARTS: usize = 32;
const MAX_YAW_SIGMA_RAD: f64 = 0.1;
/// Placements that differ by more than this are alternatives.
const ALTERNATIVE_YAW_RAD: f64 = 0.3;
const ALTERNATIVE_HEIGHT_M: f64 = 1.0;

/// A beacon that one side has narrowed to one place, and the other to one or two.
struct Common {
    id: NodeId,
    /// The piece's mode and the map's, in each way that they can be paired.
    pairings: Vec<[Mode; 2]>,
}

pub(super) struct Registration {
    pub placement: Placement,
    pub common: usize,
    /// The beacons that agree in exactly one way, with their places on the map.
    pub matched_m: BTreeMap<NodeId, Vector3<f64>>,
    pub missed: BTreeSet<NodeId>,
}

fn twins<'a>(piece: &'a SavedMap, map: &'a SavedMap) -> impl Iterator<Item = [&'a Beacon; 2]> {
    let mapped: BTreeMap<_, _> = map.beacons.iter().map(|it| (&it.id, it)).collect();
    piece.beacons.iter().filter_map(move |beacon| Some([beacon, *mapped.get(&beacon.id)?]))
}

pub(super) fn overlap(piece: &SavedMap, map: &SavedMap) -> usize {
    twins(piece, map).filter(|twins| twins.iter().all(|it| is_firm(it))).count()
}

/// Each one's modes, without the error that they all share, since a shift takes that up.
fn relative_modes(map: &SavedMap, beacons: &[&Beacon], is_free: bool) -> Vec<Vec<Mode>> {
    let size = if is_free { causes::count(map) } else { 0 };
    let shared_m =
        |beacon: &Beacon| Some(map.memory.shared_m.get(&beacon.id)?.clone().resize(3, size, 0.0));
    let (count, sum_m) = (beacons.iter().filter_map(|it| shared_m(it)))
        .fold((0.0, DMatrix::zeros(3, size)), |(count, sum_m), it| (count + 1.0, sum_m + it));
    let relative = |beacon: &&Beacon| {
        let mut modes = Mode::all_of(beacon);
        if let Some((mode, shared_m)) = modes.first_mut().zip(shared_m(beacon)) {
            let apart_m = &shared_m - &sum_m / count;
            *mode = mode.less(&shared_m);
            mode.covariance_m2 += (&apart_m * apart_m.transpose()).fixed_view::<3, 3>(0, 0);
        }
        modes
    };
    beacons.iter().map(relative).collect()
}

fn common(piece: &SavedMap, map: &SavedMap, is_free: bool) -> Vec<Common> {
    let has_one_place = |it: &&Beacon| is_firm(it) || Mode::all_of(it).len() == 1;
    let usable = twins(piece, map).filter(|twins| twins.iter().any(has_one_place));
    let (own, mapped): (Vec<&Beacon>, Vec<&Beacon>) = usable.map(|[a, b]| (a, b)).unzip();
    let modes =
        relative_modes(piece, &own, is_free).into_iter().zip(relative_modes(map, &mapped, is_free));
    let paired = own.iter().zip(modes).map(|(beacon, (own, mapped))| Common {
        id: beacon.id.clone(),
        pairings: own.iter().flat_map(|a| mapped.iter().map(|b| [*a, *b])).collect(),
    });
    paired.filter(|it| !it.pairings.is_empty()).collect()
}

fn miss(placement: &Placement, [own, mapped]: &[Mode; 2]) -> f64 {
    let both_m2 = placement.turned_m2(&own.covariance_m2) + mapped.covariance_m2;
    sigmas2(placement.place_m(own.place_m) - mapped.place_m, &both_m2)
}

/// The best pairing of each beacon that agrees, and the cost of all.
fn agreeing(placement: &Placement, common: &[Common]) -> (Vec<[Mode; 2]>, f64) {
    let (mut pairs, mut cost) = (Vec::new(), 0.0);
    for beacon in common {
        let misses = beacon.pairings.iter().map(|pair| (miss(placement, pair), *pair));
        let best = misses.filter(|it| it.0 < GATE).min_by(|a, b| a.0.total_cmp(&b.0));
        cost += best.map_or(GATE, |it| it.0);
        pairs.extend(best.map(|it| it.1));
    }
    (pairs, cost)
}

/// The least-squares placement, and the sigma of its yaw.
fn fitted(pairs: &[[Mode; 2]], is_mirrored: bool) -> (Placement, f64) {
    let weight = |[own, mapped]: &[Mode; 2]| {
        let both_m2: Matrix3<f64> = own.covariance_m2 + mapped.covariance_m2;
        let level_m2 = (both_m2.m11 + both_m2.m22) / 2.0;
        Vector3::new(level_m2, level_m2, both_m2.m33).map(|it| (it + SLACK_M.powi(2)).recip())
    };
    let total: Vector3<f64> = pairs.iter().map(weight).sum();
    let [from_m, onto_m] = [0, 1].map(|side| {
        let weighed = pairs.iter().map(|pair| pair[side].place_m.component_mul(&weight(pair)));
        weighed.sum::<Vector3<f64>>().component_div(&total)
    });
    let unturned = Placement { is_mirrored, ..Placement::default() };
    let (mut agreement, mut leverage) = (Vector3::zeros(), 0.0);
    for pair in pairs {
        let own_m = unturned.place_m(pair[0].place_m - from_m).xy();
        let mapped_m = (pair[1].place_m - onto_m).xy();
        agreement +=
            Vector3::new(own_m.dot(&mapped_m), own_m.perp(&mapped_m), 0.0) * weight(pair).x;
        leverage += own_m.norm_squared() * weight(pair).x;
    }
    let placement = Placement { yaw_rad: bearing_rad(agreement), ..unturned };
    (placement.taking(from_m, onto_m), leverage.sqrt().recip())
}

/// Starts from pairs of beacons, so that a few that were moved cannot lead it astray.
fn candidates(common: &[Common], is_mirrored: bool) -> Vec<(Placement, f64)> {
    let count = common.len();
    let mut found = Vec::new();
    for start in 0..STARTS.min(count * (count - 1) / 2) {
        let first = start * count.div_ceil(STARTS) % count;
        let second = (first + 1 + (count / 2 + start / count) % (count - 1)) % count;
        for a in &common[first].pairings {
            for b in &common[second].pairings {
                let mut placement = fitted(&[*a, *b], is_mirrored).0;
                for _ in 0..3 {
                    let pairs = agreeing(&placement, common).0;
                    if pairs.len() >= 2 {
                        placement = fitted(&pairs, is_mirrored).0;
                    }
                }
                found.push((placement, agreeing(&placement, common).1));
            }
        }
    }
    found
}

/// A few beacons may have been moved, but not a third of them.
pub(super) fn check_majority(agreeing: usize, common: usize) -> Result<(), Refusal> {
    if 3 * agreeing > 2 * common { Ok(()) } else { Err(Refusal::Disagrees { agreeing, common }) }
}

fn search(common: &[Common], mirrors: &[bool]) -> Result<Placement, Refusal> {
    if common.len() < MIN_COMMON {
        return Err(Refusal::TooFew(common.len()));
    }
    let mut found: Vec<_> = mirrors.iter().flat_map(|it| candidates(common, *it)).collect();
    found.sort_by(|a, b| a.1.total_cmp(&b.1));
    let (best, least) = found[0];
    let pairs = agreeing(&best, common).0;
    check_majority(pairs.len(), common.len())?;
    let is_alternative = |(other, cost): &(Placement, f64)| {
        let differs = other.is_mirrored != best.is_mirrored
            || wrapped_rad(other.yaw_rad - best.yaw_rad).abs() > ALTERNATIVE_YAW_RAD
            || (other.shift_m.z - best.shift_m.z).abs() > ALTERNATIVE_HEIGHT_M;
        differs && *cost < least + DECISIVE_COST
    };
    let is_clear = fitted(&pairs, best.is_mirrored).1 <= MAX_YAW_SIGMA_RAD
        && !found.iter().any(is_alternative);
    if is_clear { Ok(best) } else { Err(Refusal::Unclear(common.len())) }
}

/// Unless the placement is `known`, it is sought with each of the `mirrors`.
pub(super) fn register(
    piece: &SavedMap,
    map: &SavedMap,
    known: Option<Placement>,
    mirrors: &[bool],
) -> Result<Registration, Refusal> {
    let common = common(piece, map, known.is_none());
    let placement = known.map_or_else(|| search(&common, mirrors), Ok)?;
    let (mut matched_m, mut missed) = (BTreeMap::new(), BTreeSet::new());
    for Common { id, pairings } in &common {
        let passing: Vec<_> = pairings.iter().filter(|it| miss(&placement, it) < GATE).collect();
        match passing[..] {
            [] => _ = missed.insert(id.clone()),
            [[_, mapped]] => _ = matched_m.insert(id.clone(), mapped.place_m),
            _ => {}
        }
    }
    Ok(Registration { placement, common: common.len(), matched_m, missed })
}

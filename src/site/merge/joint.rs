//! One least-squares solve of every piece's frame and shared causes.
//!
//! A piece puts a beacon at `T (m + S c)`, give or take that beacon's own error. `T` is the piece's
//! placement, and `c` are its causes, each of one sigma. The beacons are eliminated one by one, so
//! the system grows with the pieces, and the work in proportion to the beacons.

use std::collections::BTreeMap;

use nalgebra::{DMatrix, DVector, Matrix3, Matrix4, Vector3};

use super::modes::{Mode, inverse, is_firm, sigmas2};
use super::pieces::Kinship;
use super::placement::{Frame, Placement, slope};
use super::register::{Registration, check_majority, register};
use super::{GATE, MIN_COMMON, Refusal, causes};
use crate::math::dense;
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::measurement::NodeId;
use crate::types::memory::SavedMap;

/// A shift and a yaw. They follow a piece's causes among the unknowns.
const FRAME_SIZE: usize = 4;
const MAX_STEPS: usize = 8;
/// Only the yaws are not linear.
const SETTLED_RAD: f64 = 1e-5;
/// The excess sigmas that are tried in turn.
const EXCESSES_M: [f64; 6] = [0.02, 0.04, 0.08, 0.15, 0.3, 0.6];

#[derive(Clone)]
pub(super) struct Member {
    placement: Placement,
    /// In its own frame.
    centre_m: Vector3<f64>,
    /// Its placement is not solved for.
    pub is_fixed: bool,
    pub causes: DVector<f64>,
    /// Of its unknowns.
    pub start: usize,
}

/// One piece's word on one beacon, in that piece's frame.
#[derive(Clone)]
pub(super) struct Sighting {
    pub piece: usize,
    own: Mode,
    shared_m: DMatrix<f64>,
}

#[derive(Clone, Default)]
pub(super) struct Link {
    pub agreeing: Vec<Sighting>,
    /// From pieces that verified it somewhere else.
    pub disputed: Vec<Sighting>,
}

/// A place, its own error, and its slopes by blocks of the unknowns, each with its start.
pub(super) struct Linear {
    pub place_m: Vector3<f64>,
    pub own_m2: Matrix3<f64>,
    pub jacobian: Vec<(usize, DMatrix<f64>)>,
}

#[derive(Clone)]
pub(super) struct Joint<'a> {
    pub pieces: &'a [&'a SavedMap],
    pub kinship: Kinship,
    pub members: BTreeMap<usize, Member>,
    pub links: BTreeMap<NodeId, Link>,
    /// Of the unknowns.
    pub covariance: DMatrix<f64>,
    /// What every beacon's own variance lacks, by how much the pieces disagree.
    excess_m2: f64,
}

fn dynamic(matrix: &Matrix3<f64>) -> DMatrix<f64> {
    DMatrix::from_column_slice(3, 3, matrix.as_slice())
}

/// Whether two surveyed anchors are the same in both, so that their frames are.
fn share_a_survey(first: &SavedMap, second: &SavedMap) -> bool {
    let anchors = first.beacons.iter().filter(|it| it.state == BeaconState::Anchor);
    anchors.filter(|anchor| second.beacons.contains(anchor)).nth(1).is_some()
}

/// Adds `leftᵀ right` to the block that starts at `corner`.
pub(super) fn add_product(
    sum: &mut DMatrix<f64>,
    corner: (usize, usize),
    left: &DMatrix<f64>,
    right: &DMatrix<f64>,
) {
    sum.view_mut(corner, (left.ncols(), right.ncols())).gemm(1.0, &left.transpose(), right, 1.0);
}

impl<'a> Joint<'a> {
    pub(super) fn new(pieces: &'a [&'a SavedMap]) -> Self {
        let mut joint = Self {
            pieces,
            kinship: Kinship::of(pieces.iter().map(|piece| &piece.origin)),
            members: BTreeMap::new(),
            links: BTreeMap::new(),
            covariance: DMatrix::zeros(0, 0),
            excess_m2: 0.0,
        };
        joint.add(0, Placement::default(), true);
        joint
    }

    pub(super) fn holds(&self, piece: usize) -> bool {
        self.members.contains_key(&piece)
    }

    fn size(&self) -> usize {
        self.members.values().map(|member| member.causes.len() + FRAME_SIZE).sum()
    }

    fn add(&mut self, piece: usize, placement: Placement, is_fixed: bool) {
        let (map, start) = (self.pieces[piece], self.size());
        let sum_m: Vector3<f64> = map.beacons.iter().map(|it| it.position_m).sum();
        let centre_m = sum_m / map.beacons.len().max(1) as f64;
        let causes = DVector::zeros(causes::count(map));
        self.members.insert(piece, Member { placement, centre_m, is_fixed, causes, start });
        for beacon in map.beacons.iter().filter(|it| is_firm(it)) {
            self.sight(piece, beacon, Mode::all_of(beacon)[0]);
        }
    }

    fn sight(&mut self, piece: usize, beacon: &Beacon, mode: Mode) {
        let shared_m =
            self.pieces[piece].memory.shared_m.get(&beacon.id).filter(|_| is_firm(beacon));
        let shared_m = shared_m.cloned().unwrap_or_else(|| DMatrix::zeros(3, 0));
        let shared_m = shared_m.resize(3, self.members[&piece].causes.len(), 0.0);
        let sighting = Sighting { piece, own: mode.less(&shared_m), shared_m };
        self.links.entry(beacon.id.clone()).or_default().agreeing.push(sighting);
    }

    /// Whether a piece that knows left from right lies mirrored. `None` if no piece knows.
    fn hand(&self) -> Option<bool> {
        let handed = self.members.iter().find(|(piece, _)| self.pieces[**piece].origin.is_handed);
        handed.map(|(_, member)| member.placement.is_mirrored)
    }

    /// With one more piece, if it agrees with `view`, which is the map so far.
    pub(super) fn admitting(&self, piece: usize, view: &SavedMap) -> Result<Self, Refusal> {
        let map = self.pieces[piece];
        if map.is_planar().zip(view.is_planar()).is_some_and(|(own, other)| own != other) {
            return Err(Refusal::Dimensions);
        }
        let is_fixed = share_a_survey(self.pieces[0], map);
        let mirrors = match self.hand().filter(|_| map.origin.is_handed) {
            Some(is_mirrored) => vec![is_mirrored],
            None => vec![false, true],
        };
        let found = register(map, view, is_fixed.then(Placement::default), &mirrors)?;
        let mut grown = self.clone();
        grown.add(piece, found.placement, is_fixed);
        found.missed.iter().for_each(|id| grown.dispute(id, piece));
        if !is_fixed && grown.ties(piece).count() < MIN_COMMON {
            grown.settle_matches(&found);
        }
        let mut agreeing = found.common - found.missed.len();
        loop {
            check_majority(agreeing, found.common)?;
            if !is_fixed && grown.ties(piece).count() < MIN_COMMON {
                return Err(Refusal::Unclear(found.common));
            }
            grown.solve().ok_or(Refusal::Unclear(found.common))?;
            let misses = grown.ties(piece).map(|(id, link)| (id, grown.residual(link, piece)));
            let worst = misses.filter(|it| it.1 > GATE).max_by(|a, b| a.1.total_cmp(&b.1));
            let Some(id) = worst.map(|it| it.0.clone()) else { return Ok(grown) };
            grown.dispute(&id, piece);
            agreeing = agreeing.saturating_sub(1);
        }
    }

    /// The beacons that hold a piece to the others.
    fn ties(&self, piece: usize) -> impl Iterator<Item = (&NodeId, &Link)> {
        self.links.iter().filter(move |(_, link)| {
            link.agreeing.len() > 1 && link.agreeing.iter().any(|it| it.piece == piece)
        })
    }

    fn dispute(&mut self, id: &NodeId, piece: usize) {
        if let Some(link) = self.links.get_mut(id).filter(|link| link.agreeing.len() > 1) {
            link.disputed.extend(link.agreeing.extract_if(.., |it| it.piece == piece));
        }
    }

    /// Lets the hypotheses that match a beacon of the other side hold their piece. That is a last resort,
    /// since a map does not say which errors they share.
    fn settle_matches(&mut self, found: &Registration) {
        let (pieces, members) = (self.pieces, self.members.clone());
        for (piece, Member { placement, .. }) in members {
            for beacon in pieces[piece].beacons.iter().filter(|it| !is_firm(it)) {
                let Some(place_m) = found.matched_m.get(&beacon.id) else { continue };
                let apart_m = |mode: &Mode| (placement.place_m(mode.place_m) - place_m).norm();
                let modes = Mode::all_of(beacon).into_iter();
                let nearest = modes.min_by(|a, b| apart_m(a).total_cmp(&apart_m(b)));
                let is_lone = self.links.get(&beacon.id).is_none_or(|it| it.agreeing.len() == 1);
                if let Some(mode) = nearest.filter(|_| is_lone) {
                    self.sight(piece, beacon, mode);
                }
            }
        }
    }

    /// Takes the frame of a piece, mirrored if the others show it to be a mirror image.
    pub(super) fn take_frame_of(&mut self, root: usize) {
        let (old, map) = (self.members[&root].placement, self.pieces[root]);
        let is_mirrored = self.hand().is_some_and(|hand| hand != old.is_mirrored)
            && map.beacons.iter().all(|it| it.state != BeaconState::Anchor);
        if root == 0 && !is_mirrored {
            return;
        }
        let own = Placement { is_mirrored, ..Placement::default() };
        let change = own.after(&old.inverse());
        for (piece, member) in &mut self.members {
            member.is_fixed = *piece == root || share_a_survey(map, self.pieces[*piece]);
            member.placement = if member.is_fixed { own } else { change.after(&member.placement) };
        }
        // The same ties have just been solved, so only their frame is new.
        _ = self.solve();
    }

    /// Pieces that disagree by more than they claim have errors that they do not know of. Left
    /// unexplained, those would be blamed on the shared causes, and bend the map.
    pub(super) fn allow_for_disagreement(&mut self) {
        let axes =
            if self.pieces.iter().any(|it| it.is_planar() == Some(true)) { 2.0 } else { 3.0 };
        let repeats: usize = self.links.values().map(|link| link.agreeing.len() - 1).sum();
        let free = self.members.values().filter(|member| !member.is_fixed).count();
        let expected = (axes * repeats as f64 - (axes + 1.0) * free as f64).max(1.0);
        if self.cost() < expected + 2.0 * (2.0 * expected).sqrt() {
            return;
        }
        for excess_m in EXCESSES_M {
            self.excess_m2 = excess_m * excess_m;
            if self.solve().is_none() || self.cost() <= expected {
                break;
            }
        }
    }

    /// The squared sigmas of every cause, and of every miss with the slack that any two maps have.
    fn cost(&self) -> f64 {
        let of_link = |link: &Link| {
            let linears = self.linears(link);
            let mean_m = Linear::mean(&linears).place_m;
            linears.iter().map(|it| sigmas2(it.place_m - mean_m, &it.own_m2)).sum::<f64>()
        };
        let of_causes = |(piece, member): (&usize, &Member)| {
            self.kinship.weight(*piece, self.members.keys().copied()) * member.causes.norm_squared()
        };
        let shared = self.links.values().filter(|link| link.agreeing.len() > 1);
        shared.map(of_link).chain(self.members.iter().map(of_causes)).sum()
    }

    pub(super) fn linear(&self, sighting: &Sighting, weight: f64) -> Linear {
        let Member { placement, centre_m, is_fixed, causes, start } =
            &self.members[&sighting.piece];
        let own_m = sighting.own.place_m + (&sighting.shared_m * causes).fixed_rows::<3>(0);
        let mut jacobian = (dynamic(&placement.turn()) * &sighting.shared_m)
            .resize_horizontally(causes.len() + FRAME_SIZE, 0.0);
        if !is_fixed {
            let by_frame = slope(placement.turn() * (own_m - centre_m));
            jacobian.fixed_view_mut::<3, FRAME_SIZE>(0, causes.len()).copy_from(&by_frame);
        }
        Linear {
            place_m: placement.place_m(own_m),
            own_m2: (placement.turned_m2(&sighting.own.covariance_m2)
                + Matrix3::identity() * self.excess_m2)
                / weight,
            jacobian: vec![(*start, jacobian)],
        }
    }

    pub(super) fn linears(&self, link: &Link) -> Vec<Linear> {
        let weight = |piece| self.kinship.weight(piece, link.agreeing.iter().map(|it| it.piece));
        link.agreeing.iter().map(|it| self.linear(it, weight(it.piece))).collect()
    }

    fn solve(&mut self) -> Option<()> {
        for _ in 0..MAX_STEPS {
            let (information, pull) = self.normal_equations();
            self.covariance = dense::inverse(&dense::cholesky(information)?);
            let step = &self.covariance * pull;
            step.iter().all(|it| it.is_finite()).then_some(())?;
            let turns_rad = self.members.values_mut().map(|member| member.step(&step));
            if turns_rad.fold(0.0, f64::max) < SETTLED_RAD {
                break;
            }
        }
        Some(())
    }

    fn normal_equations(&self) -> (DMatrix<f64>, DMatrix<f64>) {
        let size = self.size();
        let (mut information, mut pull) = (DMatrix::zeros(size, size), DMatrix::zeros(size, 1));
        for (piece, member) in &self.members {
            let weight = self.kinship.weight(*piece, self.members.keys().copied());
            for (index, cause) in (member.start..).zip(&member.causes) {
                (information[(index, index)], pull[index]) = (weight, -weight * cause);
            }
            for index in (member.start + member.causes.len()..).take(FRAME_SIZE) {
                information[(index, index)] = f64::from(member.is_fixed);
            }
        }
        for link in self.links.values().filter(|link| link.agreeing.len() > 1) {
            let linears = self.linears(link);
            let mean = Linear::mean(&linears);
            for Linear { place_m, own_m2, jacobian } in &linears {
                let (start, slope) = &jacobian[0];
                let weighed = dynamic(&inverse(own_m2)) * slope;
                let residual_m =
                    DMatrix::from_column_slice(3, 1, (mean.place_m - place_m).as_slice());
                add_product(&mut pull, (*start, 0), &weighed, &residual_m);
                add_product(&mut information, (*start, *start), &weighed, slope);
                let opposed = -weighed;
                // The factorisation reads only the lower triangle.
                for (other, mean_slope) in mean.jacobian.iter().filter(|it| it.0 <= *start) {
                    add_product(&mut information, (*start, *other), &opposed, mean_slope);
                }
            }
        }
        (information, pull)
    }

    /// What the doubt in the unknowns adds to a place's own.
    pub(super) fn spread_m2(&self, jacobian: &[(usize, DMatrix<f64>)]) -> Matrix3<f64> {
        let mut spread_m2 = Matrix3::zeros();
        for (row, left) in jacobian {
            for (column, right) in jacobian {
                let block = self.covariance.view((*row, *column), (left.ncols(), right.ncols()));
                spread_m2 += (left * (block * right.transpose())).fixed_view::<3, 3>(0, 0);
            }
        }
        spread_m2.symmetric_part()
    }

    /// The squared sigmas by which a piece misses a beacon, were that beacon left out of the solve.
    fn residual(&self, link: &Link, piece: usize) -> f64 {
        let mut others = self.linears(link);
        let own = others.remove(link.agreeing.iter().position(|it| it.piece == piece).unwrap_or(0));
        let mut others = Linear::mean(&others);
        others.jacobian.extend(own.jacobian.into_iter().map(|(start, slope)| (start, -slope)));
        let noise_m2 = own.own_m2 + others.own_m2;
        let growth = noise_m2 * inverse(&(noise_m2 - self.spread_m2(&others.jacobian)));
        sigmas2(growth * (own.place_m - others.place_m), &(growth * noise_m2).symmetric_part())
    }

    /// `None` of a piece that is not held.
    pub(super) fn frame(&self, piece: usize) -> Option<Frame> {
        let Member { placement, centre_m, is_fixed, causes, start } = self.members.get(&piece)?;
        let mut covariance = Matrix4::zeros();
        if !is_fixed {
            // Given the piece's causes, whose effect its own covariances already hold.
            let (count, size) = (causes.len(), causes.len() + FRAME_SIZE);
            let block = self.covariance.view((*start, *start), (size, size)).into_owned();
            let root = block.cholesky()?.l();
            let root = root.fixed_view::<FRAME_SIZE, FRAME_SIZE>(count, count);
            covariance = root * root.transpose();
        }
        Some(Frame { placement: *placement, pivot_m: placement.place_m(*centre_m), covariance })
    }
}

impl Member {
    /// Returns how far it turned.
    fn step(&mut self, steps: &DMatrix<f64>) -> f64 {
        let frame = self.start + self.causes.len();
        self.causes += steps.column(0).rows(self.start, self.causes.len());
        let (shift_m, turn_rad) = (steps.fixed_view::<3, 1>(frame, 0), steps[frame + 3]);
        if !self.is_fixed {
            let pivot_m = self.placement.place_m(self.centre_m) + shift_m;
            self.placement.yaw_rad += turn_rad;
            self.placement = self.placement.taking(self.centre_m, pivot_m);
        }
        turn_rad.abs()
    }
}

impl Linear {
    /// Each is weighed by its own error.
    pub(super) fn mean(all: &[Self]) -> Self {
        let own_m2 = inverse(&all.iter().map(|it| inverse(&it.own_m2)).sum());
        let mut mean = Self { place_m: all[0].place_m, own_m2, jacobian: Vec::new() };
        for one in all {
            let share = own_m2 * inverse(&one.own_m2);
            mean.place_m += share * (one.place_m - all[0].place_m);
            mean.jacobian
                .extend(one.jacobian.iter().map(|(start, it)| (*start, dynamic(&share) * it)));
        }
        mean
    }
}

//! Acts on the verdicts: places a beacon, changes its side, verifies it, or finds that it has moved.

use nalgebra::Vector3;

use super::{BeaconInitialiser, Life, Map, Track};
use crate::estimation::models::Origin;
use crate::estimation::search::{Sighting, Sphere, Verdict, tight_m};
use crate::estimation::slam::smoother::Smoother;
use crate::estimation::state::Key;
use crate::estimation::window::{Placement, Tie};
use crate::math::loss::DECISIVE_COST;
use crate::math::{Spread, largest_sigma};
use crate::types::estimator::{KnownDistance, Ranging};
use crate::types::notice::{Event, Events, count};

/// A search is repeated after this share of its age, and a verified beacon's after the second.
const PERIOD_SHARES: [f64; 2] = [0.04, 0.4];
/// Multiplications in one, roughly.
const SEARCH_WORK: usize = 300_000;
const MIN_PERIOD_S: f64 = 1.0;
/// How long a beacon is placed before it can be verified, since its first fit rests on an unsolved path.
const PROBATION_S: f64 = 2.0;
/// An alternative takes over once it is cheaper by this much, so that noise does not flip it to and fro.
const FLIP_COST: f64 = DECISIVE_COST / 4.0;
/// A doubted beacon's new place must fit this many ranges, for this long.
const MOVE_SIGHTINGS: usize = 40;
const MOVE_PATIENCE_S: f64 = 15.0;
/// Ranges that only ever read long are taken for blocked until they have done so for this long.
const LONGEST_BLOCKING_S: f64 = 120.0;

/// The place in use comes first.
fn placement(
    verdict: &Verdict,
    own: usize,
    is_settled: bool,
    heeds_alternatives: bool,
) -> Placement {
    let mut places_m: Vec<Vector3<f64>> = verdict.fits.iter().map(|fit| fit.point).collect();
    places_m.swap(0, own);
    places_m.truncate(if places_m.len() > 1 && !is_settled && heeds_alternatives {
        usize::MAX
    } else {
        0
    });
    Placement { places_m, distance_m: verdict.distance_m, is_settled, is_anchor: false }
}

fn is_unique(verdict: &Verdict) -> bool {
    verdict.is_placeable()
        && verdict.fits.len() == 1
        && largest_sigma(&verdict.best().covariance) <= tight_m(verdict.distance_m)
}

impl Map {
    pub(in crate::estimation::slam) fn examine_if_due(
        &mut self,
        ranging: &Ranging,
        smoother: &mut Smoother,
        events: &mut Events,
    ) {
        // The other beacons take turns, since a solve can settle a beacon that is out of the active set.
        self.turn = (self.turn + 1) % self.tracks.len();
        let is_due = |node: &usize| {
            self.tracks[*node]
                .initialiser
                .as_ref()
                .is_some_and(|it| it.has_news && ranging.time_s >= it.due_s)
        };
        let in_turn = (!self.tracks[self.turn].is_anchor).then_some(self.turn);
        if let Some(node) = ranging
            .reference
            .into_iter()
            .chain([ranging.to])
            .map(|it| it.index)
            .chain(in_turn)
            .find(is_due)
        {
            self.examine(node, smoother, events);
            smoother.work_done += SEARCH_WORK;
        }
    }

    pub(in crate::estimation::slam) fn examine_all(
        &mut self,
        smoother: &mut Smoother,
        events: &mut Events,
    ) {
        for node in 0..self.tracks.len() {
            if let Life::Placed { since_s } = &mut self.tracks[node].life {
                *since_s = f64::MIN;
            }
            self.examine(node, smoother, events);
        }
    }

    fn examine(&mut self, node: usize, smoother: &mut Smoother, events: &mut Events) {
        let (now_s, guards, ties) = (
            smoother.now_s(),
            self.config.guards,
            (self.tie_sightings(node, smoother), self.crowd(smoother)),
        );
        // Until some are verified, nothing but these beacons holds the path of a first map.
        let heeds_alternatives =
            !smoother.has_handed_first_map() || self.verified().nth(2).is_some();
        let is_usable = smoother.holds(node)
            && !smoother.awaits_handedness()
            && !smoother.may_be_upside_down
            && (self.is_usable(node, smoother) || self.is_usable_nearby(node, smoother));
        let Track {
            life,
            initialiser: Some(initialiser),
            earlier,
            is_given,
            is_anchor,
            has_moved,
            ..
        } = &mut self.tracks[node]
        else {
            return;
        };
        let period_share = PERIOD_SHARES[usize::from(*life == Life::Verified)];
        initialiser.due_s = now_s + MIN_PERIOD_S.max(period_share * (now_s - initialiser.began_s));
        let held_m = smoother.node_m(node).0;
        let view = match *life {
            Life::Sought => (None, f64::MAX),
            Life::Doubted { since_s, .. } => (None, since_s),
            Life::Verified if *is_given => return,
            _ => (Some(held_m), f64::MAX),
        };
        let verdict =
            guards.verify.then(|| initialiser.examine(node, view, ties, smoother, &self.config));
        let Some(verdict) = verdict.flatten().filter(|_| guards.promote).cloned() else { return };
        let own = verdict
            .fit_at(held_m)
            .filter(|own| verdict.fits[*own].cost < verdict.best().cost + FLIP_COST);
        let can_place = if guards.mixture { verdict.is_placeable() } else { is_unique(&verdict) };

        let is_misplaced = match *life {
            Life::Sought => can_place,
            Life::Placed { .. } => can_place && own.is_none(),
            Life::Verified => is_unique(&verdict) && own.is_none() && verdict.is_across(held_m),
            Life::Doubted { since_s, has_read_short, .. } => {
                let patience_s = if has_read_short { MOVE_PATIENCE_S } else { LONGEST_BLOCKING_S };
                let has_waited =
                    now_s - since_s > patience_s && initialiser.sighting_count() >= MOVE_SIGHTINGS;
                has_waited
                    && can_place
                    && initialiser.fits_elsewhere(held_m)
                    && smoother.channel(Origin::Link(node)).is_biased()
            }
        };
        if is_misplaced {
            match life {
                Life::Verified => count(events, Event::BeaconChangedSide),
                Life::Doubted { .. } => {
                    (*is_anchor, *has_moved, *earlier) = (false, true, None);
                    count(events, Event::BeaconMoved)
                }
                _ => {}
            }
            let roughness_m2 = verdict.distortion_m2 + verdict.best().covariance.trace();
            smoother.place(
                node,
                verdict.best().point,
                placement(&verdict, 0, false, heeds_alternatives),
                initialiser.since_s,
                roughness_m2,
            );
            (*life, *is_given, initialiser.mixture) =
                (Life::Placed { since_s: now_s }, false, None);
        } else if let Life::Placed { since_s } = *life {
            let Some(own) = own.filter(|_| !verdict.is_stale) else {
                smoother.unplace(node);
                *life = Life::Sought;
                return;
            };
            let is_settled = is_unique(&verdict) && is_usable && now_s - since_s >= PROBATION_S;
            smoother
                .update_placement(node, placement(&verdict, own, is_settled, heeds_alternatives));
            if is_settled {
                *life = Life::Verified;
                self.tie_verified(smoother, events);
            }
        }
    }

    /// The search that verified a doubted beacon, while nothing suggests that it has moved. Links are
    /// blocked far more often, and above all once the vehicle has landed.
    pub(super) fn search_before_blocking(
        &self,
        node: usize,
        smoother: &Smoother,
    ) -> Option<&BeaconInitialiser> {
        let Track {
            life: Life::Doubted { since_s, has_read_short: false, .. },
            initialiser,
            earlier,
            ..
        } = &self.tracks[node]
        else {
            return None;
        };
        // A few seconds of any excess fit some other place.
        let fits_elsewhere = initialiser.as_ref()?.fits_elsewhere(smoother.node_m(node).0);
        let patience_s = if fits_elsewhere { MOVE_PATIENCE_S } else { LONGEST_BLOCKING_S };
        let may_have_moved = smoother.now_s() - since_s > patience_s;
        earlier.as_ref().filter(|it| !may_have_moved && it.sighting_count() >= MOVE_SIGHTINGS)
    }

    /// Whether a beacon's place is certain enough to be of use, with all that the path and the
    /// calibration add.
    fn is_usable(&self, node: usize, smoother: &Smoother) -> bool {
        let (key, ekf) = (Key::Node(node), smoother.ekf());
        let verdict = self.tracks[node].verdict_on_place();
        // Without anchors, the frame's own uncertainty grows with the distance from the start.
        let from_start_m = (ekf.values.get(key) - self.start_m).norm();
        let usable_m = tight_m(verdict.map_or(0.0, |it| it.distance_m).max(from_start_m));
        largest_sigma(&(smoother.covariance(key) + smoother.widening_m2(key))) <= usable_m
    }

    /// Whether it may be published as verified. A beacon that is only heard from afar is of use to the filter
    /// long before its height is good enough for that.
    pub(super) fn is_precise(&self, node: usize, smoother: &Smoother) -> bool {
        let multipath_m2 =
            self.tracks[node].verdict_on_place().map_or(0.0, |it| it.multipath_m2.m33);
        self.is_usable(node, smoother)
            && smoother.covariance(Key::Node(node)).m33 + multipath_m2 <= tight_m(0.0).powi(2)
    }

    /// On a wide site, a place may be sound among its neighbours long before a loop ties them all down.
    fn is_usable_nearby(&self, node: usize, smoother: &Smoother) -> bool {
        let verdict = self.tracks[node].verdict_on_place();
        (smoother.local_m2(node).zip(verdict))
            .is_some_and(|(local_m2, it)| largest_sigma(&local_m2) <= tight_m(it.distance_m))
    }

    /// How the verified nodes stand, if there are a few.
    pub(super) fn crowd(&self, smoother: &Smoother) -> Option<Spread> {
        let places_m: Vec<Vector3<f64>> =
            self.verified().map(|node| smoother.ekf().values.get(Key::Node(node))).collect();
        let spread = Spread::of(places_m.iter().copied(), self.config.site.planar);
        (places_m.len() > 2).then_some(spread)
    }

    /// Until both of its ends are verified, a known distance is one more sphere.
    fn tie_sightings(&self, node: usize, smoother: &Smoother) -> Vec<Sighting> {
        let sighting = |known: &KnownDistance| {
            let own = known.ends.iter().position(|end| end.index == node)?;
            let other = known.ends[1 - own].index;
            let (centre_m, distortion_m2) = smoother.node_m(other);
            let variance_m2 = known.variance_m2 + smoother.covariance(Key::Node(other)).trace();
            let sphere = Sphere { centre_m, radius_m: known.distance_m, variance_m2 };
            (self.tracks[other].life == Life::Verified).then_some(Sighting {
                sphere,
                distortion_m2,
                multipath_m2: 0.0,
            })
        };
        self.known_distances.iter().filter_map(sighting).collect()
    }

    fn tie_verified(&mut self, smoother: &mut Smoother, events: &mut Events) {
        let is_verified = |known: &mut KnownDistance| {
            known.ends.iter().all(|end| self.tracks[end.index].life == Life::Verified)
        };
        for KnownDistance { ends, distance_m, variance_m2 } in
            self.known_distances.extract_if(.., is_verified)
        {
            if smoother
                .tie(Tie { nodes: ends.map(|end| end.index), distance_m, variance_m2 })
                .is_err()
            {
                count(events, Event::KnownDistanceRefused);
            }
        }
    }
}

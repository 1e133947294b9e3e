//! Each node's life, from its first range to a verified place, and back if it is moved.

mod initialiser;
mod report;
mod verify;

use nalgebra::Vector3;

use self::initialiser::BeaconInitialiser;
use super::smoother::Smoother;
use crate::types::config::Config;
use crate::types::estimator::{KnownDistance, Node, Radio, Ranging, Setup, Source};

use crate::estimation::mixture::Quarantined;
use crate::estimation::models::{self, Observation, Origin};
use crate::estimation::search::Verdict;
use crate::estimation::state::{CoreExt, Key};
use crate::estimation::window::Placement;
use crate::math::rotation::bearing_rad;
use crate::types::measurement::NodeId;
use crate::types::notice::{Event, Events, count};

/// How long a doubted node must agree with its old place to be believed again. One that has read short
/// may have moved, and can agree for a while by chance.
const BLOCKED_PROBATION_S: f64 = 3.0;
const MOVED_PROBATION_S: f64 = 15.0;
/// A first map is left to the solves for this long, before its beacons are examined.
const INITIALISING_S: f64 = 2.0;
/// What its errors add to a range.
const FIRST_MAP_M2: f64 = 0.1;
/// With this sigma of the heading, the start says little of how the map is turned.
const LOOSE_START_RAD: f64 = 0.07;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Life {
    /// Anywhere on a shell, a ring or an arc. Its ranges touch nothing but its own mixture.
    Sought,
    /// In the filter at its likeliest place. Its ranges help as far as its alternatives agree.
    Placed { since_s: f64 },
    /// An anchor, or a beacon with no alternative.
    Verified,
    /// Its ranges miss while the others fit: it is blocked, or it has moved.
    Doubted { since_s: f64, missed_s: f64, has_read_short: bool },
}

#[derive(Clone)]
struct Track {
    id: NodeId,
    life: Life,
    /// An anchor has one only while it is doubted. A verified beacon's goes on, in case it comes to prove another place.
    initialiser: Option<BeaconInitialiser>,
    /// While it is doubted, the search that had verified it.
    earlier: Option<BeaconInitialiser>,
    /// Its place came with the settings or with a loaded map.
    is_given: bool,
    /// It is still taken to stand where its survey says.
    is_anchor: bool,
    /// It was found to have left a place that was verified or given.
    has_moved: bool,
}

impl Track {
    /// On the place in use, which a doubted node's new search is not about.
    fn verdict_on_place(&self) -> Option<&Verdict> {
        self.earlier.as_ref().or(self.initialiser.as_ref())?.verdict.as_ref()
    }
}

#[derive(Clone)]
pub(super) struct Map {
    /// By node.
    tracks: Vec<Track>,
    /// Those not yet in use.
    known_distances: Vec<KnownDistance>,
    /// A direction that turns with the site, for the mixtures' azimuths to count from.
    axis_rad: Option<f64>,
    /// The start, or the middle of the given nodes.
    start_m: Vector3<f64>,
    /// The node whose turn it was to be examined.
    turn: usize,
    /// Every given node has been in its place at a time when three beacons were verified.
    has_confirmed_site: bool,
    config: Config,
}

impl Map {
    pub(super) fn new(setup: &Setup) -> Self {
        let mut map = Self {
            tracks: Vec::new(),
            known_distances: setup.known_distances.to_vec(),
            axis_rad: setup.start.yaw_rad,
            start_m: setup.start.position_m.unwrap_or(setup.middle_m()),
            turn: 0,
            has_confirmed_site: false,
            config: setup.config.clone(),
        };
        setup.nodes.iter().for_each(|node| map.add(node, setup.start.time_s));
        for (node, beacon) in setup.hints {
            map.tracks[node.index]
                .initialiser
                .iter_mut()
                .for_each(|initialiser| initialiser.hint = Some(beacon.clone()));
        }
        for (node, _) in setup.known_m() {
            let track = &mut map.tracks[node];
            (track.life, track.is_given, track.is_anchor) =
                (Life::Verified, true, setup.nodes[node].anchor_m.is_some());
            track.initialiser.take_if(|_| track.is_anchor);
        }
        map
    }

    fn add(&mut self, node: &Node, time_s: f64) {
        // Indices are dense, but a node that was confirmed earlier may not have had a range yet.
        while self.tracks.len() <= node.index {
            self.tracks.push(Track {
                id: node.id.clone(),
                life: Life::Sought,
                initialiser: Some(BeaconInitialiser::new(f64::MIN, time_s)),
                earlier: None,
                is_given: false,
                is_anchor: false,
                has_moved: false,
            });
        }
        self.tracks[node.index].id = node.id.clone();
    }

    pub(super) fn meet(&mut self, ranging: &Ranging) {
        if let Source::Node(node) = ranging.from {
            self.add(node, ranging.time_s);
        }
        ranging
            .reference
            .into_iter()
            .chain([ranging.to])
            .for_each(|it| self.add(it, ranging.time_s));
    }

    /// Doubts a node that keeps missing, and believes it again when it stops. Returns whether this
    /// range is to be left out.
    pub(super) fn judge(
        &mut self,
        ranging: &Ranging,
        is_vehicle_lost: bool,
        smoother: &mut Smoother,
        events: &mut Events,
    ) -> bool {
        let observation = Observation::of(ranging);
        if let Observation::Baseline { nodes } = observation {
            return nodes.iter().any(|end| self.is_doubted(*end));
        }
        let judge =
            |node| self.judge_link((node, ranging.time_s), is_vehicle_lost, smoother, events);
        observation.heard().map(judge).filter(|is_doubted| *is_doubted).count() > 0
    }

    fn judge_link(
        &mut self,
        (node, now_s): (usize, f64),
        is_vehicle_lost: bool,
        smoother: &mut Smoother,
        events: &mut Events,
    ) -> bool {
        let channel = smoother.channel(Origin::Link(node));
        let Track { life, initialiser, earlier, .. } = &mut self.tracks[node];
        match (&mut *life, channel.biased_since_s()) {
            (Life::Verified, Some(since_s)) if channel.is_blocked() && !is_vehicle_lost => {
                *life = Life::Doubted { since_s, missed_s: now_s, has_read_short: false };
                *earlier = initialiser.replace(BeaconInitialiser::new(since_s, now_s));
                smoother.strike(node, since_s);
                count(events, Event::NodeDoubted);
                true
            }
            (Life::Doubted { missed_s, has_read_short, .. }, Some(_)) => {
                (*missed_s, *has_read_short) = (now_s, *has_read_short || channel.reads_short());
                true
            }
            (&mut Life::Doubted { missed_s, has_read_short, .. }, _) => {
                let probation_s =
                    if has_read_short { MOVED_PROBATION_S } else { BLOCKED_PROBATION_S };
                let fits_elsewhere = |initialiser: &BeaconInitialiser| {
                    initialiser.fits_elsewhere(smoother.node_m(node).0)
                };
                if now_s - missed_s > probation_s
                    && !initialiser.as_ref().is_some_and(fits_elsewhere)
                {
                    (*life, *initialiser) = (Life::Verified, earlier.take());
                }
                true
            }
            _ => false,
        }
    }

    /// Shows a stored range to the searches for its ends.
    pub(super) fn sight(
        &mut self,
        ranging: &Ranging,
        stored: Option<usize>,
        is_pose_sure: bool,
        smoother: &Smoother,
    ) {
        let (Some(number), (from, to)) = (stored, ranging.ends()) else { return };
        let values = &smoother.ekf().values;
        if self.axis_rad.is_none() && is_pose_sure && self.tracks[to].is_given {
            self.axis_rad =
                Some(bearing_rad(values.get(Key::Node(to)) - values.core.vector(Key::Position)));
        }
        let (other, vehicle_m) = match from {
            Radio::Node(node) => (Some(node), None),
            Radio::Tag(_) => (None, Some(smoother.vehicle_m())),
        };
        // A difference says something of either node once the other has a place.
        let ends = match ranging.reference.map(|it| it.index) {
            Some(first) => {
                [(first, to), (to, first)].map(|(own, other)| self.is_trusted(other).then_some(own))
            }
            None => [other, Some(to)],
        };
        for node in ends.into_iter().flatten() {
            let Track { life, initialiser: Some(initialiser), .. } = &mut self.tracks[node] else {
                continue;
            };
            let is_open = matches!(life, Life::Sought | Life::Doubted { .. });
            if initialiser.offer(number, vehicle_m)
                && is_open
                && let Some((sighting, _)) = smoother.sighting((node, number), f64::MIN)
            {
                initialiser.observe(
                    &sighting,
                    self.axis_rad.filter(|_| is_pose_sure),
                    &self.config,
                );
            }
        }
        if let Some(Ok(pair)) = other.map(|other| self.tracks.get_disjoint_mut([other, to]))
            && let [Some(first), Some(second)] =
                pair.map(|it| it.initialiser.as_mut()?.mixture.as_mut())
        {
            let variance_m2 = smoother.noise().range(to, ranging.stated_m2).total_m2();
            Quarantined::update_pair(
                first,
                second,
                models::uncalibrate(&values.core, ranging.range_m),
                variance_m2,
            );
        }
    }

    /// A solve has moved the path, so every open search is worth another look.
    pub(super) fn reconsider(&mut self) {
        let open = self.tracks.iter_mut().filter(|track| track.life != Life::Verified);
        open.flat_map(|track| &mut track.initialiser)
            .for_each(|initialiser| initialiser.has_news = true);
    }

    /// A doubted beacon's place may be wrong, so it cannot speak for or against the vehicle.
    pub(super) fn is_trusted(&self, node: usize) -> bool {
        self.tracks.get(node).is_some_and(|track| match track.life {
            Life::Sought => false,
            Life::Doubted { .. } => track.is_anchor,
            _ => true,
        })
    }

    pub(super) fn is_given(&self, node: usize) -> bool {
        self.tracks.get(node).is_some_and(|track| track.is_given)
    }

    pub(super) fn has_moved_node(&self) -> bool {
        self.tracks.iter().any(|it| it.has_moved)
    }

    pub(super) fn has_verified_beacons(&self) -> bool {
        self.verified().filter(|node| !self.is_given(*node)).nth(2).is_some()
    }

    /// Beacons can be verified on a mirror image too, if the one anchor that refutes it is left out.
    pub(super) fn watch_site(&mut self) {
        let is_in_place = |it: &Track| !it.has_moved && (!it.is_given || it.life == Life::Verified);
        self.has_confirmed_site |=
            self.tracks.iter().all(is_in_place) && self.has_verified_beacons();
    }

    pub(super) fn has_confirmed_site(&self) -> bool {
        self.has_confirmed_site && self.has_verified_beacons()
    }

    pub(super) fn is_doubted(&self, node: usize) -> bool {
        matches!(self.tracks[node].life, Life::Doubted { .. })
    }

    pub(super) fn is_verified(&self, node: usize) -> bool {
        self.tracks.get(node).is_some_and(|track| track.life == Life::Verified)
    }

    pub(super) fn verified(&self) -> impl Iterator<Item = usize> {
        (0..self.tracks.len()).filter(|node| self.is_verified(*node))
    }

    /// The verified beacons, once they are most of those that have a place. If the start says little of
    /// the frame, there is nothing to wait for, and every place counts.
    pub(super) fn frame_holders(&self, smoother: &Smoother) -> impl Iterator<Item = usize> {
        let is_start_loose = smoother.has_handed_first_map()
            || smoother.ekf().covariance(Key::Heading).m11 > LOOSE_START_RAD.powi(2);
        let placed = || (0..self.tracks.len()).filter(|it| self.tracks[*it].life != Life::Sought);
        let are_most = 2 * self.verified().count() >= placed().count();
        let takes_all = is_start_loose && !are_most && placed().nth(2).is_some();
        placed().filter(move |it| takes_all || (are_most && self.is_verified(*it)))
    }

    /// The vehicle was elsewhere, so no node is to blame, and the mixtures were fed from wrong places.
    pub(super) fn clear_suspicion(&mut self, since_s: f64) {
        for track in &mut self.tracks {
            match track.life {
                Life::Doubted { since_s: doubted_s, .. }
                    if doubted_s >= since_s || track.is_anchor =>
                {
                    (track.life, track.initialiser) = (Life::Verified, track.earlier.take());
                }
                Life::Sought => track
                    .initialiser
                    .iter_mut()
                    .for_each(|it| (it.mixture, it.verdict) = (None, None)),
                _ => {}
            }
        }
    }

    /// Places the beacons of a first map.
    pub(super) fn found(
        &mut self,
        places_m: impl Iterator<Item = (usize, Vector3<f64>)>,
        distance_m: f64,
        smoother: &mut Smoother,
    ) {
        let now_s = smoother.now_s();
        // Every search so far was fed from a path that had stood still.
        for (node, track) in self.tracks.iter_mut().enumerate() {
            let mut initialiser = BeaconInitialiser::new(f64::MIN, now_s);
            smoother
                .ranges_of(node)
                .for_each(|(number, vehicle_m)| _ = initialiser.offer(number, vehicle_m));
            initialiser.due_s += INITIALISING_S;
            (track.initialiser, track.earlier) = (Some(initialiser), None);
        }
        for (node, place_m) in places_m {
            smoother.place(
                node,
                place_m,
                Placement { distance_m, ..Placement::default() },
                f64::MIN,
                FIRST_MAP_M2,
            );
            self.tracks[node].life = Life::Placed { since_s: now_s };
        }
    }

    /// Those that `frame.origin`, `frame.x_axis` and `frame.y_side` name, once they have been heard.
    pub(super) fn frame_nodes(&self) -> [Option<usize>; 3] {
        let node =
            |id: &Option<NodeId>| self.tracks.iter().position(|it| Some(&it.id) == id.as_ref());
        self.config.site.frame_ids.each_ref().map(node)
    }

    /// Forgets every place that this flight has found.
    pub(super) fn start_afresh(&mut self, smoother: &mut Smoother) {
        for (node, track) in self.tracks.iter_mut().enumerate().filter(|(_, track)| !track.is_given)
        {
            smoother.unplace(node);
            track.life = Life::Sought;
        }
    }
}

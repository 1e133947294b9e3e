//! What is open about the pose, and the poses that could settle it. It proposes, and the bank decides.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Vector3};

use super::map::Map;
use super::shadowing::Shadowing;
use super::smoother::{FOUND_SIGMA_RAD, Heading, Innovation, Relocation, Smoother};

use crate::estimation::models::{Drive, Inflation, Origin, TYPICAL_SPEED_M_S};
use crate::estimation::search::{Candidate, Stretch};
use crate::estimation::state::{CoreExt, Key};
use crate::math::Spread;
use crate::math::loss::DECISIVE_COST;
use crate::math::rotation::bearing_rad;
use crate::types::estimator::Setup;
use crate::types::notice::{Event, Events, count};

/// A search is repeated after this share of the time that its question has been open, within these bounds.
const PERIOD_SHARE: f64 = 0.1;
const PERIODS_S: [f64; 2] = [0.1, 2.0];
/// After the first of these, as many nodes as axes will do, and after the second any.
const PATIENCE_S: [f64; 2] = [1.5, 8.0];
/// Nodes whose cloud is thinner than this share of its width may leave a second pose.
const THIN_SHARE: f64 = 0.25;
/// Multiplications in a search, roughly.
const SEARCH_WORK: usize = 3_000_000;
/// What is left of the old state after a jump.
const UNTIED: Inflation =
    Inflation { position_m2: 1e4, heading_rad2: 1e6, altimeter_m2: 100.0, is_likely_landed: false };

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Question {
    FirstPose,
    /// The filter has been without ranges, and is too vague to take them.
    Fix,
    /// Most links are biased, so the vehicle may not be where its motion took it.
    Jump,
    /// The vehicle has been so near the nodes' plane that it may have crossed it.
    Side,
}

/// An answer to a question.
#[derive(Clone)]
pub(crate) struct Seed {
    pub question: Question,
    /// Twice the negative logarithm of its odds.
    pub cost: f64,
    change: Change,
}

#[derive(Clone)]
enum Change {
    Relocate(Box<Relocation>),
    /// The same pose, less sure of itself.
    Loosen(Inflation),
}

impl Seed {
    /// The position that it moves to, and its covariance.
    pub(crate) fn place(&self) -> Option<(Vector3<f64>, Matrix3<f64>)> {
        let Change::Relocate(relocation) = &self.change else { return None };
        Some(place(&relocation.candidate))
    }
}

#[derive(Clone)]
pub(super) struct Localiser {
    /// The open question about the position, and since when.
    doubt: Option<(Question, f64)>,
    /// Since when some question has been open, and when it is next searched.
    open_s: f64,
    due_s: f64,
    /// Of the latest range, and of the end of the burst that it may be in.
    last_s: f64,
    burst_until_s: f64,
    /// The given nodes that have been heard, or else the mapped ones, and their plane if they lie near one.
    heard_m: BTreeMap<usize, Vector3<f64>>,
    pub plane: Option<Spread>,
    /// What a recent crossing of that plane would cost.
    crossing_cost: f64,
    pub shadowing: Shadowing,
    /// No reading from before this time is a clue.
    shadowed_s: f64,
    recovers: bool,
    /// A loaded map without anchors counts from where an earlier flight started.
    is_floor_at_zero: bool,
}

impl Localiser {
    pub(super) fn new(setup: &Setup) -> Self {
        let time_s = setup.start.time_s;
        Self {
            doubt: setup.start.position_m.is_none().then_some((Question::FirstPose, time_s)),
            open_s: time_s,
            due_s: time_s,
            last_s: time_s,
            burst_until_s: f64::MIN,
            heard_m: BTreeMap::new(),
            plane: None,
            crossing_cost: f64::MAX,
            shadowing: Shadowing::default(),
            shadowed_s: f64::MIN,
            recovers: setup.config.guards.recover,
            is_floor_at_zero: setup.nodes.iter().all(|it| it.anchor_m.is_none()),
        }
    }

    /// After a range to a given node. One that is never heard tells no side from the other.
    pub(super) fn hear(&mut self, node: usize, smoother: &Smoother) {
        if !self.heard_m.contains_key(&node) {
            self.locate([node], smoother);
        }
    }

    /// Where no node is given, the beacons are as flat as anchors may be, once they hold the pose.
    pub(super) fn follow_map(&mut self, smoother: &Smoother, map: &Map) {
        (self.heard_m, self.plane) = Default::default();
        if map.verified().nth(2).is_some() && !smoother.is_wide() {
            self.locate(map.ids().map(|it| it.0).filter(|it| map.is_trusted(*it)), smoother);
        }
    }

    fn locate(&mut self, nodes: impl IntoIterator<Item = usize>, smoother: &Smoother) {
        let is_grounded = smoother.ekf().layout.is_grounded();
        for node in nodes {
            let place_m = smoother.node_m(node).0;
            self.heard_m.insert(node, place_m.xy().push(if is_grounded { 0.0 } else { place_m.z }));
        }
        let plane = Spread::of(self.heard_m.values().copied(), is_grounded);
        self.plane = (plane.sigmas_m[0] < THIN_SHARE * plane.sigmas_m[2]).then_some(plane);
    }

    pub(super) fn doubt(&self) -> Option<Question> {
        self.doubt.map(|it| it.0)
    }

    pub(super) fn has_pose(&self) -> bool {
        self.doubt() != Some(Question::FirstPose)
    }

    /// Whether the vehicle is to blame for biased links, rather than some of the nodes.
    pub(super) fn blames_vehicle(&self, smoother: &Smoother) -> bool {
        let links = || smoother.heard().filter(|it| it.0 != Origin::Altimeter);
        !self.is_sure() && 4 * links().filter(|it| it.1.is_biased()).count() >= 3 * links().count()
    }

    /// Whether beacons may be placed from the path.
    pub(super) fn is_sure(&self) -> bool {
        self.doubt.is_none()
    }

    /// Opens or closes the question of the position, after a range that had a prediction.
    pub(super) fn watch(
        &mut self,
        innovation: &Innovation,
        (smoother, map): (&Smoother, &Map),
        events: &mut Events,
    ) {
        let (now_s, is_vague) = (smoother.now_s(), innovation.is_vague && self.recovers);
        self.doubt = match self.doubt {
            None if is_vague => Some((Question::Fix, now_s)),
            None if innovation.right > 0.5 => None,
            Some((Question::Fix, since_s)) if is_vague && now_s - since_s < 2.0 * PATIENCE_S[1] => {
                self.doubt
            }
            Some((Question::Fix, _)) => {
                count(events, Event::VehicleRelocated);
                None
            }
            _ => most_biased_since_s(smoother, map).map(|since_s| (Question::Jump, since_s)),
        };
    }

    fn note_heights(&mut self, smoother: &Smoother) {
        let heights_m =
            self.heard_m.values().map(|it| [it.z; 2]).filter(|_| smoother.has_only_differences());
        self.shadowing.heights_m =
            heights_m.reduce(|all, it| [all[0].min(it[0]), all[1].max(it[1])]);
    }

    /// Once for each keyframe.
    pub(super) fn watch_side(&mut self, smoother: &Smoother) {
        self.note_heights(smoother);
        self.shadowing.follow(smoother.vehicle_m());
        // An odometry that has carried the vehicle away from the plane also knows on which side it comes back.
        let is_side_kept = smoother.navigator().drive() == Drive::Odometry
            && (DECISIVE_COST..f64::MAX).contains(&self.crossing_cost);
        let Some(plane) = self.plane.filter(|_| !is_side_kept) else { return };
        let normal = plane.axes[0];
        let variance_m2 = normal.dot(&(smoother.ekf().covariance(Key::Position) * normal));
        let sigmas2 = plane.height_m(smoother.vehicle_m()).powi(2)
            / (variance_m2 + plane.sigmas_m[0].powi(2) + 1e-6);
        // A sensor that carries the vehicle follows it through the plane, unless it starts from there.
        let cost =
            if smoother.navigator().drive().has_attitude() { 4.0 * sigmas2 } else { sigmas2 };
        self.crossing_cost = cost.min(self.crossing_cost + 1.0);
    }

    /// The way to the vehicle's mirror image in flat nodes, while it may lately have crossed them.
    pub(super) fn unresolved_mirror_m(&self, vehicle_m: Vector3<f64>) -> Option<Vector3<f64>> {
        let plane = self.plane.filter(|_| self.crossing_cost < DECISIVE_COST)?;
        plane.is_nearly_flat().then(|| plane.mirror(vehicle_m) - vehicle_m)
    }

    /// After each range: the answers to the open question, if a search is due and finds any.
    pub(super) fn propose(&mut self, smoother: &mut Smoother, map: &Map) -> Vec<Seed> {
        let now_s = smoother.now_s();
        // A slow radio may give all of its ranges at once, and each is then worth a search.
        if now_s - std::mem::replace(&mut self.last_s, now_s) > PERIODS_S[1] {
            self.burst_until_s = now_s + PERIODS_S[0];
        }
        let may_have_crossed = self.crossing_cost < DECISIVE_COST && self.recovers;
        if self.is_sure() && !may_have_crossed {
            (self.open_s, self.due_s) = (now_s - PATIENCE_S[0], now_s);
            return Vec::new();
        }
        if now_s < self.due_s && now_s >= self.burst_until_s {
            return Vec::new();
        }
        let period_s = PERIOD_SHARE * (now_s - self.open_s);
        self.due_s = now_s + period_s.clamp(PERIODS_S[0], PERIODS_S[1]);
        smoother.work_done += SEARCH_WORK;
        if let Some((question, since_s)) = self.doubt {
            let mut seeds = self.search(question, since_s, smoother, map);
            self.note_heights(smoother);
            if let Some((place_m, _)) = seeds.first().and_then(Seed::place) {
                self.shadowing.follow(place_m);
                // No other pose that fits such differences means anything either.
                if self.shadowing.drop_m(place_m).is_some() {
                    self.shadowed_s = now_s;
                    return Vec::new();
                }
            }
            seeds.extend((question == Question::Jump).then(|| loosened(since_s, smoother)));
            return seeds;
        }
        self.due_s = now_s + PERIODS_S[1] / 2.0;
        self.search(Question::Side, now_s - PATIENCE_S[0], smoother, map)
    }

    fn search(&self, question: Question, open_s: f64, smoother: &Smoother, map: &Map) -> Vec<Seed> {
        let navigator = smoother.navigator();
        let run_since_s = navigator.odometry_since_s();
        let drive = run_since_s.map_or(Drive::CONSTANT_VELOCITY, |_| Drive::Odometry);
        let since_s = run_since_s.unwrap_or(f64::MIN).max(open_s).max(self.shadowed_s);
        let keeps_heading = navigator.drive().has_attitude() && question != Question::Jump;
        let keeps_datum = matches!(question, Question::Fix | Question::Jump);
        let (clues, oldest_s) = smoother.clues(drive, since_s, |node| map.is_trusted(node));
        let keeps = [(Key::Heading, keeps_heading), (Key::AltimeterBias, keeps_datum)];
        let keeps: Vec<Key> = keeps.into_iter().filter(|it| it.1).map(|it| it.0).collect();
        let mut values = smoother.ekf().values.clone();
        values.core = navigator.state_now();
        let layout = &smoother.ekf().layout;
        let mut stretch = Stretch {
            clues,
            values,
            weights: smoother.search_weights(&keeps),
            planar: layout.is_planar(),
            is_grounded: layout.is_grounded(),
        };
        if !self.is_enough(&stretch, smoother.now_s() - open_s) {
            return Vec::new();
        }
        let axis_rad = site_axis_rad(&stretch);
        if !navigator.knows_heading() && !keeps_heading {
            stretch.values.core[Key::Heading.at()] = axis_rad;
        }
        let seeks_heading = drive == Drive::Odometry && !keeps_heading;
        let candidates = stretch.search(seeks_heading.then_some(axis_rad));

        let own = (smoother.vehicle_m(), smoother.ekf().covariance(Key::Position));
        let has_heading = |it: &Candidate| {
            seeks_heading
                && it.covariance[(Key::Heading.at(), Key::Heading.at())] < FOUND_SIGMA_RAD.powi(2)
        };
        let mut plausible =
            candidates.iter().filter(|it| it.cost < candidates[0].cost + DECISIVE_COST);
        let is_answered = question != Question::Fix
            || plausible.all(|it| place(it).1.trace() < own.1.trace() / 4.0);
        let seed = |candidate: &Candidate| {
            let heading = match (keeps_heading, has_heading(candidate)) {
                (true, _) => Heading::Kept,
                (_, true) => Heading::Found,
                _ => Heading::Unknown,
            };
            let since_s = if heading == Heading::Found { since_s } else { oldest_s };
            let inflation = match question {
                // The path so far is moved to the first pose, and must stay near it.
                Question::FirstPose => Inflation {
                    position_m2: 1.0,
                    is_likely_landed: self.is_floor_at_zero,
                    ..UNTIED
                },

                _ => UNTIED,
            };
            let relocation = Relocation {
                candidate: *candidate,
                since_s,
                trusted_until_s: open_s,
                inflation: Inflation {
                    heading_rad2: inflation.heading_rad2 * f64::from(!keeps_heading),
                    ..inflation
                },
                heading,
                is_first: question == Question::FirstPose,
            };
            // A few readings share their errors, so the fit's cost overstates what they prove.
            let cost = (candidate.cost - candidates[0].cost) / 2.0
                + if question == Question::Side { self.crossing_cost } else { 0.0 };
            Seed { question, cost, change: Change::Relocate(Box::new(relocation)) }
        };
        let is_new = |it: &&Candidate| match question {
            Question::Side => {
                let height_m = |place_m| self.plane.map_or(0.0, |plane| plane.height_m(place_m));
                let [height_m, own_m] = [place(it).0, own.0].map(height_m);
                // A crossing leads near the mirror image, at the same speed. A fit to a burst does neither.
                let [speed_m_s, own_m_s] = [it.point, smoother.ekf().values.core]
                    .map(|it| it.vector(Key::Velocity).norm());
                let is_near = speed_m_s < own_m_s + TYPICAL_SPEED_M_S
                    && (place(it).0 - own.0).norm() < 2.0 * (height_m - own_m).abs();
                height_m * own_m < 0.0 && is_near && sigmas2_apart(place(it), own) > 1.0
            }
            _ => true,
        };
        candidates.iter().filter(|_| is_answered).filter(is_new).map(seed).collect()
    }

    fn is_enough(&self, stretch: &Stretch, waited_s: f64) -> bool {
        if (0..2).all(|axis| stretch.fixes().any(|it| it.0 == axis)) && waited_s > PATIENCE_S[0] {
            return true;
        }
        // Differences alone leave one node's range open.
        let nodes = stretch.nodes().len().saturating_sub(usize::from(!stretch.has_whole_range()));
        let axes = if stretch.is_grounded { 2 } else { 3 };
        let has_waited = (nodes >= axes - usize::from(self.has_pose())
            && waited_s > 0.99 * PATIENCE_S[0])
            || (nodes > 0 && waited_s > PATIENCE_S[1]);
        (nodes > axes && stretch.clues.len() > 2 * axes)
            || (has_waited && (self.has_pose() || stretch.ranges().count() > axes))
    }

    pub(super) fn adopt(
        &mut self,
        seed: &Seed,
        smoother: &mut Smoother,
        map: &mut Map,
        events: &mut Events,
    ) {
        let since_s = self.doubt.take().map_or(smoother.now_s(), |it| it.1);
        match &seed.change {
            Change::Loosen(inflation) => {
                smoother.loosen(*inflation);
                count(events, Event::VehicleInflated);
            }
            Change::Relocate(relocation) => {
                if matches!(seed.question, Question::Fix | Question::Jump) {
                    count(events, Event::VehicleRelocated);
                }
                smoother.relocate(relocation);
            }
        }
        map.clear_suspicion(since_s);
    }
}

/// Since when at least half of the placed nodes that are heard have been biased, and more than one of several.
fn most_biased_since_s(smoother: &Smoother, map: &Map) -> Option<f64> {
    let heard: Vec<Option<f64>> = (smoother.heard())
        .filter(|it| matches!(it.0, Origin::Link(node) if map.is_trusted(node)))
        .map(|it| it.1.biased_since_s())
        .collect();
    let mut since_s: Vec<f64> = heard.iter().flatten().copied().collect();
    since_s.sort_by(f64::total_cmp);
    let are_most = 2 * since_s.len() >= heard.len() && since_s.len() >= heard.len().clamp(1, 2);
    are_most.then(|| since_s[since_s.len() / 2])
}

/// The vehicle has slipped further than its motion's model allows.
fn loosened(since_s: f64, smoother: &Smoother) -> Seed {
    let position_m2 = 1.0;
    // A turn would show as a miss that grows with the distance flown.
    let heading_rad2 =
        (position_m2 / smoother.travel_since_m(since_s).powi(2)).min(FOUND_SIGMA_RAD.powi(2));
    let inflation = Inflation { position_m2, heading_rad2, ..Inflation::default() };
    Seed { question: Question::Jump, cost: 0.0, change: Change::Loosen(inflation) }
}

/// A direction that turns with the site, so that the search does not depend on the map's axes.
fn site_axis_rad(stretch: &Stretch) -> f64 {
    let nodes = stretch.ranges().flat_map(|it| it.observation.heard());
    let mut heard_m = nodes.map(|node| stretch.values.get(Key::Node(node)));
    let first_m = heard_m.next().unwrap_or_default();
    heard_m.find(|it| *it != first_m).map_or(0.0, |second_m| bearing_rad(first_m - second_m))
}

fn place(candidate: &Candidate) -> (Vector3<f64>, Matrix3<f64>) {
    let at = Key::Position.at();
    (candidate.point.vector(Key::Position), candidate.covariance.fixed_view::<3, 3>(at, at).into())
}

/// The squared Mahalanobis distance between two uncertain positions.
pub(crate) fn sigmas2_apart(
    first: (Vector3<f64>, Matrix3<f64>),
    second: (Vector3<f64>, Matrix3<f64>),
) -> f64 {
    let (residual_m, sum_m2) =
        (first.0 - second.0, first.1 + second.1 + Matrix3::identity() * 1e-4);
    sum_m2.try_inverse().map_or(f64::MAX, |information| residual_m.dot(&(information * residual_m)))
}

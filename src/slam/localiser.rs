//! Whether the pose can be trusted, and the search for it while it cannot.
//!
//! ```text
//! unknown → candidates → tracking ⇄ lost
//! ```

use nalgebra::{Matrix3, Vector3};

use super::belief::{Belief, Innovation, Relocation};
use super::map::Map;
use super::side::Side;
use crate::config::Coasting;
use crate::estimator::Setup;
use crate::math::loss::DECISIVE_COST;
use crate::math::rotation::{bearing_rad, wrapped_rad};
use crate::models::{Drive, Slack};
use crate::notice::{Event, Events, Notice, count};
use crate::search::{Candidate, Poses, Stretch};
use crate::state::{CoreExt, Key};

/// A search is repeated after this share of the time that it has taken so far, within these bounds.
const PERIOD_SHARE: f64 = 0.1;
const PERIODS_S: [f64; 2] = [0.1, 2.0];
/// For the first pose: after this, as many nodes as axes will do, and after that any.
const START_PATIENCE_S: [f64; 2] = [1.5, 8.0];
/// A heading is found once it is small enough for the filter's linearisation to take over.
const FOUND_SIGMA_RAD: f64 = 0.15;
/// With no pose that fits after this long, the filter's gate is opened instead. While some nodes
/// still agree, the others may only be blocked, and the second time applies.
const LOST_PATIENCE_S: [f64; 2] = [3.0, 15.0];
/// Among fewer nodes, some other pose can explain a blocked one by chance.
const SLIP_WITNESSES: usize = 5;
/// What is left of the old state after a jump.
const UNTIED: Slack =
    Slack { position_m2: 1e4, heading_rad2: 1e6, altimeter_m2: 100.0, turn_rad: 0.0 };

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Unknown,
    /// The filter follows one of several poses.
    Candidates,
    Tracking,
    /// Most nodes disagree with the filter, or it is too vague to tell.
    Lost {
        is_vague: bool,
    },
}

#[derive(Clone)]
pub(super) struct Localiser {
    state: State,
    /// Since when the path has been in question.
    since_s: f64,
    due_s: f64,
    /// Of the latest range, and of the end of the burst that it may be in.
    last_s: f64,
    burst_until_s: f64,
    /// What the other candidates, or the misses, add to the position's covariance.
    doubt_m2: Matrix3<f64>,
    pub side: Side,
    /// A direction that turns with the site.
    axis_rad: f64,
    recovers: bool,
}

impl Localiser {
    pub(super) fn new(setup: &Setup) -> Self {
        let is_placed = setup.start.position_m.is_some();
        Self {
            state: if is_placed { State::Tracking } else { State::Unknown },
            since_s: setup.start.time_s,
            due_s: setup.start.time_s,
            last_s: setup.start.time_s,
            burst_until_s: f64::MIN,
            doubt_m2: Matrix3::zeros(),
            side: Side::new(setup),
            axis_rad: 0.0,
            recovers: setup.config.guards.recover,
        }
    }

    pub(super) fn has_pose(&self) -> bool {
        self.state != State::Unknown
    }

    /// Whether beacons may be placed from the path.
    pub(super) fn is_sure(&self) -> bool {
        self.state == State::Tracking
    }

    pub(super) fn is_lost(&self) -> bool {
        matches!(self.state, State::Lost { .. })
    }

    pub(super) fn doubt_m2(&self) -> Matrix3<f64> {
        self.doubt_m2
    }

    pub(super) fn notices(&self) -> impl Iterator<Item = Notice> {
        let own = match self.state {
            State::Unknown => Some(Notice::NoPose),
            State::Candidates => Some(Notice::SeveralPoses),
            State::Tracking => None,
            State::Lost { .. } => Some(Notice::Lost),
        };
        own.into_iter().chain(self.side.is_assumed.then_some(Notice::SideAssumed))
    }

    pub(super) fn update(
        &mut self,
        innovation: Option<&Innovation>,
        belief: &mut Belief,
        map: &mut Map,
        events: &mut Events,
    ) {
        let now_s = belief.now_s();
        if self.recovers {
            self.watch(innovation, belief, map, events);
        }
        // A coasting filter can slide into a second minimum that only one node contradicts.
        let may_have_slipped = self.recovers
            && matches!(belief.navigator().drive(), Drive::Coasting(_))
            && map.doubts_given()
            && map.consensus(now_s).heard >= SLIP_WITNESSES;
        let is_open = !self.is_sure()
            || belief.navigator().seeks_heading()
            || self.side.is_in_doubt(belief)
            || may_have_slipped;
        // A slow radio may give all of its ranges at once, and each is then worth a search.
        if now_s - std::mem::replace(&mut self.last_s, now_s) > PERIODS_S[1] {
            self.burst_until_s = now_s + PERIODS_S[0];
        }
        if !is_open {
            (self.since_s, self.due_s) = (now_s - START_PATIENCE_S[0], now_s);
        } else if now_s >= self.due_s || now_s < self.burst_until_s {
            self.due_s =
                now_s + (PERIOD_SHARE * (now_s - self.since_s)).clamp(PERIODS_S[0], PERIODS_S[1]);
            self.side.feel(belief);
            self.side.follow_take_off(belief);
            self.search(belief, map, events);
        }
    }

    /// Gets lost when most nodes miss, and finds back when they stop.
    fn watch(
        &mut self,
        innovation: Option<&Innovation>,
        belief: &mut Belief,
        map: &mut Map,
        events: &mut Events,
    ) {
        let now_s = belief.now_s();
        let is_vague = innovation.is_some_and(|it| it.is_vague);
        let is_quiet = innovation.is_none_or(|it| it.sigmas().abs() < 2.0) && !is_vague;
        if !self.is_lost() && (is_quiet || !self.is_sure()) {
            return;
        }
        let consensus = map.consensus(now_s);
        let most_falter = consensus.faltering > 1.min(consensus.heard.saturating_sub(1))
            && 2 * consensus.faltering >= consensus.heard;
        match self.state {
            State::Tracking | State::Lost { is_vague: true } if most_falter => {
                let since_s = if self.is_lost() { self.since_s } else { consensus.since_s };
                (self.state, self.since_s, self.due_s) =
                    (State::Lost { is_vague: false }, since_s, now_s);
            }
            State::Tracking if is_vague && innovation.is_some_and(|it| it.was_blind) => {
                (self.state, self.since_s, self.due_s) = (State::Lost { is_vague }, now_s, now_s);
            }
            State::Lost { is_vague: false } if most_falter => {
                let Some(miss_m2) = innovation.map(|it| it.miss_m.powi(2)) else { return };
                self.doubt_m2 += 0.1 * (belief.navigator().each_axis(miss_m2) - self.doubt_m2);
                let some_agree = 4 * consensus.faltering < 3 * consensus.heard;
                if now_s - self.since_s
                    > LOST_PATIENCE_S[usize::from(some_agree || !consensus.reads_short)]
                {
                    let position_m2 = self.doubt_m2.m11.max(miss_m2.min(1.0));
                    // A turn would show as a miss that grows with the distance flown.
                    let heading_rad2 = (position_m2 / belief.travel_since_m(self.since_s).powi(2))
                        .min(FOUND_SIGMA_RAD.powi(2));
                    belief.loosen(Slack { position_m2, heading_rad2, ..Slack::default() });
                    count(events, Event::VehicleInflated);
                    self.settle(State::Tracking, map);
                }
            }
            State::Lost { is_vague: true }
                if is_vague && now_s - self.since_s < LOST_PATIENCE_S[1] => {}
            State::Lost { is_vague: true } if innovation.is_none() && consensus.heard > 0 => {}
            State::Lost { is_vague: false }
                if 3 * consensus.faltering > consensus.heard && consensus.faltering > 1 => {}
            State::Lost { is_vague } => {
                if is_vague {
                    count(events, Event::VehicleRelocated);
                }
                (self.state, self.doubt_m2) = (State::Tracking, Matrix3::zeros());
            }
            _ => {}
        }
    }

    fn settle(&mut self, state: State, map: &mut Map) {
        map.pardon(self.since_s);
        (self.state, self.doubt_m2) = (state, Matrix3::zeros());
    }

    fn search(&mut self, belief: &mut Belief, map: &mut Map, events: &mut Events) {
        let (navigator, now_s) = (belief.navigator(), belief.now_s());
        let run_since_s = navigator.odometry_since_s();
        let drive =
            run_since_s.map_or(Drive::Coasting(Coasting::ConstantVelocity), |_| Drive::Odometry);
        let since_s = run_since_s.unwrap_or(f64::MIN).max(self.since_s);
        // Beacons that were placed from one side of the mirror cannot vouch for that side.
        let checks_side = self.side.is_in_doubt(belief) && !self.is_lost();
        let is_known = |node| map.is_witness(node) && (!checks_side || map.is_given(node));
        let (clues, oldest_s) = belief.clues(drive, since_s, is_known);

        let keeps_heading =
            navigator.knows_heading() && matches!(self.state, State::Lost { is_vague: true });
        let keeps = [(Key::Heading, keeps_heading), (Key::AltimeterBias, self.is_lost())];
        let keeps: Vec<Key> = keeps.into_iter().filter(|it| it.1).map(|it| it.0).collect();
        let mut values = belief.ekf().values.clone();
        values.core = navigator.ahead().0.next;
        let (planar, is_grounded) =
            (belief.ekf().layout.is_planar(), belief.ekf().layout.is_grounded());
        let mut stretch = Stretch {
            clues,
            values,
            weights: belief.search_weights(&keeps),
            planar,
            is_grounded,
            side: self.side.allowed,
        };
        let (nodes, axes) = (stretch.nodes(), if is_grounded { 2 } else { 3 });
        let waited_s = now_s - self.since_s;
        let ranges = stretch.clues.iter().filter(|it| it.ends.is_some()).count();
        let has_waited = (nodes.len() >= axes - 1 + usize::from(!self.has_pose())
            && waited_s > START_PATIENCE_S[0])
            || (!nodes.is_empty() && waited_s > START_PATIENCE_S[1]);
        let is_enough = (nodes.len() > axes && stretch.clues.len() > 2 * axes)
            || (has_waited && (self.has_pose() || ranges > axes));
        if !is_enough {
            if nodes.is_empty()
                && self.is_sure()
                && navigator.seeks_heading()
                && waited_s > START_PATIENCE_S[1]
            {
                belief.resume_odometry();
            }
            return;
        }
        let mut heard_m =
            stretch.clues.iter().filter_map(|it| Some(stretch.values.get(Key::Node(it.ends?.1))));
        if let Some(first_m) = heard_m.next()
            && let Some(second_m) = heard_m.find(|it| *it != first_m)
        {
            self.axis_rad = bearing_rad(first_m - second_m);
        }
        if !navigator.knows_heading() {
            stretch.values.core[Key::Heading.at()] = self.axis_rad;
        }
        let poses =
            stretch.search((drive == Drive::Odometry && !keeps_heading).then_some(self.axis_rad));
        let has_given = nodes.iter().any(|node| map.is_given(*node));
        // Beacons can move, so they need one more of their number to overrule the odometry.
        let is_redundant = nodes.len() > axes + usize::from(drive == Drive::Odometry && !has_given);
        let found = Found { is_redundant, has_given, oldest_s, since_s, drive, poses };
        self.act(&found, belief, map, events);
    }

    fn act(&mut self, found: &Found, belief: &mut Belief, map: &mut Map, events: &mut Events) {
        let Found { poses, .. } = found;
        let (best, own_m) = (&poses.candidates[0], belief.vehicle_m());
        let own_m2 = belief.ekf().covariance(Key::Position);
        let is_unique = poses.candidates.iter().all(|it| is_at(best, place_m(it), &place_m2(it)));
        let has_heading = found.drive == Drive::Odometry && is_unique && heading_is_unique(poses);
        let is_astray = poses.assumes_side && self.side.is_astray(own_m);
        let is_own = self.has_pose()
            && !is_astray
            && poses.candidates.iter().any(|it| is_at(it, own_m, &own_m2));
        let is_sound = poses.agrees && (poses.noise_factor < 2.0 || !self.is_lost());
        let (knew_heading, before) = (belief.navigator().knows_heading(), self.state);
        let turn_rad = wrapped_rad(
            best.point.scalar(Key::Heading) - belief.ekf().values.core.scalar(Key::Heading),
        );
        let is_turned = !knew_heading || turn_rad.abs() > 2.0 * FOUND_SIGMA_RAD;

        let moves = match before {
            State::Unknown => poses.agrees || belief.now_s() - self.since_s > START_PATIENCE_S[0],
            State::Lost { is_vague: true } => {
                is_sound && is_unique && place_m2(best).trace() < own_m2.trace() / 4.0
            }
            State::Lost { .. } => {
                is_sound
                    && is_unique
                    && (found.is_redundant || has_heading)
                    && (!is_own || (has_heading && is_turned))
            }
            _ if !found.has_given && !is_own => is_sound && is_unique,
            _ if self.is_sure() && self.side.is_start_given && knew_heading => is_sound && !is_own,
            _ => is_sound && (!is_own || (has_heading && is_turned)),
        };
        if moves && !self.side.forbids(place_m(best)) {
            let keeps_heading =
                !is_turned && (has_heading || before == State::Lost { is_vague: true });
            let has_heading = has_heading || (keeps_heading && found.drive == Drive::Odometry);
            let slack = match (is_own, is_turned && has_heading) {
                (true, false) => Slack::default(),
                (true, true) => Slack { position_m2: 1.0, altimeter_m2: 0.0, ..UNTIED },
                // The path so far is moved to the first pose, and must stay near it.
                (false, _) if before == State::Unknown => Slack { position_m2: 1.0, ..UNTIED },
                (false, _) => UNTIED,
            };
            if !is_own && found.has_given && matches!(before, State::Candidates | State::Tracking) {
                map.start_afresh(belief);
                count(events, Event::StartedAfresh);
            } else if self.is_lost() {
                count(events, Event::VehicleRelocated);
            }
            let since_s = if has_heading { found.since_s } else { found.oldest_s };
            let trusted_until_s = if is_own { since_s } else { self.since_s };
            belief.relocate(&Relocation {
                candidate: best,
                since_s,
                trusted_until_s,
                slack,
                has_heading,
                is_first: before == State::Unknown,
            });
            self.settle(State::Candidates, map);
        }
        if self.is_sure() && !self.side.has_handedness() && !self.side.is_start_given && !is_unique
        {
            self.state = State::Candidates;
        }
        self.side.assume(poses.assumes_side);
        if self.state == State::Candidates {
            let own_m = belief.vehicle_m();
            let offsets_m =
                poses.candidates.iter().map(|it| place_m(it) - own_m).filter(|_| !is_unique);
            self.doubt_m2 = offsets_m.map(|it| it * it.transpose()).sum::<Matrix3<f64>>()
                / (poses.candidates.len() as f64).max(2.0)
                * 2.0;
            if is_unique && poses.agrees {
                self.state = State::Tracking;
            }
        }
        if self.is_sure()
            && is_unique
            && is_sound
            && !poses.assumes_side
            && found.drive == Drive::Odometry
            && (moves || is_own)
        {
            self.side.settle(place_m(best), &place_m2(best));
        }
    }
}

/// A search's result, and what it rests on.
struct Found {
    poses: Poses,
    drive: Drive,
    /// More nodes than the position needs, so that their agreement is evidence.
    is_redundant: bool,
    /// Some of the nodes were not placed from the path that is in question.
    has_given: bool,
    /// The time of the oldest clue, and the earliest that one could have had.
    oldest_s: f64,
    since_s: f64,
}

fn place_m(candidate: &Candidate) -> Vector3<f64> {
    candidate.point.vector(Key::Position)
}

fn place_m2(candidate: &Candidate) -> Matrix3<f64> {
    candidate.covariance.fixed_view::<3, 3>(Key::Position.at(), Key::Position.at()).into()
}

/// Whether an uncertain position can be the candidate's.
fn is_at(candidate: &Candidate, position_m: Vector3<f64>, covariance_m2: &Matrix3<f64>) -> bool {
    let miss_m = position_m - place_m(candidate);
    let information =
        (place_m2(candidate) + covariance_m2 + Matrix3::identity() * 1e-4).try_inverse();
    information.is_some_and(|information| miss_m.dot(&(information * miss_m)) < DECISIVE_COST)
}

fn heading_is_unique(poses: &Poses) -> bool {
    let (best, heading) = (&poses.candidates[0], Key::Heading.at());
    let is_near = |it: &Candidate| {
        wrapped_rad(it.point[heading] - best.point[heading]).abs() < 2.0 * FOUND_SIGMA_RAD
    };
    best.covariance[(heading, heading)] < FOUND_SIGMA_RAD.powi(2)
        && poses.candidates.iter().all(is_near)
}

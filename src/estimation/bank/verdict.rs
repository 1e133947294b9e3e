//! What the user is told, read off the bank: the pose's state and bounds, and which input is to blame.

use nalgebra::{Matrix3, Vector3};

use super::Bank;
use super::assumptions::Wiring;
use super::bounds::Bounds;
use super::hypothesis::Hypothesis;
use super::weighing::{JUMP_M, RULED_OUT_COST};
use crate::estimation::models::{Drive, Origin};
use crate::estimation::slam::{Question, sigmas2_apart};
use crate::math::loss::DECISIVE_COST;
use crate::math::median;
use crate::math::rotation::UNKNOWN_YAW_VARIANCE_RAD2;
use crate::types::estimate::{Beacon, BeaconState, Pose};
use crate::types::estimator::Estimator;
use crate::types::integrity::{BOUND_SIGMAS, Integrity, IntegrityState, Suspect, sigmas_m};
use crate::types::notice::{Event, Notice};

/// A first pose is usable once the readings alone have fixed it to this, for this long.
const CHECKED_M: f64 = 1.0;
const READY_S: f64 = 2.0;
/// Beyond the first horizontal bound a pose is degraded, and beyond the second it means nothing.
const WIDE_M: [f64; 2] = [5.0, 10.0];
/// A pose that has jumped may be in another frame, and is lost for this long, so that nobody misses it.
const JUMP_NOTICE_S: f64 = 0.5;
/// A map is in the same frame while most of its beacons have moved by less than this.
const SAME_FRAME_M: f64 = 0.5;
/// A misfit that has found no explanation in this time is reported.
const UNEXPLAINED_S: f64 = 10.0;

/// How the hypotheses that are not ruled out lie about the leader. Each pair is horizontal and vertical.
struct Coverage {
    bounds_m: [f64; 2],
    /// Whether all lie within the leader's own bounds.
    agree: [bool; 2],
}

fn lengths_m(offset_m: Vector3<f64>) -> [f64; 2] {
    [offset_m.xy().norm(), offset_m.z.abs()]
}

impl Bank {
    /// Each alternative's pose, and what it costs more than the leader.
    fn alternative_poses(&self) -> impl Iterator<Item = (Pose, f64)> {
        self.plausible().filter_map(|(it, cost)| Some((it.slam.pose()?, cost)))
    }

    /// The leader's, as if it had no alternative.
    fn own_bounds_m(&self, position_m: Vector3<f64>) -> [f64; 2] {
        let (slam, bounds) = (self.slam(), &self.leader().bounds);
        let covariance_m2 =
            slam.covariance_in_map_m2() + bounds.nominal_bias_m2(slam.drive() == Drive::Odometry);
        bounds.of(self.now_s, &(covariance_m2 + self.near_plane_m2(position_m, &covariance_m2)))
    }

    fn coverage(&self, position_m: Vector3<f64>) -> Coverage {
        let own_m = self.own_bounds_m(position_m);
        let mut coverage = Coverage { bounds_m: own_m, agree: [true; 2] };
        let alternatives = self.plausible().filter_map(|(alternative, cost)| {
            // The less likely it is, the less of its own error need be covered.
            let sigmas = (RULED_OUT_COST - cost.max(0.0)).sqrt();
            let spread_m = sigmas_m(&alternative.slam.covariance_in_map_m2()).map(|it| sigmas * it);
            Some((lengths_m(alternative.slam.pose()?.position_m - position_m), spread_m))
        });
        let circle = self.circle_m(position_m).map(|it| ([2.0 * it; 2], own_m));
        let mirror = self.slam().unresolved_mirror_m().map(|it| (lengths_m(it), own_m));
        let negated = self.negation_error_m(position_m.z).map(|it| ([0.0, it], [0.0, own_m[1]]));
        let shadowed = self.slam().shadowed_drop_m().map(|it| ([0.0, it], own_m));
        for (apart_m, spread_m) in
            alternatives.chain([circle, mirror, negated, shadowed].into_iter().flatten())
        {
            for axis in 0..2 {
                coverage.bounds_m[axis] =
                    coverage.bounds_m[axis].max(apart_m[axis] + spread_m[axis]);
                coverage.agree[axis] &=
                    apart_m[axis] <= own_m[axis].min(WIDE_M[0] / 2.0 * self.journal.site_scale());
            }
        }
        coverage
    }

    /// Ranges from flat nodes fix the square of the height over them. Towards their plane, the height's
    /// error therefore reaches further than its covariance says, which this makes up for.
    fn near_plane_m2(
        &self,
        position_m: Vector3<f64>,
        covariance_m2: &Matrix3<f64>,
    ) -> Matrix3<f64> {
        let Some(plane) = self.slam().plane().filter(|it| it.is_nearly_flat()) else {
            return Matrix3::zeros();
        };
        let has_odometry = self.slam().drive() == Drive::Odometry;
        let (normal, height_m) = (plane.axes[0], plane.height_m(position_m).abs());
        let linear_m = BOUND_SIGMAS * normal.dot(&(covariance_m2 * normal)).sqrt();
        let lowest_m2 = height_m * (height_m - 2.0 * linear_m);
        // In the plane itself the slope says nothing, and a slow error of the ranges reaches this far out.
        let slow_m2 = self.journal.typical_range_m() * Bounds::common_bias_m(has_odometry);
        let outward_m = (height_m.powi(2) + 2.0 * slow_m2).sqrt() - height_m;
        let reach_m = outward_m.max(height_m - lowest_m2.abs().sqrt().copysign(lowest_m2));
        normal * normal.transpose() * (reach_m.powi(2) - linear_m.powi(2)).max(0.0)
            / BOUND_SIGMAS.powi(2)
    }

    /// Nodes in a line leave a whole circle of poses, which no few hypotheses cover. This is its radius,
    /// unless an odometry has shown how the line lies.
    pub(super) fn circle_m(&self, position_m: Vector3<f64>) -> Option<f64> {
        let plane = self
            .slam()
            .plane()
            .filter(|it| it.is_line() && !self.setup.config.site.is_grounded())?;
        let is_free = self.setup.start.position_m.is_none() && self.slam().heading().is_none();
        is_free.then(|| (position_m - plane.centroid_m).cross(&plane.axes[2]).norm())
    }

    /// One that has been left out for most of the flight. Until then it is likely to be taken back.
    fn absent_input(&self) -> Option<Suspect> {
        let is_long_out = self.assumed_s < self.now_s.midpoint(self.setup.start.time_s);
        self.leader().assumptions.excluded.filter(|_| is_long_out)
    }

    /// Whether the hypotheses agree on a pose that means something.
    fn is_usable(&self, coverage: &Coverage) -> bool {
        let is_located = self.journal.is_heard(Suspect::Ranges)
            || (self.journal.is_heard(Suspect::Gnss) && self.slam().uses_fixes());
        let widest_m = WIDE_M[usize::from(is_located)] * self.journal.site_scale();
        // Obstacles only lengthen ranges, and do not block them all.
        let links = || self.slam().channels().filter(|it| it.0 != Origin::Altimeter).map(|it| it.1);
        let is_refuted = self.slam().doubt() == Some(Question::Jump)
            && (links().any(|it| it.reads_short()) || links().all(|it| it.is_biased()));
        // A sensor that has carried the pose this far off does so faster than the bounds can follow.
        let is_carried_off =
            self.leader().carried_off_m().is_some_and(|it| it > JUMP_M * self.journal.site_scale());
        // A vehicle that steers by such a sensor would fly off in a mirrored map.
        let may_be_mirrored = self.is_frame_free()
            && self.journal.has_handed_input(self.absent_input())
            && !self.slam().has_handed_motion();
        self.slam().is_settled()
            && !may_be_mirrored
            && self.upright_cost() < RULED_OUT_COST
            && !self.slam().has_lost_its_path()
            && !is_refuted
            && !is_carried_off
            && !self.leader().assumptions.mends_survey()
            && coverage.agree[0]
            && coverage.bounds_m[0] < widest_m
    }

    /// Whether only the altimeter tells up from down in the map.
    fn rests_on_altimeter(&self) -> bool {
        self.is_frame_free()
            && !self.setup.config.site.is_grounded()
            && !self.journal.has_handed_input(None)
    }

    /// What the altimeter's misfit with such a map costs. A lie of it may have turned that map over.
    fn upright_cost(&self) -> f64 {
        if self.rests_on_altimeter() { self.slam().noise_cost(None) } else { 0.0 }
    }

    pub(super) fn watch_start(&mut self) {
        if self.has_started {
            return;
        }
        let blames_altimeter = |it: &Hypothesis| {
            it.assumptions.excluded == Some(Suspect::Altimeter)
                && self.excess_cost(it) < RULED_OUT_COST
        };
        let leader = self.leader();
        let is_ready = leader.bounds.checked_to_m() < CHECKED_M * self.journal.site_scale()
            && !leader.misfit.is_contradicted()
            && leader.slam.is_settled()
            && self.upright_cost() == 0.0
            && !(self.rests_on_altimeter() && self.hypotheses.iter().any(blames_altimeter));
        // If a link is biased and the others cannot check each other, a fresh start may yet fit them all.
        let biased = self.slam().channels().filter(|it| it.1.is_biased()).count();
        let axes = self.links_needed();
        let is_unchecked = biased > 0 && self.journal.links_heard() <= axes + biased;
        // A first map can bend to an altimeter's lie, and fit until that ends.
        let was_doubted =
            self.rests_on_altimeter() && self.events.contains_key(&Event::InputsTried);
        let wait_s = if is_unchecked || was_doubted { UNEXPLAINED_S } else { READY_S };
        if !is_ready {
            self.ready_s = self.now_s;
        } else if self.now_s - self.ready_s > wait_s {
            self.has_started =
                self.slam().pose().is_some_and(|it| self.is_usable(&self.coverage(it.position_m)));
        }
    }

    /// Without anchors the bounds are relative to the published map, so a pilot must learn when that has
    /// moved by more than they allow.
    pub(super) fn watch_frame(&mut self) {
        if !self.has_started || !self.is_frame_free() {
            return;
        }
        let moved_m = |(node, place_m): (usize, Vector3<f64>)| {
            (place_m - *self.frame_m.entry(node).or_insert(place_m)).xy().norm()
        };
        let moved_m = median(self.hypotheses[0].slam.places_m().map(moved_m).collect());
        if moved_m > SAME_FRAME_M && moved_m > self.own_bounds_m(self.slam().place().0)[0] {
            self.frame_m.clear();
            self.jumped_s = self.now_s;
        }
    }

    pub(super) fn integrity_of(&self, pose: &Pose) -> Integrity {
        let coverage = self.coverage(pose.position_m);
        let survey_m = sigmas_m(&self.survey_doubt_m2()).map(|it| BOUND_SIGMAS * it);
        let [horizontal_m, vertical_m] = [0, 1].map(|it| coverage.bounds_m[it].max(survey_m[it]));
        let suspect = self.named.or(self.leader().assumptions.wiring.map(Wiring::suspect));
        let doubts_a_node = self.slam().doubts_a_node();
        let axes = self.links_needed();
        let is_degraded = suspect.or(self.leader().assumptions.excluded).is_some()
            || self.journal.has_silent_input()
            || !coverage.agree[1]
            || horizontal_m.max(vertical_m) > WIDE_M[0] * self.journal.site_scale()
            || (doubts_a_node && self.journal.links_heard() <= axes + 1);
        let is_lost = !self.is_usable(&coverage) || self.now_s - self.jumped_s < JUMP_NOTICE_S;
        let state = match (self.has_started, is_lost, is_degraded) {
            (false, ..) => IntegrityState::Starting,
            (_, true, _) => IntegrityState::Lost,
            (.., true) => IntegrityState::Degraded,
            _ => IntegrityState::Tracking,
        };
        Integrity {
            state,
            horizontal_m,
            vertical_m,
            suspect: suspect.or(doubts_a_node.then_some(Suspect::Link)),
        }
    }

    /// An input is blamed once the others fit, and every hypothesis that believes it is ruled out.
    pub(super) fn name_liar(&mut self) {
        let excluded = self.leader().assumptions.excluded;
        let is_proven = self.named == excluded
            || (!self.leader().misfit.is_contradicted()
                && self.plausible().all(|it| it.0.assumptions.suspect().is_some())
                && (excluded != Some(Suspect::Imu) || self.has_cleared_odometry()));
        let named = excluded
            .filter(|_| is_proven)
            .or(self.is_altimeter_blocked().then_some(Suspect::Altimeter))
            .or(self.is_receiver_blocked().then_some(Suspect::Gnss));
        let before = std::mem::replace(&mut self.named, named);
        if let Some(input) =
            before.filter(|_| named.is_none() && self.leader().assumptions.wiring.is_none())
        {
            *self.past_lies.entry(input).or_default() += 1;
        }
    }

    /// Where the IMU and the odometry disagree, only the ranges can tell which is right.
    fn has_cleared_odometry(&self) -> bool {
        let blames_it = |it: &&Hypothesis| it.assumptions.suspect() == Some(Suspect::Odometry);
        let is_ruled_out =
            |it: &Hypothesis| self.is_abreast(it) && self.excess_cost(it) > RULED_OUT_COST;
        self.hypotheses.iter().filter(blames_it).all(is_ruled_out)
    }

    /// Its channel is biased, and of all faults only its own explains that.
    fn is_altimeter_blocked(&self) -> bool {
        let blames_it =
            |it: (&Hypothesis, f64)| it.0.assumptions.excluded == Some(Suspect::Altimeter);
        self.slam().channels().any(|it| it.0 == Origin::Altimeter && it.1.is_blocked())
            && (self.named == Some(Suspect::Altimeter)
                || (self.hypotheses.iter().all(|it| self.is_abreast(it))
                    && self.plausible().any(blames_it)
                    && self.plausible().all(blames_it)))
    }

    /// Its fixes miss, while ranges confirm the pose.
    fn is_receiver_blocked(&self) -> bool {
        self.slam().is_receiver_blocked()
            && self.journal.is_heard(Suspect::Ranges)
            && self.slam().doubt().is_none()
    }

    /// Those that differ from the leader only in where the vehicle is, and clearly so.
    fn other_poses(&self) -> impl Iterator<Item = &Hypothesis> {
        let is_other = |it: &&Hypothesis| {
            !it.standing.is_challenger
                && it.assumptions == self.leader().assumptions
                && sigmas2_apart(it.slam.place(), self.slam().place()) > DECISIVE_COST
        };
        self.plausible().map(|it| it.0).filter(is_other)
    }

    pub(super) fn has_ruled_out_mirror(&self) -> bool {
        let is_given = self.setup.nodes.iter().filter(|it| it.anchor_m.is_some()).nth(2).is_some();
        (is_given || self.slam().has_handed_motion())
            && self.other_poses().next().is_none()
            && self.circle_m(Vector3::zeros()).is_none()
    }

    fn doubts_loaded_map(&self) -> bool {
        !self.setup.map.is_empty() && self.slam().is_site_bent(self.journal.site_scale())
    }

    /// Where the survey is wrong, its likeliest mending is only a guess at the user's frame.
    fn survey_doubt_m2(&self) -> Matrix3<f64> {
        if !self.leader().assumptions.mends_survey() {
            return Matrix3::zeros();
        }
        let middle_m = self.setup.borrow(self.setup.start).middle_m();
        let anchors_m = self.setup.nodes.iter().filter_map(|it| it.anchor_m);
        let furthest_m2 = anchors_m.map(|it| (it - middle_m).norm_squared()).fold(0.0, f64::max);
        Matrix3::from_diagonal(&self.setup.config.site.flatten([1.0; 3].into())) * furthest_m2
    }

    /// What the alternatives add to the covariance of the leader's position. Their weights are themselves
    /// uncertain, so each counts for something until it is ruled out.
    pub(super) fn doubt_m2(&self) -> Matrix3<f64> {
        let (mut sum_m2, mut total) = (Matrix3::zeros(), 1.0);
        let own_m = || self.slam().pose().map(|it| it.position_m).unwrap_or_default();
        for (pose, cost) in self.alternative_poses() {
            let (offset_m, weight) =
                (pose.position_m - own_m(), (1.0 - cost.max(0.0) / RULED_OUT_COST).powi(2));
            sum_m2 += offset_m * offset_m.transpose() * weight;
            total += weight;
        }
        let circle_m = self.circle_m(self.slam().place().0).unwrap_or(0.0);
        sum_m2 / total + self.survey_doubt_m2() + Matrix3::identity() * circle_m.powi(2)
    }

    pub(super) fn covering_pose(&self, mut pose: Pose) -> Pose {
        pose.position_covariance_m2 += self.doubt_m2();
        // Nothing tells which axis is reversed, so the vehicle may face the other way.
        if self.leader().assumptions.wiring == Some(Wiring::ImuLeftHanded) {
            pose.yaw_variance_rad2 = UNKNOWN_YAW_VARIANCE_RAD2;
        }
        pose
    }

    /// The leader's beacons. One is verified only if no other pose of the vehicle puts it elsewhere.
    pub(super) fn covering_beacons(&self) -> Vec<Beacon> {
        let mut beacons = self.slam().beacons();
        for alternative in self.other_poses() {
            let theirs: foldhash::HashMap<_, _> =
                alternative.slam.beacons().into_iter().map(|it| (it.id, it.position_m)).collect();
            for beacon in &mut beacons {
                let Some(&position_m) = theirs.get(&beacon.id) else { continue };
                let offset_m = position_m - beacon.position_m;
                if sigmas2_apart((offset_m, beacon.covariance_m2), Default::default()) > 0.1 {
                    beacon.add_alternative(position_m);
                }
            }
        }
        let circle_m2 =
            |it: &Beacon| Matrix3::identity() * self.circle_m(it.position_m).unwrap_or(0.0).powi(2);
        let misfit_m2 =
            self.slam().range_noise_m2(usize::MAX, 0.0) * f64::from(self.doubts_loaded_map());
        let survey_m2 = self.survey_doubt_m2()
            + Matrix3::from_diagonal(&self.setup.config.site.flatten([misfit_m2; 3].into()));
        for beacon in &mut beacons {
            let doubt_m2 = survey_m2 + circle_m2(beacon);
            if doubt_m2 != Matrix3::zeros() {
                (beacon.state, beacon.covariance_m2) =
                    (BeaconState::Ambiguous, beacon.covariance_m2 + doubt_m2);
            }
        }
        beacons
    }

    pub(super) fn findings(&self) -> Vec<Notice> {
        let assumptions = self.leader().assumptions;
        let swapped = |it: &Hypothesis| match it.assumptions.wiring? {
            Wiring::AnchorsSwapped(pair) => Some(pair.map(|it| self.setup.nodes[it].id.clone())),
            _ => None,
        };
        let of_wiring = assumptions.wiring.map(|wiring| match wiring {
            Wiring::OdometryUpsideDown => Notice::OdometryUpsideDown,
            Wiring::ImuLeftHanded => Notice::ImuLeftHanded,
            Wiring::AnchorsUpsideDown => Notice::AnchorsUpsideDown,
            Wiring::AnchorsSwapped(_) => {
                let mut pairs = Vec::from_iter(swapped(self.leader()));
                for pair in self.plausible().filter_map(|it| swapped(it.0)) {
                    pairs.extend((!pairs.contains(&pair)).then_some(pair));
                }
                Notice::AnchorsSwapped(pairs)
            }
        });
        let lying = self.named;
        let past = self.past_lies.iter().filter(|it| Some(*it.0) != lying);
        let own_m = self.slam().place().0;
        let is_beside = |it: &Hypothesis| {
            let [horizontal_m, vertical_m] = lengths_m(it.slam.place().0 - own_m);
            horizontal_m > vertical_m
        };
        let doubts = [
            (self.doubts_loaded_map(), Notice::MapDoesNotFit),
            (self.circle_m(own_m).is_some(), Notice::NodesInLine),
            (self.other_poses().any(is_beside), Notice::SeveralPoses),
            (
                self.other_poses().any(|it| !is_beside(it) && it.is_across_from(self.leader())),
                Notice::SideAssumed,
            ),
            (
                self.setup.config.guards.integrity
                    && self.now_s - self.faults.fitted_s > UNEXPLAINED_S
                    && self.slam().doubt().is_some(),
                Notice::Unexplained,
            ),
        ];
        (of_wiring.into_iter())
            .chain(lying.map(Notice::Lying))
            .chain(past.map(|(input, count)| Notice::Lied(*input, *count)))
            .chain(doubts.into_iter().filter(|it| it.0).map(|it| it.1))
            .collect()
    }
}

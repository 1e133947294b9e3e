//! Hypotheses branch where the pose is open, merge where they meet, and are dropped once ruled out.

use super::Bank;
use super::assumptions::{Assumptions, FAULT_COST, Wiring};
use super::hypothesis::{Hypothesis, Standing};
use super::journal::Reading;
use crate::estimation::models::{Drive, Origin};
use crate::estimation::slam::{Question, Seed, sigmas2_apart};
use crate::math::loss::{DECISIVE_COST, RESIDUAL_SIGMAS};
use crate::math::rotation::wrapped_rad;
use crate::types::estimator::Estimator;
use crate::types::integrity::{BOUND_SIGMAS, Suspect};
use crate::types::notice::{Event, count};

/// A hypothesis that costs this much more than the best is as rare as an error beyond the bounds.
pub(super) const RULED_OUT_COST: f64 = BOUND_SIGMAS * BOUND_SIGMAS;
/// One that is ruled out is kept this long in case it recovers, or the second while the leader misfits.
const KEPT_S: [f64; 2] = [15.0, 60.0];
/// The lead changes for this much, so that noise does not pass it to and fro.
const LEAD_COST: f64 = 2.0;
/// Under the leader's assumptions, and under those of a fault.
const MAX_POSES: [usize; 2] = [6, 2];
const WEIGHING_PERIOD_S: f64 = 0.05;
/// A new leader whose pose is this far from the last one's has jumped.
pub(super) const JUMP_M: f64 = 2.0;

impl Bank {
    /// What a hypothesis costs more than the leader.
    pub(super) fn excess_cost(&self, hypothesis: &Hypothesis) -> f64 {
        hypothesis.cost() - self.leader().cost()
    }

    /// The alternatives that have a pose and are not ruled out, each with what it costs more than the leader.
    pub(super) fn plausible(&self) -> impl Iterator<Item = (&Hypothesis, f64)> {
        let is_unconfirmed =
            self.leader().misfit.is_contradicted() || !self.journal.is_heard(Suspect::Ranges);
        let has_pose =
            move |it: &Hypothesis| it.slam.is_settled() || (it.slam.has_pose() && is_unconfirmed);
        let alternatives =
            self.hypotheses[1..].iter().filter(move |it| self.is_abreast(it) && has_pose(it));
        // One that has a frame of its own says nothing of this one, until it is the likelier.
        let limit = |it: &Hypothesis| if self.has_own_frame(it) { 0.0 } else { RULED_OUT_COST };
        alternatives.map(|it| (it, self.excess_cost(it))).filter(move |it| it.1 < limit(it.0))
    }

    /// Without anchors, two runs have different frames if only one began with the odometry, or if either
    /// has made a first map since they parted.
    fn has_own_frame(&self, alternative: &Hypothesis) -> bool {
        let (parted_at, both) = (alternative.standing.parted_at, [alternative, self.leader()]);
        let [own, other] = both.map(|it| it.assumptions.excluded == Some(Suspect::Odometry));
        let mut founded_s = both.into_iter().filter_map(|it| it.slam.founded_s());
        (parted_at == 0 && self.is_frame_free() && own != other)
            || founded_s.any(|it| {
                it > self.journal.entry(self.journal.numbers().start).reading.time_s()
                    && self.journal.number_at(it) >= parted_at
            })
    }

    /// Gives a hypothesis a child for each pose that it proposes.
    pub(super) fn branch(&mut self, index: usize) {
        let parent = &mut self.hypotheses[index];
        if !matches!(
            self.journal.entry(parent.next() - 1).reading,
            Reading::Range(_) | Reading::Coordinate(_)
        ) {
            return;
        }
        let mut seeds = parent.slam.propose();
        let Some(question) = seeds.first().map(|it| it.question) else { return };
        // The parent has no answer of its own to these, so it becomes its first child.
        let is_replaced = !matches!(question, Question::Jump | Question::Side);
        let own = is_replaced.then(|| seeds.remove(0));
        if question == Question::Jump {
            // One jump at a time, and only from the estimate that is in use.
            let is_tried = |it: &Hypothesis| {
                it.standing.is_challenger
                    && it.assumptions == self.leader().assumptions
                    && self.now_s - it.standing.spawned_s < KEPT_S[0] / 5.0
            };
            if index > 0 || self.hypotheses[1..].iter().any(is_tried) {
                return;
            }
            seeds.iter_mut().for_each(|it| it.cost += FAULT_COST);
        }
        for seed in &seeds {
            if (is_replaced || !self.revive(index, seed)) && self.has_room_for(index, seed) {
                let mut child = self.hypotheses[index].clone();
                let standing = &mut child.standing;
                (standing.spawned_s, standing.plausible_s) = (self.now_s, self.now_s);
                standing.is_challenger |= question == Question::Jump;
                if index == 0 {
                    standing.parted_at = self.journal.numbers().end;
                }
                child.adopt(seed);
                self.hypotheses.push(child);
            }
        }
        own.inspect(|seed| self.hypotheses[index].adopt(seed));
        if index == 0 && is_replaced {
            self.weighed_s = f64::MIN;
        }
    }

    fn has_room_for(&self, parent: usize, seed: &Seed) -> bool {
        let kind = |it: &Hypothesis| (it.assumptions, it.standing.is_challenger);
        let (assumptions, is_challenger) = kind(&self.hypotheses[parent]);
        let own = (assumptions, is_challenger || seed.question == Question::Jump);
        self.hypotheses.iter().filter(|it| kind(it) == own).count() < MAX_POSES[usize::from(own.1)]
    }

    /// If a sibling is at a seed's place already, gives it the seed's weight in place of a new child.
    fn revive(&mut self, parent: usize, seed: &Seed) -> bool {
        let Hypothesis { assumptions, standing, .. } = self.hypotheses[parent];
        let (next, Some(place)) = (self.hypotheses[parent].next(), seed.place()) else {
            return false;
        };
        // A challenger has more to prove before it may lead, so it stands in only for its like.
        let is_challenger = standing.is_challenger || seed.question == Question::Jump;
        let is_there = |(index, it): &(usize, &mut Hypothesis)| {
            *index != parent
                && (it.assumptions, it.next()) == (assumptions, next)
                && (is_challenger || !it.standing.is_challenger)
                && sigmas2_apart(it.slam.place(), place) < DECISIVE_COST / 4.0
        };
        let Some((index, sibling)) = self.hypotheses.iter_mut().enumerate().find(is_there) else {
            return false;
        };
        let own = &mut sibling.standing;
        let saved = own.cost() - standing.cost() - seed.cost;
        own.evidence_cost -= saved.max(0.0) * f64::from(index > 0);
        true
    }

    pub(super) fn weigh(&mut self) {
        if self.now_s - self.weighed_s < WEIGHING_PERIOD_S {
            return;
        }
        self.weighed_s = self.now_s;
        let costs: Vec<f64> = self.hypotheses.iter().map(|it| self.excess_cost(it)).collect();

        let candidates = (1..costs.len())
            .filter(|it| costs[*it] < -LEAD_COST && self.may_lead(&self.hypotheses[*it]));
        let best = candidates.min_by(|a, b| costs[*a].total_cmp(&costs[*b]));
        if let Some(best) = best {
            self.change_leader(best);
        }
        self.prune();
        self.name_liar();
        self.watch_frame();
    }

    /// A fault is believed only if the inputs that are left fit, and can check each other.
    fn may_lead(&self, alternative: &Hypothesis) -> bool {
        if !self.is_abreast(alternative) || !alternative.slam.has_pose() {
            return false;
        }
        if !alternative.standing.is_challenger {
            return true;
        }
        let axes = self.links_needed();
        let clear = alternative.slam.channels().filter(|it| !it.1.is_biased()).count();
        let is_checked = match alternative.assumptions.excluded {
            Some(Suspect::Odometry) if self.journal.is_odometry_inconsistent() => {
                clear.max(self.journal.links_heard()) > axes && self.journal.has_steady_ranges()
            }
            // An altimeter has a bias of its own, so it cannot check the links.
            Some(Suspect::Odometry | Suspect::Imu) => {
                alternative
                    .slam
                    .channels()
                    .filter(|it| it.0 != Origin::Altimeter && !it.1.is_biased())
                    .count()
                    > axes
                    && self.journal.has_steady_ranges()
            }
            Some(Suspect::Gnss) => clear >= axes && self.journal.is_heard(Suspect::Ranges),
            // A rerun may fit better by luck, so the altimeter must have shown a fault or done harm.
            Some(_) => {
                let [(own_m, own_m2), (other_m, _)] =
                    [self.slam(), &alternative.slam].map(|it| it.place());
                let has_moved =
                    (own_m.z - other_m.z).powi(2) > own_m2.m33 * RESIDUAL_SIGMAS.powi(2);
                let is_implicated = (has_moved && !self.has_own_frame(alternative))
                    || self
                        .slam()
                        .channels()
                        .any(|it| it.0 == Origin::Altimeter && it.1.is_biased())
                    || self.slam().noise_cost(None)
                        > alternative.slam.noise_cost(Some(Suspect::Altimeter));
                // A map that was fitted without it can bend to any heights.
                let has_heights =
                    !self.has_own_frame(alternative) || alternative.slam.has_verified_beacons();
                is_implicated
                    && has_heights
                    && (clear > axes || alternative.slam.drive().is_measured())
            }
            None => {
                let is_biased = alternative
                    .slam
                    .channels()
                    .any(|it| it.1.is_biased() && it.0 != Origin::Altimeter);
                // With few nodes, only the motion of some seconds can check a new pose.
                let has_lasted =
                    !is_biased && self.now_s - alternative.standing.spawned_s > KEPT_S[0] / 3.0;
                let drive = alternative.slam.drive();
                match alternative.assumptions.wiring {
                    None => clear > axes || has_lasted,
                    Some(Wiring::OdometryUpsideDown) => {
                        drive == Drive::Odometry && self.journal.has_steady_ranges()
                    }
                    Some(Wiring::ImuLeftHanded) => drive == Drive::Inertial,
                    // As many ranges as axes fit any survey, unless a sensor gives the path's shape.
                    Some(_) => clear > axes || (has_lasted && drive.is_measured()),
                }
            }
        };
        let is_called_for = match alternative.assumptions.mends_survey() {
            // A fresh run may fit better for its own sake, so it must beat every run of the survey as given.
            true => self.hypotheses.iter().filter(|it| self.stands_for_survey(it)).all(|it| {
                (self.is_abreast(it) || it.assumptions.excluded.is_some())
                    && it.cost() - it.standing.prior_cost > alternative.cost()
            }),
            false
                if self.is_restart(alternative)
                    && (self.slam().has_confirmed_site()
                        || self.is_confirmed_against(alternative)) =>
            {
                false
            }
            false => {
                self.leader().misfit.since_s().is_some()
                    || self.leader().assumptions.suspect().is_some()
                    || alternative.assumptions.wiring.is_some()
            }
        };
        // Without anchors, a poor first map fits better without a sensor. So the map must be verified, or
        // have agreed with the IMU once.
        let has_map = !self.is_frame_free()
            || alternative.slam.has_verified_beacons()
            || match alternative.assumptions.excluded {
                Some(Suspect::Imu) => alternative.slam.has_handed_motion(),
                other => other != Some(Suspect::Altimeter),
            };
        is_called_for
            && is_checked
            && has_map
            && match alternative.assumptions.excluded {
                Some(_) => !alternative.slam.is_site_bent(self.journal.site_scale()),
                None => !alternative.misfit.is_contradicted(),
            }
    }

    /// An altimeter that has done no harm explains no misfit, however well a run without it fits.
    /// And for a while, large offsets can make up for any survey.
    fn stands_for_survey(&self, hypothesis: &Hypothesis) -> bool {
        let Assumptions { wiring, excluded } = hypothesis.assumptions;
        let is_altimeter_cleared = || {
            excluded == Some(Suspect::Altimeter)
                && self.is_abreast(hypothesis)
                && !self.may_lead(hypothesis)
        };
        wiring.is_none() && !is_altimeter_cleared() && !hypothesis.slam.has_uncalibrated_nodes()
    }

    fn is_restart(&self, alternative: &Hypothesis) -> bool {
        alternative.standing.parted_at == 0 && alternative.assumptions == self.leader().assumptions
    }

    /// Whether a restart fits as well at the leader's place. That is not worth forgetting a long flight
    /// for, nor that a node has moved.
    fn is_confirmed_against(&self, alternative: &Hypothesis) -> bool {
        let confirms = |it: &Hypothesis| {
            self.is_restart(it)
                && it.cost() < alternative.cost() + RULED_OUT_COST
                && sigmas2_apart(it.slam.place(), self.slam().place()) < DECISIVE_COST
        };
        (self.journal.numbers().start > 0 || self.slam().has_displaced_node())
            && self.hypotheses[1..].iter().any(confirms)
    }

    fn change_leader(&mut self, index: usize) {
        self.hypotheses.swap(0, index);
        let (new, old) = (&self.hypotheses[0], &self.hypotheses[index]);
        let (Standing { prior_cost, evidence_cost, parted_at, is_challenger, .. }, assumptions) =
            (new.standing, new.assumptions);
        let places_m = [new, old].map(|it| it.slam.pose().map(|pose| pose.position_m));
        let has_moved = places_m[0].zip(places_m[1]).is_some_and(|(a, b)| (a - b).norm() > JUMP_M);
        if has_moved {
            self.jumped_s = self.now_s;
        }
        let before = old.assumptions;
        if before.excluded.is_some() && assumptions.suspect().is_none() {
            count(&mut self.events, Event::InputTakenBack);
        } else if before != assumptions {
            count(&mut self.events, Event::FlightRerun);
        } else if is_challenger && parted_at == 0 {
            count(&mut self.events, Event::VehicleRelocated);
        }
        if before != assumptions {
            self.assumed_s = self.now_s;
        }
        self.faults.follow_leader(parted_at, before != assumptions);
        self.hypotheses[index].standing.parted_at = parted_at;
        let end = self.journal.numbers().end;
        for (number, it) in self.hypotheses.iter_mut().enumerate() {
            let is_behind = it.next() < end;
            let standing = &mut it.standing;
            // Having overcome its prior, a fault is the new normal, and that lead fades as any evidence.
            let is_peer = if is_challenger {
                it.assumptions.mends_survey() && assumptions.mends_survey()
                    || (it.assumptions == assumptions && standing.is_challenger)
            } else {
                !standing.is_challenger
            };
            let base_cost = if is_peer { prior_cost } else { 0.0 };
            standing.prior_cost -= base_cost;
            standing.evidence_cost -= evidence_cost + prior_cost - base_cost;
            if is_behind && is_challenger {
                // Half of its past has been compared with the old leader, so it starts level with the new.
                (standing.evidence_cost, standing.compared_from) = (0.0, end);
            }
            standing.parted_at = standing.parted_at.min(parted_at);
            standing.is_challenger &=
                number > 0 && (it.assumptions != assumptions || !is_challenger);
            if number == index || is_challenger {
                standing.plausible_s = self.now_s;
            }
        }
    }

    fn prune(&mut self) {
        let kept_s = KEPT_S[usize::from(self.leader().misfit.since_s().is_some())];
        let mut index = 1;
        while let Some(alternative) = self.hypotheses.get(index) {
            let (cost, is_abreast) = (self.excess_cost(alternative), self.is_abreast(alternative));
            // A lie that grows is absorbed at first, so its hypothesis starts by losing. And until it has
            // caught up, the trouble that it explains may still be ahead of it.
            let is_awaited =
                !matches!(alternative.assumptions.wiring, Some(Wiring::AnchorsSwapped(_)))
                    && (!is_abreast
                        || (alternative.assumptions.excluded.is_some()
                            && self.leader().misfit.is_contradicted()));
            let margin = RULED_OUT_COST * if is_awaited { 2.0 } else { 0.5 };
            let is_hopeless = cost > alternative.standing.prior_cost.max(RULED_OUT_COST) + margin;
            if cost < RULED_OUT_COST || !is_abreast {
                self.hypotheses[index].standing.plausible_s = self.now_s;
            }
            let alternative = &self.hypotheses[index];
            let twin = self.hypotheses[..index].iter().position(|it| are_alike(it, alternative));
            if let Some(twin) =
                twin.filter(|it| *it > 0 && cost < self.excess_cost(&self.hypotheses[*it]))
            {
                self.hypotheses.swap(twin, index);
            }
            // A leader that misfits is not the same as a copy that has got over it.
            // And while mended surveys run afresh, a fresh run of the given one is their control.
            let is_needed = self.leader().misfit.since_s().is_some()
                || self.hypotheses.iter().any(|it| it.assumptions.mends_survey());
            let is_twin = twin.is_some_and(|it| {
                it > 0
                    || self.slam().doubt().is_none()
                        && !(self.hypotheses[index].standing.is_challenger && is_needed)
            });
            if is_twin
                || is_hopeless
                || self.now_s - self.hypotheses[index].standing.plausible_s > kept_s
            {
                let Hypothesis { assumptions: Assumptions { wiring, .. }, standing, .. } =
                    self.hypotheses.remove(index);
                let is_last = self.hypotheses.iter().all(|it| it.assumptions.wiring != wiring);
                // Before the move that would show it, a wrong wiring fits as well as the right one.
                let is_tested = |it: &Wiring| self.faults.moves.contains(&it.proving_move());
                let has_lost = |it: &Wiring| match it.is_vertical() {
                    true => is_tested(it) && cost > standing.prior_cost,
                    false => is_tested(it) || is_hopeless,
                };
                let refuted = wiring.filter(|it| is_last && has_lost(it));
                self.faults.refuted.extend(refuted);
            } else {
                index += 1;
            }
        }
    }
}

/// Whether two have come to the same pose, by the same assumptions.
fn are_alike(first: &Hypothesis, second: &Hypothesis) -> bool {
    let kind = |it: &Hypothesis| {
        (
            it.assumptions,
            it.next(),
            it.slam.drive().has_attitude(),
            it.slam.has_pose(),
            it.slam.has_uncalibrated_nodes(),
        )
    };
    let ([a, b], places) = (
        [first, second].map(|it| it.slam.drive_heading()),
        [first, second].map(|it| it.slam.place()),
    );
    kind(first) == kind(second)
        && sigmas2_apart(places[0], places[1]) < 1.0
        && ((places[0].0 - places[1].0).norm() < JUMP_M / 4.0 || !first.is_across_from(second))
        && (!first.slam.drive().has_attitude() || wrapped_rad(a.0 - b.0).powi(2) < a.1 + b.1)
}

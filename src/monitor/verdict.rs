//! What the user is told: the pose's state and bounds, and which input is to blame.

use nalgebra::Matrix3;

use super::court::SUSPICIOUS_STRAIN;
use super::rewiring::Rewiring;
use super::{Monitor, SILENCE_S};
use crate::estimate::{Beacon, BeaconState, Pose};
use crate::estimator::Estimator;
use crate::integrity::{Integrity, IntegrityState, Suspect};
use crate::notice::Notice;

/// A first pose is usable once the ranges alone have fixed it to this.
const CHECKED_M: f64 = 1.0;
/// A pose that no range confirms is lost once its bound is this wide.
const ADRIFT_M: f64 = 5.0;
/// A pose that has jumped may be in another frame, and is lost for this long, so that nobody misses it.
const JUMP_NOTICE_S: f64 = 0.5;

impl Monitor {
    /// Whether the pose has been found, and the ranges agree with it.
    pub(super) fn is_ready(&self) -> bool {
        let state = &self.court.leader.state;
        state.slam.is_settled()
            && state.bounds.checked_to_m() < CHECKED_M
            && state.strain.level() == 0.0
            && self.survey_doubt_m2().is_none()
    }

    pub(super) fn integrity_of(&self, pose: &Pose) -> Integrity {
        let run = &self.court.leader.state;
        let [horizontal_m, vertical_m] = run.bounds.of(pose.time_s, &pose.position_covariance_m2);
        let is_silent =
            |input| self.heard_s.get(&input).is_some_and(|it| self.now_s - it > SILENCE_S);
        let is_lost = !run.slam.is_settled()
            || self.survey_doubt_m2().is_some()
            || self.now_s - self.court.jumped_s < JUMP_NOTICE_S
            || run.strain.of_links() > 2.0 * SUSPICIOUS_STRAIN
            || (is_silent(Suspect::Ranges) && horizontal_m > ADRIFT_M);
        let suspect = self.court.leader.theory.suspect();
        let is_degraded = suspect.is_some()
            || self.heard_s.keys().any(|it| is_silent(*it))
            || run.slam.lacks_nodes();
        let state = match (self.has_started, is_lost, is_degraded) {
            (false, ..) => IntegrityState::Starting,
            (_, true, _) => IntegrityState::Lost,
            (.., true) => IntegrityState::Degraded,
            _ => IntegrityState::Tracking,
        };
        let suspect = suspect.or(run.slam.doubts_a_node().then_some(Suspect::Link));
        Integrity {
            state,
            horizontal_m,
            vertical_m: vertical_m + run.slam.mirror_image_m(),
            suspect,
        }
    }

    /// Where the survey is wrong, its likeliest mending is only a guess at the user's frame.
    pub(super) fn survey_doubt_m2(&self) -> Option<Matrix3<f64>> {
        self.court.leader.theory.rewiring.filter(|it| it.suspect() == Suspect::Survey)?;
        let setup = self.court.setup();
        let furthest_m2 = setup
            .nodes
            .iter()
            .filter_map(|it| it.anchor_m)
            .map(|it| (it - setup.borrow(setup.start).middle_m()).norm_squared());
        Some(
            Matrix3::from_diagonal(&setup.config.site.flatten([1.0; 3].into()))
                * furthest_m2.fold(0.0, f64::max),
        )
    }

    pub(super) fn doubted_pose(&self, mut pose: Pose) -> Pose {
        pose.position_covariance_m2 += self.survey_doubt_m2().unwrap_or_default();
        pose
    }

    pub(super) fn doubted_beacons(&self) -> Vec<Beacon> {
        let mut beacons = self.slam().beacons();
        if let Some(doubt_m2) = self.survey_doubt_m2() {
            for beacon in &mut beacons {
                (beacon.state, beacon.covariance_m2) =
                    (BeaconState::Ambiguous, beacon.covariance_m2 + doubt_m2);
            }
        }
        beacons
    }

    pub(super) fn accusations(&self) -> Vec<Notice> {
        let theory = &self.court.leader.theory;
        let ids = |rewiring: &Rewiring| match rewiring {
            Rewiring::AnchorsSwapped(pair) => {
                Some(pair.map(|it| self.court.setup().nodes[it].id.clone()))
            }
            _ => None,
        };
        let of_wiring = theory.rewiring.map(|rewiring| match rewiring {
            Rewiring::OdometryUpsideDown => Notice::OdometryUpsideDown,
            Rewiring::AnchorsUpsideDown => Notice::AnchorsUpsideDown,
            Rewiring::AnchorsSwapped(_) => Notice::AnchorsSwapped(
                [&rewiring].into_iter().chain(&self.twins).filter_map(ids).collect(),
            ),
        });
        let past = self.court.readmissions.iter().filter(|it| Some(*it.0) != theory.left_out());
        (of_wiring.into_iter())
            .chain(theory.left_out().map(Notice::Lying))
            .chain(past.map(|(input, count)| Notice::Lied(*input, *count)))
            .collect()
    }
}

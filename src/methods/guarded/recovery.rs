//! Notices when the gate has locked the truth out, and finds out whose fault it is.

use nalgebra::{Matrix3, Vector3};

use super::Guarded;
use super::health::MISS_SIGMAS;
use super::ranging::Innovation;
use super::track::Track;
use crate::beacon::locator::{Fix, Locator, disagree};
use crate::beacon::multilaterate::Sphere;
use crate::beacon::search::Search;
use crate::config::Config;
use crate::filter::range_model::{End, uncalibrate};
use crate::filter::vehicle::{Motion, POSITION, VELOCITY_LIFE_S};
use crate::methods::{Ranging, Source};
use crate::smoother::Restart;

/// The vehicle is suspected when this many of the last ten ranges to landmarks missed.
const LOST_MISSES: u32 = 4;
const LAST_TEN: u32 = (1 << 10) - 1;
/// With no fix after this long, the position's covariance is opened up instead.
const FIX_PATIENCE_S: f64 = 3.0;
/// Where a few beacons stand against the odometry, two of them may just be blocked.
const FEW_BEACONS_GRACE_S: f64 = 12.0;
const FEW_BEACONS: usize = 3;
/// For this long after a gap, the odometry may turn out to have restarted in another frame.
const ODOMETRY_PROBATION_S: f64 = 15.0;
/// How long a doubted node must agree with its old place to be believed again.
const ANCHOR_PROBATION_S: f64 = 3.0;
const BEACON_PROBATION_S: f64 = 15.0;

pub(super) struct Recovery {
    locator: Locator,
    /// One bit for each range to a landmark, the newest lowest.
    misses: u32,
    last_ranged_s: f64,
    last_coasted_s: f64,
    /// Since when most nodes have been missing.
    suspected_since_s: Option<f64>,
    /// The mean square of the latest innovations.
    recent_error_m2: f64,
    /// Since when the position has been too vague to linearise about.
    adrift_since_s: Option<f64>,
}

impl Recovery {
    pub(super) fn new(config: &Config, time_s: f64) -> Self {
        Self {
            locator: Locator::new(config.site.planar),
            misses: 0,
            last_ranged_s: time_s,
            last_coasted_s: time_s,
            suspected_since_s: None,
            recent_error_m2: 0.0,
            adrift_since_s: None,
        }
    }

    pub(super) fn is_adrift(&self) -> bool {
        self.adrift_since_s.is_some()
    }

    /// Whether the pose may be far worse than the filter believes.
    pub(super) fn is_suspicious(&self) -> bool {
        self.suspected_since_s.is_some()
    }

    /// What to add to the position's variance while that lasts.
    pub(super) fn suspected_variance_m2(&self) -> f64 {
        if self.is_suspicious() { self.recent_error_m2 } else { 0.0 }
    }
}

impl Guarded {
    /// Notes a gap in the odometry, and keeps a blackout from carrying the pose off at its last
    /// velocity. The covariance grows all the same.
    pub(super) fn watch_coasting(&mut self, time_s: f64) {
        if self.vehicle.motion() == Motion::Odometry {
            return;
        }
        self.recovery.last_coasted_s = time_s;
        if time_s - self.recovery.last_ranged_s > VELOCITY_LIFE_S {
            self.vehicle.stand_still(&mut self.state, Vector3::new(1.0, 1.0, 0.0));
        }
    }

    pub(super) fn notice_drifting_off(&mut self, innovation: &Innovation, time_s: f64) {
        let was_blind = time_s - std::mem::replace(&mut self.recovery.last_ranged_s, time_s) > 1.0;
        let is_vague = 2.0 * innovation.curvature_variance_m2 > innovation.noise_variance_m2
            && innovation.state_variance_m2 > 4.0 * innovation.curvature_variance_m2.min(1.0);
        if self.config.guards.recover && was_blind && is_vague {
            self.recovery.adrift_since_s.get_or_insert(time_s);
        }
    }

    fn heard_nodes(&self) -> impl Iterator<Item = &Track> {
        let nodes = self.tracks.values().filter(|track| !track.is_doubted_beacon());
        nodes.filter(|track| track.health.is_heard(self.vehicle.now_s()))
    }

    /// Whether most of the nodes in earshot are missing, which points at the vehicle.
    fn most_nodes_falter(&self) -> bool {
        let faltering = self.heard_nodes().filter(|track| track.health.is_faltering()).count();
        let heard = self.heard_nodes().count();
        2 * faltering >= heard && (faltering >= 2 || heard == 1)
    }

    /// How long the vehicle is suspected before anything is done about it.
    fn grace_s(&self) -> f64 {
        let verified = self.heard_nodes().filter(|track| track.trusted().is_some());
        let followed_s = self.vehicle.now_s() - self.recovery.last_coasted_s;
        let is_doubtful = followed_s > ODOMETRY_PROBATION_S
            && verified.count() <= FEW_BEACONS
            && !self.heard_nodes().any(Track::is_anchor);
        if is_doubtful { FEW_BEACONS_GRACE_S } else { 0.0 }
    }

    pub(super) fn watch_vehicle(
        &mut self,
        tag: &End,
        node: &End,
        ranging: &Ranging,
        innovation: &Innovation,
    ) {
        let Source::Tag { lever_arm_m, .. } = ranging.from else { return };
        if self.tracks.get(&ranging.to.index).is_some_and(Track::is_doubted_beacon) {
            return;
        }
        let time_s = ranging.time_s;
        let recovery = &mut self.recovery;
        recovery.misses =
            (recovery.misses << 1 | u32::from(innovation.sigmas().abs() > MISS_SIGMAS)) & LAST_TEN;
        recovery.recent_error_m2 += 0.1 * (innovation.value_m.powi(2) - recovery.recent_error_m2);
        if recovery.misses.count_ones() < LOST_MISSES && !recovery.is_adrift() {
            recovery.suspected_since_s = None;
            return;
        }
        let sphere = Sphere {
            centre_m: node.position_m - (tag.position_m - self.state.point(POSITION)),
            radius_m: uncalibrate(self.state.mean(), ranging.range_m),
            variance_m2: ranging.variance_m2 + lever_arm_m.xy().norm_squared(),
        };
        recovery.locator.observe(time_s, ranging.to.index, sphere);
        if !self.recovery.is_adrift() && !self.most_nodes_falter() {
            return;
        }
        let mut since_s = *self.recovery.suspected_since_s.get_or_insert(time_s);
        if !self.recovery.is_adrift() {
            since_s += self.grace_s();
        }
        if time_s < since_s {
            return;
        }
        let position_m = self.state.point(POSITION);
        let fix = self.recovery.locator.fix(Some(position_m)).filter(|fix| fix.is_supported);
        match fix {
            Some(fix)
                if self.recovery.is_adrift() && (fix.is_redundant || time_s - since_s > 1.0) =>
            {
                self.relocate(fix.position_m, &fix.covariance_m2, false)
            }
            Some(fix) if fix.is_redundant && self.disagrees_with(&fix) => {
                self.relocate(fix.position_m, &fix.covariance_m2, true)
            }
            _ if time_s - since_s > FIX_PATIENCE_S => self.open_gate(innovation),
            _ => {}
        }
    }

    fn disagrees_with(&self, fix: &Fix) -> bool {
        let miss_m = fix.position_m - self.state.point(POSITION);
        disagree(miss_m, fix.covariance_m2 + self.state.block(POSITION, POSITION))
    }

    /// Starts the vehicle again at a fix. If it `was_wrong`, so may its heading and the searches be.
    pub(super) fn relocate(
        &mut self,
        position_m: Vector3<f64>,
        fix_m2: &Matrix3<f64>,
        was_wrong: bool,
    ) {
        let verified = self.tracks.values().filter_map(|track| track.landmark?.end.first_state);
        let map_m2 = verified.map(|first| self.state.block(first, first).trace()).reduce(f64::min);
        let covariance_m2 =
            4.0 * (fix_m2 + Matrix3::from_diagonal(&(self.axes() * map_m2.unwrap_or(0.0))));
        self.history.add_knot(&self.vehicle, &self.state, Restart::default());
        if was_wrong {
            self.vehicle.forget_heading(&mut self.state);
            self.tracks
                .values_mut()
                .filter(|track| track.landmark.is_none())
                .for_each(|track| track.search = None);
        }
        self.vehicle.place(&mut self.state, position_m, &covariance_m2);
        self.break_history();
        if was_wrong && map_m2.is_none() {
            self.history.collapse(&self.vehicle, &self.state);
        }
        self.count("vehicle_relocated");
    }

    fn open_gate(&mut self, innovation: &Innovation) {
        if !self.recovery.is_adrift() {
            let variance_m2 = innovation
                .value_m
                .powi(2)
                .clamp(innovation.sigma_m().powi(2), 100.0 * innovation.sigma_m().powi(2));
            self.history.add_knot(&self.vehicle, &self.state, Restart::default());
            self.state.add_block_noise(
                POSITION,
                &Matrix3::from_diagonal(&self.config.site.flatten(Vector3::repeat(variance_m2))),
            );
            self.break_history();
            self.count("vehicle_inflated");
        }
        self.recovery = Recovery::new(&self.config, self.vehicle.now_s());
    }

    /// Unties the present position from the path before it, and clears the nodes of suspicion.
    fn break_history(&mut self) {
        self.schedule.abandon_solve();
        self.history.add_knot(
            &self.vehicle,
            &self.state,
            Restart { position: true, heading: false },
        );
        self.tracks.values_mut().for_each(|track| track.health.clear());
        self.recovery = Recovery::new(&self.config, self.vehicle.now_s());
    }

    /// Doubts a node that keeps missing while the others do not, and believes it again when it stops.
    pub(super) fn watch_node(&mut self, node: usize) {
        let time_s = self.vehicle.now_s();
        let Some(track) = self.tracks.get_mut(&node) else { return };
        let (is_anchor, is_white) = (track.is_anchor(), track.multipath().share == 0.0);
        let Some(landmark) = &mut track.landmark else { return };
        if landmark.doubted_from_s.is_finite() {
            if !track.health.agrees() {
                track.disagreed_s = time_s;
            } else if time_s - track.disagreed_s
                > if is_anchor { ANCHOR_PROBATION_S } else { BEACON_PROBATION_S }
            {
                self.schedule.abandon_solve();
                self.history.discard(node, landmark.doubted_from_s..=track.disagreed_s);
                landmark.doubted_from_s = f64::INFINITY;
                if let Some(search) = &mut track.search {
                    search.keyframes.forget_before(track.disagreed_s);
                    search.since_s = f64::MIN;
                }
            }
        } else if let Some(since_s) = track
            .health
            .failing_since_s(is_white)
            .filter(|_| landmark.is_verified && !self.recovery.is_suspicious())
        {
            landmark.doubted_from_s = since_s;
            track.disagreed_s = time_s;
            track.search = (!is_anchor).then(|| Search::new(since_s));
            self.count("node_doubted");
        }
    }
}

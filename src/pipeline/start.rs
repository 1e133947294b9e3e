//! The first pose: as configured, from ranges to known nodes, or the origin.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Vector3};

use crate::beacon::locator::Locator;
use crate::beacon::multilaterate::{Sphere, Spread};
use crate::config::Site;
use crate::filter::vehicle::UNKNOWN_YAW_VARIANCE_RAD2;
use crate::methods::{Ranging, Source, Start};

// How far a configured start is believed where known nodes define the frame and can correct it.
const GIVEN_POSITION_SIGMA_M: f64 = 0.3;
const GIVEN_YAW_SIGMA_RAD: f64 = 0.1;
/// After this a fix with a rival will do, and after that any fix.
const PATIENCE_S: [f64; 2] = [1.5, 8.0];
/// Of 8°. Over a steeper plane, even a level flight tells the sides apart.
const LEVEL_COSINE: f64 = 0.99;

#[derive(Clone, Debug)]
pub(super) struct StartFinder {
    site: Site,
    /// The places of anchors and of a loaded map's beacons, by node index.
    known_m: BTreeMap<usize, Vector3<f64>>,
    locator: Locator,
    first_range_s: Option<f64>,
    /// The ranges left two starts open.
    was_guessed: bool,
}

impl StartFinder {
    pub(super) fn new(site: &Site, known_m: BTreeMap<usize, Vector3<f64>>) -> Self {
        Self {
            site: site.clone(),
            known_m,
            locator: Locator::new(site.planar),
            first_range_s: None,
            was_guessed: false,
        }
    }

    /// Whether the known nodes alone can localise the vehicle.
    fn can_localise(&self) -> bool {
        self.known_m.len() >= if self.site.planar { 2 } else { 3 }
    }

    /// The known nodes' plane, or in 2D their line, if their ranges leave a mirror image across it.
    fn mirror(&self) -> Option<Spread> {
        let nodes = || Spread::of(self.known_m.values().copied(), self.site.planar);
        self.can_localise().then(nodes).filter(Spread::is_flat)
    }

    /// Whether the map frame is wherever the vehicle starts.
    pub(super) fn start_defines_frame(&self) -> bool {
        self.known_m.is_empty()
    }

    /// The start, where it needs no ranges.
    pub(super) fn given(&self, time_s: f64) -> Option<Start> {
        let position_m =
            self.site.start_position_m.or(self.start_defines_frame().then(Vector3::zeros))?;
        let variance_m2 = if self.can_localise() { GIVEN_POSITION_SIGMA_M.powi(2) } else { 0.0 };
        let covariance_m2 =
            Matrix3::from_diagonal(&self.site.flatten(Vector3::repeat(variance_m2)));
        Some(self.start_at(time_s, self.site.flatten(position_m), covariance_m2))
    }

    /// The start, once the ranges so far give one.
    pub(super) fn observe(&mut self, ranging: &Ranging) -> Option<Start> {
        let Source::Tag { lever_arm_m, .. } = ranging.from else { return None };
        let sphere = Sphere {
            centre_m: *self.known_m.get(&ranging.to.index)?,
            radius_m: ranging.range_m,
            variance_m2: ranging.variance_m2,
        };
        self.locator.observe(ranging.time_s, ranging.to.index, sphere.for_body(lever_arm_m));
        let waited_s = ranging.time_s - *self.first_range_s.get_or_insert(ranging.time_s);
        let fix = self.locator.fix(None)?;
        let is_clear = fix.is_redundant && fix.rival_m.is_none();
        let is_due = (fix.is_supported && (is_clear || waited_s > PATIENCE_S[0]))
            || waited_s > PATIENCE_S[1];
        self.was_guessed = is_due && fix.rival_m.is_some();
        is_due.then(|| self.start_at(ranging.time_s, fix.position_m, fix.covariance_m2))
    }

    fn start_at(
        &self,
        time_s: f64,
        position_m: Vector3<f64>,
        position_covariance_m2: Matrix3<f64>,
    ) -> Start {
        let (yaw_rad, yaw_variance_rad2) = match self.site.start_yaw_rad {
            Some(yaw_rad) if self.can_localise() => (Some(yaw_rad), GIVEN_YAW_SIGMA_RAD.powi(2)),
            Some(yaw_rad) => (Some(yaw_rad), 0.0),
            None if self.can_localise() => (None, UNKNOWN_YAW_VARIANCE_RAD2),
            None if self.start_defines_frame() => (Some(0.0), 0.0),
            None => (Some(0.0), UNKNOWN_YAW_VARIANCE_RAD2),
        };
        let is_guessed = !self.site.planar && self.site.start_position_m.is_none();
        let assumed_above =
            self.mirror().filter(|plane| is_guessed && plane.axes[0].z.abs() > LEVEL_COSINE);
        Start {
            time_s,
            position_m,
            position_covariance_m2,
            yaw_rad,
            yaw_variance_rad2,
            assumed_above,
        }
    }

    pub(super) fn warnings(&self, has_started: bool) -> impl Iterator<Item = String> {
        let is_flat = self.mirror().is_some();
        let is_posed = self.site.start_position_m.is_some() && self.site.start_yaw_rad.is_some();
        let warnings = [
            (
                is_flat && !self.site.planar,
                "the anchors are coplanar, so their ranges cannot tell one side of their plane from the other: mount one higher or lower",
            ),
            (
                is_flat && self.site.planar,
                "the anchors are collinear, so their ranges cannot tell one side of their line from the other: move one off it",
            ),
            (
                self.was_guessed,
                "the first ranges fitted more than one start, and the highest was taken: set `start.position` to be sure",
            ),
            (
                !self.can_localise() && !self.start_defines_frame() && !is_posed,
                "too few anchors to fix the map frame: set `start.position` and `start.yaw`",
            ),
            (
                !has_started && self.given(0.0).is_none(),
                "no pose yet: waiting for ranges from the vehicle to the anchors or the loaded map",
            ),
        ];
        warnings.into_iter().filter(|(applies, _)| *applies).map(|(_, warning)| warning.to_owned())
    }
}

//! What the settings say of the first pose.

use nalgebra::{Matrix3, Vector3};

use crate::math::Spread;
use crate::math::rotation::UNKNOWN_YAW_VARIANCE_RAD2;
use crate::types::config::Site;
use crate::types::estimator::Start;

// How far a configured start is believed where known nodes define the frame and can correct it.
const GIVEN_POSITION_SIGMA_M: f64 = 0.3;
const GIVEN_YAW_SIGMA_RAD: f64 = 0.1;

#[derive(Clone, Debug)]
pub(super) struct StartSettings {
    pub site: Site,
    /// The places of anchors and of a loaded map's beacons.
    pub known_m: Vec<Vector3<f64>>,
}

impl StartSettings {
    /// Whether the known nodes alone can localise the vehicle.
    fn can_localise(&self) -> bool {
        self.known_m.len() >= if self.site.planar { 2 } else { 3 }
    }

    /// Whether the map frame is wherever the vehicle starts.
    pub(super) fn start_defines_frame(&self) -> bool {
        self.known_m.is_empty()
    }

    pub(super) fn start(&self, time_s: f64) -> Start {
        let position_m =
            self.site.start_position_m.or(self.start_defines_frame().then(Vector3::zeros));
        let variance_m2 = if self.can_localise() { GIVEN_POSITION_SIGMA_M.powi(2) } else { 0.0 };
        let (yaw_rad, yaw_variance_rad2) = match self.site.start_yaw_rad {
            Some(yaw_rad) if self.can_localise() => (Some(yaw_rad), GIVEN_YAW_SIGMA_RAD.powi(2)),
            Some(yaw_rad) => (Some(yaw_rad), 0.0),
            None if self.can_localise() => (None, UNKNOWN_YAW_VARIANCE_RAD2),
            None if self.start_defines_frame() => (Some(0.0), 0.0),
            None => (Some(0.0), UNKNOWN_YAW_VARIANCE_RAD2),
        };
        Start {
            time_s,
            position_m: position_m.map(|position_m| self.site.ground(position_m)),
            position_covariance_m2: Matrix3::from_diagonal(
                &(self.site.vehicle_axes() * variance_m2),
            ),
            yaw_rad,
            yaw_variance_rad2,
        }
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let is_flat = self.can_localise()
            && Spread::of(self.known_m.iter().copied(), self.site.planar).is_flat();
        let is_posed = self.site.start_position_m.is_some() && self.site.start_yaw_rad.is_some();
        let warnings = [
            (
                is_flat && !self.site.is_grounded(),
                "the anchors are coplanar, so their ranges cannot tell one side of their plane from the other: mount one higher or lower",
            ),
            (
                is_flat && self.site.planar,
                "the anchors are collinear, so their ranges cannot tell one side of their line from the other: move one off it",
            ),
            (
                !self.can_localise() && !self.start_defines_frame() && !is_posed,
                "too few anchors to fix the map frame: set `start.position` and `start.yaw`",
            ),
        ];
        warnings.into_iter().filter(|(applies, _)| *applies).map(|(_, warning)| warning.to_owned())
    }
}

//! What an estimator believes, in the map frame.

use nalgebra::{Isometry3, Matrix3, UnitQuaternion, Vector3};
use serde::Serialize;

use crate::types::earth::Georeference;
use crate::types::integrity::Integrity;
use crate::types::measurement::NodeId;

/// The vehicle and the map at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// `None` until the start is known.
    pub pose: Option<Pose>,
    /// Anchors and beacons, sorted by id.
    pub beacons: Vec<Beacon>,
    pub calibration: Calibration,
    /// `None` until the settings, a loaded map or GNSS fixes have put the map on the Earth.
    pub georeference: Option<Georeference>,
}

/// The vehicle's body frame in the map frame.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Pose {
    pub time_s: f64,
    pub position_m: Vector3<f64>,
    /// Roll and pitch are the odometry's own, unless `tilt_variance_rad2` is given.
    pub orientation: UnitQuaternion<f64>,
    pub position_covariance_m2: Matrix3<f64>,
    pub yaw_variance_rad2: f64,
    /// In the map frame.
    pub velocity_m_s: Vector3<f64>,
    pub velocity_covariance_m2_s2: Matrix3<f64>,
    /// The odometry's frame in the map frame, once there has been odometry.
    pub map_from_odom: Option<Isometry3<f64>>,
    /// Of roll and of pitch, where an IMU lets them be estimated.
    pub tilt_variance_rad2: Option<f64>,
    /// From an IMU: rad/s in the body frame, and the variance of each axis.
    pub angular_velocity: Option<(Vector3<f64>, f64)>,
    pub integrity: Integrity,
}

/// How far a node's place can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BeaconState {
    /// Its place was given.
    Anchor,
    /// More than one place fits its ranges.
    Ambiguous,
    /// One place fits its ranges.
    Verified,
}

impl BeaconState {
    /// The word that files use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Anchor => "anchor",
            Self::Ambiguous => "ambiguous",
            Self::Verified => "verified",
        }
    }
}

/// A fixed radio.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Beacon {
    pub id: NodeId,
    pub state: BeaconState,
    /// The best hypothesis.
    pub position_m: Vector3<f64>,
    /// About `position_m`, covering the other hypotheses too.
    pub covariance_m2: Matrix3<f64>,
    /// At least one; the weights sum to one.
    pub hypotheses: Vec<Hypothesis>,
}

/// One place where a beacon may be.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hypothesis {
    pub position_m: Vector3<f64>,
    pub weight: f64,
}

impl Beacon {
    /// A node with a single hypothesis.
    pub(crate) fn at(
        id: NodeId,
        state: BeaconState,
        position_m: Vector3<f64>,
        covariance_m2: Matrix3<f64>,
    ) -> Self {
        let hypotheses = vec![Hypothesis { position_m, weight: 1.0 }];
        Self { id, state, position_m, covariance_m2, hypotheses }
    }

    /// Makes it ambiguous between what it was and another place.
    pub(crate) fn add_alternative(&mut self, position_m: Vector3<f64>) {
        let offset_m = position_m - self.position_m;
        self.covariance_m2 += offset_m * offset_m.transpose() / 2.0;
        self.hypotheses.iter_mut().for_each(|it| it.weight /= 2.0);
        self.hypotheses.push(Hypothesis { position_m, weight: 0.5 });
        self.state = BeaconState::Ambiguous;
    }
}

/// A value and its standard deviation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Uncertain {
    pub value: f64,
    pub sigma: f64,
}

/// Sensor errors that are being estimated. A radio reads `scale * distance + offsets`.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Calibration {
    pub range_scale: Option<Uncertain>,
    pub range_offset_m: Option<Uncertain>,
    /// What that offset gains in all as the tag warms, which takes some minutes.
    pub range_warm_up_m: Option<Uncertain>,
    /// What a range gains with the cosine and the sine of twice the node's bearing from the body's x axis.
    pub antenna_pattern_m: Option<[Uncertain; 2]>,
    /// Added to `range_offset_m` for each end of a range.
    pub node_offsets_m: std::collections::BTreeMap<NodeId, Uncertain>,
    /// How long before its stamp a range was measured.
    pub range_latency_s: Option<Uncertain>,
    /// The same of the IMU's readings, unless `imu.latency` states it.
    pub imu_latency_s: Option<Uncertain>,
    pub yaw_rate_bias_rad_s: Option<Uncertain>,
    /// What the odometry's horizontal steps are multiplied by.
    pub odometry_scale: Option<Uncertain>,
    pub altimeter_bias_m: Option<Uncertain>,
    /// Along the body's axes, once the IMU has been followed.
    pub gyro_bias_rad_s: Option<[Uncertain; 3]>,
    pub accelerometer_bias_m_s2: Option<[Uncertain; 3]>,
    /// The part of the range error that persists from one range to the next.
    pub correlated_range_error_m: Option<f64>,
    /// The corrected x, y and z of each anchor whose survey is in doubt.
    pub anchors_m: std::collections::BTreeMap<NodeId, [Uncertain; 3]>,
    /// Each tag's x, y and z in the body frame.
    pub tags_m: std::collections::BTreeMap<NodeId, [Uncertain; 3]>,
    /// The noise in use, learned or stated: sigmas, under names that give their units.
    pub noise: std::collections::BTreeMap<&'static str, f64>,
    /// The whole sigma of a range to each node.
    pub range_sigmas_m: std::collections::BTreeMap<NodeId, f64>,
}

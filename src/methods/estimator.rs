//! The one interface between the pipeline and a method.

use nalgebra::{UnitQuaternion, Vector3};

use crate::beacon::multilaterate::Spread;
use crate::config::Config;
use crate::estimate::{Beacon, Calibration, Pose};
use crate::measurement::{Altitude, NodeId};

/// Input arrives checked and in time order, with z removed in a planar problem.
pub(crate) trait Estimator: Send {
    fn odometry(&mut self, step: &OdometryStep);
    fn altitude(&mut self, altitude: &Altitude) -> Outcome;
    fn range(&mut self, ranging: &Ranging) -> Outcome;
    /// The pose at the latest input's stamp. `map_from_odom` is the pipeline's to fill.
    fn pose(&self) -> Pose;
    /// Every node that is not an anchor, in any order.
    fn beacons(&self) -> Vec<Beacon>;

    fn calibration(&self) -> Calibration {
        Calibration::default()
    }

    /// What the pilot should know or do now.
    fn advice(&self) -> Vec<String> {
        Vec::new()
    }

    /// How often each kind of recovery or background job has run.
    fn events(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }

    /// The path from the whole log, after which `beacons` is from the whole log too.
    fn smooth(&mut self) -> Option<Vec<Pose>> {
        None
    }
}

pub(crate) type Outcome = Result<(), Refusal>;

/// Why a method left a measurement out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// Too far from its prediction.
    Outlier,
    /// The method has no use for it, or none yet.
    Unusable,
}

/// All that a method is built from.
#[derive(Clone, Copy)]
pub(crate) struct Setup<'a> {
    pub config: &'a Config,
    pub start: Start,
    /// The verified beacons of a loaded map.
    pub map: &'a [(Node, Beacon)],
    pub known_distances: &'a [KnownDistance],
}

/// The first pose.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Start {
    pub time_s: f64,
    pub position_m: Vector3<f64>,
    /// Zero where the start defines the map frame.
    pub position_covariance_m2: nalgebra::Matrix3<f64>,
    /// `None` where it has to be found by moving among the anchors.
    pub yaw_rad: Option<f64>,
    pub yaw_variance_rad2: f64,
    /// The plane of the known nodes, where the ranges cannot tell its sides apart and the upper one is assumed.
    pub assumed_above: Option<Spread>,
}

/// A fixed radio.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Node {
    /// Small, dense and lasting, so that it can index a `Vec`.
    pub index: usize,
    pub id: NodeId,
    /// The place of an anchor.
    pub anchor_m: Option<Vector3<f64>>,
}

#[derive(Clone, Debug)]
pub(crate) struct KnownDistance {
    pub ends: [Node; 2],
    pub distance_m: f64,
    pub variance_m2: f64,
}

/// The end of a range that may be on the vehicle.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Source<'a> {
    Tag { index: usize, lever_arm_m: Vector3<f64> },
    Node(&'a Node),
}

/// A range that passed the pre-filter. Its ends are never two anchors.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ranging<'a> {
    pub time_s: f64,
    pub from: Source<'a>,
    pub to: &'a Node,
    pub range_m: f64,
    pub variance_m2: f64,
}

/// The motion since the last odometry message, along the axes of a frame that never jumps.
///
/// The first step after the start or a silence has no duration and no displacement. The stamp may be
/// slightly older than the latest range's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OdometryStep {
    pub time_s: f64,
    pub duration_s: f64,
    pub displacement_m: Vector3<f64>,
    /// The body's attitude at the end of the step.
    pub attitude: UnitQuaternion<f64>,
    /// Smoothed, for bridging the time to the next step.
    pub velocity_m_s: Vector3<f64>,
    /// With no further step by then, the odometry counts as silent.
    pub expires_s: f64,
    /// After a silence: what the odometry claims to have moved meanwhile. It may have restarted.
    pub unseen_displacement_m: Option<Vector3<f64>>,
}

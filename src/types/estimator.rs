//! The one interface between the pipeline and a method.

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use crate::math::Spread;
use crate::math::rotation::UNKNOWN_YAW_VARIANCE_RAD2;
use crate::types::config::Config;
use crate::types::earth::EnuFrame;
use crate::types::estimate::{Beacon, Calibration, Pose};
use crate::types::integrity::{Integrity, IntegrityState};
use crate::types::measurement::{Altitude, Imu, NodeId};
use crate::types::memory::Memory;
use crate::types::notice::{Events, Notice};

/// Input arrives checked and in time order, with z removed in a planar problem. Times count from the
/// first message, in whole microseconds, so that no result depends on the clock's origin.
pub(crate) trait Estimator: Send {
    fn odometry(&mut self, step: &OdometryStep);
    fn altitude(&mut self, altitude: &Altitude) -> Outcome;
    fn range(&mut self, ranging: &Ranging) -> Outcome;
    /// The pose at the latest input's stamp. `map_from_odom` and `integrity` are the pipeline's to fill.
    fn pose(&self) -> Option<Pose>;
    /// Every node that is not an anchor, in any order.
    fn beacons(&self) -> Vec<Beacon>;

    /// A method that does not is given no readings.
    fn uses_imu(&self) -> bool {
        false
    }

    /// A reading along the body's axes. Stamps rise strictly, but may be slightly older than the
    /// latest range's.
    fn imu(&mut self, _reading: &Imu) -> Outcome {
        Err(Refusal::Unusable)
    }

    /// A method that does not is given neither differences nor fixes.
    fn uses_differences_and_fixes(&self) -> bool {
        false
    }

    fn coordinate(&mut self, _coordinate: &Coordinate) -> Outcome {
        Err(Refusal::Unusable)
    }

    /// Where the map frame lies in that of the fixes.
    fn enu_frame(&self) -> Option<EnuFrame> {
        None
    }

    /// Of the latest pose. A method that does not test its inputs takes them to be honest.
    fn integrity(&self, pose: &Pose) -> Integrity {
        Integrity::of(IntegrityState::Tracking, &pose.position_covariance_m2)
    }

    /// Whether the map's mirror image is ruled out, if the method tests that.
    fn is_handed(&self) -> Option<bool> {
        None
    }

    fn leaves_odometry_out(&self) -> bool {
        false
    }

    fn calibration(&self) -> Calibration {
        Calibration::default()
    }

    /// What a saved map holds beside the beacons.
    fn memory(&self) -> Memory {
        Memory::default()
    }

    /// What the pilot should know or do now.
    fn notices(&self) -> Vec<Notice> {
        Vec::new()
    }

    /// How often each kind of recovery or background job has run.
    fn events(&self) -> Events {
        Events::new()
    }

    /// Solves the whole log, if it can. `beacons` and `smoothed_poses` are then from that solve.
    fn smooth(&mut self) -> Option<()> {
        None
    }

    fn smoothed_poses(&self) -> Box<dyn Iterator<Item = Pose> + '_> {
        Box::new(std::iter::empty())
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
    /// There is no pose yet.
    BeforeStart,
    /// Its sensor is taken to lie.
    Suspected,
}

/// All that a method is built from.
#[derive(Clone, Copy)]
pub(crate) struct Setup<'a> {
    pub config: &'a Config,
    pub start: Start,
    /// The lever arms, by tag.
    pub tags_m: &'a [Vector3<f64>],
    /// Those that the settings or a loaded map name.
    pub nodes: &'a [Node],
    /// The verified beacons of a loaded map.
    pub map: &'a [(Node, Beacon)],
    /// Its ambiguous ones.
    pub hints: &'a [(Node, Beacon)],
    pub memory: &'a Memory,
    pub known_distances: &'a [KnownDistance],
    /// Where the map frame is known to lie in that of the fixes.
    pub enu_frame: Option<EnuFrame>,
}

impl Setup<'_> {
    /// The anchors and the loaded beacons, by node.
    pub(crate) fn known_m(&self) -> impl Iterator<Item = (usize, Vector3<f64>)> + Clone {
        let anchors = self.nodes.iter().filter_map(|node| Some((node.index, node.anchor_m?)));
        anchors.chain(self.map.iter().map(|(node, beacon)| (node.index, beacon.position_m)))
    }

    /// How they lie.
    pub(crate) fn spread(&self) -> Spread {
        Spread::of(self.known_m().map(|(_, place_m)| place_m), self.config.site.planar)
    }

    /// Of the places that are known to be on the site. Without anchors, a vehicle once started at the origin.
    pub(crate) fn middle_m(&self) -> Vector3<f64> {
        let origin_m = self.nodes.iter().all(|it| it.anchor_m.is_none()).then(Vector3::zeros);
        let places_m: Vec<_> = self.known_m().map(|it| it.1).chain(origin_m).collect();
        Spread::of(places_m.into_iter(), self.config.site.planar).centroid_m
    }

    /// Whether only the start fixes the map frame.
    pub(crate) fn is_frame_free(&self) -> bool {
        self.known_m().next().is_none()
    }

    pub(crate) fn owned(self) -> OwnedSetup {
        OwnedSetup {
            config: self.config.clone(),
            start: self.start,
            tags_m: self.tags_m.to_vec(),
            nodes: self.nodes.to_vec(),
            map: self.map.to_vec(),
            hints: self.hints.to_vec(),
            memory: self.memory.clone(),
            known_distances: self.known_distances.to_vec(),
            enu_frame: self.enu_frame,
        }
    }
}

/// A setup to keep, for building a method later.
#[derive(Clone, Default)]
pub(crate) struct OwnedSetup {
    pub config: Config,
    pub start: Start,
    pub tags_m: Vec<Vector3<f64>>,
    pub nodes: Vec<Node>,
    pub map: Vec<(Node, Beacon)>,
    pub hints: Vec<(Node, Beacon)>,
    pub memory: Memory,
    pub known_distances: Vec<KnownDistance>,
    pub enu_frame: Option<EnuFrame>,
}

impl OwnedSetup {
    pub(crate) fn borrow(&self, start: Start) -> Setup<'_> {
        let Self { config, tags_m, nodes, map, hints, memory, known_distances, .. } = self;
        Setup {
            config,
            start,
            tags_m,
            nodes,
            map,
            hints,
            memory,
            known_distances,
            enu_frame: self.enu_frame,
        }
    }
}

/// The first pose.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Start {
    pub time_s: f64,
    /// `None` where it has to be found from the known nodes.
    pub position_m: Option<Vector3<f64>>,
    /// Zero where the start defines the map frame.
    pub position_covariance_m2: Matrix3<f64>,
    /// `None` where it has to be found by moving among the anchors.
    pub yaw_rad: Option<f64>,
    pub yaw_variance_rad2: f64,
}

impl Start {
    pub(crate) fn unknown(time_s: f64) -> Self {
        Self { time_s, yaw_variance_rad2: UNKNOWN_YAW_VARIANCE_RAD2, ..Self::default() }
    }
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

/// Tags sort first, so that the lesser end of a pair is the one that may be on the vehicle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Radio {
    Tag(usize),
    Node(usize),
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
    /// Makes it a difference, from which a tag's distance to this node has been taken.
    pub reference: Option<&'a Node>,
    pub range_m: f64,
    /// The stated variance, or else the default one, with `late_m2`.
    pub variance_m2: f64,
    /// From the radio or from `range.sigma`. Zero where neither gives one.
    pub stated_m2: f64,
    /// What the range's lateness adds.
    pub late_m2: f64,
}

impl Ranging<'_> {
    pub(crate) fn ends(&self) -> (Radio, usize) {
        match self.from {
            Source::Tag { index, .. } => (Radio::Tag(index), self.to.index),
            Source::Node(node) => (Radio::Node(node.index), self.to.index),
        }
    }
}

/// One of the three numbers of a GNSS fix.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Coordinate {
    pub time_s: f64,
    /// East, north or up.
    pub axis: usize,
    pub value_m: f64,
    /// Zero where neither the receiver nor `gnss.sigma` gives one.
    pub stated_m2: f64,
}

/// The motion since the last odometry message, along the axes of a frame that never jumps, and
/// in which the first message has no yaw.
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

impl OdometryStep {
    /// Along the axes of another frame.
    pub(crate) fn turned(&self, turn: &UnitQuaternion<f64>) -> Self {
        Self {
            displacement_m: turn * self.displacement_m,
            attitude: turn * self.attitude,
            velocity_m_s: turn * self.velocity_m_s,
            unseen_displacement_m: self.unseen_displacement_m.map(|it| turn * it),
            ..*self
        }
    }
}

//! Settings of the site, the sensors and the default method.

use std::collections::BTreeMap;

use nalgebra::{UnitQuaternion, Vector3};

use super::{ConfigError, Field, Level, Value};
use crate::types::measurement::NodeId;

/// Anchors and beacons together. The joint covariance grows with the square of this.
pub(crate) const MAX_NODES: usize = 5000;
pub(crate) const MAX_ID_BYTES: usize = 64;
/// The tag's name where `tags` lists none.
pub(crate) const DEFAULT_TAG: &str = "robot";

pub(crate) const YAW_RATE_BIAS_SIGMA_RAD_S: f64 = 0.01;

/// What is known before the flight.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Site {
    /// `dimensions: 2`: every z is ignored.
    pub planar: bool,
    /// Of a ground vehicle, among nodes at any height.
    pub vehicle_height_m: Option<f64>,
    pub start_position_m: Option<Vector3<f64>>,
    pub start_yaw_rad: Option<f64>,
    pub anchors_m: BTreeMap<NodeId, Vector3<f64>>,
    /// Of each of their coordinates. `None` leaves it to be learned.
    pub survey_sigma_m: Option<f64>,
    /// Lever arms in the body frame. Empty means `DEFAULT_TAG` at the origin.
    pub tags_m: BTreeMap<NodeId, Vector3<f64>>,
    pub known_distances_m: BTreeMap<(NodeId, NodeId), f64>,
    pub beacon_min_height_m: Option<f64>,
    pub beacon_max_height_m: Option<f64>,
    /// The nodes at the origin, over the +x axis and on the +y side, as in `FRAME_KEYS`.
    pub frame_ids: [Option<NodeId>; 3],
}

impl Site {
    pub(super) const ID_FAMILIES: [&str; 4] =
        ["anchors", "geodetic_anchors", "tags", "known_distances"];
    pub(super) const FRAME_KEYS: [&str; 3] = ["frame.origin", "frame.x_axis", "frame.y_side"];

    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        let optional_number = |setting| Field::with(setting, |value| value.number().map(Some));
        let mut fields = vec![
            ("dimensions", Field::choice(&mut self.planar, &[("3", false), ("2", true)])),
            (
                "start.position",
                Field::with(&mut self.start_position_m, |value| value.point().map(Some)),
            ),
            (
                "survey.sigma",
                Field::with(&mut self.survey_sigma_m, |value| value.non_negative().map(Some)),
            ),
            ("motion.height", optional_number(&mut self.vehicle_height_m)),
            ("start.yaw", optional_number(&mut self.start_yaw_rad)),
            ("beacons.min_height", optional_number(&mut self.beacon_min_height_m)),
            ("beacons.max_height", optional_number(&mut self.beacon_max_height_m)),
        ];
        let frame_ids = self.frame_ids.iter_mut().map(|id| Field::with(id, optional_id));
        fields.extend(Self::FRAME_KEYS.into_iter().zip(frame_ids));
        fields
    }

    /// Refuses ids that cannot fix a frame.
    pub(super) fn check_frame_ids(&self) -> Result<(), ConfigError> {
        for (index, key) in Self::FRAME_KEYS.into_iter().enumerate() {
            let Some(id) = &self.frame_ids[index] else { continue };
            let twin = self.frame_ids[..index].iter().position(|it| it.as_ref() == Some(id));
            let cause = if !self.anchors_m.is_empty() {
                "the anchors already fix the map frame: leave out either `frame.*` or `anchors`"
                    .to_owned()
            } else if self.tag_ids().any(|tag| tag == *id) {
                format!("{id:?} is a tag, which moves")
            } else if let Some(twin) = twin {
                format!("{id:?} is also `{}`, and the ids must differ", Self::FRAME_KEYS[twin])
            } else {
                continue;
            };
            return Err(ConfigError::bad_value(key, cause));
        }
        Ok(())
    }

    /// Sets a key that ends in a node's id. `None` for any other key.
    pub(super) fn set_by_id(&mut self, key: &str, value: &Value) -> Option<Result<(), String>> {
        let (family, id) = key.split_once('.')?;
        match family {
            "anchors" => Some(insert_point(&mut self.anchors_m, id, value)),
            "tags" => Some(insert_point(&mut self.tags_m, id, value)),
            "known_distances" => Some(self.insert_distance(id, value)),
            _ => None,
        }
    }

    fn insert_distance(&mut self, pair: &str, value: &Value) -> Result<(), String> {
        let ends = pair.split_once('.').filter(|(first, second)| first != second);
        let (first, second) = ends.ok_or("expected known_distances.<id>.<other id>")?;
        let ends = (checked_id(first.min(second))?, checked_id(first.max(second))?);
        check_room(self.known_distances_m.len())?;
        self.known_distances_m.insert(ends, value.positive()?);
        Ok(())
    }

    /// In the order of their indices.
    pub(crate) fn tag_ids(&self) -> impl Iterator<Item = NodeId> {
        self.tags_m.keys().cloned().chain(self.tags_m.is_empty().then(|| DEFAULT_TAG.into()))
    }

    /// Whether the vehicle's z is fixed.
    pub(crate) fn is_grounded(&self) -> bool {
        self.planar || self.vehicle_height_m.is_some()
    }

    /// One along each axis that the vehicle moves along.
    pub(crate) fn vehicle_axes(&self) -> Vector3<f64> {
        Vector3::new(1.0, 1.0, f64::from(!self.is_grounded()))
    }

    /// Gives a place of the vehicle its fixed z, if it has one.
    pub(crate) fn ground(&self, place_m: Vector3<f64>) -> Vector3<f64> {
        self.flatten(place_m.xy().push(self.vehicle_height_m.unwrap_or(place_m.z)))
    }

    /// Drops z where the problem is planar.
    pub(crate) fn flatten(&self, point_m: Vector3<f64>) -> Vector3<f64> {
        if self.planar { Vector3::new(point_m.x, point_m.y, 0.0) } else { point_m }
    }
}

fn insert_point(
    points: &mut BTreeMap<NodeId, Vector3<f64>>,
    id: &str,
    value: &Value,
) -> Result<(), String> {
    check_room(points.len())?;
    points.insert(checked_id(id)?, value.point()?);
    Ok(())
}

pub(super) fn check_room(entries: usize) -> Result<(), String> {
    if entries < MAX_NODES {
        Ok(())
    } else {
        Err(format!("more than the limit of {MAX_NODES} entries"))
    }
}

pub(crate) fn is_valid_id(id: &str) -> bool {
    (1..=MAX_ID_BYTES).contains(&id.len()) && !id.chars().any(char::is_control)
}

/// Empty text leaves it unset, since ROS has no other way to say so.
fn optional_id(value: &Value) -> Result<Option<NodeId>, String> {
    const LARGEST_EXACT: f64 = (1u64 << 53) as f64;
    if matches!(value, Value::Number(number) if number.abs() >= LARGEST_EXACT) {
        return Err("so long a number loses digits: put the id in quotes".to_owned());
    }
    let id = value.text()?;
    (!id.is_empty()).then(|| checked_id(&id)).transpose()
}

pub(super) fn checked_id(id: &str) -> Result<NodeId, String> {
    if is_valid_id(id) {
        Ok(id.into())
    } else {
        Err(format!("an id has 1 to {MAX_ID_BYTES} bytes and no control characters"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Calibrate {
    Auto,
    None,
    Scale,
    Offset,
    NodeOffsets,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RangeSettings {
    pub sigma_m: Level,
    pub min_m: f64,
    pub max_m: f64,
    pub calibrate: Calibrate,
    pub scale_sigma: Level,
    pub offset_sigma_m: Level,
    pub node_offset_sigma_m: Level,
    pub latency_sigma_s: Level,
    pub tag_sigma_m: Level,
    pub known_distance_sigma_m: f64,
    /// Per pair of fixed nodes. Zero ignores their ranges.
    pub inter_node_rate_hz: f64,
    /// Ranges that a new id needs to become a beacon.
    pub confirmations: usize,
    pub gate: bool,
    /// Samples in the causal median. One leaves ranges as they are.
    pub median_window: usize,
}

impl Default for RangeSettings {
    fn default() -> Self {
        Self {
            sigma_m: Level::default_of(0.5),
            min_m: 0.05,
            max_m: 300.0,
            calibrate: Calibrate::Auto,
            scale_sigma: Level::default_of(0.1),
            offset_sigma_m: Level::default_of(0.5),
            node_offset_sigma_m: Level::default_of(0.2),
            latency_sigma_s: Level::default_of(0.03),
            tag_sigma_m: Level::default_of(0.05),
            known_distance_sigma_m: 0.01,
            inter_node_rate_hz: 0.1,
            confirmations: 3,
            gate: true,
            median_window: 1,
        }
    }
}

impl RangeSettings {
    /// A range's own variance, or else that of `range.sigma`.
    pub(crate) fn variance_m2(&self, own_m2: f64) -> f64 {
        if own_m2 > 0.0 { own_m2 } else { self.sigma_m.value.powi(2) }
    }

    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        const CALIBRATIONS: &[(&str, Calibrate)] = &[
            ("auto", Calibrate::Auto),
            ("none", Calibrate::None),
            ("scale", Calibrate::Scale),
            ("offset", Calibrate::Offset),
            ("node_offsets", Calibrate::NodeOffsets),
        ];
        vec![
            ("range.sigma", Field::level(&mut self.sigma_m, Value::positive)),
            ("range.min", Field::non_negative(&mut self.min_m)),
            ("range.max", Field::positive(&mut self.max_m)),
            ("range.calibrate", Field::choice(&mut self.calibrate, CALIBRATIONS)),
            ("range.scale_sigma", Field::level(&mut self.scale_sigma, Value::positive)),
            ("range.offset_sigma", Field::level(&mut self.offset_sigma_m, Value::positive)),
            (
                "range.node_offset_sigma",
                Field::level(&mut self.node_offset_sigma_m, Value::positive),
            ),
            ("range.latency_sigma", Field::level(&mut self.latency_sigma_s, Value::non_negative)),
            ("range.tag_sigma", Field::level(&mut self.tag_sigma_m, Value::non_negative)),
            ("range.known_distance_sigma", Field::positive(&mut self.known_distance_sigma_m)),
            ("range.inter_node_rate", Field::non_negative(&mut self.inter_node_rate_hz)),
            ("range.confirmations", Field::count(&mut self.confirmations, 1..=100)),
            ("prefilter.gate", Field::flag(&mut self.gate)),
            ("prefilter.median_window", Field::count(&mut self.median_window, 1..=15)),
        ]
    }
}

/// The prediction while there is no odometry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coasting {
    ConstantVelocity,
    RandomWalk,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MotionSettings {
    pub odometry_sigma_m_sqrt_s: Level,
    /// Left out, it follows the horizontal one.
    vertical_sigma_m_sqrt_s: Level,
    pub yaw_sigma_rad_sqrt_s: Level,
    pub yaw_rate_bias_sigma_rad_s: Level,
    /// `None` leaves it to `Config::odometry_scale_sigma`.
    pub odometry_scale_sigma: Option<f64>,
    pub coasting: Coasting,
    pub acceleration_sigma_m_s_sqrt_s: Level,
    pub random_walk_sigma_m_sqrt_s: Level,
    pub max_speed_m_s: f64,
}

impl Default for MotionSettings {
    fn default() -> Self {
        Self {
            odometry_sigma_m_sqrt_s: Level::default_of(0.05),
            vertical_sigma_m_sqrt_s: Level::default_of(0.05),
            yaw_sigma_rad_sqrt_s: Level::default_of(0.005),
            yaw_rate_bias_sigma_rad_s: Level::default_of(YAW_RATE_BIAS_SIGMA_RAD_S),
            odometry_scale_sigma: None,
            coasting: Coasting::ConstantVelocity,
            acceleration_sigma_m_s_sqrt_s: Level::default_of(0.7),
            random_walk_sigma_m_sqrt_s: Level::default_of(0.7),
            max_speed_m_s: 20.0,
        }
    }
}

impl MotionSettings {
    pub(crate) fn vertical_sigma_m_sqrt_s(&self) -> Level {
        let own = self.vertical_sigma_m_sqrt_s;
        if own.is_stated { own } else { self.odometry_sigma_m_sqrt_s }
    }

    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        const MODELS: &[(&str, Coasting)] = &[
            ("constant_velocity", Coasting::ConstantVelocity),
            ("random_walk", Coasting::RandomWalk),
        ];
        vec![
            (
                "odometry.position_sigma",
                Field::level(&mut self.odometry_sigma_m_sqrt_s, Value::non_negative),
            ),
            (
                "odometry.vertical_sigma",
                Field::level(&mut self.vertical_sigma_m_sqrt_s, Value::non_negative),
            ),
            (
                "odometry.yaw_sigma",
                Field::level(&mut self.yaw_sigma_rad_sqrt_s, Value::non_negative),
            ),
            (
                "odometry.yaw_rate_bias_sigma",
                Field::level(&mut self.yaw_rate_bias_sigma_rad_s, Value::non_negative),
            ),
            (
                "odometry.scale_sigma",
                Field::with(&mut self.odometry_scale_sigma, |value| value.non_negative().map(Some)),
            ),
            ("motion.model", Field::choice(&mut self.coasting, MODELS)),
            (
                "motion.acceleration_sigma",
                Field::level(&mut self.acceleration_sigma_m_s_sqrt_s, Value::positive),
            ),
            (
                "motion.random_walk_sigma",
                Field::level(&mut self.random_walk_sigma_m_sqrt_s, Value::positive),
            ),
            ("motion.max_speed", Field::positive(&mut self.max_speed_m_s)),
        ]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AltimeterSettings {
    pub sigma_m: Level,
    pub drift_m_sqrt_s: Level,
}

impl Default for AltimeterSettings {
    fn default() -> Self {
        Self { sigma_m: Level::default_of(0.1), drift_m_sqrt_s: Level::default_of(0.01) }
    }
}

impl AltimeterSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![
            ("altimeter.sigma", Field::level(&mut self.sigma_m, Value::positive)),
            ("altimeter.drift", Field::level(&mut self.drift_m_sqrt_s, Value::non_negative)),
        ]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ImuSettings {
    /// In the body frame.
    pub position_m: Vector3<f64>,
    /// Turns a vector along the IMU's axes into one along the body's.
    pub rotation: UnitQuaternion<f64>,
    /// By which its stamps are late. `None` leaves it to be learned.
    pub latency_s: Option<f64>,
    pub gyro_sigma_rad_sqrt_s: Level,
    pub accelerometer_sigma_m_s_sqrt_s: Level,
}

impl Default for ImuSettings {
    fn default() -> Self {
        Self {
            position_m: Vector3::zeros(),
            rotation: UnitQuaternion::identity(),
            latency_s: None,
            gyro_sigma_rad_sqrt_s: Level::default_of(0.003),
            accelerometer_sigma_m_s_sqrt_s: Level::default_of(0.05),
        }
    }
}

impl ImuSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        let rotation = |value: &Value| {
            value.angles_rad().map(|rpy| UnitQuaternion::from_euler_angles(rpy.x, rpy.y, rpy.z))
        };
        vec![
            ("imu.position", Field::with(&mut self.position_m, Value::point)),
            ("imu.rpy", Field::with(&mut self.rotation, rotation)),
            (
                "imu.latency",
                Field::with(&mut self.latency_s, |value| value.non_negative().map(Some)),
            ),
            ("imu.gyro_sigma", Field::level(&mut self.gyro_sigma_rad_sqrt_s, Value::positive)),
            (
                "imu.accelerometer_sigma",
                Field::level(&mut self.accelerometer_sigma_m_s_sqrt_s, Value::positive),
            ),
        ]
    }
}

/// Parts of `guarded_mixture` that can be switched off to measure what they contribute.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Guards {
    pub mixture: bool,
    pub verify: bool,
    pub promote: bool,
    pub relinearise: bool,
    pub recover: bool,
    pub correlation: bool,
    pub integrity: bool,
}

impl Default for Guards {
    fn default() -> Self {
        Self {
            mixture: true,
            verify: true,
            promote: true,
            relinearise: true,
            recover: true,
            correlation: true,
            integrity: true,
        }
    }
}

impl Guards {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![
            ("guards.mixture", Field::flag(&mut self.mixture)),
            ("guards.verify", Field::flag(&mut self.verify)),
            ("guards.promote", Field::flag(&mut self.promote)),
            ("guards.relinearise", Field::flag(&mut self.relinearise)),
            ("guards.recover", Field::flag(&mut self.recover)),
            ("guards.correlation", Field::flag(&mut self.correlation)),
            ("guards.integrity", Field::flag(&mut self.integrity)),
        ]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Timing {
    /// Poses per second of stamp time.
    pub frequency_hz: f64,
    /// The longest that a message waits for earlier ones.
    pub reorder_window_s: f64,
}

impl Default for Timing {
    fn default() -> Self {
        Self { frequency_hz: 30.0, reorder_window_s: 0.5 }
    }
}

impl Timing {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![
            ("frequency", Field::positive(&mut self.frequency_hz)),
            ("reorder_window", Field::non_negative(&mut self.reorder_window_s)),
        ]
    }
}

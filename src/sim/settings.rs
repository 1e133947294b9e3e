//! A scenario's site and flight: keys, checks and defaults.

use std::collections::BTreeMap;

use nalgebra::Vector3;

use crate::types::config::{Field, MAX_NODES, Setting, Value};
use crate::types::measurement::NodeId;

pub(super) type Fields<'a> = Vec<(&'static str, Field<'a>)>;

/// Drag takes half of the thrust that the tilt limit allows at about this speed.
const MAX_SPEED_M_S: f64 = 8.0;

/// The numbers from `from` up to `to`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Interval {
    pub from: f64,
    pub to: f64,
}

impl Interval {
    pub(crate) fn contains(self, value: f64) -> bool {
        (self.from..self.to).contains(&value)
    }

    pub(crate) fn is_empty(self) -> bool {
        self.to <= self.from
    }

    pub(super) fn parse(value: &Value) -> Result<Self, String> {
        match list(value, Value::number).as_deref() {
            Ok(&[from, to]) if from <= to => Ok(Self { from, to }),
            _ => Err(format!("expected [from, to] in rising order, found {value}")),
        }
    }
}

impl Setting for Interval {
    fn value(&self) -> Option<Value> {
        [self.from, self.to].value()
    }
}

fn list<T>(value: &Value, item: impl Fn(&Value) -> Result<T, String>) -> Result<Vec<T>, String> {
    match value {
        Value::List(items) => items.iter().map(item).collect(),
        other => Err(format!("expected a list, found {other}")),
    }
}

pub(super) fn node_id(value: &Value) -> Result<NodeId, String> {
    value.text().map(NodeId::from)
}

pub(super) fn optional(setting: &mut Option<f64>) -> Field<'_> {
    Field::with(setting, |value| value.number().map(Some))
}

pub(super) fn positive_up_to(setting: &mut f64, limit: f64) -> Field<'_> {
    Field::with(setting, move |value| match value.positive()? {
        number if number <= limit => Ok(number),
        number => Err(format!("the limit is {limit}, found {number}")),
    })
}

/// The site: a box centred on the origin in x and y, standing on z = 0.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Layout {
    pub planar: bool,
    pub area_m: Vector3<f64>,
    pub anchor_count: usize,
    pub coplanar_anchors: bool,
    pub listed_anchors_m: BTreeMap<NodeId, Vector3<f64>>,
    pub beacon_count: usize,
    /// The counted beacons stand in rows, and only their heights are drawn.
    pub has_beacon_grid: bool,
    pub beacon_min_height_m: f64,
    pub beacon_max_height_m: Option<f64>,
    pub listed_beacons_m: BTreeMap<NodeId, Vector3<f64>>,
    pub bars: Vec<[NodeId; 2]>,
    /// As the estimator is told them.
    pub tags_m: BTreeMap<NodeId, Vector3<f64>>,
    /// On each axis of each tag's true place.
    pub tag_error_sigma_m: f64,
}

impl Default for Layout {
    fn default() -> Self {
        Self {
            planar: false,
            area_m: Vector3::new(30.0, 30.0, 10.0),
            anchor_count: 4,
            coplanar_anchors: false,
            listed_anchors_m: BTreeMap::new(),
            beacon_count: 10,
            has_beacon_grid: false,
            beacon_min_height_m: 0.0,
            beacon_max_height_m: None,
            listed_beacons_m: BTreeMap::new(),
            bars: Vec::new(),
            tags_m: BTreeMap::new(),
            tag_error_sigma_m: 0.0,
        }
    }
}

impl Layout {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        let area = |value: &Value| match value.point()? {
            size if size.x > 0.0 && size.y > 0.0 && size.z >= 0.0 => Ok(size),
            _ => Err(format!("expected a length and a width above zero, and a height: {value}")),
        };
        let bar = |value: &Value| {
            let ends = list(value, node_id).ok().and_then(|ends| ends.try_into().ok());
            ends.ok_or_else(|| format!("expected [id, other id], found {value}"))
        };
        vec![
            ("dimensions", Field::choice(&mut self.planar, &[("3", false), ("2", true)])),
            ("area", Field::with(&mut self.area_m, area)),
            ("anchors.count", Field::count(&mut self.anchor_count, 0..=MAX_NODES)),
            ("anchors.coplanar", Field::flag(&mut self.coplanar_anchors)),
            ("beacons.count", Field::count(&mut self.beacon_count, 0..=MAX_NODES)),
            ("beacons.grid", Field::flag(&mut self.has_beacon_grid)),
            ("beacons.min_height", Field::with(&mut self.beacon_min_height_m, Value::number)),
            ("beacons.max_height", optional(&mut self.beacon_max_height_m)),
            ("bars", Field::with(&mut self.bars, move |value| list(value, bar))),
            ("tags.error_sigma", Field::non_negative(&mut self.tag_error_sigma_m)),
        ]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pattern {
    Free,
    /// Exactly at the height of the start.
    Level,
    /// Exactly on the level line through the start, along its heading.
    Straight,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FlightPlan {
    pub start_m: Option<Vector3<f64>>,
    pub start_yaw_rad: f64,
    pub pattern: Pattern,
    /// Flown in a loop. Empty draws them from the seed.
    pub waypoints_m: Vec<Vector3<f64>>,
    /// Of straight lanes, which replace the drawn waypoints. Zero for none.
    pub lane_spacing_m: f64,
    /// Whether the estimator is given the box, and its plan replaces the waypoints.
    pub follows_plan: bool,
    pub min_height_m: f64,
    pub max_height_m: Option<f64>,
    pub speed_m_s: f64,
    pub acceleration_m_s2: f64,
    pub yaw_rate_rad_s: f64,
    pub hover_s: f64,
}

impl Default for FlightPlan {
    fn default() -> Self {
        Self {
            start_m: None,
            start_yaw_rad: 0.0,
            pattern: Pattern::Free,
            waypoints_m: Vec::new(),
            lane_spacing_m: 0.0,
            follows_plan: false,
            min_height_m: 0.5,
            max_height_m: None,
            speed_m_s: 2.0,
            acceleration_m_s2: 1.5,
            yaw_rate_rad_s: 0.5,
            hover_s: 0.0,
        }
    }
}

impl FlightPlan {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        const PATTERNS: &[(&str, Pattern)] =
            &[("free", Pattern::Free), ("level", Pattern::Level), ("straight", Pattern::Straight)];
        vec![
            ("start.position", Field::with(&mut self.start_m, |value| value.point().map(Some))),
            ("start.yaw", Field::with(&mut self.start_yaw_rad, Value::number)),
            ("flight.pattern", Field::choice(&mut self.pattern, PATTERNS)),
            ("flight.waypoints", Field::with(&mut self.waypoints_m, |all| list(all, Value::point))),
            ("flight.lane_spacing", Field::non_negative(&mut self.lane_spacing_m)),
            ("flight.follow_plan", Field::flag(&mut self.follows_plan)),
            ("flight.min_height", Field::with(&mut self.min_height_m, Value::number)),
            ("flight.max_height", optional(&mut self.max_height_m)),
            ("flight.speed", positive_up_to(&mut self.speed_m_s, MAX_SPEED_M_S)),
            ("flight.acceleration", positive_up_to(&mut self.acceleration_m_s2, 5.0)),
            ("flight.yaw_rate", Field::non_negative(&mut self.yaw_rate_rad_s)),
            ("flight.hover", Field::non_negative(&mut self.hover_s)),
        ]
    }
}

//! Where measurements and a stored map come from.

use nalgebra::{UnitQuaternion, Vector3};

use super::{Field, RadioSettings, Value};

/// As a topic, leaves its input out. As `input.ranges.from`, leaves out the ids of the senders.
pub(crate) const NO_TOPIC: &str = "none";

/// The frame that simulated IMU messages name.
pub(crate) const IMU_FRAME: &str = "imu_link";

/// Text settings are empty where they are not set.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct InputSettings {
    pub map_to_load: String,
    pub ranges: RangeInput,
    pub radio: RadioSettings,
    pub odometry: OdometryInput,
    pub on_arrival: OnArrival,
    /// Topics of a bag, where their types do not single them out, or the names of tables.
    pub odometry_topic: String,
    pub imu_topic: String,
    pub pressure_topic: String,
    pub altitude_topic: String,
    pub tdoa_topic: String,
    pub gnss_topic: String,
    pub truth_topic: String,
    /// A folder of packages with `.msg` files, for bags that hold no definitions.
    pub definitions: String,
}

/// How the odometry's pose becomes the body's.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct OdometryInput {
    /// The world's axes point north, east and down, and the child's forward, right and down.
    pub is_ned: bool,
    /// Where the child frame sits in the body frame.
    pub position_m: Vector3<f64>,
    pub rotation: UnitQuaternion<f64>,
}

/// The inputs that go by when a message arrived, even if it has a header.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct OnArrival {
    pub odometry: bool,
    pub imu: bool,
    pub pressure: bool,
    pub altitude: bool,
    pub tdoa: bool,
    pub gnss: bool,
    pub truth: bool,
}

/// How to read ranges out of a driver's own messages, or out of a table.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct RangeInput {
    /// Shipped settings, which fill in what the other keys leave out.
    pub driver: String,
    pub topic: String,
    pub message_type: String,
    /// Names for a table's columns, in place of its header.
    pub columns: Option<Vec<String>>,
    pub time: String,
    pub ticks_per_second: Option<f64>,
    pub range: String,
    pub from: String,
    pub to: String,
    pub variance: String,
    pub valid: String,
    pub units_per_metre: Option<f64>,
    /// Go by when a message arrived, even if it has a header.
    pub stamps_on_arrival: bool,
}

impl InputSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        const UNITS: &[(&str, Option<f64>)] =
            &[("m", Some(1.0)), ("cm", Some(1e2)), ("mm", Some(1e3))];
        const STAMPS: &[(&str, bool)] = &[("header", false), ("arrival", true)];
        const TIME_UNITS: &[(&str, Option<f64>)] =
            &[("s", Some(1.0)), ("ms", Some(1e3)), ("us", Some(1e6)), ("ns", Some(1e9))];
        const AXES: &[(&str, bool)] = &[("enu", false), ("ned", true)];
        let rotation = |value: &Value| {
            value.angles_rad().map(|rpy| UnitQuaternion::from_euler_angles(rpy.x, rpy.y, rpy.z))
        };
        let Self { ranges, radio, odometry, on_arrival, .. } = self;
        let mut fields = vec![
            ("map.load", Field::text(&mut self.map_to_load)),
            ("input.ranges.driver", Field::text(&mut ranges.driver)),
            ("input.ranges.topic", Field::text(&mut ranges.topic)),
            ("input.ranges.type", Field::with(&mut ranges.message_type, message_type)),
            ("input.ranges.columns", Field::with(&mut ranges.columns, names)),
            ("input.ranges.time", Field::text(&mut ranges.time)),
            ("input.ranges.time_unit", Field::choice(&mut ranges.ticks_per_second, TIME_UNITS)),
            ("input.ranges.range", Field::text(&mut ranges.range)),
            ("input.ranges.from", Field::text(&mut ranges.from)),
            ("input.ranges.to", Field::text(&mut ranges.to)),
            ("input.ranges.variance", Field::text(&mut ranges.variance)),
            ("input.ranges.valid", Field::text(&mut ranges.valid)),
            ("input.ranges.unit", Field::choice(&mut ranges.units_per_metre, UNITS)),
            ("input.ranges.stamp", Field::choice(&mut ranges.stamps_on_arrival, STAMPS)),
            ("input.odometry.topic", Field::text(&mut self.odometry_topic)),
            ("input.imu.topic", Field::text(&mut self.imu_topic)),
            ("input.pressure.topic", Field::text(&mut self.pressure_topic)),
            ("input.altitude.topic", Field::text(&mut self.altitude_topic)),
            ("input.tdoa.topic", Field::text(&mut self.tdoa_topic)),
            ("input.gnss.topic", Field::text(&mut self.gnss_topic)),
            ("input.truth.topic", Field::text(&mut self.truth_topic)),
            ("input.odometry.stamp", Field::choice(&mut on_arrival.odometry, STAMPS)),
            ("input.imu.stamp", Field::choice(&mut on_arrival.imu, STAMPS)),
            ("input.pressure.stamp", Field::choice(&mut on_arrival.pressure, STAMPS)),
            ("input.altitude.stamp", Field::choice(&mut on_arrival.altitude, STAMPS)),
            ("input.tdoa.stamp", Field::choice(&mut on_arrival.tdoa, STAMPS)),
            ("input.gnss.stamp", Field::choice(&mut on_arrival.gnss, STAMPS)),
            ("input.truth.stamp", Field::choice(&mut on_arrival.truth, STAMPS)),
            ("input.odometry.axes", Field::choice(&mut odometry.is_ned, AXES)),
            ("odometry.position", Field::with(&mut odometry.position_m, Value::point)),
            ("odometry.rpy", Field::with(&mut odometry.rotation, rotation)),
            ("input.definitions", Field::text(&mut self.definitions)),
        ];
        fields.extend(radio.fields());
        fields
    }
}

/// A list, or text with commas.
fn names(value: &Value) -> Result<Option<Vec<String>>, String> {
    let names: Vec<String> = match value {
        Value::List(items) => items.iter().map(Value::text).collect::<Result<_, _>>()?,
        text => text.text()?.split_terminator(',').map(|it| it.trim().to_owned()).collect(),
    };
    Ok((!names.is_empty()).then_some(names))
}

/// Always as `package/msg/Name`.
fn message_type(value: &Value) -> Result<String, String> {
    match value.text()?.split('/').collect::<Vec<_>>()[..] {
        [""] => Ok(String::new()),
        [package, name] | [package, "msg", name] => Ok(format!("{package}/msg/{name}")),
        _ => Err(format!("expected a type such as sensor_msgs/msg/Range, found {value}")),
    }
}

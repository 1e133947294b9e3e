//! What a topic can be to us, and how its messages are read in that role.

use anyhow::{Result, anyhow};
use nalgebra::{Quaternion, Vector3};
use serde_json::Value;

use crate::config::MAX_NODES;
use crate::log::TruePose;
use crate::log::driver::{FieldPath, RangeReader, STAMP_FIELDS, header_stamp_s};
use crate::log::message::Decoder;
use crate::measurement::{Altitude, Imu, Measurement, NodeId, Odometry, Pressure};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Ranges,
    Odometry,
    Imu,
    Pressure,
    Altitude,
    TruePath,
    TrueBeacons,
}

/// Where the usual message types keep a position and its orientation.
const POSE_LAYOUTS: [(&str, &str); 4] = [
    ("pose.pose.position", "pose.pose.orientation"),
    ("pose.position", "pose.orientation"),
    ("transform.translation", "transform.rotation"),
    ("point", "orientation"),
];

impl Role {
    /// As in `input.<name>.topic`.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Ranges => "ranges",
            Self::Odometry => "odometry",
            Self::Imu => "imu",
            Self::Pressure => "pressure",
            Self::Altitude => "altitude",
            Self::TruePath | Self::TrueBeacons => "truth",
        }
    }

    /// The role that a topic has unless settings say otherwise. Ranges are the driver's to find.
    pub(super) fn by_type(topic: &str, message_type: &str) -> Option<Self> {
        // A simulator's truth is often odometry by its type, and must not be taken as an input.
        let is_truth = topic.to_lowercase().contains("truth");
        match (is_truth, message_type) {
            (false, "nav_msgs/msg/Odometry") => Some(Self::Odometry),
            (false, "sensor_msgs/msg/Imu") => Some(Self::Imu),
            (false, "sensor_msgs/msg/FluidPressure") => Some(Self::Pressure),
            (false, "geometry_msgs/msg/PointStamped") if !topic.ends_with("/clicked_point") => {
                Some(Self::Altitude)
            }
            (true, "ro_slam/msg/BeaconArray") => Some(Self::TrueBeacons),
            (
                true,
                "nav_msgs/msg/Odometry"
                | "geometry_msgs/msg/PointStamped"
                | "geometry_msgs/msg/PoseStamped"
                | "geometry_msgs/msg/PoseWithCovarianceStamped"
                | "geometry_msgs/msg/TransformStamped",
            ) => Some(Self::TruePath),
            _ => None,
        }
    }
}

pub(super) enum Content {
    Measurements(Vec<Measurement>),
    TruePose(TruePose),
    TrueBeacons(Vec<(NodeId, Vector3<f64>)>),
}

impl Content {
    /// False for measurements that are all stamped zero.
    pub(super) fn has_stamp(&self) -> bool {
        !matches!(self, Self::Measurements(all) if all.iter().all(|it| it.time_s() == 0.0))
    }
}

pub(super) struct Translator {
    decoder: Decoder,
    fields: Fields,
}

enum Fields {
    Ranges(Box<RangeReader>),
    Odometry { position: [FieldPath; 3], turn: [FieldPath; 4], covariance: Option<FieldPath> },
    Imu { rates: [FieldPath; 3], force: [FieldPath; 3] },
    Pressure(FieldPath),
    Altitude(FieldPath),
    TruePath { position: [FieldPath; 3], turn: Option<[FieldPath; 4]> },
    TrueBeacons { id: FieldPath, position: [FieldPath; 3] },
}

impl Translator {
    pub(super) fn for_ranges(mut decoder: Decoder, reader: RangeReader) -> Result<Self> {
        reader.fields().try_for_each(|(path, may_be_text)| decoder.want(path, may_be_text))?;
        Ok(Self::stamped(decoder, Fields::Ranges(Box::new(reader))))
    }

    /// For any role but ranges.
    pub(super) fn new(mut decoder: Decoder, role: Role) -> Result<Self> {
        let it = &mut decoder;
        let fields = match role {
            Role::Imu => Fields::Imu {
                rates: want_each(it, "angular_velocity")?,
                force: want_each(it, "linear_acceleration")?,
            },
            Role::Pressure => Fields::Pressure(want(it, "fluid_pressure", false)?),
            Role::Altitude => Fields::Altitude(want(it, "point.z", false)?),
            Role::TrueBeacons => Fields::TrueBeacons {
                id: want(it, "beacons[].id", true)?,
                position: want_each(it, "beacons[].position")?,
            },
            Role::Ranges | Role::Odometry | Role::TruePath => {
                let found = POSE_LAYOUTS.iter().find_map(|(position, turn)| {
                    Some((want_each(it, position).ok()?, want_each(it, turn)))
                });
                let (position, turn) =
                    found.ok_or_else(|| anyhow!("no pose; {}", it.describe()))?;
                if role == Role::TruePath {
                    Fields::TruePath { position, turn: turn.ok() }
                } else {
                    let covariance = want(it, "pose.covariance[]", false).ok();
                    Fields::Odometry { position, turn: turn?, covariance }
                }
            }
        };
        Ok(Self::stamped(decoder, fields))
    }

    fn stamped(mut decoder: Decoder, fields: Fields) -> Self {
        // A type with no header is stamped on arrival.
        let _ = STAMP_FIELDS.map(|path| want(&mut decoder, path, false));
        Self { decoder, fields }
    }

    pub(super) fn translate(&mut self, bytes: &[u8], arrival_s: f64) -> Result<Content> {
        let message = &self.decoder.decode(bytes)?;
        let time_s = header_stamp_s(message).unwrap_or(arrival_s);
        let measurement = match &mut self.fields {
            Fields::Ranges(reader) => {
                let ranges = reader.read(message, arrival_s)?.into_iter();
                return Ok(Content::Measurements(ranges.map(Measurement::Range).collect()));
            }
            Fields::Odometry { position, turn, covariance } => {
                let diagonal = covariance.iter().flat_map(|path| {
                    (0..6).filter_map(|axis| path.number(message, &[7 * axis]).ok())
                });
                Measurement::Odometry(Odometry {
                    time_s,
                    position_m: numbers(position, message, &[])?.into(),
                    orientation: numbers(turn, message, &[])?.into(),
                    largest_variance: diagonal.reduce(f64::max),
                })
            }
            Fields::Imu { rates, force } => Measurement::Imu(Imu {
                time_s,
                angular_velocity_rad_s: numbers(rates, message, &[])?.into(),
                acceleration_m_s2: numbers(force, message, &[])?.into(),
            }),
            Fields::Pressure(path) => {
                Measurement::Pressure(Pressure { time_s, pressure_pa: path.number(message, &[])? })
            }
            Fields::Altitude(path) => {
                Measurement::Altitude(Altitude { time_s, altitude_m: path.number(message, &[])? })
            }
            Fields::TruePath { position, turn } => {
                let turn = turn.as_ref().map(|turn| numbers(turn, message, &[])).transpose()?;
                let position_m = numbers(position, message, &[])?.into();
                return Ok(Content::TruePose(TruePose::new(
                    time_s,
                    position_m,
                    turn.map(Quaternion::from),
                )));
            }
            Fields::TrueBeacons { id, position } => {
                let beacons = (0..MAX_NODES).map_while(|index| {
                    let id = id.get(message, &[index]).ok()?.as_str()?.into();
                    Some((id, numbers(position, message, &[index]).ok()?.into()))
                });
                return Ok(Content::TrueBeacons(beacons.collect()));
            }
        };
        Ok(Content::Measurements(vec![measurement]))
    }
}

fn want(decoder: &mut Decoder, path: &str, may_be_text: bool) -> Result<FieldPath> {
    let path = FieldPath::parse(path).map_err(anyhow::Error::msg)?;
    decoder.want(&path, may_be_text).map(|()| path)
}

/// The `x`, `y` and `z` of a field, and `w` too where `N` is four.
fn want_each<const N: usize>(decoder: &mut Decoder, field: &str) -> Result<[FieldPath; N]> {
    let paths = ["x", "y", "z", "w"][..N]
        .iter()
        .map(|axis| want(decoder, &format!("{field}.{axis}"), false));
    Ok(paths.collect::<Result<Vec<_>>>()?.try_into().expect("there is one path for each axis"))
}

fn numbers<const N: usize>(
    paths: &[FieldPath; N],
    message: &Value,
    indices: &[usize],
) -> Result<[f64; N]> {
    let mut numbers = [0.0; N];
    for (number, path) in numbers.iter_mut().zip(paths) {
        *number = path.number(message, indices)?;
    }
    Ok(numbers)
}

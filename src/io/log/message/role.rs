//! What a topic can be to us, and how its messages are read in that role, from a bag or live.

use anyhow::{Result, anyhow};
use nalgebra::{Quaternion, Vector3};
use serde_json::Value;

use super::Decoder;
use crate::io::log::TruePose;
use crate::io::log::driver::{FieldPath, RangeReader, STAMP_FIELDS, header_stamp_s};
use crate::io::log::frames::{SensorFrames, StaticTransforms};
use crate::io::log::ids::Ids;
use crate::io::log::nav_sat::NavSat;
use crate::io::log::odometry::{OdometryReading, Twist};
use crate::io::log::tdoa::DIFFERENCE_TYPE;
use crate::types::config::{MAX_NODES, OnArrival};
use crate::types::earth::Geodetic;
use crate::types::measurement::{
    Altitude, Imu, Measurement, NodeId, Odometry, Pressure, RangeDifference,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Ranges,
    Differences,
    Fixes,
    Odometry,
    Imu,
    Pressure,
    Altitude,
    Transforms,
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

/// The ends of topics on which a filter or an autopilot gives its own estimate, which may hold ours.
const FUSED_FIXES: [&str; 2] = ["/filtered", "/global_position/global"];

const TWIST_LAYOUTS: [&str; 2] = ["twist.twist", "twist"];

impl Role {
    /// As in `input.<name>.topic`.
    pub(in crate::io::log) fn name(self) -> &'static str {
        match self {
            Self::Ranges => "ranges",
            Self::Differences => "tdoa",
            Self::Fixes => "gnss",
            Self::Odometry => "odometry",
            Self::Imu => "imu",
            Self::Pressure => "pressure",
            Self::Altitude => "altitude",
            Self::Transforms => "tf",
            Self::TruePath | Self::TrueBeacons => "truth",
        }
    }

    /// Ranges have a setting of their own, which their reader follows.
    pub(in crate::io::log) fn is_among(self, inputs: OnArrival) -> bool {
        match self {
            Self::Differences => inputs.tdoa,
            Self::Fixes => inputs.gnss,
            Self::Odometry => inputs.odometry,
            Self::Imu => inputs.imu,
            Self::Pressure => inputs.pressure,
            Self::Altitude => inputs.altitude,
            Self::TruePath => inputs.truth,
            Self::Ranges | Self::Transforms | Self::TrueBeacons => false,
        }
    }

    /// The role that a topic has unless settings say otherwise. Ranges are the driver's to find.
    pub(in crate::io::log) fn by_type(topic: &str, message_type: &str) -> Option<Self> {
        // A simulator's truth is often odometry by its type, and must not be taken as an input.
        let is_truth = topic.to_lowercase().contains("truth");
        match (is_truth, message_type) {
            (_, "tf2_msgs/msg/TFMessage") if topic.ends_with("/tf_static") => {
                Some(Self::Transforms)
            }
            (false, DIFFERENCE_TYPE) => Some(Self::Differences),
            (false, "sensor_msgs/msg/NavSatFix")
                if !FUSED_FIXES.iter().any(|it| topic.ends_with(it)) =>
            {
                Some(Self::Fixes)
            }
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

pub(crate) enum Content {
    Measurements(Vec<Measurement>),
    /// A GNSS receiver says that it has none.
    NoFix,
    Odometry(OdometryReading),
    Transforms(StaticTransforms),
    TruePose(TruePose),
    TrueBeacons(Vec<(NodeId, Vector3<f64>)>),
}

impl Content {
    /// False for measurements that are all stamped zero.
    pub(in crate::io::log) fn has_stamp(&self) -> bool {
        match self {
            Self::Measurements(all) => all.iter().any(|it| it.time_s() != 0.0),
            Self::NoFix => false,
            Self::Odometry(reading) => reading.pose.time_s != 0.0,
            _ => true,
        }
    }
}

pub(crate) struct Translator {
    decoder: Decoder,
    fields: Fields,
    on_arrival: bool,
    /// The field that names the sensor's frame.
    frame: Option<FieldPath>,
    /// What it has named so far.
    pub frames: SensorFrames,
}

struct PoseFields {
    position: [FieldPath; 3],
    turn: [FieldPath; 4],
}

enum Fields {
    Ranges(Box<RangeReader>),
    Difference {
        ends: [FieldPath; 3],
        numbers: [FieldPath; 2],
        ids: Ids,
    },
    Fix {
        place: [FieldPath; 3],
        /// The status, and the covariance's type.
        codes: [FieldPath; 2],
        covariance: FieldPath,
    },
    Odometry {
        pose: Option<Box<PoseFields>>,
        covariance: Option<FieldPath>,
        twist: Option<Box<[[FieldPath; 3]; 2]>>,
    },
    Transforms {
        parent: FieldPath,
        child: FieldPath,
        pose: PoseFields,
    },
    Imu {
        rates: [FieldPath; 3],
        force: [FieldPath; 3],
    },
    Pressure(FieldPath),
    Altitude(FieldPath),
    TruePath {
        position: [FieldPath; 3],
        turn: Option<[FieldPath; 4]>,
    },
    TrueBeacons {
        id: FieldPath,
        position: [FieldPath; 3],
    },
}

impl Translator {
    pub(in crate::io::log) fn for_ranges(
        mut decoder: Decoder,
        reader: RangeReader,
    ) -> Result<Self> {
        reader.fields().try_for_each(|(path, may_be_text)| decoder.want(path, may_be_text))?;
        Ok(Self::stamped(decoder, Fields::Ranges(Box::new(reader)), false))
    }

    /// For any role but ranges.
    pub(in crate::io::log) fn new(
        mut decoder: Decoder,
        role: Role,
        on_arrival: bool,
    ) -> Result<Self> {
        let it = &mut decoder;
        let fields = match role {
            Role::Differences => Fields::Difference {
                ends: want_all(it, ["from_id", "a_id", "b_id"], true)?,
                numbers: want_all(it, ["difference", "variance"], false)?,
                ids: Ids::default(),
            },
            Role::Fixes => Fields::Fix {
                place: want_all(it, ["latitude", "longitude", "altitude"], false)?,
                codes: want_all(it, ["status.status", "position_covariance_type"], false)?,
                covariance: want(it, "position_covariance[]", false)?,
            },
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
            Role::Transforms => Fields::Transforms {
                parent: want(it, "transforms[].header.frame_id", true)?,
                child: want(it, "transforms[].child_frame_id", true)?,
                pose: PoseFields {
                    position: want_each(it, "transforms[].transform.translation")?,
                    turn: want_each(it, "transforms[].transform.rotation")?,
                },
            },
            Role::TruePath => {
                let (position, turn) = want_pose(it)?;
                Fields::TruePath { position, turn: turn.ok() }
            }
            Role::Ranges | Role::Odometry => {
                let twist = TWIST_LAYOUTS.iter().find_map(|twist| {
                    let mut part = |name| want_each(it, &format!("{twist}.{name}")).ok();
                    Some(Box::new([part("linear")?, part("angular")?]))
                });
                let pose = match want_pose(it) {
                    Ok((position, turn)) => Some(Box::new(PoseFields { position, turn: turn? })),
                    Err(cause) if twist.is_none() => return Err(cause),
                    Err(_) => None,
                };
                Fields::Odometry {
                    pose,
                    covariance: want(it, "pose.covariance[]", false).ok(),
                    twist,
                }
            }
        };
        Ok(Self::stamped(decoder, fields, on_arrival))
    }

    /// For one of the types that `slam_node` subscribes to, which need no settings.
    #[cfg(feature = "ros")]
    pub(crate) fn of_known_type(role: Role, message_type: &str) -> Result<Self> {
        use super::{Encoding, Library, Schema};
        let schema = Schema::new(message_type, &Library::new(Vec::new()), Encoding::Cdr)?;
        let mut decoder = Decoder::new(schema);
        // The odometry's too, which is held against `odom_frame`.
        let _ = want(&mut decoder, "header.frame_id", true);
        if role != Role::Ranges {
            return Self::new(decoder, role, false);
        }
        let driver = crate::io::log::driver::Driver::new(&Default::default())?;
        Self::for_ranges(decoder, driver.reader("/ranges", message_type)?)
    }

    fn stamped(mut decoder: Decoder, fields: Fields, on_arrival: bool) -> Self {
        // A type with no header is stamped on arrival.
        let _ = STAMP_FIELDS.map(|path| want(&mut decoder, path, false));
        // A pose's header names the world, but a twist's names the sensor.
        let has_pose = matches!(fields, Fields::Odometry { pose: Some(_), .. });
        let frame = if has_pose { "child_frame_id" } else { "header.frame_id" };
        let frame = want(&mut decoder, frame, true).ok();
        Self { decoder, fields, on_arrival, frame, frames: SensorFrames::default() }
    }

    pub(crate) fn translate(&mut self, bytes: &[u8], arrival_s: f64) -> Result<Content> {
        self.read(&self.decode(bytes)?, arrival_s)
    }

    /// The fields that `read` needs.
    pub(crate) fn decode(&self, bytes: &[u8]) -> Result<Value> {
        self.decoder.decode(bytes)
    }

    /// The sensor's own. Empty where the message names none.
    pub(crate) fn frame<'a>(&self, message: &'a Value) -> &'a str {
        self.frame.as_ref().and_then(|path| text(path, message, &[])).unwrap_or("")
    }

    pub(crate) fn read(&mut self, message: &Value, arrival_s: f64) -> Result<Content> {
        let time_s = header_stamp_s(message).filter(|_| !self.on_arrival).unwrap_or(arrival_s);
        let frame = self.frame(message);
        let measurement = match &mut self.fields {
            Fields::Ranges(reader) => {
                let ranges = reader.read(message, arrival_s)?;
                ranges.iter().for_each(|range| self.frames.hear(range, frame));
                return Ok(Content::Measurements(
                    ranges.into_iter().map(Measurement::Range).collect(),
                ));
            }
            Fields::Difference { ends, numbers: paths, ids } => {
                let mut id = |path: &FieldPath| {
                    anyhow::Ok(match path.get(message, &[])? {
                        Value::String(id) => ids.share(id),
                        number => ids.share(&number.to_string()),
                    })
                };
                let (from, a, b) = (id(&ends[0])?, id(&ends[1])?, id(&ends[2])?);
                let [difference_m, variance_m2] = numbers(paths, message, &[])?;
                let difference = RangeDifference { time_s, from, a, b, difference_m, variance_m2 };
                self.frames.hear_difference(&difference, frame);
                Measurement::Difference(difference)
            }
            Fields::Fix { place, codes, covariance } => {
                let position = Geodetic::at(numbers(place, message, &[])?);
                let [status, covariance_type] = numbers(codes, message, &[])?;
                let variances_m2 =
                    [0, 4, 8].map(|at| covariance.number(message, &[at]).unwrap_or(0.0));
                match (NavSat { status, position, variances_m2, covariance_type }).fix(time_s) {
                    Some(fix) => Measurement::Fix(fix),
                    None => return Ok(Content::NoFix),
                }
            }
            Fields::Odometry { pose, covariance, twist } => {
                frame.clone_into(&mut self.frames.odometry);
                let diagonal = covariance.iter().flat_map(|path| {
                    (0..6).filter_map(|axis| path.number(message, &[7 * axis]).ok())
                });
                let unmoved = Ok((Vector3::zeros(), Quaternion::identity()));
                let (position_m, orientation) =
                    pose.as_ref().map_or(unmoved, |it| it.read(message, &[]))?;
                let twist = twist.as_deref().map(|[linear, angular]| {
                    let linear_m_s = numbers(linear, message, &[])?.into();
                    anyhow::Ok(Twist {
                        linear_m_s,
                        angular_rad_s: numbers(angular, message, &[])?.into(),
                    })
                });
                let largest_variance = diagonal.reduce(f64::max);
                let pose = Odometry { time_s, position_m, orientation, largest_variance };
                return Ok(Content::Odometry(OdometryReading { pose, twist: twist.transpose()? }));
            }
            Fields::Transforms { parent, child, pose } => {
                let mut tree = StaticTransforms::default();
                let names = (0..)
                    .map_while(|at| text(parent, message, &[at]).zip(text(child, message, &[at])));
                for (index, (parent, child)) in names.enumerate() {
                    let (translation_m, rotation) = pose.read(message, &[index])?;
                    tree.insert(parent, child, translation_m, rotation);
                }
                return Ok(Content::Transforms(tree));
            }
            Fields::Imu { rates, force } => {
                frame.clone_into(&mut self.frames.imu);
                Measurement::Imu(Imu {
                    time_s,
                    angular_velocity_rad_s: numbers(rates, message, &[])?.into(),
                    acceleration_m_s2: numbers(force, message, &[])?.into(),
                })
            }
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
                    let id = text(id, message, &[index])?.into();
                    Some((id, numbers(position, message, &[index]).ok()?.into()))
                });
                return Ok(Content::TrueBeacons(beacons.collect()));
            }
        };
        Ok(Content::Measurements(vec![measurement]))
    }
}

impl PoseFields {
    fn read(&self, message: &Value, indices: &[usize]) -> Result<(Vector3<f64>, Quaternion<f64>)> {
        let position_m = numbers(&self.position, message, indices)?.into();
        Ok((position_m, numbers(&self.turn, message, indices)?.into()))
    }
}

/// A position, and its orientation if the type has one.
fn want_pose(decoder: &mut Decoder) -> Result<([FieldPath; 3], Result<[FieldPath; 4]>)> {
    let found = POSE_LAYOUTS.iter().find_map(|(position, turn)| {
        Some((want_each(decoder, position).ok()?, want_each(decoder, turn)))
    });
    found.ok_or_else(|| anyhow!("no pose; {}", decoder.describe()))
}

fn text<'a>(path: &FieldPath, message: &'a Value, indices: &[usize]) -> Option<&'a str> {
    path.get(message, indices).ok()?.as_str()
}

fn want(decoder: &mut Decoder, path: &str, may_be_text: bool) -> Result<FieldPath> {
    let path = FieldPath::parse(path).map_err(anyhow::Error::msg)?;
    decoder.want(&path, may_be_text).map(|()| path)
}

/// The `x`, `y` and `z` of a field, and `w` too where `N` is four.
fn want_each<const N: usize>(decoder: &mut Decoder, field: &str) -> Result<[FieldPath; N]> {
    let paths = std::array::from_fn(|axis| format!("{field}.{}", ["x", "y", "z", "w"][axis]));
    want_all(decoder, paths, false)
}

fn want_all<const N: usize>(
    decoder: &mut Decoder,
    paths: [impl AsRef<str>; N],
    may_be_text: bool,
) -> Result<[FieldPath; N]> {
    let paths = paths.iter().map(|path| want(decoder, path.as_ref(), may_be_text));
    Ok(paths.collect::<Result<Vec<_>>>()?.try_into().expect("there are as many as were wanted"))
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

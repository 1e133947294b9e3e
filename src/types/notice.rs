//! What an estimator tells the user. `Status` renders it, and no code reads the words back.

use std::fmt;

use crate::types::integrity::Suspect;
use crate::types::measurement::NodeId;

const MAX_NAMED_NODES: usize = 8;

/// Something that an estimator did, and that is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Event {
    Relinearised,
    RelinearisationFailed,
    NodeDoubted,
    BeaconMoved,
    BeaconChangedSide,
    VehicleRelocated,
    VehicleInflated,
    StartedAfresh,
    KnownDistanceRefused,
    Resampled,
    InputsTried,
    FlightRerun,
    InputTakenBack,
}

impl Event {
    /// Its counter's name.
    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::Relinearised => "relinearised",
            Self::RelinearisationFailed => "relinearisation_failed",
            Self::NodeDoubted => "node_doubted",
            Self::BeaconMoved => "beacon_moved",
            Self::BeaconChangedSide => "beacon_changed_side",
            Self::VehicleRelocated => "vehicle_relocated",
            Self::VehicleInflated => "vehicle_inflated",
            Self::StartedAfresh => "started_afresh",
            Self::KnownDistanceRefused => "known_distance_refused",
            Self::Resampled => "resampled",
            Self::InputsTried => "inputs_tried",
            Self::FlightRerun => "flight_rerun",
            Self::InputTakenBack => "input_taken_back",
        }
    }
}

pub(crate) type Events = std::collections::BTreeMap<Event, u64>;

pub(crate) fn count(events: &mut Events, event: Event) {
    *events.entry(event).or_default() += 1;
}

/// What keeps a node from being verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Obstacle {
    Disagreement,
    FewRanges,
    Hover,
    StraightFlight,
    LevelFlight,
    NarrowFlight,
}

/// A state that the user should know of.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Notice {
    NoPose,
    SeveralPoses,
    SideAssumed,
    NodesInLine,
    MayBeOnFloor,
    /// The readings contradict the estimate, and no hypothesis fits them.
    Unexplained,
    NoHeading,
    NoImuHeading,
    /// With the accelerometer's noise density.
    ImuShaken(f64),
    ImuOnItsSide,
    /// By these quarter turns about z.
    ImuTurned(u8),
    ImuUpsideDown,
    ImuLeftHanded,
    Lost,
    Blind,
    NothingFixesThePath,
    Nodes(Obstacle, Vec<NodeId>),
    /// A stated noise that the data has overruled: its key, and the value in use.
    Understated(&'static str, f64),
    /// A calibration that the settings leave out: what it is, its size, and the key that frees it.
    LeftOut {
        what: &'static str,
        value: f64,
        remedy: &'static str,
    },
    /// By how much the ranges read longer than the odometry.
    ScalesDisagree(f64),
    /// An input is left out now, or has been this many times.
    Lying(Suspect),
    Lied(Suspect, u64),
    /// These radios repeat one range.
    Frozen(Vec<NodeId>),
    OdometryUpsideDown,
    AnchorsUpsideDown,
    /// The likeliest pair first.
    AnchorsSwapped(Vec<[NodeId; 2]>),
    /// The anchor's better place.
    AnchorMisplaced(NodeId, [f64; 3]),
    /// How far the anchors are off, typically, and their better places.
    SurveyRough(f64, Vec<(NodeId, [f64; 3])>),
    /// The anchors stand this many times too far apart for their ranges, which suggests this unit.
    SurveyTooLarge(f64, Option<&'static str>),
    SurveyInDegrees,
    MapDoesNotFit,
    NodesUncalibrated,
    /// These have left the places that they were known to have.
    Moved(Vec<NodeId>),
    /// A paper's method's own words.
    OfMethod(String),
}

impl Notice {
    /// A warning is a fault of the input or a doubt about the pose. The others are advice.
    pub(crate) fn is_warning(&self) -> bool {
        use Notice::*;
        matches!(
            self,
            NoPose
                | SeveralPoses
                | SideAssumed
                | NodesInLine
                | MayBeOnFloor
                | Unexplained
                | Lost
                | Blind
                | ScalesDisagree(_)
                | Lied(..)
                | ImuShaken(_)
                | ImuOnItsSide
                | ImuTurned(_)
                | ImuUpsideDown
                | AnchorMisplaced(..)
                | Moved(_)
                | MapDoesNotFit
        ) || !self.suspects().is_empty()
    }

    /// As `Status::suspects`.
    pub(crate) fn suspects(&self) -> Vec<String> {
        let input = match self {
            Self::Frozen(ids) | Self::Nodes(Obstacle::Disagreement, ids) => {
                return ids.iter().map(|id| format!("{} {id}", Suspect::Link.name())).collect();
            }
            Self::Lying(input) => *input,
            Self::OdometryUpsideDown => Suspect::Odometry,
            Self::ImuLeftHanded => Suspect::Imu,
            Self::AnchorsUpsideDown
            | Self::AnchorsSwapped(_)
            | Self::SurveyTooLarge(..)
            | Self::SurveyInDegrees => Suspect::Survey,
            _ => return Vec::new(),
        };
        vec![input.name().to_owned()]
    }
}

/// What an input was found to do, and what to check.
fn charge(input: Suspect) -> [&'static str; 2] {
    match input {
        Suspect::Odometry => [
            "the odometry contradicted the other inputs",
            "check that its pose follows the vehicle, that its stamps are on the ranges' clock, and \
             that it is ENU, or set `input.odometry.axes`",
        ],
        Suspect::Imu => [
            "the IMU contradicted the other inputs",
            "check its driver, its axes and its mounting, and that any anchors have y to the left of x",
        ],
        Suspect::Altimeter => [
            "the altimeter contradicted the other inputs",
            "shield the barometer from the propellers' wash, and check that its altitude counts upwards",
        ],
        Suspect::Gnss => [
            "the GNSS receiver contradicted the other inputs",
            "it does so near walls and under roofs. If it does in the open, check that its altitude and \
             any of `geodetic_anchors` and `frame.geodetic` are above the ellipsoid",
        ],
        _ => [
            "the ranges were frozen",
            "the radio's driver repeats its last values with fresh stamps",
        ],
    }
}

fn list(out: &mut fmt::Formatter<'_>, ids: &[NodeId]) -> fmt::Result {
    write!(out, "{}", ids[..ids.len().min(MAX_NAMED_NODES)].join(", "))?;
    if ids.len() > MAX_NAMED_NODES {
        write!(out, " and {} more", ids.len() - MAX_NAMED_NODES)?;
    }
    Ok(())
}

impl fmt::Display for Obstacle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Disagreement => {
                "ranges disagree with the known place: blocked, moved or misconfigured"
            }
            Self::FewRanges => {
                "ambiguous, with too few ranges from different places: move a few metres"
            }
            Self::Hover => "ambiguous after a hover: move a few metres",
            Self::StraightFlight => "ambiguous after a straight flight: turn, and move sideways",
            Self::LevelFlight => {
                "ambiguous in height after a level flight: climb or descend, or set \
                 `beacons.min_height` or `beacons.max_height`"
            }
            Self::NarrowFlight => "ambiguous: fly a wider loop, or closer",
        })
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoPose => out.write_str(
                "no pose yet: waiting for ranges from the vehicle to the anchors or the loaded map",
            ),
            Self::SeveralPoses => out.write_str(
                "the ranges fit more than one pose, and the bounds cover them all: fly a turn and climb, \
                 or set `start.position`",
            ),
            Self::SideAssumed => out.write_str(
                "the ranges fit both sides of the anchors' plane, and the bounds cover both: \
                 climb, or set `start.position` to be sure",
            ),
            Self::NodesInLine => out.write_str(
                "the anchors lie in one line, so the ranges fit a whole circle round it: move one off \
                 that line, or set `start.position`",
            ),
            Self::MayBeOnFloor => out.write_str(
                "the differences put the vehicle above every anchor, as they also do when it stands on a \
                 floor that hides the low ones: lift it a little, or raise those anchors",
            ),
            Self::Unexplained => out.write_str(
                "the inputs contradict each other, and no single fault explains it: check the \
                 anchors' coordinates and the ranges' ids",
            ),
            Self::NoHeading => out.write_str(
                "the odometry's heading in the map is unknown: fly a few metres horizontally, with a turn",
            ),
            Self::NoImuHeading => out.write_str(
                "the yaw is unknown until the vehicle has accelerated: start, stop or turn briskly. \
                 If it stays unknown, check the IMU's axes, and that any anchors have y to the left of x",
            ),
            Self::ImuShaken(density) => write!(
                out,
                "the IMU vibrates heavily, by {density:.2} m/s/sqrt(s), so it helps little: mount it on dampers, and balance the propellers"
            ),
            Self::ImuTurned(quarter_turns) => write!(
                out,
                "the IMU's x axis points {} of the odometry's, which is allowed for: say how the two are \
                 mounted with `imu.rpy` or `odometry.rpy`",
                ["ahead", "to the left", "to the rear", "to the right"][usize::from(*quarter_turns % 4)]
            ),
            Self::ImuOnItsSide => out.write_str(
                "the IMU reads as if it lay on its side, so the attitude is the IMU's and not the \
                 vehicle's: say how it is mounted with `imu.rpy`",
            ),
            Self::ImuUpsideDown => out.write_str(
                "the IMU reads upside down, and is taken to be mounted so. If it is, say so with \
                 `imu.rpy`. If not, its accelerometer's sign is reversed, and the map is a mirror image",
            ),
            Self::ImuLeftHanded => out.write_str(
                "the IMU fits the ranges only with one axis reversed, and is read that way, so the yaw is \
                 unknown: check that its driver gives x forward, y left and z up",
            ),
            Self::Lost => out.write_str(
                "the ranges do not confirm the pose, which is being sought again: fly a turn within \
                 reach of the known nodes",
            ),
            Self::Blind => {
                out.write_str("with neither odometry nor ranges to a known node, the pose is a guess")
            }
            Self::NothingFixesThePath => out.write_str(
                "there is no map yet, so the pose is a guess: fly a loop among at least four beacons, and climb",
            ),
            Self::Nodes(obstacle, ids) => {
list(out, ids)?;
                write!(out, ": {obstacle}")
            }
            Self::Understated(key, value) => write!(
                out,
                "the noise is over twice what `{key}` states, and {value:.3} is used: leave that key out"
            ),
            Self::LeftOut { what, value, remedy } => write!(
                out,
                "the data shows {what} of {value:+.3} that the settings leave out, and the \
                 covariances were widened: {remedy}"
            ),
            Self::ScalesDisagree(share) => write!(
                out,
                "the ranges read {:.1}% {} than the odometry, and the data cannot tell which is right: \
                 set `range.calibrate` to `scale` to believe the odometry, or `odometry.scale_sigma` \
                 to 0.1 to believe the ranges",
                100.0 * share.abs(),
                if *share > 0.0 { "longer" } else { "shorter" }
            ),
            Self::Lying(input) => {
                let [what, remedy] = charge(*input);
                write!(out, "{what}, so that input is left out until it recovers: {remedy}")
            }
            Self::Lied(input, count) => {
let times = if *count == 1 { "time" } else { "times" };
                let [what, remedy] = charge(*input);
                write!(out, "{count} {times} {what}, and that input was left out for a while: {remedy}")
            }
            Self::Frozen(ids) => {
                list(out, ids)?;
                out.write_str(": the range never changes, so it is left out: the radio is absent, or its driver is frozen")
            }
            Self::OdometryUpsideDown => out.write_str(
                "the odometry fits the other inputs only with z down, and is read that way: set \
                 `input.odometry.axes` to `ned`",
            ),
            Self::AnchorsUpsideDown => out.write_str(
                "the anchors' survey fits the flight only with the sign of every height negated, \
                 so nothing is verified: z must point up in `anchors`",
            ),
            Self::AnchorsSwapped(pairs) => {
                let pairs: Vec<String> = pairs.iter().map(|pair| pair.join(" and ")).collect();
                write!(
                    out,
                    "the anchors' survey does not fit the ranges, so nothing is verified: it would \
                     if the coordinates of {} were swapped in `anchors`",
                    pairs.join(", or of ")
                )
            }
            Self::AnchorMisplaced(id, [x, y, z]) => write!(
                out,
                "{id}: this anchor is not where `anchors` says, and its ranges put it at \
                 [{x:.2}, {y:.2}, {z:.2}]: measure it again"
            ),
            Self::SurveyRough(typical_m, places_m) => {
                let entry = |(id, [x, y, z]): &(NodeId, [f64; 3])| format!("{id:?}: [{x:.2}, {y:.2}, {z:.2}]");
                let entries: Vec<String> = places_m.iter().map(entry).collect();
                write!(
                    out,
                    "the survey is rough, with anchors about {typical_m:.2} m from their coordinates. \
                     The ranges fit these better: anchors: {{{}}}",
                    entries.join(", ")
                )
            }
            Self::SurveyTooLarge(factor, unit) => {
                write!(out, "the anchors stand {factor:.0} times further apart than their ranges allow")?;
                unit.map_or(Ok(()), |unit| write!(out, ", as if they were in {unit}"))?;
                out.write_str(": give `anchors` in metres, and check `input.ranges.unit`")
            }
            Self::SurveyInDegrees => out.write_str(
                "the anchors' x and y look like latitude and longitude: give them as \
                 `geodetic_anchors`, or give `anchors` in metres",
            ),
            Self::MapDoesNotFit => out.write_str(
                "the loaded map does not fit the ranges, so it is of another site, or its beacons have \
                 been moved: leave `map.load` out, and map afresh",
            ),
            Self::NodesUncalibrated => out.write_str(
                "each anchor's ranges have a large offset of their own, which is being estimated: \
                 fly all round the site, so that the offsets show",
            ),
            Self::Moved(ids) => {
                let times = if ids.len() == 1 { "time" } else { "times" };
                write!(out, "{} {times} a beacon had left its place, and was mapped afresh: ", ids.len())?;
                list(out, ids)?;
                out.write_str(". If most have, the map frame has shifted, or the loaded map is of another site")
            }
            Self::OfMethod(words) => out.write_str(words),
        }
    }
}

//! What became of the measurements, and what the user should know.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::types::measurement::Measurement;
use crate::types::words::counted;

/// The pipeline's counters and messages, as `summary.json` and `/diagnostics` give them.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// By input: `ranges`, `odometry`, `altitude`, `imu`, and once any has come, `tdoa` and `gnss`.
    pub received: BTreeMap<&'static str, u64>,
    /// By input.
    pub used: BTreeMap<&'static str, u64>,
    /// By reason.
    pub rejected: BTreeMap<&'static str, u64>,
    /// Repairs of the input and recoveries of the estimator, by kind.
    pub events: BTreeMap<&'static str, u64>,
    /// Faults of the input or of the set-up. One that starts with a count sums up the past.
    pub warnings: Vec<String>,
    /// What the pilot could do for a better estimate.
    pub advice: Vec<String>,
    /// How often the estimate was thrown away, on request or because time went back.
    pub resets: u64,
    /// The inputs that are taken to lie now: the names of `Suspect`, and `link <id>` for a radio.
    pub suspects: Vec<String>,
    /// Those of the warnings that tell of too few measurements to matter.
    #[serde(skip)]
    pub(crate) trifles: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Input {
    Ranges,
    Odometry,
    Altitude,
    Imu,
    Differences,
    Fixes,
}

impl Input {
    pub(super) const COUNT: usize = 6;
    pub(super) const ALL: [Self; Self::COUNT] =
        [Self::Ranges, Self::Odometry, Self::Altitude, Self::Imu, Self::Differences, Self::Fixes];

    pub(super) fn of(measurement: &Measurement) -> Self {
        match measurement {
            Measurement::Range(_) => Self::Ranges,
            Measurement::Odometry(_) => Self::Odometry,
            Measurement::Altitude(_) | Measurement::Pressure(_) => Self::Altitude,
            Measurement::Imu(_) => Self::Imu,
            Measurement::Difference(_) => Self::Differences,
            Measurement::Fix(_) => Self::Fixes,
        }
    }

    /// The same, for judging stamps. Ranges and differences come from the radio, whose clock the others must share.
    pub(super) fn by_clock(measurement: &Measurement) -> Self {
        match Self::of(measurement) {
            Self::Differences => Self::Ranges,
            input => input,
        }
    }

    pub(super) fn name(self) -> &'static str {
        ["ranges", "odometry", "altitude", "imu", "tdoa", "gnss"][self as usize]
    }
}

/// A counter's key, and the warning to give once it has counted, if any, as `counted` takes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cause(pub &'static str, pub &'static str);

/// Why a measurement was left out.
pub(super) mod rejection {
    use super::Cause;

    #[cfg(feature = "ros")]
    pub const UNDECODABLE: Cause = Cause("undecodable", "[message|messages] could not be decoded");
    pub const STAMP_NOT_FINITE: Cause =
        Cause("stamp_not_finite", "[stamp was not a time|stamps were not times]");
    pub const STAMP_ZERO: Cause =
        Cause("stamp_zero", "[stamp was|stamps were] zero: the driver must stamp its messages");
    pub const STAMP_FAR_FUTURE: Cause = Cause(
        "stamp_far_future",
        "[stamp|stamps] lay far ahead of the other messages': check the drivers' clocks",
    );
    pub const OTHER_CLOCK: Cause =
        Cause("other_clock", "[message was|messages were] on another clock than the ranges");
    pub const STAMP_REPEATED: Cause =
        Cause("stamp_repeated", "[message|messages] repeated an earlier stamp");
    pub const LATE: Cause = Cause(
        "late",
        "[message|messages] came later than `reorder_window` allows: check the drivers' clocks",
    );
    pub const RANGE_NOT_FINITE: Cause =
        Cause("range_not_finite", "[range was|ranges were] NaN or infinite");
    pub const RANGE_NOT_POSITIVE: Cause =
        Cause("range_not_positive", "[range was|ranges were] zero or negative");
    pub const RANGE_TOO_SHORT: Cause = Cause("range_too_short", "");
    pub const RANGE_TOO_LONG: Cause =
        Cause("range_too_long", "[range was|ranges were] above `range.max`");
    pub const ODOMETRY_NOT_FINITE: Cause = Cause(
        "odometry_not_finite",
        "odometry [pose was|poses were] NaN, infinite or had no valid rotation",
    );
    pub const ALTITUDE_IMPLAUSIBLE: Cause = Cause(
        "altitude_implausible",
        "[altitude or pressure was|altitudes or pressures were] not finite or not on Earth",
    );
    pub const IMU_IMPLAUSIBLE: Cause = Cause(
        "imu_implausible",
        "IMU [reading was|readings were] not finite, or beyond what an IMU can measure",
    );
    pub const IMU_IN_G: Cause = Cause(
        "imu_in_g",
        "IMU [reading was|readings were] left out, since the accelerations look like g, not m/s², or lack \
         gravity: an IMU at rest must read 9.81 upwards",
    );
    pub const IMU_IN_DEGREES: Cause = Cause(
        "imu_in_degrees",
        "IMU [reading was|readings were] left out, since the turn rates look like degrees a second: the \
         driver must give rad/s",
    );
    pub const DIFFERENCE_IMPLAUSIBLE: Cause = Cause(
        "tdoa_implausible",
        "[difference was|differences were] not finite, or above `range.max`",
    );
    pub const NOT_FROM_TAG: Cause = Cause(
        "tdoa_not_from_tag",
        "[difference was|differences were] not from the vehicle's radio to two others: name its id under `tags`",
    );
    pub const FIX_IMPLAUSIBLE: Cause = Cause(
        "gnss_implausible",
        "GNSS [fix was|fixes were] not finite, not on Earth or far from the site",
    );
    pub const BAD_ID: Cause = Cause(
        "bad_id",
        "[range|ranges] had an id that was empty, over the limit of 64 bytes or held control characters",
    );
    pub const SAME_ENDS: Cause = Cause(
        "same_ends",
        "[reading|readings] had the same id at both ends, and [was|were] left out. If your kit numbers its tags and \
         its anchors apart, give the tag another id, or set `input.ranges.from` to `none` and leave out `tags`",
    );
    pub const OTHER_VEHICLE: Cause = Cause("other_vehicle", "");
    pub const UNCONFIRMED_ID: Cause = Cause("unconfirmed_id", "");
    pub const TOO_MANY_NODES: Cause = Cause(
        "too_many_nodes",
        "[range named a new node|ranges named new nodes] beyond the limit of 5000",
    );
    pub const BETWEEN_ANCHORS: Cause = Cause("between_anchors", "");
    pub const RATE_LIMITED: Cause = Cause("inter_node_rate", "");
    pub const PREFILTER: Cause = Cause("prefilter_gate", "");
    pub const BEFORE_START: Cause = Cause("before_start", "");
    pub const OUTLIER: Cause = Cause("outlier", "");
    pub const SUSPECTED: Cause = Cause("suspected", "");
    pub const RANGE_REPEATED: Cause = Cause("range_repeated", "");
    pub const IMU_REPEATED: Cause = Cause("imu_repeated", "");
    pub const UNUSABLE: Cause = Cause("unusable", "");
}

/// What was repaired or noticed in the input.
pub(super) mod event {
    use super::Cause;

    pub const PRESSURE_IN_HPA: Cause = Cause(
        "pressure_in_hpa",
        "[pressure was|pressures were] in hPa, not Pa, and [was|were] converted",
    );
    pub const VARIANCE_ZERO: Cause = Cause("range_variance_unknown", "");
    pub const VARIANCE_IGNORED: Cause = Cause(
        "range_variance_ignored",
        "[range|ranges] had an impossible variance, which was ignored",
    );
    pub const ODOMETRY_COVARIANCE: Cause = Cause("odometry_covariance_ignored", "");
    pub const ODOMETRY_JUMP: Cause =
        Cause("odometry_jump", "odometry [jump was|jumps were] bridged");
    pub const STAMP_SHARED: Cause = Cause("range_stamp_repeated", "");
    pub const OUT_OF_ORDER: Cause = Cause("applied_out_of_order", "");
    pub const TIME_WENT_BACK: Cause = Cause(
        "time_went_back",
        "[reset|resets] followed a jump back in time, as from a looping bag",
    );
    pub const CLOCK_STEPPED: Cause = Cause(
        "clock_stepped",
        "[step|steps] back of every clock [was|were] bridged, since the ranges went on unbroken",
    );
    pub const TIME_LEAPT: Cause = Cause(
        "time_leapt",
        "[gap|gaps] of over 10 s in every input [was|were] bridged: a pause, or a step of the clock",
    );
    /// By input.
    pub const SILENCES: [Cause; super::Input::COUNT] = [
        Cause("ranges_silent", ""),
        Cause("odometry_silent", ""),
        Cause("altitude_silent", ""),
        Cause("imu_silent", ""),
        // Differences come from the same radio as ranges.
        Cause("ranges_silent", ""),
        Cause("gnss_silent", ""),
    ];
}

/// Counts by cause. A handful are ever in use, so a list beats a map.
#[derive(Clone, Debug, Default)]
pub(super) struct Tally(Vec<(Cause, u64)>);

impl Tally {
    pub(super) fn add(&mut self, cause: Cause) {
        match self.0.iter_mut().find(|(known, _)| known.0 == cause.0) {
            Some((_, count)) => *count += 1,
            None => self.0.push((cause, 1)),
        }
    }

    pub(super) fn count(&self, cause: Cause) -> u64 {
        self.0.iter().find(|(known, _)| *known == cause).map_or(0, |(_, count)| *count)
    }

    fn by_key(&self) -> BTreeMap<&'static str, u64> {
        self.0.iter().map(|&(Cause(key, _), count)| (key, count)).collect()
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        let worded = self.0.iter().filter(|(Cause(_, warning), _)| !warning.is_empty());
        worded.map(|(Cause(_, warning), count)| counted(count, warning))
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Counters {
    pub received: [u64; Input::COUNT],
    pub used: [u64; Input::COUNT],
    /// Rejected as outliers or by the pre-filter's gate.
    disagreed: [u64; Input::COUNT],
    pub rejected: Tally,
    pub events: Tally,
    pub resets: u64,
}

/// More disagreement than this, of at least this many, is no outliers but a fault of the set-up.
const MAX_DISAGREEING_SHARE: f64 = 0.3;
const MIN_DISAGREEING: u64 = 50;
/// To lose less than one in this many of an input does no harm.
const MEASUREMENTS_PER_TRIFLE: u64 = 100;

impl Counters {
    pub(super) fn reject(&mut self, input: Input, cause: Cause) {
        self.rejected.add(cause);
        if [rejection::OUTLIER, rejection::PREFILTER].contains(&cause) {
            self.disagreed[input as usize] += 1;
        }
    }

    fn disagreements(&self) -> impl Iterator<Item = String> {
        let remedies = [
            (Input::Ranges, "check their ids (`input.ranges.to`), their unit and the anchors"),
            (
                Input::Differences,
                "check their unit, the anchors, and that each is the distance to `b` less that to `a`",
            ),
            (
                Input::Altitude,
                "check its topic and its sign, and give only one of `pressure` and `altitude`",
            ),
        ];
        remedies.into_iter().filter_map(|(input, remedy)| {
            let disagreed = self.disagreed[input as usize];
            let share = disagreed as f64 / (disagreed + self.used[input as usize]) as f64;
            (disagreed >= MIN_DISAGREEING && share > MAX_DISAGREEING_SHARE).then(|| {
                format!("{disagreed} messages of the {} input were outliers, which is too many: {remedy}", input.name())
            })
        })
    }

    fn trifles(&self) -> Vec<String> {
        let is_trifle = |(Cause(key, _), count): &&(Cause, u64)| {
            // A key that does not start with an input's name is held against the radio's count.
            let own = Input::ALL.into_iter().find(|it| key.starts_with(it.name()));
            let inputs = own.map_or(vec![Input::Ranges, Input::Differences], |it| vec![it]);
            count * MEASUREMENTS_PER_TRIFLE
                < inputs.iter().map(|it| self.received[*it as usize]).sum()
        };
        Tally(self.rejected.0.iter().filter(is_trifle).copied().collect()).warnings().collect()
    }

    pub(super) fn status(&self) -> Status {
        let by_input = |counts: [u64; Input::COUNT]| {
            let is_listed = |input: &Input| {
                !matches!(input, Input::Differences | Input::Fixes)
                    || self.received[*input as usize] > 0
            };
            Input::ALL
                .into_iter()
                .filter(is_listed)
                .map(|it| (it.name(), counts[it as usize]))
                .collect()
        };
        let mut warnings: Vec<String> = self
            .rejected
            .warnings()
            .chain(self.events.warnings())
            .chain(self.disagreements())
            .collect();
        if self.rejected.count(rejection::RANGE_TOO_LONG) * 2
            > self.received[Input::Ranges as usize]
        {
            warnings.push("most ranges are too long for metres and look like millimetres or centimetres: set `input.ranges.unit`, or raise `range.max`".to_owned());
        }
        let ranges = self.received[Input::Ranges as usize];
        let too_short = self.rejected.count(rejection::RANGE_TOO_SHORT);
        if too_short * 4 > ranges {
            warnings.push(format!("{too_short} of {ranges} ranges were below `range.min`: check `input.ranges.unit` and any thousands separators, or lower `range.min`"));
        }
        let shared = self.events.count(event::STAMP_SHARED);
        if shared * 4 > ranges {
            warnings.push(format!("{shared} of {ranges} ranges repeated their pair's last stamp, as when stamps are whole seconds: log finer times, or set `input.ranges.time` or `input.ranges.stamp`"));
        }
        Status {
            received: by_input(self.received),
            used: by_input(self.used),
            rejected: self.rejected.by_key(),
            events: self.events.by_key(),
            warnings,
            advice: Vec::new(),
            resets: self.resets,
            suspects: Vec::new(),
            trifles: self.trifles(),
        }
    }
}

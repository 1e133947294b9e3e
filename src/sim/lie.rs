//! An input that goes on reporting, and reports what is not so.

use std::collections::{BTreeMap, VecDeque};
use std::f64::consts::{FRAC_1_SQRT_2, PI};

use nalgebra::{Quaternion, UnitQuaternion, Vector3};

use super::settings::{Fields, Interval};
use super::simulator::Reading;
use crate::types::config::Field;
use crate::types::integrity::Suspect;
use crate::types::measurement::{Imu, Measurement, NodeId, Odometry, Range};

/// The largest count of millimetres in 16 bits, which some radios give for "no answer".
const PHANTOM_RANGE_M: f64 = 65.535;
const PHANTOM_ID: &str = "phantom";
/// The phantom answers once for this many ranges.
const PHANTOM_SPACING: u64 = 15;
/// One range in this many is a spike, of which the driver's filter keeps this share in the next.
const SPIKE_SPACING: u64 = 151;
const SPIKE_KEPT: f64 = 0.85;
const DIP_RAMP_S: f64 = 1.5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LieKind {
    #[default]
    None,
    FrozenRanges,
    SlowSpikes,
    PhantomBeacon,
    BarometerDip,
    OdometryRunsAway,
    OdometryStuck,
    OdometryZDown,
    OdometryClock,
    ImuFrozen,
    ImuBias,
    AnchorsSwapped,
    AnchorsZDown,
    ClockStep,
}

pub(super) const KINDS: &[(&str, LieKind)] = &[
    ("none", LieKind::None),
    ("frozen_ranges", LieKind::FrozenRanges),
    ("slow_spikes", LieKind::SlowSpikes),
    ("phantom_beacon", LieKind::PhantomBeacon),
    ("barometer_dip", LieKind::BarometerDip),
    ("odometry_runs_away", LieKind::OdometryRunsAway),
    ("odometry_stuck", LieKind::OdometryStuck),
    ("odometry_z_down", LieKind::OdometryZDown),
    ("odometry_clock", LieKind::OdometryClock),
    ("imu_frozen", LieKind::ImuFrozen),
    ("imu_bias", LieKind::ImuBias),
    ("anchors_swapped", LieKind::AnchorsSwapped),
    ("anchors_z_down", LieKind::AnchorsZDown),
    ("clock_step", LieKind::ClockStep),
];

impl LieKind {
    /// The input that should get the blame.
    pub(crate) fn culprit(self) -> Option<Suspect> {
        use LieKind::*;
        Some(match self {
            None | SlowSpikes | ClockStep => return Option::None,
            FrozenRanges => Suspect::Ranges,
            PhantomBeacon => Suspect::Link,
            BarometerDip => Suspect::Altimeter,
            OdometryRunsAway | OdometryStuck | OdometryZDown | OdometryClock => Suspect::Odometry,
            ImuFrozen | ImuBias => Suspect::Imu,
            AnchorsSwapped | AnchorsZDown => Suspect::Survey,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Lie {
    pub kind: LieKind,
    pub during_s: Interval,
    /// Multiplies the kind's usual size.
    pub size: f64,
}

impl Default for Lie {
    fn default() -> Self {
        Self { kind: LieKind::None, during_s: Interval { from: 0.0, to: f64::MAX }, size: 1.0 }
    }
}

impl Lie {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        vec![
            ("faults.lie.kind", Field::choice(&mut self.kind, KINDS)),
            ("faults.lie.during", Field::with(&mut self.during_s, Interval::parse)),
            ("faults.lie.size", Field::positive(&mut self.size)),
        ]
    }

    /// Whether the flight could be flown without what lies.
    pub(crate) fn is_of_a_sensor(&self) -> bool {
        self.kind.culprit().is_some_and(|it| it != Suspect::Survey)
    }

    /// Whether a measurement is of the sensor that lies. Frozen ranges are only a blackout.
    pub(crate) fn spoils(&self, measurement: &Measurement) -> bool {
        match (self.kind.culprit(), measurement) {
            (Some(Suspect::Ranges), Measurement::Range(it)) => self.during_s.contains(it.time_s),
            (Some(Suspect::Link), Measurement::Range(it)) => &*it.to == PHANTOM_ID,
            (Some(Suspect::Odometry), Measurement::Odometry(_))
            | (Some(Suspect::Altimeter), Measurement::Altitude(_))
            | (Some(Suspect::Imu), Measurement::Imu(_)) => true,
            _ => false,
        }
    }

    /// How far every stamp steps back.
    pub(crate) fn clock_step_s(&self) -> f64 {
        10.0 * self.size * f64::from(self.kind == LieKind::ClockStep)
    }

    /// The anchors as the user writes them down.
    pub(super) fn surveyed(&self, anchors_m: &mut [(NodeId, Vector3<f64>)]) {
        match (self.kind, anchors_m) {
            (LieKind::AnchorsSwapped, [first, second, ..]) => {
                std::mem::swap(&mut first.1, &mut second.1)
            }
            (LieKind::AnchorsZDown, all) => all.iter_mut().for_each(|it| it.1.z = -it.1.z),
            _ => {}
        }
    }
}

/// Turns honest readings into those of a lie.
#[derive(Default)]
pub(super) struct Liar {
    lie: Lie,
    ranges: u64,
    /// The first slot is always the vehicle's.
    tag: Option<NodeId>,
    /// By ends: the range that a frozen driver repeats, or what is left of a spike.
    held_m: BTreeMap<(NodeId, NodeId), f64>,
    /// The honest odometry's latest poses, oldest first, and the IMU's last honest reading.
    poses: VecDeque<Odometry>,
    imu: Option<Imu>,
}

impl Liar {
    pub(super) fn new(lie: Lie) -> Self {
        Self { lie, ..Self::default() }
    }

    pub(super) fn tell(&mut self, mut reading: Reading) -> Reading {
        if self.lie.kind == LieKind::None {
            return reading;
        }
        let (honest, time_s) = (reading.measurement.clone(), reading.truth.time_s);
        let Lie { kind, during_s, size } = self.lie;
        let is_on = during_s.contains(time_s);
        match &mut reading.measurement {
            Measurement::Range(range) => self.range(range, is_on),
            Measurement::Odometry(odometry) => self.odometry(odometry, is_on),
            Measurement::Altitude(altitude) if kind == LieKind::BarometerDip => {
                let inside_s = (time_s - during_s.from).min(during_s.to - time_s);
                altitude.altitude_m -= 4.0 * size * (inside_s / DIP_RAMP_S).clamp(0.0, 1.0);
            }
            Measurement::Imu(imu) if is_on && kind == LieKind::ImuFrozen => {
                *imu = Imu { time_s, ..*self.imu.get_or_insert(*imu) };
            }
            Measurement::Imu(imu) if is_on && kind == LieKind::ImuBias => {
                imu.acceleration_m_s2 += size * Vector3::new(1.5, -1.0, 1.0);
            }
            _ => {}
        }
        reading.faulty |= reading.measurement != honest;
        if kind == LieKind::ClockStep && time_s >= during_s.from {
            reading.measurement = reading.measurement.restamped(time_s - self.lie.clock_step_s());
        }
        reading
    }

    fn range(&mut self, range: &mut Range, is_on: bool) {
        self.ranges += 1;
        let tag = self.tag.get_or_insert_with(|| range.from.clone()).clone();
        let ends = (range.from.clone(), range.to.clone());
        match self.lie.kind {
            LieKind::FrozenRanges if is_on => {
                range.range_m = *self.held_m.entry(ends).or_insert(range.range_m);
            }
            LieKind::FrozenRanges => _ = self.held_m.insert(ends, range.range_m),
            LieKind::SlowSpikes => {
                let excess_m = self.held_m.entry(ends).or_default();
                let spikes = is_on && self.ranges.is_multiple_of(SPIKE_SPACING);
                *excess_m = if spikes { 3.0 * self.lie.size } else { *excess_m * SPIKE_KEPT };
                range.range_m += *excess_m;
            }
            LieKind::PhantomBeacon if is_on && self.ranges.is_multiple_of(PHANTOM_SPACING) => {
                (range.from, range.to) = (tag, PHANTOM_ID.into());
                range.range_m = PHANTOM_RANGE_M;
            }
            _ => {}
        }
    }

    fn odometry(&mut self, odometry: &mut Odometry, is_on: bool) {
        let (Lie { kind, during_s, size }, time_s) = (self.lie, odometry.time_s);
        match kind {
            LieKind::OdometryRunsAway => {
                let run_s = time_s.clamp(during_s.from, during_s.to) - during_s.from;
                odometry.position_m += Vector3::new(0.4, -0.3, 0.1) * size * run_s.powi(2) / 2.0;
            }
            LieKind::OdometryStuck if is_on => {
                self.poses.extend(self.poses.is_empty().then_some(*odometry));
                *odometry = Odometry { time_s, ..self.poses[0] };
            }
            LieKind::OdometryZDown if is_on => {
                let ned_from_enu = Quaternion::new(0.0, FRAC_1_SQRT_2, FRAC_1_SQRT_2, 0.0);
                let flu_from_frd = UnitQuaternion::from_euler_angles(PI, 0.0, 0.0).into_inner();
                odometry.position_m = odometry.position_m.yx().push(-odometry.position_m.z);
                odometry.orientation = ned_from_enu * odometry.orientation * flu_from_frd;
            }
            LieKind::OdometryClock if is_on => {
                // Stamps that are ahead label what happened earlier.
                self.poses.push_back(*odometry);
                while self.poses.get(1).is_some_and(|it| it.time_s <= time_s - size) {
                    self.poses.pop_front();
                }
                *odometry = Odometry { time_s, ..self.poses[0] };
            }
            _ => {}
        }
    }
}

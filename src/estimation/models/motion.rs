//! How the vehicle gets from one moment to another: the next state, its derivative F, and the noise Q.

use arrayvec::ArrayVec;
use nalgebra::{UnitQuaternion, Vector2, Vector3};

use super::alignment::{by_heading_vector, heading_vector, walk_per_s};
use super::drive::{Drive, Forgotten, Sensor, unknown_variance};
use super::inertial::{ImuSums, Preintegrated};
use super::noise::{Noise, Source};
use crate::estimation::state::{Core, CoreExt, Key, MOVING_LEN};
use crate::math::rotation::{swing, turn_about_z};
use crate::types::config::Coasting;

const POSITION: usize = Key::Position.at();
const VELOCITY: usize = Key::Velocity.at();
const HEADING: usize = Key::Heading.at();
const ALTIMETER_BIAS: usize = Key::AltimeterBias.at();

const HEADING_VECTOR: usize = Key::HeadingVector.at();

/// The numbers of a `Core` whose change an odometry measures.
pub(crate) const ODOMETRIC: [usize; 4] = [POSITION, POSITION + 1, POSITION + 2, HEADING];

/// Of a vehicle that nothing is known about, along each axis.
pub(crate) const TYPICAL_SPEED_M_S: f64 = 2.0;
/// Unseen, a vehicle keeps its course for about this long.
const COURSE_LIFE_S: f64 = 20.0;
/// A longer gap is taken for a step of the clock, and predicted as this one.
pub(crate) const LONGEST_PREDICTION_S: f64 = 300.0;
/// The biases of ordinary MEMS sensors wander by this much: in rad/s, and in m/s², for each √s.
const BIAS_DRIFTS: [(Key, f64); 2] = [(Key::GyroBias, 5e-5), (Key::AccelerometerBias, 1e-3)];
/// Keeps Q invertible where a user states no noise.
const LEAST_VARIANCE: f64 = 1e-11;

/// What the odometry and the IMU say at one moment, along the axes of one frame that never jumps.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reckoning {
    pub time_s: f64,
    /// For how long the yaw-rate bias has been turning the odometry's frame.
    pub drifted_s: f64,
    pub odometer_m: Vector3<f64>,
    pub velocity_m_s: Vector3<f64>,
    /// The odometry's, or else the IMU's.
    pub attitude: UnitQuaternion<f64>,
    pub imu: ImuSums,
    pub vehicle: Vehicle,
}

/// What the models must know of how the vehicle is built.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Vehicle {
    /// Its tags stand far enough apart to show its heading.
    pub has_tag_baseline: bool,
    /// Its z is fixed.
    pub is_grounded: bool,
}

/// Variances beyond a motion's own, where the vehicle was lost or the odometry restarted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Inflation {
    pub position_m2: f64,
    pub heading_rad2: f64,
    pub altimeter_m2: f64,

    /// The vehicle is likelier to be at a height of zero than at any other.
    pub is_likely_landed: bool,
}

/// One entry of a sparse matrix over a `Core`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SparseEntry {
    pub target: usize,
    pub source: usize,
    pub slope: f64,
}

pub(crate) type Blend = ArrayVec<SparseEntry, 16>;

pub(super) fn link(target: usize, source: usize, slope: f64) -> SparseEntry {
    SparseEntry { target, source, slope }
}

#[derive(Clone, Debug)]
pub(crate) struct Transition {
    pub next: Core,
    /// Only an IMU has so many links that they must be allocated.
    pub(super) few_links: ArrayVec<SparseEntry, 12>,
    pub(super) many_links: Vec<SparseEntry>,
    pub forgotten: &'static Forgotten,
}

impl Transition {
    /// Of no time at all.
    pub(crate) fn none(core: &Core) -> Self {
        Self {
            next: *core,
            few_links: ArrayVec::new(),
            many_links: Vec::new(),
            forgotten: &Forgotten::NONE,
        }
    }

    /// F − I, but for the forgotten keys.
    pub(crate) fn links(&self) -> &[SparseEntry] {
        if self.many_links.is_empty() { &self.few_links } else { &self.many_links }
    }

    /// Takes the slopes by the odometry's scale from a step that was this much longer.
    pub(crate) fn lengthen_step(&mut self, by: &Core) {
        for link in self.few_links.iter_mut().filter(|link| link.source == Key::OdometryScale.at())
        {
            link.slope += by[link.target];
        }
    }

    /// A late IMU's position lags by its latency times the velocity, so that lag changes as the velocity does.
    fn make_up_for_latency(&mut self, core: &Core) {
        let latency_s = core.scalar(Key::ImuLatency);
        for axis in 0..3 {
            let (position, velocity) = (POSITION + axis, VELOCITY + axis);
            let of_velocity: ArrayVec<_, 12> =
                self.many_links.iter().filter(|it| it.target == velocity).copied().collect();
            for own in self.many_links.iter_mut().filter(|it| it.target == position) {
                let gained = of_velocity.iter().find(|it| it.source == own.source);
                own.slope += latency_s * gained.map_or(0.0, |it| it.slope);
            }
            let gained_m_s = self.next[velocity] - core[velocity];
            self.next[position] += latency_s * gained_m_s;
            self.many_links.push(link(position, Key::ImuLatency.at(), gained_m_s));
        }
    }

    /// Turns a derivative by the next state into one by the state before.
    pub(crate) fn pull_back(&self, jacobian: &Core) -> Core {
        let mut pulled = self.forgotten.cleared(jacobian);
        self.links().iter().for_each(|it| pulled[it.source] += it.slope * jacobian[it.target]);
        pulled
    }
}

/// Q = L D Lᵀ: each number has a noise of its own, and the links pass some of it on to others.
#[derive(Clone, Debug, Default)]
pub(crate) struct Disturbance {
    pub variances: [f64; MOVING_LEN],
    /// The level that each variance grows with, and the part of it that is in proportion to that level.
    pub sources: [Option<(Source, f64)>; MOVING_LEN],
    pub links: ArrayVec<SparseEntry, 3>,
}

impl Disturbance {
    pub(crate) fn loosen(&mut self, inflation: &Inflation) {
        let Inflation { position_m2, heading_rad2, altimeter_m2, .. } = *inflation;
        // A velocity is no better than the positions that it came from.
        let axes = (POSITION..VELOCITY + 3).map(|index| (index, position_m2));
        for (index, extra) in axes.chain([(HEADING, heading_rad2), (ALTIMETER_BIAS, altimeter_m2)])
        {
            if extra > 0.0 {
                self.variances[index] += extra;
                self.sources[index] = None;
                self.links.retain(|link| link.source != index);
            }
        }
    }

    /// The position's variance along each axis, with x and y alike so that a turn of the map changes nothing.
    pub(crate) fn position_m2(&self) -> Vector3<f64> {
        let mut variances_m2 = Vector3::from_column_slice(&self.variances[..3]);
        for link in &self.links {
            variances_m2[link.target - POSITION] +=
                link.slope.powi(2) * self.variances[link.source];
        }
        let level_m2 = variances_m2.x.midpoint(variances_m2.y);
        Vector3::new(level_m2, level_m2, variances_m2.z)
    }
}

/// One stretch of travel. It may run backwards in time.
#[derive(Clone, Debug)]
pub(crate) struct Motion {
    drive: Drive,
    start_s: f64,
    duration_s: f64,
    drifted_s: f64,
    shaken: Vector2<f64>,
    displacement_m: Vector3<f64>,
    end_velocity_m_s: Vector3<f64>,
    inertial: Option<Box<Preintegrated>>,
    is_beside_odometry: bool,
}

impl Motion {
    pub(crate) fn between(drive: Drive, from: &Reckoning, to: &Reckoning) -> Self {
        Self {
            drive,
            start_s: from.time_s,
            duration_s: (to.time_s - from.time_s).min(LONGEST_PREDICTION_S),
            drifted_s: (to.drifted_s - from.drifted_s).min(LONGEST_PREDICTION_S),
            shaken: (to.imu.shaken - from.imu.shaken).abs(),
            displacement_m: to.odometer_m - from.odometer_m,
            end_velocity_m_s: to.velocity_m_s,
            inertial: drive.uses_imu().then(|| Box::new(Preintegrated::between(from, to))),
            is_beside_odometry: false,
        }
    }

    /// The IMU's, where an odometry keeps the position on time. Nobody aligns the two sensors' clocks
    /// and mountings, so the IMU may be late, and it strays further than its noise explains.
    pub(crate) fn beside_odometry(from: &Reckoning, to: &Reckoning) -> Self {
        Self { is_beside_odometry: true, ..Self::between(Drive::Inertial, from, to) }
    }

    pub(crate) fn drive(&self) -> Drive {
        self.drive
    }

    pub(crate) fn duration_s(&self) -> f64 {
        self.duration_s
    }

    /// The same as `transition(core).next`, for less.
    pub(crate) fn next(&self, core: &Core) -> Core {
        match self.inertial.as_ref().filter(|_| !self.is_beside_odometry) {
            Some(inertial) => inertial.transition(self.drive, (core, self.duration_s), false).next,
            None => self.transition(core).next,
        }
    }

    pub(crate) fn transition(&self, core: &Core) -> Transition {
        if let Some(inertial) = &self.inertial {
            let mut transition = inertial.transition(self.drive, (core, self.duration_s), true);
            if self.is_beside_odometry {
                transition.make_up_for_latency(core);
            }
            return transition;
        }
        let (duration_s, bias) = (self.duration_s, Key::YawRateBias.at());
        let (mut next, mut links) = (self.drive.forgotten().cleared(core), ArrayVec::new());
        next[HEADING] -= core[bias] * self.drifted_s;
        let (moved_m, velocity_m_s) = if self.drive == Drive::Odometry {
            let turn = nalgebra::UnitComplex::new(core[HEADING].midpoint(next[HEADING]));
            let turned = |vector: Vector3<f64>| (turn * vector.xy()).push(vector.z);
            let (stepped_m, velocity_m_s) =
                (turned(self.displacement_m), turned(self.end_velocity_m_s));
            let level_m = stepped_m.xy().push(0.0);
            let moved_m = stepped_m + core.scalar(Key::OdometryScale) * level_m;
            for (first, turning) in [(POSITION, swing(moved_m)), (VELOCITY, swing(velocity_m_s))] {
                for axis in 0..2 {
                    links.push(link(first + axis, HEADING, turning[axis]));
                    links.push(link(first + axis, bias, -turning[axis] * self.drifted_s / 2.0));
                }
            }
            let scale = Key::OdometryScale.at();
            links.extend((0..2).map(|axis| link(POSITION + axis, scale, level_m[axis])));
            (moved_m, velocity_m_s)
        } else if self.drive.uses_odometry() {
            let [moved_m, velocity_m_s] =
                [(POSITION, self.displacement_m), (VELOCITY, self.end_velocity_m_s)].map(
                    |(first, vector)| {
                        let slopes = by_heading_vector(vector.xy());
                        links.extend(
                            (0..4).map(|it| {
                                link(first + it % 2, HEADING_VECTOR + it / 2, slopes[it])
                            }),
                        );
                        (slopes * heading_vector(core)).push(vector.z)
                    },
                );
            (moved_m, velocity_m_s)
        } else if self.drive.keeps_velocity() {
            links.extend((0..3).map(|axis| link(POSITION + axis, VELOCITY + axis, duration_s)));
            (core.vector(Key::Velocity) * duration_s, core.vector(Key::Velocity))
        } else {
            Default::default()
        };
        links.push(link(HEADING, bias, -self.drifted_s));

        next.set_vector(Key::Position, core.vector(Key::Position) + moved_m);
        next.set_vector(Key::Velocity, velocity_m_s);
        Transition {
            next,
            few_links: links,
            many_links: Vec::new(),
            forgotten: self.drive.forgotten(),
        }
    }

    pub(crate) fn disturbance(&self, core: &Core, noise: &Noise) -> Disturbance {
        let duration_s = self.duration_s.abs();
        let mut variances = [0.0; MOVING_LEN];
        for (key, drift) in BIAS_DRIFTS {
            variances[key.indices()].fill((drift * drift * duration_s).max(LEAST_VARIANCE));
        }
        if let Drive::Aligning(sensor) = self.drive {
            variances[Key::HeadingVector.indices()]
                .fill((walk_per_s(core, sensor) * duration_s).max(LEAST_VARIANCE));
        }
        for key in self.drive.forgotten().keys {
            variances[key.indices()].fill(unknown_variance(*key));
        }
        // Until the heading is known, the sensor's noise may have been taken the wrong way too.
        let level_share =
            if self.drive.is_measured() && !self.drive.has_attitude() { 2.0 } else { 1.0 };
        let shares = [level_share, level_share, 1.0];
        let (mut sources, mut links) = ([None; MOVING_LEN], ArrayVec::new());
        let mut walk = |index: usize, source: Source, time: f64| {
            variances[index] = (noise.variance(source) * time).max(LEAST_VARIANCE);
            sources[index] = Some((source, variances[index]));
        };
        walk(HEADING, Source::OdometryYaw, duration_s);
        walk(ALTIMETER_BIAS, Source::AltimeterDrift, duration_s);
        match self.drive {
            Drive::Odometry | Drive::Aligning(Sensor::Odometry) => {
                walk(POSITION, Source::OdometryHorizontal, level_share * duration_s);
                walk(POSITION + 1, Source::OdometryHorizontal, level_share * duration_s);
                walk(POSITION + 2, Source::OdometryVertical, duration_s);
                let by_heading_m = swing(turn_about_z(core[HEADING], self.displacement_m)) / 2.0;
                let turning = (0..2).filter(|_| self.drive.has_attitude());
                links
                    .extend(turning.map(|axis| link(POSITION + axis, HEADING, by_heading_m[axis])));
            }
            Drive::Inertial | Drive::Aligning(_) | Drive::CONSTANT_VELOCITY => {
                let mut by_axis = [Source::Acceleration, Source::ClimbAcceleration];
                if self.drive.uses_imu() {
                    by_axis = [Source::Accelerometer; 2];
                    self.turned_by_gyro().for_each(|it| walk(it, Source::Gyro, duration_s));
                }
                for (axis, share) in shares.into_iter().enumerate() {
                    let source = by_axis[axis / 2];
                    walk(VELOCITY + axis, source, share * duration_s);
                    walk(POSITION + axis, source, share * duration_s.powi(3) / 12.0);
                    links.push(link(POSITION + axis, VELOCITY + axis, self.duration_s / 2.0));
                }
            }
            Drive::Coasting(Coasting::RandomWalk) => {
                (0..3).for_each(|axis| walk(POSITION + axis, Source::RandomWalk, duration_s));
            }
            Drive::Blind { since_s } => {
                let strayed_m2 = |age_s: f64| {
                    (TYPICAL_SPEED_M_S * age_s).powi(2) / (1.0 + age_s / COURSE_LIFE_S)
                };
                let age_s = (self.start_s - since_s).max(0.0);
                let grown_m2 = strayed_m2(age_s + duration_s) - strayed_m2(age_s);
                variances[..3].fill(grown_m2.max(LEAST_VARIANCE));
            }
        }
        if self.inertial.is_some() {
            // What the readings show of themselves is known at once, so only the rest is learned.
            self.turned_by_gyro().for_each(|index| variances[index] += self.shaken.x);
            for (axis, share) in shares.into_iter().enumerate() {
                variances[VELOCITY + axis] += share * self.shaken.y;
                variances[POSITION + axis] += share * self.shaken.y * duration_s.powi(2) / 12.0;
            }
        }
        if self.is_beside_odometry {
            links.iter_mut().for_each(|it| it.slope += core.scalar(Key::ImuLatency));
            let levels = [Source::ImuShift, Source::ImuShift, Source::ImuShift, Source::ImuTurn];
            for (index, source) in ODOMETRIC.into_iter().zip(levels) {
                let variance = noise.variance(source) * duration_s;
                variances[index] += variance;
                sources[index] = Some((source, variance));
            }
        }
        Disturbance { variances, sources, links }
    }

    fn turned_by_gyro(&self) -> impl Iterator<Item = usize> {
        Key::Tilt.indices().chain(self.drive.has_attitude().then_some(HEADING))
    }

    /// How far through this motion a time lies, from 0 to 1.
    pub(crate) fn share(&self, time_s: f64) -> f64 {
        ((time_s - self.start_s) / self.duration_s.max(f64::MIN_POSITIVE)).clamp(0.0, 1.0)
    }

    /// How much of the noise that the whole motion met had been met by a share of it.
    pub(crate) fn blend(&self, share: f64) -> Blend {
        let mut links = ArrayVec::new();
        links.extend(
            [HEADING, ALTIMETER_BIAS, HEADING_VECTOR, HEADING_VECTOR + 1]
                .map(|index| link(index, index, share)),
        );
        for (position, velocity) in (0..3).map(|axis| (POSITION + axis, VELOCITY + axis)) {
            if self.drive.keeps_velocity() && self.duration_s > 0.0 {
                // The cubic Hermite spline, and its derivative.
                let rest = 1.0 - share;
                links.extend([
                    link(position, position, share * share * (3.0 - 2.0 * share)),
                    link(position, velocity, -share * share * rest * self.duration_s),
                    link(velocity, position, 6.0 * share * rest / self.duration_s),
                    link(velocity, velocity, share * (3.0 * share - 2.0)),
                ]);
            } else {
                links.push(link(position, position, share));
            }
        }
        links
    }

    /// The share of the position's variance that remains in between, once both ends are known.
    pub(crate) fn looseness(&self, share: f64) -> f64 {
        let between = share * (1.0 - share);
        if self.drive.keeps_velocity() { between.powi(3) } else { between }
    }
}

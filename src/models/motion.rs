//! How the vehicle gets from one moment to another: the next state, its derivative F, and the noise Q.

use arrayvec::ArrayVec;
use nalgebra::{UnitQuaternion, Vector2, Vector3};

use super::inertial::Preintegrated;
use super::noise::{Noise, Source};
use crate::config::Coasting;
use crate::math::rotation::{swing, turn_about_z};
use crate::state::{Core, CoreExt, Key, MOVING_LEN};

const POSITION: usize = Key::Position.at();
const VELOCITY: usize = Key::Velocity.at();
const HEADING: usize = Key::Heading.at();
const ALTIMETER_BIAS: usize = Key::AltimeterBias.at();
const TILT: usize = Key::Tilt.at();

/// Of a frame that the accelerometer alone keeps level.
pub(crate) const UNKNOWN_TILT_VARIANCE_RAD2: f64 = 0.01;

/// Of a vehicle that nothing is known about, along each axis.
pub(crate) const TYPICAL_SPEED_M_S: f64 = 2.0;
/// Unseen, a vehicle keeps its course for about this long.
const COURSE_LIFE_S: f64 = 20.0;
/// A longer gap is taken for a step of the clock, and predicted as this one.
pub(crate) const LONGEST_PREDICTION_S: f64 = 300.0;
/// Keeps Q invertible where a user states no noise.
const LEAST_VARIANCE: f64 = 1e-11;

/// What the odometry says at one moment, along the axes of a frame that never jumps. Without
/// odometry, it holds the IMU's summed readings.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reckoning {
    pub time_s: f64,
    /// For how long the yaw-rate bias has been turning the odometry's frame.
    pub drifted_s: f64,
    pub odometer_m: Vector3<f64>,
    pub velocity_m_s: Vector3<f64>,
    pub attitude: UnitQuaternion<f64>,
    /// The sum of the turns that have kept the IMU's frame level.
    pub levelled_rad: Vector2<f64>,
    /// The variance that vibration and gaps have left in the IMU's sums: of the attitude, and of the velocity.
    pub shaken: Vector2<f64>,
}

/// What carries the vehicle forward.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Drive {
    Odometry,
    Inertial,
    /// An IMU whose heading is unknown. It gives the height, while the rest coasts.
    Vertical,
    Coasting(Coasting),
    /// Neither odometry nor ranges. The last velocity would only carry the pose off.
    Blind {
        since_s: f64,
    },
    /// An odometry whose heading is unknown still says how far the vehicle is from where it read this.
    Unheaded {
        odometer_m: Vector2<f64>,
    },
}

impl Drive {
    /// Whether the body's attitude in the map is known.
    pub(crate) fn has_attitude(self) -> bool {
        matches!(self, Self::Odometry | Self::Inertial)
    }

    pub(crate) fn keeps_velocity(self) -> bool {
        matches!(self, Self::Inertial | Self::Vertical | Self::Coasting(Coasting::ConstantVelocity))
    }

    /// Whether only the ranges carry the vehicle horizontally.
    pub(crate) fn coasts(self) -> bool {
        matches!(self, Self::Vertical | Self::Coasting(_))
    }
}

/// Variances beyond a motion's own, where the vehicle was lost or the odometry restarted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Inflation {
    pub position_m2: f64,
    pub heading_rad2: f64,
    pub altimeter_m2: f64,
    /// What the heading is expected to change by, where it passes from one sensor's frame to another's.
    pub turn_rad: f64,
}

/// One entry of a sparse matrix over a `Core`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SparseEntry {
    pub target: usize,
    pub source: usize,
    pub slope: f64,
}

fn link(target: usize, source: usize, slope: f64) -> SparseEntry {
    SparseEntry { target, source, slope }
}

#[derive(Clone, Debug)]
pub(crate) struct Transition {
    pub next: Core,
    /// Only an IMU has so many links that they must be allocated.
    pub(super) few_links: ArrayVec<SparseEntry, 12>,
    pub(super) many_links: Vec<SparseEntry>,
    /// Whether the next velocity owes nothing to the last, so that its diagonal in F is zero.
    pub forgets_velocity: bool,
}

impl Transition {
    /// Of no time at all.
    pub(crate) fn none(core: &Core) -> Self {
        Self {
            next: *core,
            few_links: ArrayVec::new(),
            many_links: Vec::new(),
            forgets_velocity: false,
        }
    }

    /// F − I. No source is the target of an earlier link, so they can be applied in turn.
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

    /// Turns a derivative by the next state into one by the state before.
    pub(crate) fn pull_back(&self, jacobian: &Core) -> Core {
        let mut pulled = *jacobian;
        if self.forgets_velocity {
            pulled.set_vector(Key::Velocity, Vector3::zeros());
        }
        self.links().iter().for_each(|it| pulled[it.source] += it.slope * jacobian[it.target]);
        pulled
    }
}

/// Q = L D Lᵀ: each number has a noise of its own, and the links pass some of it on to others.
#[derive(Clone, Debug)]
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
    start_m: Vector2<f64>,
    displacement_m: Vector3<f64>,
    end_velocity_m_s: Vector3<f64>,
    inertial: Option<Box<Preintegrated>>,
}

impl Motion {
    pub(crate) fn between(drive: Drive, from: &Reckoning, to: &Reckoning) -> Self {
        Self {
            drive,
            start_s: from.time_s,
            duration_s: (to.time_s - from.time_s).min(LONGEST_PREDICTION_S),
            drifted_s: (to.drifted_s - from.drifted_s).min(LONGEST_PREDICTION_S),
            shaken: (to.shaken - from.shaken).abs(),
            start_m: from.odometer_m.xy(),
            displacement_m: to.odometer_m - from.odometer_m,
            end_velocity_m_s: to.velocity_m_s,
            inertial: matches!(drive, Drive::Inertial | Drive::Vertical)
                .then(|| Box::new(Preintegrated::between(from, to))),
        }
    }

    pub(crate) fn duration_s(&self) -> f64 {
        self.duration_s
    }

    pub(crate) fn transition(&self, core: &Core) -> Transition {
        if let Some(inertial) = self.inertial.as_ref().filter(|_| self.drive == Drive::Inertial) {
            return inertial.transition(core, self.duration_s);
        }
        let (duration_s, bias) = (self.duration_s, Key::YawRateBias.at());
        let (mut next, mut links) = (*core, ArrayVec::new());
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
        } else if self.drive.keeps_velocity() {
            links.extend((0..3).map(|axis| link(POSITION + axis, VELOCITY + axis, duration_s)));
            let climb = self.inertial.as_ref().map(|it| it.climb(core, duration_s, &mut links));
            let [risen_m, gained_m_s] = climb.unwrap_or_default().map(|it| Vector3::z() * it);
            (
                core.vector(Key::Velocity) * duration_s + risen_m,
                core.vector(Key::Velocity) + gained_m_s,
            )
        } else {
            let climbs = matches!(self.drive, Drive::Unheaded { .. });
            (Vector3::z() * self.displacement_m.z * f64::from(climbs), Vector3::zeros())
        };
        links.push(link(HEADING, bias, -self.drifted_s));
        next.set_vector(Key::Position, core.vector(Key::Position) + moved_m);
        next.set_vector(Key::Velocity, velocity_m_s);
        Transition {
            next,
            few_links: links,
            many_links: Vec::new(),
            forgets_velocity: !self.drive.keeps_velocity(),
        }
    }

    pub(crate) fn disturbance(&self, core: &Core, noise: &Noise) -> Disturbance {
        let duration_s = self.duration_s.abs();
        let mut variances = [TYPICAL_SPEED_M_S.powi(2) / 4.0; MOVING_LEN];
        variances[TILT..TILT + 2]
            .fill((UNKNOWN_TILT_VARIANCE_RAD2 * duration_s).max(LEAST_VARIANCE));
        let (mut sources, mut links) = ([None; MOVING_LEN], ArrayVec::new());
        let mut walk = |index: usize, source: Source, time: f64| {
            variances[index] = (noise.variance(source) * time).max(LEAST_VARIANCE);
            sources[index] = Some((source, variances[index]));
        };
        walk(HEADING, Source::OdometryYaw, duration_s);
        walk(ALTIMETER_BIAS, Source::AltimeterDrift, duration_s);
        match self.drive {
            Drive::Odometry => {
                walk(POSITION, Source::OdometryHorizontal, duration_s);
                walk(POSITION + 1, Source::OdometryHorizontal, duration_s);
                walk(POSITION + 2, Source::OdometryVertical, duration_s);
                let by_heading_m = swing(turn_about_z(core[HEADING], self.displacement_m)) / 2.0;
                links.extend((0..2).map(|axis| link(POSITION + axis, HEADING, by_heading_m[axis])));
            }
            Drive::Inertial | Drive::Vertical | Drive::Coasting(Coasting::ConstantVelocity) => {
                let of_climb = self
                    .inertial
                    .as_ref()
                    .map_or(Source::ClimbAcceleration, |_| Source::Accelerometer);
                let mut by_axis = [Source::Acceleration, of_climb];
                if self.drive == Drive::Inertial {
                    by_axis = [Source::Accelerometer; 2];
                    [TILT, TILT + 1, HEADING]
                        .into_iter()
                        .for_each(|it| walk(it, Source::Gyro, duration_s));
                }
                for axis in 0..3 {
                    let source = by_axis[axis / 2];
                    walk(VELOCITY + axis, source, duration_s);
                    walk(POSITION + axis, source, duration_s.powi(3) / 12.0);
                    links.push(link(POSITION + axis, VELOCITY + axis, self.duration_s / 2.0));
                }
            }
            Drive::Coasting(Coasting::RandomWalk) => {
                (0..3).for_each(|axis| walk(POSITION + axis, Source::RandomWalk, duration_s));
            }
            Drive::Unheaded { odometer_m } => {
                let strayed_m2 = |at_m: Vector2<f64>| (at_m - odometer_m).norm_squared() / 2.0;
                let grown_m2 =
                    strayed_m2(self.start_m + self.displacement_m.xy()) - strayed_m2(self.start_m);
                walk(POSITION + 2, Source::OdometryVertical, duration_s);
                let walk_m2 = noise.variance(Source::OdometryHorizontal) * duration_s;
                variances[..2].fill(walk_m2.max(LEAST_VARIANCE) + grown_m2.max(0.0));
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
            let turns = [TILT, TILT + 1, HEADING].map(|index| (index, self.shaken.x));
            let moves = (0..3).flat_map(|axis| {
                [
                    (VELOCITY + axis, self.shaken.y),
                    (POSITION + axis, self.shaken.y * duration_s.powi(2) / 12.0),
                ]
            });
            // What the readings show of themselves is known at once, so only the rest is learned.
            moves.chain(turns).for_each(|(index, shown)| variances[index] += shown);
        }
        Disturbance { variances, sources, links }
    }

    /// How far through this motion a time lies, from 0 to 1.
    pub(crate) fn share(&self, time_s: f64) -> f64 {
        ((time_s - self.start_s) / self.duration_s.max(f64::MIN_POSITIVE)).clamp(0.0, 1.0)
    }

    /// How much of the noise that the whole motion met had been met by a share of it.
    pub(crate) fn blend(&self, share: f64) -> ArrayVec<SparseEntry, 16> {
        let mut links = ArrayVec::new();
        links.extend(
            [HEADING, ALTIMETER_BIAS, TILT, TILT + 1].map(|index| link(index, index, share)),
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

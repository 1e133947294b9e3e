//! Whether a pose can be flown on, and how far off it may be.

use nalgebra::Matrix3;

/// A normal error passes this many sigmas less than once in ten thousand times, in a plane too.
pub(crate) const BOUND_SIGMAS: f64 = 4.3;

/// What may be done with a pose.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum IntegrityState {
    /// The pose has not been usable yet.
    #[default]
    Starting,
    /// The inputs agree.
    Tracking,
    /// An input is left out or silent, and the others hold the pose within its bounds.
    Degraded,
    /// Nothing confirms the pose.
    Lost,
}

impl IntegrityState {
    /// The word that files use.
    pub fn name(self) -> &'static str {
        ["starting", "tracking", "degraded", "lost"][self as usize]
    }

    /// Whether the bounds hold, so that a vehicle may fly on the pose.
    pub fn is_usable(self) -> bool {
        matches!(self, Self::Tracking | Self::Degraded)
    }
}

/// An input that can lie. `Status::suspects` names the radios too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Suspect {
    /// The ranges to some of the nodes.
    Link,
    /// All of the ranges.
    Ranges,
    Odometry,
    Imu,
    Altimeter,
    /// The anchors' coordinates.
    Survey,
    /// The satellite receiver.
    Gnss,
}

impl Suspect {
    /// The word that files and messages use.
    pub fn name(self) -> &'static str {
        ["link", "ranges", "odometry", "imu", "altimeter", "survey", "gnss"][self as usize]
    }
}

/// A pose's state, and bounds on its position's error that allow for one input that lies.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Integrity {
    pub state: IntegrityState,
    pub horizontal_m: f64,
    pub vertical_m: f64,
    pub suspect: Option<Suspect>,
}

impl Integrity {
    /// With the bounds that a covariance gives while every input is honest.
    pub(crate) fn of(state: IntegrityState, covariance_m2: &Matrix3<f64>) -> Self {
        let [horizontal_m, vertical_m] = sigmas_m(covariance_m2).map(|it| BOUND_SIGMAS * it);
        Self { state, horizontal_m, vertical_m, suspect: None }
    }
}

/// The sigma along the worst horizontal direction, and the vertical one.
pub(crate) fn sigmas_m(covariance_m2: &Matrix3<f64>) -> [f64; 2] {
    let c = covariance_m2;
    let widest_m2 = (c.m11 + c.m22) / 2.0 + ((c.m11 - c.m22) / 2.0).hypot(c.m12);
    [widest_m2, c.m33].map(|it| it.max(0.0).sqrt())
}

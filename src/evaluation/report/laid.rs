//! Errors once the map is laid onto the true one, since without anchors its frame is arbitrary.

use nalgebra::{Matrix3, Vector3};

use super::moments::Moments;
use super::nees;
use crate::io::log::Truth;
use crate::math::rotation::yaw_rotation;
use crate::pipeline::Status;
use crate::sim::Scenario;
use crate::types::estimate::{Beacon, BeaconState};

/// Fewer beacons than this do not fix a mirror image.
const MIN_FITTED: usize = 3;

/// What the sensors leave open of the map frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freedom {
    /// Known nodes fix it.
    None,
    /// A shift and a yaw.
    Level,
    /// Those, and left against right.
    LevelOrMirrored,
    /// A shift, and any rotation or mirror image.
    Any,
}

/// A turn, which may mirror, and then a shift, which carry the map frame onto the truth's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Laying {
    pub turn: Matrix3<f64>,
    pub shift_m: Vector3<f64>,
}

impl Default for Laying {
    fn default() -> Self {
        Self { turn: Matrix3::identity(), shift_m: Vector3::zeros() }
    }
}

impl Laying {
    pub(crate) fn onto_truth(&self, place_m: Vector3<f64>) -> Vector3<f64> {
        self.turn * place_m + self.shift_m
    }

    /// An error that is taken in the map frame can be held against the covariance as it is.
    pub(crate) fn in_map_frame(&self, true_m: Vector3<f64>) -> Vector3<f64> {
        self.turn.tr_mul(&(true_m - self.shift_m))
    }
}

/// What is kept of a flight until its freedom is known.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Unlaid {
    settled_path: Moments,
    beacons: Vec<Surveyed>,
}

#[derive(Clone, Debug, PartialEq)]
struct Surveyed {
    is_verified: bool,
    position_m: Vector3<f64>,
    covariance_m2: Matrix3<f64>,
    true_m: Vector3<f64>,
}

pub(crate) struct Laid {
    /// `None` where there is no pose after the settling time.
    pub settled_path_rmse_m: Option<f64>,
    pub beacons: Vec<LaidBeacon>,
}

pub(crate) struct LaidBeacon {
    pub is_verified: bool,
    pub error_m: f64,
    pub nees: f64,
}

impl Unlaid {
    pub(super) fn new(settled_path: Moments, map: &[Beacon], truth: &Truth) -> Self {
        let surveyed = |beacon: &Beacon| {
            Some(Surveyed {
                is_verified: beacon.state == BeaconState::Verified,
                position_m: beacon.position_m,
                covariance_m2: beacon.covariance_m2,
                true_m: *truth.beacons.get(&beacon.id)?,
            })
        };
        let beacons = map.iter().filter(|beacon| beacon.state != BeaconState::Anchor);
        Self { settled_path, beacons: beacons.filter_map(surveyed).collect() }
    }

    pub(crate) fn laid(&self, freedom: Freedom) -> Laid {
        let laying = self.fit(freedom).unwrap_or_default();
        let laid = |beacon: &Surveyed| {
            let error_m = beacon.position_m - laying.in_map_frame(beacon.true_m);
            let nees = nees(error_m, &beacon.covariance_m2);
            LaidBeacon { is_verified: beacon.is_verified, error_m: error_m.norm(), nees }
        };
        Laid {
            settled_path_rmse_m: self.settled_path.rmse_m(&laying),
            beacons: self.beacons.iter().map(laid).collect(),
        }
    }

    /// By the verified beacons where there are enough, since an ambiguous one may be anywhere.
    fn fit(&self, freedom: Freedom) -> Option<Laying> {
        let takes_all = self.beacons.iter().filter(|it| it.is_verified).count() < MIN_FITTED;
        let fitted = self.beacons.iter().filter(|beacon| takes_all || beacon.is_verified);
        freedom.fit(fitted.map(|beacon| [beacon.position_m, beacon.true_m]))
    }
}

impl Freedom {
    /// What a flight's sensors leave open. One that was left out for most of it has fixed nothing.
    pub(crate) fn of_sensors(status: &Status, planar: bool) -> Self {
        let used = |input| {
            status
                .used
                .get(input)
                .is_some_and(|count| 2 * count > status.received.get(input).copied().unwrap_or(0))
        };
        if used("imu") || used("odometry") {
            Self::Level
        } else if used("altitude") || planar {
            Self::LevelOrMirrored
        } else {
            Self::Any
        }
    }

    /// What a scenario's sensors leave open.
    pub(crate) fn of(scenario: &Scenario) -> Self {
        match (scenario.imu.enabled, scenario.altimeter.enabled) {
            // A fleet's frame is any one vehicle's.
            _ if scenario.odometry.enabled && scenario.crew.size > 0 => Self::Level,
            _ if scenario.odometry.enabled || !scenario.anchors_m().is_empty() => Self::None,
            (true, _) => Self::Level,
            (_, true) => Self::LevelOrMirrored,
            _ => Self::Any,
        }
    }

    /// What best carries each pair's first place to its second.
    pub(crate) fn fit(self, pairs_m: impl Iterator<Item = [Vector3<f64>; 2]>) -> Option<Laying> {
        let mut sums = Moments::default();
        pairs_m.for_each(|[found_m, true_m]| sums.add(found_m, true_m));
        self.fit_sums(&sums).filter(|_| sums.count >= MIN_FITTED as f64)
    }

    pub(super) fn fit_sums(self, sums: &Moments) -> Option<Laying> {
        let level = |y_sign: f64| {
            let mirror = Matrix3::from_diagonal(&Vector3::new(1.0, y_sign, 1.0));
            let products = sums.products_m2 * mirror;
            let yaw_rad = (products.m21 - products.m12).atan2(products.m11 + products.m22);
            yaw_rotation(yaw_rad).to_rotation_matrix().into_inner() * mirror
        };
        let agreement_m2 = |turn: Matrix3<f64>| turn.dot(&sums.products_m2);
        let turn = match self {
            Freedom::None => return None,
            Freedom::LevelOrMirrored if agreement_m2(level(-1.0)) > agreement_m2(level(1.0)) => {
                level(-1.0)
            }
            Freedom::Level | Freedom::LevelOrMirrored => level(1.0),
            Freedom::Any => {
                let factors = sums.products_m2.try_svd(true, true, f64::EPSILON, 100)?;
                factors.u? * factors.v_t?
            }
        };
        Some(Laying { turn, shift_m: sums.true_mean_m - turn * sums.mean_m })
    }
}

//! What a hypothesis takes to be wrong with the inputs, and how likely that is beforehand.

use std::f64::consts::PI;

use nalgebra::{UnitQuaternion, Vector3};

use crate::types::estimator::{OdometryStep, OwnedSetup};
use crate::types::integrity::Suspect;
use crate::types::measurement::Imu;

// Priors are costs: twice the negative logarithm of the odds.
/// Of a failed odometry or IMU, and of a vehicle that is not where its motion took it:
/// one in 160,000, at each time that the readings call for an explanation.
pub(super) const FAULT_COST: f64 = 24.0;
/// Wrong wiring is rarer still, and among many mendings some fit a little better by chance.
pub(super) const WIRING_COST: f64 = 42.0;
/// Propellers and doors upset a barometer far more often, and walls a GNSS receiver: one in 400.
const COMMON_FAULT_COST: f64 = 12.0;

/// The sensors that feel the vehicle's own motion.
pub(super) const MOTION_SENSORS: [Suspect; 3] =
    [Suspect::Altimeter, Suspect::Odometry, Suspect::Imu];

pub(super) fn exclusion_cost(input: Suspect) -> f64 {
    if matches!(input, Suspect::Altimeter | Suspect::Gnss) { COMMON_FAULT_COST } else { FAULT_COST }
}

/// The prior of a height, for where the ranges allow two. Surveys count from the floor, so lower is likelier.
pub(super) fn height_cost(height_m: f64) -> f64 {
    2.0 * (2.0 * height_m.clamp(0.0, 10.0)).ln_1p()
}

/// That of having been under the floor. Some surveys count from the ceiling, so without `knows_floor`
/// it rules nothing out.
pub(super) fn underground_cost(height_m: f64, knows_floor: bool) -> f64 {
    (FAULT_COST * (-0.3 - height_m))
        .clamp(0.0, if knows_floor { 1.5 * FAULT_COST } else { FAULT_COST / 2.0 })
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Assumptions {
    pub wiring: Option<Wiring>,
    pub excluded: Option<Suspect>,
}

impl Assumptions {
    pub(super) fn suspect(self) -> Option<Suspect> {
        self.excluded.or(self.wiring.map(Wiring::suspect))
    }

    /// The sensor that it leaves out, or that is of no use to a hypothesis which does not mend it.
    pub(super) fn unused(self) -> Option<Suspect> {
        self.excluded.or((self.wiring == Some(Wiring::ImuLeftHanded)).then_some(Suspect::Imu))
    }

    pub(super) fn mends_survey(self) -> bool {
        self.wiring.is_some_and(|it| it.suspect() == Suspect::Survey)
    }
}

/// Before which a wrong wiring can fit as well as the right one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProvingMove {
    Short,
    /// An IMU has usually shown its heading by then.
    Long,
    Climb,
}

/// A mistake that holds for the whole flight, and that can be undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wiring {
    OdometryUpsideDown,
    /// One axis of both of its sensors is reversed. Any other than y differs only by a half turn.
    ImuLeftHanded,
    AnchorsUpsideDown,
    /// By node.
    AnchorsSwapped([usize; 2]),
}

impl Wiring {
    pub(super) fn suspect(self) -> Suspect {
        match self {
            Self::OdometryUpsideDown => Suspect::Odometry,
            Self::ImuLeftHanded => Suspect::Imu,
            Self::AnchorsUpsideDown | Self::AnchorsSwapped(_) => Suspect::Survey,
        }
    }

    pub(super) fn proving_move(self) -> ProvingMove {
        match self {
            Self::AnchorsSwapped(_) => ProvingMove::Short,
            Self::ImuLeftHanded => ProvingMove::Long,
            Self::OdometryUpsideDown | Self::AnchorsUpsideDown => ProvingMove::Climb,
        }
    }

    pub(super) fn is_vertical(self) -> bool {
        self.proving_move() == ProvingMove::Climb
    }

    pub(super) fn cost(self) -> f64 {
        if self.suspect() == Suspect::Survey { WIRING_COST } else { FAULT_COST }
    }

    pub(super) fn mend_setup(self, setup: &mut OwnedSetup) {
        match self {
            Self::OdometryUpsideDown | Self::ImuLeftHanded => {}
            Self::AnchorsUpsideDown => {
                setup.nodes.iter_mut().flat_map(|it| &mut it.anchor_m).for_each(|it| it.z = -it.z)
            }
            Self::AnchorsSwapped(pair) => {
                if let Ok([first, second]) = setup.nodes.get_disjoint_mut(pair) {
                    std::mem::swap(&mut first.anchor_m, &mut second.anchor_m);
                }
            }
        }
    }

    pub(super) fn mend_imu(self, mut reading: Imu) -> Imu {
        if self == Self::ImuLeftHanded {
            reading.angular_velocity_rad_s.y *= -1.0;
            reading.acceleration_m_s2.y *= -1.0;
        }
        reading
    }

    pub(super) fn mend_step(self, step: &OdometryStep) -> OdometryStep {
        if self != Self::OdometryUpsideDown {
            return *step;
        }
        let flip = UnitQuaternion::from_axis_angle(&Vector3::x_axis(), PI);
        let step = step.turned(&flip);
        OdometryStep { attitude: step.attitude * flip.inverse(), ..step }
    }
}

//! Whether an IMU has felt a fitted path, its mirror image, or neither.
//!
//! A small filter follows each along the path, and is scored by its innovations.

use nalgebra::{Matrix3, Vector3};

use super::{InitialMap, Survey};
use crate::config::Site;
use crate::ekf::Ekf;
use crate::math::loss::{robust_cost, robust_weight};
use crate::math::rotation::{bearing_rad, turn_about_z};
use crate::models::{Drive, Motion, Noise, Reckoning, Sensor};
use crate::state::{Key, Values};

const UNKNOWN_M2: f64 = 1e4;

/// Each cost is twice the negative logarithm of a likelihood ratio.
pub(crate) struct InertialFit {
    /// The fit or its mirror image, whichever suits the IMU, turned into the IMU's frame.
    pub map: InitialMap,
    /// What the other costs more.
    pub mirror_cost: f64,
    /// What following the IMU costs more than coasting.
    pub imu_cost: f64,
}

struct Score {
    cost: f64,
    /// The mean of the squared innovations, in sigmas.
    sigmas2: f64,
    heading_rad: f64,
}

impl Survey {
    /// `reckonings` are the IMU's, oldest first, and the epochs are among their moments.
    pub(crate) fn inertial_fit(
        &self,
        fit: &InitialMap,
        reckonings: &[Reckoning],
        noise: &Noise,
    ) -> InertialFit {
        let score = |drive, side| self.score((fit, side), drive, reckonings, noise);
        let [straight, mirrored] =
            [1.0, -1.0].map(|side| (side, score(Drive::Aligning(Sensor::Imu), side)));
        let ((side, best), (_, other)) = if straight.1.cost <= mirrored.1.cost {
            (straight, mirrored)
        } else {
            (mirrored, straight)
        };
        let coasting = score(Drive::CONSTANT_VELOCITY, 1.0);
        let mut map = fit.clone();
        map.carry(|it| turn_about_z(-best.heading_rad, Vector3::new(it.x, side * it.y, it.z)));
        InertialFit {
            map,
            mirror_cost: (other.cost - best.cost) / best.sigmas2.max(1.0),
            imu_cost: (best.cost - coasting.cost) / coasting.sigmas2.max(1.0),
        }
    }

    fn score(
        &self,
        (fit, side): (&InitialMap, f64),
        drive: Drive,
        reckonings: &[Reckoning],
        noise: &Noise,
    ) -> Score {
        let mut ekf = Ekf::new(&Site { planar: true, ..Site::default() }, Values::default(), false);
        Key::OF_DRIVES.into_iter().for_each(|key| ekf.add_moving(key));
        [Key::Position, Key::Velocity]
            .into_iter()
            .for_each(|key| ekf.widen(key, &(Matrix3::identity() * UNKNOWN_M2)));
        let noise_m2 = self.range_sigma_m.powi(2);
        let (mut cost, mut squares) = (0.0, Vec::new());
        for pair in reckonings.windows(2) {
            let (motion, core) = (Motion::between(drive, &pair[0], &pair[1]), ekf.values.core);
            ekf.predict(&motion.transition(&core), &motion.disturbance(&core, noise));
            let Ok(epoch) = self.epochs.binary_search_by(|it| it.time_s.total_cmp(&pair[1].time_s))
            else {
                continue;
            };
            for (axis, sign) in [1.0, side].into_iter().enumerate() {
                let residual_m =
                    sign * fit.path_m[epoch][axis] - ekf.values.get(Key::Position)[axis];
                let variance_m2 = ekf.gaussian.variance(axis) + noise_m2;
                let sigmas2 = residual_m.powi(2) / variance_m2;
                ekf.update(&[(axis, 1.0)], residual_m, noise_m2 / robust_weight(sigmas2));
                cost += robust_cost(sigmas2) + variance_m2.ln();
                squares.push(robust_cost(sigmas2));
            }
        }
        let sigmas2 = squares.iter().sum::<f64>() / squares.len().max(1) as f64;
        Score { cost, sigmas2, heading_rad: bearing_rad(ekf.values.get(Key::HeadingVector)) }
    }
}

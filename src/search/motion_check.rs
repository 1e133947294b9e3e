//! Whether an IMU or an odometry has felt a fitted path, its mirror image, or neither.
//!
//! A small filter follows the sensor along each, and is scored by its innovations. The regression of
//! `layout` cannot decide that: on a straight flight, it takes the sensor's noise for a sideways move.

use nalgebra::{Matrix3, Vector3};

use super::{Epoch, InitialMap, Survey};
use crate::config::Site;
use crate::ekf::Ekf;
use crate::math::loss::{robust_cost, robust_weight};
use crate::math::rotation::{bearing_rad, turn_about_z};
use crate::models::{Drive, Motion, Noise, Reckoning, Sensor};
use crate::state::{CoreExt, Key, Values};

const UNKNOWN_M2: f64 = 1e4;
/// A fit absorbs some of its ranges' errors, so they count as no less than this share of the survey's variance.
const LEAST_NOISE_FACTOR: f64 = 0.5;
/// Of the heading that the linear model has found.
const FIRST_HEADING_RAD2: f64 = 0.25;

/// Each cost is twice the negative logarithm of a likelihood ratio.
pub(crate) struct MotionCheck {
    /// The fit or its mirror image, whichever suits the sensor, turned into the sensor's frame.
    pub map: InitialMap,
    /// What the fit's mirror images cost more than it does: sideways, and in height.
    pub mirror_costs: [f64; 2],
    /// Whether the better of the two beats coasting, without which neither counts.
    pub is_followed: bool,
    /// What following the sensor costs more than coasting.
    pub sensor_cost: f64,
}

/// What the sensor and the ranges say of one keyframe.
struct Fix {
    at: Reckoning,
    /// The tag's place and its covariance, unless too few beacons were heard.
    place: Option<(Vector3<f64>, Matrix3<f64>)>,
}

/// Each pair is of the level axes, and of the height.
struct Score {
    costs: [f64; 2],
    /// The mean of the squared innovations, in sigmas, and at least one.
    misfits: [f64; 2],
    heading_rad: f64,
}

impl Survey {
    /// `None` without such a sensor.
    pub(crate) fn check_motion(&self, fit: &InitialMap, noise: &Noise) -> Option<MotionCheck> {
        let sensor = self.sensor.filter(|_| self.marks.len() > 2)?;
        let noise_factor = (fit.cost / self.redundancy().max(1.0)).max(LEAST_NOISE_FACTOR);
        let fix = |(epoch, at): &(Epoch, Reckoning)| Fix {
            at: *at,
            place: self.locate(fit, epoch).map(|it| (it.0, it.1 * noise_factor)),
        };
        let fixes: Vec<Fix> = self.marks.iter().map(fix).collect();
        let follow =
            |drive, side, heading_rad| self.follow(&fixes, (drive, side, heading_rad), noise);
        let full = if sensor == Sensor::Imu { Drive::Inertial } else { Drive::Odometry };
        let linear = [1.0, -1.0].map(|side| (side, follow(Drive::Aligning(sensor), side, 0.0)));
        let [own, mirrored] =
            linear.each_ref().map(|(side, it)| follow(full, *side, it.heading_rad));
        let coasting = follow(Drive::CONSTANT_VELOCITY, 1.0, 0.0);
        let mirror_costs = [0, 1].map(|it| {
            (mirrored.costs[it] - own.costs[it]) / own.misfits[it].min(mirrored.misfits[it])
        });
        let (side, best) = if mirror_costs[0] < 0.0 { (-1.0, mirrored) } else { (1.0, own) };
        let mut map = fit.clone();
        map.carry(|it| turn_about_z(-best.heading_rad, Vector3::new(it.x, side * it.y, it.z)));
        // A filter that has lost a rough path is no proof against the sensor, if the looser one has kept it.
        let least_cost = linear.iter().map(|it| it.1.costs[0]).fold(best.costs[0], f64::min);
        Some(MotionCheck {
            map,
            mirror_costs,
            is_followed: best.costs[0] < coasting.costs[0],
            sensor_cost: (least_cost - coasting.costs[0]) / coasting.misfits[0],
        })
    }

    /// A fit with the cost that decides among fits, and on the side that suits the sensor. The sensed layout has
    /// guided its descent, and a check of the motion takes that layout's place.
    pub(crate) fn judged(&self, mut fit: InitialMap, noise: &Noise) -> InitialMap {
        fit.cost -= self.sensed.as_ref().map_or(0.0, |it| it.cost(&fit.beacons_m));
        let Some(check) = self.check_motion(&fit, noise) else { return fit };
        // A sensor that fits worse than none may be at fault itself.
        InitialMap { motion_cost: check.sensor_cost.min(0.0), ..check.map }
    }

    /// Along the fixes with their y and z multiplied by `side`, from this heading.
    fn follow(
        &self,
        fixes: &[Fix],
        (drive, side, heading_rad): (Drive, f64, f64),
        noise: &Noise,
    ) -> Score {
        let planar = self.has_heights();
        let mut ekf = Ekf::new(&Site { planar, ..Site::default() }, Values::default(), false);
        Key::OF_DRIVES
            .into_iter()
            .filter(|it| !drive.forgotten().contains(it))
            .for_each(|key| ekf.add_moving(key));
        for key in [Key::Position, Key::Velocity] {
            ekf.widen(key, &(Matrix3::identity() * UNKNOWN_M2));
        }
        ekf.reset(
            Key::Heading,
            Vector3::x() * heading_rad,
            &(Matrix3::identity() * FIRST_HEADING_RAD2),
        );
        let (mut costs, mut squares, mut counts) = ([0.0; 2], [0.0; 2], [0.0; 2]);
        let signs = Vector3::new(1.0, side, side);
        for pair in fixes.windows(2) {
            let (motion, core) =
                (Motion::between(drive, &pair[0].at, &pair[1].at), ekf.values.core);
            ekf.predict(&motion.transition(&core), &motion.disturbance(&core, noise));
            let Some((place_m, covariance_m2)) = pair[1].place else { continue };
            let arm_m = pair[1].at.attitude * self.tag_m * f64::from(drive.has_attitude());
            let level = covariance_m2.fixed_view::<2, 2>(0, 0).into_owned().symmetric_eigen();
            let axes = [0, 1]
                .map(|it| (0, level.eigenvectors.column(it).push(0.0), level.eigenvalues[it]));
            let upward = (!planar).then_some((1, Vector3::z(), covariance_m2.m33));
            for (part, axis, noise_m2) in axes.into_iter().chain(upward) {
                let row = Vec::from_iter(
                    axis.component_mul(&signs).iter().copied().enumerate().filter(|it| it.1 != 0.0),
                );
                let tag_m = ekf.values.get(Key::Position)
                    + turn_about_z(ekf.values.core.scalar(Key::Heading), arm_m);
                let residual_m = axis.dot(&(place_m - tag_m.component_mul(&signs)));
                let variance_m2 = ekf.gaussian.variance_of(&row) + noise_m2;
                let sigmas2 = residual_m.powi(2) / variance_m2;
                ekf.update(&row, residual_m, noise_m2 / robust_weight(sigmas2));
                costs[part] += robust_cost(sigmas2) + variance_m2.ln();
                squares[part] += robust_cost(sigmas2);
                counts[part] += 1.0;
            }
        }
        let heading_rad = match drive {
            Drive::Aligning(_) => bearing_rad(ekf.values.get(Key::HeadingVector)),
            _ => ekf.values.core.scalar(Key::Heading),
        };
        Score {
            costs,
            misfits: [0, 1].map(|it| f64::max(squares[it] / counts[it], 1.0)),
            heading_rad,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::math::loss::DECISIVE_COST;

    const BEACONS_M: [[f64; 3]; 5] =
        [[5., 1., 2.], [-4., 4., -1.], [-3., -5., 3.], [2., -6., 0.], [1., 6., 1.]];
    const TURN_RAD: f64 = 2.0;

    /// Of a fit whose axes are multiplied by `signs`, along a path of this width. The IMU is turned, biased and noisy.
    fn checked(width_m: f64, signs: [f64; 3]) -> (MotionCheck, InitialMap) {
        let place_m = |time_s: f64| {
            Vector3::new(2.0 * time_s.sin(), width_m * (1.4 * time_s).cos(), (0.8 * time_s).sin())
        };
        let summed_m = |time_s: f64| {
            turn_about_z(TURN_RAD, place_m(time_s)).add_scalar(0.1 * time_s * time_s)
                + Vector3::y() * 0.02 * (2.3 * time_s).sin()
        };
        let mark = |time_s: f64| {
            let ranges_m =
                BEACONS_M.map(|it| Some((Vector3::from(it) - place_m(time_s)).norm())).to_vec();
            let velocity_m_s = (summed_m(time_s + 1e-4) - summed_m(time_s - 1e-4)) / 2e-4;
            (
                Epoch { time_s, ranges_m, ..Epoch::default() },
                Reckoning {
                    time_s,
                    odometer_m: summed_m(time_s),
                    velocity_m_s,
                    ..Reckoning::default()
                },
            )
        };
        let marks = Vec::from_iter((0..60).map(|it| mark(f64::from(it) / 2.0)));
        let survey = Survey {
            has_clock: false,
            epochs: marks.iter().map(|it| it.0.clone()).collect(),
            pairs: Vec::new(),
            sensed: None,
            sensor: Some(Sensor::Imu),
            marks,
            tag_m: Vector3::zeros(),
            bearings: Vec::new(),
            beacons: BEACONS_M.len(),
            typical_m: 6.0,
            range_sigma_m: 0.15,
            height_sigma_m: 0.15,
            planar: false,
        };
        let truth = InitialMap {
            beacons_m: BEACONS_M.map(Vector3::from).to_vec(),
            path_m: survey.epochs.iter().map(|it| place_m(it.time_s)).collect(),
            offset_m: 0.0,
            cost: 0.0,
            motion_cost: 0.0,
        };
        let mut fit = truth.clone();
        fit.carry(|it| it.component_mul(&Vector3::from(signs)));
        (survey.check_motion(&fit, &Noise::new(&Config::default())).unwrap(), truth)
    }

    #[test]
    fn it_finds_the_turn_and_both_mirrors_through_a_bias() {
        for signs in [[1.0, 1.0, 1.0], [1.0, -1.0, 1.0], [1.0, 1.0, -1.0], [1.0, -1.0, -1.0]] {
            let (check, truth) = checked(1.0, signs);
            assert!(check.is_followed && check.sensor_cost < 0.0);
            for (cost, sign) in check.mirror_costs.iter().zip(&signs[1..]) {
                assert!(cost * sign > 2.0 * DECISIVE_COST, "{signs:?}: {:?}", check.mirror_costs);
            }
            let error_m = check.map.beacons_m[0] - turn_about_z(TURN_RAD, truth.beacons_m[0]);
            assert!(error_m.xy().norm() < 0.25, "{signs:?}: {error_m}");
        }
    }

    #[test]
    fn a_straight_flight_tells_no_side_whatever_the_imu_adds() {
        assert!(checked(0.0, [1.0; 3]).0.mirror_costs[0].abs() < DECISIVE_COST / 2.0);
    }
}

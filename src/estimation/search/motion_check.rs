//! Whether an IMU or an odometry has felt a fitted path, a mirror image of it, or none of them.
//!
//! A small filter follows the sensor along each, and is scored by its innovations. The regression of
//! `layout` cannot decide that: on a straight flight, it takes the sensor's noise for a sideways move.
//! Without heights, a fit may also be tilted by as much as its path slopes, so the filter finds that tilt too.

use nalgebra::{Matrix3, Rotation3, Vector2, Vector3};

use super::{Epoch, InitialMap, Survey};
use crate::estimation::ekf::Ekf;
use crate::estimation::models::{Drive, Motion, Noise, Reckoning, Sensor};
use crate::estimation::state::{CoreExt, Key, Values};
use crate::math::Spread;
use crate::math::loss::{robust_cost, robust_weight};
use crate::math::rotation::{bearing_rad, turn_about_z};
use crate::types::config::Site;

const UNKNOWN_M2: f64 = 1e4;
/// A fit absorbs some of its ranges' errors, so they count as no less than this share of the survey's variance.
const LEAST_NOISE_FACTOR: f64 = 0.5;
/// Of the heading that the linear model has found.
const FIRST_HEADING_RAD2: f64 = 0.25;
/// A fit takes its path for level, and paths slope by about this much.
const TILT_SIGMA_RAD: f64 = 0.35;
/// A tilt that is found to be off by more than this is linearised about again.
const LINEAR_TILT_RAD: f64 = 0.1;
const MAX_TILT_STEPS: usize = 3;
/// The prior against a flight that lies below its start.
const CLIMB_COST: f64 = 4.0;

/// Each cost is twice the negative logarithm of a likelihood ratio.
pub(crate) struct MotionCheck {
    /// The image of the fit that suits the sensor best, turned into the sensor's frame.
    pub map: InitialMap,
    /// What the fit's mirror images cost more than it does: sideways, and across the plane of its path.
    pub mirror_costs: [f64; 2],
    /// Whether that image beats coasting, without which neither counts.
    pub is_followed: bool,
    /// What following the sensor costs more than coasting.
    pub sensor_cost: f64,
}

/// What the sensor and the ranges say of one keyframe.
struct Mark {
    at: Reckoning,
    /// The tag's place, from the middle of the path, and its covariance, unless too few beacons were heard.
    place: Option<(Vector3<f64>, Matrix3<f64>)>,
}

/// One way to lay a fit into the sensor's frame: a mirror, then a tilt, and then a turn by minus the heading.
#[derive(Clone, Copy)]
struct Image {
    mirror: Matrix3<f64>,
    tilt_rad: Vector2<f64>,
    heading_rad: f64,
}

impl Image {
    fn levelling(&self) -> Matrix3<f64> {
        Rotation3::new(self.tilt_rad.push(0.0)) * self.mirror
    }
}

#[derive(Clone, Copy)]
struct Score {
    /// Of the level axes, and of all.
    level_cost: f64,
    cost: f64,
    /// The mean of the squared innovations, in sigmas, and at least one.
    misfit: f64,
    /// With the tilt and the heading that the filter ended with.
    image: Image,
}

impl Survey {
    /// `None` without such a sensor.
    pub(crate) fn check_motion(&self, fit: &InitialMap, noise: &Noise) -> Option<MotionCheck> {
        let sensor = self.sensor.filter(|_| self.marks.len() > 2)?;
        let noise_factor = (fit.cost / self.redundancy().max(1.0)).max(LEAST_NOISE_FACTOR);
        let path = Spread::of(fit.path_m.iter().copied(), false);
        let mark = |(epoch, at): &(Epoch, Reckoning)| Mark {
            at: *at,
            place: self.locate(fit, epoch).map(|it| (it.0 - path.centroid_m, it.1 * noise_factor)),
        };
        let marks: Vec<Mark> = self.marks.iter().map(mark).collect();
        let full = if sensor == Sensor::Imu { Drive::Inertial } else { Drive::Odometry };
        let given =
            Image { mirror: Matrix3::identity(), tilt_rad: Vector2::zeros(), heading_rad: 0.0 };
        // A path that is far from level has told up from down, whichever plane the mirror has.
        let normal = if path.axes[0].z > 0.7 { path.axes[0] } else { Vector3::z() };
        let across = Matrix3::identity() - 2.0 * normal * normal.transpose();

        let linear = [1.0, -1.0].map(|side| {
            let mirror = Matrix3::from_diagonal(&Vector3::new(1.0, side, 1.0));
            self.follow(&marks, (Drive::Aligning(sensor), Image { mirror, ..given }), noise)
        });
        let scores = linear.map(|Score { image, .. }| {
            let own = self.follow_until_level(&marks, (full, image), noise);
            let flipped =
                Image { mirror: image.mirror * across, tilt_rad: own.image.tilt_rad, ..image };
            [
                own,
                if self.has_heights() {
                    own
                } else {
                    self.follow_until_level(&marks, (full, flipped), noise)
                },
            ]
        });
        let misfit = scores.as_flattened().iter().map(|it| it.misfit).fold(f64::MAX, f64::min);
        let cost = |it: &Score| {
            let has_sunk = (it.image.levelling() * (path.centroid_m - fit.path_m[0])).z < 0.0;
            it.cost / misfit + CLIMB_COST * f64::from(has_sunk && !self.has_heights())
        };
        let better =
            |[first, second]: [Score; 2]| if cost(&second) < cost(&first) { second } else { first };
        let sides = scores.map(better);
        let sideways_cost = cost(&sides[1]) - cost(&sides[0]);
        let (best, [own, flipped]) = (better(sides), scores[usize::from(sideways_cost < 0.0)]);

        let coasting = self.follow(&marks, (Drive::CONSTANT_VELOCITY, best.image), noise);
        let (mut map, levelling) = (fit.clone(), best.image.levelling());
        let height_m = Vector3::z() * path.centroid_m.z;
        map.carry(|it| {
            turn_about_z(-best.image.heading_rad, levelling * (it - height_m) + height_m)
        });
        // A filter that has lost a rough path is no proof against the sensor, if the looser one has kept it.
        let least_cost = linear.iter().map(|it| it.level_cost).fold(best.level_cost, f64::min);
        Some(MotionCheck {
            map,
            mirror_costs: [sideways_cost, cost(&flipped) - cost(&own)],
            is_followed: best.level_cost < coasting.level_cost,
            sensor_cost: (least_cost - coasting.level_cost) / coasting.misfit,
        })
    }

    /// A fit with the cost that decides among fits, and as it suits the sensor. The sensed layout has
    /// guided its descent, and a check of the motion takes that layout's place.
    pub(crate) fn judged(&self, mut fit: InitialMap, noise: &Noise) -> InitialMap {
        fit.cost -= self.sensed.as_ref().map_or(0.0, |it| it.cost(&fit.beacons_m));
        let Some(check) = self.check_motion(&fit, noise) else { return fit };

        // A sensor that fits worse than none may be at fault itself.
        InitialMap { motion_cost: check.sensor_cost.min(0.0), ..check.map }
    }

    fn follow_until_level(
        &self,
        marks: &[Mark],
        (drive, mut image): (Drive, Image),
        noise: &Noise,
    ) -> Score {
        let mut score = self.follow(marks, (drive, image), noise);
        for _ in 1..MAX_TILT_STEPS {
            if (score.image.tilt_rad - image.tilt_rad).norm() > LINEAR_TILT_RAD {
                image.tilt_rad = score.image.tilt_rad;
                score = self.follow(marks, (drive, image), noise);
            }
        }
        score
    }

    /// Along an image of the marks, from its heading and its tilt.
    fn follow(&self, marks: &[Mark], (drive, image): (Drive, Image), noise: &Noise) -> Score {
        let planar = self.has_heights();
        let mut ekf = Ekf::new(&Site { planar, ..Site::default() }, Values::default(), false);
        Key::OF_DRIVES
            .into_iter()
            .filter(|it| !drive.forgotten().contains(*it))
            .for_each(|key| ekf.add_moving(key));
        for key in [Key::Position, Key::Velocity] {
            ekf.widen(key, &(Matrix3::identity() * UNKNOWN_M2));
        }
        ekf.reset(
            Key::Heading,
            Vector3::x() * image.heading_rad,
            &(Matrix3::identity() * FIRST_HEADING_RAD2),
        );
        // What the image's tilt lacks.
        let tilt_rad2 = TILT_SIGMA_RAD.powi(2) * f64::from(!planar && drive.is_measured());
        let tilts = [0, 1].map(|it| {
            ekf.gaussian.push(-image.tilt_rad[it] * f64::from(tilt_rad2 > 0.0), tilt_rad2)
        });
        let lacking_rad = |ekf: &Ekf| Vector2::from(tilts.map(|it| ekf.gaussian.mean()[it]));

        let (mut score, mut count) =
            (Score { level_cost: 0.0, cost: 0.0, misfit: 0.0, image }, 0.0);
        let (levelling, mut row) = (image.levelling(), Vec::new());
        for pair in marks.windows(2) {
            let (motion, core) =
                (Motion::between(drive, &pair[0].at, &pair[1].at), ekf.values.core);
            ekf.predict(&motion.transition(&core), &motion.disturbance(&core, noise));
            let Some((place_m, covariance_m2)) = pair[1].place else { continue };
            let (place_m, mut covariance_m2) =
                (levelling * place_m, levelling * covariance_m2 * levelling.transpose());
            if planar {
                (0..2).for_each(|it| (covariance_m2[(it, 2)], covariance_m2[(2, it)]) = (0.0, 0.0));
            }
            let arm_m = pair[1].at.attitude * self.tag_m * f64::from(drive.has_attitude());
            let eigen = covariance_m2.symmetric_eigen();
            for (axis, noise_m2) in eigen.eigenvectors.column_iter().zip(&eigen.eigenvalues) {
                let is_level = axis[2].abs() < 0.7;
                if planar && !is_level {
                    continue;
                }
                row.clear();
                row.extend(axis.iter().copied().enumerate().take(ekf.layout.len_of(Key::Position)));
                row.extend(tilts.into_iter().zip(axis.cross(&place_m).iter().copied()));
                let tag_m = ekf.values.get(Key::Position)
                    + turn_about_z(ekf.values.core.scalar(Key::Heading), arm_m);
                let residual_m =
                    axis.dot(&(place_m + lacking_rad(&ekf).push(0.0).cross(&place_m) - tag_m));
                let variance_m2 = ekf.gaussian.variance_of(&row) + noise_m2;
                let sigmas2 = residual_m.powi(2) / variance_m2;
                ekf.update(&row, residual_m, noise_m2 / robust_weight(sigmas2));
                let cost = robust_cost(sigmas2) + variance_m2.ln();
                score.level_cost += cost * f64::from(is_level);
                score.cost += cost;
                score.misfit += robust_cost(sigmas2);
                count += 1.0;
            }
        }
        score.misfit = f64::max(score.misfit / count, 1.0);
        score.image.tilt_rad += lacking_rad(&ekf);
        score.image.heading_rad = match drive {
            Drive::Aligning(_) => bearing_rad(ekf.values.get(Key::HeadingVector)),
            _ => ekf.values.core.scalar(Key::Heading),
        };
        score
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimation::models::ImuSums;
    use crate::math::loss::DECISIVE_COST;
    use crate::types::config::Config;

    const BEACONS_M: [[f64; 3]; 5] =
        [[5., 1., 2.], [-4., 4., -1.], [-3., -5., 3.], [2., -6., 0.], [1., 6., 1.]];
    const TURN_RAD: f64 = 2.0;

    /// Of a fit that is tilted, and whose axes are multiplied by `signs`, along a path of this width. The IMU is turned, biased and noisy.
    fn checked(width_m: f64, signs: [f64; 3], tilt_rad: f64) -> (MotionCheck, InitialMap) {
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
                    imu: ImuSums { travel_m: summed_m(time_s), velocity_m_s, ..ImuSums::default() },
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
        let tilt = Rotation3::new(Vector3::new(0.6, 0.8, 0.0) * tilt_rad);
        fit.carry(|it| (tilt * it).component_mul(&Vector3::from(signs)));
        (survey.check_motion(&fit, &Noise::new(&Config::default())).unwrap(), truth)
    }

    #[test]
    fn it_finds_the_turn_and_both_mirrors_through_a_bias() {
        for signs in [[1.0, 1.0, 1.0], [1.0, -1.0, 1.0], [1.0, 1.0, -1.0], [1.0, -1.0, -1.0]] {
            let (check, truth) = checked(1.0, signs, 0.0);
            assert!(check.is_followed && check.sensor_cost < 0.0);
            for (cost, sign) in check.mirror_costs.iter().zip(&signs[1..]) {
                assert!(cost * sign > 2.0 * DECISIVE_COST, "{signs:?}: {:?}", check.mirror_costs);
            }
            let error_m = check.map.beacons_m[0] - turn_about_z(TURN_RAD, truth.beacons_m[0]);
            assert!(error_m.xy().norm() < 0.25, "{signs:?}: {error_m}");
        }
    }

    #[test]
    fn it_levels_a_fit_that_has_no_heights() {
        for signs in [[1.0, 1.0, 1.0], [1.0, 1.0, -1.0], [1.0, -1.0, 1.0]] {
            // As in a real fit, the path is thinnest in the direction that was taken for up.
            let (MotionCheck { map, .. }, truth) = checked(3.0, signs, 0.5);
            for (found_m, true_m) in map.beacons_m.iter().zip(&truth.beacons_m) {
                let error_m = (found_m.z - map.path_m[0].z) - (true_m.z - truth.path_m[0].z);
                assert!(error_m.abs() < 0.4, "{signs:?}: {error_m} m");
            }
        }
    }

    #[test]
    fn a_straight_flight_tells_no_side_whatever_the_imu_adds() {
        assert!(checked(0.0, [1.0; 3], 0.0).0.mirror_costs[0].abs() < DECISIVE_COST / 2.0);
    }
}

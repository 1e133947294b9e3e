//! The sensor-based filter of Lourenço et al.: landmarks relative to the vehicle, from any first guess.

mod frame;
mod track;

use std::collections::BTreeMap;

use nalgebra::{Matrix4, Vector3};

use self::frame::Frame;
use self::track::{Drift, Sighting, Track};
use super::parts::{Course, Feature, Joint, Leg, Method, Side, unsupported};
use crate::estimation::methods::parts::Point;
use crate::estimation::state::Key;
use crate::math::rotation::yaw_rotation;
use crate::types::config::ConfigError;
use crate::types::estimate::{Beacon, BeaconState, Pose};
use crate::types::estimator::{Estimator, OdometryStep, Outcome, Ranging, Refusal, Setup, Source};
use crate::types::measurement::{Altitude, NodeId};
use crate::types::notice::Notice;

const FIT_PERIOD_S: f64 = 0.1;
const KNOWN_NODE_GATE_SIGMAS: f64 = 4.0;
/// A landmark has converged when its sigma is under this share of its distance, or this many metres.
const CONVERGED_SHARE: f64 = 0.1;
const CONVERGED_M: f64 = 0.7;
/// A landmark's place in the map is replaced by one with under this share of its variance.
const BETTER_SHARE: f64 = 0.8;

struct Landmark {
    id: NodeId,
    track: Track,
    /// Its best place in the map so far, once it has converged.
    mapped: Option<Point>,
}

struct SensorBased {
    course: Course,
    drift: Drift,
    initial_guess_m: Vector3<f64>,
    /// By node index.
    landmarks: BTreeMap<usize, Landmark>,
    /// Dead reckoning, corrected by anchors and by a loaded map. No landmark's track depends on it.
    reckoning: Joint,
    /// The fitted frame less the reckoned one, with the former's covariance. `None` before a fit.
    correction: Option<Frame>,
    fit_due_s: f64,
    advice: Vec<Notice>,
}

pub(super) fn build(setup: &Setup) -> Result<Box<dyn Method>, ConfigError> {
    use Feature::*;
    let mut uncalibrated = setup.config.clone();
    uncalibrated.range.calibrate = crate::types::config::Calibrate::None;
    uncalibrated.motion.yaw_rate_bias_sigma_rad_s.value = 0.0;
    let ignored = [CommonCalibration, NodeOffsets, YawRateBias, KnownDistances, HeightBounds];
    Ok(Box::new(SensorBased {
        course: Course::new(setup.start.time_s),
        drift: Drift::new(setup.config),
        initial_guess_m: setup.config.methods.initial_guess_m,
        landmarks: BTreeMap::new(),
        reckoning: Joint::new(&Setup { config: &uncalibrated, ..*setup }),
        correction: None,
        fit_due_s: setup.start.time_s,
        advice: unsupported(setup.config, &ignored),
    }))
}

fn has_converged(seen: &Point) -> bool {
    seen.covariance_m2.trace().sqrt() < CONVERGED_M.max(CONVERGED_SHARE * seen.mean_m.norm())
}

impl SensorBased {
    fn sight(&mut self, ranging: &Ranging, lever_arm_m: Vector3<f64>) -> Outcome {
        let attitude = self.course.live_step().ok_or(Refusal::Unusable)?.attitude;
        let displacement_m = self.course.travel.displacement_m + attitude * lever_arm_m;
        let sighting = Sighting {
            travel: Leg { displacement_m, ..self.course.travel },
            range_m: ranging.range_m,
            variance_m2: ranging.variance_m2,
        };
        if let Some(landmark) = self.landmarks.get_mut(&ranging.to.index) {
            return landmark.track.update(sighting, &self.drift);
        }
        let track = Track::new(attitude * self.initial_guess_m, sighting, &self.drift);
        self.landmarks
            .insert(ranging.to.index, Landmark { id: ranging.to.id.clone(), track, mapped: None });
        Ok(())
    }

    fn seen(&self, landmark: &Landmark) -> Point {
        landmark.track.place(&self.course.travel, &self.drift)
    }

    fn reckoned(&self) -> Frame {
        let (navigator, ekf) = (&self.reckoning.navigator, &self.reckoning.navigator.ekf);
        let shared = ekf.covariance_between(Key::Position, Key::Heading).column(0).push(0.0);
        let mut covariance: Matrix4<f64> = ekf.covariance(Key::Position).fixed_resize(0.0);
        covariance.set_column(3, &shared);
        covariance.set_row(3, &shared.transpose());
        covariance.m44 = ekf.covariance(Key::Heading).m11;
        Frame {
            position_m: navigator.pose().position_m,
            heading_rad: ekf.values.get(Key::Heading).x,
            covariance,
        }
    }

    fn frame(&self) -> Frame {
        let reckoned = self.reckoned();
        self.correction.map_or(reckoned, |correction| Frame {
            position_m: reckoned.position_m + correction.position_m,
            heading_rad: reckoned.heading_rad + correction.heading_rad,
            covariance: if self.course.live_step().is_some() {
                correction.covariance
            } else {
                reckoned.covariance
            },
        })
    }

    /// Fits the frame to the converged landmarks, and then lets it improve their places in the map.
    fn fit_frame(&mut self) {
        let seen: Vec<Point> =
            self.landmarks.values().map(|landmark| self.seen(landmark)).collect();
        let pairs: Vec<(Point, Point)> = (self.landmarks.values().zip(&seen))
            .filter_map(|(landmark, seen)| {
                Some((*seen, landmark.mapped.filter(|_| has_converged(seen))?))
            })
            .collect();
        let reckoned = self.reckoned();
        let frame = reckoned.fit(&self.frame(), &pairs);
        self.correction = Some(Frame {
            position_m: frame.position_m - reckoned.position_m,
            heading_rad: frame.heading_rad - reckoned.heading_rad,
            ..frame
        });
        for (landmark, seen) in
            self.landmarks.values_mut().zip(&seen).filter(|(_, seen)| has_converged(seen))
        {
            let place = frame.to_map(seen);
            let variance_m2 = |place: Point| place.covariance_m2.trace();
            if landmark
                .mapped
                .is_none_or(|old| variance_m2(place) < BETTER_SHARE * variance_m2(old))
            {
                landmark.mapped = Some(place);
            }
        }
    }
}

impl Method for SensorBased {
    fn knows_heading(&self) -> bool {
        self.reckoning.navigator.knows_heading()
    }

    fn adopt_heading(&mut self, heading_rad: f64, variance_rad2: f64) {
        self.reckoning.adopt_heading(heading_rad, variance_rad2);
    }
}

impl Estimator for SensorBased {
    fn odometry(&mut self, step: &OdometryStep) {
        self.course.odometry(step);
        self.reckoning.navigator.odometry(step);
        if step.time_s >= self.fit_due_s && self.reckoning.navigator.knows_heading() {
            self.fit_due_s = step.time_s + FIT_PERIOD_S;
            self.fit_frame();
        }
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        self.course.advance(altitude.time_s);
        self.reckoning.altitude(altitude)
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        self.course.advance(ranging.time_s);
        let variance_m2 =
            self.reckoning.advance(ranging.time_s, ranging.from, ranging.variance_m2)?;
        let Source::Tag { index, lever_arm_m } = ranging.from else {
            return Err(Refusal::Unusable);
        };
        match self.reckoning.side(Source::Node(ranging.to)) {
            Some(known) => {
                let sides = [Side::Tag(index), known];
                self.reckoning.correct(
                    sides,
                    ranging.range_m,
                    variance_m2,
                    Some(KNOWN_NODE_GATE_SIGMAS),
                )
            }
            None => self.sight(ranging, lever_arm_m),
        }
    }

    fn pose(&self) -> Option<Pose> {
        let (reckoned, frame) = (self.reckoning.navigator.pose(), self.frame());
        let turn = yaw_rotation(self.correction.map_or(0.0, |correction| correction.heading_rad));
        let is_fitted = self.correction.is_some() && self.course.live_step().is_some();
        Some(Pose {
            position_m: frame.position_m,
            orientation: turn * reckoned.orientation,
            position_covariance_m2: frame.covariance.fixed_view::<3, 3>(0, 0).into(),
            yaw_variance_rad2: if is_fitted {
                frame.covariance.m44
            } else {
                reckoned.yaw_variance_rad2
            },
            velocity_m_s: turn * reckoned.velocity_m_s,
            ..reckoned
        })
    }

    fn beacons(&self) -> Vec<Beacon> {
        let frame = self.frame();
        let beacon = |landmark: &Landmark| {
            let seen = self.seen(landmark);
            let is_sure = landmark.mapped.is_some() && has_converged(&seen);
            let state = if is_sure { BeaconState::Verified } else { BeaconState::Ambiguous };
            let place = frame.to_map(&seen);
            Beacon::at(landmark.id.clone(), state, place.mean_m, place.covariance_m2)
        };
        let loaded = self.reckoning.beacons().map(|(_, beacon)| beacon);
        self.landmarks.values().map(beacon).chain(loaded).collect()
    }

    fn notices(&self) -> Vec<Notice> {
        let is_blind = self.course.live_step().is_none();
        let blind =
            "method `sensor_based` needs the odometry's velocities, and maps nothing without them";
        self.advice
            .iter()
            .cloned()
            .chain(is_blind.then(|| Notice::OfMethod(blind.to_owned())))
            .collect()
    }
}

//! The limit's vehicle: odometry while it arrives, or else an IMU, and constant velocity without either.

use nalgebra::{UnitQuaternion, Vector3};

use super::inertial::{self, InertialErrors};
use super::{Oracle, WIDE_VARIANCE_M2, scale_sigma};
use crate::estimation::models::{self, Drive, ImuSums, Motion, Mounting, Noise, Reckoning, Source};
use crate::estimation::state::{Core, CoreExt, Key};
use crate::math::rotation::{UNKNOWN_YAW_VARIANCE_RAD2, turn_about_z, wrapped_rad, yaw_of};
use crate::sim::{Scenario, TruePose};
use crate::types::config::Config;
use crate::types::measurement::{Altitude, Odometry};

/// The odometry counts as silent after this many of its periods.
const SILENT_PERIODS: f64 = 1.5;
const UNKNOWN_VELOCITY_VARIANCE_M2_S2: f64 = 1.0;
const UNKNOWN_BIAS_VARIANCE_M2: f64 = 100.0;

pub(super) struct Travel {
    pub imu: Option<InertialErrors>,
    noise: Noise,
    silence_s: f64,
    is_coasting: bool,
    /// The moment that the errors stand for, and the truth then.
    last: (Reckoning, Core),
}

impl Travel {
    pub(super) fn new(oracle: &mut Oracle, scenario: &Scenario, config: &Config) -> Self {
        let (site, start_m, start_yaw_rad) =
            (&config.site, scenario.start_m(), scenario.flight.start_yaw_rad);
        let told_truly = scenario.matched
            && site.start_position_m == Some(start_m)
            && site.start_yaw_rad == Some(start_yaw_rad);
        let unknown = f64::from(!told_truly && !site.anchors_m.is_empty());
        oracle.reset(Key::Position, unknown * WIDE_VARIANCE_M2);
        oracle.reset(Key::Velocity, UNKNOWN_VELOCITY_VARIANCE_M2_S2);
        oracle.reset(Key::Heading, unknown * UNKNOWN_YAW_VARIANCE_RAD2);
        oracle.reset(Key::AltimeterBias, UNKNOWN_BIAS_VARIANCE_M2);
        oracle
            .add(Key::YawRateBias, config.motion.yaw_rate_bias_sigma_rad_s.stated().unwrap_or(0.0));
        oracle.add(Key::OdometryScale, scale_sigma(scenario.odometry.scale));
        let has_imu = scenario.imu.enabled && !scenario.odometry.enabled;
        let imu = has_imu.then(|| InertialErrors::new(oracle, scenario.imu.rate_hz));
        let core = &mut oracle.truth.core;
        core.set_vector(Key::Position, start_m);
        core[Key::Heading.at()] = start_yaw_rad;
        core[Key::AltimeterBias.at()] = scenario.altimeter.bias_m;
        Self {
            noise: Noise::new(config),
            silence_s: SILENT_PERIODS / scenario.odometry.rate_hz,
            is_coasting: !scenario.odometry.enabled,
            last: (
                Reckoning {
                    imu: ImuSums { travel_m: start_m, ..ImuSums::default() },
                    ..Reckoning::default()
                },
                *core,
            ),
            imu,
        }
    }

    pub(super) fn advance(&mut self, oracle: &mut Oracle, truth: &TruePose) {
        oracle.truth.core.set_vector(Key::Position, truth.position_m);
        oracle.truth.core.set_vector(Key::Velocity, truth.velocity_m_s);
        self.is_coasting |= truth.time_s > self.last.0.time_s + self.silence_s;
        if self.is_coasting && truth.time_s > self.last.0.time_s {
            let now = match self.imu {
                Some(_) => inertial::reckoning(truth),
                None => Reckoning { time_s: truth.time_s, drifted_s: truth.time_s, ..self.last.0 },
            };
            match self.imu.as_mut().filter(|it| it.is_alive(truth.time_s)) {
                Some(imu) => {
                    imu.predict(oracle, [&self.last.0, &now], &self.noise);
                    self.last = (now, oracle.truth.core);
                }
                None => self.predict(oracle, Drive::CONSTANT_VELOCITY, [now; 2]),
            }
        }
    }

    /// To what the odometry said, with the slopes of what it should have said.
    fn predict(&mut self, oracle: &mut Oracle, drive: Drive, [said, exact]: [Reckoning; 2]) {
        let (from, core) = &self.last;
        let motion = Motion::between(drive, from, &exact);
        let (mut transition, errors) = (motion.transition(core), oracle.errors.values.core);
        let mut next = Motion::between(drive, from, &said).transition(core).next
            - oracle.truth.core.calibrated_as(core);
        next[Key::Heading.at()] = wrapped_rad(next.scalar(Key::Heading));
        next += errors;
        transition.links().iter().for_each(|it| next[it.target] += it.slope * errors[it.source]);
        if !drive.keeps_velocity() {
            next.set_vector(Key::Velocity, Vector3::zeros());
        }
        transition.next = next;
        oracle.errors.predict(&transition, &motion.disturbance(core, &self.noise));
        self.last = (said, oracle.truth.core);
    }

    pub(super) fn odometry(
        &mut self,
        oracle: &mut Oracle,
        odometry: &Odometry,
        truth: &TruePose,
        has_jumped: bool,
    ) {
        let (from, before) = self.last;
        let heading_rad =
            yaw_of(&(truth.orientation / UnitQuaternion::new_normalize(odometry.orientation)));
        oracle.truth.core[Key::Heading.at()] = heading_rad;
        let said = Reckoning {
            time_s: odometry.time_s,
            drifted_s: odometry.time_s,
            odometer_m: odometry.position_m,
            ..from
        };
        if std::mem::take(&mut self.is_coasting) || has_jumped {
            // Across a silence the heading still drifted, and the prediction has allowed for that.
            let drifted_rad =
                wrapped_rad(heading_rad - before.scalar(Key::Heading)) * f64::from(!has_jumped);
            oracle.errors.values.core[Key::Heading.at()] -= drifted_rad;
            self.last = (said, oracle.truth.core);
            return;
        }
        let moved_m = turn_about_z(
            -before.scalar(Key::Heading),
            truth.position_m - before.vector(Key::Position),
        );
        self.predict(
            oracle,
            Drive::Odometry,
            [said, Reckoning { odometer_m: from.odometer_m + moved_m, ..said }],
        );
    }

    pub(super) fn altitude(&self, oracle: &mut Oracle, altitude: &Altitude) {
        let factor = models::altitude(&oracle.truth.core, Mounting::UNKNOWN);
        oracle.update(&factor, altitude.altitude_m, self.noise.variance(Source::Altimeter));
    }
}

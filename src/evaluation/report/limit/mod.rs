//! The limit: a Kalman filter on the estimator's own models, linearised at the truth, told every noise
//! level and spared the faulty measurements. It reads the truth, so it is a yardstick and never a method.

mod gnss;
mod inertial;
mod motion;
mod ranging;

use nalgebra::{Matrix3, Vector3};

use self::gnss::Receiver;
use self::motion::Travel;
use self::ranging::Radios;
use super::path_fit::PathFit;
use super::{EarthScore, Score};
use crate::estimation::ekf::Ekf;
use crate::estimation::models::{Drive, Factor, Mounting, Observation};
use crate::estimation::state::{CoreExt, Jacobian, Key, Values};
use crate::io::log::Truth;
use crate::math::Term;
use crate::math::rotation::yaw_rotation;
use crate::sim::{Event, Reading, Scenario, Simulator, TruePose};
use crate::types::config::ConfigError;
use crate::types::estimate::Pose;
use crate::types::measurement::Measurement;

/// A prior of 100 m on a place that is not known.
const WIDE_VARIANCE_M2: f64 = 1e4;
/// Like a method, the limit gives no pose until it has found the start.
const FOUND_VARIANCE_M2: f64 = 3.0;
/// A filter needs some noise to weigh by, even from a perfect sensor.
const LEAST_VARIANCE_M2: f64 = 1e-6;

/// The filter's values are the estimate less `truth`, which makes every model exactly linear.
struct Oracle {
    errors: Ekf,
    /// Where the models are linearised. A key in which they are linear may be left at zero.
    truth: Values,
    row: Vec<Term>,
    /// How many keys `shared_error` has given out.
    shared_errors: usize,
}

impl Oracle {
    /// Estimates a key, from a prior about zero.
    fn add(&mut self, key: Key, sigma: f64) {
        if sigma > 0.0 {
            self.errors.values.set(key, -self.truth.get(key));
            self.errors.add(key, &(Matrix3::identity() * sigma.powi(2)));
        }
    }

    /// Forgets a key's error.
    fn reset(&mut self, key: Key, variance: f64) {
        self.errors.reset(key, Vector3::zeros(), &(Matrix3::identity() * variance));
    }

    /// A new key, for an error that several readings hold.
    fn shared_error(&mut self) -> Key {
        self.shared_errors += 1;
        Key::Multipath(self.shared_errors - 1)
    }

    /// Takes a step of a Gauss-Markov process, or starts one.
    fn wander(&mut self, key: Key, kept: f64, variance: f64) {
        if self.errors.layout.has(key) {
            self.errors.fade(key, kept, variance);
        } else {
            self.add(key, variance.sqrt());
        }
    }

    /// A model at the truth.
    fn factor(&self, observation: Observation, vehicle: &TruePose) -> Factor {
        let core = &self.truth.core;
        let attitude = yaw_rotation(-core.scalar(Key::Heading)) * vehicle.orientation;
        let mounting =
            Mounting { drive: Drive::Odometry, attitude: Some(&attitude), ..Mounting::UNKNOWN };
        let mut factor = observation.factor(core, &self.truth, mounting);
        // The true velocity stands in for one that the estimate could only guess.
        factor.jacobian.core.set_vector(Key::Velocity, Vector3::zeros());
        factor
    }

    /// `factor` is the model at the truth.
    fn update(&mut self, factor: &Factor, reading: f64, variance: f64) {
        self.update_sharing(factor, [], reading, variance);
    }

    /// The same, for a reading that holds some shared errors too, each with its sign.
    fn update_sharing(
        &mut self,
        factor: &Factor,
        shared: impl IntoIterator<Item = (Key, f64)>,
        reading: f64,
        variance: f64,
    ) {
        let shared = shared.into_iter().map(|(key, sign)| (key, Vector3::x() * sign));
        let shared = Jacobian { indexed: shared.collect(), ..Jacobian::default() };
        let errors = &self.errors.values;
        let indexed = factor.jacobian.indexed.iter().chain(&shared.indexed);
        let indexed = indexed.map(|(key, slope)| slope.dot(&errors.get(*key)));
        let predicted =
            factor.predicted_m + factor.jacobian.core.dot(&errors.core) + indexed.sum::<f64>();
        self.errors.fill_row(&factor.jacobian, &mut self.row);
        self.errors.layout.push_terms(&shared, &mut self.row);
        self.errors.update(&self.row, reading - predicted, variance);
    }
}

/// The limit's score on one flight.
pub(crate) fn limit(scenario: &Scenario, seed: u64, truth: &Truth) -> Result<Score, ConfigError> {
    let config = scenario.matched_config()?;
    let mut simulator = Simulator::new(scenario, seed);
    let errors = Ekf::new(&config.site, Values::default(), false);
    let mut oracle = Oracle { errors, truth: Values::default(), row: Vec::new(), shared_errors: 0 };
    let mut travel = Travel::new(&mut oracle, scenario, &config);
    let mut radios = Radios::new(&mut oracle, scenario, &config, simulator.nodes());
    let mut receiver = Receiver::new(&mut oracle, &scenario.gnss, &config);
    let (mut fit, mut is_found) = (PathFit::default(), false);
    while let Some(event) = simulator.next() {
        match event {
            Event::Reading(Reading { measurement, truth: vehicle, faulty }) => {
                if let Measurement::Imu(_) = measurement {
                    travel
                        .imu
                        .iter_mut()
                        .filter(|_| !faulty)
                        .for_each(|it| it.read(simulator.imu_errors(), &vehicle));
                    continue;
                }
                travel.advance(&mut oracle, &vehicle);
                match measurement {
                    Measurement::Odometry(odometry) => {
                        travel.odometry(&mut oracle, &odometry, &vehicle, faulty)
                    }
                    Measurement::Altitude(altitude) if !faulty => {
                        travel.altitude(&mut oracle, &altitude)
                    }
                    Measurement::Range(range) if !faulty => {
                        radios.range(&mut oracle, &range, &vehicle)
                    }
                    Measurement::Difference(difference) if !faulty => {
                        radios.difference(&mut oracle, &difference, simulator.arrivals(), &vehicle)
                    }
                    Measurement::Fix(fix) if !faulty => receiver.fix(&mut oracle, &fix, &vehicle),
                    _ => {}
                }
            }
            Event::Moved(node) => Radios::place(&mut oracle, node, &simulator.nodes()[node]),
            Event::Truth(vehicle) => {
                travel.advance(&mut oracle, &vehicle);
                let pose = Pose {
                    time_s: vehicle.time_s,
                    position_m: vehicle.position_m + oracle.errors.values.get(Key::Position),
                    position_covariance_m2: oracle.errors.covariance(Key::Position),
                    ..Pose::default()
                };
                is_found |= pose.position_covariance_m2.trace() < FOUND_VARIANCE_M2;
                if is_found {
                    fit.add(&pose, &truth.path, config.site.planar);
                }
            }
        }
    }
    let map = ranging::map(&oracle, simulator.nodes());
    let on_earth = EarthScore::of(&map, receiver.georeference(&oracle), truth, &scenario.gnss);
    Ok(Score { on_earth, ..Score::from_fit(&fit, &map, truth) })
}

/// The sigma of a scale: that of ordinary kit, which is within 1%, or else a wide one.
fn scale_sigma(scale: f64) -> f64 {
    match (scale - 1.0).abs() {
        0.0 => 0.0,
        ..=0.01 => 0.006,
        _ => 0.1,
    }
}
